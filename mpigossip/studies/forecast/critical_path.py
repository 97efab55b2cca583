"""Follows a run's own schedule, window by window, with a clock for each rank."""

from dataclasses import dataclass

import _mpigossip as core
import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.scheduled import monitored_numbers
from mpigossip.engine.windows import MOST_EDGES, Windows
from mpigossip.exchange.communicators import SLOTS
from mpigossip.exchange.interface import exchange_class, make_exchange
from mpigossip.exchange.meter import AVERAGE, MONITOR, SCHEDULE
from mpigossip.links.messages import RECEIVER, SENDER, SIZE
from mpigossip.methods.registry import spec_for
from mpigossip.network.plan import Planner, edges_per_rank, knows_all_components
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import Call
from mpigossip.options.table import Settings
from mpigossip.problem.graphs.partition import partition
from mpigossip.problem.problem import Problem
from mpigossip.studies.forecast.network import Link
from mpigossip.studies.forecast.workload import Speed, Workload
from mpigossip.support.arrays import Array, Indices

_EDGES_A_CALL = 200  # pricing a call from Python takes as long as planning so many
_PYTHON_STEP_SECONDS = 2e-5  # that a step in Python takes on a shard of any size


class Cluster:
    """The ranks that are imagined, with the graph cut as a run would cut it."""

    def __init__(
        self, problem: Problem, how: str, ranks: int, ranks_per_host: int, near: Link, far: Link
    ) -> None:
        self.ranks, self.links = ranks, (near, far)
        self.host: Indices = (np.arange(ranks) // ranks_per_host).astype(np.int32)
        self.several_hosts = ranks_per_host < ranks
        self.owner, self.partition = partition(problem.graph, ranks, how)
        first, second = self.owner[problem.graph.edges].T
        self.cut_edges = int((first != second).sum())
        edges = np.bincount(np.concatenate((first, second[first != second])), minlength=ranks)
        self.shard_edges = int(edges.max())
        self.shard_rows = int((edges + np.bincount(self.owner, minlength=ranks)).max())


@dataclass(frozen=True, eq=False)
class Cost:
    counts: Array  # as core.Forecast keeps them, summed over the ranks
    seconds: float  # of communication
    windows: float
    followed: bool  # to the last iteration
    lacks_solves: bool  # of rnm on cycles that span ranks, whose cost depends on the values
    planned_edges: int  # that the busiest rank has in an iteration


class _Walk:
    def __init__(
        self, job: Job, settings: Settings, work: Workload, cluster: Cluster, budget: int
    ) -> None:
        problem, method, ranks = job.problem, spec_for(settings), cluster.ranks
        assert problem is not None
        graph, dim, weights = problem.graph, problem.dim, problem.weights
        self._graph, self._work, self._cluster = graph, work, cluster
        self._link, self._with_duals, self._schedule = (
            cluster.links[cluster.several_hosts],
            method.dual is not None,
            settings.schedule,
        )
        self.iteration = self.windows = self.held = sampled = 0
        node_per_rank, factory = cluster.partition == "nodes", job.sampler_factory(settings)
        if factory:
            self._sampler = factory()
            sampled = self._sampler.max_edges
            self.held = edges_per_rank(
                self._sampler, self._schedule, len(graph.edges), cluster.shard_edges, node_per_rank
            )
        operations = (self.held if method.sparse else cluster.shard_rows) * dim
        self._windows = Windows.choose(
            settings.window, len(graph.edges), sampled, self.held, operations, ranks
        )
        self._only_averages = work.calls == [[Call(Average, 8 * dim)]]
        # The work of following one iteration, in sampled edges.
        self.effort = (
            sampled
            if self._only_averages
            else sampled + _EDGES_A_CALL + min(ranks * 8, len(graph.edges))
        )
        # One process plans for all the ranks, so it cannot hold every window that they could.
        self._longest_window = max(1, max(budget, MOST_EDGES) // max(1, sampled))
        self.shortened = False
        self.clock = np.zeros(ranks)
        self.counts = np.zeros((len(core.PHASES), len(core.COUNTS) + 1), np.int64)
        self._tree_depth = np.bitwise_count(np.arange(ranks))
        self.forecast = core.Forecast(
            cluster.host,
            [link.latency for link in cluster.links],
            [link.bandwidth for link in cluster.links],
            cluster.links[1].allreduce,
            8 * dim,
            SLOTS,
            self.clock,
            self.counts,
        )
        if work.uses("average"):
            self._planner = Planner(
                core.AllShards(graph.edges, cluster.owner, weights, method.dual is not None),
                exchange_class(settings.exchange, ranks),
                ranks,
                self.forecast,
                (graph.edges, weights)
                if knows_all_components(self._schedule, node_per_rank)
                else None,
            )
            if self._schedule == "scatter":
                self._splitter = core.SampleSplitter(cluster.owner[graph.edges], ranks)
        self._whole = job.topology(make_exchange(job.world, None), settings)
        self._tables: dict[Call, Array] = {}
        self._varies = bool(settings.drop) or work.uses("push") or work.uses("send")
        if self._varies:
            self.effort += 5 * graph.size
        if work.uses("shift"):
            self.effort += 3 * graph.size

    def run_past(self, iteration: int, last: int) -> None:
        while self.iteration < iteration:
            count = len(self._windows.at(self.iteration, last))
            if count > self._longest_window:
                count, self.shortened = self._longest_window, True
            if self._work.uses("average"):
                self._plan(count)
            if self._only_averages:
                self.forecast.follow(self._planner.routes)
            for k in range(0 if self._only_averages else count):
                for call in self._work.calls[(self.iteration + k) % len(self._work.calls)]:
                    self._price(call, k)
            self._monitor(8 * monitored_numbers(count, self._with_duals))
            self.iteration, self.windows = self.iteration + count, self.windows + 1

    def _plan(self, count: int) -> None:
        ids, offsets = self._sampler.draw(self.iteration, count)
        if self._schedule == "scatter":
            self.forecast.scatter(SCHEDULE, self._splitter.split(ids, offsets))
        elif self._schedule != "seeded":
            self._broadcast(0 if self._sampler.fixed_size else offsets[1:].nbytes)
            self._broadcast(ids.nbytes)
        self._planner.plan(ids, offsets)

    def _price(self, call: Call, k: int) -> None:
        if call.primitive.name == "average":
            self.forecast.follow_one(self._planner.routes, k, call.row_bytes)
        elif call.primitive.name == "total":
            self._charge(AVERAGE, call.row_bytes, passes=2)
            self.forecast.time_world_allreduce(call.row_bytes)
        else:
            if self._varies or call not in self._tables:
                when = range(self.iteration + k, self.iteration + k + 1)
                table = self._whole[call.primitive].between_ranks(call, when, self._cluster.owner)
                self._tables[call] = np.ascontiguousarray(table[:, [SENDER, RECEIVER, SIZE]])
            self.forecast.exchange(self._tables[call], 1)

    def _charge(self, phase: int, size: int, passes: int) -> None:
        self.forecast.charge_collective(phase, self._cluster.ranks, 1, size, passes)

    def _broadcast(self, size: int) -> None:
        if size:
            self._charge(SCHEDULE, size, passes=1)
            copies = min(2, self._cluster.ranks - 1)
            delay = self._tree_depth * self._link.latency + copies * size / self._link.bandwidth
            np.maximum(self.clock, self.clock[0] + delay, out=self.clock)

    def _monitor(self, size: int) -> None:
        self._charge(MONITOR, size, passes=2)
        self.forecast.time_world_allreduce(size)


def follow(
    job: Job, settings: Settings, work: Workload, cluster: Cluster, iterations: int, budget: int
) -> Cost:
    """Past `budget` sampled edges, the rest of the run is taken to cost as the last half did."""
    walk = _Walk(job, settings, work, cluster, budget)
    followed = max(2, budget // max(1, walk.effort))
    walk.run_past(min(iterations, followed // 2), iterations)
    half = walk.iteration, walk.counts.copy(), walk.clock.max(), walk.windows
    walk.run_past(min(iterations, max(followed, walk.iteration + 1)), iterations)
    seconds, whole = float(walk.clock.max()), walk.iteration == iterations
    more = 0 if whole else (iterations - walk.iteration) / (walk.iteration - half[0])
    return Cost(
        np.rint(walk.counts + more * (walk.counts - half[1])),
        float(seconds + more * (seconds - half[2])),
        walk.windows + more * (walk.windows - half[3]),
        whole and not walk.shortened,
        bool(walk.forecast.met_cycles),
        walk.held if work.uses("average") else 0,
    )


def computing(
    problem: Problem,
    settings: Settings,
    work: Workload,
    cluster: Cluster,
    cost: Cost,
    iterations: int,
    speed: Speed,
) -> float:
    """The busiest rank's seconds outside MPI."""
    kind, shard = spec_for(settings), int(np.bincount(cluster.owner).max())
    rows = (
        min(shard, 2 * cost.planned_edges)
        if kind.sparse
        else 2 * shard
        if work.uses("average")
        else cluster.shard_rows
    )
    each = rows * problem.dim * speed.value
    if work.python_seconds is not None:
        each = (
            min(work.python_seconds, _PYTHON_STEP_SECONDS)
            + work.python_seconds * shard / problem.graph.size
        )
    return cost.windows * speed.window + iterations * (each + cost.planned_edges * speed.edge)
