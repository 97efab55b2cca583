"""Prints each speed target as a ratio to its baseline, both measured now, turn by turn.

python benchmarks/run.py [--repeats R] [NAME …]
"""

import argparse
import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpigossip.results.text import format_seconds, table

JOB = Path(__file__).with_name("job.py")
PROGRAMS = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MPIEXEC, MPICC = shutil.which("mpiexec", path=PROGRAMS), shutil.which("mpicc", path=PROGRAMS)
MILLION = {"graph": "grid:1000x1000", "tau": 200_000, "iterations": 200}
TEN_MILLION = {"graph": "grid:3163x3163", "schedule": "seeded"}


def launch(ranks, *arguments, program=sys.executable):
    version = subprocess.run([MPIEXEC, "--version"], capture_output=True, text=True).stdout
    flags = ["--oversubscribe", "--allow-run-as-root"] if "Open MPI" in version else []
    command = [MPIEXEC, *flags, "-n", str(ranks), program, *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout, time.perf_counter() - began


def job(ranks, name, **arguments):
    return json.loads(launch(ranks, JOB, name, json.dumps(arguments))[0])


def loop(ranks, name="product", per=1, **arguments):
    """Seconds for each iteration if their number is given, and further divided by `per`."""
    return lambda: job(ranks, name, **arguments) / arguments.get("iterations", 1) / per


def wall(ranks, *arguments):
    return lambda: launch(ranks, *arguments)[1]


@cache
def compiled_pair():
    """The folder that holds pair.c as a program, until this script ends."""
    if MPICC is None:
        sys.exit('the baseline in C needs an mpicc; pip install ".[mpich,bench]"')
    folder = tempfile.TemporaryDirectory()
    command = [MPICC, "-O3", JOB.with_name("pair.c"), "-o", Path(folder.name, "pair")]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{MPICC} could not compile pair.c:\n{done.stderr}")
    return folder


def loop_in_c(calls, width, iterations):
    """Seconds for each iteration, by the quickest of these calls."""

    def seconds():
        program = Path(compiled_pair().name, "pair")
        times = [float(launch(2, call, width, iterations, program=program)[0]) for call in calls]
        return min(times) / iterations

    return seconds


@dataclass
class Case:
    product: Callable[[], float]
    baseline: Callable[[], float]
    faster: float | None = None
    at_most: float | None = None
    needs: str = "mpigossip"
    targeted: bool = True  # otherwise it is only reported


def ring(tau, faster):
    return Case(
        loop(30, graph="ring:30", tau=tau, iterations=6000),
        loop(30, "split_each_iteration", tau=tau, iterations=200),
        faster=faster,
    )


def pair(exchange, width, iterations):
    options = (
        f"--graph path:2 --values random --dim {width} --exchange {exchange} --iterations "
        f"{iterations} --json"
    )

    def command():
        return json.loads(launch(2, "-m", "mpigossip", *options.split())[0])["seconds"] / iterations

    calls = ["sendrecv"] if exchange == "p2p" else ["allreduce", "allreduce-apart"]
    return Case(command, loop_in_c(calls, width, iterations), at_most=1.4)


def beside_pairwise(**options):
    problem = {"graph": "grid:40x40", "values": "random", "iterations": 1_000_000}
    return Case(loop(1, **problem, **options), loop(1, **problem, tau=1), at_most=10)


def scale(tau, iterations, at_most):
    return Case(
        loop(2, per=tau, tau=tau, iterations=iterations, **TEN_MILLION),
        loop(2, per=MILLION["tau"], schedule="seeded", **MILLION),
        at_most=at_most,
    )


def bound(sizes, iterations, **options):
    shared = {"sizes": sizes, "iterations": iterations}
    return Case(
        loop(2, "bound_steps", **shared, **options),
        loop(2, "swap_and_average", **shared),
        at_most=1.1,
    )


def straggler(faster, slow, **rival):
    problem = {"graph": "ring:12", "slow": slow}
    return Case(
        loop(12, method="async", **problem),
        loop(12, **problem, **rival),
        faster=faster,
        targeted=slow is not None,
    )


def tracking(name, iterations=5000, **loss):
    return loop(1, name, step=0.01, l2=0.001, iterations=iterations, **loss)


LEAN = {"exchange": "p2p", "schedule": "seeded"}
# 11 million numbers, as a weight and a bias for each of 30 layers.
MODEL = [size for layer in range(1, 31) for size in (23_640 * layer, 16 * layer)]
CASES = {
    "start-up": Case(
        wall(30, "-m", "mpigossip"),
        wall(30, "-c", "import numpy; from mpi4py import MPI"),
        at_most=1.4,
    ),
    "ring-tau-1": ring(1, faster=20),
    "ring-tau-8": ring(8, faster=6),
    "disropt": Case(
        loop(30), loop(30, "disropt_consensus", tolerance=0.01), faster=10, needs="disropt"
    ),
    "pair-scalar": pair("subcomm", 1, 300_000),
    "pair-scalar-p2p": pair("p2p", 1, 300_000),
    "pair-vector": pair("subcomm", 131_072, 2000),
    "pair-vector-p2p": pair("p2p", 131_072, 2000),
    "pairwise": Case(
        loop(1, graph="ring:100", tau=1, iterations=2_000_000),
        loop(1, "python_pairs", nodes=100, iterations=2_000_000),
        faster=20,
    ),
    "accelerated": beside_pairwise(method="accelerated"),
    "momentum": beside_pairwise(tau=1, momentum=0.4),
    "grid": Case(
        loop(1, **MILLION),
        loop(1, "scipy_components", side=1000, tau=MILLION["tau"], iterations=30),
        faster=10,
    ),
    "grid-2-ranks": Case(loop(2, schedule="seeded", **MILLION), loop(1, **MILLION), faster=1.8),
    "grid-rnm": Case(loop(1, method="rnm", **MILLION), loop(1, **MILLION), at_most=4),
    "scale-same-share": scale(2_000_000, 30, at_most=2),
    "scale-same-tau": scale(200_000, 200, at_most=1.7),
    "send-reduce": Case(
        loop(1, "metropolis_on_arcs", graph=MILLION["graph"], iterations=100),
        loop(1, "numpy_metropolis", side=1000, iterations=100),
        at_most=1.5,
    ),
    "own-method": Case(
        loop(1, "own_heavy_ball", **MILLION), loop(1, momentum=0.3, **MILLION), at_most=2
    ),
    **{
        f"bound-{name}{suffix}": bound(sizes, iterations, **way)
        for name, sizes, iterations in (
            ("400B", [100], 100_000),
            ("40kB", [10_000], 20_000),
            ("1MB", [250_000], 2000),
            ("100MB", [25_000_000], 15),
            ("model", MODEL, 30),
        )
        for suffix, way in (("", {}), ("-p2p", LEAN), ("-one-peer", {"method": "one-peer"}))
    },
    **{
        f"tracking-{loss}": Case(
            tracking("tracking", loss=loss), tracking("numpy_tracking", loss=loss), at_most=1.5
        )
        for loss in ("least-squares", "logistic")
    },
    "tvopt": Case(
        tracking("tracking", loss="least-squares"),
        tracking("tvopt_tracking", 200),
        faster=50,
        needs="tvopt",
    ),
    "bound-module": Case(
        loop(2, "module_steps", by_hand=False, iterations=2000),
        loop(2, "module_steps", by_hand=True, iterations=2000),
        at_most=1.1,
        needs="torch",
    ),
    "straggler-rbk": straggler(5, ["5:0.05"], **LEAN),
    "straggler-metropolis": straggler(5, ["5:0.05"], method="metropolis"),
    "no-straggler-rbk": straggler(1, None, **LEAN),
    "no-straggler-metropolis": straggler(1, None, method="metropolis"),
}


def measure(name, case, repeats):
    if importlib.util.find_spec(case.needs) is None:
        return [name, "", "", "", "", "", f'needs {case.needs}: pip install ".[bench]"']
    pairs = [(case.product(), case.baseline()) for _ in range(repeats)]
    ratios = [theirs / ours if case.faster else ours / theirs for ours, theirs in pairs]
    ratio = statistics.median(ratios)
    target = f"≥ {case.faster}" if case.faster else f"≤ {case.at_most}"
    met = ratio >= case.faster if case.faster else ratio <= case.at_most
    return [
        name,
        *(format_seconds(statistics.median(side)) for side in zip(*pairs, strict=True)),
        f"{ratio:.3g}× {'faster' if case.faster else 'its time'}",
        f"{min(ratios):.3g} … {max(ratios):.3g}",
        *((target, "met" if met else "MISSED") if case.targeted else ("", "")),
    ]


def on_six(graph):
    return 6, "command_peaks", {"arguments": f"--graph {graph} --schedule seeded --iterations 3"}


# A job, the figure to take of its ranks' peak memory, and the most that it may be.
FOOTPRINTS = {
    "memory-rank-0": (
        on_six("grid:4000x4000"),
        lambda peaks: peaks[0] / max(peaks[1:]),
        "× the others",
        1.3,
    ),
    "memory-100M-nodes": (
        on_six("grid:10000x10000"),
        lambda peaks: sum(peaks) / 1e9,
        " GB in all",
        10,
    ),
    "memory-binding": (
        (2, "binding_peaks", {"size": 550_000_000}),
        lambda peaks: max(peaks) / 2.2e9,
        "× the array",
        1.1,
    ),
}


def footprint(name):
    (ranks, measure, arguments), figure, unit, most = FOOTPRINTS[name]
    found = job(ranks, measure, **arguments)
    peaks, value = (
        " + ".join(f"{peak / 1e9:.2f}" for peak in found["peak_bytes"]),
        figure(found["peak_bytes"]),
    )
    verdict = "met" if value <= most and not found["status"] else "MISSED"
    return (
        f"{name}: {peaks} GB in {found['seconds']:.1f} s; {value:.3g}{unit} (target {most}): "
        f"{verdict}"
    )


def main():
    known = [*CASES, *FOOTPRINTS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--repeats", type=int, default=5, help="the median is reported (5)")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(known)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if MPIEXEC is None:
        parser.error('there is no mpiexec; pip install ".[mpich,bench]"')
    rows = []
    for name in options.names or known:
        if name in CASES:
            rows.append(measure(name, CASES[name], options.repeats))
            print(*rows[-1], sep="  ", file=sys.stderr)
    if rows:
        print(table(("case", "mpigossip", "baseline", "ratio", "range", "target", ""), rows))
    for name in filter(FOOTPRINTS.__contains__, options.names or known):
        print(footprint(name))


if __name__ == "__main__":
    main()
