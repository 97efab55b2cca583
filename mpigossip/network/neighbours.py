"""What a shard knows of the nodes across its cut edges."""

from functools import cached_property

import _mpigossip as core
import numpy as np

from mpigossip.network.layout import Layout
from mpigossip.support.arrays import Array

# What each end of a cut edge tells the other about itself.
_NODE, _OUT_DEGREE, _ARC, _DEGREE = range(4)


class Neighbours:
    """Building one is collective. `tables` is as for `Topology`."""

    def __init__(
        self, transport: core.Transport, layout: Layout, seed: int, tables: dict[str, Array]
    ) -> None:
        self._transport, self._layout, self._seed = transport, layout, seed
        self._weights = tables.get("edge_mixing")
        leaves = tables.get("edge_arcs", np.ones(layout.ends.shape, bool)).view(np.uint8)
        self._arc_numbers, self._out_degrees = core.number_arcs(layout.ends, leaves, layout.nodes)
        self._cut, self._far_side = np.nonzero(layout.ends < 0)
        self._peers = -1 - layout.ends[self._cut, self._far_side]
        self._near = near = layout.ends[self._cut, 1 - self._far_side]
        arcs = self._arc_numbers[self._cut, 1 - self._far_side]
        facts = layout.node_ids[near], self._out_degrees[near], arcs, layout.degrees[near]
        self._far = layout.trade_across_cut(np.column_stack(facts), self._peers)

    def _at_ends(self, of_nodes: Array, fact: int) -> Array:
        """A node's number at each of its edges' ends, with the far ends filled in."""
        table: Array = of_nodes[np.maximum(self._layout.ends, 0)]
        table[self._cut, self._far_side] = self._far[:, fact]
        return table

    def nodes_at_ends(self) -> Array:
        return self._at_ends(self._layout.node_ids, _NODE)

    def degrees_at_ends(self) -> Array:
        return self._at_ends(self._layout.degrees, _DEGREE)

    @cached_property
    def mixing(self) -> core.Mixing:
        layout, weights = self._layout, self._weights
        if weights is None:  # Metropolis weights need no more than the neighbours' degrees
            larger = self.degrees_at_ends().max(axis=1, initial=0)
            weights = np.repeat(1 / (1 + larger[:, None]), 2, axis=1)
        # A node crosses to a rank once, however many neighbours it has there.
        sends = np.column_stack((self._peers, layout.node_ids[self._near], self._near))
        ghosts, first, ghost = np.unique(
            self._far[:, _NODE], return_index=True, return_inverse=True
        )
        receives = np.column_stack((self._peers[first], ghosts, np.arange(len(ghosts))))
        messages = int(layout.degrees.sum())
        halo = core.RowCopy(self._transport, np.unique(sends, axis=0), receives, messages)
        ends = layout.ends.copy()
        ends[self._cut, self._far_side] = -1 - ghost
        return core.Mixing(halo, len(ghosts), ends, weights)

    @cached_property
    def pushing(self) -> core.Pushing:
        self._arc_numbers[self._cut, self._far_side] = self._far[:, _ARC]
        nodes = self.nodes_at_ends()
        facts = nodes, self._at_ends(self._out_degrees, _OUT_DEGREE), self._arc_numbers
        arcs = np.stack(facts, axis=2, dtype=np.int32)
        return core.Pushing(self._transport, self._layout.ends, arcs, self._seed)
