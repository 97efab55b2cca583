"""`shift`: each node gets the row of the node a fixed number of places before it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.network.primitives.base import Call, Primitive, row_bytes
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    from mpigossip.network.topology import Topology

_ROUTES_KEPT = 64


class _ShiftRoute(NamedTuple):
    between_ranks: core.RowCopy
    local_targets: Array
    local_sources: Array


class Shift(Primitive):
    name = "shift"
    follows_edges, ignores_graph = False, True

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self.layout.share_owners()
        self._routes: dict[int, _ShiftRoute] = {}

    def run(self, rows: Array, hop: int) -> Array:
        hop %= self.layout.overview.nodes
        if hop not in self._routes:
            if len(self._routes) == _ROUTES_KEPT:
                self._routes.popitem()
            self._routes[hop] = self._plan(hop)
        route, shifted = self._routes[hop], np.empty_like(rows)
        route.between_ranks.copy(row_bytes(rows), row_bytes(shifted))
        shifted[route.local_targets] = rows[route.local_sources]
        return shifted

    def _ahead(self, hop: int) -> Array:
        """The node that is `hop` places after each of this rank's."""
        size = self.layout.overview.nodes
        return (self.layout.node_ids + hop % size) % size

    def _plan(self, hop: int) -> _ShiftRoute:
        layout, rank = self.layout, self.topology.world.rank
        nodes, rows, sources = layout.node_ids, np.arange(layout.nodes), self._ahead(-hop)
        senders, receivers = layout.owners_of(sources), layout.owners_of(self._ahead(hop))
        sends = np.column_stack((receivers, nodes, rows))[receivers != rank]
        receives = np.column_stack((senders, sources, rows))[senders != rank]
        transport, local = self.topology.exchange.transport, senders == rank
        copy = core.RowCopy(transport, sends, receives, len(nodes) if hop else 0)
        return _ShiftRoute(copy, rows[local], np.searchsorted(nodes, sources[local]))

    def most_messages(self) -> int:
        return self.layout.overview.nodes

    def repeats(self, call: Call) -> bool:
        return True

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, None]:
        senders, receivers = self.layout.node_ids, self._ahead(call.hop)
        return senders[senders != receivers], receivers[senders != receivers], None
