"""A run with `links` prices what it sent, and says so in its JSON, its files and its report."""

import csv

import networkx as nx
import numpy as np
import pytest
from launching import assert_refused, cli, cli_json, on_ranks
from link_cases import arrivals, link_map
from mpi4py import MPI

import mpigossip
from mpigossip import InputError

LINE = "from,to,latency_ms,bandwidth (MB/s)\nA,B,10,1\nB,C,20,0.5\nC,D,5,2\n"
RING = [("A", "B"), ("B", "C"), ("C", "D"), ("D", "A")]
MIXING = {"method": "metropolis", "values": "random", "dim": 12_500}  # 100 kB a message


@pytest.fixture
def line(tmp_path):
    (tmp_path / "line.csv").write_text(LINE)
    return tmp_path / "line.csv"


def unequal_links(size=12):
    """The rows of a table, on a ring with chords that is not the graph."""
    random = np.random.default_rng(size)
    pairs = nx.connected_watts_strogatz_graph(size, 4, 0.3, seed=1).edges
    return [(a, b, random.uniform(1e-3, 0.05), 10 ** random.uniform(3, 5)) for a, b in pairs]


def as_network(rows):
    return nx.Graph((a + 1, b + 1, {"latency": t, "bandwidth": rate}) for a, b, t, rate in rows)


@pytest.mark.parametrize(
    ("iterations", "more", "seconds"),
    [
        (0, {}, 0),
        (1, {}, 0.435),
        (5, {}, 2.06),
        (5, {"access": 400e3}, 2.675),
        (5, {"access": "400kB/s"}, 2.675),
        (5, {"compute": {"A": 0.3, "B": 0, "C": 0, "D": 0}}, 2.535),
    ],
)
def test_the_worked_values(line, iterations, more, seconds):
    result = mpigossip.run(RING, links=line, iterations=iterations, **MIXING, **more)
    assert result.model_seconds == result.to_dict()["model_seconds"] == pytest.approx(seconds)


class TwoShifts(mpigossip.Method):
    def step(self, state, network):
        far = network.shift(np.tile(state["x"], 3), 2 + network.iteration)
        state["x"] = (network.shift(state["x"], 1) + far[:, :2]) / 2


def test_a_method_of_ones_own_is_priced_by_the_rules():
    rows, compute = unequal_links(), np.linspace(0, 0.1, 12)
    result = mpigossip.run(
        "ring:12",
        links=as_network(rows),
        access=2e4,
        compute=compute,
        method=TwoShifts(),
        values="random",
        dim=2,
        iterations=4,
    )
    table = np.array(
        [
            (k, 2 * k + step, node, (node + hop) % 12, size)
            for k in range(4)
            for step, (hop, size) in enumerate([(2 + k, 48), (1, 16)])
            for node in range(12)
        ]
    )
    times = arrivals(link_map(rows, access=2e4, compute=compute), table)
    ends = [times[table[:, 0] < k].max(initial=0) for k in result.trace["iteration"]]
    np.testing.assert_allclose(result.trace["model_seconds"], ends)
    assert result.model_seconds == pytest.approx(times.max())


CASES = [
    {"tau": 1},
    {"tau": 9, "exchange": "p2p", "schedule": "seeded"},
    {"tau": 9, "drop": 0.3, "schedule": "scatter"},
    {"method": "rnm", "tau": 6, "window": 3},
    {"method": "accelerated"},
    {"method": "metropolis", "drop": 0.3},
    {"method": "chebyshev"},
    {"method": "choco", "compress": "top:0.5"},
    {"method": "push-sum"},
    {"method": "ceca"},
]


@pytest.mark.parametrize("options", CASES, ids=str)
def test_the_links_carry_the_bytes_that_the_nodes_sent(options):
    """Runs that stop at a tolerance undo a window, which must not be priced."""
    problem = {"graph": "grid:3x4", "links": "switch:1ms,1mbit", "values": "random", "dim": 4}
    result = mpigossip.run(**problem, **options)
    sent = result.links["bytes"][result.links["target"] == "switch"].sum()
    assert sent == result.to_dict()["node_traffic"]["bytes"] > 0
    exact = mpigossip.run(**problem, **options, iterations=result.iterations)
    assert exact.model_seconds == pytest.approx(result.model_seconds, rel=1e-12)


