"""What a method is: a `Method` that steps, and for a built-in one a `Spec` that describes it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import _mpigossip as core

from mpigossip.network.interface import PRIMITIVES, Network
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import Primitive
from mpigossip.network.topology import Topology
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import recording
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem

State = dict[str, Array]
# These need iterations that all ranks take together.
_SCHEDULED_OPTIONS = ("iterations", "window", "checkpoint", "target", "ignore", "metrics")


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


@dataclass(frozen=True, eq=False)
class Spec:
    """What a method declares about itself. The rest of the program reads this, and never its name.

    Attributes:
        meaning: Its line in --help.
        reason: Why it refuses an option. It ends the sentence "… the method, which …".
        primitives: The calls of `Network` that it makes.
        scheduled: Whether all ranks take each step together. Otherwise events drive it.
        options: Those that it takes besides the options of its primitives and its driver.
        refuses: Options of its primitives that it cannot take.
        fixed: Options that it takes with one value only.
        parameters: The names that `params` can set.
        presets: Further names for it in a study's `methods`, with the options that they stand for.
        usual: Whether `compare` runs it by default.
        edge_state: Entries of its state that have a row for each edge. They start as zeros.
        dual: The one of those that holds the dual weights.
        conserved: The entry that it sends. Its first columns keep their mean over the nodes.
        copies: How many copies of the values it needs in memory, with a step's temporaries.
        follow_x: In a training loop, the entries that must move along when the user changes x
            between steps. It is None for a method that cannot work there.
        own: A user wrote it, so its calls and its state are checked.
        optimises: It needs an objective.
        affine: It commutes with shifting and scaling the values, so it can run in other units.
        sparse: An iteration changes only the sampled nodes, each to its component's mean.
        lazy: It changes every node, but its kernel lets those that are not sampled catch up later.
        diffuses: On average, it is diffusion on the graph. A forecast can extrapolate that.
        needs_whole_graph: Rank 0 must hold the graph, as for its spectrum.
        may_diverge: With some parameters, its error grows without limit.
        may_not_converge: Its error may stop falling, so a run may give up on it.
        shortfall: If its error is expected to stop falling, the message that says why.
    """

    meaning: str
    reason: str
    primitives: tuple[type[Primitive], ...]
    scheduled: bool = True

    options: tuple[str, ...] = ()
    refuses: tuple[str, ...] = ()
    fixed: Mapping[str, object] = field(default_factory=dict)
    parameters: tuple[str, ...] = ()
    presets: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    usual: bool = False

    edge_state: tuple[str, ...] = ()
    dual: str | None = None
    conserved: str = "x"
    copies: int = 6
    follow_x: tuple[str, ...] | None = ()

    own: bool = False
    optimises: bool = False
    affine: bool = True
    sparse: bool = False
    lazy: bool = False
    diffuses: bool = False
    needs_whole_graph: bool = False
    may_diverge: bool = False
    may_not_converge: bool = False
    shortfall: str | None = None

    def rows_updated(self, sampled_edges: int, all_rows: int) -> int:
        """Estimates the work of an iteration on one shard, as a number of rows."""
        if self.lazy:
            return min(all_rows, 8 * sampled_edges)
        return sampled_edges if self.sparse else all_rows

    def takes(self, name: str) -> bool:
        """Whether it has a use for that option."""
        return not OPTIONS[name].selective or name in self._taken

    @cached_property
    def _taken(self) -> set[str]:
        """The options that it takes, among those that only some methods take."""
        taken = {*self.options, *(name for each in self.primitives for name in each.options)}
        taken.update(_SCHEDULED_OPTIONS if self.scheduled else ())
        taken.update(("params",) if self.parameters or self.own else ())
        return taken - {*self.refuses, *self.imposed}

    @cached_property
    def imposed(self) -> Mapping[str, object]:
        """The `fixed` options, and the exchange if its primitives leave no choice of one."""
        if Average in self.primitives:
            return self.fixed
        return {"exchange": "subcomm" if Total in self.primitives else "p2p", **self.fixed}

    @property
    def ignores_graph(self) -> bool:
        return not self.own and any(primitive.ignores_graph for primitive in self.primitives)


USERS_SPEC = Spec(
    "a method of your own",
    "is your own, and takes its parameters by name",
    PRIMITIVES,
    own=True,
    affine=False,
    may_diverge=True,
    may_not_converge=True,
)


class FastPath(NamedTuple):
    """A compiled kernel that does what `step` does, in place and for many iterations at once.

    Each iteration stands for one call of the method's first primitive, on its `conserved` entry.

    Attributes:
        prepare: Plans a window that has just begun. It is collective.
        touched: If few rows change, it gives the nodes and the edges that the window touches.
    """

    kernel: core.Kernel
    prepare: Callable[[], object] = lambda: None
    touched: Callable[[], tuple[Array, Array | None]] | None = None


class BuiltIn(Method):
    """A method that has a name in the registry. It may choose its own parameters."""

    spec: ClassVar[Spec]

    @classmethod
    def variant(cls, settings: Settings) -> type[BuiltIn]:
        """The class that runs these settings, if an option changes the step and so the spec."""
        return cls

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        """On rank 0. Checks the settings that only this method knows, and fills in `params`."""
        return settings

    @classmethod
    def make(cls, settings: Settings) -> BuiltIn:
        """Each argument of the constructor is the parameter, or else the option, of that name."""
        given, wanted = vars(settings) | (settings.params or {}), inspect.signature(cls).parameters
        return cls(**{name: given[name] for name in wanted if name in given})

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath | None:
        """The compiled twin of `step`, if any. `tracker` follows the error of state["x"]."""
        return None

    def chunk_step(self, topology: Topology) -> core.ChunkStep | None:
        """For `Gossip`: a compiled step on the user's own arrays, if the method keeps no state."""
        return None

    def decay(self, gap: float, tol: float) -> tuple[float, float] | None:
        """For a method that applies a polynomial in W, where W has this spectral gap.

        Returns:
            How far the logarithm of the error falls in an iteration in the long run, and how far
            it must fall to be sure of `tol`.
        """
        return None
