"""A run that is resumed ends where an unbroken one does."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from launching import TESTS, assert_refused, cli, cli_json, execute, on_ranks, python_command

from mpigossip import InputError, Method, load, resume, run

STORED = TESTS / "stored"


def assert_same_run(result, unbroken, unknown=()):
    assert result.iterations == unbroken.iterations
    np.testing.assert_allclose(result.values, unbroken.values, rtol=0, atol=1e-10)
    if unbroken.duals is not None:
        np.testing.assert_allclose(result.duals, unbroken.duals, rtol=0, atol=1e-10)
    for name in set(unbroken.trace) - {"seconds", "bytes", *unknown}:
        np.testing.assert_allclose(result.trace[name], unbroken.trace[name], rtol=1e-7)


def across_rank_counts(folder):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    pair = world.Split(0 if world.rank < 2 else MPI.UNDEFINED)
    cases = [
        {"method": "rnm", "tau": 9, "weights": np.arange(1.0, 13), "exchange": "p2p"},
        {"sampler": "path", "tau": 3, "drop": 0.1, "schedule": "seeded"},
        {"momentum": 0.3, "tau": 2},
        {"method": "accelerated"},
        {"method": "push-sum"},
        {"method": "metropolis"},
    ]
    for index, options in enumerate(cases):
        saved, problem = Path(folder, str(index)), {"values": "random", "dim": 2, "tol": 1e-5}
        if pair:
            first = run(
                "grid:3x4", comm=pair, checkpoint=saved, max_iterations=7, **problem, **options
            )
        result = resume(saved)
        if world.rank == 0:
            assert_same_run(result, run("grid:3x4", comm=MPI.COMM_SELF, **problem, **options))
            this_job = sum(result.per_rank["bytes"])
            totals = [sum(phase["bytes"] for phase in r.cost.values()) for r in (first, result)]
            assert totals[1] == totals[0] + this_job and totals[0] > 0
            assert result.seconds > first.seconds and result.to_dict()["resumed_at"] == 7


@pytest.mark.mpi
def test_every_method_resumes_on_another_number_of_ranks(tmp_path):
    on_ranks(3, across_rank_counts, tmp_path)


def test_resume_needs_no_other_option_and_not_the_input_files(tmp_path):
    (tmp_path / "g.txt").write_text("a b\nb c\nc d\n")
    windows = iter(range(100))
    options = {
        "checkpoint": tmp_path / "saved",
        "out": tmp_path / "out",
        "record": True,
        "tol": 1e-9,
    }
    stopped = run(tmp_path / "g.txt", should_stop=lambda: next(windows) == 2, **options)
    assert stopped.reason == "signal" and not list((tmp_path / "out").iterdir())
    (tmp_path / "g.txt").unlink()
    found = cli_json("--resume", tmp_path / "saved")
    assert found["iterations"] == run("path:4", tol=1e-9).iterations > stopped.iterations
    with np.load(tmp_path / "out" / "samples.npz") as samples:
        assert len(samples["offsets"]) == found["iterations"] + 1
    assert (tmp_path / "out" / "values.csv").read_text().startswith("node,value\na,")
    # A finished run can be resumed again, as a requeued job would, and replaces nothing.
    assert resume(tmp_path / "saved").iterations == found["iterations"]
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == found


def test_options_may_be_repeated_but_not_contradicted(tmp_path):
    run("ring:9", tau=2, iterations=40, checkpoint=tmp_path)
    for change, phrase in (
        ({"tau": 3}, "had tau=2"),
        ({"graph": "ring:8"}, "had graph='ring:9'"),
        ({"iterations": 39}, "behind the checkpoint"),
        ({"tol": 0.9}, "before its last iteration"),
        ({"tua": 2}, "no option"),
    ):
        with pytest.raises(InputError, match=phrase):
            resume(tmp_path, **change)
    with pytest.raises(InputError, match="continue it with resume"):
        run("ring:9", checkpoint=tmp_path)
    assert_same_run(
        resume(tmp_path, graph="ring:9", tau=2, tol=1e-4), run("ring:9", tau=2, tol=1e-4)
    )


def test_a_job_does_not_replace_the_checkpoint_of_one_that_overtook_it(tmp_path):
    def overtake():
        resume(tmp_path, iterations=900)
        return True

    with pytest.raises(InputError, match="another job has saved"):
        run(iterations=500, checkpoint=tmp_path, should_stop=overtake)
    assert resume(tmp_path).to_dict()["resumed_at"] == 900


def test_results_follow_a_checkpoint_to_another_machine(tmp_path):
    laptop, cluster = tmp_path / "laptop", tmp_path / "cluster"
    run(checkpoint=laptop / "saved", out=laptop / "results", should_stop=lambda: True)
    laptop.rename(cluster)
    notes = resume(cluster / "saved").to_dict()["notes"]
    assert f"the results go to {cluster / 'results'}" in notes
    assert (cluster / "results" / "result.json").exists() and not laptop.exists()


def test_repeated_files_are_compared_by_content(tmp_path):
    values, saved = tmp_path / "v.csv", tmp_path / "saved"
    values.write_text("1\n2\n6\n")
    run("path:3", values, iterations=1, checkpoint=saved)
    moved = values.rename(tmp_path / "moved.csv")
    for name in (values, moved):
        assert resume(saved, values=name).average.tolist() == [3]
    values.write_text("1\n2\n9\n")
    for other, phrase in ((values, "differs in content"), ([1, 2, 6], "cannot be compared")):
        with pytest.raises(InputError, match=phrase):
            resume(saved, values=other)


def test_a_replayed_run_may_repeat_its_own_options(tmp_path):
    np.savez(tmp_path / "s.npz", edges=[0, 1, 0, 1], offsets=[0, 1, 2, 3, 4])
    options = {"graph": "path:3", "replay": tmp_path / "s.npz", "sampler": "uniform", "tau": 2}
    run(iterations=1, checkpoint=tmp_path, **options)
    assert_same_run(resume(tmp_path, iterations=4, **options), run(iterations=4, **options))


def test_a_tolerance_met_between_the_rows_of_a_thinned_trace_is_refused(tmp_path):
    problem = {"graph": "ring:300", "tau": 1}
    tol = run(iterations=100_050, **problem).relative_error
    trace = run(iterations=100_055, checkpoint=tmp_path, **problem).trace
    assert trace["relative_error"][-2] > tol
    with pytest.raises(InputError, match="before its last iteration"):
        resume(tmp_path, tol=tol)


@pytest.mark.parametrize("repeat_out", [False, True])
def test_a_job_killed_in_writing_its_results_writes_them_on_resume(repeat_out, tmp_path):
    out, saved = tmp_path / "out", tmp_path / "saved"
    program = (
        "import os, sys, mpigossip, mpigossip.problem.files as values\n"
        "values.write_values = lambda *_: os._exit(9)\n"
        "mpigossip.run(out=sys.argv[1], checkpoint=sys.argv[2], record=True)"
    )
    assert execute(python_command(None, "-c", program, out, saved)).returncode == 9
    assert (out / "state.npz").exists() and not (out / "result.json").exists()
    resume(saved, out=out if repeat_out else None)
    run(out=tmp_path / "unbroken", record=True)
    assert sorted(os.listdir(out)) == sorted(os.listdir(tmp_path / "unbroken"))
    assert (out / "values.csv").read_text() == (tmp_path / "unbroken" / "values.csv").read_text()


@pytest.mark.parametrize("name", ["", "x" * 300])
def test_an_impossible_folder_is_refused(name):
    with pytest.raises(InputError, match=r"^resume"):
        resume(name)


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    unbroken = run("ring:9", method="rnm", iterations=5, checkpoint=tmp_path)
    file = tmp_path / "checkpoint.npz"
    good, generator = file.read_bytes(), np.random.default_rng(0)
    refused = 0
    for place in generator.integers(len(good), size=60):
        flipped = good[:place] + bytes([good[place] ^ 0x10]) + good[place + 1 :]
        for damaged in (flipped, good[:place]):
            file.write_bytes(damaged)
            try:
                assert_same_run(resume(tmp_path), unbroken)
            except InputError as error:
                assert "corrupted" in str(error) and file.read_bytes() == damaged
                refused += 1
    assert refused > 100
    assert_refused(cli("--resume", tmp_path), "truncated or corrupted")


@pytest.mark.parametrize(("name", "phrase"), [("initial", "checksum"), ("format", "upgrade")])
def test_an_edited_or_newer_checkpoint_is_refused(name, phrase, tmp_path):
    run(iterations=1, checkpoint=tmp_path)
    with np.load(tmp_path / "checkpoint.npz") as file:
        arrays = dict(file)
    np.savez(tmp_path / "checkpoint.npz", **arrays | {name: arrays[name] + 1})
    assert zipfile.ZipFile(tmp_path / "checkpoint.npz").testzip() is None
    with pytest.raises(InputError, match=phrase):
        resume(tmp_path)


def test_what_format_1_stored_still_opens(tmp_path):
    """The files are from `--graph grid:3x3 --method rnm --tau 6`, with `--max-iterations 3`."""
    shutil.copy(STORED / "format-1" / "checkpoint.npz", tmp_path)
    options = {"method": "rnm", "tau": 6}
    resumed = resume(tmp_path, out=tmp_path / "out")
    assert_same_run(resumed, run("grid:3x3", **options), unknown=["node_bytes"])
    assert np.isnan(load(tmp_path / "out").trace["node_bytes"]).all()
    replayed = run("grid:3x3", replay=STORED / "format-1" / "samples.npz", iterations=3, **options)
    assert_same_run(replayed, run("grid:3x3", iterations=3, **options))
    read_back = run("grid:3x3", STORED / "format-1" / "values.csv", iterations=0)
    np.testing.assert_allclose(read_back.values, replayed.values)


class Halved(Method):
    def __init__(self, beta=0.3):
        self.beta = beta / 2

    def start(self, state, network):
        state["before"] = state["x"].copy()

    def step(self, state, network):
        x = state["x"]
        state["x"], state["before"] = network.mix(x) + self.beta * (x - state["before"]), x


def test_what_format_2_stored_still_opens(tmp_path):
    """The checkpoint is from `run("ring:12", method=Halved(0.5), iterations=5)`."""
    shutil.copy(STORED / "format-2" / "checkpoint.npz", tmp_path)
    unbroken = run("ring:12", method=Halved(0.5), iterations=20)
    resumed = resume(tmp_path, method=Halved(0.5), iterations=20)
    assert_same_run(resumed, unbroken, unknown=["node_bytes"])
    np.testing.assert_array_equal(resumed.trace["node_bytes"][5:], unbroken.trace["node_bytes"][5:])


class OnArcs(Method):
    """Its state has all that format 3 added: rows for the arcs, views, and a recorded argument."""

    arc_state = ("heard",)

    def __init__(self, share):
        self.half = share / 2

    def start(self, state, network):
        state["heard"] = np.zeros((len(network.arcs), 1))

    def step(self, state, network):
        got, _ = network.send(state["x"][network.arcs.row])
        pull = network.reduce(got + state["heard"], "sum") / (2 * network.degrees[:, None])
        both = np.hstack((state["x"] + self.half * (pull - state["x"]), pull))
        state["both"], state["x"], state["heard"] = both, both[:, :1], got


FORMAT_3 = {
    "own": {"graph": "grid:3x3", "method": OnArcs(0.5), "metrics": {"spread": np.ptp}},
    "dgd": {"graph": "ring:4", "method": "dgd", "objective": "logistic", "batch": 3, "dim": 2},
    "rnm": {"graph": "grid:3x3", "method": "rnm", "tau": 3, "weights": np.arange(1.0, 10)},
    "chebyshev": {
        "graph": [("a", "b"), ("b", "c"), ("c", "d")],
        "method": "chebyshev",
        "mixing": "best-constant",
        "target": "agreement",
        "ignore": "d",
    },
}


@pytest.mark.parametrize("name", FORMAT_3)
def test_what_format_3_stored_still_opens(name, tmp_path):
    """Each checkpoint is from a run with these options, and `iterations=5`."""
    shutil.copy(STORED / "format-3" / f"{name}.npz", tmp_path / "checkpoint.npz")
    options = FORMAT_3[name]
    code = {key: options[key] for key in ("method", "metrics")} if name == "own" else {}
    resumed, unbroken = resume(tmp_path, iterations=20, **code), run(**options, iterations=20)
    assert_same_run(resumed, unbroken)
    assert resumed.to_dict()["node_traffic"] == unbroken.to_dict()["node_traffic"]
    for column in unbroken.metrics or ():
        np.testing.assert_allclose(resumed.metrics[column], unbroken.metrics[column])
