"""What a study ranks and tunes by, what never wins, and what the reports and figures say of it."""

import json

import numpy as np
import pytest
from launching import assert_refused
from studying import command, read_csv

import mpigossip
from mpigossip import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("ignore:the best:mpigossip.InputWarning")
STEPS = [0.001, 0.1, 2]


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().texts]


def classifying():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4)) * [1, 1, 0.2, 0.2]
    y = X @ [1, -1, 12, 9] + rng.logistic(size=400) > 0
    return {
        "objective": mpigossip.Logistic(X, y, l2=1e-4),
        "metrics": {"accuracy": lambda x: np.mean((X @ x.mean(0) > 0) == y)},
        "iterations": 40,
    }


@pytest.mark.parametrize(
    ("by", "best", "word"), [("max:accuracy", max, "highest"), ("accuracy", min, "lowest")]
)
def test_a_metric_ranks_and_tunes_in_the_direction_that_is_asked(by, best, word):
    problem, methods = classifying(), ["nids", "nids[step=0.3]"]
    runs = {
        step: mpigossip.run("ring:8", method="nids", params={"step": step}, **problem)
        for step in (*STEPS, 0.3)
    }
    step = best(STEPS, key=lambda step: runs[step].metrics["accuracy"][-1])
    study = mpigossip.compare(
        "ring:8", methods=methods, tune={"step": STEPS}, by=by, repeats=2, **problem
    )
    summary = study.to_dict()
    assert summary["rows"][0]["tuned"] == {"step": step} and step != 0.1
    assert summary["cheapest"]["accuracy"] == {"best": "nids", "ties": []}
    assert all(f"{word} accuracy" in text for text in (str(study), repr(study)))
    assert str(study).index(f"nids, tuned step={step}") < str(study).index("nids[step=0.3]")
    assert legend(study.plot(x="iteration", y="accuracy"))[0] == f"nids, step={step}"


def test_only_a_metric_can_be_maximised(capsys):
    assert_refused(command(capsys, "compare", "--by", "max:iterations"), "is a cost")
    assert_refused(command(capsys, "compare", "--by", "max:accuracy"), "does not measure accuracy")


@pytest.mark.parametrize("by", ["m", "max:m"])
@pytest.mark.parametrize("methods", [["metropolis", "chebyshev"], ["chebyshev", "metropolis"]])
def test_a_nan_is_never_the_best(by, methods):
    metrics = {"m": lambda x: np.nan if np.ptp(x) > 0.5 else np.ptp(x)}
    options = {"iterations": 20, "metrics": metrics, "by": by, "repeats": 2}
    study = mpigossip.compare("ring:12", methods=methods, **options)
    assert study.to_dict()["cheapest"]["m"] == {"best": "chebyshev", "ties": []}
    assert str(study).index("\nchebyshev") < str(study).index("\nmetropolis")
    tune = {"gamma": [0.1, 1, 0.2]}
    (row,) = mpigossip.compare("ring:8", methods="choco", tune=tune, **options).to_dict()["rows"]
    assert row["tuned"] == {"gamma": 1}


def test_one_trial_with_a_nan_leaves_its_row_without_a_mean():
    def first(x):
        return np.nan if x[0, 0] > 0 else x[0, 0]

    options = {"iterations": 0, "metrics": {"first": first}, "repeats": 6, "redraw": True}
    study = mpigossip.compare("ring:4", "random", methods="metropolis", by="first", **options)
    assert study.to_dict()["rows"][0]["first_mean"] is None is study.to_dict()["cheapest"]["first"]


class Broken(mpigossip.Method):
    def step(self, state, network):
        raise RuntimeError("a slip")


def test_a_failed_method_warns_in_python():
    with pytest.warns(InputWarning, match="Broken failed: RuntimeError: a slip"):
        study = mpigossip.compare("ring:8", methods=[Broken, "metropolis"], repeats=2)
    assert "a slip" in str(study) and "a slip" in study._repr_html_()


