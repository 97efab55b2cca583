"""Small files in the forms of public ones that are easy to misread."""

from pathlib import Path

import pytest

from mpigossip.problem.readers.graphs import read_graph
from mpigossip.support.errors import Caution, InputError

INPUTS = Path(__file__).parent / "inputs"


def ring(*nodes):
    return list(zip(nodes, nodes[1:] + nodes[:1], strict=True))


EDGES = {
    "comma-names.txt": ring("Alton,+North", "Brill,+North", "Corby,+East", "Derby,+East"),
    "link-pairs.txt": ring("AAA", "BBB", "CCC", "DDD"),
    "semicolon-cells.csv": ring(*"ABCD"),
    "nan-matrix.csv": ring(1, 2, 3, 4, 5),
    "inf-matrix.csv": ring(1, 2, 3, 4, 5),
    "pandas-default-header.csv": ring(10, 11, 12, 13),
    "zero-weights.csv": [*ring(*"abcd"), "ac", "bd"],
    "count-then-matrix.txt": ring(1, 2, 3, 4, 5),
    "two-rows.txt": ring(0, 1, 2, 3, 4, 5),
    "sections.txt": ring(0, 1, 2, 3),
    "roads.tntp": ring(1, 2, 3, 4),
    "ring.g6": ring(0, 1, 2, 3, 4),
    "out.dynamic": ring(1, 2, 3, 4),
    "relations.net": ring(1, 2, 3, 4),
    "negative.net": ring(1, 2, 3, 4),
    "old-node-link.json": ring(1, 2, 3, 4),
    "flat-elements.json": ["ab", "bc"],
    "yed-group.graphml": [("n0::n0", "n0::n1"), ("n0::n1", "n1")],
    "default.gexf": ["ab", "bc"],
}
REFUSALS = {"stations.csv": "table of nodes.*pass radius=R$", "case4.m": "MATPOWER.*writematrix"}


def test_every_file_has_a_reading():
    assert {path.name for path in INPUTS.iterdir()} == {*EDGES, *REFUSALS}


@pytest.mark.parametrize("name", EDGES)
def test_edges(name):
    graph = read_graph(INPUTS / name)
    labels = graph.node_labels()
    assert set(map(frozenset, labels[graph.edges].tolist())) == set(map(frozenset, EDGES[name]))
    assert set(labels.tolist()) == {node for edge in EDGES[name] for node in edge}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name):
    with pytest.raises(InputError, match=REFUSALS[name]) as refusal:
        read_graph(INPUTS / name)
    assert "edgelist" not in str(refusal.value)


def test_the_advice_for_a_table_of_nodes_works():
    graph = read_graph(INPUTS / "stations.csv", radius=0.45)
    assert graph.labels[graph.edges].tolist() == [[101, 102], [102, 104]]


def test_a_default_weight_is_used():
    assert read_graph(INPUTS / "default.gexf").weights.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("zero-weights.csv", "2 of the links weigh 0"),
        ("nan-matrix.csv", "read as no edge"),
        ("pandas-default-header.csv", "default header"),
        ("comma-names.txt", "split at ' '"),
        ("two-rows.txt", "column by column"),
        ("out.dynamic", "1 removed"),
        ("old-node-link.json", "places in the list"),
        ("yed-group.graphml", "groups"),
    ],
)
def test_a_guess_is_a_caution(name, words):
    assert {type(note) for note in read_graph(INPUTS / name).notes if words in note} == {Caution}
