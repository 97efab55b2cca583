"""Runs a method in this one process. All that a forecast asks of the engine is here."""

import statistics
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.method_state import MethodState
from mpigossip.engine.runner import solve
from mpigossip.engine.windows import Windows
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.network.plan import edges_per_rank
from mpigossip.network.primitives.base import Call
from mpigossip.network.primitives.gradient import Gradient
from mpigossip.network.topology import Topology
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.problem.problem import Problem
from mpigossip.studies.forecast.cluster import Cluster
from mpigossip.support.arrays import Floats

Step = tuple[Call, ...]  # the calls of one iteration, in their order


class Calls(NamedTuple):
    """What a method asks of the network."""

    start: Step
    steps: list[Step]  # of the first iterations. The later ones are taken to repeat them.
    are_exact: bool = True  # they are all of the run's, or are known to repeat
    python_seconds: float | None = None  # of a step on the whole graph, unless it is compiled

    def uses(self, primitive: type) -> bool:
        return any(call.primitive is primitive for step in self.steps for call in step)


class Serial:
    """A problem on one rank. A user's own code is looked for in `keywords`."""

    def __init__(self, alone: World, problem: Problem, keywords: Keywords) -> None:
        self.problem, self._keywords = problem, keywords
        self._job = Job(alone, problem, "auto", keywords)
        self.resolve, self.solve = self._job.resolve, partial(solve, self._job)

    def with_values(self, values: Floats) -> "Serial":
        return Serial(self._job.world, replace(self.problem, initial=values), self._keywords)

    def topology(self, run: Settings) -> Topology:
        """A new one, which holds the whole graph."""
        return self._job.topology(Exchange(self._job.world), run)

    def record_calls(self, run: Settings, iterations: int, most: int) -> Calls:
        """Of a run of so many `iterations`. A method in Python runs for `most` of them at most."""
        topology, x = self.topology(run), self._job.units(run).enter(self.problem.initial)
        caller, topology.log = MethodState(self._job.method(run), topology, x), []
        with caller.calling(), np.errstate(all="ignore"):
            caller.start()
            start, steps, seconds = _take_calls(topology), [], []
            if caller.fast_path(x[0], x[0]):
                return Calls(start, [(caller.compiled_call(),)])
            for iteration in range(max(1, min(iterations, most))):
                topology.begin_window(iteration, 1)
                began = perf_counter()
                caller.step(iteration)
                seconds.append(perf_counter() - began)
                steps.append(_take_calls(topology))
        distinct = steps[:1] if len(set(steps)) == 1 else steps
        return Calls(start, distinct, len(steps) >= iterations, statistics.median(seconds))


def _take_calls(topology: Topology) -> Step:
    """Empties the logs. Each gradient becomes a call, in its place among the others."""
    calls = [call for call, _ in topology.log or []]
    for place, _, nodes in reversed(topology.work):
        mask = np.packbits(np.bincount(nodes, minlength=topology.layout.nodes))
        calls.insert(place, Call(Gradient, row_bytes=0, where=mask.tobytes()))
    topology.log, topology.work = [], []
    return tuple(calls)


def plan_windows(
    topology: Topology, cluster: Cluster, dim: int, iterations: int
) -> tuple[int, list[int], range]:
    """The windows that a run on this cluster would choose.

    Returns:
        The sampled edges that the busiest rank holds for one iteration. Then the first iteration
        of each window: of those that still grow, and of the rest.
    """
    run, edges, held = topology.settings, topology.layout.overview.edges, 0
    if sampler := topology.sampler:
        has_one_node = cluster.partition == "nodes"
        held = edges_per_rank(sampler, run.schedule, edges, cluster.shard_edges, has_one_node)
    operations = dim * (held if spec_for(run).sparse else cluster.shard_rows)
    sizes = edges, topology.sampled_edges, held, operations
    windows, growing, start = Windows.choose(run.window, *sizes, cluster.ranks), [], 0
    while start < iterations and len(window := windows.at(start)) < windows.longest:
        growing.append(start)
        start = window.stop
    return held, growing, range(start, iterations, windows.longest)
