"""A problem laid out on the ranks, and the parts that a method needs to run on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from mpigossip.engine.monitor import Reference
from mpigossip.exchange.environment import survey
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.methods.base import Method
from mpigossip.methods.registry import built_in, spec_for
from mpigossip.network.layout import Layout
from mpigossip.network.primitives.average import Average
from mpigossip.network.sampling.own import OwnSampler
from mpigossip.network.topology import Supplies, Topology
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.engine.root import Root
    from mpigossip.problem.objectives.shares import OwnShare, SampleShare
    from mpigossip.problem.problem import Problem


class Outline(NamedTuple):
    """Which optional parts the problem has. Every rank knows this much of it."""

    links: bool
    metrics: bool
    objective: bool
    objective_code: UserCode | None


class Setup:
    """Building one is collective, and so is every method.

    `problem` is given on rank 0 alone. `keywords` are those that this rank was called with: a
    user's own code is looked for in them.
    """

    def __init__(
        self,
        world: World,
        problem: Problem | None,
        partition: str,
        keywords: Keywords | None = None,
    ) -> None:
        self.world, self.problem, self._keywords = world, problem, keywords or {}
        self.layout = Layout(world, problem.graph if problem else None, partition)
        self.environment = survey(world)
        self.outline: Outline = world.share(_outline(problem) if problem else None)
        self._references: dict[bool, Reference] = {}

    @cached_property
    def root(self) -> Root:
        """Not collective. Only rank 0 may ask for it."""
        from mpigossip.engine.root import Root

        assert self.problem is not None
        return Root(self.world, self.problem, self.layout.overview, self.environment)

    def resolve(self, settings: Settings) -> Settings:
        def check() -> Settings:
            from mpigossip.engine.checks import resolve

            return resolve(settings, self.root.problem)

        return self.world.from_root(check)

    def reference(self, settings: Settings) -> Reference:
        """What the monitor compares with."""
        spec, known = spec_for(settings), self._references
        if spec.affine not in known:
            known[spec.affine] = self.world.from_root(lambda: self.root.units(spec).reference)
        return known[spec.affine]

    def method(self, settings: Settings) -> Method:
        if kind := built_in(settings):
            return kind.make(settings)
        from mpigossip.engine.own_code import own_method

        return own_method(self.world, settings, self._keywords)

    def sampler_factory(self, settings: Settings) -> Callable[[], Any] | None:
        """On the ranks that need one. None for a method that draws nothing."""
        world, seeded = self.world, settings.schedule == "seeded" and settings.sampler
        if isinstance(name := settings.sampler, UserCode):
            from mpigossip.engine.own_code import own_sampler

            function = own_sampler(world, name, self._keywords)
            edges = self.problem.graph.edges if self.problem else self.layout.ends[:0]
            edges = world.share(edges) if seeded else edges
            return partial(OwnSampler, name, function, edges, settings, world.rank)

        def find() -> Callable[[], Any] | None:
            from mpigossip.network.sampling.samplers import run_sampler

            return run_sampler(self.root.problem, settings)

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
        spec = spec_for(settings)
        factory = self.sampler_factory(settings) if Average in spec.primitives else None
        tables = self.world.on_root(lambda: self.root.tables(settings, spec))
        supplies = Supplies(
            self.layout.scatter(tables, owners_only=False),
            factory() if factory else None,
            spec.dual is not None,
            self._share.gradients(settings.batch, settings.seed) if self._share else None,
            self._share.dim if self._share else 0,
        )
        return Topology(exchange, self.layout, settings, spec.primitives, supplies)

    @cached_property
    def _share(self) -> OwnShare | SampleShare | None:
        """What this rank needs of the objective."""
        world, code = self.world, self.outline.objective_code
        if not self.outline.objective:
            return None
        nodes, objective = self.layout.node_ids, self.problem.objective if self.problem else None
        if code is None:
            of_ranks = world.collect(nodes)
            return world.deal(
                world.on_root(lambda: [objective.share(ids) for ids in of_ranks if objective])
            )
        from mpigossip.engine.own_code import own_objective
        from mpigossip.problem.objectives.shares import OwnShare

        return OwnShare(own_objective(world, code, self._keywords), nodes, world.rank)


def _outline(problem: Problem) -> Outline:
    has_links, has_objective = problem.links is not None, problem.objective is not None
    return Outline(has_links, bool(problem.metrics), has_objective, problem.objective_code)
