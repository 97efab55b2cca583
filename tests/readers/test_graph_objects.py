"""Graphs from Python objects, and the folding that every graph goes through."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse

from mpigossip.problem.graph import open_graph
from mpigossip.problem.graphs.graph import fold
from mpigossip.support.errors import InputError


def test_fold_counts_what_it_drops_and_averages_weights():
    pairs = np.array([[1, 0], [0, 1], [0, 1], [2, 2], [2, 1]])
    graph = fold("g", 3, pairs, weights=np.array([3.0, 3, 6, 9, 5]))
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [1, 2]], [4, 5])
    assert "1 in the reverse direction, 1 parallel, 1 self-loop)" in graph.notes[0]


def test_fold_is_silent_on_a_simple_graph_with_the_largest_nodes():
    graph = fold("g", 2**31 - 1, np.array([[2**31 - 2, 2**31 - 3], [0, 1]], np.int32))
    assert (graph.edges.tolist(), graph.notes) == ([[0, 1], [2**31 - 3, 2**31 - 2]], ())


def test_networkx_keeps_order_labels_and_weights():
    network = nx.MultiDiGraph()
    network.add_nodes_from([(0, 1), "b", 7])
    network.add_edges_from([("b", (0, 1), {"weight": 2}), ((0, 1), "b", {"weight": 4}), (7, "b")])
    graph = open_graph(network)
    assert graph.labels.tolist() == ["(0, 1)", "b", "7"]
    assert (graph.edges.tolist(), graph.weights.tolist()) == ([[0, 1], [1, 2]], [3, 1])


@pytest.mark.parametrize(
    "given",
    [
        [(0, 1), (3, 1)],
        np.array([[0, 1], [3, 1]], np.uint64),
        scipy.sparse.coo_array(([1, 1, 0], ([0, 3, 2], [1, 1, 0])), shape=(4, 4)),
        scipy.sparse.lil_matrix(scipy.sparse.coo_array(([1, 1], ([0, 3], [1, 1])), shape=(4, 4))),
    ],
)
def test_positions_are_labels(given):
    graph = open_graph(given)
    assert (graph.labels.tolist(), graph.edges.tolist()) == ([0, 1, 2, 3], [[0, 1], [1, 3]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "not a graph"),
        ([], "shape"),
        (np.ones((4, 3)), "shape"),
        ([(0, -1)], "positions"),
        ([(0, 1.5)], "positions"),
        ([("a", None)], "neither a name"),
        ([(0, 10**12)], "memory"),
        (nx.Graph(), "no nodes"),
        (nx.Graph([(1, "1")]), "relabel"),
        (scipy.sparse.csr_array((2, 3)), "square"),
    ],
)
def test_refusal(given, message):
    with pytest.raises(InputError, match=message):
        open_graph(given)


def test_a_run_that_reads_no_file_loads_no_heavy_library():
    code = (
        "import sys, mpigossip; mpigossip.run(graph=[(0, 1), (1, 2)], values=[1, 2, 3]); "
        "print({'scipy', 'networkx', 'pandas'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert output == "set()\n"
