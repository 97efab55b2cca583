"""The plots of a comparison: a curve against what has been spent, and a measure against a key."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator
from scipy.special import stdtrit

from mpigossip.options.lists import Scalar
from mpigossip.results.plots.canvas import (
    BLUE,
    MOST_CURVES,
    NOTHING_SENT,
    Plot,
    as_text,
    label_logarithmic,
    legend_above,
    legend_room,
    look,
    say_empty,
)
from mpigossip.results.plots.errors import Curves, draw_errors, error_axis, floor_note, metric_axis
from mpigossip.results.reports.study import describe_draws, handicap
from mpigossip.results.reports.text import plural
from mpigossip.results.study_summary import (
    CONFIDENCE,
    MEASURES,
    Point,
    StudyRow,
    StudySummary,
    cheapest_ways,
    curve_key,
    curve_of,
    in_order,
    measure_called,
    name_point,
    number,
    point_of,
    rows_at,
    statistic,
)
from mpigossip.support.arrays import Array, Floats

_MOST_TICKS = 5


def bytes_measure(study: StudySummary) -> str:
    """One process sends nothing, so there the nodes' own traffic stands in."""
    has_nodes = "node_bytes_mean" in study["rows"][0]
    return "node_bytes" if study["ranks"] == 1 and has_nodes else "bytes"


def compare_plots(study: StudySummary, curves: Curves) -> dict[str, Plot]:
    costs = {"seconds": "seconds", "bytes": bytes_measure(study)}
    costs |= {name: name for name in study["measures"] if name == "model_seconds"}
    plots = {
        f"error_{name}": partial(draw_curves, study=study, curves=curves, x=x)
        for name, x in costs.items()
    }
    for key in study["varied"]:
        for y in ("iterations", study["by"]):
            plots[f"{y}_by_{key}"] = partial(draw_against_key, study=study, x=key, y=y)
    return {name: Plot.of_axes(draw) for name, draw in plots.items()}


def _label(row: StudyRow) -> str:
    return row.get("label") or row.get("name") or f"τ = {row['tau']:,}"


def _worth_drawing(rows: list[StudyRow], measure: str) -> list[StudyRow]:
    """Each method's best setting, and then the next cheapest. A method stops short only once."""
    firsts, others = list[StudyRow](), list[StudyRow]()
    seen, stopped = set(), set()
    for row in in_order(rows, measure):
        method = row.get("method")
        if row["stopped_short"] and method in stopped:
            continue
        (others if method in seen else firsts).append(row)
        seen.add(method)
        if row["stopped_short"]:
            stopped.add(method)
    kept = [*firsts, *others][:MOST_CURVES]
    return [row for row in rows if row in kept]


def _fitted(labels: Sequence[str], marks: Sequence[str]) -> list[str]:
    """The labels with their marks, shortened where a legend has no room for them."""
    room, fitted = legend_room(list(map(str.__add__, labels, marks))), []
    methods = Counter(label.partition("[")[0] for label in labels)
    for label, mark in zip(labels, marks, strict=True):
        most, method = max(room - len(mark), 10), label.partition("[")[0]
        if len(label) > most:
            label = method if methods[method] == 1 else re.sub(r"(?<=[\[,])\w+=", "", label)
        if len(label) > most:
            label = f"{label[: most // 2 - 1]}…{label[-(most // 2) :]}"
        fitted.append(label + mark)
    return fitted


def _remarks(rows: Sequence[StudyRow], shown: Sequence[StudyRow]) -> str:
    """What a caption must add about the rows that could have been drawn."""
    marked = dict.fromkeys(_label(row) + handicap(row) for row in shown if handicap(row))
    drawn = {_label(row) for row in shown}
    left_out = dict.fromkeys(_label(row) for row in rows if _label(row) not in drawn)
    remarks = f" These ran without an option that the others took: {', '.join(marked)}." * bool(
        marked
    )
    return remarks + f" Left out: {', '.join(left_out)}." * bool(left_out)


