"""The clock of the link model, against worked values and against its rules written plainly."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from link_cases import (
    arrivals,
    has_simgrid,
    link_map,
    mixing,
    on_simgrid,
    random_case,
    routes,
    switch,
)

from mpigossip.links.clock import Clock

LINE = [(0, 1, 0.010, 1e6), (1, 2, 0.020, 0.5e6), (2, 3, 0.005, 2e6)]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]


def timed(links, *tables, **options):
    clock = Clock(links, **options)
    for table in tables:
        clock.feed(table)
    return clock.finish()


def summed(links, size, iterations=1):
    clock = Clock(links)
    for iteration in range(iterations):
        clock.allreduce(iteration, size)
    return clock.finish(), clock.take_history().T


@pytest.mark.parametrize(
    ("iterations", "more", "seconds"),
    [
        (1, {}, 0.435),
        (5, {}, 2.06),
        (5, {"access": 4e5}, 2.675),
        (5, {"compute": [0.3, 0, 0, 0]}, 2.535),
    ],
)
def test_worked_values(iterations, more, seconds):
    timing = timed(link_map(LINE, **more), mixing(RING, iterations, 100_000))
    assert timing.seconds == pytest.approx(seconds, rel=1e-12)
    assert timing.link_bytes.tolist() == [200_000 * iterations] * 6
    assert set(timing.links.ends[timing.busiest_link]) == {1, 2}
    assert timing.busy_share.max() == pytest.approx(0.4 * iterations / seconds)


@pytest.mark.parametrize("seed", range(12))
def test_each_iteration_ends_as_the_rules_say_however_the_stream_is_cut(seed):
    links, table = random_case(seed, iterations=4)
    if seed % 5 == 4:
        links = replace(links, bandwidth=np.where(links.bandwidth > 5e5, np.inf, links.bandwidth))
    clock, times = Clock(links), []
    for step in np.unique(table[:, 1]):
        clock.feed(table[table[:, 1] == step])
        times += clock.take_history()[:, 1].tolist()
    timing = clock.finish()
    times += clock.take_history()[:, 1].tolist()
    expected = arrivals(links, table)
    assert times == pytest.approx([expected[table[:, 0] <= k].max() for k in range(4)], rel=1e-9)
    assert timing.seconds == times[-1] == timed(links, table).seconds
    carried, route = np.zeros(len(links.ends)), routes(links, table)
    for *_, sender, receiver, size in table.tolist():
        carried[route[sender, receiver]] += size
    assert timing.link_bytes.tolist() == carried.tolist()


@pytest.mark.slow
def test_random_networks_take_as_long_as_on_simgrid():
    if not has_simgrid():
        pytest.skip("needs Debian's python3-simgrid")
    for seed in range(100, 130):
        links, table = random_case(seed, iterations=20)
        expected = on_simgrid(links, table)["seconds"]
        assert timed(links, table).seconds == pytest.approx(expected, rel=1e-3), seed


def test_the_round_that_marfoq_and_others_give_for_their_eleven_data_centres():
    """Marfoq, Xu, Neglia and Vidal (2020) have 1442.0 ms on Gaia's minimum spanning tree."""
    edges = [(0, 1), (0, 3), (0, 10), (1, 2), (3, 4), (4, 9), (5, 6), (6, 7), (7, 9), (7, 8)]
    km = [3561, 5684, 7501, 825, 1091, 6578, 1161, 4659, 3899, 6301]
    rows = [(*edge, 8.5e-6 * far + 0.004, 1e9 / 8) for edge, far in zip(edges, km, strict=True)]
    links = link_map(rows, access=1e8 / 8, compute=0.0254)
    timing = timed(links, mixing(edges, 1000, 44_961_717 // 8))
    assert timing.seconds == pytest.approx(1442.0, rel=0.01)


def test_a_direct_link_is_taken_even_if_a_route_is_quicker():
    links = link_map([(0, 1, 1.0, math.inf), (0, 2, 0.1, math.inf), (2, 1, 0.1, math.inf)])
    assert timed(links, mixing([(0, 1)], 1, 8)).seconds == 1.0


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_is_routed_as_any_other_network(seed):
    links, table = random_case(seed, iterations=2)
    tree = nx.random_labeled_tree(len(links.places), seed=seed)
    arcs = [*tree.edges, *[(b, a) for a, b in tree.edges]]
    rows = [(*arc, 0.01 * k, 1e5 * k) for k, arc in enumerate(arcs, 1)]
    links = link_map(rows, links.place_of)
    assert timed(links, table).seconds == pytest.approx(arrivals(links, table).max())


def test_places_that_no_node_can_reach_do_no_harm():
    timing, _ = summed(link_map([*LINE, (4, 5, 1.0, 1.0)], nodes=[0, 1, 2, 3]), 10**6)
    assert timing.seconds == summed(link_map(LINE), 10**6)[0].seconds


def test_a_run_without_messages_takes_no_time():
    timing = timed(link_map(LINE, compute=1.0), np.empty((0, 5), np.int64))
    assert (timing.seconds, timing.busiest_link, timing.most_awaited_node) == (0, None, None)


@pytest.mark.parametrize("straggler", [0, 7, 12])
def test_the_straggler_is_named_and_not_those_that_it_holds_up(straggler):
    edges = list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5)).edges)
    links = link_map([(*edge, 0.005, 1e6) for edge in edges], compute=np.eye(25)[straggler])
    assert timed(links, mixing(edges, 50, 800)).most_awaited_node == straggler


