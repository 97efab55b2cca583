"""What is to be found, and over which graph. Only rank 0 has it, whole or as streams."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpigossip.options.table import DEFAULT_MIXING
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Array, Floats, Indices, Offsets

if TYPE_CHECKING:
    from mpigossip.options.user_code import UserCode
    from mpigossip.problem.objectives.partitioned_objective import PartitionedObjective

# How many copies of the values a run holds in memory: the initial values, their shards, a copy to
# roll back to, and the results on their way out.
COPIES_OF_VALUES = 6
AGREEMENT = "agreement"  # the target that is the nodes' own mean, wherever that is


@dataclass(frozen=True, eq=False)
class LinkMap:
    """Places, the one-way links between them, and the place of each node of the graph.

    A place that is no node only forwards. A switch is such a place, with a link to and from every
    node. Times are in seconds, and rates in bytes a second, with infinity for no limit.
    """

    name: str
    places: Array  # their labels
    ends: Indices  # L×2: each link runs from its first place to its second, and no pair repeats
    latency: Floats  # of each link
    bandwidth: Floats  # of each link
    place_of: Indices  # each node's place; no two share one, and each can reach every other
    access: Floats  # n×2: the rate of all that a node sends, and that of all that it receives
    compute: Floats  # each node's seconds before each iteration in which it sends or receives
    coordinates: Floats | None = None  # each place's longitude and latitude, if they are known
    notes: tuple[str, ...] = ()
    is_switch: bool = False  # then the hub is the last place, and each link has half the latency


@dataclass(frozen=True, eq=False)
class Problem:
    """The inputs of a run, read and checked: the graph, the values, and any optional ones."""

    graph: Graph
    initial: Floats  # n×D
    # What a checkpoint keeps of the options that it was made from.
    inputs: dict[str, str] = field(default_factory=dict)
    weights: Floats | None = None  # of the nodes, in the average
    replay: tuple[Indices, Offsets] | None = None  # a recorded schedule, from `goal.read_samples`
    notes: list[str] = field(default_factory=list)
    # The mixing weights and edge probabilities found so far, by (option, value).
    edge_tables: dict[tuple[str, str], Floats] = field(default_factory=dict)
    host_share: float = 1  # the share of the values that rank 0's host must hold

    objective: PartitionedObjective | None = None
    objective_code: UserCode | None = None  # if it is a user's own
    links: LinkMap | None = None

    target: Floats | str | None = None  # a row, or AGREEMENT
    counted: Array | None = None  # whether each node counts in the error; None if all do
    metrics: Mapping[str, Callable[[Floats], Any]] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return int(self.initial.shape[1])

    @property
    def goal(self) -> Floats | str | None:
        """What the error is measured from. None stands for the true average."""
        return self.objective.solution if self.objective and self.target is None else self.target

    def given(self) -> list[str]:
        """The names of the optional inputs that this problem has."""
        present = {
            "weights": self.weights,
            "replay": self.replay,
            "directed": self.graph.arcs,
            "objective": self.objective,
            "links": self.links,
            "target": self.target,
            "ignore": self.counted,
            "metrics": self.metrics or None,
        }
        return [name for name, value in present.items() if value is not None]

    def mixing(self, name: str | None, source: Any = None, encoding: str | None = None) -> Floats:
        """The m×2 weights of the `mixing` option. `source` is the matrix, if it is an object."""
        name = name or DEFAULT_MIXING
        if ("mixing", name) not in self.edge_tables:
            from mpigossip.problem.weights import load_mixing

            source = name if source is None else source
            self.edge_tables["mixing", name] = load_mixing(source, self.graph, encoding, self.notes)
        return self.edge_tables["mixing", name]

    def probabilities(self, name: str) -> Floats:
        """The probability of each edge, for a `sampler` that is "optimal" or a file."""
        if ("sampler", name) not in self.edge_tables:
            from mpigossip.problem.weights import load_probabilities

            self.edge_tables["sampler", name] = load_probabilities(name, self.graph)
        return self.edge_tables["sampler", name]


def default_graph(ranks: int) -> str:
    return f"ring:{ranks if ranks >= 3 else 30}"
