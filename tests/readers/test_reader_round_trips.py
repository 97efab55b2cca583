"""Seeded properties: what is written reads back, and damage gives only InputError."""

import csv
import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import contents, edge_weights, start

from mpigossip import InputError
from mpigossip.engine.loading import load_problem
from mpigossip.options.table import Inputs
from mpigossip.problem.files import write_values
from mpigossip.problem.graph import open_graph

seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round-trips") / "file"


@st.composite
def networks(draw):
    """Weighted graphs on the nodes 1 … n."""
    size = draw(st.integers(5, 9))
    node = st.integers(1, size)
    edges = st.tuples(node, node, st.integers(1, 99)).filter(lambda edge: edge[0] != edge[1])
    network = nx.empty_graph(range(1, size + 1))
    network.add_weighted_edges_from(draw(st.lists(edges, min_size=1, max_size=15)))
    return network


def write_metis(network, path):
    rows = [" ".join(f"{v} {d['weight']}" for v, d in network[u].items()) for u in network]
    path.write_text("\n".join([f"{len(network)} {network.size()} 1", *rows, ""]))


def write_dimacs(network, path):
    rows = [f"e {u} {v} {weight}" for u, v, weight in network.edges(data="weight")]
    path.write_text("\n".join([f"p edge {len(network)} {network.size()}", *rows]))


def write_mtx(network, path):
    with path.open("wb") as stream:
        scipy.io.mmwrite(stream, nx.to_scipy_sparse_array(network))


def write_json(network, path):
    path.write_text(json.dumps(nx.node_link_data(network, edges="edges")))


def write_adjacency(network, path):
    np.savetxt(path, nx.to_numpy_array(network), delimiter=",")


WRITERS = [
    *(nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek),
    *(write_metis, write_dimacs, write_mtx, write_json, write_adjacency),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
@seeded
@given(network=networks())
def test_graph_round_trip(path, write, network):
    write(network, path)
    graph = open_graph(path)  # most of these graphs are disconnected, so no run shows them whole
    assert graph.node_labels().tolist() == list(network)
    expected = sorted([min(u, v), max(u, v), w] for u, v, w in network.edges(data="weight"))
    assert np.column_stack([graph.edges + 1, graph.weights]).tolist() == expected


NAMES = st.text('ab ,;"\té|#', max_size=20).map(lambda middle: f"x{middle}y")


@seeded
@given(edges=st.lists(st.tuples(NAMES, NAMES), min_size=1), separator=st.sampled_from(",;\t"))
def test_edge_list_round_trip(path, edges, separator):
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, delimiter=separator, quoting=csv.QUOTE_ALL)
        writer.writerows([("source", "target"), *edges])
    graph = open_graph(path)  # as above
    assert graph.labels.tolist() == list(dict.fromkeys(name for edge in edges for name in edge))
    found = {frozenset(edge) for edge in graph.labels[graph.edges].tolist()}
    assert found == {frozenset(edge) for edge in edges if edge[0] != edge[1]}


def test_many_names_stay_apart(path):
    names = [f"node_{number:_}" for number in range(200_000)]  # enough to be read as bytes
    path.write_text("\n".join(map(",".join, zip(names, names[1:] + names[:1], strict=True))))
    assert start(path).nodes.tolist() == names
    path.write_text("target,source\n" + path.read_text())
    assert start(path).nodes[:3].tolist() == [names[1], names[0], names[2]]


LABELS = st.one_of(
    st.lists(st.text("=+-@'\",;#% \t\n\ra1.é", max_size=4), min_size=1, max_size=5, unique=True),
    st.lists(st.integers(-(2**63) + 1, 2**63 - 1), min_size=1, max_size=5, unique=True),
)


@settings(seeded, max_examples=200)
@given(labels=LABELS, width=st.integers(1, 3), data=st.data())
def test_values_round_trip(path, labels, width, data):
    row = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=width, max_size=width)
    values = np.array([data.draw(row) for _ in labels])
    with path.open("w", newline="", encoding="utf-8") as stream:
        write_values(stream, np.array(labels), values)
    # A run refuses values so large that their squares overflow, and these must read back too.
    problem = load_problem(Inputs(graph=nx.path_graph(labels), values=path), seed=0, ranks=1)
    assert problem.initial.tobytes() == values.tobytes()


def test_formula_stays_text(tmp_path):
    start(nx.path_graph(["=1+1", "a"]), values=[0.1, 2], out=tmp_path)
    assert (tmp_path / "values.csv").read_bytes() == b'node,value\n"\'=1+1",0.1\na,2.0\n'


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("write", [*WRITERS, nx.write_edgelist], ids=lambda write: write.__name__)
@seeded
@given(
    place=st.integers(0, 999), cut=st.integers(0, 9), noise=st.text('09-.,"[]<*\n x', max_size=3)
)
def test_damage_gives_a_graph_or_a_message(path, write, place, cut, noise):
    write(nx.relabel_nodes(nx.from_numpy_array(1 - np.eye(4)), lambda node: node + 1), path)
    text = path.read_text()
    place %= len(text)
    path.write_text(text[:place] + noise + text[place + cut :])
    try:
        result = start(path, largest_component=True)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert (result.edges < len(result.nodes)).all()


@pytest.mark.parametrize("decimals", [0, 1, 6, 11, 13])
def test_decimals_are_rounded_as_python_does(tmp_path, decimals):
    texts = [f"{x:.{decimals}f}" for x in np.random.default_rng(decimals).uniform(0, 999, 2000)]
    texts += [".5", "5.", "007"]
    (tmp_path / "path").write_text("".join(f"{i} {i + 1} {t}\n" for i, t in enumerate(texts)))
    assert edge_weights(tmp_path / "path") == [float(text) for text in texts]


def test_a_list_longer_than_the_blocks_it_is_read_in(tmp_path):
    count = 70_000
    (tmp_path / "path").write_text("".join(f'"n{i}","n{i + 1}",{i}.5\n' for i in range(count)))
    labels, _, weights = contents(tmp_path / "path")
    assert labels == [f"n{i}" for i in range(count + 1)]
    assert weights == [i + 0.5 for i in range(count)]
