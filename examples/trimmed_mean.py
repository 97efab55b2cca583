"""Trimmed-mean consensus (W-MSR): a node ignores the most extreme values above and below its own.

python -m mpigossip --method examples/trimmed_mean.py:TrimmedMean --graph complete:7 \
    --param liars=0 --ignore 1 --target agreement
"""

import numpy as np

import mpigossip


class TrimmedMean(mpigossip.Method):
    def __init__(self, trim=1, liars=(), lie=1000):
        self.trim, self.liars, self.lie = trim, liars, lie  # positions count from 0

    def step(self, state, network):
        row, x = network.arcs.row, state["x"]
        x[np.isin(network.nodes, self.liars)] = self.lie
        got, arrived = network.send(x[row])
        gaps = np.where(arrived[:, None], got - x[row], 0)
        order = np.lexsort(np.broadcast_arrays(gaps, row[:, None]), axis=0)
        gaps = np.take_along_axis(gaps, order, axis=0)  # ascending within each node and column
        below = (np.arange(len(row)) - np.searchsorted(row, row))[:, None]
        above = network.degrees[row, None] - 1 - below
        trimmed = (gaps < 0) & (below < self.trim) | (gaps > 0) & (above < self.trim)
        kept = network.reduce(arrived[:, None], "sum") - network.reduce(trimmed, "sum")
        x += network.reduce(np.where(trimmed, 0, gaps), "sum") / (1 + kept)
