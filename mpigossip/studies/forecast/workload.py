"""What a method sends and computes in its iterations, found by running it in one process."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.method_state import MethodState
from mpigossip.engine.runner import solve
from mpigossip.exchange.interface import make_exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import Call, Primitive, RankListener
from mpigossip.network.topology import Topology
from mpigossip.options.table import Inputs, Settings

Step = tuple[Call, ...]
_CALL_EFFORT = 500  # of asking a primitive for its messages, in messages listed


@dataclass(frozen=True)
class Workload:
    start: Step
    steps: list[Step]  # of the first iterations, which are taken to repeat
    is_exact: bool  # they are all of the run's, or are known to repeat
    python_seconds: float | None  # of a step on the whole graph, if it has no compiled form

    def uses(self, primitive: type[Primitive]) -> bool:
        return any(call.primitive is primitive for step in self.steps for call in step)

    def listing_effort(self, whole: Topology) -> int:
        """Of an iteration."""
        runs = list(self._runs(range(len(self.steps))))
        effort = 0
        for step, span in runs:
            for call in step:
                primitive = whole[call.primitive]
                effort += len(span) * primitive.listing_effort(call)
                effort += (_CALL_EFFORT + primitive.most_messages()) * (len(runs) > 1)
        return 1 + effort // len(self.steps)

    def tell(self, listener: RankListener, whole: Topology, iterations: range) -> None:
        """Has the primitives state the messages of these iterations of the topology's window."""
        start = [(self.start, range(1))] if 0 in iterations else []
        for step, span in (*start, *self._runs(iterations)) if iterations else ():
            for call in step:
                whole[call.primitive].tell_ranks(listener, call, span)

    def _runs(self, iterations: range) -> Iterator[tuple[Step, range]]:
        """The stretches in which every iteration makes the same calls."""
        steps, first = self.steps, iterations.start
        if len(steps) == 1:
            yield steps[0], iterations
            return
        for step, run in groupby(steps[k % len(steps)] for k in iterations):
            yield step, range(first, first := first + len(list(run)))


def whole_topology(job: Job, run: Settings) -> Topology:
    return job.topology(make_exchange(job.world, None), run)


def probe(job: Job, run: Settings, iterations: int, affordable: int) -> Workload:
    """A method in Python runs for as many of its iterations as are affordable."""
    spec, topology = spec_for(run), whole_topology(job, run)
    x = job.units(run).enter(job.problem.initial)
    caller, topology.log = MethodState(job.method(run), topology, x), []

    def take_calls() -> Step:
        log, topology.log = topology.log or [], []
        return tuple(call for call, _ in log)

    with caller.calling(), np.errstate(all="ignore"):
        caller.start()
        start, steps, seconds = take_calls(), [], []
        if path := caller.fast_path(x[0], x[0]):
            return Workload(start, [(Call(spec.primitives[0], path.row_bytes),)], True, None)
        for iteration in range(max(1, min(iterations, affordable))):
            topology.begin_window(iteration, 1)
            began = perf_counter()
            caller.step(iteration)
            seconds.append(perf_counter() - began)
            steps.append(take_calls())
    is_exact, steps = len(steps) >= iterations, steps[:1] if len(set(steps)) == 1 else steps
    return Workload(start, steps, is_exact, statistics.median(seconds))


@dataclass(frozen=True)
class Speed:
    """Of a rank's computing, in seconds."""

    window: float  # to begin and end one
    edge: float  # to draw, plan and average one sampled edge
    value: float  # to update one number


def measure_speed(alone: World) -> Speed:
    def seconds(graph: str, dim: int, **options: Any) -> float:
        job = Job(alone, load_problem(Inputs(graph, values="random", dim=dim), 0, 1), "auto", {})
        run = job.resolve(Settings(iterations=40, **options))
        return statistics.median(solve(job, run).seconds for _ in range(3)) / 40

    width, tau = 2**16, 5000
    return Speed(
        seconds("ring:8", 1, window=1),
        seconds("grid:100x100", 1, tau=tau) / tau,
        seconds("path:2", width) / (2 * width),
    )
