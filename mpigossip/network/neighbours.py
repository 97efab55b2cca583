"""What a shard knows of the nodes across its cut edges."""

import _mpigossip as core
import numpy as np

from mpigossip.network.layout import Layout
from mpigossip.support.arrays import Array, Floats, Indices

# What each end of a cut edge tells the other about itself.
_NODE, _OUT_DEGREE, _ARC, _DEGREE = range(4)


class Neighbours:
    """Building one is collective: the two ends of each cut edge tell each other about themselves.

    A table "at the ends" has a row for each of the shard's edges, and a column for each end.

    Args:
        directions: At the ends, whether rows can leave from there. None if the graph is undirected.
        weights: At the ends, the mixing weights. None for Metropolis weights.

    Attributes:
        cut_edges: The edges that have one end on another rank, as rows of the layout's `ends`.
        far_sides: For each of those, the column of that end.
        peers: The rank of that end.
        far_nodes: The node at that end.
        near_rows: The row of the node at the end that is here.
    """

    def __init__(
        self, layout: Layout, directions: Array | None = None, weights: Floats | None = None
    ) -> None:
        self._layout, self.directions, self._weights = layout, directions, weights
        leaves = np.ones(layout.ends.shape, bool) if directions is None else directions
        self._arc_numbers, self._out_degrees = core.number_arcs(
            layout.ends, leaves.view(np.uint8), layout.nodes
        )
        edges, far_sides = np.nonzero(layout.ends < 0)
        peers, near = -1 - layout.ends[edges, far_sides], layout.ends[edges, 1 - far_sides]
        arcs = self._arc_numbers[edges, 1 - far_sides]
        facts = layout.node_ids[near], self._out_degrees[near], arcs, layout.degrees[near]
        self._far = layout.trade_across_cut(np.column_stack(facts), peers)
        self._arc_numbers[edges, far_sides] = self._far[:, _ARC]
        self.cut_edges, self.far_sides, self.peers = edges, far_sides, peers
        self.near_rows, self.far_nodes = near, self._far[:, _NODE]

    def _at_ends(self, of_nodes: Array, fact: int) -> Array:
        """Turns a value for each of this rank's nodes into a table at the ends.

        An end on another rank gets what it told of itself, in the column `fact`.
        """
        table: Array = of_nodes[np.maximum(self._layout.ends, 0)]
        table[self.cut_edges, self.far_sides] = self._far[:, fact]
        return table

    def nodes_at_ends(self) -> Array:
        return self._at_ends(self._layout.node_ids, _NODE)

    def degrees_at_ends(self) -> Array:
        return self._at_ends(self._layout.degrees, _DEGREE)

    def mixing_weights(self) -> Floats:
        """W[a, b] and W[b, a] for each edge (a, b). Metropolis weights follow from the degrees."""
        if self._weights is not None:
            return self._weights
        larger = self.degrees_at_ends().max(axis=1, initial=0)
        return np.repeat(1 / (1 + larger[:, None]), 2, axis=1)

    def numbered_arcs(self) -> Indices:
        """For each edge and each of its two ends: the node, its out-degree, and the arc's number.

        The arcs out of each node are numbered from 0. An end that no row can leave has −1.
        """
        out_degrees = self._at_ends(self._out_degrees, _OUT_DEGREE)
        facts = self.nodes_at_ends(), out_degrees, self._arc_numbers
        return np.stack(facts, axis=2, dtype=np.int32)
