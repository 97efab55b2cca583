"""Prints the speed targets of the link model's clock, and its memory. It needs Linux.

python benchmarks/clock.py
"""

import heapq
import math
import multiprocessing
import random
import re
import statistics
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from link_cases import has_simgrid, link_map, mixing, on_simgrid

import mpigossip
from mpigossip.links.clock import Clock
from mpigossip.results.text import table

REPEATS, MESSAGES, SIZE = 5, 4_000_000, 100_000
ACCESS = 1e7  # bytes a second, which four links of about that rate each must share


def torus(side, access=math.inf):
    """Each direction of a link has 1 to 20 ms, and 3 to 30 MB/s. The rows are an iteration."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side, periodic=True))
    draw = np.random.default_rng(side).uniform
    arcs = [*graph.edges, *[(b, a) for a, b in graph.edges]]
    links = link_map([(*arc, draw(1e-3, 0.02), draw(3e6, 3e7)) for arc in arcs], access=access)
    return links, mixing(list(graph.edges), 1, SIZE)


def on_clock(links, rows, messages=MESSAGES):
    """The seconds for each message of Metropolis, from the clock's making to its report."""
    iterations, began = messages // len(rows), time.perf_counter()
    clock = Clock(links)
    for iteration in range(iterations):
        rows[:, :2] = iteration
        clock.feed(rows)
        clock.take_history()
    clock.finish()
    return (time.perf_counter() - began) / (iterations * len(rows))


def in_a_run(links, rows):
    """As `on_clock`, but of a whole run with `links`: its set-up and its arithmetic too."""
    network, iterations = nx.DiGraph(), MESSAGES // len(rows)
    for ends, *figures in zip(links.ends.tolist(), links.latency, links.bandwidth, strict=True):
        network.add_edge(*ends, latency=figures[0], bandwidth=figures[1])
    began = time.perf_counter()
    mpigossip.run(links=network, method="metropolis", iterations=iterations)
    return (time.perf_counter() - began) / (iterations * len(rows))


def on_heapq(entries=4096, turns=500_000):
    """One pop and one push, on a heap with a (time, number) for each link of the small torus."""
    heap = sorted((random.random(), number) for number in range(entries))
    delays = [random.random() for _ in range(turns)]
    pop, push, began = heapq.heappop, heapq.heappush, time.perf_counter()
    for delay in delays:
        now, number = pop(heap)
        push(heap, (now + delay, number))
    return (time.perf_counter() - began) / turns


def row(name, ours, baseline, most):
    ratio = statistics.median(a / b for a, b in zip(ours, baseline, strict=True))
    times = (f"{statistics.median(each) * 1e9:,.0f} ns" for each in (ours, baseline))
    return [name, *times, f"{ratio:.3g}", f"{most}", "met" if ratio <= most else "MISSED"]


def megabytes(side, iterations, silent_node):
    """What the clock adds to the peak memory of a new process."""
    links, rows = torus(side)
    if silent_node:
        rows = rows[rows[:, 2:4].all(axis=1)]
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = peak_megabytes()
    on_clock(links, rows, iterations * len(rows))
    return peak_megabytes() - before


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def memory():
    """With a node that never has a step, the clock can never be sure that it may go on."""
    cases = [(32, 200, True), (32, 2000, True), (102, 20, False), (323, 20, False)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = pool.starmap(megabytes, cases, chunksize=1)
    rows = [
        [f"{side**2:,}" + ", one silent" * silent, f"{iterations:,}", f"{peak:.0f} MB"]
        for (side, iterations, silent), peak in zip(cases, peaks, strict=True)
    ]
    print(table(("nodes", "iterations", "memory"), rows))


def main():
    small, large, limited = torus(32), torus(102), torus(32, ACCESS)
    turns = [
        (on_clock(*small), on_heapq(), on_clock(*large), in_a_run(*small)) for _ in range(REPEATS)
    ]
    ours, heap, tenfold, whole = zip(*turns, strict=True)
    rows = [
        row("1,024 nodes, against heapq", ours, heap, 1),
        row("the same in a whole run", whole, heap, 1),
        row("10,404 nodes, against 1,024", tenfold, ours, 2),
    ]
    if has_simgrid():
        stream = np.concatenate([limited[1] + (k, k, 0, 0, 0) for k in range(5)])
        theirs = on_simgrid(limited[0], stream)["took"] / len(stream)
        shared = on_clock(*limited, MESSAGES // 10)
        rows.append(row("with --access, against SimGrid", [shared], [theirs], 0.1))
    else:
        print("install python3-simgrid for the third target")
    print(table(("a message", "clock", "baseline", "ratio", "target", ""), rows), end="\n\n")
    memory()


if __name__ == "__main__":
    main()
