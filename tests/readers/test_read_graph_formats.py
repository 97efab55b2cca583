"""Each format gives its graph, however the text was saved."""

import bz2
import gzip
import lzma

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reading import contents, edge_weights, start

from mpigossip import InputError
from mpigossip.inputs.formats import FORMATS
from mpigossip.problem.graph import open_graph

PATH = [[0, 1], [1, 2]]
TRIANGLE = [[0, 1], [0, 2], [1, 2]]
RING = [[0, 1], [0, 3], [1, 2], [2, 3]]
MATRIX = np.array([[0, 2.5, 0], [2.5, 0, 4], [0, 4, 0]])
ABC, NUMBERS, WEIGHTS = ["a", "b", "c"], [1, 2, 3], [2.5, 4]

# name: text, labels, edges, weights
SAMPLES = {
    "triangle": ("1 2\n2 3\n3 1\n", NUMBERS, TRIANGLE, None),
    "triangle-backwards": ("3 2\n2 1\n1 3\n", NUMBERS, TRIANGLE, None),
    "two-edges": ("0 1\n1 2\n", [0, 1, 2], PATH, None),
    "three-weighted": ("1 2 0.5\n2 3 2\n3 1 7\n", NUMBERS, TRIANGLE, [0.5, 7, 2]),
    "snap": ("http://x.example/a\n# From\tTo\n30\t7\n7\t30\n7\t2\n", [2, 7, 30], PATH, None),
    "times": ("1 2 1082040961\n2 3 1082155839\n", NUMBERS, PATH, None),
    "commented-time": ("# u v time\n1 2 5\n2 3 6\n", NUMBERS, PATH, None),
    "konect": ("% sym positive\n% 2 4 4\n1 2\t2.5 9\n2 3\t4 9\n", [1, 2, 3, 4], PATH, WEIGHTS),
    "bipartite": ("% bip unweighted\n1 1\n2 1\n", ["L1", "L2", "R1"], [[0, 2], [1, 2]], None),
    "gephi": ("Id,Target,Source,Type,Weight\n0,b,a,U,2.5\n1,c,b,U,4\n", ABC, PATH, WEIGHTS),
    "named-time": ("from,to,year\na,b,1999\nb,c,2001\n", ABC, PATH, None),
    "pandas": (",left,right\n0,a,b\n1,b,c\n", ABC, PATH, None),
    "column-b": ("Links,,\n,1,2\n,2,3\n,3,4\n,4,1\n", [1, 2, 3, 4], RING, None),
    "indented": ("\ta\tb\n\tb\tc\n", ABC, PATH, None),
    "pandas-numbers": (",0,1\n0,1,2\n1,2,3\n2,3,4\n3,4,1\n", [1, 2, 3, 4], RING, None),
    "pandas-no-index": ("0,1\na,b\nb,c\n", ABC, PATH, None),
    "pipes": ("Pipe,Node1,Node2,Length\n7,1,2,2.5\n8,2,3,4\n", NUMBERS, PATH, WEIGHTS),
    "buses": ("Line,From Bus,To Bus\n7,1,2\n8,2,3\n", NUMBERS, PATH, None),
    "coo": ("row,col,data\n1,2,7\n2,3,8\n", NUMBERS, PATH, None),
    "contacts": ("# t i j\n20 1 2\n20 2 3\n", NUMBERS, PATH, None),
    "whole-weights": ("1 2 3\n2 3 1\n3 4 3\n4 1 2\n", [1, 2, 3, 4], RING, [3, 2, 1, 3]),
    "id-as-node": ("id,neighbor,rssi\n1,2,-60\n2,3,-70\n", NUMBERS, PATH, None),
    "id-as-number": ("id,who,whom\n1,a,b\n2,b,c\n", ABC, PATH, None),
    "weighted-tree": (
        "2 1 1\n3 1 2\n4 2 1\n5 2 3\n", [1, 2, 3, 4, 5], [[0, 1], [0, 2], [1, 3], [1, 4]],
        [1, 2, 1, 3],
    ),
    "r": ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"\n', ABC, PATH, None),
    "paired-header": ("gene1,gene2\na,b\nb,c\n", ABC, PATH, None),
    "header-like": ("node1,node2\nnode2,node3\n", ["node1", "node2", "node3"], PATH, None),
    "semicolons": ("Links\n\nsource;target;weight\na;b;2,5\n;;\nb;c;4\n", ABC, PATH, WEIGHTS),
    "spaces-and-commas": ("1 2 2,5\n2 3 4,0\n", NUMBERS, PATH, WEIGHTS),
    "quoted": ('"a, x" , "b ""y"""\n"b ""y""",c\n', ["a, x", 'b "y"', "c"], PATH, None),
    "quoted-words": ('"a x" b\nb "é"\n', ["a x", "b", "é"], PATH, None),
    "single-quotes": ("'a x' b\nb c\n", ["a x", "b", "c"], PATH, None),
    "attributes": ("a b {'weight': 2.5, 'k': 1}\nb c {'weight': 4}\n", ABC, PATH, WEIGHTS),
    "tuples": ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}\n", ["(0, 0)", "(0, 1)", "(1, 1)"], PATH, None),
    "savetxt": ("1.0e+00 2.0e+00\n2.0e+00 3.0e+00\n", NUMBERS, PATH, None),
    "padded": ("010 002\n002 001\n", ["001", "002", "010"], PATH, None),
    "underscores": ("1_0 10\n10 1_1\n1_1 1_0\n", ["1_0", "10", "1_1"], TRIANGLE, None),
    "huge": (f"-5 {2**62}\n{2**62} {2**62 + 1}\n", [-5, 2**62, 2**62 + 1], PATH, None),
    "inline-comment": ("1 2 # first\n2 3\n", NUMBERS, PATH, None),
    "size-line": ("4 4 2\n1 2\n2 3\n", [1, 2, 3, 4], PATH, None),
    "lists.adjlist": ("a b\nb c\nc\nd\n", [*ABC, "d"], PATH, None),
    "colons": ("1: 2\n2: 1, 3\n3: 2\n4:\n", [1, 2, 3, 4], PATH, None),
    "tight-colons": ("1:2\n2:1,3\n3:2\n", NUMBERS, PATH, None),
    "printed-lists": ("1: [2]\n2: [1, 3]\n3: [2]\n", NUMBERS, PATH, None),
    "star.adjlist": ("a,b,c\nb\nc\n", ABC, [[0, 1], [0, 2]], None),
    "titled.adjlist": ("Roads of 2024\n1 2\n2 3\n3\n", NUMBERS, PATH, None),
    "grid.adjlist": ("(0, 0) (0, 1)\n(0, 1)\n", ["(0, 0)", "(0, 1)"], [[0, 1]], None),
    "networkx-lists": (
        "#-c\n# GMT Mon Jan  1 10:00:00 2024\n# \n1 2 3\n2 3\n3\n", NUMBERS, TRIANGLE, None,
    ),
    "arrows": ("a -> b 2.5\nb -- c 4\n", ABC, PATH, WEIGHTS),
    "printed-pairs": ("(1, 2)\n(2, 3)\n", NUMBERS, PATH, None),
    "lone-count": ("3\n1 2\n2 3\n", NUMBERS, PATH, None),
    "lone-counts": ("3\n2\n0 1 2.5\n1 2 4\n", [0, 1, 2], PATH, WEIGHTS),
    "numbered-title": ("2024 road network\n1 2\n2 3\n", NUMBERS, PATH, None),
    "short-title": ("Road network\n2 1 2.5\n2 3 4\n", NUMBERS, PATH, WEIGHTS),
    "json-triples": ('[["a", "b", 2.5], ["b", "c", {"weight": 4}]]', ABC, PATH, WEIGHTS),
    "json-matrix": ("[[0, 2.5, 0], [2.5, 0, 4], [0, 4, 0]]", NUMBERS, PATH, WEIGHTS),
    "gexf-attribute-weights": (
        '<gexf><graph><attributes class="edge"><attribute id="0" title="Weight"/></attributes>'
        '<node id="a"><attvalue for="0" value="9"/></node><node id="b"/><node id="c"/>'
        '<edge source="a" target="b"><attvalues><attvalue for="0" value="2.5"/></attvalues></edge>'
        '<edge source="b" target="c" weight="4"/></graph></gexf>',
        ABC, PATH, WEIGHTS,
    ),
    "matrix": ("0,2.5,0\n2.5,0,4\n0,4,0\n", NUMBERS, PATH, WEIGHTS),
    "blank-zeros": (",2.5,\n2.5,,4\n,4,\n", NUMBERS, PATH, WEIGHTS),
    "bordered": (";c;b;a\na;0;2,5;0\nb;4;0;2,5\nc;0;4;0\n", ABC, PATH, WEIGHTS),
    "numbered-border": (",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n", NUMBERS, PATH, [1, 1]),
    "truths": (
        ",a,b,c\na,False,True,False\nb,True,False,True\nc,False,True,False\n", ABC, PATH, [1, 1],
    ),
    "r-matrix": (
        '"","V1","V2","V3","V4"\n"1",0,1,0,1\n"2",1,0,1,0\n"3",0,1,0,1\n"4",1,0,1,0\n',
        [1, 2, 3, 4], RING, [1] * 4,
    ),
    "top-labels": ("a,b,c\n0,1,0\n1,0,1\n0,1,0\n", ABC, PATH, [1, 1]),
    "side-labels": ("a,0,1,0\nb,1,0,1\nc,0,1,0\n", ABC, PATH, [1, 1]),
    "mtx": (
        "%MatrixMarket matrix coordinate real general\n4 4 3\n2 1 2.5\n% x\n2 3 4\n1 4 0\n",
        [1, 2, 3, 4], PATH, WEIGHTS,
    ),
    "mtx-array": (
        "%%MatrixMarket matrix array real symmetric\n3 3\n0\n2.5\n0\n0\n4\n0\n",
        NUMBERS, PATH, WEIGHTS,
    ),
    "bare.mtx": ("\n2 1\n3 2\n", NUMBERS, PATH, None),
    "ring-metis.txt": ("4 4\n2 4\n1 3\n2 4\n1 3\n", [1, 2, 3, 4], RING, None),
    "isolated.graph": ("% a\n4 1\n\n3\n% b\n2\n\n", [1, 2, 3, 4], [[1, 2]], None),
    "weights.graph": ("3 2 011 2\n7 7 2 5\n7 7 1 5 3 6\n7 7 2 6\n", NUMBERS, PATH, [5, 6]),
    "edges.graph": ("1 2\n2 3\n3 1\n", NUMBERS, TRIANGLE, None),
    "dimacs": ("c it's \"odd\np edge 4 2\nn 1 9\ne 1 2\ne 2 3\n", [1, 2, 3, 4], PATH, None),
    "roads": ("p sp 3 4\na 1 2 5\na 2 1 5\na 2 3 6\na 3 2 6\n", NUMBERS, PATH, [5, 6]),
    "pace": ("p tw 3 2\n1 2\n2 3\n", NUMBERS, PATH, None),
    "pajek": (
        '*Network n\n*Vertices 3\n1 "a x" 0.1 0.2\n2 b\n*Arcs\n1 2 2.5 c Blue\n*Edgeslist\n2 3\n'
        "*Partition p\n*Vertices 3\n1\n1\n2\n",
        ["a x", "b", "3"], PATH, [2.5, 1],
    ),
    "two-mode": ("*Vertices 3 1\n*Matrix\n1 2\n", NUMBERS, [[0, 1], [0, 2]], [1, 2]),
    "gml": (
        'Creator "x"\ngraph\n[ node [ id 5 label "a&amp;[" graphics [ id 9 ] ]\n'
        'node [ id 2 label "é" ]\n'
        "edge [ source 5 target 2 value 3 ] edge [ source 2 target 5 value 5 ] ]\n",
        ["a&[", "é"], [[0, 1]], [4],
    ),
    "same-labels": (
        'graph [ node [ id 5 label "a" ] node [ id 2 label "a" ] ]', [5, 2], [], None,
    ),
    "graphml": (
        '<?xml version="1.0"?>\n<graphml><key id="w" for="edge" attr.name="weight">'
        '<default>4</default></key><graph><edge source="a" target="b"><data key="w">2.5</data>'
        '</edge><node id="a"/><node id="b"/><node id="c"/><edge source="b" target="c"/>'
        "</graph></graphml>",
        ABC, PATH, WEIGHTS,
    ),
    "yed": (
        '<graphml><graph><node id="n0"><data key="d"><y:Shape><y:NodeLabel>a<y:Model/>'
        '</y:NodeLabel></y:Shape></data></node><node id="n2"><data key="d"><y:NodeLabel>b'
        '</y:NodeLabel></data></node><edge source="n0" target="n2"/></graph></graphml>',
        ["a", "b"], [[0, 1]], None,
    ),
    "d3": (
        '{"nodes": [{"name": "a"}, {"name": "b"}, {"name": "c"}],\n"links": '
        '[{"source": 0, "target": 1, "value": 2.5}, {"source": 1, "target": 2, "value": 4}]}',
        ABC, PATH, WEIGHTS,
    ),
    "cytoscape": (
        '{"elements": {"nodes": [{"data": {"id": "a"}}, {"data": {"id": "b"}}],'
        '"edges": [{"data": {"source": "a", "target": "b"}}]}}',
        ["a", "b"], [[0, 1]], None,
    ),
    "pairs": ("[[3, 2], [2, 1]]", NUMBERS, PATH, None),
}  # fmt: skip