def same_on_these_ranks():
    problem = {"graph": "grid:3x4", "links": as_network(unequal_links()), "compute": 0.01}
    for options in [*CASES, {"method": "allreduce"}, {"method": "async"}]:
        shared = mpigossip.run(**problem, **options, values="random", dim=4)
        if MPI.COMM_WORLD.rank == 0:
            alone = mpigossip.run(**problem, **options, values="random", dim=4, comm=MPI.COMM_SELF)
            assert shared.model_seconds == pytest.approx(alone.model_seconds, rel=1e-12), options
            assert shared.to_dict()["links"] == alone.to_dict()["links"], options


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_any_number_of_ranks_gives_the_same_seconds(ranks):
    on_ranks(ranks, same_on_these_ranks)


def test_the_files_and_the_report(line, tmp_path):
    out = tmp_path / "out"
    job = [f"--{name}={value}" for name, value in MIXING.items()]
    done = cli("--links", line, "--overlay=ring", "--iterations=5", "--out", out, "--plot", *job)
    for phrase in "2.06 s", "not a measurement", "B → C", "5 ms to 20 ms", "4 Mbit/s to 16 Mbit/s":
        assert phrase in done.stdout
    with open(out / "links.csv") as file:
        rows = {row["source"] + row["target"]: row for row in csv.DictReader(file)}
    assert {int(row["bytes"]) for row in rows.values()} == {1_000_000}
    assert float(rows["BC"]["busy_share"]) == pytest.approx(2 / 2.06)
    assert (out / "links.png").stat().st_size

    loaded = mpigossip.load(out)
    assert "2.06 s in the model" in repr(loaded)
    np.testing.assert_allclose(loaded.trace["model_seconds"][[0, 1, -1]], [0, 0.435, 2.06])
    again = mpigossip.run(RING, links=out / "links.csv", iterations=5, **MIXING)
    assert again.model_seconds == pytest.approx(2.06)
    np.testing.assert_equal(loaded.links, again.links)

    (out / "links.csv").write_text("".join((out / "links.csv").read_text().splitlines(True)[:-1]))
    with pytest.raises(InputError, match="cut short"):
        mpigossip.load(out)


def test_a_description_in_the_folder_is_never_replaced(line, tmp_path):
    line = line.rename(tmp_path / "links.csv")
    with pytest.raises(InputError, match=r"already holds links\.csv"):
        mpigossip.run(links=line, out=tmp_path)
    mpigossip.run("ring:4", out=tmp_path)
    assert line.read_text() == LINE


def test_a_straggler_in_a_file_is_the_most_awaited(line, tmp_path):
    (tmp_path / "work.csv").write_text("node,compute_ms\nB,0\nA,0\nC,900\nD,0\n")
    job = ("--links", line, "--overlay", "tree", "--method", "metropolis", "--iterations", 3)
    result = cli_json(*job, "--compute", tmp_path / "work.csv")
    assert result["links"]["most_awaited_node"]["node"] == "C"
    assert result["model_seconds"] == pytest.approx(3 * (0.9 + 8 / 5e5) + 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": None, "access": 1e6}, "links"),
        ({"links": None, "overlay": "tree"}, "links"),
        ({"graph": RING, "overlay": "tree"}, "overlay"),
        ({"graph": [("A", "Z")]}, "'Z'.*no place"),
        ({"links": "edges:5ms", "overlay": "ring"}, "lists none"),
    ],
)
def test_options_that_cannot_take_effect_are_refused(line, options, message):
    with pytest.raises(InputError, match=message):
        mpigossip.run(**{"links": line, **options})


@pytest.mark.mpi
def test_bad_links_end_every_rank_with_one_message(line):
    line.write_text(LINE + "D,E,-1,1\n")
    assert_refused(cli("--links", line, ranks=2), "line 5", "negative latency")
