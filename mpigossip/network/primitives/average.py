"""`average`: each connected component of the sampled edges takes its mean."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import _mpigossip as core
import numpy as np

from mpigossip.exchange.meter import MONITOR
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.links.messages import ITERATION, STEP, one_step
from mpigossip.network.plan import Plan, Planner
from mpigossip.network.primitives.base import OUTAGES, Call, Primitive, RankListener, flat
from mpigossip.network.python_samplers import OwnSampler
from mpigossip.network.rank_plan import RankPlan
from mpigossip.support.arrays import Floats, Indices, Offsets
from mpigossip.support.errors import InputError, users_fault

if TYPE_CHECKING:
    from mpigossip.network.topology import Topology


class Average(Primitive):
    name = "average"
    options = ("tau", "sampler", "exchange", "schedule", "weights", "replay", "record", *OUTAGES)

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        sampler, schedule = topology.sampler, topology.settings.schedule
        self._own_sampler = sampler if isinstance(sampler, OwnSampler) else None
        if self._own_sampler and schedule != "seeded" and not topology.world.is_root:
            sampler = None
        weights, duals = topology.node_weights, topology.with_duals
        self.plan = Plan(topology.exchange, self.layout, sampler, schedule, weights, duals)
        topology.sampled_edges = self.plan.schedule.max_edges
        topology.edges_per_rank = self.plan.edges_per_rank
        self._planned: range | None = None
        self._rank_plan: RankPlan | None = None

    def check(self) -> None:
        self.require_undirected()

    def planned(self) -> core.Averaging:
        """Collective at the first call in a window, which draws and plans its samples."""
        if (window := self.topology.window) is not self._planned:
            if self._own_sampler:
                self._draw_own_samples(self._own_sampler, window)
            self.plan.prepare(window.start, len(window))
            self._planned = window
        return self.plan.averaging

    def takes_part(self) -> bool:
        return self.planned().takes_part(self.topology.place)

    def run(self, rows: Floats) -> Floats:
        averaged = rows.copy()
        core.average_rows(self.planned(), self.topology.place, flat(averaged))
        return averaged

    def _draw_own_samples(self, sampler: OwnSampler, window: range) -> None:
        """Before the plan, so that no rank is left waiting inside it for a sampler that failed."""
        topology = self.topology
        world, exchange = topology.world, topology.exchange
        if topology.settings.schedule == "seeded":
            digest = sampler.draw_ahead(window.start, len(window))
            if not topology.confirm_samples(digest):
                fault = f"the sampler {sampler.name} gave different edges on different ranks"
                raise_on_every_rank(InputError(f"{fault}; draw only from the rng that it is given"))
            return
        failure = None
        try:
            if world.is_root:
                sampler.draw_ahead(window.start, len(window))
        except InputError as error:
            failure = str(error)
        if not exchange.all_agree(failure is None, MONITOR) or failure:
            raise_on_every_rank(users_fault(InputError(world.share(failure))))

    def most_messages(self) -> int:
        return 2 * self.topology.sampled_edges

    def listing_effort(self, call: Call) -> int:
        return self.most_messages()

    def between_nodes(self, call: Call, iterations: range) -> Offsets:
        """A component's sum goes up a spanning tree to its centre, and the mean comes down."""
        planner, first, count = self._node_planner, iterations.start, len(iterations)
        samples = self.plan.schedule.samples(first, count)
        planner.plan(*samples)
        table = core.tree_messages(planner.routes, first, 0, count, call.row_bytes)
        if self.topology.settings.drop:
            table = self._with_failed_links(table, iterations, samples)
        return table

    def _with_failed_links(
        self, table: Offsets, iterations: range, samples: tuple[Indices, Offsets]
    ) -> Offsets:
        """Adds to each iteration's first step an empty message both ways on each failed edge."""
        edges, attempts = self.layout.ends, self.topology.attempts
        assert attempts is not None

        def numbered(ids: Indices, offsets: Offsets) -> Offsets:
            when: Offsets = np.array(iterations).repeat(np.diff(offsets))
            return when * len(edges) + ids

        working = numbered(*samples)
        tried = numbered(*attempts(iterations.start, len(iterations)))
        when, failed = np.divmod(np.setdiff1d(tried, working, assume_unique=True), len(edges))
        empty = one_step(when.repeat(2), edges[failed].ravel(), edges[failed, ::-1].ravel(), 0)
        first_rows = np.searchsorted(table[:, ITERATION], empty[:, ITERATION])
        empty[:, STEP] = np.append(table[:, STEP], 0)[first_rows]
        return np.insert(table, first_rows, empty, axis=0)

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        """The iterations must lie in the topology's window, and the ranks must stay the same."""
        self._rank_plan = self._rank_plan or RankPlan(self.topology, self.plan.schedule, listener)
        self._rank_plan.tell(listener, call.row_bytes, iterations)

    @cached_property
    def _node_planner(self) -> Planner:
        edges, nodes = self.layout.ends, self.layout.nodes
        shards = core.AllShards(edges, np.arange(nodes, dtype=np.int32), None, False)
        return Planner(shards, core.Routes, nodes, core.InnerCourier(), (edges, None))
