"""`total`: the sum over all nodes, by one allreduce."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import _mpigossip as core

from mpigossip.network.primitives.base import Call, Primitive, RankListener, flat
from mpigossip.support.arrays import Floats

if TYPE_CHECKING:
    from mpigossip.links.clock import Clock


class Total(Primitive):
    """It has no messages of its own: a listener chooses the algorithm of the allreduce."""

    name = "total"
    follows_edges, ignores_graph = False, True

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
