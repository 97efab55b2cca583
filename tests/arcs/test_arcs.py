"""`arcs`, `send`, `reduce` and the random numbers, held against networkx on any ranks."""

import tracemalloc
import weakref

import networkx as nx
import numpy as np
import pytest
from arc_cases import (
    EXAMPLES,
    alone,
    directed_graph,
    groups_of_ranks,
    metropolis_matrix,
    observe,
    uneven_graph,
)
from launching import on_ranks

from mpigossip import InputError, Method, run

RECORD = np.dtype([("scale", "<f4"), ("levels", "u1", 3)])
# Each makes a row from the number that names an arc and an iteration.
PAYLOADS = (
    lambda code: code * 1.0,
    lambda code: code % 3 == 0,
    lambda code: np.stack((code, -code), axis=1).astype(">i2"),
    lambda code: np.outer(code, [1, 1j, 2, 3]).astype(np.complex64).reshape(-1, 2, 2).mT,
    lambda code: np.array([(each, (each % 256, 1, 2)) for each in code.tolist()], RECORD),
    lambda code: code.astype("U6"),
    lambda code: code.astype("datetime64[s]"),
)


def code_of(senders, receivers, iteration):
    return 1 + 1000 * iteration + 31 * senders + receivers


def is_chosen(code):
    return code * 7919 % 5 < 2


class Checker(Method):
    """Checks every call against the whole graph, and against a run in one process."""

    def __init__(self, graph, seen, matrix):
        self.graph, self.seen, self.matrix = graph, seen, matrix
        undirected = graph.to_undirected()
        self.all_arcs = [(i, j) for i in undirected for j in sorted(undirected[i])]
        self.all_edges = sorted(arc for arc in self.all_arcs if arc[0] < arc[1])

    def step(self, state, network):
        arcs, nodes, k = network.arcs, network.nodes, network.iteration
        places = [place for place, (i, _) in enumerate(self.all_arcs) if i in nodes]
        mine = [self.all_arcs[place] for place in places]
        near, far = nodes[arcs.row], arcs.neighbour
        assert len(arcs) == len(mine) and list(zip(near, far, strict=True)) == mine
        assert [self.all_edges[edge] for edge in arcs.edge] == [tuple(sorted(a)) for a in mine]
        np.testing.assert_allclose(arcs.weight, self.matrix[near, far], atol=1e-15)
        assert arcs.outgoing.tolist() == [self.graph.has_edge(i, j) for i, j in mine]
        assert arcs.incoming.tolist() == [self.graph.has_edge(j, i) for i, j in mine]

        (up, per_arc, per_edge, shared), whole = draw(network), self.seen[k]
        for drawn, of_all in zip((up, per_arc, per_edge), whole, strict=False):
            assert np.array_equal(drawn, of_all[places])
        assert shared == whole[-1]

        leaving, coming = code_of(near, far, k), code_of(far, near, k)
        for payload in PAYLOADS:
            for masked in (False, True):
                got, arrived = network.send(
                    payload(leaving), is_chosen(leaving) if masked else None
                )
                assert np.array_equal(
                    arrived, up & arcs.incoming & (is_chosen(coming) | (not masked))
                )
                expected = np.zeros_like(payload(coming))
                expected[arrived] = payload(coming)[arrived]
                assert got.dtype == expected.dtype and np.array_equal(got, expected)

        for rows in (per_arc, per_arc[:, 0] > 0.5, (200 * per_arc).astype(np.uint8), -leaving):
            for how in ("sum", "max", "min"):
                expected = [getattr(np, how)(rows[near == node], axis=0) for node in nodes]
                found = network.reduce(rows, how)
                assert found.shape == (len(nodes), *rows.shape[1:])
                np.testing.assert_allclose(found, np.reshape(expected, found.shape))


def draw(network):
    return (
        network.arcs.up,
        network.random(2, per="arc"),
        network.random(2, 3, per="edge"),
        network.rng.random(),
    )


