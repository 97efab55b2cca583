"""The launch scripts, mostly with stand-ins that print their arguments and reach no host."""

import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from launching import ROOT, execute, is_open_mpi

AWKWARD = ["--out", "a b", "", "$(touch evaluated)", 'it\'s "so"; *', "é\\n"]
CORES = "MPIGOSSIP_CORES_PER_RANK"
VERSIONS = {"hydra": "HYDRA build details:", "openmpi": "mpiexec (Open MPI) 5.0.0"}


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def stand_in(folder, family="hydra"):
    """An environment whose mpiexec prints its arguments, one to a line, and exits with 7."""
    program(folder / "bin/python", "exit 1")
    program(
        folder / "bin/mpiexec",
        f'[ "$1" = --version ] && exec echo "{VERSIONS[family]}"\nprintf "%s\\n" "$@"; exit 7',
    )
    return {"MPIGOSSIP_PYTHON": str(folder / "bin/python")}


def launch(script, *arguments, root=ROOT, env=None, **options):
    # The suite may itself have been started by launch/test.sh.
    unset = {name: "" for name in os.environ if name.startswith("MPIGOSSIP_")}
    command = [str(root / "launch" / script), *map(str, arguments)]
    return execute(command, env=unset | (env or {}), timeout=60, **options)


def value_after(option, done):
    words = done.stdout.splitlines()
    return words[words.index(option) + 1]


def assert_script_refused(done, phrase):
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("error:") == 1 and phrase in done.stderr, done.stderr


@pytest.mark.parametrize("family", VERSIONS)
def test_local_passes_options_and_status_intact(tmp_path, family):
    done = launch("local.sh", *AWKWARD, env=stand_in(tmp_path, family), cwd=tmp_path)
    assert done.returncode == 7
    assert done.stdout.splitlines()[-len(AWKWARD) - 2 :] == ["-m", "mpigossip", *AWKWARD]
    assert value_after("-n", done) == "30"
    assert ("--allow-run-as-root" in done.stdout) == (family == "openmpi" and os.geteuid() == 0)


@pytest.mark.parametrize(
    ("family", "ranks", "needed"),
    [("openmpi", 9999, True), ("openmpi", 1, False), ("hydra", 9999, False)],
)
def test_local_oversubscribes_only_when_needed(tmp_path, family, ranks, needed):
    done = launch("local.sh", env=stand_in(tmp_path, family) | {"MPIGOSSIP_RANKS": str(ranks)})
    assert ("--oversubscribe" in done.stdout, value_after("-n", done)) == (needed, str(ranks))


@pytest.mark.parametrize(("family", "option"), [("hydra", "-hosts"), ("openmpi", "--host")])
@pytest.mark.parametrize(
    "text",
    [
        "a:2\nb.example:1\n",
        "a slots=2\nb.example slots=1 max_slots=4\n",
        "a\nb.example\na\n",
        "\ufeff# mine\r\n\r\n  a:2  # first\r\nb.example slots = 1",
    ],
)
def test_every_hostfile_syntax_serves_either_library(tmp_path, family, option, text):
    (tmp_path / "my=hosts").write_bytes(text.encode())
    done = launch("ssh.sh", "my=hosts", *AWKWARD, env=stand_in(tmp_path, family), cwd=tmp_path)
    assert (value_after(option, done), value_after("-n", done)) == ("a:2,b.example:1", "3")
    assert done.stdout.splitlines()[-len(AWKWARD) :] == AWKWARD


@pytest.mark.parametrize(("ranks", "hosts"), [(1, "a:1"), (2, "a:2"), (11, "a:2,b:9")])
def test_only_the_slots_that_get_a_rank_are_named(tmp_path, ranks, hosts):
    (tmp_path / "hosts").write_text("a:2\nb:10\n")
    env = stand_in(tmp_path) | {"MPIGOSSIP_RANKS": str(ranks)}
    assert value_after("-hosts", launch("ssh.sh", "hosts", env=env, cwd=tmp_path)) == hosts


@pytest.mark.parametrize(
    ("family", "option", "value"),
    [("hydra", "-bind-to", "core:3"), ("openmpi", "--map-by", "slot:PE=3")],
)
def test_each_library_is_asked_for_the_cores_of_a_rank(tmp_path, family, option, value):
    env = stand_in(tmp_path, family) | {CORES: "3"}
    assert value_after(option, launch("ssh.sh", ROOT / "hostfiles/localhost", env=env)) == value


