"""Verdicts, held against scipy's tests of the same trials."""

import itertools

import pandas as pd
import pytest
from scipy.stats import ttest_ind, ttest_rel

import mpigossip

LINKS = "edges:1ms,1mbit"


def steps(folder, **options):
    """For each step of a sweep: its verdict, and the two samples that are equal if it is linear."""
    study = mpigossip.sweep(tau="1-15", trials=8, links=LINKS, out=folder, **options)
    trials = pd.read_csv(folder / "trials.csv")
    work = (trials["tau"] * trials["model_seconds"]).groupby(trials["tau"])
    for row in study.to_dict()["rows"][1:]:
        before, after = (work.get_group(tau).to_numpy() for tau in (row["tau"] - 1, row["tau"]))
        yield row["step_superlinear_model_seconds"], before, after


@pytest.mark.parametrize("redraw", [False, True])
def test_a_verdict_is_welchs_test_or_with_redraw_the_paired_one(redraw, tmp_path):
    seen = set()
    # Momentum spares the theory.
    options = {"graph": "ring:20", "values": "random", "momentum": 1e-9, "redraw": redraw}
    for verdict, before, after in steps(tmp_path, **options):
        test = ttest_rel(before, after) if redraw else ttest_ind(before, after, equal_var=False)
        if test.pvalue < 0.05:
            assert verdict == ("yes" if test.statistic > 0 else "no")
        else:
            is_plain = not 1 / 1.5 < before.mean() / after.mean() < 1.5
            assert verdict == ("too few trials" if is_plain else "not distinguishable")
        seen.add(verdict)
    assert {"no", "not distinguishable"} <= seen


@pytest.mark.parametrize(("trials", "verdict"), [(5, "not distinguishable"), (100, "no")])
def test_a_few_equal_counts_prove_little(trials, verdict):
    rows = mpigossip.sweep("ring:22", tau=[21, 22], trials=trials).to_dict()["rows"]
    assert [row["iterations_max"] for row in rows] == [1, 1]
    assert rows[1]["superlinear_iterations"] == verdict


def test_an_estimated_rate_counts_only_if_its_whole_interval_agrees():
    rows = mpigossip.sweep("torus:4x5", tau="16-20", trials=1).to_dict()["rows"]
    seen = set()
    for before, row in itertools.pairwise(rows):
        linear = row["tau"] / before["tau"]
        excess = row["gap"] - linear * before["gap"]
        margin = row["rho_uncertainty"] + linear * before["rho_uncertainty"]
        assert (row["step_superlinear_theory"] == "not distinguishable") == (abs(excess) < margin)
        seen.add(row["step_superlinear_theory"])
    assert "not distinguishable" in seen


def test_an_exactly_linear_speedup_is_not_superlinear():
    study = mpigossip.sweep("ring:30", tau=[1, 3], sampler="matching", trials=1).to_dict()
    assert study["rows"][1]["superlinear_theory"] == "no"