def check_graph(graph, where, **options):
    """`where` holds the keywords that choose the ranks."""
    undirected, iterations = graph.to_undirected(), 3
    matrix = options.get("mixing")
    if matrix is None:
        matrix = metropolis_matrix(undirected, nx.DiGraph(undirected).edges)
    options |= {"directed": graph.is_directed(), "seed": 4}
    seen = observe(graph, iterations, draw, **options)
    checker = Checker(graph, seen, matrix)
    result = run(graph, method=checker, iterations=iterations, **where, **options)

    # Each row that travels, with whether the mask lets it through too.
    sent = [
        (i, j, k, is_chosen(code_of(i, j, k)))
        for k in range(iterations)
        for (i, j), up in zip(checker.all_arcs, seen[k][0], strict=True)
        if up and graph.has_edge(i, j)
    ]
    width = sum(payload(np.ones(1, int)).nbytes for payload in PAYLOADS)
    rows = sum(1 + chosen for *_, chosen in sent)
    traffic = {"messages": rows * len(PAYLOADS), "bytes": rows * width}
    assert result.to_dict()["node_traffic"] == traffic
    if where.get("partition") == "blocks":
        owner = [
            rank
            for rank in range(where["comm"].size)
            for _ in range(*(len(graph) * r // where["comm"].size for r in (rank, rank + 1)))
        ]
        crossing = [each for each in sent if owner[each[0]] != owner[each[1]]]
        assert result.cost["average"]["bytes"] == width * sum(1 + each[3] for each in crossing)
        # A mask has a bit for each row that could cross, in whole bytes.
        pairs = [(owner[i], owner[j], k) for i, j, k, _ in crossing]
        masks = sum(-(-pairs.count(pair) // 8) for pair in set(pairs))
        assert result.cost["schedule"]["bytes"] == masks * len(PAYLOADS)


def lopsided_matrix(graph):
    """A W that is not symmetric: some weight goes round one cycle."""
    matrix = metropolis_matrix(graph, nx.DiGraph(graph).edges)
    for i, j in nx.find_cycle(graph):
        matrix[i, j] += 0.05
        matrix[j, i] -= 0.05
    return matrix


def check_all(where, nodes):
    graph = uneven_graph(nodes)
    check_graph(graph, where, mixing=lopsided_matrix(graph))
    check_graph(graph, where, drop=0.4)
    check_graph(directed_graph(nodes), where)
    check_graph(directed_graph(nodes), where, drop=0.3, drop_length=2)


def test_in_one_process():
    check_all({}, 14)
    check_graph(nx.star_graph(9), {})


def on_shards_and_idle_ranks():
    for comm in groups_of_ranks(3):
        check_all({"comm": comm, "partition": "blocks"}, 20)
        check_all({"comm": comm, "partition": "metis"}, 14)
    check_graph(nx.star_graph(2), {}, drop=0.4)


@pytest.mark.mpi
def test_on_ranks():
    on_ranks(4, on_shards_and_idle_ranks)


def test_an_answer_that_is_kept_is_never_overwritten():
    def look(network):
        got, arrived = network.send(
            np.full(10, network.iteration), np.arange(10) == network.iteration
        )
        return got[:], memoryview(arrived)

    for k, (got, arrived) in enumerate(observe("ring:5", 4, look)):
        assert got[np.asarray(arrived)].tolist() == [k] and got.sum() == k


def test_an_answer_that_is_let_go_lends_its_memory_to_the_next():
    answers = observe("ring:5", 2, lambda network: weakref.ref(network.send(np.ones(10))[0]))
    assert answers[0] is answers[1]


def test_the_random_numbers():
    def look(network):
        twice = [network.random(per=per) for per in ("arc", "arc", "edge", "edge")]
        return network.arcs.edge, *twice, network.rng.random(2), network.rng.random(2)

    first, second = observe("complete:60", 2, look)
    edges, *drawn = first[:5]
    other_seed = observe("complete:60", 1, look, seed=1)[0]
    for numbers in drawn[2:]:
        assert np.array_equal(*numbers[np.argsort(edges, kind="stable")].reshape(-1, 2).T)
    assert [len(set(numbers)) for numbers in drawn] == [3540, 3540, 1770, 1770]
    every = np.array([*drawn, *second[1:5], *other_seed[1:5]])
    assert abs(np.corrcoef(every) - np.eye(12)).max() < 0.1
    assert abs(np.sort(every) - np.linspace(0, 1, 3540)).max() < 0.05
    assert len({*np.ravel([each[5:] for each in (first, second, other_seed)])}) == 12


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda x, network: network.send(x), "each of this rank's 10 arcs"),
        (lambda x, network: network.send(np.full(10, None)), "object array"),
        (lambda x, network: network.send(np.ones(10), where=np.ones(10, int)), "a boolean for"),
        (lambda x, network: network.send(np.ones(10), where=np.ones(5, bool)), "a boolean for"),
        (lambda x, network: network.reduce(x, "sum"), "10 arcs"),
        (lambda x, network: network.reduce(np.ones(10), "mean"), '"sum", "max" or "min"'),
        (lambda x, network: network.random(per="link"), '"node", "arc" or "edge"'),
    ],
)
def test_a_wrong_call_gets_one_clear_message(call, phrase):
    with pytest.raises(InputError, match=phrase):
        observe("ring:5", 1, lambda network: call(np.ones((5, 1)), network))


def test_arc_state_must_be_declared_and_fit():
    for names, phrase in (((), "arc_state"), (("z", "c"), "row for each arc")):
        with pytest.raises(InputError, match=phrase):
            run("ring:5", method=type("Wrong", (EXAMPLES["ADMM"],), {"arc_state": names}))


@pytest.mark.parametrize("name", ["ADMM", "Maximum", "RunningSums"])
def test_an_overshoot_is_rolled_back_on_the_arcs(name):
    options = {"method": EXAMPLES[name], "target": "agreement", "drop": 0.5}
    stopped = run("grid:4x5", window=50, **options)
    exact = run("grid:4x5", iterations=stopped.iterations, **options)
    assert stopped.iterations % 50 and np.array_equal(stopped.values, exact.values)
    assert stopped.to_dict()["node_traffic"] == exact.to_dict()["node_traffic"]


def test_memory_is_linear_in_the_arcs_of_a_star():
    def peak(nodes):
        tracemalloc.start()
        try:
            run(f"star:{nodes}", method=EXAMPLES["Maximum"], iterations=2, drop=0.1, **alone())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # for the imports
    assert peak(100_000) < 250 * 200_000
