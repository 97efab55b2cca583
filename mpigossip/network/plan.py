"""From a window's samples to its plan: which nodes average together, and by which routes."""

from __future__ import annotations

import math

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import COMMUNICATORS
from mpigossip.network.layout import Layout
from mpigossip.network.schedule import AnySampler, make_schedule
from mpigossip.support.arrays import Floats, Indices, Offsets


def edges_per_rank(
    sampler: AnySampler, schedule: str | None, edges: int, shard_edges: int, node_per_rank: bool
) -> int:
    """The sampled edges that the busiest rank holds for one iteration, at most or as expected.

    `edges` counts the whole graph's, and `shard_edges` the largest shard's, cut edges included.
    `node_per_rank` says that the partition is "nodes".
    """
    sampled = sampler.max_edges
    if node_per_rank or shard_edges >= edges:
        return sampled
    uniform = isinstance(sampler, core.UniformSampler)
    planned = math.ceil(sampled * shard_edges / edges) if uniform else min(sampled, shard_edges)
    if uniform and schedule == "seeded":
        return planned
    # Some rank holds the whole sample, at 4 bytes an edge where a planned edge takes about 60.
    return max(planned, sampled // 15)


def knows_all_components(schedule: str | None, node_per_rank: bool) -> bool:
    """Whether every rank knows the whole graph and the whole sample, and so every component."""
    return node_per_rank and schedule != "scatter"


class Planner:
    """Plans a window in three steps. A run gives it one shard, and a forecast all of them.

    It finds the components of the sampled edges within a shard, joins those that cut edges connect,
    and then lays the routes by which their sums travel.

    `courier` carries the messages that join components across ranks. None are needed if `known`
    gives the edges and weights of a whole graph in which node i is rank i.
    """

    def __init__(
        self,
        components: core.LocalComponents,
        routes: type[core.Routes],
        ranks: int,
        courier: core.Courier,
        known: tuple[Indices, Floats | None] | None,
    ) -> None:
        self._components = components
        self.routes = routes(components)
        self._join = (
            core.NeighbourJoin(self.routes, courier)
            if known is None
            else core.KnownJoin(self.routes, ranks, *known)
        )

    def plan(self, ids: Indices, offsets: Offsets) -> None:
        """The window's k-th iteration has sampled the edges ids[offsets[k]:offsets[k + 1]]."""
        self._components.plan(ids, offsets)
        self._join.plan(ids, offsets)
        self.routes.plan()


class Plan:
    """One rank's plan, a window at a time. Building one is collective.

    `sampler` is given on rank 0, and under a seeded schedule on every rank. `weights` are those of
    this rank's nodes, and `with_duals` keeps what the dual step needs.
    """

    def __init__(
        self,
        exchange: Exchange,
        layout: Layout,
        sampler: AnySampler | None,
        schedule: str | None,
        weights: Floats | None = None,
        with_duals: bool = False,
    ) -> None:
        world, whole = exchange.world, layout.overview
        sizes = whole.edges, int(whole.edge_counts.max()), whole.rank_edges is not None
        self.edges_per_rank: int = world.share(
            None if sampler is None else edges_per_rank(sampler, schedule, *sizes)
        )
        known = None
        if whole.rank_edges is not None and knows_all_components(schedule, True):
            gathered = (
                None if weights is None else np.concatenate(world.collect_everywhere(weights))
            )
            known = whole.rank_edges, gathered
        self.schedule = make_schedule(schedule, exchange, layout, sampler, whole=known is not None)
        self.components = core.LocalComponents(
            world.rank, layout.nodes, layout.edge_ids, layout.ends, weights, with_duals
        )
        courier = core.Courier(lambda outgoing: exchange.trade(COMMUNICATORS, outgoing, outgoing))
        self._planner = Planner(self.components, exchange.routes, world.size, courier, known)
        self.averaging = core.Averaging(self._planner.routes, exchange.transport)

    def prepare(self, first: int, count: int) -> None:
        """Collective. Readies `averaging` for these iterations."""
        self._planner.plan(*self.schedule.samples(first, count))