SAVINGS = {
    "plain": str.encode,
    "bom-crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "cp1252-cr": lambda text: text.replace("\n", "\r").encode("cp1252"),
    "utf16-gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def is_connected(labels, edges):
    network = nx.empty_graph(len(labels))
    network.add_edges_from(edges)
    return nx.is_connected(network)


def disconnected_contents(file):
    """A run keeps at most one component, so only the reader itself shows such a graph whole."""
    graph = open_graph(file)
    weights = None if graph.weights is None else graph.weights.tolist()
    return graph.node_labels().tolist(), graph.edges.tolist(), weights


@pytest.fixture
def read(saved):
    return lambda data, name="graph", **options: start(saved(data, name), **options)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_sample(saved, name, saving):
    text, labels, edges, weights = SAMPLES[name]
    find = contents if is_connected(labels, edges) else disconnected_contents
    assert find(saved(SAVINGS[saving](text), name)) == (labels, edges, weights)


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_other_compression(read, pack):
    assert read(pack(b"1 2\n2 3\n")).edges.tolist() == PATH


def test_encoding_option(read):
    graph = read("Нева,Дон\n".encode("cp1251"), encoding="cp1251")
    assert graph.nodes.tolist() == ["Нева", "Дон"]


@pytest.mark.parametrize("name", ["triangle", "matrix", "weights.graph", "graphml", "dimacs"])
def test_clean_file_has_no_notes(read, name):
    text, labels, edges, _ = SAMPLES[name]
    notes = read(text, name, largest_component=True).notes
    assert len(notes) == (not is_connected(labels, edges))
    assert all(note.startswith("kept the largest") for note in notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("My first graph\n1 2\n2 3\n", "skipped 1 title line"),
        ("left,right\na,b\nb,c\n", "if it is a header"),
        ("# Nodes: 5 Edges: 9\n1 2\n", "cut short"),
        ("% sym unweighted\n% 9 5 5\n1 2\n", "cut short"),
        ("#tag,a\na,b\nb,c\n", "could be edges"),
        (b"a,Jos\xe9\n", "Windows-1252"),
    ],
)
def test_a_guess_is_noted(read, text, note):
    assert note in " ".join(read(text, largest_component=True).notes)


