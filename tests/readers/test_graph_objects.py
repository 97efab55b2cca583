"""Graphs from Python objects, and the folding that every graph goes through."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from reading import contents, start

from mpigossip import InputError
from mpigossip.problem.graphs.graph import fold


def test_fold_counts_what_it_drops_and_averages_weights(tmp_path):
    file = tmp_path / "graph.csv"
    file.write_text("source,target,weight\n1,0,3\n0,1,3\n0,1,6\n2,2,9\n2,1,5\n")
    assert contents(file) == ([0, 1, 2], [[0, 1], [1, 2]], [4, 5])
    assert "1 in the reverse direction, 1 parallel, 1 self-loop)" in start(file).notes[0]


def test_fold_is_silent_on_a_simple_graph_with_the_largest_nodes():
    # A run on so many nodes would not fit in memory.
    graph = fold("g", 2**31 - 1, np.array([[2**31 - 2, 2**31 - 3], [0, 1]], np.int32))
    assert (graph.edges.tolist(), graph.notes) == ([[0, 1], [2**31 - 3, 2**31 - 2]], ())


def test_networkx_keeps_order_labels_and_weights():
    network = nx.MultiDiGraph()
    network.add_nodes_from([(0, 1), "b", 7])
    network.add_edges_from([("b", (0, 1), {"weight": 2}), ((0, 1), "b", {"weight": 4}), (7, "b")])
    assert contents(network) == (["(0, 1)", "b", "7"], [[0, 1], [1, 2]], [3, 1])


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
    result = start(given, largest_component=True)
    assert result.nodes[result.edges].tolist() == [[0, 1], [1, 3]]
    assert result.nodes.tolist() == [0, 1, 3] and "3 of 4 nodes" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (object(), "not a graph"),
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
        start(given)


def test_a_run_that_reads_no_file_loads_no_heavy_library():
    code = (
        "import sys, mpigossip; mpigossip.run(graph=[(0, 1), (1, 2)], values=[1, 2, 3]); "
        "print({'scipy', 'networkx', 'pandas'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert output == "set()\n"
