"""One measurement, on the ranks that it was launched on: `job.py NAME JSON_ARGUMENTS`."""

import contextlib
import io
import json
import resource
import runpy
import sys
import time
from pathlib import Path

import baselines
import numpy as np
from baselines import WORLD
from mpi4py import MPI

import mpigossip
from mpigossip import cli


def product(**options):
    """The loop's seconds, with the meter on and with any undone window counted in."""
    result = mpigossip.run(**options)
    return result.seconds + result.to_dict()["undone"]["seconds"]


def own_heavy_ball(**options):
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "heavy_ball.py"))
    return product(method=example["HeavyBall"](0.3), **options)


def tracking(loss, step, l2, iterations):
    features, labels, _ = baselines.regression(loss)
    kind = mpigossip.Logistic if loss == "logistic" else mpigossip.LeastSquares
    objective = kind(features.reshape(-1, 10), labels.ravel(), l2, np.repeat(np.arange(100), 20))
    options = {"method": "gradient-tracking", "params": {"step": step}, "iterations": iterations}
    return product(graph="torus:10x10", objective=objective, **options)


class ArcMetropolis(mpigossip.Method):
    def start(self, state, network):
        state["own_weight"] = 1 - network.reduce(network.arcs.weight[:, None], "sum")

    def step(self, state, network):
        arcs, x = network.arcs, state["x"]
        got, _ = network.send(x[arcs.row])
        state["x"] = state["own_weight"] * x + network.reduce(arcs.weight[:, None] * got, "sum")


def metropolis_on_arcs(**options):
    return product(method=ArcMetropolis, **options)


def bound_steps(sizes, iterations, **options):
    return timed_steps([np.ones(size, np.float32) for size in sizes], iterations, **options)


def timed_steps(arrays, iterations, **options):
    with mpigossip.Gossip(**options) as gossip:
        bound = gossip.bind(arrays)
        WORLD.Barrier()
        began = time.perf_counter()
        for _ in range(iterations):
            bound.step()
        return WORLD.allreduce(time.perf_counter() - began, MPI.MAX)


def module_steps(by_hand, iterations):
    """A torch model of 8 tensors and 1 MB, whose binding looks its tensors up at every step."""
    from torch import nn

    model = nn.Sequential(*(nn.Linear(256, 256) for _ in range(4)))
    if by_hand:
        return baselines.swap_and_average([p.numel() for p in model.parameters()], iterations)
    return timed_steps(model, iterations, method="one-peer")


def peaks():
    unit = 1 if sys.platform == "darwin" else 1024
    return WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def command_peaks(arguments):
    """Only the command line streams a large graph."""
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        status = cli.main(arguments.split())
    return {"status": status, "seconds": time.perf_counter() - began, "peak_bytes": peaks()}


def binding_peaks(size):
    return {"status": 0, "seconds": bound_steps([size], 1), "peak_bytes": peaks()}


if __name__ == "__main__":
    name, arguments = sys.argv[1], json.loads(sys.argv[2])
    measure = globals().get(name) or getattr(baselines, name)
    outcome = measure(**arguments)
    if WORLD.rank == 0:
        print(json.dumps(outcome))
