"""Prints the speed targets of the link model's clock, and its memory over a long run.

python benchmarks/clock.py
"""

import heapq
import math
import random
import resource
import statistics
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from link_cases import has_simgrid, link_map, mixing, on_simgrid

from mpigossip.links.clock import Clock
from mpigossip.results.reports.text import table

REPEATS, MESSAGES, SIZE = 5, 4_000_000, 100_000
ACCESS = 1e7  # bytes a second, which four links of about that rate each must share


def torus(side, access=math.inf):
    """Each direction of a link has 1 to 20 ms, and 3 to 30 MB/s."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side, periodic=True))
    draw = np.random.default_rng(side).uniform
    arcs = [*graph.edges, *[(b, a) for a, b in graph.edges]]
    links = link_map([(*arc, draw(1e-3, 0.02), draw(3e6, 3e7)) for arc in arcs], access=access)
    return links, list(graph.edges)


def on_clock(links, edges, messages=MESSAGES):
    """The seconds for each message of Metropolis, from the clock's making to its report."""
    rows = mixing(edges, 1, SIZE)
    iterations, began = messages // len(rows), time.perf_counter()
    clock = Clock(links)
    for iteration in range(iterations):
        rows[:, :2] = iteration
        clock.feed(rows)
        clock.take_times()
    clock.finish()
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
    return [name, *times, f"{ratio:.3f}", f"{most}", "met" if ratio <= most else "MISSED"]


def memory():
    """The hard case: one node never has a step, so the clock could never be sure to go on."""
    links, edges = torus(32)
    for messages in (MESSAGES // 4, MESSAGES * 2):
        on_clock(links, [edge for edge in edges if 0 not in edge], messages)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"with a silent node, the peak after {messages:,} messages is {peak:.0f} MB")


def main():
    memory()
    small, large, limited = torus(32), torus(102), torus(32, ACCESS)
    turns = [(on_clock(*small), on_heapq(), on_clock(*large)) for _ in range(REPEATS)]
    ours, heap, tenfold = zip(*turns, strict=True)
    rows = [
        row("1,024 nodes, against heapq", ours, heap, 1),
        row("10,404 nodes, against 1,024", tenfold, ours, 2),
    ]
    if has_simgrid():
        stream = mixing(limited[1], 5, SIZE)
        theirs = on_simgrid(limited[0], stream)["took"] / len(stream)
        shared = on_clock(*limited, MESSAGES // 10)
        rows.append(row("with --access, against SimGrid", [shared], [theirs], 0.1))
    else:
        print("install python3-simgrid for the third target")
    print(table(("a message", "clock", "baseline", "ratio", "target", ""), rows))


if __name__ == "__main__":
    main()
