"""Holds a round of `run` and of `Gossip` against exchanges by hand, on five test hosts.

sudo .venv/bin/python benchmarks/exchange.py [--delay MS] [--bytes B] [--open-windows] [METHOD...]

It needs Linux and root, and uses the MPI library of the Python that runs it. `--delay 0` leaves the
links as fast as the machine can make them.
"""

import argparse
import json
import statistics
import sys
import time
from functools import partial

import numpy as np
from cluster import NETNS, answer, open_tcp_windows

import mpigossip
from mpigossip.results.text import format_seconds, table

if "--measure" in sys.argv and "--open-windows" in sys.argv:
    open_tcp_windows()
from mpi4py import MPI  # only now, as it opens the sockets

WORLD = MPI.COMM_WORLD
HOSTS = 5
# The rounds of a method take these turns. In each, a rank sends to those so many places ahead.
HOPS = {"metropolis": [(1, -1)], "one-peer": [(1,), (2,), (4,)]}
PLAIN = ("Isend and Irecv", "Neighbor_allgather")
MOST_OVER_BEST, LEAST_GAIN = 1.1, 2


def peers(hops):
    """The ranks that this one receives from, and those that it sends to."""
    sources = [(WORLD.rank - hop) % WORLD.size for hop in hops]
    return sources, [(WORLD.rank + hop) % WORLD.size for hop in hops]


def point_to_point(piece, hops):
    """Posts every receive and then every send, in pieces of so many numbers."""
    sources, targets = peers(hops)

    def exchange(row, arrived):
        parts = [slice(start, start + piece) for start in range(0, len(row), piece)]
        pairs = list(zip(arrived, sources, strict=True))
        requests = [WORLD.Irecv(theirs[part], rank) for part in parts for theirs, rank in pairs]
        requests += [WORLD.Isend(row[part], rank) for part in parts for rank in targets]
        MPI.Request.Waitall(requests)

    return exchange


def neighbourhood(hops):
    return WORLD.Create_dist_graph_adjacent(*peers(hops)).Neighbor_allgather


def seconds_each(step, rounds):
    WORLD.Barrier()
    began = time.perf_counter()
    for turn in range(rounds):
        step(turn)
    return WORLD.allreduce(time.perf_counter() - began, MPI.MAX) / rounds


def by_hand(make_exchange, method, width, rounds):
    """Each rank takes the mean of its row and those that arrive. It follows no error."""
    exchanges = [make_exchange(hops) for hops in HOPS[method]]
    row, arrived = np.ones(width), np.ones((len(HOPS[method][0]), width))

    def step(turn):
        exchanges[turn % len(exchanges)](row, arrived)
        for theirs in arrived:
            np.add(row, theirs, out=row)
        np.divide(row, 1 + len(arrived), out=row)

    return seconds_each(step, rounds)


def by_run(method, width, rounds):
    """The whole loop, with one check by the monitor."""
    options = {"method": method, "exchange": "p2p", "iterations": rounds, "window": rounds}
    return mpigossip.run(f"ring:{HOSTS}", "random", dim=width, **options).seconds / rounds


def by_gossip(method, width, rounds):
    with mpigossip.Gossip(method=method) as gossip:
        row = np.ones(width)
        bound = gossip.bind(row)
        return seconds_each(lambda _: bound.step(), rounds)


WAYS = {
    "Isend and Irecv": partial(by_hand, partial(point_to_point, sys.maxsize)),
    "Neighbor_allgather": partial(by_hand, neighbourhood),
    "pieces of 64,000 B": partial(by_hand, partial(point_to_point, 8000)),
    "run": by_run,
    "Gossip": by_gossip,
}


def measure(method, width, rounds):
    """On every rank. The ways take turns, after some rounds that open TCP's windows."""
    WAYS["pieces of 64,000 B"](method, width, rounds // 2)
    turns = [[way(method, width, rounds) for way in WAYS.values()] for _ in range(3)]
    if WORLD.rank == 0:
        print(json.dumps([statistics.median(times) for times in zip(*turns, strict=True)]))


def compare(method, options):
    links = ("--links", f"switch:{options.delay}ms") if options.delay else ()
    case = json.dumps([method, options.bytes // 8, 60 if options.delay else 600])
    script = [__file__, "--measure", case, *(["--open-windows"] if options.open_windows else [])]
    found = answer(NETNS, "--hosts", HOSTS, *links, "--script", *script)
    seconds = dict(zip(WAYS, found, strict=True))
    best, plain = min(found[:3]), min(seconds[name] for name in PLAIN)
    # Pieces save two of three latencies where there is a handshake, and else nothing.
    pays_handshake = options.delay and plain - best > options.delay / 1000
    for name, own in seconds.items():
        met = own <= MOST_OVER_BEST * best and (not pays_handshake or LEAST_GAIN * own <= plain)
        has_target = options.delay and name in ("run", "Gossip")
        verdict = ("met" if met else "MISSED") if has_target else ""
        yield [
            method,
            name,
            format_seconds(own),
            f"{own / best:.2f}",
            f"{plain / own:.2f}",
            verdict,
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=f"of {', '.join(HOPS)}")
    parser.add_argument("--delay", type=int, default=25, help="of every link, in ms (25)")
    parser.add_argument("--bytes", type=int, default=200_000, help="of a row (200000)")
    parser.add_argument(
        "--open-windows", action="store_true", help="take TCP's congestion control out of the way"
    )
    options = parser.parse_args()
    if unknown := set(options.methods) - set(HOPS):
        parser.error(f"there is no method {min(unknown)}; choose from {', '.join(HOPS)}")
    rows = [row for method in options.methods or HOPS for row in compare(method, options)]
    heads = "method", "way", "a round", "over the best by hand", "gain on the best plain way", ""
    print(table(heads, rows))
    print(
        f"The targets on delayed links: at most {MOST_OVER_BEST} times the best by hand, and a "
        f"gain of {LEAST_GAIN} where the plain ways pay a handshake."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main()
