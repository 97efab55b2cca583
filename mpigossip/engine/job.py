"""A problem laid out on the ranks, from which any number of runs can be made."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

from mpigossip.exchange.environment import OVERSUBSCRIBED, survey
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.methods.base import Method
from mpigossip.methods.registry import built_in, spec_for
from mpigossip.network.layout import Layout
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.mix import Mix
from mpigossip.network.python_samplers import OwnSampler
from mpigossip.network.topology import Topology
from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_MIXING, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.support.arrays import Array, Floats, mapped
from mpigossip.support.errors import option

if TYPE_CHECKING:
    from mpigossip.engine.units import Units
    from mpigossip.problem.problem import Problem


class Job:
    """The ranks, each with its shard of a problem's graph.

    Building one is collective, and so are its methods, unless they say "on rank 0".

    Args:
        problem: Given on rank 0, and None on the others.
        partition: How the graph is cut into shards.
        keywords: Those that this rank was called with. A user's own code is looked for in them.

    Attributes:
        problem: It is None on all ranks but 0, even on one that takes over after rank 0 has died.
        inputs: The names of the optional inputs that the problem has, such as "links".
        notes: On rank 0, what the user should be told.
    """

    def __init__(
        self, world: World, problem: Problem | None, partition: str, keywords: Keywords
    ) -> None:
        self.world, self._keywords = world, keywords
        self.layout = Layout(world, problem.graph if problem else None, partition)
        self.environment = survey(world)
        self.problem = cast("Problem", problem)
        self.notes = self._notes_on(problem) if problem else []
        self._units: dict[bool, Units] = {}  # by whether they are rescaled
        facts = (problem.given(), problem.objective_code) if problem else None
        self.inputs, self._objective_code = world.share(facts)

    def _notes_on(self, problem: Problem) -> list[str]:
        notes = list(problem.notes)
        if idle := self.layout.overview.partition["idle_ranks"]:
            notes.append(f"there are more ranks than nodes, so {idle} of them own none")
        if self.environment.description["oversubscribed"]:
            model = "so does the model of {}" if problem.links else "{} can model the seconds"
            notes.append(f"{OVERSUBSCRIBED}, and {model.format(option('links'))}")
        return notes

    def units(self, settings: Settings) -> Units:
        """On rank 0. The units that the method computes in."""
        from mpigossip.engine.units import Units

        if (rescaled := spec_for(settings).affine) not in self._units:
            self._units[rescaled] = Units(self.problem, rescaled)
        return self._units[rescaled]

    def resolve(self, settings: Settings) -> Settings:
        """Returns the settings with every open choice made, or refuses them on every rank."""

        def check() -> Settings:
            from mpigossip.engine.checks import resolve

            return resolve(settings, self.problem)

        return self.world.from_root(check)

    def initial_values(self, settings: Settings) -> Floats:
        """The rows of this rank's nodes, in the units that the method computes in."""
        whole = None
        if self.world.is_root:
            whole = {"node_x": mapped(self.units(settings).enter, self.problem.initial)}
        return self.layout.scatter(whole, owners_only=True)["node_x"]

    def method(self, settings: Settings) -> Method:
        """This rank's object of the method, whether it is built in or a user's own."""
        if kind := built_in(settings):
            return kind.make(settings)
        from mpigossip.engine.own_code import own_method

        return own_method(self.world, settings, self._keywords)

    def sampler_factory(self, settings: Settings) -> Callable[[], Any] | None:
        """A function that makes the run's sampler. It is None if nothing is sampled.

        Under the "seeded" schedule every rank draws the samples. Otherwise only rank 0 does, and
        the others have no use for what this returns.
        """
        world, is_seeded = self.world, settings.schedule == "seeded" and settings.sampler
        if isinstance(name := settings.sampler, UserCode):
            from mpigossip.engine.own_code import own_sampler

            function = own_sampler(world, name, self._keywords)
            edges = self.problem.graph.edges if world.is_root else self.layout.ends[:0]
            edges = world.share(edges) if is_seeded else edges
            return partial(OwnSampler, name, function, edges, settings, world.rank)

        def find() -> Callable[[], Any] | None:
            from mpigossip.network.samplers import run_sampler

            return run_sampler(self.problem, settings)

        return world.from_root(find) if is_seeded else world.on_root(find)

    def tables(self, settings: Settings) -> dict[str, Array]:
        """On rank 0. The figures for each node or edge that the primitives need."""
        problem, mixes = self.problem, Mix in spec_for(settings).primitives
        tables = {
            "node_weights": self.units(settings).weights,
            "node_counted": problem.counted,
            "edge_directions": problem.graph.arcs,
        }
        # Metropolis weights need no table, as the ranks know the degrees.
        if mixes and settings.mixing != DEFAULT_MIXING:
            tables["edge_mixing"] = problem.mixing(settings.mixing)
        return {name: table for name, table in tables.items() if table is not None}

    def topology(self, exchange: Exchange, settings: Settings) -> Topology:
        """This rank's connections for a run, with the primitives that its method may call."""
        spec, tables = spec_for(settings), self.world.on_root(lambda: self.tables(settings))
        factory = self.sampler_factory(settings) if Average in spec.primitives else None
        return Topology(
            exchange,
            self.layout,
            settings,
            spec.primitives,
            self.layout.scatter(tables, owners_only=False),
            sampler=factory() if factory else None,
            objective=self._objective_share if "objective" in self.inputs else None,
            with_duals=spec.dual is not None,
        )

    @cached_property
    def whole_layout(self) -> Layout:
        """On rank 0. The layout that the graph would have if this rank ran alone."""
        if self.world.alone:
            return self.layout
        return Layout(self.world.of_this_rank(), self.problem.graph, "auto")

    @cached_property
    def _objective_share(self) -> Any:
        """What this rank needs for the gradients of its own nodes."""
        world, nodes = self.world, self.layout.node_ids
        if self._objective_code:
            from mpigossip.engine.own_code import own_objective
            from mpigossip.problem.objectives.objective import OwnShare

            objective = own_objective(world, self._objective_code, self._keywords)
            return OwnShare(objective, nodes, world.rank)
        of_ranks = world.collect(nodes)

        def divide() -> list[Any]:
            assert self.problem.objective
            return [self.problem.objective.share(theirs) for theirs in of_ranks]

        return world.deal(world.on_root(divide))
