"""Gossip across network namespaces: real TCP between hosts that share no files."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from launching import (
    assert_refused,
    cli_json,
    descendants,
    execute,
    finish,
    is_open_mpi,
    is_running,
    started,
    wait_for,
    wait_for_file,
)
from namespaces import (
    ENVIRONMENT,
    across_hosts,
    across_hosts_json,
    bytes_on_links,
    cluster_command,
)

pytestmark = [pytest.mark.root, pytest.mark.mpi]
ENDLESS = ("--graph", "ring:40", "--iterations", 10**12)


@pytest.mark.parametrize(("exchange", "ranks_per_host"), [("subcomm", 1), ("p2p", 2)])
def test_four_hosts_give_the_iterates_of_one(tmp_path, exchange, ranks_per_host):
    problem = ("--graph", "grid:5x5", "--method", "rnm", "--tau", 12, "--exchange", exchange)
    alone = cli_json(*problem, "--out", tmp_path / "one")
    spread = across_hosts_json(*problem, "--out", tmp_path / "four", ranks_per_host=ranks_per_host)
    assert [(host["name"], host["ranks"]) for host in spread["environment"]["hosts"]] == [
        (f"host{number}", ranks_per_host) for number in (1, 2, 3, 4)
    ]
    assert spread["iterations"] == alone["iterations"]
    one, four = (np.load(tmp_path / name / "state.npz") for name in ("one", "four"))
    for name in ("values", "duals"):
        np.testing.assert_allclose(four[name], one[name], rtol=0, atol=1e-10)


def counted_and_metered(exchange, ranks_per_host=1):
    """Bytes between hosts. A one-iteration run stands for the scatter and gather, unmetered."""
    problem = ("--graph", "ring:8", "--tau", 3, "--values", "random", "--dim", 20_000, "--json")
    totals = []
    for iterations in (1, 150):
        options = ("--exchange", exchange, "--iterations", iterations)
        done = across_hosts(*problem, *options, ranks_per_host=ranks_per_host)
        assert done.returncode == 0, done.stderr
        metered = json.loads(done.stdout)["traffic_by_link"]["between_hosts"]
        totals.append([bytes_on_links(done), metered["bytes"] + metered["collective_bytes"]])
    counted, metered = np.subtract(totals[1], totals[0])
    print(f"{exchange}: {counted:,} bytes counted, {metered:,} metered: {counted / metered:.3f}")
    assert metered > 10e6
    return counted, metered


@pytest.mark.parametrize("ranks_per_host", [1, 2])
def test_the_interfaces_confirm_the_meter(ranks_per_host):
    counted, metered = counted_and_metered("p2p", ranks_per_host)
    assert metered <= counted <= 1.1 * metered


def test_collectives_move_at_least_what_the_meter_says():
    counted, metered = counted_and_metered("subcomm")
    assert metered <= counted <= 2 * metered


LONG_ROWS = """
import json, sys
import numpy as np
import mpigossip

audit = sys.argv[1] == "True"
mpigossip.run("ring:4", audit=audit)  # the first run starts MPI, with its counters on
from mpi4py import MPI

world, found = MPI.COMM_WORLD, {}
options = {"values": "random", "dim": 20_000, "iterations": 3}
for method in ("metropolis", "one-peer", "push-sum", "rnm"):
    way = {"method": method, "exchange": "p2p", "audit": audit}
    result = mpigossip.run("ring:4", **way, **options)
    if world.rank == 0:
        alone = mpigossip.run("ring:4", method=method, comm=MPI.COMM_SELF, **options)
        np.testing.assert_allclose(result.values, alone.values, atol=1e-12)
        found[method] = result.cost["average"]
for method in ("metropolis", "one-peer", "allreduce"):
    for dtype in (np.float16, np.float64):
        pattern = np.arange(200_000) % 7
        row = (pattern + 12 * world.rank).astype(dtype)
        with mpigossip.Gossip(method=method) as gossip:
            gossip.bind(row).step(12)
        np.testing.assert_allclose(row, pattern + 18, atol=0.1)
if world.rank == 0:
    print(json.dumps(found))
