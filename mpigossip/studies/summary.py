"""From the table of a study's trials to its rows and its verdicts. Only rank 0 imports this.

A row's `curve` is the key that identifies it. A row *ends at a floor* if its error levels off above
the tolerance, as that of a biased or noisy method is expected to. A *verdict* is one of the
VERDICTS in results/tables.py.
"""

import json
import math
from collections import Counter
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.options.table import OPTIONS
from mpigossip.problem.files import strict_json
from mpigossip.results.links import described_links
from mpigossip.results.result import FORMAT
from mpigossip.results.study import Study
from mpigossip.results.tables import (
    CONFIDENCE,
    COSTS,
    TOO_FEW,
    UNCLEAR,
    YES,
    Columns,
    Table,
    is_superlinear,
    judge,
)
from mpigossip.studies.measurement import Measurement
from mpigossip.studies.plan import Run
from mpigossip.studies.trials import TRAITS
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import Caution, announce

# An error within this factor of the floor counts as having reached it.
_NEAR_FLOOR = 1.1
# With fewer trials, or a larger ratio, a test that decides nothing shows only a lack of trials.
_ENOUGH_TRIALS, _PLAIN_RATIO = 5, 1.5
# The settings that a sweep's summary has of its one method.
_OF_THE_METHOD = ("method", "sampler", "drop", "momentum", "exchange", "schedule", "params")

Samples = dict[Any, Columns]  # by the `curve` of a row: its trials' figures, by measure


def trial_table(measured: Measurement) -> Table:
    """A line for each reported trial, as in trials.csv. The index is the `curve` of its row."""
    lines = [
        {**run.columns(), "curve": run.curve(), "seed": trial.seed, "reason": trial.reason}
        | {measure: trial.figures.get(measure) for measure in measured.measures}
        for run in measured.runs
        for trial in measured.trials_of(run)
    ]
    columns = [*measured.runs[0].columns(), "curve", "seed", "reason", *measured.measures]
    return pd.DataFrame(lines, columns=list(dict.fromkeys(columns)), dtype=object).set_index(
        "curve"
    )


def summarise(measured: Measurement) -> Study:
    """Makes the `Study` of the finished trials, and warns of any method that failed."""
    curves = {run.curve(): _median_curve(measured, run) for run in measured.runs}
    rows = [_row(measured, run, curves[run.curve()]) for run in measured.runs]
    samples = _add_statistics(rows, trial_table(measured)[measured.measures].astype(float))
    summary = json.loads(strict_json(_heading(measured) | {"rows": rows}))  # with None for NaN
    conclude = _conclude_sweep if measured.call.command == "sweep" else _conclude_comparison
    conclude(measured, summary, samples)
    # The command line tells of a failure with its status.
    failures = {f"{row['label']} failed: {row['failure']}" for row in rows if row["failure"]}
    announce(map(Caution, failures), verbose=False)
    return Study(
        measured.call.command, summary, {key: curves[key] for key in curves if curves[key]}
    )


def _heading(measured: Measurement) -> Summary:
    """The entries that every summary has. Those of a problem are the first point's."""
    asked, jobs, first = measured.asked, measured.jobs, measured.jobs[0]
    points = [
        {
            "point": point,
            "graph": problem.graph.summary(),
            "links": problem.links and described_links(problem.links),
            "objective": problem.objective and problem.objective.describe(),
        }
        for (point, problem), _ in groupby(
            measured.runs, lambda run: (run.point, jobs[run.problem].problem)
        )
    ]
    return {
        "format": FORMAT,
        "graph": points[0]["graph"],
        "dim": first.problem.dim,
        "weighted": "weights" in first.inputs,
        **{name: getattr(asked, name) for name in ("seed", "tol", "iterations", "slow", "payload")},
        **{
            name: getattr(measured, name)
            for name in ("trials", "interrupted", "by", "maximise", "measures")
        },
        "ranks": measured.team.size,
        "partition": first.layout.overview.partition,
        "environment": first.environment.description,
        "notes": measured.notes(),
        "wire": "measured" if asked.audit else "least",
        "varied": list(measured.options.vary or ()),
        "points": points,
        # The dictionary drops repeats and keeps the order.
        "redrawn": list({part: 0 for source in measured.sources for part in source.redrawn}),
        "spread": measured.dealer and measured.call.world.size,
    }