def test_any_name_of_a_metric_is_safe_in_files(tmp_path):
    names = ["../val/loss $x$ " + "é" * 200, "=1+1", "'quoted", "cost", "wait_interval", "a,\nb"]
    study = mpigossip.compare(
        "ring:6",
        "random",
        methods=["metropolis"],
        vary={"dim": [1, 2]},
        iterations=5,
        repeats=2,
        metrics=dict.fromkeys(names, np.ptp),
        by=names[0],
        out=tmp_path / "named",
    )
    assert [path.name for path in tmp_path.iterdir()] == ["named"]
    assert len(list((tmp_path / "named").glob("*_by_dim.png"))) == 2
    for table in (tmp_path / "named").glob("*.csv"):
        headings = list(read_csv(table)[0])
        assert any("=1+1" in name for name in headings)
        assert not any(name.startswith("=") for name in headings)
    np.testing.assert_equal(mpigossip.load(tmp_path / "named").curves, study.curves)
    with pytest.raises(InputError, match="column 'seed'"):
        mpigossip.compare("ring:6", metrics={"seed": np.ptp})


def test_a_runs_metric_is_no_formula_in_its_header(tmp_path):
    mpigossip.run("ring:4", metrics={"=1+1": np.ptp}, out=tmp_path)
    assert list(read_csv(tmp_path / "metrics.csv")[0]) == ["iteration", "'=1+1"]
    assert list(mpigossip.load(tmp_path).metrics) == ["iteration", "=1+1"]


def test_a_line_that_stops_short_at_its_last_point_is_still_drawn():
    methods = ["choco[gamma=0.5]", "choco[gamma=1]"]
    options = {"vary": {"n": [4, 40]}, "max_iterations": 30, "repeats": 1}
    assert legend(mpigossip.compare("ring:{n}", methods=methods, **options).plot()) == methods


def test_the_best_over_all_points_is_named_and_categories_have_no_line(tmp_path, no_plots):
    graphs = ["ring:12", "complete:12", "star:12"]
    options = {"methods": ["rbk", "metropolis"], "tune": {"tau": [2, 4]}, "by": "iterations"}
    study = mpigossip.compare(vary={"graph": graphs}, repeats=2, out=tmp_path, **options)
    best = "metropolis at graph=complete:12"
    assert study.to_dict()["cheapest_overall"]["iterations"]["best"] == best
    assert f"Over all the points:\nfewest iterations  {best}" in str(study)
    axes = study.plot().axes[0]
    assert [line.get_linestyle() for line in axes.lines] == ["None", "None"]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == graphs
    assert (tmp_path / "captions.txt").read_text().count("rbk, tau=4") == 3


def test_a_legend_gives_the_tuned_value_at_each_point():
    tune = {"tau": [3, 10]}
    with pytest.warns(InputWarning, match="leaves out a value"):
        study = mpigossip.compare(
            "ring:{n}", methods="rbk", vary={"n": [12, 6]}, tune=tune, by="iterations", repeats=1
        )
    assert legend(study.plot()) == ["rbk, tau=3/10"]


def test_a_report_leaves_out_what_says_nothing(capsys):
    chosen = ("compare", "--graph", "ring:8", "--methods", "rbk,metropolis", "--repeats", 1)
    assert "CPU time" in command(capsys, *chosen).stdout
    alone = command(capsys, "--graph", "ring:8").stdout
    assert "converged in" in alone and "communicators" not in alone
    assert "CPU time" not in command(capsys, *chosen, "--links", "edges:1ms,1mbit").stdout


