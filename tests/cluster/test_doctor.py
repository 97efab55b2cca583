"""`doctor`, the ping-pong, and a launcher that does not match the library."""

import json
import os
import sys
from types import SimpleNamespace

import pytest
from launching import assert_refused, cli, cli_json, execute, is_open_mpi, on_ranks, python_command

from mpigossip.cli.doctor import pairs_to_ping
from mpigossip.exchange.environment import one_way_seconds
from mpigossip.exchange.library import find_launcher, srun_plugin
from mpigossip.exchange.world import open_world

NO_LIBRARY = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
OTHER_MPIEXEC = os.environ.get("MPIGOSSIP_TEST_OTHER_MPIEXEC")


def foreign_launcher():
    """What the other library's mpiexec tells rank 0 of 30."""
    if is_open_mpi():
        return {"PMI_RANK": "0", "PMI_SIZE": "30"}
    return {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "30", "PMIX_RANK": "0"}


@pytest.mark.mpi
def test_a_sound_job_is_reported_once():
    done = cli("doctor", ranks=3)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("3 ranks; it matches the library") == 1
    assert "MB/s" in done.stdout and "error" not in done.stdout
    assert ("ULFM is off" if is_open_mpi() else "cannot survive") in done.stdout


@pytest.mark.mpi
def test_doctor_says_whether_a_dead_rank_can_be_survived():
    report = cli_json("doctor", ranks=2)
    assert report["fault_tolerance"] == {"supported": is_open_mpi(), "enabled": False}
    if is_open_mpi():
        done = cli("doctor", ranks=2, launcher_options=["--with-ft", "ulfm"])
        assert "this job can survive" in done.stdout


NARROWS_ITSELF_ON_RANK_0 = """
import os, subprocess, sys
cores = os.sched_getaffinity(0)
if os.environ.get("PMI_RANK") == "0":
    os.sched_setaffinity(0, {min(cores)})
command = [sys.executable, "-m", "mpigossip", "--graph", "path:2", "--json"]
widen = lambda: os.sched_setaffinity(0, cores)
sys.exit(subprocess.call(command, close_fds=False, preexec_fn=widen))
"""


@pytest.mark.mpi
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_ranks_choose_one_thread_level_while_a_launcher_examines_the_cores():
    """MPICH's launcher binds itself to each core in turn, and ranks at different levels hang."""
    done = execute(python_command(2, "-c", NARROWS_ITSELF_ON_RANK_0), timeout=60)
    assert done.returncode == 0 and json.loads(done.stdout)["converged"]


@pytest.mark.mpi
def test_the_thread_level_is_honoured_and_recorded():
    result = cli_json("--graph", "ring:4", ranks=2, env={"MPI4PY_RC_THREAD_LEVEL": "funneled"})
    assert result["environment"]["thread_level"] == "funneled"
    assert cli_json("doctor")["thread_level"] == "multiple"
    assert_refused(cli(env={"MPI4PY_RC_THREAD_LEVEL": "many"}), "'many'", "serialized")


@pytest.mark.parametrize(
    ("vendor", "major", "description", "site_default", "plugin"),
    [
        ("MPICH", 3, "MPI VERSION    : CRAY MPICH version 8.1.28", "cray_shasta", "cray_shasta"),
        ("MPICH", 3, "MPI VERSION    : CRAY MPICH version 7.7.20", "(null)", "none"),
        ("MPICH", 5, "MPICH configure: --with-pm=hydra", "cray_shasta", "pmi2"),
        ("MPICH", 5, "MPICH configure: --with-pmix=/usr", "pmix", "pmix"),
        ("Intel MPI", 2021, "Intel(R) MPI Library", "none", "pmi2"),
        ("Open MPI", 5, "Open MPI", "pmi2", "pmix"),
        ("Open MPI", 4, "Open MPI", "pmi2", "pmi2"),
    ],
)
def test_srun_keeps_a_sites_plugin_that_suits_the_library(
    monkeypatch, vendor, major, description, site_default, plugin
):
    library = SimpleNamespace(
        get_vendor=lambda: (vendor, (major, 0, 0)), Get_library_version=lambda: description
    )
    monkeypatch.setattr("mpigossip.exchange.library.load_mpi", lambda: library)
    assert srun_plugin(site_default) == plugin


