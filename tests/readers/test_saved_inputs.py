"""Links, times and data as people save them give the right figures, or name what is unclear."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from launching import execute, python_command

import mpigossip
from mpigossip import InputError

pytestmark = pytest.mark.filterwarnings("ignore::mpigossip.InputWarning")
SAVED = Path(__file__).parent / "saved"
NO_LIMIT = {"min": None, "max": None}


def one_round(**options):
    return mpigossip.run(method="metropolis", iterations=1, **options)


def figures(**options):
    return one_round(**options).to_dict()["links"]


def span(figure):
    return pytest.approx((figure["min"], figure["max"]), rel=1e-3)


def path(shared=None, **attributes):
    graph = nx.Graph(**shared or {})
    graph.add_edges_from([(0, 1), (1, 2)], **attributes)
    return graph


@pytest.mark.parametrize(
    ("name", "units", "counts", "milliseconds", "note"),
    [
        ("small-matrix-with-self-pings.txt", "ms", (3, 6), (14.2, 31.5), ""),
        ("place-without-coordinates.gml", None, (3, 4), (0.556, 0.7), "'Peering', 'Transit'"),
        ("negative-is-missing.txt", "ms", (5, 20), (11, 53), "negative cells"),
        ("pairs-repeat-by-tier.csv", None, (3, 4), (11.25, 16.85), "median"),
        ("commas-in-names.txt", "ms", (3, 4), (4, 9), ""),
        ("node-link.json", None, (3, 4), (1, 3), ""),
        ("markdown.md", None, (3, 6), (12, 31), ""),
        ("rtt-run-together.csv", None, (3, 4), (20, 45), ""),
        ("some-edges-have-a-delay.gml", None, (3, 4), (5.004, 30), ""),
    ],
)
def test_saved_links(name, units, counts, milliseconds, note):
    result = one_round(links=SAVED / name, link_units=units)
    links = result.to_dict()["links"]
    assert (links["places"], links["links"]) == counts
    assert tuple(np.divide(milliseconds, 1000)) == span(links["latency"])
    assert note in " ".join(result.notes)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("small-matrix-misread.txt", "format='adjacency'"),
        ("rows-and-columns-differ.csv", "'Dune', 'Ember'"),
        ("links-below-a-list-of-nodes.txt", "put # before"),
        ("platform.xml", "XML, but not GraphML"),
        ("contacts-from-zero.txt", "first may hold each edge's number or time"),
    ],
)
@pytest.mark.parametrize("keyword", ["links", "graph"])
def test_links_and_graphs_get_the_same_advice(name, message, keyword):
    units = {"link_units": "ms"} if keyword == "links" else {}
    with pytest.raises(InputError, match=message):
        one_round(**{keyword: SAVED / name}, **units)


def test_the_advice_gives_the_right_links(saved):
    links = figures(links=SAVED / "small-matrix-misread.txt", link_units="ms", format="adjacency")
    assert (links["places"], links["links"], span(links["latency"])) == (3, 6, (0.04, 0.075))
    text = (SAVED / "links-below-a-list-of-nodes.txt").read_text()
    links = figures(links=saved("#" + text.replace("\n", "\n#", 1)))
    assert (links["places"], links["links"], span(links["latency"])) == (8, 14, (0.002, 0.006))


def test_a_node_has_its_own_rates(saved):
    result = one_round(links=SAVED / "node-rates.gml", payload="1MB")
    assert result.model_seconds == pytest.approx(1.01)
    older = (SAVED / "node-rates.gml").read_text().replace("host_bandwidth_", "bandwidth")
    notes = one_round(links=saved(older.replace(" Mbit", ""))).notes
    assert "'bandwidthup' has no unit" in notes[0] and "'bandwidthdown' has no unit" in notes[1]


def test_a_junction_lies_between_its_neighbours_across_the_date_line():
    line = nx.path_graph(3)
    line.add_nodes_from([(0, {"lat": 0, "lon": 171}), (2, {"lat": 0, "lon": -171})])
    links = figures(links=line)
    assert (links["places"], span(links["latency"])) == (3, (0.005004, 0.005004))


@pytest.mark.parametrize(
    ("label", "megabits"),
    [
        *[("OC-192c", 9953.28), ("STM-4", 622.08), ("2 x OC3", 311.04), ("DS-3", 44.736)],
        *[("155 Mbps", 155), ("2.5Gbit/s", 2500), ("10GE", 10_000), ("GigE", 1000), ("10G", 1e4)],
        *[(text, None) for text in ("<10 Gbps", "34-155 Mbps", "OC3/OC12", "1,5 Mbps", "Fibre")],
    ],
)
def test_a_label_gives_a_speed_only_if_it_names_one(label, megabits):
    bandwidth = figures(links=path(distance=1, LinkLabel=label))["bandwidth"]
    assert bandwidth["min"] == (megabits and pytest.approx(megabits * 125_000))


@pytest.mark.parametrize(
    ("links", "seconds"),
    [
        (((1 - np.eye(3)) * 5e6).astype("m8[ns]"), 0.005),
        (path({"delay_unit": "ms"}, delay=2), 0.002),
        (path(dist=400.0), 0.002),
        *[(f"a,b,{name}\nA,B,8\n", 0.004) for name in ("tcprtt_ms", "pingtime_ms", "two_way_ms")],
        ("a,b,shipping_ms\nA,B,8\n", 0.008),
        ("from,to,lat,lon,delay_ms\nA,B,50,4,8\n", 0.008),
        ("a,b,delay_ms\na,b,8\nb,c,8\n", 0.008),
        ("1,2,8 ms,1Mbit\n2,3,8 ms,1Mbit\n3,4,8 ms,1Mbit\n4,1,8 ms,1Mbit\n", 0.008),
        ('[{"src": "A", "dst": "B", "rtt_ms": 8}]', 0.004),
        ("Pings\n\n| ms | A | B |\n|-|-|-|\n| A | - | 8 |\n| B | 8 | - |\n", 0.008),
    ],
)
def test_a_latency_has_its_unit(saved, links, seconds):
    assert span(figures(links=saved(links))["latency"]) == (seconds, seconds)


@pytest.mark.parametrize(
    "links",
    [
        *[f"from,to,rtt_ms,{name}\nA,B,10,64\n" for name in ("bytes_sent", "bits", "volume_gbit")],
        pd.DataFrame({"from": ["A"], "to": ["B"], "latency": [0.01], "drop_rate": [0.01]}),
        path(delay="5ms", bw=10),
    ],
)
def test_what_is_not_clearly_a_bandwidth_is_left_unread(saved, links):
    result = one_round(links=saved(links))
    assert result.to_dict()["links"]["bandwidth"] == NO_LIMIT
    assert "is not read" in result.notes[0]


def test_places_may_be_in_the_index():
    pings = pd.DataFrame({"from": [*"ABC"], "to": [*"BCD"], "rtt_ms": [10, 20, 30], "ttl": 60})
    means = pings.groupby(["from", "to"]).mean()
    for links in (means, means["rtt_ms"]):
        result = one_round(links=links)
        assert {*result.links["source"]} == {*"ABCD"}
        assert span(result.to_dict()["links"]["latency"]) == (0.005, 0.015)
    with pytest.raises(InputError, match="'A', 'D' stand on one side only"):
        one_round(links=pings.pivot(index="from", columns="to", values="rtt_ms"))


def test_a_long_matrix_of_fractions_is_no_list_of_neighbours(tmp_path):
    matrix = np.random.default_rng(0).uniform(1, 99, (130, 130)).round(3) * (1 - np.eye(130))
    np.savetxt(tmp_path / "matrix.txt", matrix, fmt="%.3f")
    links = figures(links=tmp_path / "matrix.txt", link_units="ms", overlay="tree")
    assert (links["places"], links["latency"]["max"]) == (130, pytest.approx(matrix.max() / 1000))


@pytest.mark.parametrize("overlay", ["ring", "tree", "nearest:2"])
def test_rounding_does_not_choose_an_overlay(overlay):
    def edges(seed, scale):
        graph = nx.connected_watts_strogatz_graph(8, 2, 0.5, seed=seed)
        latencies = np.random.default_rng(seed).uniform(1e-3, 0.05, 8) * scale
        nx.set_edge_attributes(graph, dict(zip(graph.edges, latencies, strict=True)), "latency")
        return one_round(links=graph, overlay=overlay).edges.tolist()

    assert [seed for seed in range(8) if edges(seed, 1) != edges(seed, 1000)] == []


@pytest.mark.parametrize(
    ("compute", "seconds"),
    [
        ("compute_ms,node\n10,1\n20,2\n", (0.01, 0.02)),
        (pd.DataFrame({"compute_ms": [10, 20]}, [1, 2]), (0.01, 0.02)),
        ("node,compute (min)\n1,1\n2,2\n", (60, 120)),
        ("node,time\n1,1e-3 s\n2,2e-3 s\n", (0.001, 0.002)),
        (np.timedelta64(5, "ms"), (0.005, 0.005)),
        ('{"compute_ms": [10, 20]}', (0.01, 0.02)),
        ('[{"node": 1, "time_ms": 10}, {"node": 2, "time_ms": 20}]', (0.01, 0.02)),
        ("node,1,2\ncompute_ms,10,20\n", (0.01, 0.02)),
    ],
)
def test_a_time_of_work_has_its_unit(saved, compute, seconds):
    links = figures(graph="path:2", links="edges:1ms,1gbit", compute=saved(compute))
    assert span(links["compute"]) == seconds


@pytest.mark.parametrize("name", ["mbit", "steps_per_second", "steps/s", "time (days)"])
def test_a_rate_is_no_time(saved, name):
    with pytest.raises(InputError, match="names no known unit of time"):
        one_round(graph="path:2", links="edges:1ms", compute=saved(f"node,{name}\n1,1\n2,2\n"))


def fit(name, label):
    options = {"objective": "least-squares", "graph": "ring:3", "method": "nids", "iterations": 1}
    return mpigossip.run(data=SAVED / name, label=label, **options)


def test_an_id_among_the_features_is_named():
    assert "first column looks like an id" in fit("id-no-header.data", "4").notes[0]


def test_the_advice_on_words_works():
    with pytest.raises(InputError, match=r"'roof' hold words.*get_dummies"):
        fit("words.csv", "rent")
    objective = fit("dummies.csv", "rent").to_dict()["objective"]
    assert (objective["samples"], objective["unknowns"]) == (12, 3)


@pytest.mark.parametrize(
    ("name", "label", "message"),
    [
        ("several-word-columns.csv", "sold", "'colour', 'town', 'size'"),
        ("question-mark.data", "3", "a value is missing, as in 1 row"),
        ("unsorted.svm", None, "line 3"),
        ("gap-in-first-row.csv", "label", "line 2: an empty cell"),
    ],
)
def test_bad_data_are_named(name, label, message):
    with pytest.raises(InputError, match=message):
        fit(name, label)


@pytest.mark.mpi
def test_only_rank_0_imports_pandas():
    code = (
        "import sys, mpigossip; from mpi4py import MPI; "
        "mpigossip.run(links=sys.argv[1], method='metropolis', iterations=1); "
        "assert ('pandas' in sys.modules) == (MPI.COMM_WORLD.rank == 0)"
    )
    done = execute(python_command(2, "-c", code, SAVED / "rtt-run-together.csv"))
    assert done.returncode == 0, done.stderr
