"""The one interface of a method, and what the engine knows of a built-in one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from mpigossip.options.user_code import recording
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    import _mpigossip as core

    from mpigossip.methods.spec import Spec
    from mpigossip.network.interface import Network
    from mpigossip.network.topology import Topology
    from mpigossip.options.table import Settings
    from mpigossip.problem.problem import Problem

State = dict[str, Array]


def width_in_bytes(rows: Array) -> int:
    return int(rows.itemsize * rows.shape[1])


class Method:
    """A gossip method. Subclass it, write `step`, and give it to `run` as `method`.

    `state` is a dict of arrays with a row for each node of this rank. `state["x"]` is the
    estimate, in your own units, with a column for each value. Keep all that changes from step to
    step in `state`: it is checkpointed, and it is rolled back when iterations are run again.
    `network` is a `Network`.

    Attributes:
        arc_state: The names of the entries of `state` that have a row for each arc instead.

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

    arc_state: tuple[str, ...] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls) and not cls.__module__.startswith("mpigossip."):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    def start(self, state: State, network: Network) -> None:
        """Adds arrays to `state`, on every rank, before the first step. It is optional."""

    def step(self, state: State, network: Network) -> None:
        """Runs one iteration, on every rank. It may replace arrays, or change them in place."""
        raise NotImplementedError


@dataclass(frozen=True)
class FastPath:
    """A compiled kernel that does what `step` does, in place and for many iterations."""

    kernel: core.Kernel
    row_bytes: int  # of the one call to its primitive that an iteration stands for
    # Collective, once a window has begun.
    prepare: Callable[[], object] = lambda: None
    # If few rows change: the nodes and the edges that the prepared window touches.
    touched: Callable[[], tuple[Array, Array | None]] | None = None


class BuiltIn(Method):
    """A Method of the registry. It declares a spec, and may choose its own parameters."""

    spec: ClassVar[Spec]

    @classmethod
    def variant(cls, settings: Settings) -> type[BuiltIn]:
        """The class that runs these settings, if an option changes the step and so the spec."""
        return cls

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        """On rank 0: checks what is this method's own, and fills in its `params`."""
        return settings

    @classmethod
    def make(cls, settings: Settings) -> BuiltIn:
        return cls(**settings.params or {})

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath | None:
        """`tracker` follows the error of state["x"]."""
        return None

    def chunk_step(self, topology: Topology) -> core.ChunkStep | None:
        """For `Gossip`, if it keeps no state: its step, compiled, in a user's own memory."""
        return None

    def decay(self, gap: float, tol: float) -> tuple[float, float] | None:
        """If it is a polynomial in a W with this spectral gap: how far the logarithm of the error
        falls in an iteration, in the end, and how far it must fall to be sure of `tol`.
        """
        return None
