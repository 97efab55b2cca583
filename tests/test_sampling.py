"""The samplers against their distributions."""

import itertools
import zlib
from collections import Counter
from math import comb

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mpigossip import InputError
from mpigossip.network.samplers import SAMPLERS, make_sampler
from mpigossip.problem.graph import load_graph


def draws(graph, name, tau, count, drop=0.0, seed=1):
    ids, offsets = make_sampler(load_graph(graph), name, tau, seed, drop).draw(0, count)
    return np.split(ids, offsets[1:-1])


def assert_distributed_as(samples, chances):
    seen = Counter(tuple(sample.tolist()) for sample in samples)
    assert set(seen) == set(chances)
    expected = [chance * len(samples) for chance in chances.values()]
    assert stats.chisquare([seen[key] for key in chances], expected).pvalue > 1e-4


def weighted_kite():
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 1), (0, 2, 2), (1, 2, 3), (2, 3, 4), (3, 4, 5)])
    return load_graph(graph)


@pytest.mark.parametrize("tau", [1, 2, 3, 5, 6])
def test_every_subset_is_as_likely(tau):
    chances = dict.fromkeys(itertools.combinations(range(7), tau), 1 / comb(7, tau))
    assert_distributed_as(draws("ring:7", "uniform", tau, 20_000), chances)


@pytest.mark.parametrize(("edges", "tau"), [(50_000, 20), (30_001, 9000), (30_001, 27_000)])
def test_any_range_of_edges_gets_a_hypergeometric_share(edges, tau):
    samples = draws(f"ring:{edges}", "uniform", tau, 1500)
    for low, high in ((0, edges // 2), (edges // 4, edges // 2), (1000, 21_000)):
        counts = np.array([np.diff(np.searchsorted(sample, [low, high]))[0] for sample in samples])
        law = stats.hypergeom(edges, high - low, tau)
        assert abs(counts.mean() - law.mean()) < 4 * law.std() / np.sqrt(len(counts))
        assert counts.var() == pytest.approx(law.var(), rel=0.15)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.sampled_from([name for name in SAMPLERS if name != "optimal"]),
    st.integers(3, 20_000),
    st.floats(0, 1),
    st.integers(0, 99),
)
def test_a_sample_is_a_sorted_set_that_depends_on_its_iteration_alone(name, size, share, first):
    ring = load_graph(f"ring:{size}")
    graph = type(ring)(ring.name, size, ring.edges, weights=np.arange(1.0, size + 1))
    tau = 1 if name == "neighbourhood" else max(1, round(share * size))
    ids, offsets = make_sampler(graph, name, tau, 7).draw(first, 3)
    last = ids[offsets[2] :]
    assert (np.diff(last) > 0).all() and last[0] >= 0 and last[-1] < size
    assert len(last) == tau or name not in ("uniform", "weighted")
    np.testing.assert_array_equal(make_sampler(graph, name, tau, 7).draw(first + 2, 1)[0], last)


def test_weighted_draws_without_replacement():
    weight, chances = np.arange(1, 6) / 15, Counter()
    for a, b in itertools.permutations(range(5), 2):
        chances[min(a, b), max(a, b)] += weight[a] * weight[b] / (1 - weight[a])
    assert_distributed_as(draws(weighted_kite(), "weighted", 2, 20_000), chances)


def test_matching_is_greedy_over_a_random_order():
    graph, chances = weighted_kite(), Counter()
    for order in itertools.permutations(range(5)):
        kept = []
        for edge in order:
            if not np.isin(graph.edges[edge], graph.edges[kept]).any():
                kept.append(edge)
        chances[tuple(sorted(kept))] += 1 / 120
    assert_distributed_as(draws(graph, "matching", 5, 20_000), chances)


def test_path_is_a_self_avoiding_walk():
    graph, chances = weighted_kite(), Counter()
    number = {frozenset(edge): e for e, edge in enumerate(graph.edges.tolist())}

    def walk(nodes, chance):
        onward = [n for n in range(5) if n not in nodes and frozenset((n, nodes[-1])) in number]
        if len(nodes) == 4 or not onward:
            chances[tuple(sorted(number[frozenset(p)] for p in itertools.pairwise(nodes)))] += (
                chance
            )
        else:
            for node in onward:
                walk([*nodes, node], chance / len(onward))

    for start in range(5):
        walk([start], 1 / 5)
    assert_distributed_as(draws(graph, "path", 3, 20_000), chances)


def test_neighbourhood_is_a_uniform_node_with_its_edges():
    chances = dict.fromkeys([(0, 1), (0, 2), (1, 2, 3), (3, 4), (4,)], 1 / 5)
    assert_distributed_as(draws(weighted_kite(), "neighbourhood", 1, 5000), chances)


def test_links_fail_independently():
    chances = {
        kept: 0.7 ** len(kept) * 0.3 ** (3 - len(kept))
        for size in range(4)
        for kept in itertools.combinations(range(3), size)
    }
    assert_distributed_as(draws("ring:3", "uniform", 3, 10_000, drop=0.3), chances)


@pytest.mark.parametrize(
    ("weight", "phrase"), [(0, "2 parts"), (-1, "not negative"), (np.nan, "finite")]
)
def test_weights_that_cannot_connect_the_graph_are_refused(weight, phrase):
    graph = nx.Graph([(0, 1, {"weight": 1}), (1, 2, {"weight": weight})])
    with pytest.raises(InputError, match=phrase):
        make_sampler(load_graph(graph), "weighted", 1, 0)


def test_a_bridge_too_light_ever_to_be_drawn_is_refused_unless_tau_forces_it():
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 1), (1, 2, 1e-30), (2, 3, 1)])
    with pytest.raises(InputError, match="raise the smallest weights"):
        make_sampler(load_graph(graph), "weighted", 2, 0)
    assert make_sampler(load_graph(graph), "weighted", 3, 0).draw(0, 1)[0].tolist() == [0, 1, 2]


STREAMS = {
    ("uniform", 1): 3245434485,
    ("uniform", 9): 2365356460,
    ("uniform", 50): 1097727208,
    ("uniform", 15000): 1623559264,
    ("path", 50): 4140127263,
    ("matching", 50): 680712306,
    ("neighbourhood", 1): 315022462,
    ("weighted", 50): 1920009014,
}


@pytest.mark.parametrize(("name", "tau"), STREAMS)
def test_the_streams_that_stored_checkpoints_rely_on_never_change(name, tau):
    grid = load_graph("grid:100x100")
    graph = type(grid)("", grid.size, grid.edges, weights=np.arange(1.0, len(grid.edges) + 1))
    ids, _ = make_sampler(graph, name, tau, 5, 0.25 if tau == 50 else 0).draw(10, 4)
    assert zlib.crc32(ids.astype("<i4").tobytes()) == STREAMS[name, tau]
