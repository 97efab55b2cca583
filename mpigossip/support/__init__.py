"""Errors, and the small tools that every package shares."""
