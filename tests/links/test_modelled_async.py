"""`async` on the model's clock, against its rules written plainly."""

import heapq
import math

import _mpigossip_links as core
import networkx as nx
import numpy as np
import pytest
from launching import cli_json
from link_cases import link_map

import mpigossip

GRID = {"graph": "grid:4x4", "method": "async", "values": "random", "dim": 3}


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
    turns = core.DualTurns(
        links, core.Router(links), np.array(edges), initial, initial[0].nbytes, 0, random
    )
    turns.run_until(300)
    flows, seconds = plain_async(edges, latency, initial, 300)
    assert turns.last_arrival == pytest.approx(seconds)
    assert turns.flows_owned == pytest.approx(flows)


def test_a_pair_settles_in_one_round_trip_after_computing():
    result = mpigossip.run("path:2", method="async", links="edges:10ms,8000B/s", compute=0.5)
    assert result.iterations == 1
    assert result.model_seconds == pytest.approx(0.5 + 0.010 + 0.001)
    assert result.values.tolist() == [result.average.tolist()] * 2


@pytest.mark.parametrize("drop", [0, 0.6])
@pytest.mark.parametrize("links", ["edges:5ms,250kbit", "switch:0ms,1mbit"])
def test_it_reaches_the_exact_mean_and_its_books_agree(links, drop):
    result = mpigossip.run(links=links, drop=drop, tol=1e-12, **GRID)
    found, trace = result.to_dict(), result.trace
    assert result.converged and found["repeatable"]
    assert np.allclose(result.values, result.initial.mean(axis=0), rtol=0, atol=1e-11)
    assert found["dual_mismatch"] < 1e-14
    hops = 2 if links.startswith("switch") else 1
    assert hops * found["node_traffic"]["bytes"] == result.links["bytes"].sum()
    assert trace["node_bytes"][-1] == found["node_traffic"]["bytes"]
    assert trace["model_seconds"][-1] == result.model_seconds
    assert (np.diff(trace["model_seconds"]) >= 0).all()
    assert 0 < result.links["busy_share"].max() <= 1


def test_the_seed_fixes_the_lost_messages_and_they_cost_time():
    def seconds(**options):
        values = np.arange(16.0)
        return mpigossip.run(
            "grid:4x4", values, method="async", links=links, **options
        ).model_seconds

    links = "edges:5ms,1mbit"
    assert seconds(drop=0.5, seed=1) == seconds(drop=0.5, seed=1) != seconds(drop=0.5, seed=2)
    assert seconds(drop=0.5) > 1.3 * seconds()


def test_it_outruns_a_straggler_that_holds_up_metropolis():
    slow = {"links": "edges:1ms,1gbit", "compute": [0.1] + [0] * 15, "graph": "torus:4x4"}
    free, held = (mpigossip.run(method=name, **slow) for name in ("async", "metropolis"))
    assert free.model_seconds < held.model_seconds


def test_it_stops_at_the_limit_and_when_it_can_get_no_nearer():
    links = "edges:5ms,1mbit"
    cut = mpigossip.run(links=links, max_iterations=31, **GRID)
    assert (cut.iterations, cut.reason) == (31, "max-iterations")
    assert mpigossip.run(links=links, tol=1e-30, **GRID).reason == "stalled"
    stopped = mpigossip.run("ring:3000", method="async", links=links, should_stop=lambda: True)
    assert stopped.reason == "signal"


def test_a_clock_that_would_stand_still_and_faults_of_ranks_are_refused():
    instant = nx.path_graph(3)
    nx.set_edge_attributes(instant, 0, "latency")
    with pytest.raises(mpigossip.InputError, match="stand still"):
        mpigossip.run(links=instant, method="async")
    with pytest.raises(mpigossip.InputError, match="slow a node with compute"):
        mpigossip.run(links="edges:1ms,1mbit", slow={0: 0.1}, **GRID)


@pytest.mark.mpi
def test_any_number_of_ranks_gives_the_same():
    found = cli_json(
        *("--graph", "grid:4x4", "--method", "async", "--values", "random", "--dim", 3),
        *("--links", "edges:5ms,1mbit", "--drop", 0.3, "--timeout", 30),
        ranks=3,
    )
    alone = mpigossip.run(links="edges:5ms,1mbit", drop=0.3, **GRID).to_dict()
    for key in ("model_seconds", "iterations", "relative_error", "node_traffic", "links"):
        assert found[key] == alone[key]
