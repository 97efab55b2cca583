"""The meter against closed forms, and against Open MPI's own count."""

import csv
import json
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import oracle
import pytest
from launching import assert_refused, cli, cli_json, is_open_mpi, on_ranks

from mpigossip import run

pytestmark = pytest.mark.mpi


def counts(result):
    return {phase: (c["calls"], c["messages"], c["bytes"]) for phase, c in result.cost.items()}


def closed_forms(folder):
    for turn, (exchange, schedule) in enumerate([("p2p", "seeded"), ("subcomm", "coordinator")]):
        out = Path(folder, str(turn))
        way = {"exchange": exchange, "schedule": schedule, "window": 7, "tau": 4, "dim": 3}
        result = run("grid:2x3", "random", tol=1e-4, out=out, record=True, **way)
        exact = run("grid:2x3", "random", iterations=result.iterations, **way)
        assert result.iterations % 7 and result.to_dict()["undone"]["calls"] > 0
        assert counts(result) == counts(exact), "undone iterations were charged"
        if result.values is None:
            continue

        state, samples = oracle.read_run(out)
        subgraphs = [nx.Graph(state["edges"][rows].tolist()) for rows in samples]
        sizes = [len(part) for graph in subgraphs for part in nx.connected_components(graph)]
        hops, windows, cost = sum(2 * (k - 1) for k in sizes), -(-len(samples) // 7), counts(result)
        assert cost["monitor"][0] == 6 * windows and cost["dual"] == (0, 0, 0)
        if exchange == "p2p":
            assert cost["average"][1:] == (hops, 24 * hops)
            assert cost["schedule"] == cost["communicators"] == (0, 0, 0)
            talked = result.traffic["messages"] > 0
            pairs = zip(
                result.traffic["source"][talked], result.traffic["target"][talked], strict=True
            )
            assert all(sorted(pair) in state["edges"].tolist() for pair in pairs)
        assert result.to_dict()["node_traffic"] == {"messages": hops, "bytes": 24 * hops}
        assert result.cost["average"]["wire_messages"] == hops
        total = sum(phase[2] for phase in cost.values())
        assert result.traffic["bytes"].sum() + result.traffic["collective_bytes"].sum() == total
        assert sum(result.per_rank["bytes"]) == total
        assert result.trace["bytes"][-1] == total - cost["monitor"][2]
        by_rank = np.bincount(result.per_rank["rank"], result.per_rank["seconds"])
        assert (
            by_rank.max() == pytest.approx(result.seconds) and min(result.per_rank["seconds"]) >= 0
        )


def test_counts_match_their_closed_forms(tmp_path):
    on_ranks(6, closed_forms, tmp_path)


def shared_allreduces():
    # Two blocks of a 2×8 grid meet across 8 edges, so many components share one rank set.
    result = run("grid:2x8", tau=10, iterations=50, partition="blocks")
    assert 2 * 45 <= result.cost["average"]["calls"] <= 2 * 50
    assert result.cost["average"]["bytes"] > 2 * 8 * 2 * 50
    assert counts(run("grid:2x8", method="metropolis", iterations=5, partition="blocks"))[
        "average"
    ] == (10, 10, 10 * 8 * 8)


def test_traffic_between_the_same_ranks_is_batched():
    on_ranks(2, shared_allreduces)


def many_rank_sets(graph, tau, iterations, slots=None):
    from mpi4py import MPI

    from mpigossip.exchange import interface

    room = int(slots or interface.SLOTS)
    interface.Communicators._free_slots = (1 << room) - 1
    opened, open_set = [], interface.Communicators.open

    def counting(self, key):
        opened.append(key)
        assert len(self.cached) <= room
        return open_set(self, key)

    interface.Communicators.open = counting
    options = {"tau": int(tau), "iterations": int(iterations), "values": "random"}
    result = run(graph, **options)
    if MPI.COMM_WORLD.rank == 0:
        assert len(set(opened)) > (1.5 * int(slots) if slots else 2500)
        alone = run(graph, comm=MPI.COMM_SELF, **options)
        errors = result.trace["relative_error"], alone.trace["relative_error"]
        np.testing.assert_allclose(*errors, atol=1e-12)


@pytest.mark.slow
def test_a_full_cache_changes_nothing():
    on_ranks(10, many_rank_sets, "star:10", 4, 250, 64)


@pytest.mark.slow
def test_more_rank_sets_than_mpich_has_communicators():
    on_ranks(16, many_rank_sets, "star:16", 7, 4000, timeout=900)


@pytest.mark.parametrize(
    ("ranks", "arguments"),
    [
        (6, "--graph grid:2x3 --tau 3 --exchange p2p --iterations 200"),
        (4, "--graph torus:6x6 --tau 40 --exchange p2p --method rnm --values random --dim 3"),
        (3, "--graph ring:9 --method push-sum"),
    ],
)
def test_open_mpi_counts_the_same_messages_and_bytes(ranks, arguments, tmp_path):
    if not is_open_mpi():
        pytest.skip("only Open MPI has pml monitoring")
    monitoring = {"enable": 2, "enable_output": 3, "filename": tmp_path / "audit"}
    flags = [w for k, v in monitoring.items() for w in ("--mca", f"pml_monitoring_{k}", str(v))]
    cli_json(*arguments.split(), "--out", tmp_path / "out", ranks=ranks, launcher_options=flags)

    audited, metered = Counter(), Counter()
    for file in tmp_path.glob("audit.*.prof"):
        for line in file.read_text().splitlines():
            if line.startswith("E\t"):  # sent by the program, not by a collective
                _, source, target, size, messages = line.split("\t")[:5]
                audited[source, target, "bytes"] += int(size.split()[0])
                audited[source, target, "messages"] += int(messages.split()[0])
    with open(tmp_path / "out" / "traffic.csv") as file:
        for row in csv.DictReader(file):
            for what in ("bytes", "messages"):
                sent = int(row[what]) + int(row[f"undone_{what}"])
                metered[row["source"], row["target"], what] += sent
    assert audited and +metered == +audited


@pytest.mark.parametrize(
    "arguments",
    ["--graph hypercube:3 --tau 6", "--graph torus:9x9 --method rnm --values random --dim 40"],
)
def test_the_audit_agrees_with_open_mpis_files_inside_collectives(arguments, tmp_path):
    if not is_open_mpi():
        return assert_refused(cli("--audit", ranks=2), "Open MPI")

    def measure(iterations, *more):
        folder = tmp_path / f"{iterations}{len(more)}"
        monitoring = {"enable": 1, "enable_output": 3, "filename": folder}
        flags = [w for k, v in monitoring.items() for w in ("--mca", f"pml_monitoring_{k}", str(v))]
        found = cli_json(
            *arguments.split(), "--iterations", iterations, *more, ranks=8, launcher_options=flags
        )
        files = tmp_path.glob(f"{folder.name}.*.prof")
        rows = [
            line.split("\t")
            for file in files
            for line in file.read_text().splitlines()
            if line.startswith("E\t")
        ]
        return found, np.array([[int(row[i].split()[0]) for i in (4, 3)] for row in rows]).sum(
            axis=0
        )

    # The files cover the set-up too, so a run of no iterations is taken off.
    (least, long), (_, empty), (audited, _) = measure(600), measure(0), measure(600, "--audit")
    assert (least["wire"], audited["wire"]) == ("least", "measured")
    for key, counted in zip(("wire_messages", "wire_bytes"), long - empty, strict=True):
        assert sum(phase[key] for phase in audited["cost"].values()) == pytest.approx(
            counted, rel=0.01
        )
        assert all(
            least["cost"][name][key] <= phase[key] for name, phase in audited["cost"].items()
        )


def timelines(folder):
    from mpigossip.exchange import tracing

    for most, options in (
        (10**5, {"method": "rnm", "slow": {1: 0.001}}),
        (10**5, {"method": "async"}),
        (60, {}),
    ):
        tracing.MOST_CALLS, out = most, Path(folder, str(most) + options.get("method", ""))
        result = run("grid:3x4", out=out, timeline=True, **options)
        if result.values is None:
            continue
        stored, seconds = json.loads((out / "timeline.json").read_text()), Counter()
        assert stored["cut"] == (most == 60)
        for event in stored["traceEvents"]:
            seconds[event["pid"], event["name"]] += event.get("dur", 0) / 1e6
        rows = zip(*(result.per_rank[key] for key in ("rank", "phase", "seconds")), strict=True)
        for rank, phase, metered in () if stored["cut"] else rows:
            assert seconds[rank, phase] == pytest.approx(metered, rel=0.02, abs=2e-4)


def test_a_timeline_adds_up_to_the_meter(tmp_path):
    on_ranks(3, timelines, tmp_path)


@pytest.mark.parametrize(
    ("method", "messages"), [("metropolis", 2 * 17), ("push-sum", 12), ("allreduce", 22)]
)
def test_node_traffic_is_the_papers_figure(method, messages):
    assert (
        run("grid:3x4", method=method, iterations=3).to_dict()["node_traffic"]["messages"]
        == 3 * messages
    )
