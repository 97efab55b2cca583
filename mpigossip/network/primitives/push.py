"""`push`: each node sends a row to one random neighbour."""

from __future__ import annotations

from functools import cached_property

import _mpigossip as core

from mpigossip.network.primitives.base import OUTAGES, Call, NeighbourPrimitive, flat
from mpigossip.support.arrays import Array, Floats


class Push(NeighbourPrimitive):
    name = "push"
    options = ("directed", "record", *OUTAGES)

    @cached_property
    def pushing(self) -> core.Pushing:
        topology, arcs = self.topology, self._neighbours.numbered_arcs()
        transport, seed = topology.exchange.transport, topology.settings.seed
        return core.Pushing(transport, self.layout.ends, arcs, seed, topology.outages)

    def run(self, rows: Floats) -> Floats:
        return self.pushing.push(self.topology.iteration, flat(rows)).reshape(rows.shape)

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array]:
        senders, receivers = self.pushing.pushes(iteration)
        return senders, receivers