"""


def test_long_rows_are_cut_only_between_hosts_and_each_piece_is_counted(tmp_path):
    (tmp_path / "rows.py").write_text(LONG_ROWS)
    job = ("--script", tmp_path / "rows.py", is_open_mpi())
    found = across_hosts_json(*job, hosts=2, ranks_per_host=2)
    # Of the ring's 8 messages of 160 kB, 4 stay on their hosts.
    pieces = 3 if is_open_mpi() else 1
    assert found["metropolis"]["messages"] == 3 * (4 + 4 * pieces)
    assert found["metropolis"]["bytes"] == 3 * 8 * 160_000
    for sent in found.values():
        assert (sent["wire_messages"], sent["wire_bytes"]) == (sent["messages"], sent["bytes"])


def test_a_forecast_counts_the_pieces_that_the_meter_does(tmp_path):
    shape = {"hosts": 2, "ranks_per_host": 2}
    across_hosts_json("calibrate", "--out", tmp_path, **shape)
    cluster = ("--calibration", tmp_path, "--ranks", 4, "--ranks-per-host", 2)
    rows = ("--graph", "ring:8", "--values", "random", "--iterations", 5)
    for options in (
        ("--method", "metropolis", "--dim", 16_000),  # exactly two pieces under Open MPI
        ("--tau", 5, "--exchange", "p2p", "--dim", 20_000),
    ):
        real = across_hosts_json(*rows, *options, **shape)["cost"]
        for phase, cost in cli_json("predict", *rows, *options, *cluster)["cost"].items():
            assert cost.items() <= real[phase].items(), (options, phase)


def test_only_rank_0_needs_the_files(tmp_path):
    folder = tmp_path / "only on host1"
    folder.mkdir()
    (folder / "edges.txt").write_text("a b\nb c\nc d\nd e\ne a\n")
    (folder / "values.csv").write_text("node,value\na,1\nb,2\nc,3\nd,4\ne,10\n")
    hidden = {"cwd": folder, "private": tmp_path}
    inputs = ("--graph", "edges.txt", "--values", "values.csv")
    across_hosts_json(*inputs, "--iterations", 3, "--checkpoint", "saved", **hidden)
    result = across_hosts_json("--resume", "saved", "--iterations", 200, "--out", "out", **hidden)
    assert (result["average"], result["converged"]) == ([4], True)
    assert json.loads((folder / "out/result.json").read_text())["ranks"] == 4


def test_doctor_finds_a_version_that_differs_between_hosts(tmp_path):
    """This also shows that --private hides its folder."""
    record = tmp_path / "numpy-0.1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: numpy\nVersion: 0.1\n")
    done = across_hosts("doctor", "--json", hosts=3, cwd=tmp_path, private=tmp_path)
    assert done.returncode == 2, done.stderr
    report = json.loads(done.stdout)
    assert "numpy differs between ranks: 0.1 on 1 rank" in report["problems"][0]["problem"]
    assert [ping["hosts"] for ping in report["pings"]] == [["host1", "host2"], ["host1", "host3"]]


def test_the_variables_that_choose_the_library_reach_every_host(tmp_path):
    (library,) = Path(sys.prefix).glob("lib/libmpi.so.[0-9][0-9]")
    (tmp_path / "show.py").write_text("import os; os.write(1, os.environb[b'MPI4PY_LIBMPI'])")
    env = {"MPI4PY_LIBMPI": str(library)}
    done = across_hosts("--script", tmp_path / "show.py", hosts=3, env=env)
    assert done.stdout == str(library) * 3, done.stderr


def test_links_are_no_faster_than_asked():
    (ping,) = across_hosts_json("doctor", hosts=2, rate="200mbit", delay=3)["pings"]
    assert ping["seconds"] >= 0.0029
    assert ping["bytes_per_second"] <= 200e6 / 8


PINGS = """
import json, time
from mpi4py import MPI