def test_a_node_that_is_left_out_does_not_make_the_clock_keep_the_stream():
    links, table = link_map(LINE), mixing([(0, 1)], 1000, 1000)
    clock = Clock(links, most_backlog=50)
    clock.feed(table)
    assert len(clock.take_history()) > 950
    clock.feed(np.array([[1000, 1000, 3, 2, 24_000_000]]))
    timing = clock.finish()
    assert (timing.seconds, timing.notes) == (pytest.approx(12.005), ())


def test_a_node_that_is_held_back_on_a_shared_link_is_noted():
    stream = mixing([(0, 1)], 1000, 1000), np.array([[1000, 1000, 3, 0, 1000]])
    exact, held = (timed(link_map(LINE), *stream, most_backlog=most) for most in (10**6, 50))
    assert not exact.notes
    assert "approximate" in held.notes[0]
    assert held.seconds == pytest.approx(exact.seconds, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_many_messages_at_a_hub_share_it_by_the_rules(seed):
    """Some leaves are slower than their share, and some also write to each other."""
    random = np.random.default_rng(seed)
    rates = np.where(random.random(15) < 0.15 * (seed % 3), 2e4, 1e6)
    rows = [(node, 15, 1e-3, rate) for node, rate in enumerate([1e6, *rates[1:]])]
    links = link_map(rows, range(15), compute=random.uniform(0, 0.05, 15))
    table = mixing([*((0, leaf) for leaf in range(1, 15)), *[(12, 13), (9, 14)][: seed // 2]], 2, 0)
    table[:, 4] = random.integers(20_000, 40_000, len(table))
    assert timed(links, table).seconds == pytest.approx(arrivals(links, table).max(), rel=1e-9)


def test_a_repeated_allreduce_overlaps_with_a_straggler_at_its_root():
    links = link_map([(i, i + 1, 0.01, math.inf) for i in range(4)], compute=[0.1, 0, 0, 0, 0])
    timing, (iterations, times, _) = summed(links, 8, 10_000)
    assert timing.seconds == times[-1] == pytest.approx(10_000 * 0.1, rel=1e-4)
    assert iterations.tolist() == list(range(10_000))
    assert timing.link_bytes.tolist() == [80_000] * 8
    assert timing.most_awaited_node == 0


def test_an_allreduce_follows_other_steps_and_computes_once_an_iteration():
    clock = Clock(switch(4, 0.01, math.inf, compute=1.0))
    for iteration in range(200):
        clock.feed(mixing(RING, 1, 8) + np.array([iteration, 0, 0, 0, 0]))
        clock.allreduce(iteration, 8)
    assert clock.finish().seconds == pytest.approx(200 * 1.02, rel=1e-4)
