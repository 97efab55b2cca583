"""Which method is cheapest, in seconds and in bytes? Measured in four settings on the test cluster.

sudo .venv/bin/python benchmarks/cheapest.py [--repeats R] [SETTING …]

Each method is first tuned in one process, over the grid below. Its setting with the fewest
iterations and the one with the fewest bytes between nodes then run on the cluster, with the least
bookkeeping, and the better of them counts.
"""

import argparse
import sys

from cluster import on_cluster

import mpigossip
from mpigossip.results.text import format_seconds, table
from mpigossip.support.memory import format_bytes

RING = {"graph": "ring:8", "values": "random", "tol": 1e-3}
# The cluster, the problem, and any further options.
SETTINGS = {
    "latency": ("--hosts 8 --delay 5", RING, ()),
    "bandwidth": ("--hosts 8 --rate 100mbit", RING | {"dim": 20_000}, ()),
    "straggler": ("--hosts 8 --delay 1", RING, ("--slow", "5:0.02")),
    "shards": (
        "--hosts 2 --rate 1gbit",
        {"graph": "grid:200x200", "values": "random", "tol": 0.03},
        (),
    ),
}
MOST_ITERATIONS = 1500  # a setting that needs more is out of the race
MIXINGS = ("metropolis", "max-degree", "best-constant", "fastest-chain", "fastest")


def grids(edges, dim):
    """For each row of the table: its method, and the settings to tune over."""
    shares = [{"tau": max(1, edges * eighths // 8)} for eighths in (1, 2, 4)]
    weights = [{"mixing": name} for name in MIXINGS]
    compressors = ("quantize:8", "quantize:4", "sign", "top:0.1", "random:0.1")
    compressors = compressors if dim > 1 else compressors[:1]  # a scalar cannot be shortened
    return {
        "allreduce": ("allreduce", [{}]),
        "one-peer": ("one-peer", [{}]),
        "ceca": ("ceca", [{}]),
        "rbk, τ = m": ("rbk", [{"tau": edges}]),
        "rbk, τ ≤ m/2": ("rbk", shares),
        "momentum, τ ≤ m/2": (
            "rbk",
            [tau | {"momentum": beta} for tau in shares for beta in (0.1, 0.2, 0.3, 0.4, 0.5)],
        ),
        "rnm, τ ≤ m/2": ("rnm", shares),
        "rbk, optimal pairs": ("rbk", [{"sampler": "optimal"}]),
        "accelerated": ("accelerated", [{}]),
        "metropolis": ("metropolis", [{}]),
        "linear": ("linear", weights),
        "chebyshev": ("chebyshev", weights),
        "choco": (
            "choco",
            [
                {"compress": how, "gamma": gamma}
                for how in compressors
                for gamma in (0.05, 0.15, 0.3, 0.6, 1, 1.25)
            ],
        ),
        "push-sum": ("push-sum", [{}]),
        "async": ("async", []),
    }


def tuned(method, grid, problem):
    """As entries of --methods."""
    runs = []
    for setting in grid:
        options = {key: value for key, value in setting.items() if key != "gamma"}
        options |= {"params": {"gamma": setting["gamma"]}} if "gamma" in setting else {}
        # One that takes four times the iterations of the best so far is given up.
        limit = min([MOST_ITERATIONS, *(4 * run[0] + 100 for run in runs)])
        try:
            found = mpigossip.run(method=method, max_iterations=limit, **problem, **options)
        except mpigossip.InputError:  # a semidefinite program that is too large
            continue
        if found.converged:
            runs.append((found.iterations, found.to_dict()["node_traffic"]["bytes"], setting))
    best = [min(runs, key=lambda run: run[measure])[2] for measure in (0, 1) if runs]
    texts = (",".join(f"{key}={value}" for key, value in setting.items()) for setting in best)
    return {f"{method}[{text}]" if text else method for text in texts} if grid else {method}


def measure(name, repeats):
    shape, problem, more = SETTINGS[name]
    edges = mpigossip.run(iterations=0, **problem).to_dict()["graph"]["edges"]
    entries = {
        row: tuned(*grid, problem) for row, grid in grids(edges, problem.get("dim", 1)).items()
    }
    flags = [word for key, value in problem.items() for word in (f"--{key}", value)]
    listed = ",".join(sorted(set().union(*entries.values())))
    study = on_cluster(
        shape,
        "compare",
        "--methods",
        listed,
        "--schedule",
        "seeded",
        "--repeats",
        repeats,
        *flags,
        *more,
    )
    cells = {}
    for row, labels in entries.items():
        ran = [each for each in study["rows"] if each["label"] in labels and each["seconds_median"]]
        best = [
            min(ran, key=lambda each: each[key])
            for key in ("seconds_median", "bytes_median")
            if ran
        ]
        cells[row] = (
            [format_seconds(best[0]["seconds_median"]), format_bytes(best[1]["bytes_median"])]
            if ran
            else ["out", "out"]
        )
        print(name, row, *cells[row], *(each["name"] for each in best), sep="  ", file=sys.stderr)
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="SETTING", help=f"of {', '.join(SETTINGS)}")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported (3)")
    given = parser.parse_args()
    if unknown := set(given.names) - set(SETTINGS):
        parser.error(f"there is no setting {min(unknown)}; choose from {', '.join(SETTINGS)}")
    columns = {name: measure(name, given.repeats) for name in given.names or SETTINGS}
    headings = [heading for name in columns for heading in (f"{name}: time", "bytes")]
    rows = [
        [row, *(cell for column in columns.values() for cell in column[row])] for row in grids(8, 1)
    ]
    print(table(("method", *headings), rows))
