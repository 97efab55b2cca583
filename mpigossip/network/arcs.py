"""The arcs of a shard: one from each of its nodes to each neighbour."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import _mpigossip as core
import numpy as np

from mpigossip.network.layout import Layout, read_only
from mpigossip.network.neighbours import Neighbours
from mpigossip.support.arrays import Array, Floats, Offsets

if TYPE_CHECKING:
    from mpigossip.network.topology import Topology


class ArcTable:
    """Each array has an entry for each arc. The arcs are sorted by node, and then by neighbour."""

    def __init__(self, layout: Layout, neighbours: Neighbours) -> None:
        # An arc is an end of an edge: 2 × the edge's row + its side. The edges are sorted, so a
        # node's ends are already in the order of its neighbours.
        owners = layout.ends.ravel()
        self._ends = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        self._layout, self._neighbours = layout, neighbours
        self.rows = read_only(owners[self._ends].astype(np.int64))
        arc_at = np.zeros(len(owners), np.int64)
        arc_at[self._ends] = np.arange(len(self._ends))
        reverse = arc_at[self._ends ^ 1].astype(np.uint32)  # arbitrary if it is on another rank
        # Each gives an arc the entry of the arc back.
        self.rows_back, self.flags_back = core.Gather(reverse), core.Gather(reverse)

        cut = neighbours.cut
        order = np.argsort(cut.peers, kind="stable")
        edges, peers = cut.edges[order], cut.peers[order]
        self.cut = arc_at[2 * edges + 1 - cut.far_sides[order]]  # by peer, and then by edge
        self.crossings = np.column_stack((peers, layout.edge_ids[edges], self.cut))
        ranks, starts = np.unique(peers, return_index=True)
        self.cut_by_peer = dict(zip(ranks.tolist(), np.split(self.cut, starts)[1:], strict=True))

        # In a directed graph, whether rows can leave by the arc, and whether they can come.
        self.outgoing: Array | None = None
        self.incoming: Array | None = None
        if neighbours.directions is not None:
            self.outgoing = read_only(neighbours.directions.ravel()[self._ends])
            self.incoming = read_only(neighbours.directions.ravel()[self._ends ^ 1])

    def __len__(self) -> int:
        return len(self._ends)

    @cached_property
    def starts(self) -> Offsets:
        """The first arc of each node."""
        return np.asarray(np.cumsum(self._layout.degrees) - self._layout.degrees)

    @cached_property
    def edge_rows(self) -> Offsets:
        return self._ends >> 1

    @cached_property
    def edges(self) -> Offsets:
        return read_only(self._layout.edge_ids[self._ends >> 1].astype(np.int64))

    @cached_property
    def neighbours(self) -> Offsets:
        return read_only(self._neighbours.nodes_at_ends().ravel()[self._ends ^ 1])

    @cached_property
    def weights(self) -> Floats:
        return read_only(self._neighbours.mixing_weights().ravel()[self._ends])

    @cached_property
    def keys(self) -> Offsets:
        """A number for each arc, which no other arc of the whole graph has."""
        return 2 * self.edges + (self._ends & 1)


class Arcs:
    """The arcs of this rank's nodes, as `network.arcs`. A node has one to each neighbour.

    They are sorted by node and then by neighbour. `len(network.arcs)` is their number, and each
    attribute is a read-only array with an entry for each.

    Example:
        ```python
        class Differences(mpigossip.Method):
            def step(self, state, network):
                arcs, x = network.arcs, state["x"]
                got, arrived = network.send(x[arcs.row])
                gaps = (arcs.weight * arrived)[:, None] * (got - x[arcs.row])
                state["x"] = x + network.reduce(gaps, "sum")
        ```
    """

    def __init__(self, table: ArcTable, topology: Topology) -> None:
        self._table, self._topology = table, topology

    def __len__(self) -> int:
        return len(self._table)

    @property
    def row(self) -> Offsets:
        """The row of the arc's own node, on this rank."""
        return self._table.rows

    @property
    def neighbour(self) -> Offsets:
        """The node at its far end, as a position in the whole graph."""
        return self._table.neighbours

    @property
    def edge(self) -> Offsets:
        """Its edge, as a row of `Result.edges`. The arc back has the same."""
        return self._table.edges

    @property
    def weight(self) -> Floats:
        """W[node, neighbour], as if no link failed."""
        self._topology.honoured.add("mixing")
        return self._table.weights

    @property
    def up(self) -> Array:
        """Whether its link works in this iteration."""
        topology = self._topology
        if topology.outages is None:
            return self._all
        topology.honoured.add("drop")
        return read_only(topology.outages.up(topology.iteration)[self._table.edge_rows])

    @property
    def outgoing(self) -> Array:
        """Whether rows can go along it. Only a directed graph has arcs where they cannot."""
        return self._all if self._table.outgoing is None else self._table.outgoing

    @property
    def incoming(self) -> Array:
        """Whether rows can come from its neighbour."""
        return self._all if self._table.incoming is None else self._table.incoming

    @cached_property
    def _all(self) -> Array:
        return read_only(np.ones(len(self), bool))
