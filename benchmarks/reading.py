"""Times the loading of long edge lists, against numpy's loadtxt and unique on the same file.

python benchmarks/reading.py [--edges M] [--repeats R]
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from mpigossip.problem.graph import open_graph
from mpigossip.results.text import format_seconds, table

SECONDS_AN_EDGE = 15 / 10**7
# The form of a line, and how loadtxt reads its two nodes.
FILES = {
    "integer ids": ("{} {}\n", {"dtype": np.int64}),
    "integer ids and weights": ("{} {} {:.3f}\n", {"dtype": np.int64}),
    "names": ("user_{},user_{}\n", {"dtype": "S16", "delimiter": ","}),
    "quoted names and weights": (
        '"user_{}","user_{}",{:.3f}\n',
        {"dtype": "S16", "delimiter": ",", "quotechar": '"'},
    ),
}


def write(path, line, edges):
    generator = np.random.default_rng(0)
    with path.open("w") as stream:
        for start in range(0, edges, 10**5):
            count = min(10**5, edges - start)
            tails, heads = generator.integers(edges // 10, size=(2, count)).tolist()
            stream.writelines(map(line.format, tails, heads, generator.random(count).tolist()))


def number_nodes(path, **options):
    """Unlike the product, it checks nothing, reads no weights and folds no edges."""
    np.unique(np.loadtxt(path, usecols=(0, 1), **options), return_inverse=True)


def timed(load, path, options):
    began = time.perf_counter()
    load(path, **options)
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_new_process(*arguments):
    """So that the peak of memory is this load's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, *arguments).result()


def measure(path, options, edges, repeats):
    turns = [
        (*in_new_process(open_graph, path, {}), in_new_process(number_nodes, path, options)[0])
        for _ in range(repeats)
    ]
    seconds, peak, baseline = map(statistics.median, zip(*turns, strict=True))
    return [
        format_seconds(seconds),
        format_seconds(baseline),
        f"{statistics.median(ours / theirs for ours, _, theirs in turns):.2f}× its time",
        f"{peak / 1e9:.2f} GB",
        "met" if seconds < SECONDS_AN_EDGE * edges else "MISSED",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--edges", type=int, default=10**7, help="ten to a node (10,000,000)")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported (3)")
    options = parser.parse_args()
    if options.edges < 1000 or options.repeats < 1:
        parser.error("--edges must be at least 1000, and --repeats at least 1")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        for name, (line, how) in FILES.items():
            write(path, line, options.edges)
            rows.append([name, *measure(path, how, options.edges, options.repeats)])
    target = f"under {format_seconds(SECONDS_AN_EDGE * options.edges)}"
    print(table(("file", "mpigossip", "baseline", "ratio", "peak", target), rows))


if __name__ == "__main__":
    main()
