"""`push`: each node sends a row to one random neighbour."""

from __future__ import annotations

from functools import cached_property

import _mpigossip as core
import numpy as np

from mpigossip.network.primitives.base import OUTAGES, Call, NeighbourPrimitive, flat
from mpigossip.support.arrays import Array, Floats


class Push(NeighbourPrimitive):
    name = "push"
    options = ("directed", "record", *OUTAGES)

    @cached_property
    def pushing(self) -> core.Pushing:
        return self._pushing(self.topology.outages)

    @cached_property
    def _attempts(self) -> core.Pushing:
        return self._pushing(None)

    def _pushing(self, outages: core.Outages | None) -> core.Pushing:
        topology, arcs = self.topology, self._neighbours.numbered_arcs()
        transport, seed = topology.exchange.transport, topology.settings.seed
        return core.Pushing(transport, self.layout.ends, arcs, seed, outages)

    def run(self, rows: Floats) -> Floats:
        return self.pushing.push(self.topology.iteration, flat(rows)).reshape(rows.shape)

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, Array | None]:
        senders, receivers = self._attempts.pushes(iteration)
        if self.topology.outages is None:
            return senders, receivers, None
        return senders, receivers, np.isin(senders, self.pushing.pushes(iteration)[0])
