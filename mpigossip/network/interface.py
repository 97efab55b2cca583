"""The `network` that a method's `start` and `step` are given."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.network.arcs import Arcs
from mpigossip.network.primitives.any_graph import Shift, Total
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import Primitive, flat
from mpigossip.network.primitives.gradient import Gradient
from mpigossip.network.primitives.mix import Mix, Push
from mpigossip.network.primitives.send import Send
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError

P = TypeVar("P", bound=Primitive)
PRIMITIVES = (Average, Mix, Push, Send, Shift, Total, Gradient)
_REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum}
_FLOAT64 = np.dtype(np.float64)


class Network:
    """What a method may do with the other nodes. The engine makes it; a method only calls it.

    `rows` is an array with a row for each node of this rank, of any width. `average`, `mix`,
    `push`, `send`, `shift` and `total` are collective: every rank must call the same ones in the
    same order, with rows of the same width. Each returns new arrays, and each is metered.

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

    @property
    def arcs(self) -> Arcs:
        """The arcs of this rank's nodes: one from each node to each of its neighbours."""
        return self._topology[Send].arcs

    @property
    def rng(self) -> np.random.Generator:
        """A generator that the seed and the iteration fix. It is the same on every rank.

        So every rank must draw the same things from it, such as the node that wakes up.
        """
        topology = self._topology
        if topology.rng is None:
            # The last key is 2 in a step and 3 in `start`, as a user's sampler takes 0 and 1.
            keys = topology.settings.seed, topology.iteration, 2 + topology.starting
            topology.rng = np.random.default_rng(keys)
        return topology.rng

    def random(self, *shape: int, per: str = "node") -> Floats:
        """Uniform numbers in [0, 1), with a row of this shape for each node. Nothing is sent.

        They depend on the seed, the iteration, the node and the calls made before in this step,
        and not on the ranks. `network.random()` gives one number for each node.

        Args:
            *shape: Of each row.
            per: "arc" gives a row for each arc. So does "edge", and both arcs of an edge get
                the same row.
        """
        topology = self._topology
        if per not in ("node", "arc", "edge"):
            raise InputError(
                f'network.random cannot draw per {per!r}; give "node", "arc" or "edge"'
            )
        if per == "node":
            keys = self.nodes
        else:
            keys = topology[Send].arcs.keys if per == "arc" else self.arcs.edge
        topology.draws += 1
        # `start` counts its draws from below 0, so that they differ from the first step's.
        draw = (topology.draws - 2**32 * topology.starting) % 2**64
        seed, width = topology.settings.seed, math.prod(shape)
        drawn = core.uniform_rows(seed, topology.iteration, draw, keys, width)
        return drawn.reshape(len(keys), *shape)

    def average(self, rows: ArrayLike) -> Floats:
        """Gives each connected component of this iteration's sampled edges its mean row.

        A node that no sampled edge touches keeps its row. With `weights`, the mean is weighted.
        """
        given = self._checked("average", rows)
        return self._enter(Average, given).run(given)

    def mix(self, rows: ArrayLike, unpack: Callable[[Array], ArrayLike] | None = None) -> Floats:
        """W·rows, over all neighbours. W has Metropolis weights, unless `mixing` says otherwise.

        The weight of a link that is down goes back to the node itself.

        With `unpack`, the rows are a packed payload of any dtype, which travels as it is. The
        result is then W·unpack(rows). `unpack` must treat each row on its own, as it is also
        called on the rows of the neighbours.
        """
        given = self._checked("mix", rows, _FLOAT64 if unpack is None else None)
        return self._enter(Mix, given).run(given, unpack)

    def push(self, rows: ArrayLike) -> Floats:
        """Each node sends its row to one random neighbour, and gets the sum of those sent to it.

        In a directed graph, rows go only along the direction. A node whose chosen link is down
        gets its own row back. All calls in one step choose alike.
        """
        given = self._checked("push", rows)
        return self._enter(Push, given).run(given)

    def send(self, rows: ArrayLike, where: ArrayLike | None = None) -> tuple[Array, Array]:
        """Sends a row along each arc. Only the rows that travel are counted.

        Args:
            rows: A row for each arc, of any dtype.
            where: A boolean for each arc: whether to send its row. It may depend on the values.
                No row travels on a link that is down, or against the direction of an edge.

        Returns:
            For each arc, the row that its neighbour sent back, and whether one arrived. The row is
            zero where none did.
        """
        given = self._checked("send", rows, None, per="arc")
        mask = self._mask("send", where, len(given), per="arc")
        return self._enter(Send, given, where=mask).run(given, mask)

    def reduce(self, arc_rows: ArrayLike, how: str = "sum") -> Array:
        """Combines the rows of each node's arcs into one. Nothing is sent.

        Args:
            arc_rows: A row of numbers for each arc.
            how: "sum", "max" or "min", which is taken in each column.
        """
        given, degrees = self._checked("reduce", arc_rows, None, per="arc"), self.degrees
        if not isinstance(how, str) or how not in _REDUCTIONS or given.dtype.kind not in "biufc":
            raise InputError(
                f"network.reduce cannot take the {how!r} of {given.dtype} rows; give it numbers, "
                'and "sum", "max" or "min"'
            )
        shape = (len(degrees), *given.shape[1:])
        if how == "sum" and given.dtype == _FLOAT64:
            return core.sum_by_node(flat(given), degrees).reshape(shape)
        if self.size == 1:  # in a connected graph, only a lone node has no arc
            return np.full(shape, {"sum": 0, "max": -np.inf, "min": np.inf}[how])
        return np.asarray(_REDUCTIONS[how].reduceat(given, self._topology[Send].arcs.starts))

    def shift(self, rows: ArrayLike, hop: int) -> Array:
        """Node i gets the row of node (i − hop) mod n, in its own dtype, whatever the graph."""
        if not isinstance(hop, numbers.Integral):
            raise InputError(f"network.shift takes a whole number of places, not {hop!r}")
        given = self._checked("shift", rows, None)
        return self._enter(Shift, given, int(hop)).run(given, int(hop))

    def total(self, rows: ArrayLike) -> Floats:
        """The sum of all nodes' rows, as one row, by one allreduce, whatever the graph."""
        given = self._checked("total", rows)
        return self._enter(Total, given).run(given)

    def gradient(self, x: ArrayLike, where: ArrayLike | None = None) -> Floats:
        """Each node's gradient of its own part of the `objective`, at its own row of x.

        Nothing is sent. With `links`, each gradient costs its node the time `compute`. With
        `batch`, each one has a new batch.

        Args:
            x: A row for each node.
            where: A boolean for each node: whether it takes a gradient. The others get zeros.
        """
        given = self._checked("gradient", x)
        mask = self._mask("gradient", where, len(given), per="node")
        return self._topology.use(Gradient).run(given, mask)

    def _mask(self, name: str, where: ArrayLike | None, count: int, per: str) -> Array | None:
        """Checks the `where` of the call `name`. It needs a boolean for each node, or each arc."""
        if where is None:
            return None
        mask = np.asarray(where, order="C")
        if (mask.size or count) and (mask.shape != (count,) or mask.dtype != bool):
            raise InputError(
                f"network.{name} was given a {mask.dtype} array of shape {mask.shape} as `where` "
                f"in iteration {self._topology.iteration}; give it a boolean for each of this "
                f"rank's {count:,} {per}s"
            )
        return mask if count else np.empty(0, bool)

    def _checked(self, name: str, given: Any, real: Any = _FLOAT64, per: str = "node") -> Array:
        """Checks that the call `name` was given a row for each node, or for each arc.

        Returns the rows as a contiguous array of the dtype `real`, or of their own if that is None.
        """
        rows = np.asarray(given)
        count, shape = self._topology.layout.count(per), rows.shape
        usable = not rows.dtype.hasobject if real is None else rows.dtype.kind in "biuf"
        if not usable or not shape or shape[0] != count or (not rows.size and 0 in shape[1:]):
            raise InputError(
                f"network.{name} was given a {rows.dtype} array of shape {shape} in iteration "
                f"{self._topology.iteration}; give it real numbers, in a row for each of this "
                f"rank's {count:,} {per}s"
            )
        return np.ascontiguousarray(rows, real)

    def _enter(self, kind: type[P], rows: Array, hop: int = 0, where: Array | None = None) -> P:
        """Begins a collective call, and returns the primitive that is to run it.

        The call is logged and checked against the other ranks' calls, if those are turned on.
        """
        topology = self._topology
        primitive = topology.use(kind)
        if topology.log is not None:
            primitive.log_call(rows.itemsize * math.prod(rows.shape[1:]), hop, where)
        if topology.checking:
            detail = f" by {hop}" if kind is Shift else ""
            detail += "" if where is None else " with `where`"
            topology.require_in_step(
                f"network.{kind.name}{detail} on {rows.dtype}{rows.shape[1:]} rows"
            )
        topology.sleep_if_slow(primitive)
        return primitive
