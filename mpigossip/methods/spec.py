"""What a method declares about itself. The options, the engine and the studies read only this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mpigossip.network.interface import PRIMITIVES
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import Primitive
from mpigossip.network.primitives.total import Total
from mpigossip.options.table import OPTIONS

# These need iterations that all ranks take together.
_SCHEDULED_OPTIONS = ("iterations", "window", "checkpoint", "target", "ignore", "metrics")


@dataclass(frozen=True, eq=False)
class Spec:
    meaning: str  # its line in --help
    reason: str  # why it refuses an option; it ends the sentence "… the method, which …"
    primitives: tuple[type[Primitive], ...]
    scheduled: bool = True  # all ranks take each step together; otherwise its loop is asynchronous

    # It takes the options of its primitives and of its loop, and
    options: tuple[str, ...] = ()  # these too,
    refuses: tuple[str, ...] = ()  # but not these,
    fixed: Mapping[str, object] = field(default_factory=dict)  # and these with one value only.
    parameters: tuple[str, ...] = ()  # that `params` can set
    presets: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # names in `methods`
    usual: bool = False  # whether `compare` runs it by default

    # The state has "x", and whatever `start` adds.
    edge_state: tuple[str, ...] = ()  # entries with a row for each edge, which start as zeros
    dual: str | None = None  # the one of those that holds the dual weights
    conserved: str = "x"  # the entry whose first columns keep their mean
    copies: int = 6  # of the values, at the most: the state, its copies and a step's temporaries
    # In a user's program, these entries move along when the user changes x between steps. It is
    # None for a method that cannot work there.
    follow_x: tuple[str, ...] | None = ()

    own: bool = False  # a user wrote it, so its calls and its state are checked
    optimises: bool = False  # it needs an objective
    affine: bool = True  # it commutes with a shift and a scaling, so it can run in other units
    sparse: bool = False  # an iteration changes only the sampled nodes, to their components' means
    diffuses: bool = False  # its mean is diffusion on the graph
    needs_whole_graph: bool = False  # on rank 0, such as for its spectrum
    may_diverge: bool = False
    may_not_converge: bool = False
    shortfall: str | None = None  # why its error is expected to stop falling, if it is

    def takes(self, name: str) -> bool:
        """Whether it has a use for that option."""
        return not OPTIONS[name].selective or name in self._taken

    @cached_property
    def _taken(self) -> set[str]:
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