START_MPI_WITH_A_HANDLER = """
import ctypes, signal, mpi4py
mpi4py.rc(initialize=False, finalize=True)
from mpigossip.exchange.library import default_communicator
signal.signal(signal.SIGUSR1, lambda *_: None)
before = ctypes.pythonapi.PyOS_getsig(signal.SIGUSR1)
default_communicator()
assert ctypes.pythonapi.PyOS_getsig(signal.SIGUSR1) == before
"""


@pytest.mark.mpi
def test_the_library_is_not_left_holding_the_warning_signal():
    done = execute(python_command(2, "-c", START_MPI_WITH_A_HANDLER))
    assert done.returncode == 0, done.stderr


def ping_between_two_of_three():
    with open_world() as world:
        seconds = one_way_seconds(world, 2, 1, size=4096, seconds=0.01)
        assert seconds > 0 and world.collect_everywhere(seconds) == [seconds] * 3
        with pytest.raises(ValueError, match="not two"):
            one_way_seconds(world, 1, 1)


@pytest.mark.mpi
def test_every_rank_learns_the_same_ping():
    on_ranks(3, ping_between_two_of_three)


@pytest.mark.mpi
def test_a_foreign_launcher_is_refused_and_doctor_still_reports():
    assert_refused(cli(env=foreign_launcher()), "does not match", "30 processes", "launch with")
    report = cli_json("doctor", env=foreign_launcher(), status=2)
    assert report["mpi"] and report["launcher"]["processes"] == 30 and not report["ok"]
    assert "launch with" in report["problems"][0]["cure"]


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.skipif(not OTHER_MPIEXEC, reason="MPIGOSSIP_TEST_OTHER_MPIEXEC is not set")
@pytest.mark.parametrize("processes", [2, 30])
def test_the_other_librarys_real_mpiexec(processes):
    flags = [] if is_open_mpi() else ["--oversubscribe", "--allow-run-as-root"]
    command = [OTHER_MPIEXEC, *flags, "-n", str(processes), sys.executable, "-m", "mpigossip"]
    assert_refused(execute(command), "does not match", f"{processes} processes")
    done = execute([*command, "doctor", "--json"])
    assert (done.returncode, json.loads(done.stdout)["ok"]) == (2, False)


def test_without_a_library():
    alone = cli_json("doctor", env=NO_LIBRARY)
    assert alone["mpi"] is None and "pip install" in alone["problems"][0]["cure"]
    launched = cli("doctor", env=NO_LIBRARY | {"PMI_RANK": "0", "PMI_SIZE": "4"})
    assert launched.returncode == 2
    assert "finds no MPI library" in launched.stdout and "cure: install" in launched.stdout


def test_the_shell_of_an_interactive_step_is_no_launcher(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert find_launcher().size == 4
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert find_launcher() is None


@pytest.mark.mpi
def test_a_foreign_mpiexec_and_an_unused_allocation_are_noticed(tmp_path):
    mpiexec = tmp_path / "mpiexec"
    mpiexec.write_text(f"#!/bin/sh\necho {'HYDRA' if is_open_mpi() else 'Open MPI'}\n")
    mpiexec.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    report = cli_json("doctor", env=env | {"SLURM_NTASKS": "8", "SLURM_JOB_NUM_NODES": "1"})
    allocation, launcher = sorted(entry["problem"] for entry in report["problems"])
    assert "SLURM_NTASKS is 8, but this job has 1 rank" in allocation
    assert str(mpiexec) in launcher and report["ok"]
    keys = "format ok mpi thread_level fault_tolerance launcher slurm executable versions ranks"
    assert set(report) == {*keys.split(), "hosts", "pings", "problems"}


@pytest.mark.mpi
def test_versions_that_differ_name_their_ranks(tmp_path):
    for package in ("numpy", "scipy"):
        (folder := tmp_path / f"{package}-0.1.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 0.1\n")
    doctor = ["-m", "mpigossip", "doctor", "--json"]
    odd_rank = ["-n", "1", "env", f"PYTHONPATH={tmp_path}", sys.executable, *doctor]
    done = execute([*python_command(1, *doctor), ":", *odd_rank])
    problems = {entry["problem"].split()[0]: entry for entry in json.loads(done.stdout)["problems"]}
    assert (problems["numpy"]["severity"], problems["scipy"]["severity"]) == ("error", "warning")
    assert "0.1 on 1 rank, from rank 1 on" in problems["numpy"]["problem"]
    assert done.returncode == 2


def test_pings_cover_one_host_and_each_link_from_the_first():
    assert pairs_to_ping(["a", "b", "b", "c", "a"]) == [(1, 2), (0, 1), (0, 3)]
    assert pairs_to_ping(["a"]) == []