def draw_curves(
    axes: Axes,
    study: StudySummary,
    curves: Curves,
    x: str,
    y: str = "relative_error",
    at: Point | None = None,
) -> str:
    """`at` chooses the point. A key that it leaves out has its last value."""
    measure = "iterations" if x == "iteration" else x
    title, unit = measure_called(measure).title, measure_called(measure).unit
    axes.set(xlabel=as_text(title), ylabel=as_text(measure_called(y).title))
    point = point_of(study, rows_at(study, at or {})[-1])
    rows = rows_at(study, point)
    rows = cheapest_ways(rows, measure) if "name" in rows[0] else rows
    by = measure if study.get("iterations") is None else study["by"]
    shown = _worth_drawing([row for row in rows if curve_of(study, row) in curves], by)
    traces = [curves[curve_of(study, row)] for row in shown]
    if not any(trace[x][-1] for trace in traces):
        say_empty(axes, NOTHING_SENT if unit == "B" and traces else "no iteration was run")
        return "There is nothing to draw."

    heights, note = [trace[y] for trace in traces], ""
    if y == "relative_error":
        floor = error_axis(axes, heights, float(point.get("tol", study["tol"])))
        note = floor_note(heights, floor)
    else:
        floor = metric_axis(axes, heights, y)
    _cost_axis(axes, [trace[x] for trace in traces], unit)
    marks = [handicap(row) + " (stopped)" * bool(row["stopped_short"]) for row in shown]
    labels = _fitted([_label(row) for row in shown], marks)
    for place, (label, trace) in enumerate(zip(labels, traces, strict=True)):
        draw_errors(axes, trace[x], trace[y], floor, **look(place, label))
    legend_above(axes, name_point(point))
    names = ", ".join(row.get("name", _label(row)) for row in shown)
    if measure_called(measure).needs_ranks:
        note += " Costs are exact at each window's end, and spread evenly up to it."
    return (
        f"The median trial of {curve_key(names, point)}: each method in its cheapest exchange and "
        f"schedule. Bytes leave out the monitor.{note}{_remarks(rows, shown)}"
    )


