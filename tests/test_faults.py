"""Jobs that are killed, stopped, interrupted or out of disk. None may hang, and none lose work."""

import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from launching import (
    cli,
    cli_json,
    descendants,
    execute,
    finish,
    is_running,
    python_command,
    started,
    wait_for,
    wait_for_file,
)

from mpigossip import resume, run
from mpigossip.results.checkpoint import read_checkpoint

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(not Path("/proc/self").exists(), reason="ranks are found through /proc"),
]
ENDLESS = ("--graph", "ring:12", "--iterations", "1e15")
SOON = 30


def job(ranks, *arguments):
    return started(python_command(ranks, "-m", "mpigossip", *arguments))


def rank_pids(process):
    pids = {}
    for pid in descendants(process.pid):
        variables = Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
        for variable in variables:
            name, _, rank = variable.partition(b"=")
            if name in (b"PMI_RANK", b"OMPI_COMM_WORLD_RANK"):
                pids[int(rank)] = pid
    return pids


def running(process, folder):
    """Waits until the job iterates, and returns its ranks' process ids."""
    wait_for_file(process, folder / "checkpoint.npz")
    return rank_pids(process)


def assert_all_gone(pids):
    wait_for(lambda: not any(map(is_running, pids.values())), SOON)


def test_an_exception_on_one_rank_ends_the_job_and_names_the_rank():
    program = (
        "import sys; from mpi4py import MPI; from mpigossip.cli import main\n"
        "from mpigossip.methods.block import Block\n"
        "if MPI.COMM_WORLD.rank == 2: Block.fast_path = lambda *_: 1 / 0\n"
        "sys.exit(main([]))"
    )
    done = execute(python_command(3, "-c", program), timeout=2 * SOON)
    assert done.returncode == 1
    assert "rank 2 failed: ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("target", ["launcher", 1])
def test_ctrl_c_ends_every_rank(target, tmp_path):
    with job(3, *ENDLESS, "--checkpoint", tmp_path) as process:
        pids = running(process, tmp_path)
        os.kill(pids.get(target, process.pid), signal.SIGINT)
        done = finish(process, SOON)
    assert done.returncode != 0 and "Traceback" not in done.stderr
    assert target == "launcher" or "rank 1 was interrupted" in done.stderr
    assert_all_gone(pids)


@pytest.mark.parametrize(("target", "warning"), [("launcher", signal.SIGUSR1), (2, signal.SIGTERM)])
def test_a_warning_checkpoints_and_stops_with_status_3(target, warning, tmp_path):
    with job(3, *ENDLESS, "--checkpoint", tmp_path) as process:
        os.kill(running(process, tmp_path).get(target, process.pid), warning)
        done = finish(process, SOON)
    reached = read_checkpoint(tmp_path).iteration
    assert done.returncode == 3 and "--resume" in done.stderr
    assert reached > 0 and f"stopped at iteration {reached:,}" in done.stderr


@pytest.mark.parametrize("rank", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_a_stopped_rank_times_out(rank, tmp_path):
    with job(3, *ENDLESS, "--checkpoint", tmp_path, "--timeout", 2) as process:
        pids = running(process, tmp_path)
        os.kill(pids[rank], signal.SIGSTOP)
        done = finish(process, SOON)
    assert done.returncode != 0 and "no progress for 2 s" in done.stderr
    assert_all_gone(pids)


def test_a_healthy_job_with_idle_ranks_does_not_time_out():
    arguments = ("--graph", "path:2", "--values", "random", "--dim", 20_000, "--timeout", 3)
    assert cli_json(*arguments, "--iterations", 3000, ranks=3)["iterations"] == 3000


@pytest.mark.parametrize("kills", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_kill_9_at_any_moment_loses_nothing(kills, tmp_path):
    generator, reached = random.Random(kills), [0]
    problem = ("--graph", "grid:150x150", "--method", "rnm", "--tau", 300, "--iterations", "1e15")
    arguments = (*problem, "--checkpoint", tmp_path, "--checkpoint-every", 0.01)
    for kill in range(kills):
        ranks = 2 + kill % 2
        with job(ranks, *arguments) as process:
            wait_for_file(process, tmp_path / "checkpoint.npz")
            wait_for(lambda: read_checkpoint(tmp_path).iteration > reached[-1])
            pids = rank_pids(process)
            if kill % 2:
                time.sleep(generator.uniform(0, 0.2))
                victim = generator.randrange(ranks)
            else:
                freeze_in_mid_write(pids[0], tmp_path)
                victim = 0
            os.kill(pids[victim], signal.SIGKILL)
            assert finish(process, SOON).returncode != 0
        assert_all_gone(pids)
        reached.append(read_checkpoint(tmp_path).iteration)
        arguments = ("--resume", tmp_path)
    last = reached[-1] + 100
    result = resume(tmp_path, iterations=last)
    unbroken = run("grid:150x150", method="rnm", tau=300, iterations=last)
    np.testing.assert_allclose(result.values, unbroken.values, rtol=1e-12)
    np.testing.assert_allclose(result.duals, unbroken.duals, rtol=1e-10, atol=1e-8)
    assert [file.name for file in tmp_path.iterdir()] == ["checkpoint.npz"]


def freeze_in_mid_write(pid, folder):
    def caught():
        os.kill(pid, signal.SIGSTOP)
        time.sleep(0.005)
        if list(folder.glob(".*.part")):
            return True
        os.kill(pid, signal.SIGCONT)
        return False

    wait_for(caught)


def assert_survives(done, folder):
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "last good checkpoint is intact" in done.stderr
    assert [file.name for file in folder.glob("*checkpoint*")] == ["checkpoint.npz"]
    assert read_checkpoint(folder).iteration == 10


def test_a_failed_write_leaves_the_last_good_checkpoint(tmp_path):
    run("ring:2000", iterations=10, checkpoint=tmp_path)
    # The limit comes after MPI has made its own shared-memory files.
    program = (
        "import resource, sys; from mpi4py import MPI; from mpigossip.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); sys.exit(main())"
    )
    command = python_command(2, "-B", "-c", program, "--resume", tmp_path, "--iterations", 99)
    assert_survives(execute(command), tmp_path)


@pytest.mark.root
def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    run("ring:2000", iterations=10, checkpoint=tmp_path)
    room = 3 * (tmp_path / "checkpoint.npz").stat().st_size // 2
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={room}", "tmpfs", disk], check=True, timeout=30
    )
    try:
        shutil.copy(tmp_path / "checkpoint.npz", disk)
        done = cli("--resume", disk, "--iterations", 99, ranks=2)
        assert "No space left" in done.stderr
        assert_survives(done, disk)
    finally:
        subprocess.run(["umount", disk], check=True, timeout=30)
