"""Each form of `links` gives the figures that it says, or one clear message."""

import math
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from reading import start

from mpigossip import InputError
from mpigossip.links.description import read_links
from mpigossip.links.placing import place_nodes
from mpigossip.problem.graph import load_graph

PATH = "a,b,latency_ms,mbit\nA,B,10,8\nB,C,20,4\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="links.txt"):
        if not isinstance(content, str) or content.startswith(("switch", "edges:")):
            return content
        (tmp_path / name).write_text(content, encoding="utf-8")
        return str(tmp_path / name)

    return save


def model(links, graph=None, **options):
    return start(graph, links=links, method="metropolis", **options)


def places_of(links, graph, **options):
    """Each node's place, rates and time. A result shows only their least and greatest."""
    return place_nodes(read_links(links), load_graph(graph), **options)


def assert_links(result, expected):
    """`expected` has a latency and a bandwidth by pair, and a pair given once holds both ways."""
    expected = {pair[::-1]: both for pair, both in expected.items()} | expected
    links = result.links
    pairs = [f"{a}{b}" for a, b in zip(links["source"], links["target"], strict=True)]
    assert sorted(pairs) == sorted(expected)
    figures = np.column_stack([links["latency_seconds"], links["bytes_per_second"]])
    np.testing.assert_allclose(figures, [expected[pair] for pair in pairs], rtol=1e-9)


def network(**attributes):
    graph = nx.path_graph("ABC")
    for name, values in attributes.items():
        nx.set_edge_attributes(graph, dict(zip(graph.edges, values, strict=True)), name)
    return graph


def as_gml(graph):
    return "\n".join(nx.generate_gml(graph))


def as_graphml(graph):
    return "\n".join(nx.generate_graphml(graph))


@pytest.mark.parametrize(
    ("content", "units"),
    [
        (PATH, None),
        ("From,To,RTT (ms),Bandwidth (Mbps)\nA,B,20,8\nB,C,40,4\n", None),
        ("source,target,delay_us,bytes_per_second\nA,B,1e4,1e6\nB,C,2e4,5e5\n", None),
        ("gbps,rttMs,dst,src\n.008,20,B,A\n.004,40,C,B\n", None),
        ("Links 2024\n\nvon;nach;Latenz [s];Durchsatz [MB/s]\nA;B;0,010;1\nB;C;0,02;0,5\n", None),
        (",a,b,latency,bandwidth\n0,A,B,10 ms,8Mbit\n1,B,C,0.02s,500 kB/s\n", None),
        ("a,,b,delay,bandwidth\n,,,(ms),Mbit/s\nA,,B,10,8\nB,,C,20,4\n", None),
        ("a b delay (ms) bw\nA B 10 8 Mbit/s\nB C 20000 µs 0.5 MBps\n", None),
        ("a,b,min_rtt_ms,avg_rtt_ms,jitter_ms,bw_kbit_s\nA,B,1,20,3,8e3\nB,C,1,40,3,4e3\n", None),
        ("A,B,1MB/s,10ms\nB,C,4mbit,20ms\nB,B,1gbit,0\nA,B,1MB/s,10ms\n", None),
        ("gbps,delay_ms,t,s\n.008,10,B,A\n.004,20,C,B\n", None),
        ("A\tB\t10\t8\nB\tC\t20\t4\n", "ms,mbit"),
        ("A\tB\t8\t20\nB\tC\t4\t40\n", "mbit,rtt_ms"),
        ("a,b,rtt,bandwidth_mbit\nA,B,20,8\nB,C,40,4\n", "ms,mbit"),
        (pd.DataFrame({"u": [*"AB"], "v": [*"BC"], "rtt_ms": [20, 40], "rate": [1e6, 5e5]}), None),
        (pd.DataFrame([["A", "B", 0.01, 1e6], ["B", "C", 0.02, 5e5]]), None),
        (network(latency=[0.01, 0.02], bandwidth=[1e6, 5e5], weight=[3, 4]), None),
        (network(latency=["10ms", "20ms"], bandwidth=[8, 4]), "mbit"),
        (as_gml(network(distance=[2000, 4000], capacity=[8e6, 4e6])), "bit"),
        (as_gml(network(distance=[2000, 4000], capacity=["8 Mbps", "4 Mb/s"])), None),
        (as_gml(network(delay_ms=[10, 20], bandwidth_MBps=[1, 0.5])), None),
        (as_graphml(network(latency=[0.01, 0.02], bandwidth=[1e6, 5e5])), "s,B/s"),
    ],
)
def test_every_spelling_gives_the_same_links(saved, content, units):
    assert_links(model(saved(content), link_units=units), {"AB": (0.01, 1e6), "BC": (0.02, 5e5)})


