"""The `network` that a method's `start` and `step` are given."""

import math
import numbers
import zlib
from collections.abc import Callable
from typing import Any

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.exchange.meter import MONITOR
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.network.topology import Call, Topology
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option


class Network:
    """What a method may do with the other nodes. The engine makes it; a method only calls it.

    `rows` is an array with a row for each node of this rank, of any width. `average`, `mix`,
    `push`, `shift` and `total` are collective: every rank must call the same ones in the same
    order, with rows of the same width. Each returns a new array, and each is metered.

    Example:
        ```python
        class Both(mpigossip.Method):
            def step(self, state, network):
                state["x"] = network.mix(network.average(state["x"]))
        ```
    """

    def __init__(self, topology: Topology) -> None:
        self._topology = topology

    @property
    def iteration(self) -> int:
        """The iteration that is running, counted from 0."""
        return self._topology.iteration

    @property
    def size(self) -> int:
        """The number of nodes in the whole graph."""
        return self._topology.layout.overview.nodes

    @property
    def nodes(self) -> Array:
        """Which nodes this rank has, one for each row: ascending positions in `Result.nodes`."""
        return self._topology.layout.node_ids

    @property
    def degrees(self) -> Array:
        """The number of neighbours of each of this rank's nodes."""
        return self._topology.layout.degrees

    def random(self, *shape: int) -> Floats:
        """Uniform numbers in [0, 1), with a row of this shape for each node. Nothing is sent.

        They depend on the seed, the iteration, the node and the calls made before in this step,
        and not on the ranks. `network.random()` gives one number for each node.
        """
        topology = self._topology
        topology.draws += 1
        # `start` counts its draws from below 0, so that they differ from the first step's.
        keys = topology.settings.seed, topology.iteration, topology.draws % 2**64
        return core.uniform_rows(*keys, self.nodes, math.prod(shape)).reshape(-1, *shape)

    def average(self, rows: ArrayLike) -> Floats:
        """Gives each connected component of this iteration's sampled edges its mean row.

        A node that no sampled edge touches keeps its row. With `weights`, the mean is weighted.
        """
        topology, given = self._topology, self._enter("average", rows)
        averaging, averaged = topology.averaging(), np.array(given, np.float64, order="C")
        if topology.is_slow and averaging.takes_part(topology.place):
            topology.take_part()
        core.average_rows(averaging, topology.place, _flat(averaged))
        return averaged

    def mix(self, rows: ArrayLike, unpack: Callable[[Array], ArrayLike] | None = None) -> Floats:
        """W·rows, over all neighbours. W has Metropolis weights, unless `mixing` says otherwise.

        With `unpack`, the rows are a packed payload of any dtype, which travels as it is. The
        result is then W·unpack(rows). `unpack` must treat each row on its own, as it is also
        called on the rows of the neighbours.
        """
        given = self._enter("mix", rows, np.float64 if unpack is None else None)
        mixing = self._topology.neighbours.mixing
        ghosts = np.empty((mixing.ghosts, *given.shape[1:]), given.dtype)
        mixing.halo.copy(_bytes(given), _bytes(ghosts))
        if unpack is not None:
            count, both = len(given), np.concatenate((given, ghosts))
            unpacked = np.ascontiguousarray(unpack(both), np.float64)
            if len(unpacked) != len(both):
                raise InputError(
                    f"unpack turned {len(both)} rows into the shape {unpacked.shape}; return a row "
                    "for each row"
                )
            given, ghosts = unpacked[:count], unpacked[count:]
        return mixing.multiply(_flat(given), _flat(ghosts)).reshape(given.shape)

    def push(self, rows: ArrayLike) -> Floats:
        """Each node sends its row to one random neighbour, and gets the sum of those sent to it.

        In a directed graph, rows go only along arcs. All calls in one step choose alike.
        """
        given = self._enter("push", rows)
        pushing = self._topology.neighbours.pushing
        return pushing.push(self.iteration, _flat(given)).reshape(given.shape)

    def shift(self, rows: ArrayLike, hop: int) -> Array:
        """Node i gets the row of node (i − hop) mod n, in its own dtype, whatever the graph."""
        if not isinstance(hop, numbers.Integral):
            raise InputError(f"network.shift takes a whole number of places, not {hop!r}")
        given = self._enter("shift", rows, None, int(hop))
        copy, targets, sources = self._topology.shifting(int(hop) % self.size)
        shifted = np.empty_like(given)
        copy.copy(_bytes(given), _bytes(shifted))
        shifted[targets] = given[sources]
        return shifted

    def total(self, rows: ArrayLike) -> Floats:
        """The sum of all nodes' rows, as one row, by one allreduce, whatever the graph."""
        given = self._enter("total", rows)
        return self._topology.summing.total(_flat(given)).reshape(given.shape[1:])

    def _enter(self, name: str, given: Any, real: Any = np.float64, hop: int = 0) -> Array:
        """Checks a call, and returns its rows, contiguous and as `real` unless that is None."""
        topology = self._topology
        rows, count = np.asarray(given), topology.layout.nodes
        usable = not rows.dtype.hasobject if real is None else rows.dtype.kind in "biuf"
        if rows.shape[:1] != (count,) or 0 in rows.shape[1:] or not usable:
            raise InputError(
                f"network.{name} was given a {rows.dtype} array of shape {rows.shape} in iteration "
                f"{topology.iteration}; give it real numbers, in a row for each of this rank's "
                f"{count:,} nodes"
            )
        rows = np.ascontiguousarray(rows, real)
        if topology.calls is not None:
            topology.calls.append(Call(name, rows.itemsize * math.prod(rows.shape[1:]), hop))
        if name not in topology.used:
            _require_suitable(topology, name)
            topology.used.add(name)
        if topology.checking:
            detail = f" by {hop}" if name == "shift" else ""
            require_in_step(
                topology, f"network.{name}{detail} on {rows.dtype}{rows.shape[1:]} rows"
            )
        if name != "average":
            topology.take_part()
        return rows


def _require_suitable(topology: Topology, name: str) -> None:
    if name == "mix" and topology.node_weights is not None:
        raise InputError(
            f"network.mix keeps the plain mean, so it cannot find the one that {option('weights')} "
            "asks for; use network.average, or leave the weights out"
        )
    if name in ("average", "mix") and topology.directed:
        raise InputError(
            f"network.{name} sends both ways along an edge; use network.push, or leave "
            f"{option('directed')} out"
        )


def require_in_step(topology: Topology, call: str) -> None:
    """Collective. Ranks that made different calls would wait for each other forever."""
    if not topology.exchange.all_agree(zlib.crc32(call.encode()), MONITOR):
        calls = topology.exchange.world.collect_everywhere(call)
        other = next(rank for rank, theirs in enumerate(calls) if theirs != calls[0])
        raise_on_every_rank(
            InputError(
                f"in iteration {topology.iteration}, rank 0 reached {calls[0]} and rank {other} "
                f"reached {calls[other]}; every rank must make the same calls, with one width"
            )
        )


def _flat(rows: Array) -> Array:
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def _bytes(rows: Array) -> Array:
    return _flat(rows).view(np.uint8)
