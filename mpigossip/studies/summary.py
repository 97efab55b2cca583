"""From the table of a study's trials to its rows and its summary. Only rank 0 imports this."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.options.table import OPTIONS
from mpigossip.problem.files import strict_json
from mpigossip.results.links import described_links
from mpigossip.results.result import FORMAT
from mpigossip.results.study import Study
from mpigossip.results.tables import Columns, Table, name_at
from mpigossip.studies.measurement import Measurement
from mpigossip.studies.trials import TRAITS, Run
from mpigossip.studies.verdicts import Samples, add_speedups, cheapest
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import Caution, announce
from mpigossip.theory.affordable import affordable_rates

_STATISTICS = ["mean", "std", "min", "median", "max"]
_NEAR_FLOOR = 1.1  # times the error at which a method levels off
# The settings that a sweep's summary has of its one method.
_OF_THE_METHOD = ("method", "sampler", "drop", "momentum", "exchange", "schedule", "params")


def summarise(measured: Measurement) -> tuple[Study, Table]:
    """The study, and the table of its trials. It warns of what a user must not miss."""
    curves = {_curve_key(measured, run): _median_curve(measured, run) for run in measured.runs}
    rows = [
        _row(measured, run, curves[key]) for key, run in zip(curves, measured.runs, strict=True)
    ]
    trials = _trial_table(measured, rows)
    samples = _add_statistics(rows, trials[measured.measures].astype(float))
    summary = json.loads(strict_json(_heading(measured) | {"rows": rows}))  # with None for NaN
    conclude = _conclude_sweep if measured.call.command == "sweep" else _conclude_comparison
    conclude(measured, summary, samples)
    # The command line tells of a failure with its status.
    failures = {f"{row['label']} failed: {row['failure']}" for row in rows if row["failure"]}
    announce(map(Caution, failures), verbose=False)
    return Study(measured.call.command, summary, {k: c for k, c in curves.items() if c}), trials


def _heading(measured: Measurement) -> Summary:
    """The entries that every summary has. Those of a problem are the first point's."""
    asked, runner, problems = measured.asked, measured.runner, measured.runner.problems
    points = [
        {
            "point": point,
            "graph": problem.graph.summary(),
            "links": problem.links and described_links(problem.links),
            "objective": problem.objective and problem.objective.describe(),
        }
        for (point, problem), _ in groupby(
            measured.runs, lambda run: (run.point, problems[run.problem])
        )
    ]
    return {
        "format": FORMAT,
        "graph": points[0]["graph"],
        "dim": problems[0].dim,
        "weighted": problems[0].weights is not None,
        **{name: getattr(asked, name) for name in ("seed", "tol", "iterations", "slow", "payload")},
        **{
            name: getattr(measured, name)
            for name in ("trials", "interrupted", "by", "maximise", "measures")
        },
        **runner.describe(),
        "wire": "measured" if asked.audit else "least",
        "varied": list(measured.options.vary or ()),
        "points": points,
        "redrawn": runner.random_parts(),
        "spread": measured.dealer and measured.call.world.size,
    }


def _curve_key(measured: Measurement, run: Run) -> Any:
    return run.asked.tau if measured.call.command == "sweep" else name_at(run.name, run.point)


