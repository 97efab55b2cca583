"""A problem laid out on the ranks, and the parts that a method needs to run on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from mpigossip.engine.monitor import Reference
from mpigossip.exchange.environment import OVERSUBSCRIBED, Environment, survey
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.methods.base import Method, Own
from mpigossip.methods.registry import method_for
from mpigossip.network.layout import Layout, Overview
from mpigossip.network.sampling.own import OwnSampler
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.engine.units import Units
    from mpigossip.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Scene:
    """Where a run took place: what its result says besides the problem and the figures."""

    overview: Overview
    environment: Environment
    notes: list[str]


class Setup:
    """Building one is collective, and so is every method but `notes` and `scene`.

    `problem` is given on rank 0 alone. `options` are those that this rank was called with: a
    user's own method or sampler is looked for in them.
    """

    def __init__(
        self,
        world: World,
        problem: Problem | None,
        partition: str,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.world, self.problem, self._options = world, problem, options or {}
        self.layout = Layout(world, problem.graph if problem else None, partition)
        self.environment = survey(world)
        self._units: dict[bool, tuple[Units | None, Reference]] = {}

    def notes(self) -> list[str]:
        """What the user should be told, on rank 0."""
        notes = list(self.problem.notes if self.problem else ())
        if idle := self.layout.overview.partition["idle_ranks"]:
            notes.append(f"there are more ranks than nodes, so {idle} of them own none")
        if self.environment.description["oversubscribed"]:
            notes.append(OVERSUBSCRIBED)
        return notes

    def scene(self) -> Scene:
        """On rank 0."""
        return Scene(self.layout.overview, self.environment, [str(note) for note in self.notes()])

    def resolve(self, settings: Settings) -> Settings:
        def check() -> Settings:
            from mpigossip.engine.checks import resolve

            assert self.problem is not None
            return resolve(settings, self.problem)

        return self.world.from_root(check)

    def units(self, settings: Settings) -> tuple[Units | None, Reference]:
        """The units that the method computes in, on rank 0, and what the monitor compares with."""
        affine = method_for(settings).affine

        def make() -> Units:
            from mpigossip.engine.units import Units

            assert self.problem is not None
            return Units(self.problem, rescaled=affine)

        if affine not in self._units:
            units = self.world.on_root(make)
            self._units[affine] = units, self.world.share(units.reference if units else None)
        return self._units[affine]

    def method(self, settings: Settings) -> Method:
        kind = method_for(settings)
        if kind is not Own:
            return kind.make(settings)
        from mpigossip.engine.own_code import own_method

        return own_method(self.world, settings, self._options)

    def sampler_factory(self, settings: Settings) -> Callable[[], Any] | None:
        """On the ranks that need one. None for a method that draws nothing."""
        world, seeded = self.world, settings.schedule == "seeded" and settings.sampler
        if isinstance(name := settings.sampler, UserCode):
            from mpigossip.engine.own_code import own_sampler

            function = own_sampler(world, name, self._options)
            edges = self.problem.graph.edges if self.problem else self.layout.ends[:0]
            edges = world.share(edges) if seeded else edges
            return partial(OwnSampler, name, function, edges, settings, world.rank)

        def find() -> Callable[[], Any] | None:
            from mpigossip.network.sampling.samplers import run_sampler

            assert self.problem is not None
            return run_sampler(self.problem, settings)

        return world.from_root(find) if seeded else world.on_root(find)

    def require_ranks(self, settings: Settings) -> None:
        """The ranks that the options name must exist, and one with nodes must not fail."""
        for name in ("slow", "fail"):
            if (rank := max(getattr(settings, name) or [0])) >= self.world.size:
                raise_on_every_rank(
                    InputError(
                        f"{option(name)} names rank {rank}, and the job's ranks are 0 to "
                        f"{self.world.size - 1}; name one of those, or launch more"
                    )
                )
        if set(self.layout.overview.node_counts.nonzero()[0]) <= set(settings.fail or ()):
            raise_on_every_rank(
                InputError(f"{option('fail')} names every rank that has nodes; let one survive")
            )

    def topology(self, exchange: Exchange, settings: Settings) -> Topology:
        kind = method_for(settings)
        factory = self.sampler_factory(settings) if "average" in kind.primitives else None
        units = self.units(settings)[0]
        tables = self.layout.scatter(self._tables(settings, units), owners_only=False)
        sampler = factory() if factory else None
        return Topology(
            exchange, self.layout, settings, kind.primitives, sampler, tables, kind.has_duals
        )

    def _tables(self, settings: Settings, units: Units | None) -> dict[str, Array] | None:
        if self.problem is None or units is None:
            return None
        given = settings.mixing not in (None, "metropolis")
        tables = {
            "node_weights": units.weights,
            "edge_arcs": self.problem.graph.arcs,
            "edge_mixing": self.problem.mixing(settings.mixing) if given else None,
        }
        return {name: table for name, table in tables.items() if table is not None}
