"""What a sweep shows: the speedup in τ, by theory and as measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, cast

import numpy as np

from mpigossip.results.study_summary import StudyRow, StudySummary
from mpigossip.studies.experiment import Experiment
from mpigossip.studies.findings import describe
from mpigossip.studies.series import Series
from mpigossip.studies.verdicts import Gain, cheapest, measured_gain, theoretical_gain
from mpigossip.support.arrays import Floats
from mpigossip.theory.affordable import affordable_rates

if TYPE_CHECKING:
    from mpigossip.theory import Rate

_RATE_FIELDS = {
    "rho": "rho",
    "gap": "gap",
    "rho_exact": "exact",
    "rho_uncertainty": "uncertainty",
    "averaging_time_bound": "averaging_time_bound",
}


@dataclass(frozen=True, eq=False)
class _Tau:
    series: Series
    rate: "Rate | None"

    @property
    def tau(self) -> int:
        return self.series.settings.tau or 1


def analyse(experiment: Experiment, should_stop: Callable[[], bool]) -> StudySummary:
    """The summary of a measured sweep, on rank 0."""
    (bench,), summary = experiment.benches, describe(experiment)
    runs = [series.settings for series in bench.series]
    rates: list[Rate] = []
    missing: str | None = "ρ is that of one graph, and each trial had its own"
    if "graph" not in experiment.redrawn:
        rates, missing = affordable_rates(
            bench.problem, runs, lambda: experiment.interrupted or should_stop()
        )
    points = [_Tau(*pair) for pair in zip_longest(bench.series, rates)]
    # τ = 1 is not added unasked: on a cluster it can cost more than all the rest.
    baseline = next((point for point in points if point.series.complete), points[0])
    shared = ("method", "sampler", "drop", "momentum", "exchange", "schedule", "params")
    method = cast(StudySummary, {name: runs[0].select("reported")[name] for name in shared})
    return {
        **summary,
        **method,
        "baseline_tau": baseline.tau,
        "averaging_time_trials_needed": trials_needed(bench.asked.tol),
        "theory_missing": missing,
        "rows": [
            _row(point, previous, baseline, summary)
            for point, previous in zip(points, [None, *points], strict=False)
        ],
        "cheapest": cheapest({point.tau: point.series for point in points}, summary),
    }


def trials_needed(tol: float) -> int:
    """With fewer, not one trial is expected beyond the quantile."""
    return math.ceil(round(1 / max(tol, 1e-300), 6)) or 1


def averaging_time(iterations: Floats, tol: float) -> int:
    """The least k that no more than a share `tol` of the trials exceeded."""
    spared = math.floor(round(min(tol, 1) * len(iterations), 6))
    return int(np.sort(iterations)[-1 - spared]) if spared < len(iterations) else 0


def _row(point: _Tau, previous: _Tau | None, baseline: _Tau, study: StudySummary) -> StudyRow:
    measures, paired = study["measures"], bool(study["redrawn"])
    series, tol = point.series, point.series.settings.tol
    judges = ["iterations", "seconds", *(name for name in measures if name == "model_seconds")]
    work = baseline.tau * baseline.series.sample("iterations")
    row = {
        "tau": point.tau,
        **series.figures(),
        "iterations_linear": float(work.mean()) / point.tau if baseline.series.complete else None,
        **{name: getattr(point.rate, field, None) for name, field in _RATE_FIELDS.items()},
        "averaging_time": (
            averaging_time(series.sample("iterations"), tol) if series.complete else None
        ),
        "averaging_time_enough_trials": len(series.trials) >= trials_needed(tol),
        **_gains("", baseline if point.tau >= baseline.tau else None, point, judges, paired),
        **_gains("step_", previous, point, judges, paired),
        "cost": series.mean_cost(),
        **series.further_figures(measures),
    }
    return cast(StudyRow, row)


def _gains(
    prefix: str, before: _Tau | None, after: _Tau, measures: list[str], paired: bool
) -> dict[str, object]:
    linear = after.tau / before.tau if before else None
    gains = dict.fromkeys(("theory", *measures), Gain())
    if before and linear:
        gains["theory"] = theoretical_gain(before.rate, after.rate, linear)
        for measure in measures:
            gains[measure] = measured_gain(before.series, after.series, measure, linear, paired)
    columns: dict[str, object] = {f"{prefix}speedup_linear": linear}
    for name, gain in gains.items():
        columns[f"{prefix}speedup_{name}"] = gain.ratio
        columns[f"{prefix}superlinear_{name}"] = None if before is after else gain.exceeds
    return columns