def test_intel_mpi_gets_a_machinefile_which_is_then_removed(tmp_path):
    env = stand_in(tmp_path) | {"TMPDIR": str(tmp_path / "scratch")}
    (tmp_path / "scratch").mkdir()
    program(
        tmp_path / "bin/mpiexec",
        '[ "$1" = --version ] && exec echo "Intel(R) MPI Library for Linux* OS"\n'
        '[ "$1" = -machinefile ] && cat "$2"',
    )
    (tmp_path / "hosts").write_text("a\nb slots=3\na\n")
    assert launch("ssh.sh", "hosts", env=env, cwd=tmp_path).stdout == "a:2\nb:3\n"
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("name", ["cluster.mpich", "cluster.openmpi"])
def test_the_templates_hold_thirty_ranks(tmp_path, name):
    done = launch("ssh.sh", ROOT / "hostfiles" / name, env=stand_in(tmp_path))
    assert value_after("-n", done) == "30"


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("a\n$(touch evaluated):2\n", "line 2"),
        ("a;b\n", "not a host name"),
        ("-v\n", "not a host name"),
        ("a:0\n", "1 or more"),
        ("a slots=two\n", "1 or more"),
        ("a:2 slots=3\n", "out of place"),
        ("a b\n", "one host to a line"),
        ("# nothing\n", "names no host"),
    ],
)
def test_a_bad_hostfile_is_refused(tmp_path, text, phrase):
    (tmp_path / "hosts").write_text(text)
    assert_script_refused(launch("ssh.sh", "hosts", env=stand_in(tmp_path), cwd=tmp_path), phrase)
    assert not (tmp_path / "evaluated").exists()


@pytest.mark.parametrize(
    ("command", "variables", "phrase"),
    [
        (["local.sh"], {"MPIGOSSIP_RANKS": "3x"}, "MPIGOSSIP_RANKS"),
        (["local.sh"], {CORES: "0"}, CORES),
        (["local.sh"], {CORES: "9999", "MPIGOSSIP_RANKS": "1"}, "do not fit"),
        (
            ["ssh.sh", ROOT / "hostfiles/localhost"],
            {CORES: "2", "MPIGOSSIP_LAUNCHER_FLAGS": "--bind-to none"},
            "drop one",
        ),
        (["local.sh"], {"MPIGOSSIP_PYTHON": "/no/python"}, "no program"),
        (["local.sh"], {"MPIGOSSIP_PYTHON": "", "MPIGOSSIP_MPI": "lam"}, "mpich, openmpi or site"),
        (["local.sh"], {"MPIGOSSIP_MPIEXEC": "no-mpiexec"}, "no no-mpiexec"),
        (["local.sh", "--out", ":"], {}, "lone ':'"),
        (["local.sh"], {"MPIGOSSIP_ULFM": "yes"}, "1 or 0"),
        (["local.sh"], {"MPIGOSSIP_ULFM": "1"}, "MPIGOSSIP_MPI=openmpi"),
        (["ssh.sh", ROOT / "hostfiles/localhost"], {"MPIGOSSIP_ULFM": "1"}, "Open MPI 5"),
        (["local.sh", "--script", "missing.py"], {}, "needs a Python file"),
        (["ssh.sh", "--json"], {}, "name a hostfile"),
        (["ssh.sh", "missing"], {}, "cannot read"),
        (["ssh.sh", ROOT / "hostfiles/localhost"], {"MPIGOSSIP_RANKS": "5"}, "4 slots"),
        (["slurm.sh"], {"SLURM_JOB_ID": ""}, "sbatch"),
        (["pbs.sh", "--tau", "2"], {}, "put --"),
        (["netns.sh", "--hosts"], {}, "--hosts"),
        (["netns.sh", "--rate=fast"], {}, "100mbit"),
        (["netns.sh", "--delay", "-1"], {}, "milliseconds"),
    ],
)
def test_bad_settings_are_refused(tmp_path, command, variables, phrase):
    assert_script_refused(launch(*command, env=stand_in(tmp_path) | variables), phrase)


def test_a_signal_to_the_script_reaches_the_launcher(tmp_path):
    env = stand_in(tmp_path)
    program(
        tmp_path / "bin/mpiexec",
        '[ "$1" = --version ] && exit\ntrap "echo saved >&2; exit 3" USR1\n'
        "sleep 0.3; kill -USR1 $PPID; for _ in $(seq 100); do sleep 0.1; done",
    )
    done = launch("ssh.sh", ROOT / "hostfiles/localhost", env=env)
    assert (done.returncode, done.stderr) == (3, "saved\n")


