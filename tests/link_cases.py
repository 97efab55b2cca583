"""Networks and streams of messages, and the link model's rules written out plainly."""

import itertools
import json
import math
import subprocess
from pathlib import Path

import networkx as nx
import numpy as np

from mpigossip.problem.problem import LinkMap

SYSTEM_PYTHON = "/usr/bin/python3"  # for which Debian has python3-simgrid


def link_map(rows, nodes=None, access=math.inf, compute=0.0):
    """Each row is (place, place, latency, bandwidth), and holds both ways unless both are given."""
    links = {(b, a): rest for a, b, *rest in rows} | {(a, b): rest for a, b, *rest in rows}
    ends, (latency, bandwidth) = np.array(list(links), np.int32), np.array(list(links.values())).T
    places = np.arange(ends.max() + 1)
    place_of = np.array(places if nodes is None else nodes, np.int32)
    access = np.full((len(place_of), 2), access, float)
    compute = np.full(len(place_of), compute, float)
    return LinkMap("test", places, ends, latency, bandwidth, place_of, access, compute)


def switch(nodes, latency, rate, **more):
    return link_map([(i, nodes, latency / 2, rate) for i in range(nodes)], range(nodes), **more)


def mixing(edges, iterations, size):
    arcs = sorted([*edges, *[(b, a) for a, b in edges]])
    return np.array([(k, k, a, b, size) for k in range(iterations) for a, b in arcs], np.int64)


def random_case(seed, iterations=6):
    """Unequal links and routers, and steps that leave nodes out."""
    random = np.random.default_rng(seed)
    places = int(random.integers(4, 12))
    graph = nx.connected_watts_strogatz_graph(places, 2 + 2 * (seed % 2), 0.4, seed=seed)
    arcs = [*graph.edges, *[(b, a) for a, b in graph.edges]]
    rows = [(a, b, random.uniform(1e-3, 0.05), 10 ** random.uniform(5, 7)) for a, b in arcs]
    nodes = random.permutation(places)[: random.integers(3, places + 1)]
    access = 10 ** random.uniform(5, 6.5, (len(nodes), 2)) if seed % 3 == 0 else math.inf
    compute = random.uniform(0, 0.2, len(nodes)) * (seed % 4 < 2)
    pairs, table = list(itertools.permutations(range(len(nodes)), 2)), []
    for step in range(2 * iterations):
        for pair in random.permutation(pairs)[: random.integers(1, 2 * len(nodes))]:
            table.append((step // 2, step, *pair, random.integers(1, 200_000)))
    return link_map(rows, nodes, access, compute), np.array(table, np.int64)


def routes(links, table):
    """For each sender and receiver, the numbers of the links between them."""
    graph = nx.DiGraph()
    for number, (a, b) in enumerate(links.ends.tolist()):
        graph.add_edge(a, b, weight=links.latency[number], number=number)
    found = {}
    for pair in np.unique(table[:, 2:4], axis=0).tolist():
        a, b = links.place_of[pair].tolist()
        path = [a, b] if graph.has_edge(a, b) else nx.dijkstra_path(graph, a, b)
        found[tuple(pair)] = [graph.edges[hop]["number"] for hop in itertools.pairwise(path)]
    return found


def has_simgrid():
    command = [SYSTEM_PYTHON, "-I", "-c", "import simgrid"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode
    )


def on_simgrid(links, table):
    """The model's `seconds`, and how long SimGrid `took`. Every link must have a limit."""
    count, limited = len(links.ends), np.isfinite(links.access).all()
    case = {
        "rates": [*links.bandwidth, *(links.access.ravel() if limited else ())],
        "routes": [
            (
                a,
                b,
                links.latency[hops].sum(),
                hops + [count + 2 * a, count + 2 * b + 1] * int(limited),
            )
            for (a, b), hops in routes(links, table).items()
        ],
        "compute": links.compute.tolist(),
        "table": table.tolist(),
    }
    command = [SYSTEM_PYTHON, "-I", Path(__file__).with_name("simgrid_clock.py")]
    done = subprocess.run(
        command, input=json.dumps(case), capture_output=True, text=True, timeout=300
    )
    assert not done.returncode, done.stderr
    return json.loads(done.stdout)


def fair_rates(uses, capacity):
    """Progressive filling."""
    rates, spare = {}, dict(capacity)
    while rising := [flow for flow in uses if flow not in rates]:
        users = {pipe: [flow for flow in rising if pipe in uses[flow]] for pipe in spare}
        level, full = min(
            ((spare[pipe] / len(on), on) for pipe, on in users.items() if on), key=lambda x: x[0]
        )
        for flow in full:
            rates[flow] = level
            for pipe in uses[flow] if level < math.inf else ():
                spare[pipe] -= level
    return rates


def arrivals(links, table):
    """The time at which each message arrives."""
    rows, route, nodes = table.tolist(), routes(links, table), range(len(links.place_of))
    capacity = dict(enumerate(links.bandwidth))
    for node, (out, into) in enumerate(links.access):
        capacity |= {("out", node): out, ("in", node): into}
    todo = [sorted({(k, step) for k, step, *ends, _ in rows if node in ends[:2]}) for node in nodes]
    begins = {node: links.compute[node] for node in nodes if todo[node]}
    now, unsent, left, arrived, began = 0.0, {}, {}, {}, {}
    while begins or unsent:
        uses = {
            m: [*route[rows[m][2], rows[m][3]], ("out", rows[m][2]), ("in", rows[m][3])]
            for m in unsent
        }
        rates = fair_rates(uses, capacity)
        ends = {m: now + unsent[m] / rates[m] for m in unsent}
        now = min([*begins.values(), *ends.values()])
        for m, end in ends.items():
            if end <= now:
                del unsent[m]
                left[m], arrived[m] = now, now + links.latency[uses[m][:-2]].sum()
            else:
                unsent[m] = (end - now) * rates[m]
        for node in [node for node, time in begins.items() if time <= now]:
            began[node] = begins.pop(node)
            unsent |= {m: row[4] for m, row in enumerate(rows) if row[:3] == [*todo[node][0], node]}
        for node in list(began):
            own = [
                m for m, row in enumerate(rows) if (*row[:2],) == todo[node][0] and node in row[2:4]
            ]
            if all(m in left for m in own):
                times = [left[m] if rows[m][2] == node else arrived[m] for m in own]
                done, (iteration, _) = max(began.pop(node), *times), todo[node].pop(0)
                if todo[node]:
                    begins[node] = done + links.compute[node] * (todo[node][0][0] != iteration)
    return np.array([arrived[m] for m in range(len(rows))])
