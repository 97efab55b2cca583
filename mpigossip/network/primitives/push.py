"""`push`: each node sends a row to one random neighbour."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import _mpigossip as core

from mpigossip.network.primitives.base import OUTAGES, Call, Primitive, flat
from mpigossip.support.arrays import Array, Floats

if TYPE_CHECKING:
    from mpigossip.network.topology import Topology


class Push(Primitive):
    name = "push"
    options = ("directed", "record", *OUTAGES)

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self._neighbours = topology.neighbours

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
