"""Holds `predict`'s seconds against runs on the test cluster. It needs Linux and root.

    sudo .venv/bin/python benchmarks/forecast.py [NUMBER...]

The numbers choose among the clusters, from 0. Each cluster is calibrated, and each case run once.
"""

import sys
import tempfile

from cluster import answer, on_cluster

from mpigossip.results.text import format_seconds, table

SAMPLED = (
    "--graph ring:4 --tau 1 --exchange p2p",
    "--graph ring:4 --tau 3 --exchange p2p",
    "--graph grid:4x4 --tau 6 --exchange p2p --schedule seeded",
    "--graph ring:4 --tau 2 --exchange subcomm",
)
PAIR = "--graph path:2 --exchange subcomm --values random"
TOTAL = "--graph ring:12 --method allreduce --values random"
GROUPS = "--graph ring:8 --tau 4 --exchange subcomm --values random --dim 100"
# The samples of a window are 4 bytes an edge, so these broadcasts have 4 kB and 40 kB.
BROADCASTS = (
    "--graph grid:30x30 --tau 100 --window 10 --exchange p2p --iterations 60",
    "--graph grid:99x99 --tau 1000 --window 10 --exchange p2p --iterations 60",
)


def sampled(size):
    return [f"{case} {size}" for case in SAMPLED]


def collectives(iterations):
    return [
        f"{TOTAL} --dim 2 --iterations {iterations}",
        f"{TOTAL} --dim 600 --iterations {iterations}",
        f"{GROUPS} --iterations {iterations}",
    ]


# The hosts, the ranks on each, the links, and cases that take a few seconds there.
CLUSTERS = (
    (4, 1, "--delay 2", sampled("--iterations 600")),
    (4, 1, "--delay 10", sampled("--iterations 150")),
    (4, 1, "--rate 100mbit", sampled("--values random --dim 25000 --iterations 60")),
    (4, 1, "--rate 20mbit --delay 2", sampled("--values random --dim 2000 --iterations 120")),
    (2, 1, "--delay 25", [f"{PAIR} --dim {dim} --iterations 40" for dim in (1, 100, 900, 20000)]),
    (3, 1, "--delay 25", collectives(20)),
    (8, 1, "--delay 25", [*collectives(20), *BROADCASTS]),
    (9, 1, "--delay 25", BROADCASTS),
    (4, 2, "--delay 25", collectives(20)),
)


def compare(hosts, ranks_per_host, links, cases):
    shape = f"--hosts {hosts} --ranks-per-host {ranks_per_host} {links}"
    ranks = ("--ranks", hosts * ranks_per_host, "--ranks-per-host", ranks_per_host)
    with tempfile.TemporaryDirectory() as folder:
        on_cluster(shape, "calibrate", "--out", folder)
        predict = (sys.executable, "-m", "mpigossip", "predict", "--calibration", folder, *ranks)
        for case in cases:
            model = answer(*predict, *case.split())["seconds"]
            real = on_cluster(shape, *case.split())["seconds"]
            times = format_seconds(model), format_seconds(real), f"{model / real - 1:+.0%}"
            print(shape, case, *times, sep="  ", file=sys.stderr)
            yield [f"{shape}  {case}", *times]


if __name__ == "__main__":
    chosen = [CLUSTERS[int(number)] for number in sys.argv[1:]] or CLUSTERS
    rows = [row for cluster in chosen for row in compare(*cluster)]
    print(table(("cluster and case", "predicted", "measured", "error"), rows))
