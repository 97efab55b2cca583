"""`shift` and `total`, which send between any two nodes, whatever the graph."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import _mpigossip as core
import numpy as np

from mpigossip.network.primitives.base import Call, Primitive, RankListener, flat, row_bytes
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array, Floats

if TYPE_CHECKING:
    from mpigossip.links.clock import Clock

_ROUTES_KEPT = 64


class Shift(Primitive):
    """Each node gets the row of the node `hop` places before it."""

    name = "shift"
    ignores_graph = True

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self.layout.share_owners()
        self._route = lru_cache(_ROUTES_KEPT)(self._plan)

    def run(self, rows: Array, hop: int) -> Array:
        between_ranks, targets, sources = self._route(hop % self.layout.overview.nodes)
        shifted = np.empty_like(rows)
        between_ranks.copy(row_bytes(rows), row_bytes(shifted))
        shifted[targets] = rows[sources]
        return shifted

    def _ahead(self, hop: int) -> Array:
        """The node that is `hop` places after each of this rank's."""
        size = self.layout.overview.nodes
        return (self.layout.node_ids + hop % size) % size

    def _plan(self, hop: int) -> tuple[core.RowCopy, Array, Array]:
        """The copy between ranks, and the targets and sources of the rows that stay on this one."""
        layout, rank = self.layout, self.topology.world.rank
        nodes, rows, sources = layout.node_ids, np.arange(layout.nodes), self._ahead(-hop)
        senders, receivers = layout.owners_of(sources), layout.owners_of(self._ahead(hop))
        sends = np.column_stack((receivers, nodes, rows))[receivers != rank]
        receives = np.column_stack((senders, sources, rows))[senders != rank]
        transport, local = self.topology.exchange.transport, senders == rank
        copy = core.RowCopy(transport, sends, receives, len(nodes) if hop else 0)
        return copy, rows[local], np.searchsorted(nodes, sources[local])

    def most_messages(self) -> int:
        return self.layout.overview.nodes

    def repeats(self, call: Call) -> bool:
        return True

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, None]:
        senders, receivers = self.layout.node_ids, self._ahead(call.hop)
        return senders[senders != receivers], receivers[senders != receivers], None


class Total(Primitive):
    """One allreduce. It lists no messages, as the clock or the forecast picks the algorithm."""

    name = "total"
    ignores_graph = True

    @cached_property
    def summing(self) -> core.Summing:
        # Along a spanning tree and back, every node but one sends a message and gets one.
        messages = 2 * (self.layout.nodes - self.topology.world.is_root)
        return core.Summing(self.topology.exchange.transport, messages)

    def run(self, rows: Floats) -> Floats:
        return self.summing.total(flat(rows)).reshape(rows.shape[1:])

    def listing_effort(self, call: Call) -> int:
        return 0

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        listener.totals(iterations, call.row_bytes)

    def tell(self, clock: Clock, call: Call, iterations: range) -> None:
        for iteration in iterations:
            clock.allreduce(iteration, call.row_bytes)
