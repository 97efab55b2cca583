"""What only rank 0 has of a job."""

from dataclasses import dataclass
from functools import cached_property

from mpigossip.engine.units import Units
from mpigossip.exchange.environment import OVERSUBSCRIBED, Environment
from mpigossip.exchange.world import World
from mpigossip.methods.spec import Spec
from mpigossip.network.layout import Layout, Overview
from mpigossip.network.primitives.mix import Mix
from mpigossip.options.table import DEFAULT_MIXING, Settings
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option


@dataclass(frozen=True, eq=False)
class Scene:
    """Where a run took place: what its result says besides the problem and the figures."""

    overview: Overview
    environment: Environment
    notes: list[str]


class Root:
    """No method here is collective."""

    def __init__(
        self, world: World, problem: Problem, overview: Overview, environment: Environment
    ) -> None:
        self.problem, self._world = problem, world
        self._overview, self._environment = overview, environment
        self._units: dict[bool, Units] = {}

    def notes(self) -> list[str]:
        """What the user should be told."""
        notes = list(self.problem.notes)
        if idle := self._overview.partition["idle_ranks"]:
            notes.append(f"there are more ranks than nodes, so {idle} of them own none")
        if self._environment.description["oversubscribed"]:
            model = "so does the model of {}" if self.problem.links else "{} can model the seconds"
            notes.append(f"{OVERSUBSCRIBED}, and {model.format(option('links'))}")
        return notes

    def scene(self) -> Scene:
        return Scene(self._overview, self._environment, [str(note) for note in self.notes()])

    def units(self, spec: Spec) -> Units:
        """Those that the method computes in."""
        if spec.affine not in self._units:
            self._units[spec.affine] = Units(self.problem, rescaled=spec.affine)
        return self._units[spec.affine]

    def tables(self, settings: Settings, spec: Spec) -> dict[str, Array]:
        """The whole of each table that `Supplies` has a rank's rows of."""
        has_matrix = Mix in spec.primitives and settings.mixing not in (None, DEFAULT_MIXING)
        tables = {
            "node_weights": self.units(spec).weights,
            "node_counted": self.problem.counted,
            "edge_directions": self.problem.graph.arcs,
            "edge_mixing": self.problem.mixing(settings.mixing) if has_matrix else None,
        }
        return {name: table for name, table in tables.items() if table is not None}

    @cached_property
    def alone(self) -> World:
        return self._world.of_this_rank()

    @cached_property
    def whole_layout(self) -> Layout:
        """The graph as one shard."""
        return Layout(self.alone, self.problem.graph, "auto")
