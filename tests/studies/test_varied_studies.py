"""vary, tune and redraw, held against single runs."""

import itertools

import networkx as nx
import numpy as np
import pytest
from launching import assert_refused
from scipy.stats import t as student
from studying import command, command_json, pictures, read_csv

import mpigossip
from mpigossip import InputError, InputWarning
from mpigossip.problem.graphs import spectrum


def iterations(graph, **options):
    return mpigossip.run(graph, **options).iterations


def test_each_point_of_the_product_is_its_own_run(capsys):
    varied = ("--vary", "n=6,9", "--vary", "tol=0.1,0.01", "--vary", "tau=1-2")
    chosen = ("--methods", "rbk,metropolis[label=mine]", "--exchange", "p2p", "--repeats", 1)
    found = command_json(capsys, "compare", "--graph", "ring:{n}", *varied, *chosen)
    points = list(itertools.product((6, 9), (0.1, 0.01), (1, 2)))
    assert [(each["n"], each["tol"], each["tau"]) for each in found["cheapest"]] == points
    rows = iter(found["rows"])
    for (n, tol, tau), cheapest in zip(points, found["cheapest"], strict=True):
        expected = {
            "rbk/p2p": iterations(f"ring:{n}", tol=tol, tau=tau),
            "mine": iterations(f"ring:{n}", tol=tol, method="metropolis"),
        }
        for name, row in zip(expected, rows, strict=False):
            assert (row["name"], row["n"], row["tol"], row["tau"]) == (name, n, tol, tau)
            assert row["iterations_mean"] == expected[name]
        assert cheapest["iterations"]["best"] == min(expected, key=expected.get)


def test_redrawn_trials_are_the_runs_of_their_seeds_and_have_bands(tmp_path):
    options = {"values": "random", "methods": ["metropolis", "chebyshev"], "seed": 3, "repeats": 4}
    study = mpigossip.compare(
        "regular:{n},3", vary={"n": [8, 40]}, redraw=True, out=tmp_path, **options
    )
    assert study.to_dict()["redrawn"] == ["graph", "values"]
    for trial in read_csv(tmp_path / "trials.csv"):
        graph, seed = f"regular:{trial['n']},3", int(trial["seed"])
        assert int(trial["iterations"]) == iterations(
            graph, values="random", method=trial["name"], seed=seed
        )
    assert {"iterations_by_n.png", "node_bytes_by_n.png"} <= pictures(tmp_path)
    opened = mpigossip.load(tmp_path)
    np.testing.assert_equal(opened.curves, study.curves)
    axes, last = opened.plot(x="n", y="iterations").axes[0], study.to_dict()["rows"][2]
    top = last["iterations_mean"] + student.ppf(0.975, 3) * last["iterations_std"] / 2
    assert list(axes.lines[0].get_xdata()) == [8, 40]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)


def test_a_disconnected_draw_is_drawn_again():
    options = {"methods": ["metropolis"], "repeats": 6}
    with pytest.raises(InputError, match="disconnected"):
        for seed in range(6):
            mpigossip.run("geometric:12,0.35", seed=seed, iterations=0)
    summary = mpigossip.compare("geometric:12,0.35", redraw=True, **options).to_dict()
    assert summary["rows"][0]["iterations_std"] > 0 and summary["graph"]["radius"] == 0.35


def test_a_spectrum_is_found_once(monkeypatch):
    calls, find = [], spectrum.dense_slowest_vector
    monkeypatch.setattr(spectrum, "dense_slowest_vector", lambda m: calls.append(1) or find(m))
    mpigossip.compare(nx.lollipop_graph(5, 7), "random", methods=["chebyshev"], redraw=True)
    assert len(calls) == 1


def test_tuning_finds_the_best_on_other_seeds_and_gives_up_early(tmp_path, no_plots):
    gammas, problem = [1e-6, 0.1, 0.5, 1, 50], {"values": "random", "dim": 4}
    study = mpigossip.compare(
        "ring:8",
        methods=["choco", "metropolis"],
        tune={"gamma": gammas},
        by="iterations",
        out=tmp_path,
        **problem,
    )
    tuned, plain = study.to_dict()["rows"]
    tuning = read_csv(tmp_path / "tuning.csv")
    assert min(int(run["seed"]) for run in tuning) == 2**32
    assert max(int(run["iterations"]) for run in tuning) < 30 * tuned["iterations_mean"]
    assert {float(run["gamma"]) for run in tuning} == set(gammas)
    counts = {
        gamma: iterations("ring:8", method="choco", params={"gamma": gamma}, **problem)
        for gamma in gammas[1:-1]
    }
    assert tuned["tuned"] == {"gamma": min(counts, key=counts.get)} == tuned["params"]
    assert plain["tuned"] == {} == dict.fromkeys(tuned["tuned_at_end"])


def test_a_best_value_at_an_end_is_a_warning():
    with pytest.warns(InputWarning, match="best tau of rbk is 4, at an end"):
        study = mpigossip.compare(
            "ring:8", methods=["rbk"], tune={"tau": [2, 4, 1]}, by="iterations"
        )
    assert [row["tau"] for row in study.to_dict()["rows"]] == [4]


class Relaxed(mpigossip.Method):
    def __init__(self, share=1.0):
        self.share = share

    def step(self, state, network):
        state["x"] += self.share * (network.mix(state["x"]) - state["x"])


