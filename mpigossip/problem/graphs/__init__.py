"""Graphs: their families, their spectra and mixing weights, and their partition into shards."""
