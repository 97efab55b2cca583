"""What a sweep shows: the speedup in τ, by theory and as measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.studies.bench import Bench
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
class _Point:
    series: Series
    rate: "Rate | None"

    @property
    def tau(self) -> int:
        return self.series.settings.tau or 1


def analyse(bench: Bench, should_stop: Callable[[], bool]) -> dict[str, Any]:
    """The summary of a measured sweep, on rank 0."""
    assert bench.job.problem is not None
    runs = [series.settings for series in bench.series]
    rates, missing = affordable_rates(
        bench.job.problem, runs, lambda: bench.interrupted or should_stop()
    )
    points = [_Point(*pair) for pair in zip_longest(bench.series, rates)]
    # τ = 1 is not added unasked: on a cluster it can cost more than all the rest.
    baseline = next((point for point in points if point.series.complete), points[0])
    shared = ("method", "sampler", "drop", "momentum", "exchange", "schedule", "params")
    return {
        **bench.describe(),
        **{name: runs[0].select("reported")[name] for name in shared},
        "baseline_tau": baseline.tau,
        "averaging_time_trials_needed": trials_needed(bench.asked.tol),
        "theory_missing": missing,
        "rows": [
            _row(point, previous, baseline)
            for point, previous in zip(points, [None, *points], strict=False)
        ],
        "cheapest": cheapest({point.tau: point.series for point in points}),
    }


def trials_needed(tol: float) -> int:
    """With fewer, not one trial is expected beyond the quantile."""
    return math.ceil(round(1 / max(tol, 1e-300), 6)) or 1


def averaging_time(iterations: Floats, tol: float) -> int:
    """The least k that no more than a share `tol` of the trials exceeded."""
    spared = math.floor(round(min(tol, 1) * len(iterations), 6))
    return int(np.sort(iterations)[-1 - spared]) if spared < len(iterations) else 0


def _row(point: _Point, previous: _Point | None, baseline: _Point) -> dict[str, Any]:
    series, tol = point.series, point.series.settings.tol
    figures = series.figures()
    cost = figures.pop("cost")
    work = baseline.tau * baseline.series.sample("iterations")
    return {
        "tau": point.tau,
        **figures,
        "iterations_linear": float(work.mean()) / point.tau if baseline.series.complete else None,
        **{name: getattr(point.rate, field, None) for name, field in _RATE_FIELDS.items()},
        "averaging_time": (
            averaging_time(series.sample("iterations"), tol) if series.complete else None
        ),
        "averaging_time_enough_trials": len(series.trials) >= trials_needed(tol),
        **_gains("", baseline if point.tau >= baseline.tau else None, point),
        **_gains("step_", previous, point),
        "cost": cost,
    }


def _gains(prefix: str, before: _Point | None, after: _Point) -> dict[str, Any]:
    linear = after.tau / before.tau if before else None
    gains = dict.fromkeys(("theory", "iterations", "seconds"), Gain())
    if before and linear:
        gains["theory"] = theoretical_gain(before.rate, after.rate, linear)
        for measure in ("iterations", "seconds"):
            gains[measure] = measured_gain(before.series, after.series, measure, linear)
    columns: dict[str, Any] = {f"{prefix}speedup_linear": linear}
    for name, gain in gains.items():
        columns[f"{prefix}speedup_{name}"] = gain.ratio
        columns[f"{prefix}superlinear_{name}"] = None if before is after else gain.exceeds
    return columns
