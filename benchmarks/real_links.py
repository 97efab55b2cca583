"""Holds `model_seconds` against real runs on the same links. It needs Linux and root.

sudo .venv/bin/python benchmarks/real_links.py [--open-windows] [NETWORK...]

The measured time is the run's whole `seconds`. Nothing in the model is fitted to these runs.
"""

import argparse
import json
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from cluster import NETNS, answer, open_tcp_windows

import mpigossip
from mpigossip.results.text import format_seconds, table

# Each has its links (two places, ms and Mbit/s), and the edges of its graph.
NETWORKS = {
    "line": ("A B 10 8, B C 20 4, C D 5 16", "AB BC CD DA"),
    "sites": (
        "A west 2 20, B west 4 10, C west 8 6, D east 3 16, E east 6 8, F east 12 12,"
        "west east 35 5",
        "AB BC CA DE EF FD AD CF",
    ),
    "mesh": (
        "A B 12 10, B C 30 6, C D 8 12, D E 45 4, E D 45 9, E F 15 8, F G 22 5, G F 28 10,"
        "G H 6 16, H A 38 7, B F 50 3, C H 18 9",
        "AB BC CD DE EF FG GH HA BF CH",
    ),
}
METHODS = {
    "rbk": {"tau": 3, "schedule": "seeded"},
    "push-sum": {"schedule": "seeded"},
    "metropolis": {},  # these two sample nothing, so they have no schedule
    "one-peer": {},
}
DIMS = (1, 12_500)  # 8 B and 100 kB
AIM = 0.15
SECONDS = 4  # that the model gives a run, roughly


def modelled(links, **options):
    return mpigossip.run(links=links, **options).model_seconds


def compare(name, folder, open_windows):
    rows, edges = NETWORKS[name]
    links, graph = folder / "links.txt", folder / "graph.txt"
    links.write_text("from to latency_ms mbit_per_second\n" + rows.replace(",", "\n"))
    graph.write_text("\n".join(map(" ".join, edges.split())))
    runs = []
    for dim, (method, more) in product(DIMS, METHODS.items()):
        options = {"graph": str(graph), "values": "random", "dim": dim, "method": method, **more}
        iterations = round(12 * SECONDS / modelled(links, iterations=12, **options))
        # The model leaves out the monitor, which checks once in a window.
        runs.append(options | {"iterations": iterations, "window": iterations})
    script = ("--script", __file__, "--measure", json.dumps([runs, open_windows]), "--graph", graph)
    for options, real in zip(runs, answer(NETNS, "--links", links, *script), strict=True):
        model = modelled(links, **options)
        times = format_seconds(model), format_seconds(real), f"{model / real - 1:+.1%}"
        row = [
            f"{name}, {options['method']}, {8 * options['dim']:,} B",
            str(options["iterations"]),
            *times,
            "met" if abs(model / real - 1) <= AIM else "MISSED",
        ]
        print(*row, sep="  ", file=sys.stderr)
        yield row


def measure(runs, open_windows):
    if open_windows:
        open_tcp_windows()
    from mpi4py import MPI  # only now, as it opens the sockets

    world = MPI.COMM_WORLD
    for other in range(1, world.size):  # opens the connections
        ahead, behind = (world.rank + other) % world.size, (world.rank - other) % world.size
        world.Sendrecv(np.zeros(1), ahead, recvbuf=np.zeros(1), source=behind)
    seconds = [mpigossip.run(**options, exchange="p2p").seconds for options in runs]
    if world.rank == 0:
        print(json.dumps(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=f"of {', '.join(NETWORKS)}")
    parser.add_argument(
        "--open-windows", action="store_true", help="take TCP's congestion control out of the way"
    )
    options, rows = parser.parse_args(), []
    if unknown := set(options.networks) - set(NETWORKS):
        parser.error(f"there is no network {min(unknown)}; choose from {', '.join(NETWORKS)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.networks or NETWORKS:
            rows += compare(name, Path(folder), options.open_windows)
    print(table(("network, method and row", "iterations", "model", "measured", "error", ""), rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main()
