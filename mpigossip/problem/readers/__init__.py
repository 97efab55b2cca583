"""Graphs and values, from files as people save them and from Python objects."""
