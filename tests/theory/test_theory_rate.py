"""Rates against brute force over every sample, and estimates against exact values."""

import itertools
import json
import math
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from reading import start

from mpigossip import InputError
from mpigossip.theory import rate, rates, sampled_graph

SAMPLERS = ["uniform", "path", "matching", "weighted"]
KITE = [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [3, 4], [4, 5]]


def weighted(source, weights=None):
    """A networkx graph, whose edges come in the order of a run's."""
    result = start(source)
    if weights is None:
        weights = 1.0 + np.arange(len(result.edges)) % 5
    graph = nx.empty_graph(len(result.nodes))
    for (a, b), weight in zip(result.edges.tolist(), weights, strict=True):
        graph.add_edge(a, b, weight=weight)
    return graph


def every_draw(graph, sampler, tau):
    """(edge numbers, probability), straight from each sampler's definition."""
    edges = [set(edge) for edge in graph.edges]
    weights = np.array([weight for *_, weight in graph.edges(data="weight")])
    ids = range(len(edges))

    def walks(nodes, taken, chance):
        steps = [e for e in ids if nodes[-1] in edges[e] and edges[e] - set(nodes)]
        if len(taken) == tau or not steps:
            yield taken, chance
            return
        for e in steps:
            yield from walks([*nodes, *edges[e] - set(nodes)], [*taken, e], chance / len(steps))

    if sampler == "uniform":
        for subset in itertools.combinations(ids, tau):
            yield subset, 1 / math.comb(len(edges), tau)
    elif sampler == "weighted":
        for order in itertools.permutations(ids, tau):
            odds = weights[list(order)]
            yield order, np.prod(odds / (weights.sum() - odds.cumsum() + odds))
    elif sampler == "matching":
        for order in itertools.permutations(ids):
            kept = []
            for e in order:
                if all(edges[e].isdisjoint(edges[other]) for other in kept):
                    kept.append(e)
            yield kept[:tau], 1 / math.factorial(len(edges))
    else:
        for node in range(len(graph)):
            if sampler == "path":
                yield from walks([node], [], 1 / len(graph))
            else:
                yield [e for e in ids if node in edges[e]], 1 / len(graph)


def brute_force_gap(graph, sampler, tau, drop=0.0):
    chances = Counter()
    for sample, chance in every_draw(graph, sampler, tau):
        chances[frozenset(sample)] += chance
    survivors = Counter()
    for sample, chance in chances.items():
        for lost in range(len(sample) + 1 if drop else 1):
            for kept in itertools.combinations(sorted(sample), len(sample) - lost):
                survivors[kept] += chance * drop**lost * (1 - drop) ** len(kept)
    ends = np.eye(len(graph))[list(graph.edges)]
    A = ends[:, 0] - ends[:, 1]
    projections = (p * np.linalg.pinv(A[list(S)], 1e-10) @ A[list(S)] for S, p in survivors.items())
    return np.linalg.eigvalsh(sum(projections))[1]


def estimate(monkeypatch, graph, **options):
    """`rate`, with the exact methods for τ > 1 taken away. No option asks for that."""
    name = "Laplacian eigenvalue"
    with monkeypatch.context() as patch:
        patch.setattr(rates, "EXACT_METHODS", {name: rates.EXACT_METHODS[name]})
        return rate(graph, **options)


@pytest.mark.parametrize(
    ("spec", "tau", "rho"),
    [
        ("ring:30", 1, 0.999271586691),
        ("ring:30", 2, 0.998444166266),
        ("ring:30", 10, 0.985557099593),
        ("grid:4x4", 1, 0.987796115883),
        ("grid:4x4", 4, 0.933107844282),
        ("complete:5", 3, 0.270833333333),
    ],
)
def test_reference_values(spec, tau, rho):
    found = rate(spec, tau=tau)
    assert (found.exact, found.uncertainty, found.samples) == (True, None, 0)
    assert found.rho == pytest.approx(rho, abs=1e-12)
    assert found.relaxation_time == pytest.approx(1 / (1 - rho), rel=1e-8)
    assert found.averaging_time_bound == pytest.approx(3 * math.log(0.01, rho), rel=1e-8)


