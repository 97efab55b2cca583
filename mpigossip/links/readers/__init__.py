"""Read the links that a file or a Python object lists."""
