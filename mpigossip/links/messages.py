"""The stream of messages: a table of int64, with a row for each message and these columns.

The rows are in the order of their iterations, and then of their steps. A step is what a sender or
a receiver does at once. Steps are numbered only to order them, and none spans two tables.
"""

COLUMNS = ITERATION, STEP, SENDER, RECEIVER, SIZE = range(5)
