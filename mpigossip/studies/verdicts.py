"""Whether a difference is more than noise: the cheapest settings, and a sweep's speedups."""

import math
from collections.abc import Mapping
from typing import Any

from scipy.special import stdtrit

from mpigossip.results.tables import CONFIDENCE, COSTS, NO, TOO_FEW, UNCLEAR, YES, Columns
from mpigossip.support.arrays import Summary

# With fewer trials, or a larger ratio, a test that decides nothing shows only a lack of trials.
_ENOUGH_TRIALS, _PLAIN_RATIO = 5, 1.5

Samples = Mapping[Any, Columns]  # by the `curve` of a row that has means: its trials' figures


def _judge(excess: float, margin: float) -> str:
    """Whether an `excess` that is known to within a `margin` is above 0."""
    if excess > margin:
        return YES
    return NO if excess <= -margin else UNCLEAR


def is_superlinear(gap: float, linear_gap: float, uncertainty: float) -> str:
    """Of a gap 1 − ρ. An estimate counts only if its whole interval agrees."""
    return _judge(gap - linear_gap * (1 + 1e-9), uncertainty)  # rounding must not say yes


def _exceeds(study: Summary, measure: str, old: Any, new: Any, factor: float = 1) -> str:
    """Whether the mean of the sample `old` is above `factor` times that of `new`, by Welch's test.

    If each trial had a problem of its own, which both solved, the test is on the paired trials.
    """
    trials = min(len(old), len(new))
    if trials < 2:
        return TOO_FEW
    # Trials that all took the same few iterations do not show that the next one would.
    step = 1 if measure == "iterations" else 0
    samples = [(old, step), (factor * new, factor * step)]
    if study["redrawn"] and len(old) == len(new):
        samples = [(old - factor * new, step)]
    variances = [(x.var(ddof=1) / len(x) + (step / len(x)) ** 2, len(x)) for x, step in samples]
    margin = 0
    if total := sum(variance for variance, _ in variances):
        freedom = 1 / sum((variance / total) ** 2 / (count - 1) for variance, count in variances)
        margin = stdtrit(freedom, (1 + CONFIDENCE) / 2) * math.sqrt(total)
    verdict = _judge(old.mean() - factor * new.mean(), margin)
    low, high = sorted((abs(old.mean()), abs(factor * new.mean())))
    lacks_trials = trials < _ENOUGH_TRIALS or high > _PLAIN_RATIO * low
    return TOO_FEW if verdict == UNCLEAR and lacks_trials else verdict


def cheapest(study: Summary, rows: list[Summary], samples: Samples, name: str) -> Summary:
    """For each measure: the best row, and those that it does not clearly beat, by their `name`."""
    found: Summary = {}
    named = [measure for measure in COSTS if COSTS[measure].winner and measure in study["measures"]]
    for measure in (*named, study["by"]):
        sign = -1 if study["maximise"] and measure == study["by"] else 1
        scores = {
            row[name]: sign * samples[row["curve"]][measure]
            for row in rows
            if row[f"{measure}_mean"] is not None and not (row["floor"] and measure in COSTS)
        }
        means, found[measure] = {key: scores[key].mean() for key in scores}, None
        if any(means.values()) or (means and measure not in COSTS):
            best = min(means, key=means.__getitem__)
            verdicts = {key: _exceeds(study, measure, scores[key], scores[best]) for key in scores}
            ties = [key for key in scores if key != best and verdicts[key] != YES]
            found[measure] = {"best": best, "ties": ties}
            if unsure := [k for k in ties if verdicts[k] == TOO_FEW and means[k] != means[best]]:
                found[measure]["too_few_trials"] = unsure
    return found


def add_speedups(sweep: Summary, samples: Samples, rates: list[Any]) -> None:
    """Adds a sweep's own fields to its summary. `rates` are the theory's for the first rows."""
    rows, tol = sweep["rows"], sweep["tol"]
    converged = [row for row in rows if row["tau"] in samples and not row["floor"]]
    # τ = 1 is not added unasked: on a cluster it can cost more than all the rest.
    baseline = (converged or rows)[0]
    # With fewer trials, not one is expected beyond the quantile.
    needed = math.ceil(round(1 / max(tol, 1e-300), 6)) or 1
    sweep |= {"baseline_tau": baseline["tau"], "averaging_time_trials_needed": needed}

    def speedup(before: Summary, after: Summary, judge: str) -> tuple[Any, Any]:
        """The gain in a measure or by theory, and whether it is superlinear."""
        linear = after["tau"] / before["tau"]
        if judge == "theory":
            if before["gap"] and after["gap"]:
                margin = (after["rho_uncertainty"] or 0) + linear * (before["rho_uncertainty"] or 0)
                verdict = is_superlinear(after["gap"], linear * before["gap"], margin)
                return after["gap"] / before["gap"], verdict
        elif before in converged and after in converged and after[f"{judge}_mean"]:
            old, new = samples[before["tau"]][judge], samples[after["tau"]][judge]
            return float(old.mean() / new.mean()), _exceeds(sweep, judge, old, new, linear)
        return None, None

    judges = [
        "theory",
        *(m for m in sweep["measures"] if m in ("iterations", "seconds", "model_seconds")),
    ]
    for index, row in enumerate(rows):
        tau, rate = row["tau"], rates[index].to_dict() if index < len(rates) else {}
        row |= {name: rate.get(name) for name in ("rho", "gap", "averaging_time_bound")}
        row |= {f"rho_{name}": rate.get(name) for name in ("exact", "uncertainty")}
        row["averaging_time_enough_trials"] = row["trials"] >= needed
        row["iterations_linear"] = row["averaging_time"] = None
        if converged:
            row["iterations_linear"] = baseline["iterations_mean"] * baseline["tau"] / tau
        if row in converged:  # the least k that no more than a share `tol` of the trials exceeded
            counts = sorted([0, *samples[tau]["iterations"]], reverse=True)
            row["averaging_time"] = int(counts[int(round(min(tol, 1) * row["trials"], 6))])
        befores = {"": baseline if tau >= baseline["tau"] else None}
        befores["step_"] = rows[index - 1] if index else None
        for prefix, before in befores.items():
            row[f"{prefix}speedup_linear"] = before and tau / before["tau"]
            for judge in judges:
                ratio, verdict = speedup(before, row, judge) if before else (None, None)
                row[f"{prefix}speedup_{judge}"] = ratio
                row[f"{prefix}superlinear_{judge}"] = None if before is row else verdict
