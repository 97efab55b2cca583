"""The one interface of a method, and what the engine knows of a built-in one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    import _mpigossip as core

    from mpigossip.network.primitives import Network
    from mpigossip.network.topology import Topology
    from mpigossip.options.table import Settings
    from mpigossip.problem.problem import Problem

State = dict[str, Array]


class Method:
    """A gossip method. Subclass it, write `step`, and give it to `run` as `method`.

    `state` is a dict of arrays with a row for each node of this rank. `state["x"]` is the
    estimate, in your own units, with a column for each value. Keep all that changes from step to
    step in `state`: it is checkpointed, and it is rolled back when iterations are run again.
    `network` is a `Network`.

    Example:
        ```python
        class HeavyBall(mpigossip.Method):
            def __init__(self, beta=0.4):
                self.beta = beta

            def start(self, state, network):
                state["before"] = state["x"].copy()

            def step(self, state, network):
                x = state["x"]
                state["x"] = network.average(x) + self.beta * (x - state["before"])
                state["before"] = x

        mpigossip.run("grid:4x5", method=HeavyBall(0.3), tau=4)
        ```
    """

    def start(self, state: State, network: Network) -> None:
        """Adds arrays to `state`, on every rank, before the first step. It is optional."""

    def step(self, state: State, network: Network) -> None:
        """Runs one iteration, on every rank. It may replace arrays, or change them in place."""
        raise NotImplementedError


@dataclass(frozen=True)
class FastPath:
    """A compiled kernel that does what `step` does, in place and for many iterations."""

    kernel: core.Kernel
    # Collective, before each window: takes its first iteration and its length.
    prepare: Callable[[int, int], object] = lambda first, count: None
    # If few rows change: the nodes and the edges that the prepared window touches.
    touched: Callable[[], tuple[Array, Array | None]] | None = None


class BuiltIn(Method):
    """A Method, with the facts that let the engine check its options and prepare for it."""

    meaning: ClassVar[str]
    primitives: ClassVar[tuple[str, ...]]  # those of Network that it calls
    # The table of options says which it takes. These are the only values that others can have,
    fixed: ClassVar[dict[str, Any]] = {}
    because: ClassVar[str]  # and this is why.
    # It commutes with a shift and a scaling of the values, so it can run in engine/units.py's.
    affine: ClassVar[bool] = True
    may_diverge: ClassVar[bool] = False
    may_not_converge: ClassVar[bool] = False
    ignores_graph: ClassVar[bool] = False
    has_duals: ClassVar[bool] = False  # as state["duals"], with a row for each edge
    conserved: ClassVar[str] = "x"  # the entry of the state whose first columns keep their mean
    # In a user's program, these entries move along when the user changes x between steps. It is
    # None for a method that cannot work there.
    follow_x: ClassVar[tuple[str, ...] | None] = ()
    stateless: ClassVar[bool] = False  # and it treats each column on its own

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        """On rank 0: checks what is this method's own, and fills in its `params`."""
        return settings

    @classmethod
    def make(cls, settings: Settings) -> BuiltIn:
        return cls(**settings.params or {})

    @classmethod
    def operations(cls, shard_rows: int, sampled_edges: int) -> int:
        """Roughly the rows that an iteration touches, in a shard of this many nodes and edges."""
        return shard_rows

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath | None:
        """`tracker` follows the error of state["x"]."""
        return None


class Own(BuiltIn):
    """What the engine assumes of a user's method: it may call anything, and do anything."""

    primitives = ("average", "mix", "push", "shift", "total")
    because = "is your own, and takes its parameters by name"
    affine = False
    may_diverge = may_not_converge = True