def _median_curve(measured: Measurement, run: Run) -> Any:
    """The curve of the run's median trial, or an empty list if no trial has left one.

    The median is taken because one pause of the machine can spoil any given trial.
    """
    cost = "seconds" if measured.by == "seconds" else "iteration"
    curves = [trial.curve for trial in measured.trials_of(run) if trial.curve]
    return curves and sorted(curves, key=lambda curve: curve[cost][-1])[(len(curves) - 1) // 2]


def _settings_used(measured: Measurement, run: Run) -> Summary:
    """The settings that the run's first trial used or, failing that, those that were asked for."""
    first = next((trial.used for trial in measured.trials_of(run) if trial.used), {})
    used = {**dict.fromkeys(TRAITS), **run.asked.select("reported"), **first}
    return used | {"params": used["params"] or None}  # for an object as for its class


def _row(measured: Measurement, run: Run, curve: Columns) -> Summary:
    """All of a row but its statistics. Its `cost` is None unless all its trials count."""
    trials, tune = measured.trials_of(run), measured.options.tune or {}
    # This counts the trials that stopped short, by their reason.
    stops = Counter(
        each.reason for each in trials if not (each.is_complete() or each.is_at_floor())
    )
    row: Summary = {
        "name": run.name,
        "label": run.asked.method if run.swept_tau else run.label,
        **dict.fromkeys([*run.point, *tune]),
        **_settings_used(measured, run),
        **run.point,
        **run.tuned,
        "curve": run.curve(),
        "asynchronous": not spec_for(run.asked).scheduled,
        "trials": len(trials),
        "stopped_short": stops,
        "failure": next((trial.failure for trial in trials if trial.failure), None),
        "tuned": run.tuned if trials else {},
        "tuned_at_end": [],
        "ran_without": [],
        "floor": None,
        "cost": None,
    }
    if trials and not stops:
        row["tuned_at_end"] = [key for key in run.tuned if _is_at_end(run.tuned[key], tune[key])]
        row["cost"] = {
            phase: {key: _mean([trial.cost[phase][key] for trial in trials]) for key in counts}
            for phase, counts in trials[0].cost.items()
        }
        if any(trial.is_at_floor() for trial in trials):
            row["floor"] = _floor(curve)
    return row


def _is_at_end(value: Any, listed: list[Any]) -> bool:
    """Whether it is the least or the greatest of a list of numbers."""
    is_ordered = len(listed) > 1 and {int, float}.issuperset(map(type, listed))
    return is_ordered and value in (min(listed), max(listed))


def _mean(counts: list[Any]) -> float | None:
    """The mean of the trials' counts, where None is a count that only MPI knows.

    None is taken as 0 if some other count is above 0. Otherwise it makes the mean None too.
    """
    total = sum(filter(None, counts))
    return None if None in counts and not total else total / len(counts)


def _floor(curve: Columns) -> Summary:
    """The error at which the curve levels off, and its costs when it first came near that."""
    errors, iterations = curve["relative_error"], curve["iteration"]
    level = np.median(errors[iterations >= iterations[-1] / 2])
    step = np.argmax(errors <= _NEAR_FLOOR * level)
    return {name: curve[name][step] for name in curve} | {"relative_error": level}


def _add_statistics(rows: list[Summary], figures: Table) -> Samples:
    """Adds to each row the statistics of its measures, such as `seconds_mean`.

    A row gets only its worst error if a trial stopped short, since those that did finish are the
    lucky ones. Returns the figures of the other rows' trials.
    """
    worst = figures["relative_error"].groupby(level=0).max()
    figures = figures.loc[[row["curve"] for row in rows if row["cost"]]]
    # Unknown counts of messages are treated as in `_mean`. If a trial lacks any other figure, or
    # has it as NaN, then its whole row lacks that figure.
    sends = figures["messages"]
    figures["messages"] = sends.mask(sends.groupby(level=0).transform("any"), sends.fillna(0))
    groups = figures.mask(figures.isna().groupby(level=0).transform("any")).groupby(level=0)
    statistics = groups.agg(["mean", "std", "min", "median", "max"])
    statistics = statistics.reindex([row["curve"] for row in rows])
    statistics.columns = statistics.columns.map("_".join)
    statistics["relative_error_max"] = worst
    for row, cells in zip(rows, statistics.to_dict("records"), strict=True):
        row |= cells
    return {key: dict(zip(group, group.to_numpy().T, strict=True)) for key, group in groups}


def _exceeds(study: Summary, measure: str, old: Any, new: Any, factor: float = 1) -> str:
    """Whether the mean of the sample `old` is above `factor` times that of `new`, by Welch's test.

    If each trial had a problem of its own, which both solved, the test is on the paired trials.
    """
    new, trials = factor * new, min(len(old), len(new))
    if trials < 2:
        return TOO_FEW
    # Trials that all took the same few iterations do not show that the next one would. So the
    # variance also allows for one trial that differs by one iteration.
    step = 1 if measure == "iterations" else 0
    samples, steps = [old, new], np.array([step, factor * step])
    if study["redrawn"] and len(old) == len(new):
        samples, steps = [old - new], steps[:1]
    sizes = np.array(list(map(len, samples)))
    variances = [sample.var(ddof=1) for sample in samples] / sizes + (steps / sizes) ** 2
    margin = 0
    if total := variances.sum():
        freedom = 1 / np.sum((variances / total) ** 2 / (sizes - 1))
        margin = stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(total)
    verdict = judge(old.mean() - new.mean(), margin)
    low, high = sorted(np.abs([old.mean(), new.mean()]))
    lacks_trials = trials < _ENOUGH_TRIALS or high > _PLAIN_RATIO * low
    return TOO_FEW if verdict == UNCLEAR and lacks_trials else verdict


def _cheapest(study: Summary, rows: list[Summary], samples: Samples, name: str) -> Summary:
    """For each measure, finds the best of the rows and those that it does not clearly beat.

    A measure maps to {"best": ..., "ties": [...]}, or to None if it has no winner. The ties that
    may show only a lack of trials are also under "too_few_trials". Each row is called by its entry
    under the key `name`.
    """
    named = [measure for measure in COSTS if COSTS[measure].winner and measure in study["measures"]]
    found: Summary = dict.fromkeys([*named, study["by"]])
    for measure in found:
        sign = -1 if study["maximise"] and measure == study["by"] else 1
        scores = {
            row[name]: sign * samples[row["curve"]][measure]
            for row in rows
            if row[f"{measure}_mean"] is not None and not (row["floor"] and measure in COSTS)
        }
        means = {key: scores[key].mean() for key in scores}
        if any(means.values()) or (means and measure not in COSTS):  # a cost of 0 has no winner
            best = min(means, key=means.__getitem__)
            verdicts = {key: _exceeds(study, measure, scores[key], scores[best]) for key in scores}
            ties = [key for key in scores if key != best and verdicts[key] != YES]
            found[measure] = {"best": best, "ties": ties}
            unsure = [key for key in ties if verdicts[key] == TOO_FEW and means[key] != means[best]]
            if unsure:
                found[measure]["too_few_trials"] = unsure
    return found


def _conclude_comparison(measured: Measurement, summary: Summary, samples: Samples) -> None:
    """Marks the rows that are no fair rivals, and names the best of the others."""
    overall, on_graph, fair_anywhere = [], [], []
    pairs = zip(measured.runs, summary["rows"], strict=True)
    for point, group in groupby(pairs, lambda pair: pair[0].point):
        rivals, fair = dict(group), []
        conditions = {run: _conditions(measured, run) for run in rivals}
        to_tolerance = any(run.asked.iterations is None for run in rivals)
        for run, row in rivals.items():
            # These conditions, such as failing links, made the task harder for a rival and not for
            # this run.
            spared = set[str]().union(*conditions.values()) - conditions[run]
            row["ran_without"] = sorted(spared - {"drop_length"} if "drop" in spared else spared)
            # A fixed number of iterations is cheap, so beside runs to `tol` it must get there too.
            is_cut = run.asked.iterations is not None and to_tolerance
            if not (spared or (is_cut and (row["relative_error_max"] or 0) > run.asked.tol)):
                fair.append(row)
        where = point | {"point": point} if point else {}
        local = [row for row in fair if not row["ignores_graph"]]
        overall.append(where | _cheapest(summary, fair, samples, "name"))
        on_graph.append(where | _cheapest(summary, local, samples, "name"))
        fair_anywhere += fair
    summary |= {"cheapest": overall[0], "cheapest_on_graph": on_graph[0]}
    if summary["varied"]:
        summary |= {"cheapest": overall, "cheapest_on_graph": on_graph}
        best = _cheapest(summary, fair_anywhere, samples, "curve")[measured.by]
        summary["cheapest_overall"] = best and {measured.by: best}
    warnings = dict.fromkeys(
        f"the best {key} of {row['label']} is {row['tuned'][key]}, at an end of its list; a better "
        "one may lie beyond"
        for row in summary["rows"]
        for key in row["tuned_at_end"]
    )
    announce(map(Caution, warnings), measured.call.verbose)
    summary["notes"] += warnings


def _conditions(measured: Measurement, run: Run) -> set[str]:
    """The options that made the run's task harder, such as `drop`.

    A batch counts only if it was given for all the methods. In one method's own brackets, it is
    that method's choice.
    """
    used, shared = _settings_used(measured, run), vars(measured.asked) | run.point
    return {
        name
        for name, option in OPTIONS.items()
        if option.condition
        and used[name] not in (None, option.default)
        and (name in OUTAGES or shared[name] != option.default)
    }


def _conclude_sweep(measured: Measurement, sweep: Summary, samples: Samples) -> None:
    """Adds what theory says of each τ, and the speedups."""
    rows, tol, runs = sweep["rows"], sweep["tol"], [run.settings for run in measured.runs]
    rates: list[Any] = []
    sweep["theory_missing"] = "ρ is that of one graph, and each trial had its own"
    if "graph" not in sweep["redrawn"]:
        from mpigossip.theory.rates import affordable_rates  # only a sweep pays for scipy

        rates, sweep["theory_missing"] = affordable_rates(
            measured.jobs[0].problem, runs, measured.call.should_stop
        )
    converged = [row for row in rows if row["cost"] and not row["floor"]]
    sweep["cheapest"] = _cheapest(sweep, rows, samples, "tau")
    samples = {row["tau"]: samples[row["tau"]] for row in converged}
    # τ = 1 is not added unasked: on a cluster it can cost more than all the rest.
    baseline = (converged or rows)[0]
    # The averaging time is the 1 − tol quantile of the iterations. With fewer trials than this, not
    # one is expected beyond it.
    needed = math.ceil(round(1 / max(tol, 1e-300), 6)) or 1
    sweep |= {key: rows[0][key] for key in _OF_THE_METHOD}
    sweep |= {"baseline_tau": baseline["tau"], "averaging_time_trials_needed": needed}
    for index, row in enumerate(rows):
        tau, rate = row["tau"], rates[index].to_dict() if index < len(rates) else {}
        row |= {name: rate.get(name) for name in ("rho", "gap", "averaging_time_bound")}
        row |= {"rho_exact": rate.get("exact"), "rho_uncertainty": rate.get("uncertainty")}
        row["averaging_time_enough_trials"] = row["trials"] >= needed
        row["iterations_linear"] = row["averaging_time"] = None
        if converged:
            row["iterations_linear"] = baseline["iterations_mean"] * baseline["tau"] / tau
        if tau in samples:  # the least k that no more than a share `tol` of the trials exceeded
            counts = sorted([0, *samples[tau]["iterations"]], reverse=True)
            row["averaging_time"] = int(counts[int(round(min(tol, 1) * row["trials"], 6))])
        _add_speedups(sweep, samples, row, baseline if tau >= baseline["tau"] else None, "")
        _add_speedups(sweep, samples, row, rows[index - 1] if index else None, "step_")


def _add_speedups(sweep: Summary, samples: Samples, row: Summary, before: Any, prefix: str) -> None:
    """Adds to a row its speedups over the row `before`, and whether each is superlinear.

    They are None if `before` is. `prefix` begins the new keys: it is "" for a comparison with the
    baseline, and "step_" for one with the previous τ.
    """
    linear = row[f"{prefix}speedup_linear"] = before and row["tau"] / before["tau"]
    timed = [
        name for name in ("iterations", "model_seconds", "seconds") if name in sweep["measures"]
    ]
    for measure in ("theory", *timed):
        ratio = verdict = None
        if measure == "theory":
            if before and before["gap"] and row["gap"]:
                margin = (row["rho_uncertainty"] or 0) + linear * (before["rho_uncertainty"] or 0)
                ratio = row["gap"] / before["gap"]
                verdict = is_superlinear(row["gap"], linear * before["gap"], margin)
        elif before and samples.keys() >= {before["tau"], row["tau"]} and row[f"{measure}_mean"]:
            old, new = samples[before["tau"]][measure], samples[row["tau"]][measure]
            ratio = float(old.mean() / new.mean())
            verdict = _exceeds(sweep, measure, old, new, linear)
        row[f"{prefix}speedup_{measure}"] = ratio
        row[f"{prefix}superlinear_{measure}"] = None if before is row else verdict