def test_fixed_iterations_rank_and_tune_by_the_error():
    methods, metrics = [Relaxed, "metropolis"], {"range": np.ptp}
    study = mpigossip.compare(
        "ring:8",
        methods=methods,
        iterations=20,
        tune={"share": [0.5, 1.3, 3]},
        metrics=metrics,
        repeats=1,
    )
    summary = study.to_dict()
    assert [row["iterations_mean"] for row in summary["rows"]] == [20, 20]
    assert summary["rows"][0]["share"] == 1.3
    assert summary["cheapest"]["relative_error"]["best"] == "Relaxed"
    alone = mpigossip.run("ring:8", method="metropolis", iterations=20, metrics=metrics)
    for figure, line in ((study.plot(x="iteration", y="range"), 2), (alone.plot(y="range"), 0)):
        assert figure.axes[0].lines[line].get_ydata() == pytest.approx(alone.metrics["range"])


def test_a_method_that_is_spared_the_failing_links_is_marked(capsys, tmp_path):
    chosen = ("--graph", "ring:8", "--methods", "metropolis,allreduce", "--drop", 0.2)
    done = command(capsys, "compare", *chosen, "--out", tmp_path)
    study, mark = mpigossip.load(tmp_path), "allreduce (without drop)"
    assert mark in done.stdout and mark in (tmp_path / "captions.txt").read_text()
    assert mark in [text.get_text() for text in study.plot().axes[0].get_legend().texts]
    assert study.to_dict()["cheapest"]["iterations"] == {"best": "metropolis", "ties": []}


def test_with_links_a_study_ranks_by_the_model(capsys):
    chosen = ("--graph", "ring:8", "--methods", "rbk,metropolis", "--repeats", 2)
    arguments = ("compare", *chosen, "--links", "edges:{ms}ms,1mbit", "--vary", "ms=1,10")
    found, text = command_json(capsys, *arguments), command(capsys, *arguments).stdout
    alone = mpigossip.run("ring:8", method="metropolis", links="edges:10ms,1mbit").to_dict()
    assert found["rows"][-1]["model_seconds_mean"] == alone["model_seconds"]
    least = min(found["rows"][2:], key=lambda row: row["model_seconds_mean"])
    assert found["cheapest"][1]["model_seconds"]["best"] == least["name"]
    assert len(found["rows"]) == 4 and "p2p" not in text and "least time" not in text


def test_optimisers_are_the_rivals_on_an_objective_and_each_trial_has_its_own_data():
    problem = {"objective": "logistic", "l2": 0.1, "iterations": 9}
    tune = {"mixing": ["metropolis", "sampled"], "tau": [4]}
    study = mpigossip.compare("ring:4", **problem, tune=tune, redraw=True, repeats=2)
    rows = {row["label"]: row for row in study.to_dict()["rows"]}
    assert set(rows) == {"dgd", "extra", "nids", "gradient-tracking", "gd"}
    assert rows["dgd"]["tuned"] == {"mixing": "sampled", "tau": 4} and not rows["gd"]["tuned"]
    runs = [mpigossip.run("ring:4", **problem, method="nids", seed=seed) for seed in (0, 1)]
    gaps = [run.metrics["objective_gap"][-1] for run in runs]
    assert rows["nids"]["objective_gap_mean"] == pytest.approx(np.mean(gaps))
    assert study.plot(y="objective_gap").axes[0].get_ylabel() == "objective gap"


def test_the_curves_start_in_view_and_the_legend_stays_low():
    stalled = [f"choco[compress=random:0.5,gamma=0.00{digit}]" for digit in range(1, 6)]
    methods = [*stalled, "rbk", "rnm", "accelerated", "metropolis", "chebyshev", "allreduce"]
    figure = mpigossip.compare("ring:8", methods=methods, repeats=1, max_iterations=400).plot()
    figure.draw_without_rendering()
    axes = figure.axes[0]
    labels = [text.get_text() for text in axes.get_legend().texts]
    assert len(labels) == 7 and sum("choco" in label for label in labels) == 1
    assert axes.get_xlim()[0] <= 0
    assert axes.get_legend().get_window_extent().height < 0.22 * figure.bbox.height


def test_a_forecast_is_drawn_with_its_intervals():
    forecast = mpigossip.predict("ring:12", tau=[2], latency=1e-3, bandwidth=1e6)
    (whisker,) = forecast.plot().axes[0].collections[0].get_segments()
    assert whisker[:, 0] == pytest.approx(forecast.to_dict()["seconds_interval"])


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (("--graph", "ring:{n}"), "{n} has no values"),
        (("--vary", "n=4,5"), "takes n"),
        (("--vary", "tau"), "KEY=LIST"),
        (("--vary", "tau=1,,2"), "cannot take ''"),
        (("--vary", "tau=1-999999999999"), "100,000 values"),
        (("--vary", "tau=1,2", "--tau", 3), "a value of its own"),
        (("--vary", "method=rbk,rnm"), "--methods"),
        (("--vary", "tau=1,2", "--tune", "tau=1,2"), "both varied and tuned"),
        (("--tune", "tol=0.1,0.2"), "cannot be tuned"),
        (("--tune", "gamma=1,2", "--methods", "rbk"), "takes gamma"),
        (("--tune", "tau=1,99"), "out of range"),
        (("--by", "model_seconds"), "add --links"),
        (("--by", "bytes"), "launch with mpiexec"),
        (("--drop-length", 3), "no effect without --drop"),
        (("--methods", "rbk[label=a],rnm[label=a]"), "labelled a"),
        (("--redraw",), "nothing to draw"),
        (("--repeats", 10**12), "lower --repeats"),
    ],
)
def test_refusals(capsys, tmp_path, arguments, phrase):
    assert_refused(command(capsys, "compare", *arguments, "--out", tmp_path / "new"), phrase)
    assert not (tmp_path / "new").exists()