def test_format_settles_a_square_table(read):
    text = "0 1 1\n1 0 1\n1 1 0\n"
    assert read(text, format="adjacency").edges.tolist() == TRIANGLE
    assert read(text, format="edgelist").edges.tolist() == [[0, 1]]


def test_odd_weights_are_kept_for_the_sampler_to_judge(saved):
    weights = edge_weights(saved("source,target,weight\na,b,-1\nb,c,n/a\nc,d,\n"))
    np.testing.assert_equal(weights, [-1, np.nan, 1])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0,0\n1,0\n2,0.5\n", NUMBERS),
        ("y,name,x,battery\n0,a,0,9\n0,b,1,1\n0.5,c,2,7\n", ABC),
        ("1.0e0 0.0 0.0\n2.0e0 1.0 0.0\n3.0e0 2.0 0.5\n", NUMBERS),
        ("0,1\n0.0,0.0\n1.0,0.0\n2.0,0.5\n", NUMBERS),
        ("401,0.1,0.1\n417,1.1,0.1\n430,2.1,0.6\n", [401, 417, 430]),
        ("id,easting,northing,people\n1,0,0,500\n2,1,0,9000\n3,2,0.5,7\n", NUMBERS),
        ("1 0 0\n2 1 0\n3 2 0.5\n", NUMBERS),
    ],
)
def test_positions(saved, text, labels):
    assert contents(saved(text), radius=1.2) == (labels, PATH, None)


