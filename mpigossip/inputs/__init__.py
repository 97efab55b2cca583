"""Reads what a user hands in: files of any format, and Python objects.

Every text file becomes one table, in `table.read_table`. Each kind of input then picks its columns
by a few rules in a fixed order, and refuses what those cannot settle.

pandas is slow to import, so `table` and the modules built on it are imported only when a file is
read, or a DataFrame is given.
"""
