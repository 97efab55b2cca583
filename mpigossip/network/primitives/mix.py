"""`mix` and `push`, in which a node sends one row: to all its neighbours, or to a random one."""

from collections.abc import Callable
from functools import cached_property

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.network.primitives.base import OUTAGES, Call, NeighbourPrimitive, flat, row_bytes
from mpigossip.support.arrays import Array, Floats, Offsets
from mpigossip.support.errors import InputError, option


class Mix(NeighbourPrimitive):
    name = "mix"
    options = ("mixing", *OUTAGES)

    def check(self) -> None:
        if self.topology.node_weights is not None:
            raise InputError(
                "network.mix keeps the plain mean, so it cannot find the one that "
                f"{option('weights')} asks for; use network.average, or leave the weights out"
            )
        self.require_undirected()

    @cached_property
    def mixing(self) -> core.Mixing:
        """The compiled product with W. A *ghost* is the row of a neighbour on another rank."""
        layout, neighbours = self.layout, self._neighbours
        peers, near, far = neighbours.peers, neighbours.near_rows, neighbours.far_nodes
        # A node crosses to a rank once, however many neighbours it has there.
        sends = np.column_stack((peers, layout.node_ids[near], near))
        sends, send_of = np.unique(sends, axis=0, return_inverse=True)
        ghosts, first, ghost_of = np.unique(far, return_index=True, return_inverse=True)
        receives = np.column_stack((peers[first], ghosts, np.arange(len(ghosts))))
        crossings = np.column_stack((neighbours.cut_edges, send_of.ravel(), ghost_of))
        ends = layout.ends.copy()
        ends[neighbours.cut_edges, neighbours.far_sides] = -1 - ghost_of
        weights, outages = neighbours.mixing_weights(), self.topology.outages
        transport = self.topology.exchange.transport
        return core.Mixing(transport, sends, receives, crossings, ends, weights, outages)

    def ghosts_of(self, rows: Array) -> Array:
        """Collective. The rows of the neighbours on other ranks, or zeros if no link works."""
        ghosts = np.zeros((self.mixing.ghosts, *rows.shape[1:]), rows.dtype)
        self.mixing.fill_ghosts(self.topology.iteration, row_bytes(rows), row_bytes(ghosts))
        return ghosts

    def run(self, rows: Array, unpack: Callable[[Array], ArrayLike] | None) -> Floats:
        if unpack is None:
            return self.mixing.mix(self.topology.iteration, rows)
        both = np.concatenate((rows, self.ghosts_of(rows)))
        unpacked = np.ascontiguousarray(unpack(both), np.float64)
        if len(unpacked) != len(both):
            raise InputError(
                f"unpack turned {len(both)} rows into the shape {unpacked.shape}; return a row "
                "for each row"
            )
        own, ghosts = unpacked[: len(rows)], unpacked[len(rows) :]
        return self.mixing.multiply(flat(own), flat(ghosts)).reshape(own.shape)

    def repeats(self, call: Call) -> bool:
        return self.topology.outages is None

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, Array | None]:
        edges, outages = self.layout.ends, self.topology.outages
        works = None if outages is None else outages.up(iteration).repeat(2)
        return edges.ravel(), edges[:, ::-1].ravel(), works

    def crossing(self, senders: Array, receivers: Array, owner: Offsets) -> tuple[Array, Array]:
        """A node's row goes to a rank once. The pair of them is packed into one number."""
        apart = owner[senders] != owner[receivers]
        once = np.unique(senders[apart].astype(np.int64) << 32 | owner[receivers[apart]])
        return owner[once >> 32], once % 2**32


class Push(NeighbourPrimitive):
    name = "push"
    options = ("directed", "record", *OUTAGES)

    @cached_property
    def pushing(self) -> core.Pushing:
        return self._pushing(self.topology.outages)

    @cached_property
    def _attempts(self) -> core.Pushing:
        """The same choices of neighbours, as if no link failed."""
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
