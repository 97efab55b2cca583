"""Small files in the forms of public ones that are easy to misread."""

import json
import re
from pathlib import Path

import networkx as nx
import pytest
from reading import edge_weights, start

from mpigossip import InputError, InputWarning, run
from mpigossip.problem.graph import open_graph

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
    "distance.gml": ["AB", "BC"],
    "case-twin.csv": [("ASH", "Box"), ("Box", "Elm"), ("Elm", "Fir"), ("Fir", "Ash")],
}
REFUSALS = {
    "stations.csv": "table of nodes.*pass radius=R",
    "case4.m": "MATPOWER.*writematrix",
    "routers.cch": "Rocketfuel",
    "ring.brite": "BRITE",
    "switches-then-links.txt": "lines 1 and 2 .* put # before those two lines$",
    "count-then-neighbours.adj": "line 2: this line lists the neighbours of node 0",
}


def test_every_file_has_a_reading():
    assert {path.name for path in INPUTS.iterdir()} == {*EDGES, *REFUSALS, "false-title-note.csv"}


@pytest.mark.parametrize("name", EDGES)
def test_edges(name):
    graph = start(INPUTS / name)
    labels = graph.nodes
    assert set(map(frozenset, labels[graph.edges].tolist())) == set(map(frozenset, EDGES[name]))
    assert set(labels.tolist()) == {node for edge in EDGES[name] for node in edge}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name):
    with pytest.raises(InputError, match=REFUSALS[name]) as refusal:
        start(INPUTS / name)
    assert "edgelist" not in str(refusal.value)


def test_the_advice_for_a_table_of_nodes_works():
    # A run keeps only the largest component, and this checks the edges of the whole graph.
    graph = open_graph(INPUTS / "stations.csv", radius=0.45)
    assert graph.labels[graph.edges].tolist() == [[101, 102], [102, 104]]


def saved(text, folder):
    (folder / "graph.txt").write_text(text)
    return folder / "graph.txt"


def read_text(text, folder, **options):
    return start(saved(text, folder), **options)


def routers_as_lists(lines):
    return [f"{line.split()[0]}: {' '.join(re.findall('<(.*?)>', line))}" for line in lines]


@pytest.mark.parametrize(
    ("name", "follow_advice", "counts"),
    [
        ("routers.cch", routers_as_lists, (5, 6)),
        ("ring.brite", lambda lines: [" ".join(x.split()[1:3]) for x in lines[10:]], (4, 4)),
        ("switches-then-links.txt", lambda x: ["#" + x[0], "#" + x[1], *x[2:]], (9, 8)),
        ("count-then-neighbours.adj", lambda x: map("{}: {}".format, range(5), x[1:]), (5, 6)),
    ],
)
def test_the_advice_gives_the_right_graph(name, follow_advice, counts, tmp_path):
    graph = read_text("\n".join(follow_advice((INPUTS / name).read_text().splitlines())), tmp_path)
    assert (len(graph.nodes), len(graph.edges)) == counts


@pytest.mark.parametrize("switches", ["6", "6 7", "4 5 6 7 8", "3 4 5 6 7 8"])
def test_any_number_of_switches_is_named_whatever_the_format(switches, tmp_path):
    links = (INPUTS / "switches-then-links.txt").read_text().split("\n", 2)[2]
    for format in (None, "edgelist"):
        with pytest.raises(InputError, match="lines 1 and 2"):
            read_text(f"9 {len(switches.split())} 8\n{switches}\n{links}", tmp_path, format=format)


@pytest.mark.parametrize(
    ("heading", "first", "network"),
    [
        ("7\n", 0, nx.cycle_graph(7)),  # which has the shape of a count and seven edges
        ("6\n", 1, nx.wheel_graph(6)),
        ("6 10\n", 0, nx.wheel_graph(6)),
        ("", 0, nx.path_graph(5)),
    ],
)
def test_neighbours_without_their_node_are_named(heading, first, network, tmp_path):
    lines = [" ".join(str(other + first) for other in network[node]) for node in network]
    with pytest.raises(InputError, match=f"lists the neighbours of node {first}"):
        read_text(heading + "\n".join(lines), tmp_path)


def test_semicolons_inside_cells_cause_no_false_note_or_refusal(tmp_path):
    text = (INPUTS / "false-title-note.csv").read_text()
    graph = read_text(text, tmp_path, radius=1.2)
    assert (len(graph.nodes), len(graph.edges), graph.notes) == (8, 7, [])
    (note,) = read_text("Mills\n" + text, tmp_path, radius=1.2).notes
    assert "skipped 1 title line" in note
    with pytest.raises(InputError, match="line 3: 'NaN'"):
        read_text(text.replace("),2.5,", "),NaN,"), tmp_path, radius=1.2)


def node_link(network):
    edges = [{"source": a, "target": b, **data} for a, b, data in network.edges(data=True)]
    return [json.dumps({"links": edges})]


@pytest.mark.parametrize(
    "lines", [nx.generate_gml, nx.generate_graphml, nx.generate_gexf, node_link]
)
def test_a_distance_is_the_weight_unless_there_are_weights(lines, tmp_path):
    network = nx.Graph([("a", "b", {"distance": 120.5}), ("b", "c", {"distance": 0.0})])
    file = saved("\n".join(lines(network)), tmp_path)
    assert (edge_weights(file), start(file).notes) == ([120.5, 0], [])
    network["b"]["c"]["weight"] = 3.0
    assert edge_weights(saved("\n".join(lines(network)), tmp_path)) == [1, 3]


def test_a_default_weight_is_used():
    assert edge_weights(INPUTS / "default.gexf") == [2, 5]
    assert edge_weights(INPUTS / "distance.gml") == [120.5, 80]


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
        ("case-twin.csv", "'ASH' and 'Ash' differ only in case"),
    ],
)
def test_a_guess_is_a_caution(name, words):
    with pytest.warns(InputWarning) as warned:
        notes = run(INPUTS / name, iterations=0).notes
    guesses = {note for note in notes if words in note}
    assert guesses and guesses <= {str(warning.message) for warning in warned}