@pytest.mark.parametrize("diagonal", [0, np.nan])
@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, False)])
def test_a_symmetric_matrix_keeps_its_first_row(saved, diagonal, header, index):
    matrix = np.array([[diagonal, 5, 7], [5, diagonal, 9], [7, 9, diagonal]])
    text = pd.DataFrame(matrix).to_csv(header=header, index=index, float_format="%g")
    assert model(saved(text), link_units="s").links["latency_seconds"].tolist() == [
        5,
        7,
        5,
        9,
        7,
        9,
    ]


def test_a_matrix_may_have_gaps_and_a_ping_to_itself(saved):
    matrix = np.arange(25.0).reshape(5, 5) * (1 - np.diag([1, 1, 0, 1, 1]))
    text = pd.DataFrame(matrix).replace(0, np.nan).to_csv(header=False, index=False)
    assert (
        model(saved(text), link_units="s").links["latency_seconds"].tolist()
        == matrix[~np.eye(5, dtype=bool)].tolist()
    )


def test_a_row_that_may_be_labels_is_noted(saved):
    assert "fill its corner" in model(saved(",10,17\n10,,7\n17,7,\n"), link_units="ms").notes[0]


def test_places_that_differ_in_case_are_noted(saved):
    notes = model(saved(PATH + "c,D,5,1\n"), largest_component=True).notes
    assert any("differ only in case" in note for note in notes)


def test_the_two_directions_may_differ(saved):
    links = model(saved(PATH + "B,A,12,16\n"))
    assert_links(links, {"AB": (0.01, 1e6), "BA": (0.012, 2e6), "BC": (0.02, 5e5)})


@pytest.mark.parametrize(
    ("content", "units", "names"),
    [
        ("0\t.02\t0\n.024\t0\t.04\n0\t0\t0\n", "rtt_s", "123"),
        ("Pings\n0,10,NaN\n12,0,20\nNaN,,0\n", "ms", "123"),
        ("rtt_ms,C,A,B\nA,,0,20\nB,40,24,0\nC,0,,\n", None, "ABC"),
        (",0,1,2\n0,,10ms,\n1,12ms,,20ms\n2,,,\n", None, "012"),
        ("0 1 2\n0 0 10 0\n1 12 0 20\n2 0 0 0\n", "ms", "012"),
        ("node,7,5,9\n7,,10,\n5,12,,20\n9,,,\n", "ms", "759"),
        ("A,B,C\n0,10,0\n12,0,20\n0,0,0\n", "ms", "ABC"),
        ("A 0 10 0\nB 12 0 20\nC 0 0 0\n", "ms", "ABC"),
        ([[0, 0.01, np.nan], [0.012, 0, 0.02], [0, 0, 0]], None, "012"),
        (pd.DataFrame([[0, 10, None], [12, 0, 20], [0, 0, 0]], [*"ABC"], [*"ABC"]), "ms", "ABC"),
    ],
)
def test_a_matrix_has_gaps_and_no_bandwidth(saved, content, units, names):
    links, (a, b, c) = model(saved(content), link_units=units), names
    assert_links(links, {a + b: (0.01, np.inf), b + a: (0.012, np.inf), b + c: (0.02, np.inf)})
    assert any("unlimited" in note for note in links.notes)


@pytest.mark.parametrize("write", [as_graphml, as_gml, lambda graph: graph])
def test_the_topology_zoo_gives_coordinates_and_speeds(saved, write):
    zoo = nx.MultiGraph()
    for name, longitude, latitude in ("A", 0, 0), ("B", 90, 0), ("C", 90, 45):
        zoo.add_node(name, Longitude=float(longitude), Latitude=float(latitude))
    zoo.add_edge("A", "B", LinkSpeedRaw=1e6, LinkSpeed="1", LinkLabel="1 Mbps")
    zoo.add_edge("A", "B", LinkSpeedRaw=8e6, LinkSpeed="8", LinkLabel="8 Mbps")
    zoo.add_edge("B", "C")
    links, quarter = model(saved(write(zoo))), math.pi / 2 * 6371.0088 / 200_000
    assert_links(links, {"AB": (quarter, 1e6), "BC": (quarter / 2, np.inf)})
    assert "1 parallel" in "".join(links.notes)
    assert "1 of the links have no bandwidth" in "".join(links.notes)


