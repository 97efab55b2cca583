"""`async` on the model's clock, against its rules written plainly."""

import heapq
import math

import _mpigossip_links as core
import networkx as nx
import numpy as np
import pytest
from link_cases import link_map


def plain_async(edges, latency, initial, updates):
    """On unlimited links with no computing. Gives the flows, and the time of the last update."""
    degree, x = np.bincount(np.ravel(edges)), initial.copy()
    known = {arc: np.zeros(x.shape[1]) for a, b in edges for arc in ((a, b), (b, a))}

    def letter(time, a, b):
        numbers = known[a, b] + (0 if (a, b) in edges else x[a])
        return time + latency[a, b], a, b, numbers

    # An event with no numbers is the news that a may write to b again.
    events = sorted(letter(0, *arc) for arc in known)
    while updates:
        time, a, b, numbers = heapq.heappop(events)
        if numbers is None:
            heapq.heappush(events, letter(time, a, b))
            continue
        heapq.heappush(events, (time + latency[b, a], a, b, None))
        if (b, a) in edges:
            change = (numbers - known[b, a] - x[b]) / (1 + degree[a])
            known[b, a], x[b], updates = known[b, a] + change, x[b] + change, updates - 1
        else:
            known[b, a], x[b] = numbers, x[b] - (numbers - known[b, a])
    return np.array([known[edge] for edge in edges]), time


@pytest.mark.parametrize("seed", range(3))
def test_the_turns_follow_the_rules(seed):
    random = np.random.default_rng(seed)
    edges = list(nx.connected_watts_strogatz_graph(8, 4, 0.3, seed=seed).edges)
    latency = {arc: random.uniform(1e-3, 0.02) for a, b in edges for arc in ((a, b), (b, a))}
    links = link_map([(*arc, seconds, math.inf) for arc, seconds in latency.items()])
    initial = random.normal(size=(8, 2))
    turns = core.DualTurns(links, core.Router(links), np.array(edges), initial, 0, random)
    turns.run_until(300)
    flows, seconds = plain_async(edges, latency, initial, 300)
    assert turns.last_arrival == pytest.approx(seconds)
    assert turns.flows_owned == pytest.approx(flows)
