"""Weak scaling: what a rank sends, computes and holds, on a torus with 10,000 nodes to a rank.

python benchmarks/scaling.py [--ranks 4,9,16,36,64] [--exchange E] [--schedule S] [--large]
"""

import argparse
import json
import math
import resource
import statistics
import sys
import time

SIDE = 100  # of a rank's share of the torus
PHASES = ("average", "communicators", "schedule")
EXTRAPOLATED_RANKS = 10_000


def measure_on_this_rank(options):
    # Ranks outnumber cores here, so the meter is made to read CPU time. Its `compute` is then the
    # CPU time outside MPI, and leaves out both waiting and the turns of the other ranks.
    time.perf_counter = time.thread_time
    import _mpigossip
    from mpi4py import MPI

    import mpigossip

    _mpigossip.use_cpu_clock()
    result = mpigossip.run(**options)
    unit = 1 if sys.platform == "darwin" else 1024
    peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
    if peaks:
        turns = len(peaks) * result.iterations
        found = {phase: result.cost[phase]["bytes"] / turns for phase in PHASES}
        found["messages"] = (result.cost["communicators"]["messages"] or 0) / turns
        found["cpu"] = result.to_dict()["compute"]["seconds"] / result.iterations
        found["memory"] = statistics.median_low(peaks)
        found["error"] = result.relative_error
        print(json.dumps(found))


def measure(ranks, **options):
    from run import launch

    return json.loads(launch(ranks, __file__, "--as-rank", json.dumps(options))[0])


def torus(ranks, partition):
    """A square for METIS to cut. Blocks get a long torus, so that each of them is a square."""
    side = round(SIDE * math.sqrt(ranks))
    return f"torus:{SIDE * ranks}x{SIDE}" if partition == "blocks" else f"torus:{side}x{side}"


def weak_scaling(counts, options):
    from mpigossip.results.text import format_seconds, table
    from mpigossip.support.memory import format_bytes

    found, rows = {}, []
    for ranks in counts:
        found[ranks] = one = measure(ranks, graph=torus(ranks, options["partition"]), **options)
        one["bookkeeping"] = one["communicators"] + one["schedule"]
        sizes = [format_bytes(one[phase]) for phase in PHASES]
        ratio = f"{one['bookkeeping'] / one['average']:.2f}"
        rows.append(
            [str(ranks), *sizes, ratio, format_seconds(one["cpu"]), format_bytes(one["memory"])]
        )
        print(*rows[-1], sep="  ", file=sys.stderr)
    last, most = found[max(counts)], max(counts)
    growth = EXTRAPOLATED_RANKS / most if options["schedule"] == "coordinator" else 1
    sizes = [last["average"], last["communicators"], growth * last["schedule"]]
    label, ratio = f"{EXTRAPOLATED_RANKS:,} (extrapolated)", f"{sum(sizes[1:]) / sizes[0]:.2f}"
    rows.append([label, *map(format_bytes, sizes), ratio, "", ""])
    print("For each rank and iteration:")
    print(table(("ranks", *PHASES, "bookkeeping / average", "CPU time", "peak memory"), rows))
    if {9, 64} <= found.keys() and (options["exchange"], options["schedule"]) == ("p2p", "seeded"):
        for what, ratio, target in (
            ("the gossip", found[64]["bookkeeping"] / found[64]["average"], 3),
            ("that on 9", found[64]["bookkeeping"] / found[9]["bookkeeping"], 1.5),
        ):
            verdict = "met" if ratio <= target else "MISSED"
            print(f"Bookkeeping on 64 ranks is {ratio:.2f}× {what} (target {target}): {verdict}")


def large_components(ranks, options):
    """Each row is held to a run on one rank, which joins nothing."""
    from mpigossip.results.text import table
    from mpigossip.support.memory import format_bytes

    side, rows = round(SIDE * math.sqrt(ranks)), []
    square, ring = f"torus:{side}x{side}", f"ring:{side**2}"
    for graph, tau, name in (
        (square, side**2, "m/2"),
        (square, 2 * side**2, "m"),
        (ring, side**2, "m"),
    ):
        case = options | {"graph": graph, "tau": tau, "iterations": 1}
        one, alone = measure(ranks, **case), measure(1, **case)
        agrees = "yes" if math.isclose(one["error"], alone["error"], abs_tol=1e-12) else "NO"
        sizes = [format_bytes(one[phase]) for phase in PHASES[:2]]
        rows.append([graph, name, *sizes, f"{one['messages']:.0f}", agrees])
    print(f"For each of {ranks} ranks, in one iteration:")
    print(table(("graph", "τ", *PHASES[:2], "messages to join", "same error as 1 rank"), rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ranks", default="4,9,16,36,64", help="a list, each at least 2")
    parser.add_argument("--exchange", default="p2p", choices=("p2p", "subcomm"))
    parser.add_argument(
        "--schedule", default="seeded", choices=("seeded", "scatter", "coordinator")
    )
    parser.add_argument("--partition", default="metis", choices=("metis", "blocks"))
    parser.add_argument("--iterations", type=int, default=200)
    parser.add_argument("--large", action="store_true", help="try components that span all ranks")
    parser.add_argument("--as-rank", type=json.loads, help=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    given, ranks, large = options.pop("as_rank"), options.pop("ranks"), options.pop("large")
    if given:
        return measure_on_this_rank(given)
    if not all(word.isdecimal() and int(word) > 1 for word in ranks.split(",")):
        parser.error("--ranks takes whole numbers from 2 up, such as 4,9,16")
    counts = sorted({int(word) for word in ranks.split(",")})
    return large_components(counts[-1], options) if large else weak_scaling(counts, options)


if __name__ == "__main__":
    main()
