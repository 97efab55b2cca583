import itertools

import numpy as np
import pytest
from launching import assert_refused
from studying import command, command_json, pictures, read_csv

import mpigossip

# τ: ρ by enumeration, and the mean and deviation of a plain serial program's iterations.
RING_30 = {
    1: (0.999271586691, 6000, 109),
    2: (0.998444166266, 2798, 60),
    10: (0.985557099593, 301, 13),
}


def sweep(capsys, graph, tau, trials, *more, status=0):
    arguments = ("sweep", "--graph", graph, "--tau", tau, "--trials", trials, *more)
    return command_json(capsys, *arguments, status=status)


def test_ring_matches_the_reference_and_is_superlinear(capsys):
    found = sweep(capsys, "ring:30", "1,2,10", 100)
    first = found["rows"][0]
    for row, (tau, (rho, mean, deviation)) in zip(found["rows"], RING_30.items(), strict=True):
        assert row["tau"] == tau and row["rho"] == pytest.approx(rho, abs=1e-11)
        assert row["iterations_mean"] == pytest.approx(mean, abs=deviation / 2)
        assert row["iterations_std"] == pytest.approx(deviation, rel=0.3)
        assert row["iterations_linear"] == pytest.approx(first["iterations_mean"] / tau)
        assert row["speedup_theory"] == pytest.approx((1 - rho) / (1 - RING_30[1][0]))
        assert row["averaging_time_enough_trials"]
        assert mean < row["averaging_time"] <= row["averaging_time_bound"]
        verdict = "yes" if tau > 1 else None
        assert row["superlinear_theory"] == row["superlinear_iterations"] == verdict
    assert found["cheapest"]["iterations"] == {"best": 10, "ties": []}
    assert found["cheapest"]["bytes"] is None


def test_the_papers_claim_fails_where_it_is_known_to(capsys):
    row = sweep(capsys, "complete:5", "1,3", 2)["rows"][1]
    assert row["speedup_theory"] == pytest.approx(35 / 12) and row["superlinear_theory"] == "no"
    row = sweep(capsys, "grid:4x4", "1,21,22", 5)["rows"][2]
    assert row["step_speedup_theory"] == pytest.approx(1.008, abs=5e-4)
    assert (row["superlinear_theory"], row["step_superlinear_theory"]) == ("yes", "no")
    assert row["step_superlinear_iterations"] == "not distinguishable"


def test_trials_are_the_runs_of_consecutive_seeds(capsys, tmp_path):
    found = sweep(capsys, "grid:4x4", "4,8", 20, "--seed", 7, "--tol", 0.1, "--out", tmp_path)
    counts = [mpigossip.run("grid:4x4", tau=8, tol=0.1, seed=s).iterations for s in range(7, 27)]
    trials = read_csv(tmp_path / "trials.csv")
    assert [int(t["iterations"]) for t in trials if t["tau"] == "8"] == counts
    row = found["rows"][1]
    least = next(k for k in itertools.count() if np.mean(np.array(counts) > k) <= 0.1)
    assert row["averaging_time"] == least
    assert found["baseline_tau"] == 4 and row["speedup_linear"] == 2
    assert float(read_csv(tmp_path / "sweep.csv")[1]["iterations_mean"]) == np.mean(counts)


def test_trials_go_there_and_back_after_a_warm_up():
    order = []

    class Noted(mpigossip.Method):
        def __init__(self, place):
            self.place = place

        def start(self, state, network):
            order.append(self.place)

        def step(self, state, network):
            state["x"] = network.mix(state["x"])

    mpigossip.compare("ring:6", methods=[Noted], vary={"place": [1, 2, 3]}, repeats=2)
    assert order == [3, 2, 1, 1, 2, 3, 3, 2, 1]


def test_says_when_trials_are_too_few(capsys):
    text = command(capsys, "sweep", "--graph", "ring:8", "--repeats", 1).stdout
    assert "--trials 100 or more" in text
    assert "in iterations  too few trials at τ = 2 to 8" in text


def test_a_trial_that_stopped_short_is_never_averaged_in(capsys):
    found = sweep(capsys, "grid:4x4", "1,4,8", 12, "--max-iterations", 383, status=3)
    short, whole, _ = found["rows"]
    assert 0 < short["stopped_short"]["max-iterations"] < 12
    assert short["iterations_mean"] is short["seconds_mean"] is short["averaging_time"] is None
    assert found["baseline_tau"] == 4 and whole["iterations_mean"] == pytest.approx(69, abs=10)


def test_a_signal_keeps_the_finished_trials():
    asked = itertools.count()
    study = mpigossip.sweep("ring:6", tau=[2, 3], trials=1000, should_stop=lambda: next(asked) > 40)
    found = study.to_dict()
    assert found["interrupted"]
    assert all(0 < row["trials"] < 40 and not row["stopped_short"] for row in found["rows"])


def test_theory_is_left_out_where_it_does_not_apply(capsys):
    found = sweep(capsys, "ring:10", "1,2", 3, "--momentum", 0.2)
    assert "momentum" in found["theory_missing"]
    assert found["rows"][1]["rho"] is found["rows"][1]["superlinear_theory"] is None


def test_theory_has_an_allowance(capsys, monkeypatch):
    monkeypatch.setattr("mpigossip.theory.rates.ALLOWANCE_SECONDS", -1)
    found = sweep(capsys, "ring:10", "1,2", 2)
    assert "`rate`" in found["theory_missing"] and found["rows"][0]["iterations_mean"] > 0


def test_files_are_written_and_never_replaced(capsys, tmp_path):
    arguments = ("sweep", "--graph", "ring:8", "--trials", 2, "--out", tmp_path, "--plot")
    assert command(capsys, *arguments).returncode == 0
    assert pictures(tmp_path) == {"speedup.png", "error.png", "cost.png"}
    kept = (tmp_path / "sweep.json").read_text()
    assert '"format": 1' in kept and '"environment"' in kept
    assert_refused(command(capsys, *arguments), "already holds")
    assert (tmp_path / "sweep.json").read_text() == kept


def test_lists_of_tau():
    def taus(graph, **options):
        return list(mpigossip.sweep(graph, trials=1, max_iterations=0, **options).to_frame()["tau"])

    assert taus("ring:30", tau="5, 1-3,10-30:10,2") == [1, 2, 3, 5, 10, 20, 30]
    assert taus("ring:30", tau="all", sampler="matching", momentum=0.1) == list(range(1, 16))
    assert taus("ring:30") == [1, 2, 5, 10, 20, 30]
    many = taus("ring:30000", momentum=0.1)  # which spares the theory
    assert (many[0], len(many), many[-1]) == (5, 13, 30_000)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (("--tau", "1,x"), "cannot take 'x'"),
        (("--tau", ""), "cannot take"),
        (("--tau", "5-2"), "empty range"),
        (("--tau", "0,1"), "out of range"),
        (("--tau", "1-999999999999"), "100,000 values"),
        (("--tau", "29-31"), "out of range"),
        (("--trials", 0), "--trials"),
        (("--method", "metropolis"), "no τ to sweep"),
        (("--sampler", "neighbourhood"), "no τ to sweep"),
        (("--sampler", "nonesuch"), "no sampler"),
        (("--method", "rnm", "--momentum", 0.3), "makes no sense"),
    ],
)
def test_bad_input_is_refused_before_the_folder_is_made(capsys, tmp_path, arguments, phrase):
    assert_refused(command(capsys, "sweep", *arguments, "--out", tmp_path / "new"), phrase)
    assert not (tmp_path / "new").exists()
