"""Graphs: generated, read from files or given as objects, and cut into shards."""
