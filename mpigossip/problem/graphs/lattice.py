"""Cartesian products of lines and circles, any stretch of whose sorted edges can be computed."""

import math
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


class Lattice(Stream):
    """The m×2 edges of a product of axes, whose nodes are numbered with the last axis fastest."""

    def __init__(self, *axes: Axis) -> None:
        # Taking the fastest axis first makes each node's jumps increase, so rows come out sorted.
        self._axes = axes[::-1]
        self._strides = [math.prod(a.length for a in self._axes[:i]) for i in range(len(axes))]
        self.nodes = math.prod(axis.length for axis in axes)
        super().__init__((self.edges_before(self.nodes), 2), np.int32, self._rows)

    def edges_before(self, node: int) -> int:
        """How many edges have their smaller end below this node."""
        count = 0
        for (length, steps), stride in zip(self._axes, self._strides, strict=True):
            rounds, rest = divmod(node, stride * length)
            for joined in ((length - step) * stride for step in steps):
                count += rounds * joined + min(rest, joined)
        return count

    def _jumps(self) -> list[int]:
        pairs = zip(self._axes, self._strides, strict=True)
        return [step * stride for axis, stride in pairs for step in axis.steps]

    def edges_from(self, start: int, stop: int) -> Iterator[Indices]:
        """In blocks, the edges whose smaller end is one of these nodes."""
        jumps = np.array(self._jumps(), np.int32)
        steps = [np.array(axis.steps, np.int32)[:, None] for axis in self._axes]
        chunk = max(1, _CHUNK // max(1, len(jumps)))
        for first in range(start, stop if len(jumps) else 0, chunk):
            nodes = np.arange(first, min(first + chunk, stop), dtype=np.int32)
            joined = [
                nodes // stride % axis.length < axis.length - step
                for axis, step, stride in zip(self._axes, steps, self._strides, strict=True)
            ]
            node, jump = np.divmod(np.flatnonzero(np.vstack(joined).T), len(jumps))
            yield np.column_stack((nodes[node], nodes[node] + jumps[jump]))

    def _rows(self, start: int, stop: int) -> Indices:
        nodes = range(self.nodes + 1)
        first, last = (bisect_right(nodes, at, key=self.edges_before) for at in (start, stop - 1))
        rows, at = np.empty((stop - start, 2), np.int32), self.edges_before(first - 1) - start
        for block in self.edges_from(first - 1, last):
            rows[max(at, 0) : max(at + len(block), 0)] = block[max(-at, 0) : len(rows) - at]
            at += len(block)
        return rows

    def edges_into(self, start: int, stop: int) -> tuple[Indices, Indices]:
        """The numbers and ends of the edges that lead from lower nodes to these."""
        ids, edges, done = [np.empty(0, np.int32)], [np.empty((0, 2), np.int32)], 0
        for jump in sorted(self._jumps(), reverse=True):
            low, high = max(done, start - jump), min(start, stop - jump)
            at, done = self.edges_before(low), max(done, high)
            for block in self.edges_from(low, high):
                rows = np.flatnonzero((start <= block[:, 1]) & (block[:, 1] < stop))
                ids.append((at + rows).astype(np.int32))
                edges.append(block[rows])
                at += len(block)
        return np.concatenate(ids), np.concatenate(edges)