def test_a_capacity_with_no_unit_is_not_guessed(saved):
    links = model(saved(as_gml(network(distance=[200, 0], capacity=[1e8, 1e8]))))
    assert_links(links, {"AB": (0.001, np.inf), "BC": (0, np.inf)})
    assert "'capacity' has no unit" in links.notes[0]


@pytest.mark.parametrize(
    ("content", "units", "message"),
    [
        ("a,b,latency,bandwidth\nA,B,10,8\n", None, "line 2.*no unit.*link_units='ms,mbit'"),
        ("0 1\n1 0\n", None, "no unit"),
        ("a,b,latency_ms,bandwidth (mb/s)\nA,B,10,8\n", None, "bandwidth '8', which has no unit"),
        (as_graphml(network(latency=[1, 2])), None, "no unit"),
        (PATH, "s", "another unit"),
        (PATH, "ms,furlongs", "furlongs"),
        ("0 1\n1 0\n", "ms,mbit", "no bandwidths"),
        (PATH + "C,D,-5,1\n", None, "line 4.*'C' to 'D' has a negative latency"),
        (PATH + "C,D,5,-1\n", None, "negative bandwidth"),
        ([[0, -1], [-1, 0]], None, "no link"),
        (PATH + "C,D,5,0\n", None, "bandwidth 0"),
        (PATH + "C,D,,1\n", None, "line 4.*no latency"),
        (PATH + "C,D,5 Mbit,1\n", None, "latency '5 Mbit'"),
        (PATH + "C,,5,1\n", None, "line 4.*needs two nodes"),
        (PATH + "C,D,0,5,1\n", None, "line 4.*more than the header's 4 cells"),
        (PATH + 'C,D,5,"1,000"\n', None, "decimal comma or a thousands"),
        ("a,b,delay_ms,rtt_ms\nA,B,1,2\n", None, "both 'delay_ms' and 'rtt_ms'"),
        ("a,b,weight\nA,B,1\n", None, "no column is named as a latency"),
        ("a,b,latency_ms\n", None, "no data follows"),
        ("0 1 1 1 1\n" * 4, "ms", "not a square matrix"),
        (",,,\n1,,,\n2,3,,\n4,5,6,\n", "ms", "0 on its diagonal"),
        (",A,B\nA,0,1\nX,1,0\n", "ms", "not labelled as the rows, since 'B', 'X'"),
        (network(weight=[1, 2]), None, "no column is named as a latency"),
        (np.ones((2, 3)), None, "square"),
        (5, None, "this int is not a graph"),
        ("switch:5,100", None, "each with its unit"),
        ("switch:5ms,6ms", None, "each with its unit"),
        ("edges:-5ms,1mbit", None, "latency that is not negative"),
        ("edges:5ms,0mbit", None, "above 0"),
        ("switches:5ms", None, "no file and no known form"),
    ],
)
def test_bad_links_are_refused(saved, content, units, message):
    with pytest.raises(InputError, match=message):
        model(saved(content), link_units=units)


def test_a_switch_is_a_hub_and_edges_are_links():
    graph = nx.path_graph("ABC")
    switch = model("switch:5ms,100mbit", graph).links
    (hub,) = {*switch["source"]} - {*"ABC"}
    spokes = {ends for node in "ABC" for ends in permutations((node, hub))}
    assert {*zip(switch["source"], switch["target"], strict=True)} == spokes
    assert ({*switch["latency_seconds"]}, {*switch["bytes_per_second"]}) == ({0.0025}, {12.5e6})
    edges = model("edges:10,250", graph, link_units="rtt_ms,kbit")
    assert_links(edges, {"AB": (0.005, 31250), "BC": (0.005, 31250)})


