"""launch/slurm.sh and `srun` against a real Slurm."""

import json
import sys
import time

import numpy as np
import pytest
from launching import assert_refused, cli_json, is_open_mpi
from one_node_slurm import running_slurm

pytestmark = [pytest.mark.root, pytest.mark.mpi]
LAUNCHERS = ["mpiexec", "srun"]
# Far from converged at the end, so that a wrong resume shows in the values.
PROBLEM = ("--graph", "ring:2000", "--method", "rnm", "--tau", "400", "--window", "50")
ENDLESS = 10**12


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with running_slurm(tmp_path_factory.mktemp("slurm")) as cluster:
        yield cluster


def start_endless_run(slurm, folder, launcher, *options, env=None):
    arguments = (*PROBLEM, "--iterations", ENDLESS, "--checkpoint-every", "0.2", "--json", *options)
    job = slurm.submit(*arguments, cwd=folder, launcher=launcher, env=env)

    def has_checkpointed_progress():
        assert slurm.job(job)["JobState"] != "FAILED", (folder / "stderr").read_text()
        for path in folder.glob("*/checkpoint.npz"):
            with np.load(path) as saved:
                return json.loads(str(saved["header"]))["iteration"] > 0
        return False

    slurm.wait_until(has_checkpointed_progress, "a checkpoint")
    return job


def results(folder):
    """The JSON object of each of the job's lives."""
    lives = (folder / "stdout").read_text().split("\n}\n")
    return [json.loads(text + "}") for text in lives[:-1]]


def release_from_queue(slurm, job):
    """Slurm holds a requeued job back for two minutes."""

    def is_requeued():
        state = slurm.job(job)
        return state["JobState"] == "PENDING" and state["Restarts"] == "1"

    slurm.wait_until(is_requeued, "the requeue")
    time.sleep(2)  # a node turns away a job that it killed within the same second
    assert slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now").returncode == 0


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_doctor_sees_the_allocation(slurm, tmp_path, launcher):
    job = slurm.submit("doctor", "--json", cwd=tmp_path, launcher=launcher, sbatch=["--ntasks=3"])
    assert slurm.exit_status(job) == 0, (tmp_path / "stderr").read_text()
    (report,) = results(tmp_path)
    assert (report["ranks"], report["slurm"]["SLURM_JOB_ID"]) == (3, job)
    assert not any("Slurm" in entry["problem"] for entry in report["problems"])
    assert not list(tmp_path.glob("checkpoint*"))


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize(("size", "ranks"), [(["--nodes=1", "--ntasks-per-node=3"], 3), ([], 30)])
def test_sbatch_sets_the_size_of_the_job(slurm, tmp_path, launcher, size, ranks):
    (tmp_path / "count.py").write_text(
        "from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 0: print(MPI.COMM_WORLD.size)"
    )
    job = slurm.submit("--script", "count.py", cwd=tmp_path, launcher=launcher, sbatch=size)
    assert slurm.exit_status(job) == 0, (tmp_path / "stderr").read_text()
    assert int((tmp_path / "stdout").read_text()) == ranks
    assert ("submit with --ntasks=30" in (tmp_path / "stderr").read_text()) == (not size)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_rank_gets_the_cpus_that_sbatch_gave_its_task(slurm, tmp_path, launcher):
    (tmp_path / "cpus.py").write_text(
        "import os; print(len(os.sched_getaffinity(0)), os.environ['SLURM_CPUS_PER_TASK'])"
    )
    size = ["--ntasks=1", "--cpus-per-task=2"]
    job = slurm.submit("--script", "cpus.py", cwd=tmp_path, launcher=launcher, sbatch=size)
    assert slurm.exit_status(job) == 0, (tmp_path / "stderr").read_text()
    usable, of_step = map(int, (tmp_path / "stdout").read_text().split())
    assert usable >= 2 if launcher == "mpiexec" else of_step == 2


def test_srun_keeps_the_sites_plugin_if_the_library_can_use_it(slurm, tmp_path):
    (tmp_path / "plugin.py").write_text("import os; print(os.environ['SLURM_MPI_TYPE'])")
    with slurm.configured("MpiDefault=none", "MpiDefault=pmix_v4"):
        job = slurm.submit("--script", "plugin.py", cwd=tmp_path, launcher="srun")
        assert slurm.exit_status(job) == 0, (tmp_path / "stderr").read_text()
    plugin = "pmix_v4" if is_open_mpi() else "pmi2"
    assert (tmp_path / "stdout").read_text().split() == [plugin] * 2


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_options_and_status_arrive_intact(slurm, tmp_path, launcher):
    name = "no such; $(file) 'here'.txt"
    job = slurm.submit("--graph", name, cwd=tmp_path, launcher=launcher)
    assert slurm.exit_status(job) == 2
    assert name in (tmp_path / "stderr").read_text()


