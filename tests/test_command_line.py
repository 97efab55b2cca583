"""`python -m mpigossip` as a user meets it."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
from launching import assert_refused, cli, cli_json, execute, python_command

import mpigossip
from mpigossip.cli import main
from mpigossip.engine import progress
from mpigossip.engine.observers.trace import Progress
from mpigossip.options.table import Settings
from mpigossip.problem.files import json_writer, write_files

PHASES = ["schedule", "communicators", "average", "dual", "monitor"]


@pytest.mark.mpi
def test_the_default_run_has_a_node_for_each_rank_and_prints_once():
    done = cli(ranks=5)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("ring:5, 5 nodes") == done.stdout.count("converged in") == 1
    shown = [part for part in (*PHASES, "compute", "total") if f"\n{part} " in done.stdout]
    assert shown == ["schedule", "communicators", "average", "monitor", "compute", "total"]
    assert "–" not in done.stdout and "≥" in done.stdout and "--schedule seeded" in done.stdout


@pytest.mark.mpi
def test_the_json_object_and_the_files(tmp_path):
    arguments = ("--graph", "grid:3x4", "--method", "rnm", "--values", "random", "--dim", 2)
    found = cli_json(*arguments, "--out", tmp_path, "--record", ranks=3)
    assert found == json.loads((tmp_path / "result.json").read_text())
    assert (found["format"], found["tau"], found["ranks"], found["converged"]) == (1, 5, 3, True)
    assert (found["graph"]["nodes"], found["graph"]["edges"]) == (12, 17)
    assert list(found["cost"]) == PHASES
    assert found["partition"]["cut_edges"] > 0 and found["partition"]["balance"] == 1
    assert found["environment"]["oversubscribed"] == (found["environment"]["cores"] < 3)
    with np.load(tmp_path / "state.npz") as state:
        assert state["duals"].shape == (17, 2)
        np.testing.assert_allclose(state["initial"].mean(axis=0), found["average"])
        again = mpigossip.run("grid:3x4", tmp_path / "values.csv", iterations=0)
        np.testing.assert_array_equal(again.values, state["values"])
    with open(tmp_path / "trace.csv") as file:
        trace = list(csv.DictReader(file))
    assert ",".join(trace[0]) == "iteration,relative_error,dual_objective,seconds,bytes,node_bytes"
    assert [int(row["iteration"]) for row in trace] == list(range(found["iterations"] + 1))
    assert float(trace[-1]["relative_error"]) == found["relative_error"]


@pytest.mark.mpi
def test_help_prints_once_with_examples():
    done = cli("--help", ranks=3)
    assert (done.returncode, done.stdout.count("usage:")) == (0, 1)
    assert "mpiexec -n 30 python -m mpigossip" in done.stdout


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("arguments", "text", "phrases"),
    [
        (("--tua", "3"), "", ["did you mean --tau"]),
        (("--tau", "99"), "", ["from 1 to 3"]),
        (("--graph", "FILE"), "1 2\n2 3\n4\n", ["line 3"]),
        (("--graph", "FILE"), "1 2\n2 3\n4 5\n", ["3, 2", "--largest-component"]),
        (("--values", "FILE"), "1\nnan\n3\n", ["line 2"]),
    ],
)
def test_bad_input_ends_every_rank_with_one_message(arguments, text, phrases, tmp_path):
    (tmp_path / "FILE").write_text(text)
    assert_refused(cli(*arguments, ranks=3, cwd=tmp_path), *phrases)


def test_an_earlier_result_is_never_replaced(tmp_path):
    mpigossip.run(out=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert_refused(cli("--out", tmp_path, "--iterations", "1e15"), "earlier run")
    write_files(tmp_path, {"result.json": json_writer("from a job that started at the same time")})
    assert {file: file.read_bytes() for file in before} == before
    assert len(list(tmp_path.glob("run-*/result.json"))) == 1


def test_an_unwritable_folder_is_found_before_the_run():
    assert_refused(cli("--out", "/dev/null/results", "--iterations", "1e15"), "cannot be written")


def test_stopping_short_is_status_3_with_the_reason():
    done = cli("--tol", "1e-30", "--values", "random")
    assert done.returncode == 3 and "float64 cannot reach" in done.stderr


def test_a_dual_objective_that_overflows_is_null_in_strict_json(tmp_path):
    (tmp_path / "values").write_text("1e200\n2e200\n6e200\n")
    found = cli_json("--graph", "path:3", "--values", tmp_path / "values", "--method", "rnm")
    assert found["dual_objective"] is None and found["average"] == [pytest.approx(3e200)]


def test_with_no_mpi_library_it_runs_as_one_process():
    done = cli("--json", env={"MPI4PY_LIBMPI": "/no/such/libmpi.so"})
    found = json.loads(done.stdout)
    assert (done.returncode, found["converged"], found["environment"]["mpi"]) == (0, True, None)
    assert "[mpich]" in done.stderr


@pytest.mark.parametrize(
    ("command", "present", "absent"),
    [
        ("run", "--resume DIR", "--trials"),
        ("rate", "chebyshev", "push-sum"),
        ("sweep", "--tau LIST", "--vary"),
        ("paper", "--trials R, --repeats R", "graph families"),
        ("compare", "default methods:\n  rbk, ", "--checkpoint"),
        ("study", "study FILE [OPTIONS]", "--graph"),
        ("calibrate", "--out FILE.json|DIR", "--graph"),
        ("predict", "--ranks-per-host K", "--timeout"),
        ("doctor", "2 an error was found", "--out"),
    ],
)
def test_each_command_has_its_own_help(capsys, command, present, absent):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert present in text and absent not in text and "examples:" in text


@pytest.mark.mpi
def test_other_ranks_import_little_more_than_numpy():
    program = (
        "import sys; from mpigossip.cli import main; main(['--graph', 'geometric:40']);"
        "from mpi4py import MPI; heavy = {'scipy', 'networkx', 'matplotlib', 'argparse'};"
        "heavy |= {'mpigossip.problem', 'mpigossip.inputs', 'mpigossip.options.request'};"
        "assert MPI.COMM_WORLD.rank == 0 or not heavy & set(sys.modules)"
    )
    done = execute(python_command(2, "-c", program))
    assert done.returncode == 0 and "converged" in done.stdout, done.stderr


def test_progress_forecasts_the_end_and_does_not_flood_a_log(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    run = SimpleNamespace(settings=Settings(tol=1e-6), iteration=0)
    observer = Progress(run)
    for tenth in range(1, 36_000):  # the error falls tenfold in ten minutes, for an hour
        clock[0], run.iteration, run.error = tenth / 10, tenth, 10 ** (-tenth / 6000)
        observer.after_window(None)
    lines = capsys.readouterr().err.splitlines()
    assert 5 < len(lines) < 25
    assert lines[0].endswith("2 s so far, about 60 min left")
