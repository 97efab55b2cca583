"""The arcs of a shard: one from each of its nodes to each neighbour."""

from functools import cached_property

import _mpigossip as core
import numpy as np

from mpigossip.network.layout import read_only
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array, Floats, Offsets


class Arcs:
    """The arcs of this rank's nodes, as `network.arcs`. A node has one to each neighbour.

    They are sorted by node and then by neighbour. `len(network.arcs)` is their number, and each
    attribute is a read-only array with an entry for each.

    Attributes:
        row: The row of the arc's own node, on this rank.
        outgoing: Whether rows can go along it. Only a directed graph has arcs where they cannot.
        incoming: Whether rows can come from its neighbour.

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

    def __init__(self, topology: Topology) -> None:
        self._topology, owners = topology, topology.layout.ends.ravel()
        # An arc starts at an end of an edge, which has the number 2 × the edge's row + its side.
        # The edges are sorted, so a node's ends are already in the order of its neighbours.
        # The ends on other ranks are negative, so they sort first and are cut off. For the end e,
        # e ^ 1 is the edge's other end, and e >> 1 is the edge's row.
        self._ends = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        self.row = read_only(owners[self._ends].astype(np.int64))
        self.outgoing = self.incoming = self._all = read_only(np.ones(len(self), bool))
        if (directions := topology.neighbours.directions) is not None:
            self.outgoing = read_only(directions.ravel()[self._ends])
            self.incoming = read_only(directions.ravel()[self._ends ^ 1])

    def __len__(self) -> int:
        return len(self._ends)

    @cached_property
    def neighbour(self) -> Offsets:
        """The node at its far end, as a position in the whole graph."""
        return read_only(self._topology.neighbours.nodes_at_ends().ravel()[self._ends ^ 1])

    @cached_property
    def edge(self) -> Offsets:
        """Its edge, as a row of `Result.edges`. The arc back has the same."""
        return read_only(self._topology.layout.edge_ids[self._edge_rows].astype(np.int64))

    @cached_property
    def weight(self) -> Floats:
        """W[node, neighbour], as if no link failed."""
        self._topology.honoured.add("mixing")
        return read_only(self._topology.neighbours.mixing_weights().ravel()[self._ends])

    @property
    def up(self) -> Array:
        """Whether its link works in this iteration."""
        working = self._working(self._topology.iteration)
        if working is None:
            return self._all
        self._topology.honoured.add("drop")
        return read_only(working)

    def _working(self, iteration: int) -> Array | None:
        """For each arc, whether its link works in that iteration. None if links never fail."""
        outages = self._topology.outages
        return None if outages is None else outages.up(iteration)[self._edge_rows]

    @cached_property
    def _edge_rows(self) -> Offsets:
        return self._ends >> 1


class RoutedArcs(Arcs):
    """The arcs, with the tables that `send` routes their rows by.

    Attributes:
        rows_back: Gives each arc the row of the arc back, if that is on this rank.
        flags_back: The same for flags. Each of the two keeps a buffer of its own.
        cut: The arcs that lead to other ranks, by peer and then by edge.
        crossings: For each of those, the peer, the edge and the arc.
        cut_by_peer: The same arcs, for each peer.
    """

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        layout, neighbours = topology.layout, topology.neighbours
        # The arc that starts at each end. An end on another rank has none, and is left at 0.
        arc_at = np.zeros(layout.ends.size, np.int64)
        arc_at[self._ends] = np.arange(len(self))
        back = arc_at[self._ends ^ 1].astype(np.uint32)
        self.rows_back, self.flags_back = core.Gather(back), core.Gather(back)

        order = np.argsort(neighbours.peers, kind="stable")
        edges, peers = neighbours.cut_edges[order], neighbours.peers[order]
        self.cut = arc_at[2 * edges + 1 - neighbours.far_sides[order]]
        self.crossings = np.column_stack((peers, layout.edge_ids[edges], self.cut))
        ranks, starts = np.unique(peers, return_index=True)
        self.cut_by_peer = dict(zip(ranks.tolist(), np.split(self.cut, starts)[1:], strict=True))

    def usable(self, iteration: int) -> tuple[Array | None, Array | None]:
        """The arcs by which a row can leave, and those by which one can come. None means all."""
        working = self._working(iteration)
        if self.outgoing is self._all:
            return working, working
        return both(working, self.outgoing), both(working, self.incoming)

    @cached_property
    def starts(self) -> Offsets:
        """The first arc of each node."""
        return np.searchsorted(self.row, np.arange(self._topology.layout.nodes))

    @cached_property
    def keys(self) -> Offsets:
        """A number for each arc, which no other arc of the whole graph has."""
        return 2 * self.edge + (self._ends & 1)


def both(first: Array | None, second: Array | None) -> Array | None:
    """The arcs that are in two masks. None stands for all the arcs, and saves the work."""
    if first is None:
        return second
    return first if second is None else first & second