def test_nodes_find_their_places_by_label(saved):
    links = saved(PATH + "X,Y,1,1\n")
    placed = places_of(links, [("C", "A")], access="400kB/s", compute="25ms")
    assert placed.places[placed.place_of].tolist() == ["C", "A"]
    assert (placed.access.tolist(), placed.compute.tolist()) == ([[4e5] * 2] * 2, [0.025] * 2)
    with pytest.raises(InputError, match=r"node 'Z' .* has no place"):
        model(links, [("A", "Z")])
    with pytest.raises(InputError, match="no route between 'A' and 'X'"):
        model(links, [("A", "X")])
    with pytest.raises(InputError, match="no route between 'A' and 'X'"):
        model(links)


def test_graphml_places_go_by_id_or_by_label(saved):
    numbered = nx.convert_node_labels_to_integers(network(distance=[1, 2]), label_attribute="label")
    links = saved(as_graphml(numbered))
    assert model(links).nodes.tolist() == [0, 1, 2]
    for pair in ("2", "0"), ("C", "A"):
        assert places_of(links, [pair]).place_of.tolist() == [2, 0]


def test_a_matrix_with_no_labels_takes_the_nodes_in_order():
    placed = places_of(np.ones((4, 4)), "ring:4")
    assert placed.place_of.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "compute",
    [
        [0.3, 0, 0.02],
        {"C": "20ms", "B": 0, "A": 0.3},
        pd.Series({"B": 0, "A": 0.3, "C": 0.02}),
        "0.3\n0\n0.02\n",
        "node,compute_ms\nC,20\nA,300\nB,0\n",
        "node,value\nA,0.3 s\nB,0\nC,20ms\n",
        "node;time (ms)\nA;0,3 s\nB;0\nC;20\n",
        '{"A": 0.3, "B": 0, "C": 0.02}',
    ],
)
def test_each_node_may_have_its_own_time(saved, compute):
    placed = places_of(saved(PATH), nx.path_graph("ABC"), compute=saved(compute, "times.txt"))
    np.testing.assert_allclose(placed.compute, [0.3, 0, 0.02])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"access": "100"}, "with its unit"),
        ({"access": "5ms"}, "a rate"),
        ({"access": 0}, "above 0"),
        ({"compute": "-1ms"}, "not negative"),
        ({"compute": math.nan}, "finite"),
        ({"compute": "slow"}, "neither a time nor a file"),
        ({"compute": [1, -1, 1]}, "node '2' a negative time"),
        ({"compute": [1, 1]}, "3 nodes"),
    ],
)
def test_bad_access_and_compute_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        model("edges:1ms", "ring:3", **options)


@pytest.mark.parametrize("seed", range(4))
def test_overlays_agree_with_networkx_and_brute_force(seed):
    points = np.random.default_rng(seed).random((8, 2)) + np.repeat([[0], [3]], 4, axis=0)
    latency = np.linalg.norm(points[:, None] - points, axis=2)

    def edges(overlay):
        return {tuple(edge) for edge in model(latency, overlay=overlay).edges.tolist()}

    assert edges(None) == {*combinations(range(8), 2)}
    assert edges("tree") == {*nx.minimum_spanning_tree(nx.from_numpy_array(latency)).edges}
    nearest = {tuple(sorted((i, j))) for i in range(8) for j in latency[i].argsort()[1:3]}
    bridge = min(((i, j) for i in range(4) for j in range(4, 8)), key=latency.__getitem__)
    assert edges("nearest:2") == nearest | {bridge}
    ring = edges("ring")
    assert nx.is_isomorphic(nx.Graph(ring), nx.cycle_graph(8))
    tours = np.array([(0, *rest, 0) for rest in permutations(range(1, 8))])
    shortest = latency[tours[:, :-1], tours[:, 1:]].sum(axis=1).min()
    assert sum(latency[edge] for edge in ring) <= 1.05 * shortest


def test_overlays_route_over_a_sparse_network_with_links_of_no_length():
    line = nx.path_graph(200)
    nx.set_edge_attributes(line, {edge: edge[0] % 2 for edge in line.edges}, "latency")
    assert len(model(line, overlay="tree").edges) == 199
    assert np.bincount(model(line, overlay="ring").edges.ravel()).tolist() == [2] * 200
    assert [0, 2] in model(line, overlay="nearest:2").edges.tolist()
    for overlay, message in ("star", "not known"), ("nearest:0", "from 1"), ("nearest:200", "199"):
        with pytest.raises(InputError, match=message):
            model(line, overlay=overlay)
