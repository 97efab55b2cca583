"""A study keeps its finished work: through a failing method, a signal, and in study.toml."""

import itertools
import json
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from launching import TESTS, assert_refused, on_ranks, python_command, started, wait_for
from studying import command, command_json, counts, read_csv

import mpigossip
from mpigossip import InputError

pytestmark = [
    pytest.mark.filterwarnings("ignore::mpigossip.InputWarning"),
    pytest.mark.usefixtures("no_plots"),
]
SCALING = {
    "graph": "regular:{n},3",
    "values": "random",
    "vary": {"n": [8, 12]},
    "tune": {"tau": [2, 4]},
    "methods": ["rbk", "chebyshev"],
    "redraw": True,
    "repeats": 3,
}
FAILING = """
import numpy as np
from mpigossip import Method

class Raises(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"])
        if network.iteration == 30:
            raise ZeroDivisionError("mine")

class NaN(Method):
    def step(self, state, network):
        state["x"] = network.mix(state["x"]) * (np.nan if network.iteration == 3 else 1)
"""


class Lazy(mpigossip.Method):
    def __init__(self, share=0.5, unused=None):
        self.share, self.unused = share, unused

    def step(self, state, network):
        state["x"] += self.share * (network.mix(state["x"]) - state["x"])


def test_a_method_that_fails_does_so_alone(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(FAILING)
    chosen = ("--graph", "ring:20", "--methods", "mine.py:Raises,metropolis,mine.py:NaN")
    done = command(capsys, "compare", *chosen, "--repeats", 2, "--out", "kept")
    assert done.returncode == 3 and "Raises failed: ZeroDivisionError: mine" in done.stdout
    raises, plain, nan = read_csv(tmp_path / "kept" / "compare.csv")
    assert "mine" in raises["failure"] and "nan" in nan["failure"] and not plain["failure"]
    assert (
        float(plain["iterations_mean"]) == mpigossip.run("ring:20", method="metropolis").iterations
    )

    assert_refused(command(capsys, "study", "kept/study.toml"), "--allow", "mine.py")
    assert_refused(command(capsys, "study", "kept", "--allow", "other.py"), "--allow")
    assert command(capsys, "study", "kept", "--allow", "mine.py").returncode == 3
    assert_refused(command(capsys, "compare", "--methods", "mine.py:Lost"), "has no Lost")


@pytest.mark.parametrize("calls", [2, 30, 110])
def test_a_stopped_study_goes_on_to_the_same_rows(calls, tmp_path):
    unbroken, asked = mpigossip.compare(**SCALING), itertools.count()
    stopped = mpigossip.compare(**SCALING, out=tmp_path, should_stop=lambda: next(asked) > calls)
    assert stopped.to_dict()["interrupted"]
    assert "unfinished study" in [text.get_text() for text in stopped.plot().axes[0].texts]
    with open(tmp_path / "journal.jsonl", "a") as journal:
        journal.write('{"key": "cut sh')
    with pytest.raises(InputError, match="resume"):
        mpigossip.compare(**SCALING, out=tmp_path)
    with pytest.raises(InputError, match="not that of the saved study"):
        mpigossip.compare(resume=tmp_path, tol=0.5)
    resumed = mpigossip.compare(**SCALING, resume=tmp_path)
    assert counts(resumed) == counts(unbroken) == counts(mpigossip.load(tmp_path))
    assert mpigossip.compare(resume=tmp_path).to_dict() == resumed.to_dict()


def test_a_killed_study_keeps_its_trials(capsys, tmp_path):
    arguments = ("sweep", "--graph", "ring:12", "--tau", "2,3", "--trials", 150)
    journal = tmp_path / "journal.jsonl"
    with started(python_command(None, "-m", "mpigossip", *arguments, "--out", tmp_path)):
        wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 20)
    first = json.loads(journal.read_text().splitlines()[1])
    assert_refused(command(capsys, "compare", "--resume", tmp_path), "resume it with sweep")
    assert counts(command_json(capsys, "sweep", "--resume", tmp_path)) == counts(
        command_json(capsys, *arguments)
    )
    assert float(read_csv(tmp_path / "trials.csv")[0]["seconds"]) == first["figures"]["seconds"]


def test_pythons_objects_are_saved_beside_the_file(capsys, tmp_path):
    graph = nx.grid_2d_graph(2, 3)
    values = {node: [node[0], node[1] ** 2] for node in graph}
    methods = [Lazy(0.7), {"method": "rbk", "tau": 2, "label": "pairs"}]
    study = mpigossip.compare(graph, values, methods=methods, repeats=2, out=tmp_path / "first")
    shutil.move(tmp_path / "first", moved := tmp_path / "moved")
    assert counts(command_json(capsys, "study", moved, "--allow", __file__)) == counts(study)
    np.savez(moved / "saved_values.npz", other=[1])
    assert_refused(
        command(capsys, "study", moved, "--allow", __file__), "saved_values.npz has changed"
    )

    mpigossip.compare("ring:4", methods=["metropolis"], metrics={"top": np.max}, out=tmp_path)
    assert_refused(command(capsys, "study", tmp_path), "metrics that only Python can give")