def test_pbs_submits_a_job_that_keeps_the_options(tmp_path):
    env = stand_in(tmp_path) | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    program(tmp_path / "bin/qsub", 'printf "%s\\n" "$@"; cat >job')
    submitted = launch("pbs.sh", "-l", "select=2", "--", *AWKWARD, env=env, cwd=tmp_path)
    assert submitted.stdout == "-l\nselect=2\n"
    (tmp_path / "nodes").write_text("a\na\nb\nb\n")
    done = execute(["bash", tmp_path / "job"], env={"PBS_NODEFILE": str(tmp_path / "nodes")})
    assert (done.returncode, value_after("-hosts", done)) == (7, "a:2,b:2")
    assert done.stdout.splitlines()[-len(AWKWARD) :] == AWKWARD
    assert str(tmp_path) in done.stdout.splitlines()
    assert not (tmp_path / "evaluated").exists()


REAL = {"MPIGOSSIP_PYTHON": sys.executable, "SLURM_JOB_ID": ""}
SCRIPTS = [
    ["local.sh"],
    ["ssh.sh", ROOT / "hostfiles/localhost"],
    ["slurm.sh"],
    ["pbs.sh", "-l", "select=2", "--"],
    ["netns.sh", "--hosts", "3"],
]


@pytest.mark.mpi
@pytest.mark.parametrize("command", SCRIPTS, ids=lambda command: command[0])
def test_a_dry_run_prints_the_command_and_does_nothing(tmp_path, command):
    done = launch(*command, "--out", AWKWARD[3], "--dry-run", env=REAL, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    words = shlex.split(done.stdout)
    assert words[words.index("--out") + 1] == AWKWARD[3] and "--dry-run" not in words
    assert not list(tmp_path.iterdir())


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("command", "options", "phrase"),
    [
        (SCRIPTS[0], "compare --tol -1", "--tol"),
        (SCRIPTS[2], "--graph ring:4 --tau 9", "--tau 9"),
        (SCRIPTS[2], "--method async --checkpoint kept", "--checkpoint"),
        (SCRIPTS[3], "--tua 2", "did you mean --tau"),
    ],
)
def test_a_dry_run_has_mpigossip_check_the_options(tmp_path, command, options, phrase):
    done = launch(*command, "--dry-run", *options.split(), env=REAL, cwd=tmp_path)
    assert_script_refused(done, phrase)