@pytest.mark.parametrize("drop", [0, 0.3])
@pytest.mark.parametrize("sampler", [*SAMPLERS, "neighbourhood"])
@pytest.mark.parametrize("source", ["path:2", "ring:3", "ring:6", "star:5", "complete:4", KITE])
def test_small_graphs_are_exact_at_every_tau(source, sampler, drop):
    graph = weighted(source)
    taus = [1] if sampler == "neighbourhood" else range(1, len(graph.edges) + 1)
    for tau in [tau for tau in taus if tau <= 4 or sampler in ("uniform", "path")]:
        found = rate(graph, tau=tau, sampler=sampler, drop=drop)
        assert found.exact
        assert found.gap == pytest.approx(brute_force_gap(graph, sampler, tau, drop), abs=1e-12)


@pytest.mark.parametrize(("tau", "drop"), [(2, 0.2), (39, 0)])
def test_uniform_subsets_are_listed_when_node_sets_are_too_many(tau, drop):
    found = rate("grid:5x5", tau=tau, drop=drop)
    assert found.method == "enumeration"
    assert found.gap == pytest.approx(brute_force_gap(weighted("grid:5x5"), "uniform", tau, drop))


def test_node_sets_agree_with_the_complete_graph_formula(monkeypatch):
    # 55 edges: the counts of subsets are past the integers that a float holds.
    formula = [rate("complete:11", tau=tau, drop=0.1).gap for tau in (3, 12, 40)]
    monkeypatch.delitem(rates.EXACT_METHODS, "complete-graph formula")
    counted = [rate("complete:11", tau=tau, drop=0.1) for tau in (3, 12, 40)]
    assert {found.method for found in counted} == {"connected node sets"}
    assert [found.gap for found in counted] == pytest.approx(formula, rel=1e-12)


@pytest.mark.parametrize(("sampler", "tau"), [("neighbourhood", 1), ("path", 3), ("matching", 1)])
def test_the_sparse_eigenvalue_agrees_with_the_dense(monkeypatch, sampler, tau):
    sparse = rate("small-world:520", tau=tau, sampler=sampler, drop=0.1 * (tau == 1))
    monkeypatch.setattr(sampled_graph, "MOST_DENSE_NODES", 1000)
    dense = rate("small-world:520", tau=tau, sampler=sampler, drop=0.1 * (tau == 1))
    assert sparse.exact and sparse.gap == pytest.approx(dense.gap, rel=1e-9)


def test_a_ring_is_recognised_whatever_its_numbering():
    order = np.random.default_rng(0).permutation(100).tolist()
    assert rate(nx.cycle_graph(order), tau=40) == rate("ring:100", tau=40)


def test_the_gap_keeps_its_digits_when_rho_rounds_to_one():
    found = rate("ring:2000000", tau=1)
    assert found.rho == 1
    assert found.gap == pytest.approx(2 * math.pi**2 / 2e6**3, rel=1e-9, abs=0)
    assert found.averaging_time_bound == pytest.approx(3 * math.log(100) / found.gap)


@pytest.mark.parametrize("sampler", [*SAMPLERS, "neighbourhood"])
def test_one_node_has_converged(sampler):
    found = rate("path:1", sampler=sampler)
    assert (found.rho, found.averaging_time_bound, found.speedup) == (0, 1, 1)


@pytest.mark.parametrize(("spec", "tau"), [("grid:30x30", 1740), ("grid:4x4", 23), ("ring:9", 8)])
def test_a_sample_that_always_connects_the_graph_gives_rho_zero(spec, tau):
    found = rate(spec, tau=tau)
    assert (found.rho, found.exact, found.averaging_time_bound) == (0, True, 1)


@pytest.mark.parametrize("size", [30, 100])
def test_speedup_on_rings_is_superlinear(size):
    per_edge = [rate(f"ring:{size}", tau=tau).speedup / tau for tau in range(1, size)]
    assert per_edge[0] == 1 and (np.diff(per_edge) > 0).all()


def test_speedup_is_not_superlinear_on_every_graph():
    assert rate("complete:5", tau=3).speedup == pytest.approx(2.917, abs=5e-4)
    gain = rate("grid:4x4", tau=22).speedup / rate("grid:4x4", tau=21).speedup
    assert gain == pytest.approx(1.008, abs=5e-4)