def _median_curve(measured: Measurement, run: Run) -> Any:
    """One pause of the machine can spoil any given trial's curve."""
    x = "seconds" if measured.by == "seconds" else "iteration"
    curves = [trial.curve for trial in measured.trials_of(run) if trial.curve]
    return curves and sorted(curves, key=lambda curve: curve[x][-1])[(len(curves) - 1) // 2]


def _settings_used(measured: Measurement, run: Run) -> Summary:
    """As its first trial ran with them or, failing that, as they were asked for."""
    first = next((trial.used for trial in measured.trials_of(run) if trial.used), {})
    used = {**dict.fromkeys(TRAITS), **run.asked.select("reported"), **first}
    return used | {"params": used["params"] or None}  # for an object as for its class


def _row(measured: Measurement, run: Run, curve: Columns) -> Summary:
    """All but its statistics."""
    trials, tune = measured.trials_of(run), measured.options.tune or {}
    stops = Counter(t.reason for t in trials if not (t.is_complete or t.is_at_floor))
    row: Summary = {
        "name": run.name,
        "label": run.label,
        **dict.fromkeys([*run.point, *tune]),
        **_settings_used(measured, run),
        **run.point,
        **run.tuned,
        "curve": _curve_key(measured, run),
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
        if any(trial.is_at_floor for trial in trials):
            row["floor"] = _floor(curve)
    if measured.call.command == "sweep":
        row |= {"label": run.asked.method, "tau": run.asked.tau}
    return row


def _is_at_end(value: Any, listed: list[Any]) -> bool:
    """Names have no order."""
    is_ordered = len(listed) > 1 and all(type(each) in (int, float) for each in listed)
    return is_ordered and value in (min(listed), max(listed))


def _mean(counts: list[Any]) -> float | None:
    """None is a count that only MPI knows. It is taken as 0 only beside counts that are known."""
    total = sum(filter(None, counts))
    return None if None in counts and not total else total / len(counts)


def _floor(curve: Columns) -> Summary:
    """The error at which the curve levels off, and its costs when it first came near that."""
    errors, iterations = curve["relative_error"], curve["iteration"]
    level = np.median(errors[iterations >= iterations[-1] / 2])
    step = np.argmax(errors <= _NEAR_FLOOR * level)
    return {name: column[step] for name, column in curve.items()} | {"relative_error": level}


def _trial_table(measured: Measurement, rows: list[Summary]) -> Table:
    """A line for each reported trial, as in trials.csv. The index is the `curve` of its row."""
    keys, lines = key_columns(measured), []
    for run, row in zip(measured.runs, rows, strict=True):
        for trial in measured.trials_of(run):
            figures = map(trial.figures.get, measured.measures)
            lines.append([*map(row.get, ["curve", *keys]), trial.seed, trial.reason, *figures])
    columns = ["curve", *keys, "seed", "reason", *measured.measures]
    table = pd.DataFrame(lines, columns=columns, dtype=object)
    # A varied key such as `iterations` gives way to the trial's own figure.
    return table.loc[:, ~table.columns.duplicated(keep="last")].set_index("curve")


def key_columns(measured: Measurement) -> list[str]:
    """The fields that tell a study's rows apart."""
    return ["tau"] if measured.call.command == "sweep" else ["name", *(measured.options.vary or ())]


def _add_statistics(rows: list[Summary], figures: Table) -> Samples:
    """A row has none if a trial stopped short, since those that did finish are the lucky ones."""
    worst = figures["relative_error"].groupby(level=0, sort=False).max()
    figures = figures[figures.index.isin([row["curve"] for row in rows if row["cost"]])].copy()
    # As in `_mean`. Any other figure that a trial lacks, or has as NaN, leaves its row without one.
    has_sends = figures["messages"].groupby(level=0).transform("any")
    figures["messages"] = figures["messages"].fillna(0).where(has_sends, figures["messages"])
    groups = figures.mask(figures.isna().groupby(level=0).transform("any")).groupby(level=0)
    statistics = groups.agg(_STATISTICS).reindex([row["curve"] for row in rows])
    statistics.columns = statistics.columns.map("_".join)
    statistics["relative_error_max"] = worst
    for row, cells in zip(rows, statistics.to_dict("records"), strict=True):
        row |= cells
    return {key: dict(zip(group, group.to_numpy().T, strict=True)) for key, group in groups}


def _conclude_sweep(measured: Measurement, summary: Summary, samples: Samples) -> None:
    runs = [run.settings for run in measured.runs]
    rates: list[Any] = []
    missing: str | None = "ρ is that of one graph, and each trial had its own"
    if "graph" not in summary["redrawn"]:
        rates, missing = affordable_rates(
            measured.runner.problems[0], runs, measured.call.should_stop
        )
    summary |= {key: summary["rows"][0][key] for key in _OF_THE_METHOD}
    summary |= {
        "theory_missing": missing,
        "cheapest": cheapest(summary, summary["rows"], samples, "tau"),
    }
    add_speedups(summary, samples, rates)


def _conclude_comparison(measured: Measurement, summary: Summary, samples: Samples) -> None:
    """Marks the rows that are no fair rivals, and names the best of the others."""
    winners: Summary = {"cheapest": [], "cheapest_on_graph": []}
    fair_anywhere = []
    pairs = zip(measured.runs, summary["rows"], strict=True)
    for point, group in groupby(pairs, lambda pair: pair[0].point):
        rivals, fair = dict(group), []
        conditions = {run: _conditions(measured, run) for run in rivals}
        to_tolerance = any(run.asked.iterations is None for run in rivals)
        for run, row in rivals.items():
            spared = {name for others in conditions.values() for name in others} - conditions[run]
            row["ran_without"] = sorted(spared - {"drop_length"} if "drop" in spared else spared)
            # A fixed number of iterations is cheap, so beside runs to `tol` it must get there too.
            is_cut = run.asked.iterations is not None and to_tolerance
            if not (spared or (is_cut and (row["relative_error_max"] or 0) > run.asked.tol)):
                fair.append(row)
        on_graph = [row for row in fair if not row["ignores_graph"]]
        for found, rows in zip(winners.values(), (fair, on_graph), strict=True):
            where = point | {"point": point} if point else {}
            found.append(where | cheapest(summary, rows, samples, "name"))
        fair_anywhere += fair
    summary |= {key: found if summary["varied"] else found[0] for key, found in winners.items()}
    if summary["varied"]:
        overall = cheapest(summary, fair_anywhere, samples, "curve")[measured.by]
        summary["cheapest_overall"] = overall and {measured.by: overall}
    warnings = list(_tuning_warnings(summary["rows"]))
    announce(warnings, measured.call.verbose)
    summary["notes"] += map(str, warnings)


def _conditions(measured: Measurement, run: Run) -> set[str]:
    """The options that made its trials harder. A batch in its own brackets is a method's choice."""
    used, shared = _settings_used(measured, run), vars(measured.asked) | run.point
    return {
        name
        for name, option in OPTIONS.items()
        if option.condition
        and used[name] not in (None, option.default)
        and (name in OUTAGES or shared[name] != option.default)
    }


def _tuning_warnings(rows: list[Summary]) -> Iterator[Caution]:
    ends: dict[str, list[str]] = {}
    for row in rows:
        for key in row["tuned_at_end"]:
            best = f"the best {key} of {row['label']} is {row['tuned'][key]}"
            ends.setdefault(best, []).append(row["curve"].removeprefix(row["name"]))
    for best, points in ends.items():
        where = ";".join(dict.fromkeys(points))
        yield Caution(f"{best}{where}, at an end of its list; a better one may lie beyond")
