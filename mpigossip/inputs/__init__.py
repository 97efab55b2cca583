"""Reads what a user hands in: files of any format, and Python objects.

Every text file becomes one table, in `table.read_table`. Each kind of input then picks its columns
by a few rules in a fixed order, and refuses what those cannot settle.

pandas is slow to import, so only `table` imports it, and the modules that read files import
`table`. Those that also take Python objects import them on use.
"""
