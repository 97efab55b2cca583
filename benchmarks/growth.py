"""Times every feature at a size and at ten times it, in CPU seconds of one process.

python benchmarks/growth.py [NAME...]
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np

import mpigossip
from mpigossip.results.text import format_seconds

EXAMPLES = Path(__file__).parent.parent / "examples"
ROW = "{:17} {:>8} {:>9} {:>13} {:>6} {:>7}  {}"
REPEATS = 3
LINEAR, WITH_ROUTES = 15, 40  # the most that ten times the size may cost
VECTORS = {"values": "random", "dim": 100, "iterations": 20}
RANDOM = np.random.default_rng(0)


def square(family, nodes):
    side = round(nodes**0.5)
    return f"{family}:{side}x{side}"


def on_grid(**options):
    return lambda n: {"graph": square("grid", n), "iterations": 20, **options}


def sampled(sampler):
    return lambda n: on_grid(sampler=sampler, tau=n // 10)(n)


def allreduce(family, links):
    def options(nodes):
        graph = square(family, nodes) if family == "torus" else f"ring:{nodes}"
        return {**VECTORS, "graph": graph, "dim": 1000, "links": links, "method": "allreduce"}

    return lambda n: options(n) | {"iterations": 1}


def backbone(places):
    graph = nx.connected_watts_strogatz_graph(places, 4, 0.2, seed=0)
    for link in graph.edges.values():
        link["latency"] = RANDOM.uniform(0.001, 0.05)
    return graph


def overlay(name):
    return lambda n: {"links": backbone(n), "overlay": name, "method": "push-sum", "iterations": 1}


def saved(name, rows, **format):
    np.savetxt(name, rows, **format)
    return name


def matrix_file(cells):
    places = round(cells**0.5)
    rows = RANDOM.uniform(1, 99, (places, places)) * (1 - np.eye(places))
    links = saved("matrix.txt", rows, fmt="%.3f")
    return {"links": links, "link_units": "ms", "overlay": "tree", "iterations": 1}


def edge_file(nodes):
    edges = np.column_stack((np.arange(nodes), np.roll(np.arange(nodes), 1)))
    values = saved("values.txt", RANDOM.random(nodes))
    return {"graph": saved("edges.txt", edges, fmt="%d"), "values": values, "iterations": 1}


def regression(samples, columns):
    X = RANDOM.normal(size=(samples, columns))
    objective = mpigossip.Logistic(X, X[:, 0] + RANDOM.logistic(size=samples) > 0, l2=0.01)
    return {"graph": "ring:8", "objective": objective, "method": "nids", "iterations": 20}


def new_folder():
    return tempfile.mkdtemp(dir=".")


# For each: the smaller size, the options of `run` at a size, and the target.
CASES = {
    **{
        name: (20_000, on_grid(method=name), LINEAR)
        for name in [
            "rbk",
            "rnm",
            "metropolis",
            "chebyshev",
            "choco",
            "push-sum",
            "one-peer",
            "ceca",
            "allreduce",
        ]
    },
    "accelerated": (
        160,
        on_grid(method="accelerated", values="random", dim=30, iterations=20_000),
        LINEAR,
    ),
    "momentum": (2000, on_grid(momentum=0.3, tau=1, iterations=20_000), LINEAR),
    "own-method": (20_000, on_grid(method=f"{EXAMPLES}/admm.py:ADMM", drop=0.2), LINEAR),
    **{name: (20_000, sampled(name), LINEAR) for name in ("path", "matching")},
    **{
        family: (10_000, lambda n, spec=spec: {"graph": spec.format(n), "iterations": 1}, LINEAR)
        for family, spec in (("geometric", "geometric:{}"), ("regular", "regular:{},4"))
    },
    "iterations": (100_000, lambda n: {"graph": "ring:30", "iterations": n}, LINEAR),
    "dim": (1000, lambda n: {**VECTORS, "graph": "ring:30", "dim": n}, LINEAR),
    "agreement": (20_000, on_grid(target="agreement", metrics={"spread": np.ptp}), LINEAR),
    "out": (20_000, lambda n: on_grid(out=new_folder(), record=True)(n), LINEAR),
    "checkpoint": (20_000, lambda n: on_grid(checkpoint=new_folder())(n), LINEAR),
    "edge-file": (50_000, edge_file, LINEAR),
    "samples": (5000, lambda n: regression(n, 20), LINEAR),
    "features": (50, lambda n: regression(5000, n), LINEAR),
    "optimiser": (300, on_grid(objective="logistic", method="gradient-tracking"), LINEAR),
    "links": (2000, on_grid(links="edges:5ms,1mbit", drop=0.2), LINEAR),
    "gradients": (
        300,
        on_grid(objective="logistic", method="gd", links="switch:1ms,1gbit", compute=0.01),
        LINEAR,
    ),
    "async": (
        1000,
        lambda n: (
            on_grid(method="async", links="edges:5ms,1mbit", iterations=None)(n)
            | {"max_iterations": 100 * n, "tol": 1e-9}
        ),
        LINEAR,
    ),
    "star": (
        300,
        lambda n: (
            {**VECTORS, "graph": f"star:{n}", "method": "metropolis"}
            | {"links": "switch:5ms,10mbit", "compute": RANDOM.random(n) / 100}
        ),
        LINEAR,
    ),
    "routes": (
        400,
        lambda n: (
            {**VECTORS, "graph": square("torus", n), "method": "one-peer"}
            | {"links": "edges:5ms,1mbit"}
        ),
        WITH_ROUTES,
    ),
    "allreduce-switch": (300, allreduce("ring", "switch:1us,1mbit"), LINEAR),
    "allreduce-ring": (300, allreduce("ring", "edges:5ms,1gbit"), LINEAR),
    "allreduce-torus": (300, allreduce("torus", "edges:5ms,1gbit"), LINEAR),
    "nearest": (1000, overlay("nearest:3"), LINEAR),
    "tree": (1000, overlay("tree"), LINEAR),
    "matrix-file": (100_000, matrix_file, LINEAR),
}


def seconds(options_at, size):
    """The median over some seeds, since networkx may need many tries to draw a regular graph."""
    times = []
    for seed in range(REPEATS):
        options, began = options_at(size), time.process_time()
        mpigossip.run(**options, seed=seed)
        times.append(time.process_time() - began)
    return np.median(times)


def main(names):
    warnings.simplefilter("ignore", mpigossip.InputWarning)
    print(ROW.format("feature", "size", "time", "at ten times", "ratio", "target", ""))
    for name in names or CASES:
        size, options_at, most = CASES[name]
        small, large = seconds(options_at, size), seconds(options_at, 10 * size)
        verdict = "met" if large <= most * small else "MISSED"
        times = format_seconds(small), format_seconds(large)
        print(ROW.format(name, size, *times, f"{large / small:.3g}", most, verdict), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main(sys.argv[1:])
