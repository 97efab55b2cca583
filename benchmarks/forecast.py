"""Holds `predict`'s seconds against runs on the test cluster. It needs Linux and root.

sudo .venv/bin/python benchmarks/forecast.py
"""

import sys
import tempfile

from cluster import answer, on_cluster

from mpigossip.results.text import format_seconds, table

# Each network, with the values and the iterations that keep a run to a few seconds.
NETWORKS = {
    "--delay 2": "--iterations 600",
    "--delay 10": "--iterations 150",
    "--rate 100mbit": "--values random --dim 25000 --iterations 60",
    "--rate 20mbit --delay 2": "--values random --dim 2000 --iterations 120",
}
WORKLOADS = (
    "--graph ring:4 --tau 1 --exchange p2p",
    "--graph ring:4 --tau 3 --exchange p2p",
    "--graph grid:4x4 --tau 6 --exchange p2p --schedule seeded",
    "--graph ring:4 --tau 2 --exchange subcomm",
)


def compare(network, size):
    cluster = f"--hosts 4 {network}"
    with tempfile.TemporaryDirectory() as folder:
        on_cluster(cluster, "calibrate", "--out", folder)
        predict = (sys.executable, "-m", "mpigossip", "predict", "--calibration", folder)
        for workload in WORKLOADS:
            options = f"{workload} {size}".split()
            model = answer(*predict, "--ranks", "4", *options)["seconds"]
            real = on_cluster(cluster, *options)["seconds"]
            times = format_seconds(model), format_seconds(real), f"{model / real - 1:+.0%}"
            print(network, workload, *times, sep="  ", file=sys.stderr)
            yield [f"{network}  {workload}", *times]


if __name__ == "__main__":
    rows = [row for network, size in NETWORKS.items() for row in compare(network, size)]
    print(table(("network and workload", "predicted", "measured", "error"), rows))
