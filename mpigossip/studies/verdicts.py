"""Whether a difference is more than noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scipy.special import stdtrit

from mpigossip.results.study_summary import (
    CONFIDENCE,
    MEASURES,
    NO,
    TOO_FEW,
    UNCLEAR,
    YES,
    Cheapest,
    StudySummary,
    Winner,
)
from mpigossip.studies.series import Series

if TYPE_CHECKING:
    from mpigossip.theory import Rate

# With fewer trials, or a larger ratio, a test that decides nothing shows only a lack of trials.
_ENOUGH_TRIALS, _PLAIN_RATIO = 5, 1.5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Gain:
    """A ratio, and whether it is above the one that it was held against."""

    ratio: float | None = None
    exceeds: str | None = None


def measured_gain(
    before: Series, after: Series, measure: str, against: float, paired: bool = False
) -> Gain:
    """How many times cheaper `after` is, judged by Welch's two-sided test.

    If each trial had a problem of its own, which both solved, the test is on the `paired` trials.
    """
    if not (before.complete and after.complete):
        return Gain()
    samples = before.sample(measure), after.sample(measure)
    old, new = (float(sample.mean()) for sample in samples)
    ratio = old / new if new else None
    if not old and not new:
        return Gain()
    if min(map(len, samples)) < 2:
        return Gain(ratio, TOO_FEW)
    # Trials that all took the same few iterations do not show that the next one would.
    step = 1 if measure == "iterations" else 0
    variances = [
        scale**2 * (sample.var(ddof=1) / len(sample) + (step / len(sample)) ** 2)
        for sample, scale in zip(samples, (1, against), strict=True)
    ]
    if paired and len(samples[0]) == len(samples[1]):
        differences = samples[0] - against * samples[1]
        variances = [differences.var(ddof=1) / len(differences) + (step / len(differences)) ** 2, 0]
    margin = 0.0
    if total := sum(variances):
        freedom = 1 / sum(
            (v / total) ** 2 / (len(sample) - 1)
            for v, sample in zip(variances, samples, strict=True)
        )
        margin = stdtrit(freedom, (1 + CONFIDENCE) / 2) * math.sqrt(total)
    verdict, (low, high) = _judge(old - against * new, margin), sorted((old, against * new))
    lacks_trials = min(map(len, samples)) < _ENOUGH_TRIALS or high > _PLAIN_RATIO * low
    return Gain(ratio, TOO_FEW if verdict == UNCLEAR and lacks_trials else verdict)


def theoretical_gain(before: "Rate | None", after: "Rate | None", against: float) -> Gain:
    """The ratio of the gaps. An estimate counts only if its whole interval agrees."""
    if before is None or after is None:
        return Gain()
    margin = (after.uncertainty or 0) + against * (before.uncertainty or 0)
    excess = after.gap - against * before.gap * (1 + _ROUNDING)
    return Gain(after.gap / before.gap, _judge(excess, margin))


def rate_is_superlinear(rate: "Rate") -> str | None:
    """Over τ = 1, whose gap is always exact."""
    if rate.tau <= 1:
        return None
    linear = rate.tau * rate.gap / rate.speedup
    return _judge(rate.gap - linear * (1 + _ROUNDING), rate.uncertainty or 0)


def _judge(excess: float, margin: float) -> str:
    return YES if excess > margin else NO if excess <= -margin else UNCLEAR


def cheapest(named: Mapping[str | int, Series], study: StudySummary) -> Cheapest:
    """For each measure: the lowest mean, and the others that it does not clearly beat."""
    paired = bool(study["redrawn"])
    complete = {name: series for name, series in named.items() if series.complete}

    def least(measure: str) -> Winner | None:
        samples = {name: series.sample(measure) for name, series in complete.items()}
        means = {name: float(sample.mean()) for name, sample in samples.items() if len(sample)}
        if not means or not (any(means.values()) or measure == "relative_error"):
            return None
        best = min(means, key=means.__getitem__)
        verdicts = {
            name: measured_gain(complete[name], complete[best], measure, 1, paired).exceeds
            for name in means
            if name != best
        }
        ties = [name for name, verdict in verdicts.items() if verdict != YES]
        untested = [
            name for name in ties if verdicts[name] == TOO_FEW and means[name] != means[best]
        ]
        winner = Winner(best=best, ties=ties)
        if untested:
            winner["too_few_trials"] = untested
        return winner

    costs = [name for name in study["measures"] if name in MEASURES and name != "relative_error"]
    ranked = [name for name in costs if MEASURES[name].least]
    return {measure: least(measure) for measure in dict.fromkeys([*ranked, study["by"]])}