def _cost_axis(axes: Axes, costs: Sequence[Array], unit: str) -> None:
    """Logarithmic if rivals lie decades apart, but linear up to the first cost, so 0 shows."""
    spent = np.concatenate(costs)
    first, last = spent[spent > 0].min(), spent.max()
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    if min(cost[-1] for cost in costs) > last / 10:
        axes.set_xlim(-0.02 * last, 1.03 * last)
        axes.locator_params("x", nbins=_MOST_TICKS - 1)
        return
    low, high = math.floor(math.log10(first)), math.floor(math.log10(1.5 * last))
    stride = -(-(high - low + 1) // _MOST_TICKS)
    axes.set_xscale("symlog", linthresh=10.0**low, linscale=0.6 * stride)
    axes.set_xticks([0, *10.0 ** np.arange(low, high + 1, stride)])
    axes.set_xlim(-0.15 * 10.0**low, 1.5 * last)
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    axes.xaxis.set_minor_locator(NullLocator())


def draw_against_key(
    axes: Axes, study: StudySummary, x: str, y: str, at: Point | None = None
) -> str:
    """A line for each method and each value of the other keys, or their last if too many."""
    measure, rows = measure_called(y), rows_at(study, at or {})
    axes.set(xlabel=as_text(x), ylabel=as_text(measure.title))
    lines = _lines(study, rows, x, y)
    held = dict(at or {})
    if len(lines) > MOST_CURVES:
        held |= {key: value for key, value in point_of(study, rows[-1]).items() if key != x}
        rows = rows_at(study, held)
        lines = _lines(study, rows, x, y)
    # Those that finished at the most points come first, and of those the cheapest at the last.
    ranked = sorted(lines, key=lambda name: (-len(lines[name]), statistic(lines[name][-1], y)))
    lines = {name: line for name, line in lines.items() if name in ranked[:MOST_CURVES]}
    if not lines:
        say_empty(axes, "no setting finished")
        return "There is nothing to draw."

    values = list(dict.fromkeys(_value(row, x) for row in rows))
    numeric = not any(isinstance(value, str) for value in values)
    values = sorted(values) if numeric else values
    places = np.array(values if numeric else range(len(values)), float)
    marks = [max(map(handicap, line)) for line in lines.values()]
    labels = _fitted(list(lines), marks)
    heights = []
    for place, (label, line) in enumerate(zip(labels, lines.values(), strict=True)):
        means, margins = np.full((2, len(values)), np.nan)
        for row in line:
            index = values.index(_value(row, x))
            means[index], margins[index] = statistic(row, y), _margin(row, y)
        style = look(place, label)
        axes.plot(places, means, **style)
        low, high, colour = means - margins, means + margins, style["color"]
        low = np.maximum(low, 0) if y in MEASURES else low  # only a metric can be negative
        axes.fill_between(places, low, high, color=colour, alpha=0.18, lw=0)
        axes.vlines(places, low, high, color=colour, lw=0.6)  # a lone point has no band
        heights += list(means[np.isfinite(means)])
    _key_axis(axes, places, values, numeric)
    if 0 < 10 * min(heights) < max(heights):
        axes.set(yscale="log", ylim=(min(heights) / 1.7, max(heights) * 1.7))
        label_logarithmic(axes.yaxis, measure.unit)
    elif measure.unit:
        axes.yaxis.set_major_formatter(EngFormatter(measure.unit))
    legend_above(axes, name_point(held))
    shown = [row for line in lines.values() for row in line]
    gaps = any(statistic(row, y) is None for row in rows)
    return (
        f"Means of {plural(study['trials'], 'trial')} of {curve_key(', '.join(lines), held)}, with "
        f"{CONFIDENCE:.0%} confidence bands by Student's t; {describe_draws(study)}."
        + " A point with a trial that stopped short is left out." * gaps
        + _remarks(rows, shown)
    )


def _value(row: StudyRow, key: str) -> Scalar:
    value = row.get(key)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def _lines(study: StudySummary, rows: list[StudyRow], x: str, y: str) -> dict[str, list[StudyRow]]:
    """The rows that have a mean of `y`, by the label of their line."""
    if "name" not in rows[0]:  # a sweep has one method
        known = [row for row in rows if statistic(row, y) is not None]
        return {str(study.get("method")): known} if known else {}
    points: dict[str, list[StudyRow]] = {}
    for row in rows:
        points.setdefault(name_point(point_of(study, row)), []).append(row)
    others = [
        key for key in study["varied"] if key != x and len({_value(r, key) for r in rows}) > 1
    ]
    lines: dict[str, list[StudyRow]] = {}
    for row in (row for at_point in points.values() for row in cheapest_ways(at_point, y)):
        if statistic(row, y) is not None:
            parts = [_label(row), *(f"{key}={row.get(key)}" for key in others)]
            lines.setdefault(", ".join(parts), []).append(row)
    return lines


def _margin(row: StudyRow, measure: str) -> float:
    """Half the width of the confidence interval of the mean."""
    deviation, trials = statistic(row, measure, "std"), row["trials"]
    if deviation is None:
        return math.nan
    return float(stdtrit(trials - 1, (1 + CONFIDENCE) / 2) * deviation / math.sqrt(trials))


def _key_axis(axes: Axes, places: Floats, values: Sequence[Scalar], numeric: bool) -> None:
    if not numeric:
        names = [as_text(str(value)) for value in values]
        slanted = max(map(len, names)) * len(names) > 40
        axes.set_xticks(places, names, rotation=20 * slanted, ha="right" if slanted else "center")
        axes.set_xlim(-0.5, len(names) - 0.5)
        return
    if 0 < 4 * places[0] <= places[-1]:
        axes.set_xscale("log")
        label_logarithmic(axes.xaxis)
    if len(places) <= _MOST_TICKS:
        axes.set_xticks(places, [f"{place:,.10g}" for place in places])
        axes.xaxis.set_minor_locator(NullLocator())


def draw_bars(axes: Axes, rows: list[StudyRow], field: str, measure: str) -> str:
    """One field of each row, with its interval if it has one, for a study that has no curves."""
    known = [row for row in rows if number(row, field) is not None]
    lengths = np.array([number(row, field) for row in known])
    names = [as_text(row.get("name") or _label(row)) for row in known]
    intervals = [row.get(f"{field}_interval") for row in known]
    margins = abs(np.array(intervals).T - lengths) if known and all(intervals) else None
    places = range(len(known))
    axes.barh(places, lengths, xerr=margins, capsize=2, color=BLUE, tick_label=names or None)
    axes.invert_yaxis()
    axes.set_xlabel(measure_called(measure).title)
    axes.xaxis.set_major_formatter(EngFormatter(measure_called(measure).unit))
    axes.locator_params("x", nbins=3)
    axes.grid(False, axis="y")
    return ""
