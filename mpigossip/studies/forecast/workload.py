"""What a method sends and computes in an iteration, found by running a few in one process."""

import statistics
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.stepping import MethodCaller
from mpigossip.exchange.interface import open_exchange
from mpigossip.exchange.world import World
from mpigossip.methods.base import BuiltIn
from mpigossip.network.primitives.base import Call
from mpigossip.options.table import Inputs, Settings

_MOST_STEPS, _MOST_VALUES = 60, 2**24  # of a probe


@dataclass(frozen=True)
class Workload:
    calls: list[list[Call]]  # of the first iterations, which are taken to repeat
    python_seconds: float | None  # of a step on the whole graph, if it has no compiled form

    def uses(self, primitive: str) -> bool:
        return any(call.primitive.name == primitive for step in self.calls for call in step)


def probe(job: Job, run: Settings) -> Workload:
    assert job.problem is not None
    values, calls, seconds = job.problem.initial, [], []
    with open_exchange(job.world, run.exchange) as exchange:
        topology = job.topology(exchange, run)
        method, state = job.method(run), {"x": values.copy()}
        caller = MethodCaller(method, state, topology)
        with caller.calling(), np.errstate(all="ignore"):
            caller.start()
            if isinstance(method, BuiltIn):
                tracker = core.Tracker(state["x"], values[0], values[0])
                if path := method.fast_path(state, topology, tracker):
                    return Workload([[Call(caller.spec.primitives[0], path.row_bytes)]], None)
            for iteration in range(max(2, min(_MOST_STEPS, _MOST_VALUES // values.size))):
                topology.begin_window(iteration, 1)
                topology.log, began = [], perf_counter()
                caller.step(iteration)
                seconds.append(perf_counter() - began)
                calls.append([call for call, _ in topology.log])
    return Workload(calls, statistics.median(seconds))


@dataclass(frozen=True)
class Speed:
    """Of a rank's computing, in seconds."""

    window: float  # to begin and end one
    edge: float  # to draw, plan and average one sampled edge
    value: float  # to update one number


def measure_speed(alone: World) -> Speed:
    def seconds(graph: str, dim: int, **options: Any) -> float:
        job = Job(alone, load_problem(Inputs(graph, values="random", dim=dim), 0, 1), "auto")
        run = job.resolve(Settings(iterations=40, **options))
        return statistics.median(job.solve(run).seconds for _ in range(3)) / 40

    width, tau = 2**16, 5000
    return Speed(
        seconds("ring:8", 1, window=1),
        seconds("grid:100x100", 1, tau=tau) / tau,
        seconds("path:2", width) / (2 * width),
    )
