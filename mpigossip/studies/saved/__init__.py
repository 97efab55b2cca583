"""The former home of `read_study_file`, from which a test still imports it."""
