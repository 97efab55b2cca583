"""The allreduce is priced by the quickest algorithm, and each algorithm is an exact sum."""

import itertools

import networkx as nx
import numpy as np
import pytest
from link_cases import arrivals, link_map

import mpigossip
from mpigossip.links import collectives


def priced(graph, links, dim, **options):
    return mpigossip.run(graph, "random", dim=dim, links=links, method="allreduce", **options)


def random_tree(count):
    tree = nx.bfs_tree(nx.random_labeled_tree(count, seed=count), 0)
    parents = np.array([next(tree.predecessors(node), -1) for node in range(count)])
    return parents, np.array([nx.shortest_path_length(tree, 0, node) for node in range(count)])


def all_algorithms(count):
    nodes, tree = np.random.default_rng(count).permutation(count), random_tree(count)
    for name in ["recursive_doubling", "rabenseifner", "circular_halving", "ring", "direct"]:
        yield getattr(collectives, name)(nodes)
    yield collectives.direct_reduce_scatter(nodes)
    for pieces, overlap in (1, False), (5, False), (5, True):
        yield collectives.tree(*tree, pieces, overlap)
    yield collectives.reduce_and_broadcast(nodes, collectives.binomial_broadcast)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 8, 13])
def test_every_algorithm_is_an_exact_sum(count):
    """Node i gives 2^i to every part, so the bits of a sum tell whose rows are in it."""
    for parts, messages in all_algorithms(count):
        sums = np.outer(2 ** np.arange(count), np.ones(parts, int))
        for step in np.unique(messages[:, 0]):
            before = sums.copy()
            for _, sender, receiver, first, stop in messages[messages[:, 0] == step]:
                for part in np.arange(first, stop) % parts:
                    got, held = before[sender, part], sums[receiver, part]
                    is_total = got == 2**count - 1
                    assert is_total or sender == receiver or not got & held
                    sums[receiver, part] = got | held
        assert (sums == 2**count - 1).all()


@pytest.mark.parametrize("count", [2, 3, 8, 13])
@pytest.mark.parametrize(
    "name", ["tree_broadcast", "binomial_broadcast", "scatter_and_ring", "scatter_and_doubling"]
)
def test_every_broadcast_reaches_all_the_nodes(name, count):
    parts, messages = getattr(collectives, name)(np.arange(count))
    has = np.zeros((count, parts), bool)
    has[0] = True
    for step in np.unique(messages[:, 0]):
        before = has.copy()
        for _, sender, receiver, first, stop in messages[messages[:, 0] == step]:
            sent = np.arange(first, stop) % parts
            assert before[sender, sent].all()
            has[receiver, sent] = True
    assert has.all()


@pytest.mark.parametrize("numbers", [1, 5, 100])
def test_no_message_carries_a_fraction_of_a_number(numbers):
    for algorithm in all_algorithms(7):
        sizes = algorithm.table(8 * numbers)[:, 4]
        assert not (sizes % 8).any() and sizes.min() > 0
        assert sizes.sum() >= 2 * 6 * 8 * numbers


@pytest.mark.parametrize(
    ("graph", "links", "dim", "name", "seconds"),
    [
        ("ring:16", "switch:50us,1gbit", 10_000, "direct reduce-scatter", 1.3e-3),
        ("ring:16", "switch:1ms,1MB/s", 1, "direct", 1e-3 + 15 * 8e-6),
        ("ring:64", "switch:10us,1mbit", 1, "recursive doubling", 6 * 74e-6),
        ("ring:1000", "switch:1ms,1gbit", 4000, "direct reduce-scatter", 2e-3 + 2 * 999 * 256e-9),
        ("path:7", "edges:10ms,1tbit", 1, "tree", 0.06),
    ],
)
def test_the_closed_forms(graph, links, dim, name, seconds):
    result = priced(graph, links, dim)
    assert result.to_dict()["links"]["allreduce"] == name
    assert result.model_seconds == pytest.approx(seconds, rel=1e-6)