def test_a_script_keeps_its_own_dry_run(tmp_path):
    (tmp_path / "mine.py").touch()
    done = launch("local.sh", "--script=mine.py", "--dry-run", env=stand_in(tmp_path), cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (7, "--dry-run")


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ("--checkpoint-every 9", ["--checkpoint=checkpoint-7"]),
        ("run --resume=mine", ["--checkpoint=mine"]),
        ("--links edges:5ms,1mbit", []),
        ("--method=async", []),
        ("doctor", []),
    ],
)
def test_a_slurm_job_gets_a_checkpoint_only_where_it_works(tmp_path, options, added):
    stand_in(tmp_path)
    program(tmp_path / "bin/scontrol", "exit 1")
    env = REAL | {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    env |= {"MPIGOSSIP_MPIEXEC": str(tmp_path / "bin/mpiexec")}
    env |= {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    words = launch("slurm.sh", *options.split(), env=env, cwd=tmp_path).stdout.splitlines()
    assert words[words.index("mpigossip") + 1 :] == [*options.split(), *added]


@pytest.fixture
def clone(tmp_path):
    """A checkout whose environment has a pip that only notes what it was asked to install."""
    root = tmp_path / "a clone"
    shutil.copytree(ROOT / "launch", root / "launch")
    for name in ("pyproject.toml", "setup.py", "core/a.pxi", "mpigossip/a.py", "tests/test_a.py"):
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).touch()
    stand_in(root / ".venv")
    program(root / ".venv/bin/python", '[ "$3" = install ] && echo "$4" >>installs; echo "$@"')
    return root


def test_it_installs_again_only_after_a_change(clone):
    for script in ("local.sh", "local.sh", "test.sh", "local.sh"):
        assert "pip" not in launch(script, root=clone).stdout
    (clone / "core/a.pxi").write_text("changed")
    launch("local.sh", root=clone)
    assert (clone / "installs").read_text().split() == [".[mpich]", ".[mpich,test]", ".[mpich]"]


def test_the_tests_are_found_from_any_folder(clone):
    everything = launch("test.sh", "-q", root=clone, cwd=clone.parent)
    assert everything.stdout.endswith(f"pyproject.toml {clone}/tests -q\n")
    one = launch("test.sh", "a clone/tests/test_a.py::b", root=clone, cwd=clone.parent)
    assert one.stdout.endswith("pyproject.toml a clone/tests/test_a.py::b\n")


def test_set_up_failures_are_explained(clone):
    def local(**env):
        return launch("local.sh", root=clone, env=env)

    assert_script_refused(local(CXX="no-compiler"), "C++ compiler")
    assert_script_refused(local(MPIGOSSIP_VENV=str(clone / "core")), "no virtual environment")
    program(clone / "old/python3", '[ "$1" = -V ] && echo Python 3.8')
    path = f"{clone / 'old'}:{os.environ['PATH']}"
    assert_script_refused(local(MPIGOSSIP_VENV=str(clone / "new"), PATH=path), "3.10 or later")
    program(clone / ".venv/bin/python", '[ "$3" != install ]')
    assert_script_refused(local(), "install.log")
    (clone / ".venv/lib/python3/site-packages/openmpi-5.dist-info").mkdir(parents=True)
    assert_script_refused(local(), "holds openmpi")


@pytest.mark.mpi
@pytest.mark.parametrize("command", [["local.sh"], ["ssh.sh", ROOT / "hostfiles/localhost"]])
def test_a_real_launch_keeps_the_callers_folder_and_the_status(tmp_path, command):
    out = Path("it's $HOME; *")
    env = {"MPIGOSSIP_PYTHON": sys.executable, "MPIGOSSIP_RANKS": "3"}
    done = launch(*command, "--max-iterations", 1, "--out", out, "--json", env=env, cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    assert json.loads(done.stdout)["ranks"] == 3
    assert (tmp_path / out / "result.json").exists()


def run_script(folder, text, script, ranks, **variables):
    """Runs Python text on real ranks of this machine, under local.sh or ssh.sh."""
    (folder / "program.py").write_text(text)
    (folder / "hosts").write_text("localhost:999\n")
    env = {"MPIGOSSIP_PYTHON": sys.executable, "MPIGOSSIP_RANKS": str(ranks), **variables}
    hostfile = ["hosts"] * (script == "ssh.sh")
    return launch(script, *hostfile, "--script", "program.py", env=env, cwd=folder)


@pytest.mark.mpi
def test_a_script_that_fails_on_one_rank_ends_the_job(tmp_path):
    text = "from mpi4py import MPI\n1 / MPI.COMM_WORLD.rank\nMPI.COMM_WORLD.Barrier()"
    assert run_script(tmp_path, text, "local.sh", 2).returncode == 1


@pytest.mark.mpi
@pytest.mark.skipif(sys.platform != "linux", reason="reads the ranks' affinity")
def test_open_mpi_binds_ranks_that_have_a_core_each_and_starts_those_that_do_not(tmp_path):
    cpus = os.sched_getaffinity(0)
    if not is_open_mpi() or not 2 <= len(cpus) <= 16:
        pytest.skip("needs Open MPI and a few cores")
    text = "import os; os.write(1, f'{sorted(os.sched_getaffinity(0))}\\n'.encode())"

    def cpus_of(ranks, script="ssh.sh", **variables):
        variables["PRTE_MCA_rmaps_default_mapping_policy"] = ""
        done = run_script(tmp_path, text, script, ranks, **variables)
        return [set(json.loads(line)) for line in done.stdout.splitlines()]

    (bound,) = cpus_of(1)
    assert bound < cpus
    if len(cpus) >= 2 * len(bound):
        (doubled,) = cpus_of(1, "local.sh", **{CORES: "2"})
        assert len(doubled) == 2 * len(bound)
    assert cpus_of(len(cpus) + 1) == [cpus] * (len(cpus) + 1)


SURVIVE_RANK_1 = """
import ctypes, os, signal
from mpi4py import MPI
# A finalize that waits would hang only one run in thirty, so ask the library whether it will.
assert ctypes.c_bool.in_dll(ctypes.CDLL(MPI.__file__), "ompi_async_mpi_finalize")
comm = MPI.COMM_WORLD
if comm.rank == 1:
    for _ in range(2):
        comm.recv()
    os.kill(os.getpid(), signal.SIGKILL)
comm.send("started", 1)
try:
    comm.recv(source=1)
except MPI.Exception as error:
    os.write(1, b"survived\\n" * (error.Get_error_class() == MPI.ERR_PROC_FAILED))
"""


@pytest.mark.mpi
@pytest.mark.parametrize("script", ["local.sh", "ssh.sh"])
def test_with_ulfm_the_other_ranks_outlive_a_killed_one(tmp_path, script):
    done = run_script(tmp_path, SURVIVE_RANK_1, script, 3, MPIGOSSIP_ULFM="1")
    if is_open_mpi():
        assert (done.returncode, done.stdout) == (0, "survived\n" * 2), done.stderr
    else:
        assert_script_refused(done, "needs Open MPI 5")
