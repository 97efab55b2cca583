"""Graphs, values and objectives, and their readers."""