def test_a_line_of_points_keeps_its_first_coordinate(read, tmp_path):
    np.save(tmp_path / "line.npy", [[0.0, 0, 0], [1, 0, 0], [2, 0, 0]])
    assert start(tmp_path / "line.npy", radius=1.2).edges.tolist() == PATH
    with pytest.raises(InputError, match="node ids or a coordinate"):
        read("0 0 0\n1 0 0\n2 0 0\n", radius=1.2)


def test_an_array_of_positions_may_start_with_ids(tmp_path):
    np.save(tmp_path / "motes.npy", [[1, 0, 0], [2, 1, 0], [3, 2, 0.5]])
    assert contents(tmp_path / "motes.npy", radius=1.2) == (NUMBERS, PATH, None)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path: np.save(path, MATRIX)),
        ("a.npy", lambda path: np.save(path, [[1, 2, 2.5], [2, 3, 4], [2, 1, 2.5], [3, 2, 4]])),
        ("a.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(MATRIX))),
        ("a.npz", lambda path: np.savez_compressed(path, MATRIX)),
        ("a.mtx", lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(MATRIX))),
        ("a.mat", lambda path: scipy.io.savemat(path, {"M": MATRIX, "xy": np.ones((3, 2))})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"M": MATRIX}, format="4")),
        (
            "a.mat",
            lambda path: scipy.io.savemat(
                path,
                {"Problem": {"A": scipy.sparse.csc_array(MATRIX), "id": 1, "name": "x"}},
                do_compression=True,
            ),
        ),
        (
            "a.gexf",
            lambda path: nx.write_gexf(nx.from_numpy_array(MATRIX, nodelist=NUMBERS), path),
        ),
    ],
)
def test_files_that_libraries_write(tmp_path, name, save):
    save(tmp_path / name)
    assert contents(tmp_path / name) == (NUMBERS, PATH, WEIGHTS)


def test_every_format_is_documented(request):
    page = (request.config.rootpath / "docs" / "formats.md").read_text(encoding="utf-8")
    assert [name for name in FORMATS if f"`{name}`" not in page] == []
