"""What does a study add to its trials, and how well does it spread them over two ranks?

python benchmarks/studies.py [--repeats R]

Each figure is the median of R, taken in turn with its baseline. It needs two free cores.
"""

import argparse
import statistics
import tempfile
import time
import warnings

from run import launch

import mpigossip
from mpigossip.results.reports.text import format_seconds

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
    "repeats": 16,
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


def spread_study():
    from mpi4py import MPI

    warnings.simplefilter("ignore", mpigossip.InputWarning)
    seconds, _ = timed(**SCALING, spread=True)
    if MPI.COMM_WORLD.rank == 0:
        print(seconds)


def report(repeats):
    for saved in (False, True):
        each = statistics.median(overhead(saved) for _ in range(repeats))
        print(f"a tiny trial{', with --out' * saved}: {format_seconds(each)} (target ≤ 2 ms)")
    pairs = [
        [float(launch(ranks, __file__, "--job")[0]) for ranks in (1, 2)] for _ in range(repeats)
    ]
    one, two = (format_seconds(statistics.median(times)) for times in zip(*pairs, strict=True))
    ratios = [alone / spread for alone, spread in pairs]
    print(
        f"--spread: {one} on 1 rank and {two} on 2, {statistics.median(ratios):.2f}× faster "
        f"({min(ratios):.2f}–{max(ratios):.2f}; target ≥ 1.8)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    spread_study() if given.job else report(given.repeats)