@pytest.mark.parametrize("options", [("--links", "edges:5ms,1mbit"), ("--method", "async")])
def test_a_run_that_cannot_keep_a_checkpoint_finishes(slurm, tmp_path, options):
    job = slurm.submit("--graph", "ring:6", *options, "--json", cwd=tmp_path, launcher="mpiexec")
    assert slurm.exit_status(job) == 0, (tmp_path / "stderr").read_text()
    assert results(tmp_path)[0]["converged"] and not list(tmp_path.glob("checkpoint*"))


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_warned_job_is_requeued_and_resumes_to_the_same_iterates(slurm, tmp_path, launcher):
    job = start_endless_run(slurm, tmp_path, launcher, env={"MPIGOSSIP_MAX_RESTARTS": "1"})
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    release_from_queue(slurm, job)
    checkpoint = tmp_path / f"checkpoint-{job}"
    (first,) = results(tmp_path)

    def has_gone_on():
        with np.load(checkpoint / "checkpoint.npz") as saved:
            return json.loads(str(saved["header"]))["iteration"] > first["iterations"]

    slurm.wait_until(has_gone_on, "the resumed run")
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    assert slurm.exit_status(job) == 3
    assert "not requeued" in (tmp_path / "stderr").read_text()
    second = results(tmp_path)[1]
    assert (first["reason"], second["resumed_at"]) == ("signal", first["iterations"])

    length = ("--iterations", second["iterations"] + 10)
    cli_json("--resume", checkpoint, *length, "--out", tmp_path / "resumed")
    cli_json(*PROBLEM, *length, "--out", tmp_path / "unbroken")
    resumed, unbroken = (np.load(tmp_path / name / "state.npz") for name in ("resumed", "unbroken"))
    for name in ("values", "duals"):
        scale = np.abs(unbroken[name]).max()
        np.testing.assert_allclose(resumed[name], unbroken[name], rtol=0, atol=1e-10 * scale)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_that_slurm_takes_back_resumes(slurm, tmp_path, launcher):
    job = start_endless_run(slurm, tmp_path, launcher, "--checkpoint", "my folder")
    slurm.run("scontrol", "requeue", job)  # as pre-emption does: TERM to every process
    release_from_queue(slurm, job)
    log = tmp_path / "stderr"
    slurm.wait_until(lambda: "resuming at iteration" in log.read_text(), "the resumed run")
    slurm.run("scancel", job)
    slurm.exit_status(job)
    assert "resuming at iteration 0" not in log.read_text()
    assert slurm.job(job)["Restarts"] == "1"


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_that_is_preempted_with_a_grace_time_resumes(slurm, tmp_path, launcher):
    job = start_endless_run(slurm, tmp_path, launcher)
    urgent = ("--partition=urgent", "--ntasks=4", "--output=/dev/null", "--wrap=true")
    assert slurm.run("sbatch", *urgent).returncode == 0
    release_from_queue(slurm, job)
    log = tmp_path / "stderr"
    slurm.wait_until(lambda: "resuming at iteration" in log.read_text(), "the resumed run")
    preempted_at = slurm.job(job).get("PreemptTime", "None")
    slurm.run("scancel", job)
    slurm.exit_status(job)
    assert preempted_at == "None"  # or the script would take a later failure for a pre-emption
    assert "resuming at iteration 0" not in log.read_text()
    if launcher == "srun":
        assert results(tmp_path)[0]["reason"] == "signal"


def test_one_task_of_an_array_is_requeued_alone(slurm, tmp_path):
    arguments = (*PROBLEM, "--iterations", ENDLESS, "--checkpoint-every", "0.2")
    array = slurm.submit(
        *arguments, cwd=tmp_path, launcher="srun", sbatch=["--ntasks=1", "--array=1-2"]
    )
    slurm.wait_until(lambda: len(list(tmp_path.glob("*/checkpoint.npz"))) == 2, "both tasks")
    other, last = f"{array}_1", f"{array}_2"
    assert slurm.job(last)["JobId"] == array
    slurm.run("scancel", "--batch", "--signal=USR1", last)
    slurm.wait_until(lambda: slurm.job(last)["JobState"] == "PENDING", "the requeue")
    untouched = slurm.job(other)
    slurm.run("scancel", array)
    slurm.exit_status(other)
    assert (untouched["JobState"], untouched["Restarts"]) == ("RUNNING", "0")


def test_slurm_sends_the_warning_that_the_script_asks_for(slurm, tmp_path):
    job = start_endless_run(slurm, tmp_path, "srun", env={"MPIGOSSIP_MAX_RESTARTS": "0"})
    # Slurm looks at time limits twice a minute.
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    assert slurm.exit_status(job) == 3
    assert results(tmp_path)[0]["reason"] == "signal"


@pytest.mark.parametrize("plugin", ["none", "the other library's"])
def test_srun_with_the_wrong_plugin_is_explained(slurm, plugin):
    right, wrong = ("pmix", "pmi2") if is_open_mpi() else ("pmi2", "pmix")
    option = f"--mpi={plugin if plugin == 'none' else wrong}"
    done = slurm.run("srun", option, "--ntasks=3", sys.executable, "-m", "mpigossip")
    assert_refused(done, "does not match", "3 processes", f"srun --mpi={right}")


def test_the_check_tells_an_interactive_shell_from_an_srun_typed_in_it(slurm, tmp_path):
    run = f"{sys.executable} -m mpigossip"
    (tmp_path / "typed").write_text(
        "[ -t 0 ] || exit\n"  # only the first task has the terminal
        f"{run} >alone.log 2>&1; echo $? >statuses\n"
        f"srun --overlap --mpi=none --ntasks=2 {run} >srun.log 2>&1; echo $? >>statuses\n"
    )
    # `script` gives srun the terminal that --pty needs.
    shell = "srun --ntasks=2 --pty bash typed"
    slurm.run("script", "--quiet", "--command", shell, "/dev/null", cwd=tmp_path)
    assert (tmp_path / "statuses").read_text().split() == ["0", "2"]
    assert "does not match" in (tmp_path / "srun.log").read_text()