def saved_inputs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 2))
    ring = np.roll(np.eye(5, dtype=bool), 1, 1)
    ring |= ring.T
    rtt = pd.DataFrame({"from": [*"abc"], "to": [*"bcd"], "rtt_ms": [1.5, 4, 2]}, index=[3, 4, 9])
    fitted = mpigossip.Logistic(X, [*"ab" * 6], l2=0.1, split="sorted", intercept=True)
    return {
        "frame": {"links": rtt, "values": pd.Series([1, 7, 2, 4], index=[*"dcba"])},
        "sparse": {"graph": scipy.sparse.csr_array(ring), "values": pd.Series([1, 2, 9, 4, 0])},
        "arcs": {
            "graph": nx.DiGraph([(2, "a"), ("a", 1), (1, 2), (2, 1)]),
            "directed": True,
            "methods": ["push-sum"],
        },
        "objective": {"graph": "ring:3", "objective": fitted, "methods": ["nids"]},
    }


@pytest.mark.parametrize("name", saved_inputs())
def test_a_saved_object_gives_the_same_rows(name, tmp_path):
    options = {"methods": ["metropolis"], "repeats": 1} | saved_inputs()[name]
    first = mpigossip.compare(**options, out=tmp_path)
    assert counts(mpigossip.study(tmp_path)) == counts(first)


def test_a_changed_input_is_named(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for size in (3, 4):
        nx.write_edgelist(nx.path_graph(size), f"path{size}.txt", data=False)
    chosen = ("--graph", "path{n}.txt", "--vary", "n=3,4", "--methods", "metropolis")
    first = command_json(capsys, "compare", *chosen, "--out", "first")
    monkeypatch.chdir(TESTS)
    assert counts(command_json(capsys, "study", tmp_path / "first")) == counts(first)
    (tmp_path / "path4.txt").write_text("0 1\n")
    assert_refused(command(capsys, "study", tmp_path / "first"), "path4.txt has changed")


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("repeets = 2", "unknown key repeets; did you mean repeats?"),
        ("graph = ring", "not the TOML"),
        ("graph = 2026-01-01", "not the TOML"),
        ('redraw = "no"', "true or false"),
        ("file_format = 2", "upgrade"),
        ('command = "run"', "compare or sweep"),
        ('allow = "os"\nmethods = ["os:abort"]', "unknown key allow"),
        ('methods = ["rbk[sampler=os:abort]"]', "--allow os"),
        ('tune.sampler = ["os:abort"]', "--allow os"),
    ],
)
def test_a_bad_file_is_refused(capsys, tmp_path, text, phrase):
    (tmp_path / "study.toml").write_text(text)
    assert_refused(command(capsys, "study", tmp_path / "study.toml"), phrase)


class RaisesOnRank1(mpigossip.Method):
    def step(self, state, network):
        from mpi4py import MPI

        if network.iteration == 5 and MPI.COMM_WORLD.rank == 1:
            raise ZeroDivisionError("mine")
        state["x"] = network.mix(state["x"])


def spread_and_failing(folder):
    from mpi4py import MPI

    alone = mpigossip.compare(**SCALING, comm=MPI.COMM_SELF)
    given = SCALING if MPI.COMM_WORLD.rank == 0 else {}
    assert counts(mpigossip.compare(**given, spread=True)) == counts(alone)

    def should_stop():
        """The journal is begun after the warm-up, and rank 1 is always dealt a trial."""
        return MPI.COMM_WORLD.rank == 1 and Path(folder, "journal.jsonl").exists()

    options = {"graph": "ring:8", "tau": [1, 2], "trials": 40}
    stopped = mpigossip.sweep(**options, spread=True, out=folder, should_stop=should_stop)
    assert stopped.to_dict()["interrupted"] and 0 < stopped.to_frame()["trials"].sum() < 80
    resumed = mpigossip.sweep(resume=folder)
    assert counts(resumed) == counts(mpigossip.sweep(**options, comm=MPI.COMM_SELF))

    study = mpigossip.compare("ring:12", methods=[RaisesOnRank1, "metropolis"], repeats=2)
    failed, plain = study.to_dict()["rows"]
    assert failed["stopped_short"] == {"failed": 2} and "mine" in failed["failure"]
    assert plain["iterations_mean"] == mpigossip.run("ring:12", method="metropolis").iterations


@pytest.mark.mpi
def test_on_ranks(tmp_path):
    on_ranks(3, spread_and_failing, tmp_path)