world, times = MPI.COMM_WORLD, []
for other, there, back in [(1, 1, 1), (2, 1, 1), (1, 50_000, 1), (1, 1, 50_000)]:
    for _ in range(2):  # the first may open the connection
        start = time.perf_counter()
        if world.rank == 0:
            world.Send(bytes(there), other)
            world.Recv(bytearray(back), other)
        elif world.rank == other:
            world.Recv(bytearray(there), 0)
            world.Send(bytes(back), 0)
    times.append(time.perf_counter() - start)
if world.rank == 0:
    print(json.dumps(times))
"""


def test_described_links_are_routed_and_no_faster_than_described(tmp_path):
    """A reaches B through the router R, and C by its own link, though R is the quicker way."""
    rows = "a,b,delay_ms,mbit A,R,5,2 R,A,5,1 R,B,10,8 R,C,5,8 A,C,60,8 A,X,3000,8 X,B,3000,8"
    (tmp_path / "links.csv").write_text(rows.replace(" ", "\n"))
    (tmp_path / "graph.txt").write_text("A B\nB C\n")
    (tmp_path / "pings.py").write_text(PINGS)
    job = ("--script", "pings.py", "--graph", "graph.txt")
    routed, direct, out, back = across_hosts_json(*job, links="links.csv", cwd=tmp_path)
    assert 0.03 <= routed < 3
    assert direct >= 0.12
    assert out >= 0.2
    assert back >= 0.4


def test_a_run_on_described_links_has_the_model_beside_its_seconds(tmp_path):
    (tmp_path / "links.txt").write_text("0 20 0\n20 0 40\n0 40 0\n")
    job = ("--method", "metropolis", "--exchange", "p2p", "--iterations", 10)
    result = across_hosts_json(*job, links=tmp_path / "links.txt", link_units="rtt_ms")
    assert len(result["environment"]["hosts"]) == 3
    assert result["model_seconds"] == pytest.approx(10 * 0.02)
    assert result["seconds"] >= 0.9 * result["model_seconds"]


@pytest.mark.parametrize(
    ("shape", "phrase"),
    [
        ({"links": "switch:1ms", "hosts": 9}, "8 hosts at most"),
        ({"links": "switch:1ms", "delay": 1}, "leave out --delay"),
        ({"links": "missing.csv"}, "no file"),
    ],
)
def test_links_that_cannot_be_built_are_refused(shape, phrase):
    done = across_hosts(**shape)
    assert (done.returncode, done.stderr.count("error:")) == (2, 1), done.stderr
    assert phrase in done.stderr


def test_a_cut_link_ends_the_job_and_the_checkpoint_resumes(tmp_path):
    saved = tmp_path / "saved"
    command = cluster_command(*ENDLESS, "--timeout", 5, "--checkpoint", saved, hosts=3)
    with started(command, env=ENVIRONMENT) as job:
        wait_for_file(job, saved / "checkpoint.npz")
        switch = descendants(job.pid)[0]
        cut = execute(
            ["nsenter", f"--net=/proc/{switch}/ns/net", "ip", "link", "set", "port3", "down"]
        )
        assert cut.returncode == 0, cut.stderr
        done = finish(job, timeout=60)
    assert done.returncode == 1
    assert "saw no progress for 5 s" in done.stderr
    assert f"--resume {saved}" in done.stderr
    assert is_open_mpi() or "launcher still waits" not in done.stderr
    assert cli_json("--resume", saved, "--iterations", 50)["iterations"] == 50


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_script(tmp_path, how):
    hosts_file = Path("/etc/hosts").read_text()
    command = cluster_command(*ENDLESS, "--checkpoint", tmp_path, hosts=2, delay=1)
    # A shell cannot trap a signal that it inherits as ignored, as a background pytest's would.
    with started(["env", "--default-signal", *command], env=ENVIRONMENT) as job:
        wait_for_file(job, tmp_path / "checkpoint.npz")
        processes = descendants(job.pid)
        assert not Path("/run/netns/host1").exists()
        os.kill(job.pid, how)
        assert finish(job, timeout=30).returncode in (128 + how, -how)
    wait_for(lambda: not any(map(is_running, processes)))
    assert Path("/etc/hosts").read_text() == hosts_file


def test_bad_input_keeps_its_status_across_hosts():
    assert_refused(across_hosts("--tau", 0, hosts=2), "--tau")
