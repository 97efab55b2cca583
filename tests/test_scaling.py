"""Components joined across ranks against scipy's, and bookkeeping that stays with neighbours."""

import itertools
import os

import _mpigossip as core
import networkx as nx
import numpy as np
import pytest
from launching import on_ranks
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from test_iterates import check_block

from mpigossip import run
from mpigossip.exchange.interface import open_exchange
from mpigossip.exchange.world import World
from mpigossip.network.layout import Layout
from mpigossip.network.plan import Plan
from mpigossip.problem.graph import load_graph

EXCHANGES = ("subcomm", "p2p")


def component_means(edges, rows, weights):
    sampled = coo_array((np.ones(len(edges)), edges.T), shape=(len(rows), len(rows)))
    _, label = connected_components(sampled, directed=False)
    return (np.bincount(label, weights * rows) / np.bincount(label, weights))[label]


def random_components(cases):
    """Sparse and dense samples of graphs whose shards fall into many local components."""
    world = World()
    ways = itertools.cycle(itertools.product(EXCHANGES, ("coordinator", "seeded", "scatter")))
    for seed, (name, schedule) in zip(range(int(cases)), ways, strict=False):
        rng = np.random.default_rng(seed)
        nodes = int(rng.choice([world.size, 12, 40, 150]))
        shape = nx.random_labeled_tree(nodes, seed=seed)
        shape.add_edges_from(pair for pair in rng.choice(nodes, (nodes, 2)) if pair[0] != pair[1])
        graph, count = load_graph(shape, seed=seed), 12
        edges = len(graph.edges)
        draw = edges, int(rng.integers(edges // 3, edges + 1)), seed, rng.choice([0, 0.2])
        weights = rng.random(nodes) + 0.1 if rng.random() < 0.4 else None
        layout = Layout(world, graph if world.is_root else None, "blocks")
        mine, (ids, offsets) = layout.node_ids, core.UniformSampler(*draw).draw(5, count)
        with open_exchange(world, name) as exchange:
            sampler = core.UniformSampler(*draw) if world.is_root or schedule == "seeded" else None
            plan = Plan(
                exchange, layout, sampler, schedule, weights if weights is None else weights[mine]
            )
            plan.prepare(5, count)
            for k in range(count):
                rows, sampled = rng.random(nodes), graph.edges[ids[offsets[k] : offsets[k + 1]]]
                found = rows[mine, None]
                core.average_rows(plan.averaging, k, found)
                means = component_means(
                    sampled, rows, np.ones(nodes) if weights is None else weights
                )
                np.testing.assert_allclose(found[:, 0], means[mine], rtol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "cases"), [(4, 18), pytest.param(9, 36, marks=pytest.mark.slow)])
def test_joined_components_are_the_whole_graphs(ranks, cases):
    on_ranks(ranks, random_components, cases)


def scattered_duals(folder):
    graphs = [("complete:4", 4), ("torus:6x6", 36), ("torus:6x6", 72), ("ring:40", 40)]
    for turn, (graph, tau) in enumerate(graphs):
        weights = np.arange(1.0, 37) if tau == 36 else None
        options = {"exchange": EXCHANGES[turn % 2], "partition": "blocks", "weights": weights}
        check_block(
            folder, graph, method="rnm", tau=tau, iterations=3, schedule="scatter", **options
        )


def bookkeeping():
    ranks = World().size
    options = {"partition": "blocks", "exchange": "p2p", "iterations": 20}
    seeded = run(f"torus:{10 * ranks}x50", schedule="seeded", **options)
    scatter = run(f"torus:{10 * ranks}x50", schedule="scatter", **options)
    assert scatter.relative_error == seeded.relative_error
    assert seeded.cost["schedule"]["calls"] == 0
    assert 0 < seeded.cost["communicators"]["bytes"] < seeded.cost["average"]["bytes"]
    # A broadcast would take 4 bytes for each edge and each rank.
    assert 0.5 < scatter.cost["schedule"]["bytes"] / (20 * seeded.to_dict()["tau"]) < 1.2
    if seeded.values is not None:
        talked = seeded.traffic["messages"] > 0
        gaps = (seeded.traffic["source"] - seeded.traffic["target"])[talked] % ranks
        assert set(gaps) == {1, ranks - 1}

    # One component goes round all the ranks. Each rank sends two messages a round.
    ring = run("ring:6000", tau=6000, schedule="seeded", **options | {"iterations": 1})
    assert ring.relative_error < 1e-12
    assert ring.cost["communicators"]["messages"] <= 2 * ranks * (1.5 * ranks + 3)


@pytest.mark.mpi
def test_bookkeeping_goes_to_neighbours_and_follows_the_cut():
    on_ranks(6, bookkeeping)


@pytest.mark.parametrize("drop", [0, 0.3])
@pytest.mark.parametrize("tau", [1, 300, 9000, 70_000, 190_000])
def test_a_rank_draws_its_own_part_of_the_same_sample(tau, drop):
    edges, rng = 200_000, np.random.default_rng(tau)
    stretches = [np.arange(start, start + rng.integers(1, 900)) for start in rng.choice(99_000, 40)]
    shard = np.unique(np.concatenate([[0, edges - 1], *stretches])).astype(np.int32)
    whole, focused = (core.UniformSampler(edges, tau, 3, drop) for _ in range(2))
    focused.focus_on(shard)
    for iteration in range(3):
        sample = whole.draw(iteration, 1)[0]
        assert focused.draw(iteration, 1)[0].tolist() == sample[np.isin(sample, shard)].tolist()


def test_scattered_messages_hold_each_ranks_edges():
    rng = np.random.default_rng(0)
    edge_ranks = rng.integers(0, 5, (70_000, 2), dtype=np.int32)
    ids, offsets = core.UniformSampler(len(edge_ranks), 3, 1, 0.5).draw(0, 40)
    for rank, message in enumerate(core.SampleSplitter(edge_ranks, 6).split(ids, offsets)):
        found, starts = core.unpack_samples(message, 40, len(edge_ranks))
        touches = (edge_ranks[ids] == rank).any(axis=1)
        assert found.tolist() == ids[touches].tolist()
        assert starts.tolist() == [touches[:offset].sum() for offset in offsets]


def direct_or_not(folder):
    from mpi4py import MPI

    from mpigossip.exchange.library import find_symbols

    assert (find_symbols(MPI) is None) == (os.environ["MPIGOSSIP_DIRECT"] == "0")
    scattered_duals(folder)


@pytest.mark.mpi
@pytest.mark.parametrize("direct", ["1", "0"])
def test_direct_calls_and_their_fallback_give_the_oracles_iterates(direct, tmp_path):
    on_ranks(4, direct_or_not, tmp_path, env={"MPIGOSSIP_DIRECT": direct})
