"""The stream of messages: a table of int64, with a row for each message and these columns.

The rows are in the order of their iterations, and then of their steps. A step is what a sender or
a receiver does at once. Steps are numbered only to order them, and none spans two tables.
"""

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.support.arrays import Offsets

COLUMNS = ITERATION, STEP, SENDER, RECEIVER, SIZE = range(5)
MOST_BACKLOG = 2**20  # steps and messages that a clock keeps while a node has no next step


def one_step(
    iteration: ArrayLike, senders: ArrayLike, receivers: ArrayLike, sizes: ArrayLike
) -> Offsets:
    """A table of messages that are all in step 0. A single number holds for every message."""
    table = np.zeros((np.broadcast(iteration, senders, receivers).size, len(COLUMNS)), np.int64)
    table[:, ITERATION], table[:, SIZE] = iteration, sizes
    table[:, SENDER], table[:, RECEIVER] = senders, receivers
    return table
