"""Products of lines and circles, any stretch of whose sorted edges can be computed on its own."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpigossip.support.arrays import Indices, Stream

# Candidate edges looked at in one go: enough to amortise numpy, few enough to stay in cache.
_CHUNK = 1 << 17


class Axis(NamedTuple):
    """Positions 0 … length − 1, where p is joined to p + step whenever that is a position."""

    length: int
    steps: Sequence[int]  # increasing, each below the length


def line(length: int) -> Axis:
    return Axis(length, [1] if length > 1 else [])


def circle(length: int, hops: Sequence[int] = (1,)) -> Axis:
    # An edge that wraps around is, seen from its smaller end, a long step forward.
    return Axis(length, sorted({step % length for hop in hops for step in (hop, -hop)} - {0}))


class Lattice(Stream):
    """The m×2 edges of a product of axes, whose nodes are numbered with the last axis fastest.

    A step along an axis is a *jump* in the nodes' numbers. The nodes repeat their places on that
    axis with some *period*, and node i has an edge to i + jump if that is in the same period.
    """

    def __init__(self, *axes: Axis) -> None:
        self.nodes = 1
        # Taking the fastest axis first makes the jumps increase, so the rows come out sorted.
        self._jumps: list[tuple[int, int]] = []  # each with its period
        for length, steps in reversed(axes):
            self._jumps += [(step * self.nodes, length * self.nodes) for step in steps]
            self.nodes *= length
        super().__init__((self.edges_before(self.nodes), 2), np.int32, self._rows)

    def edges_before(self, node: int) -> int:
        """How many edges have their smaller end below this node."""
        return sum(
            node // period * (period - jump) + min(node % period, period - jump)
            for jump, period in self._jumps
        )

    def edges_from(self, start: int, stop: int) -> Iterator[Indices]:
        """In blocks, the edges whose smaller end is one of these nodes."""
        if not self._jumps:
            return
        jumps, periods = np.array(self._jumps, np.int32).T
        chunk = _CHUNK // len(jumps) + 1
        for first in range(start, stop, chunk):
            nodes = np.arange(first, min(first + chunk, stop), dtype=np.int32)
            is_edge = nodes % periods[:, None] < (periods - jumps)[:, None]
            node, jump = divmod(np.flatnonzero(is_edge.T), len(jumps))
            yield np.column_stack((nodes[node], nodes[node] + jumps[jump]))

    def _rows(self, start: int, stop: int) -> Indices:
        """The edges with these numbers."""
        nodes = range(self.nodes + 1)
        low = bisect_right(nodes, start, key=self.edges_before) - 1
        high = bisect_right(nodes, stop - 1, key=self.edges_before)
        # The edges of the nodes from low to high hold them, with a few more at each end.
        first = self.edges_before(low)
        rows, filled = np.empty((max(self.edges_before(high) - first, 0), 2), np.int32), 0
        for block in self.edges_from(low, high):
            rows[filled : filled + len(block)] = block
            filled += len(block)
        return rows[start - first : stop - first]

    def edges_into(self, start: int, stop: int) -> tuple[Indices, Indices]:
        """The numbers and ends of the edges that lead from lower nodes to these."""
        numbers, edges = [np.empty(0, np.int32)], [np.empty((0, 2), np.int32)]
        searched = 0  # the nodes below this one have been looked at
        for jump, _ in reversed(self._jumps):
            low, high = max(searched, start - jump), min(start, stop - jump)
            number, searched = self.edges_before(low), max(searched, high)
            for block in self.edges_from(low, high):
                rows = np.flatnonzero((start <= block[:, 1]) & (block[:, 1] < stop))
                numbers.append((number + rows).astype(np.int32))
                edges.append(block[rows])
                number += len(block)
        return np.concatenate(numbers), np.concatenate(edges)