@pytest.mark.parametrize(
    ("source", "sampler", "tau", "drop"),
    [
        ("ring:100", "uniform", 2, 0),
        ("ring:100", "uniform", 60, 0.2),
        ("ring:200", "uniform", 190, 0),
        ("ring:100", "path", 20, 0.1),
        ("complete:20", "uniform", 12, 0),
        ("grid:3x3", "matching", 4, 0.3),
        ("grid:3x3", "path", 5, 0),
        ("grid:3x3", "weighted", 4, 0.2),
        ("barbell:4", "uniform", 12, 0),
    ],
)
def test_estimates_reach_their_precision_near_the_exact_gap(
    monkeypatch, source, sampler, tau, drop
):
    options = {"sampler": sampler, "tau": tau, "drop": drop, "precision": 0.05}
    truth = rate(weighted(source), **options)
    found = estimate(monkeypatch, weighted(source), **options)
    assert truth.exact and not found.exact
    assert found.uncertainty <= 0.05 * found.gap
    # One interval may miss by a little; the tests below count how often.
    assert abs(found.gap - truth.gap) <= 1.5 * found.uncertainty


def count_misses(monkeypatch, spec, sampler, tau, budget, seeds):
    truth = rate(spec, tau=tau, sampler=sampler).gap
    options = {"sampler": sampler, "tau": tau, "budget": budget}
    found = [estimate(monkeypatch, spec, seed=seed, **options) for seed in range(seeds)]
    return sum(abs(each.gap - truth) > each.uncertainty for each in found)


@pytest.mark.parametrize("budget", [200, 5000])
def test_the_uncertainty_covers_the_bias_of_thin_samples(monkeypatch, budget):
    assert count_misses(monkeypatch, "ring:100", "uniform", 25, budget, seeds=20) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "sampler", "tau"),
    [
        ("ring:30", "uniform", 2),
        ("ring:30", "uniform", 28),
        ("ring:100", "uniform", 25),
        ("ring:1000", "uniform", 500),
        ("ring:100", "path", 10),
        ("ring:100", "matching", 20),
        ("complete:20", "uniform", 12),
        ("star:14", "uniform", 5),
        ("barbell:4", "uniform", 12),
        ("barbell:5", "uniform", 6),
        ("grid:4x4", "uniform", 21),
    ],
)
def test_the_uncertainty_holds_95_times_in_100(monkeypatch, spec, sampler, tau):
    assert count_misses(monkeypatch, spec, sampler, tau, 40_000, seeds=100) <= 5


def test_a_bottleneck_that_no_sample_crosses_is_within_the_uncertainty(monkeypatch):
    graph = weighted(KITE, [1, 1, 1, 1, 1, 1e-9, 1])
    truth = rate(graph, tau=2, sampler="weighted")
    found = estimate(monkeypatch, graph, tau=2, sampler="weighted", budget=20_000)
    assert truth.gap == pytest.approx(brute_force_gap(graph, "weighted", 2), rel=1e-5)
    assert abs(found.gap - truth.gap) <= found.uncertainty < found.gap


def test_an_estimate_is_fixed_by_its_seed_and_bounded_by_its_budget():
    first, again, other = (rate("grid:30x30", tau=400, seed=s, budget=40_000) for s in (1, 1, 2))
    assert first == again != other
    assert first.samples == 100


def test_a_rate_is_strict_json_whatever_kind_of_number_came_in():
    for spec in ("ring:30", "grid:4x4", "grid:9x9"):
        found = rate(spec, tau=np.int64(9), drop=np.float32(0.5), budget=np.int64(2000))
        assert json.loads(json.dumps(found.to_dict(), allow_nan=False)) == vars(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 31}, "out of range"),
        ({"tau": 2.5}, "whole number"),
        ({"tol": 1}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"drop": 1}, "drop"),
        ({"sampler": "weighted"}, "weights"),
        ({"sampler": "other"}, "no sampler"),
        ({"precision": 0}, "precision"),
        ({"budget": 0}, "budget"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        rate("ring:30", **options)


def test_a_disconnected_graph_is_refused():
    with pytest.raises(InputError, match="disconnected"):
        rate("erdos-renyi:10,0")


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["grid:300x300", "regular:50000,3"])
def test_large_graphs_get_a_useful_estimate(spec):
    found = rate(spec)
    assert found.uncertainty < 0.1 * found.gap
    assert found.speedup > found.tau
