"""What a study keeps in its folder, so that it can be resumed, or run again."""
