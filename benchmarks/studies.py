"""What does a study add to its trials, and how well does it spread them over two ranks?

python benchmarks/studies.py [--repeats R]

Each figure is the median of R, taken in turn with its baseline. It needs two free cores.
"""

import argparse
import os
import statistics
import tempfile
import time
import warnings

from run import launch

import mpigossip
from mpigossip.results.text import format_seconds

TINY = {"graph": "ring:8", "methods": ["metropolis", "rbk"], "exchange": "p2p"}
FEW, MANY = 100, 600
SCALING = {
    "graph": "regular:{n},3",
    "values": "random",
    "dim": 50,
    "tol": 1e-6,
    "vary": {"n": [100, 200, 400]},
    "methods": ["rbk", "rnm", "metropolis", "chebyshev", "choco"],
    "tune": {"gamma": [0.3, 0.6, 1]},
    "exchange": "p2p",
    "redraw": True,
    "repeats": 40,
}


def timed(**options):
    began = time.perf_counter()
    study = mpigossip.compare(**options)
    return time.perf_counter() - began, study.to_dict()["rows"]


def beyond_the_loops(repeats, saved):
    with tempfile.TemporaryDirectory() as folder:
        seconds, rows = timed(**TINY, repeats=repeats, out=folder if saved else None)
    return seconds - repeats * sum(row["seconds_mean"] for row in rows)


def overhead(saved):
    """Of one more trial. The difference of two studies leaves out what a study does once."""
    more = beyond_the_loops(MANY, saved) - beyond_the_loops(FEW, saved)
    return more / (MANY - FEW) / len(TINY["methods"])


def scaling_study(way):
    from mpi4py import MPI

    warnings.simplefilter("ignore", mpigossip.InputWarning)
    world = MPI.COMM_WORLD
    seconds, _ = timed(**SCALING, spread=True, comm=world if way == "spread" else MPI.COMM_SELF)
    slowest = world.allreduce(seconds, MPI.MAX)
    if world.rank == 0:
        print(slowest)


def report_overhead(repeats):
    for saved in (False, True):
        each = statistics.median(overhead(saved) for _ in range(repeats))
        print(f"a tiny trial{', with --out' * saved}: {format_seconds(each)} (target ≤ 2 ms)")


def report_spreading(repeats):
    """Two whole studies side by side show what the machine's second core is worth."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command line does on several ranks
    jobs = (1, "apart"), (2, "spread"), (2, "apart")
    rounds = [
        [float(launch(ranks, __file__, "--job", way)[0]) for ranks, way in jobs]
        for _ in range(repeats)
    ]
    one, two, _ = (format_seconds(statistics.median(times)) for times in zip(*rounds, strict=True))
    gains = [alone / spread for alone, spread, _ in rounds]
    ceiling = statistics.median(2 * alone / both for alone, _, both in rounds)
    print(
        f"--spread: {one} on 1 rank and {two} on 2, {statistics.median(gains):.2f}× faster "
        f"({min(gains):.2f}–{max(gains):.2f}; target ≥ 1.8); two separate studies {ceiling:.2f}×"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        scaling_study(given.job)
    else:
        report_overhead(given.repeats)
        report_spreading(given.repeats)
