import dataclasses

import numpy as np
import pytest
from scipy.stats import ttest_ind, ttest_rel

from mpigossip.studies.series import Series
from mpigossip.studies.trial import Trial
from mpigossip.studies.verdicts import measured_gain, theoretical_gain
from mpigossip.theory import rate


def series(measure, amounts):
    return Series("", "", [], trials=[Trial(0, "tolerance", {measure: a}) for a in amounts])


def test_redrawn_trials_are_tested_in_pairs():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(60):
        old = rng.uniform(10, 30, 6)
        new = old - rng.normal(0.5, 0.6, 6)
        verdict = measured_gain(
            series("bytes", old), series("bytes", new), "bytes", 1, True
        ).exceeds
        assert (verdict == "not distinguishable") == (ttest_rel(old, new).pvalue > 0.05)
        seen.add(verdict)
    assert seen == {"yes", "not distinguishable"}


def test_measured_verdicts_are_welchs():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(150):
        old, new = rng.normal(rng.uniform(16, 24), 2, 5), rng.normal(10, 0.5, 7)
        test = ttest_ind(old, 2 * new, equal_var=False)
        sure = "yes" if test.statistic > 0 else "no"
        gain = measured_gain(series("seconds", old), series("seconds", new), "seconds", 2)
        assert gain.exceeds == (sure if test.pvalue < 0.05 else "not distinguishable")
        seen.add(gain.exceeds)
    assert len(seen) == 3


@pytest.mark.parametrize(("trials", "verdict"), [(5, "not distinguishable"), (500, "no")])
def test_a_few_equal_counts_prove_little(trials, verdict):
    ones = series("iterations", [1] * trials)
    assert measured_gain(ones, ones, "iterations", 22 / 21).exceeds == verdict


def test_a_large_ratio_that_is_undecided_lacks_trials():
    slow, quick = series("iterations", [12, 20]), series("iterations", [1, 1])
    assert measured_gain(slow, quick, "iterations", 1).exceeds == "too few trials"


def test_an_estimated_rate_counts_only_if_its_whole_interval_agrees():
    one, two = (rate("ring:30", tau=tau) for tau in (1, 2))
    assert theoretical_gain(one, two, 2).exceeds == "yes"
    vague = dataclasses.replace(two, exact=False, uncertainty=two.gap / 10)
    assert theoretical_gain(one, vague, 2).exceeds == "not distinguishable"


def test_an_exactly_linear_speedup_is_not_superlinear():
    one, three = (rate("ring:30", tau=tau, sampler="matching") for tau in (1, 3))
    assert theoretical_gain(one, three, 3).exceeds == "no"