def test_an_expected_bias_is_no_failure_and_never_wins(capsys, tmp_path, no_plots):
    problem = ("--graph", "ring:8", "--objective", "logistic", "--methods", "dgd,extra")
    done = command(capsys, "compare", *problem, "--repeats", 2, "--out", tmp_path)
    assert done.returncode == 0 and "stopped short" not in done.stderr
    summary = json.loads((tmp_path / "compare.json").read_text())
    dgd, extra = summary["rows"]
    alone = mpigossip.run("ring:8", objective="logistic", method="dgd")
    assert dgd["relative_error_mean"] == alone.relative_error > 0.01
    assert dgd["node_bytes_mean"] == alone.to_dict()["node_traffic"]["bytes"]
    assert dgd["stopped_short"] == {} and extra["floor"] is None
    assert summary["cheapest"]["node_bytes"] == {"best": "extra", "ties": []}
    floor = dgd["floor"]
    early = mpigossip.run(
        "ring:8", objective="logistic", method="dgd", iterations=floor["iteration"]
    )
    assert floor["relative_error"] == pytest.approx(alone.relative_error)
    assert early.relative_error <= 1.1 * alone.relative_error
    assert early.to_dict()["node_traffic"]["bytes"] == floor["node_bytes"] < dgd["node_bytes_mean"]
    assert f"{alone.relative_error:.3g}" in done.stdout.split("dgd (floor)")[1].splitlines()[0]


def test_batches_leave_every_method_its_figures(capsys):
    problem = ("--graph", "ring:8", "--objective", "logistic", "--batch", 4, "--repeats", 1)
    done = command(capsys, "compare", *problem, "--max-iterations", 4000)
    assert done.returncode == 0 and done.stdout.count("levels off at an error of 0.") == 5
    early = command(capsys, "compare", *problem, "--max-iterations", 20, "--methods", "dgd")
    assert early.returncode == 3 and "raise --max-iterations" in early.stderr


def test_momentum_reaches_the_optimisers_that_take_it():
    problem = {"objective": "logistic", "iterations": 10, "params": {"step": 0.05}}
    right = mpigossip.run("ring:4", method="gd", momentum=0.5, **problem).relative_error
    for options in (
        {"methods": "gd,nids", "momentum": 0.5},
        {"methods": "gd[momentum=0.5],nids"},
        {"methods": "gd,nids", "tune": {"momentum": [0, 0.5]}},
    ):
        gd, nids = mpigossip.compare("ring:4", repeats=1, **problem, **options).to_dict()["rows"]
        assert (gd["relative_error_mean"], nids["momentum"]) == (right, 0)


def test_a_payload_scales_the_bytes_and_the_report_says_so():
    study = mpigossip.compare("ring:6", methods="metropolis", payload="1MB", repeats=1)
    (row,) = study.to_dict()["rows"]
    assert row["node_bytes_mean"] == 1e6 * row["node_messages_mean"] and "scaled" in str(study)


def test_a_tuning_among_floors_ends_with_the_lowest():
    options = {"objective": "logistic", "l2": 0.1, "methods": "dgd", "tol": 1e-6, "repeats": 1}
    (row,) = mpigossip.compare("ring:4", tune={"step": [1, 0.2, 0.5]}, **options).to_dict()["rows"]
    assert row["tuned"] == {"step": 0.2} and row["floor"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpigossip.InputWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"methods": [Broken], "vary": {"tol": [0.1, 0.2]}},
        {"should_stop": lambda: True, "vary": {"tau": [1, 2]}, "tune": {"momentum": [0.1, 0.2]}},
        {"should_stop": lambda: True, "by": "max:m", "metrics": {"m": np.ptp}},
        {"metrics": {"m": lambda x: np.nan}, "by": "m", "vary": {"tau": [None, 1]}},
        {"metrics": {"m": lambda x: -np.inf}, "by": "max:m", "vary": {"tau": [1]}},
        {"vary": {"largest_component": [True, False], "iterations": [0, 3], "tau": "1-5"}},
        {"vary": {"links": ["edges:1ms,1mbit", None], "max_iterations": [1, 999]}},
    ],
)
def test_a_study_with_little_to_show_is_written_reported_and_drawn(options, tmp_path):
    study = mpigossip.compare("ring:5", **{"methods": "rbk", "repeats": 2} | options, out=tmp_path)
    opened = mpigossip.load(tmp_path)
    assert str(opened) == str(study) and opened._repr_html_() == study._repr_html_()
    assert opened.plot().axes and opened.plot(x="iteration", y=None).axes
    assert len(list(tmp_path.glob("*.png"))) >= 2
