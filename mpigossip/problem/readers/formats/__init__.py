"""One module for each graph format, each with `read(source) -> Graph`."""
