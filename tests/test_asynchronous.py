"""Asynchronous dual gossip: a simulation of its protocol, and jobs with slow and dead ranks."""

import json
import os
import signal
import time
from pathlib import Path

import _mpigossip as core
import numpy as np
import oracle
import pytest
from launching import (
    cli,
    execute,
    finish,
    is_open_mpi,
    on_ranks,
    python_command,
    started,
    wait_for_file,
)
from test_faults import rank_pids

from mpigossip import InputError, load, run
from mpigossip.methods.asynchronous import DualShard
from mpigossip.problem.graph import load_graph


def shards_of(graph, owner, initial):
    counts, ids, ends = core.split_edges(graph.edges, owner, owner.max() + 1)
    cuts, far = np.cumsum(counts)[:-1], graph.degrees()[graph.edges[ids, 1]]
    return {
        rank: DualShard(initial[owner == rank], *parts, rank)
        for rank, parts in enumerate(zip(np.split(ends, cuts), np.split(far, cuts), strict=True))
    }


@pytest.mark.parametrize(
    ("edges", "ranks", "dies"),
    [
        ("ring:6", 6, 2),
        ("star:16", 16, 5),
        ([(leaf, 15) for leaf in range(15)], 16, 0),  # the hub owns no edge
        ("complete:8", 8, 0),
        ("torus:4x4", 4, 1),
    ],
)
def test_lost_repeated_and_late_messages_lose_no_mass(edges, ranks, dies):
    graph, rng = load_graph(edges), np.random.default_rng(ranks)
    owner = (np.arange(graph.size) * ranks // graph.size).astype(np.int32)
    initial = rng.normal(size=(graph.size, 2))
    shards, on_the_way = shards_of(graph, owner, initial), []
    for turn in range(1200 * ranks):
        if turn == 10 * ranks:
            del shards[dies]
            for shard in shards.values():
                shard.keep_only(shards)
        rank = int(rng.choice(list(shards)))
        shards[rank].step_inside()
        for peer in shards[rank].borders:
            on_the_way += [(rank, peer, shards[rank].message_for(peer))] * rng.choice(
                3, p=[0.3, 0.5, 0.2]
            )
        while len(on_the_way) > 3 * ranks:
            sender, receiver, message = on_the_way.pop(rng.integers(len(on_the_way)))
            if receiver in shards:
                shards[receiver].receive(sender, message)
        if (
            turn > 10 * ranks
            and turn % 100 == 0
            and np.ptp(np.vstack([s.x for s in shards.values()]), axis=0).max() < 1e-11
        ):
            break
    found = np.vstack([shard.x for shard in shards.values()])
    np.testing.assert_allclose(
        found, np.broadcast_to(initial[owner != dies].mean(axis=0), found.shape), atol=1e-9
    )


def assert_exact(result, tol):
    """On the survivors' own graph, from the result's arrays alone."""
    assert result.converged and result.mass_drift < 1e-13
    if result.values is not None:
        advice = oracle.incidence(result.edges, len(result.nodes)).T @ result.duals
        np.testing.assert_allclose(result.initial + advice, result.values, atol=1e-11)
        np.testing.assert_allclose(result.average, result.initial.mean(axis=0), atol=1e-12)
        error = oracle.relative_error(result.values, result.initial)
        assert error <= tol and result.relative_error == pytest.approx(error, rel=1e-3, abs=1e-14)


def jobs(folder):
    for graph, more in (
        ("ring:4", {}),
        ("star:30", {"drop": 0.3}),
        ("path:3", {}),
        ("grid:6x6", {"slow": {1: 0.002}}),
    ):
        found = run(graph, "random", dim=2, method="async", tol=1e-6, **more)
        assert_exact(found, 1e-6)
        summary = found.to_dict()
        # An update of an inner edge whose link is down sends nothing.
        lost_share = 1 - summary["node_traffic"]["messages"] / (2 * found.iterations)
        assert 0 < lost_share < 0.4 if "drop" in more else lost_share == 0
        assert found.cost["average"]["messages"] > 0 and summary["lost_ranks"] == []
        assert (summary["sleep"]["seconds_max"] > 0) == ("slow" in more)
    way = {"method": "async", "partition": "blocks", "slow": {1: 0.002}, "tol": 1e-10}
    lost = run("ring:8", fail={0: 0.004, 3: 0.008}, out=Path(folder, "lost"), **way)
    assert_exact(lost, 1e-10)
    assert (lost.to_dict()["lost_ranks"], lost.average) == ([0, 3], pytest.approx([4.5]))
    parted = run("path:8", fail={2: 0}, **way)
    assert parted.reason == "disconnected"
    assert parted.to_dict()["parts"] == [
        {"node": 1, "nodes": 4, "ranks": [0, 1]},
        {"node": 7, "nodes": 2, "ranks": [3]},
    ]
    assert run("ring:4", method="async", max_iterations=5, tol=1e-12).reason == "max-iterations"
    assert run("ring:4", "random", method="async", tol=1e-30).reason == "stalled"
    assert run("ring:4", [2, 2, 2, 2], method="async").iterations == 0
    with pytest.raises(InputError, match="let one survive"):
        run("path:2", method="async", fail={0: 1, 1: 1})
    paced = run("ring:4", method="metropolis", slow={2: 0.01}, iterations=5).to_dict()
    assert paced["sleep"]["seconds_max"] >= 0.05 and paced["sleep"]["seconds_min"] == 0


@pytest.mark.mpi
def test_on_four_ranks(tmp_path):
    on_ranks(4, jobs, tmp_path)
    assert load(tmp_path / "lost").nodes.tolist() == [3, 4, 5, 6]


def test_in_one_process():
    assert_exact(run("barbell:5,2", method="async", tol=1e-8), 1e-8)


@pytest.mark.parametrize(
    "options",
    [{"tau": 2}, {"iterations": 5}, {"window": 4}, {"schedule": "seeded"}, {"checkpoint": "x"}],
)
def test_options_that_need_a_schedule_are_refused(options):
    with pytest.raises(InputError, match="has no schedule"):
        run(method="async", **options)


@pytest.mark.mpi
def test_the_report_names_the_parts():
    done = cli("--method", "async", "--graph", "path:3", "--fail", "1:0", ranks=3)
    assert done.returncode == 3 and "lost     rank 1" in done.stdout
    assert "2 parts (1 node with node 1, on rank 0; 1 node with node 3, on rank 2)" in done.stderr


# The file marks the start of the loop, which a slow rank keeps going for about a second.
MARKING = """
import pathlib, sys
from mpigossip.cli import main, process
process.warned = lambda: pathlib.Path("running").touch() or False
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.mpi
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 22), marks=pytest.mark.slow)])
def test_the_survivors_of_real_kills_reach_their_own_mean(seeds, tmp_path):
    if not is_open_mpi():
        pytest.skip("only Open MPI outlives a rank")
    for seed in seeds:
        rng, folder = np.random.default_rng(seed), tmp_path / str(seed)
        folder.mkdir()
        victims = [0] if seed == 0 else rng.choice(4, rng.integers(1, 4), replace=False).tolist()
        options = (
            "--method async --graph complete:10 --partition blocks --tol 1e-11 --slow 4:0.03 "
            "--out out --json --timeline"
        )
        command = python_command(
            5, "-c", MARKING, *options.split(), launcher_options=("--with-ft", "ulfm")
        )
        with started(command, cwd=folder) as process:
            wait_for_file(process, folder / "running")
            pids = rank_pids(process)
            for victim in victims:
                time.sleep(rng.uniform(0, 0.1))
                os.kill(pids[victim], signal.SIGKILL)
            done = finish(process, 60)
        assert done.returncode == 0, (seed, done.stderr)
        assert json.loads(done.stdout)["lost_ranks"] == sorted(victims)
        survivors = [node for node in range(1, 11) if (node - 1) // 2 not in victims]
        np.testing.assert_allclose(load(folder / "out").values[:, 0], np.mean(survivors), atol=1e-9)
        events = json.loads((folder / "out/timeline.json").read_text())["traceEvents"]
        assert {event["pid"] for event in events} == set(range(5)) - set(victims)


@pytest.mark.mpi
def test_a_death_ends_a_study_with_a_message(tmp_path):
    if not is_open_mpi():
        pytest.skip("only Open MPI outlives a rank")
    options = "compare --graph complete:6 --methods async --slow 2:0.03 --tol 1e-9 --repeats 50"
    command = python_command(
        3, "-c", MARKING, *options.split(), launcher_options=("--with-ft", "ulfm")
    )
    with started(command, cwd=tmp_path) as process:
        wait_for_file(process, tmp_path / "running")
        os.kill(rank_pids(process)[1], signal.SIGKILL)
        done = finish(process, 60)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "a rank has died, and only an asynchronous `run` outlives that" in done.stderr


@pytest.mark.mpi
def test_an_audit_under_ulfm_is_refused_with_its_real_cause():
    if not is_open_mpi():
        pytest.skip("only Open MPI outlives a rank")
    done = cli("--audit", ranks=2, launcher_options=("--with-ft", "ulfm"))
    assert "cannot be used with `--with-ft ulfm`; leave one of the two out" in done.stderr
    assert done.returncode == 2 and not done.stdout


# In each attempt the last rank dies, and the one before it a moment later, as the rest recover.
DYING = """
import os, random, signal
from mpigossip.exchange.asynchronous import until_survivors_succeed
from mpigossip.exchange.world import World

def attempt(living):
    if living.rank == living.size - 2 >= 3:
        signal.setitimer(signal.ITIMER_REAL, random.Random(world.rank).uniform(1e-5, {seconds}))
    while len(alive := living.collect_everywhere(world.rank)) > 3:
        if living.rank == living.size - 1:
            os.kill(os.getpid(), signal.SIGKILL)
    return alive

world = World()
print(until_survivors_succeed(world, attempt) == [0, 1, 2], end="")
"""


@pytest.mark.mpi
@pytest.mark.parametrize("seconds", [1e-4, 5e-4, 3e-3])
def test_a_death_during_the_recovery_from_another_harms_no_survivor(seconds):
    if not is_open_mpi():
        pytest.skip("only Open MPI outlives a rank")
    # These deaths fall inside MPI's sends, which its shared-memory queue may not survive.
    options = "--with-ft ulfm --mca btl self,tcp --mca btl_tcp_if_include lo"
    program = DYING.format(seconds=seconds)
    done = execute(python_command(11, "-c", program, launcher_options=options.split()), 60)
    assert (done.returncode, done.stdout) == (0, "True" * 3), done.stderr


def test_a_signal_does_not_advise_the_checkpoint_that_it_refuses():
    from mpigossip.results.run_report import explain_stop

    stopped = (
        run("ring:300", method=method, tol=1e-12, should_stop=lambda: True).to_dict()
        for method in ("async", "rbk")
    )
    assert ["checkpoint" in explain_stop(each) for each in stopped] == [False, True]
