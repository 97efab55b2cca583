"""The `doctor` command's checks of an installation and a job."""