@pytest.mark.parametrize(("dim", "most"), [(1000, 0.67), (10, 0.127)])
def test_many_hops_take_a_pipelined_tree(dim, most):
    result = priced("grid:10x10", "edges:5ms,250kbit", dim)
    assert "pieces" in result.to_dict()["links"]["allreduce"]
    assert 18 * 5e-3 < result.model_seconds <= most


def test_nodes_that_are_no_power_of_two_send_no_more_than_they_must():
    seconds = priced("ring:3000", "switch:1us,1mbit", 1000).model_seconds
    assert seconds == pytest.approx(2 * 8000 / 125_000, rel=0.02)


def by_hand(graph, size):
    """Some schedules, written apart from the product's: lists of steps of (from, to, bytes)."""
    count, pairs = len(graph), list(itertools.permutations(graph, 2))
    yield [[(a, b, size) for a, b in pairs]]
    yield 2 * [[(a, b, size // count) for a, b in pairs]]
    yield (2 * count - 2) * [[(a, (a + 1) % count, size // count) for a in graph]]
    for root, pieces in itertools.product(graph, (1, 4)):
        paths = nx.shortest_path(graph, root, weight="latency")
        height = max(map(len, paths.values())) - 1
        steps = [[] for _ in range(2 * height + pieces - 1)]
        for path, piece in itertools.product(paths.values(), range(pieces)):
            if depth := len(path) - 1:
                steps[height - depth + piece].append((path[-1], path[-2], size // pieces))
                steps[height + depth - 1 + piece].append((path[-2], path[-1], size // pieces))
        yield steps


@pytest.mark.parametrize("seed", range(6))
def test_it_lies_between_the_physical_floor_and_schedules_by_hand(seed):
    random, dim = np.random.default_rng(seed), 60 * 30 ** (seed % 3)
    graph = nx.connected_watts_strogatz_graph(5 + seed % 2, 2 + 2 * (seed % 2), 0.4, seed=seed)
    for link in graph.edges.values():
        link.update(latency=random.uniform(1e-3, 0.05), bandwidth=10 ** random.uniform(5, 7))
    seconds = priced(None, graph, dim).model_seconds

    # Every node's row must reach every other, and a whole row must cross every cut.
    distances = dict(nx.all_pairs_dijkstra_path_length(graph, weight="latency"))
    assert seconds >= max(max(row.values()) for row in distances.values())
    assert seconds >= 8 * dim / nx.stoer_wagner(graph, "bandwidth")[0]

    links = link_map([(*edge, *link.values()) for edge, link in graph.edges.items()])
    for steps in by_hand(graph, 8 * dim):
        table = np.array([(0, k, *message) for k, step in enumerate(steps) for message in step])
        assert seconds <= 1.1 * arrivals(links, table).max()


@pytest.mark.parametrize(("nodes", "dim"), [(64, 1), (12, 1000), (400, 1200)])
@pytest.mark.parametrize("iterations", [1, 200])
def test_the_traffic_is_that_of_the_algorithm_that_was_priced(nodes, dim, iterations):
    result = priced(f"ring:{nodes}", "switch:1ms,1mbit", dim, iterations=iterations)
    run = result.to_dict()
    messages, size = {
        "direct": (nodes * (nodes - 1), nodes * (nodes - 1) * 8 * dim),
        "direct reduce-scatter": (2 * nodes * (nodes - 1), 2 * (nodes - 1) * 8 * dim),
        "recursive doubling": (6 * 64, 6 * 64 * 8),
    }[run["links"]["allreduce"]]
    assert run["node_traffic"] == {"messages": iterations * messages, "bytes": iterations * size}
    assert result.links["bytes"][result.links["target"] == "switch"].sum() == iterations * size
    assert result.trace["node_bytes"].tolist() == (size * result.trace["iteration"]).tolist()


def test_all_pairs_on_a_large_network_are_priced_as_a_bound():
    with pytest.warns(mpigossip.InputWarning, match="upper bound"):
        result = priced("ring:501", "edges:5ms,1gbit", 1)
    crossings = 250 * 251 // 2
    assert set(result.links["bytes"]) == {8 * crossings}
    assert result.model_seconds == pytest.approx(250 * 5e-3 + 64 * crossings / 1e9)
