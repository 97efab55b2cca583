"""The plots of a comparison, of a sweep and of the paper. They read the table of its rows.

A *point* gives a value to each varied key, and a *way* is an exchange with a schedule. A *curve* is
the trace of a row's median trial. Each function that draws returns the text of its caption.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import stdtrit

from mpigossip.options.checks import one_of
from mpigossip.results import figures
from mpigossip.results.figures import COLOURS, Plot, as_text, draw_curves, look, say_empty
from mpigossip.results.run_plots import PHASE_COLOURS, traffic_plot
from mpigossip.results.study_report import describe_draws, describe_ranking, marks
from mpigossip.results.tables import (
    CONFIDENCE,
    COSTS,
    Columns,
    Point,
    Table,
    best_first,
    data_frame,
    measure_called,
    name_point,
    rows_table,
)
from mpigossip.results.text import format_seconds, plural
from mpigossip.support.errors import InputError
from mpigossip.support.memory import format_bytes

Curves = Mapping[str | int, Columns]  # by the `curve` of their rows
Lines = dict[str, Table]  # the rows that each line of a figure joins, by its name
_LONG_LABEL = 25  # characters
# For each column of a sweep that is drawn against τ: its place among the looks, and its label.
_SWEEP_LINES = {
    "iterations_mean": (0, "measured"),
    "averaging_time_bound": (1, "theory: bound on K(ε)"),
    "iterations_linear": (2, "linear speedup: ℓ/τ"),
    "speedup_iterations": (0, "in iterations"),
    "speedup_theory": (1, "theory: ratio of 1 − ρ"),
    "speedup_linear": (2, "linear"),
    "speedup_seconds": (3, "in time"),
    "speedup_model_seconds": (3, "in model time"),
}


def draw_study(study: Columns, curves: Curves, at: Point, x: Any, y: Any, axes: Axes) -> str:
    """Draws the plot that `Study.plot` describes, and returns its caption."""
    # Only a forecast has the key "model", and only a sweep has "baseline_tau".
    if "model" in study:
        return _draw_forecast(axes, data_frame(study["rows"]))
    if "baseline_tau" in study:
        if x is None and y is None:
            return _draw_speedups(study, axes)
        study = {**study, "varied": ["tau"]}
    rows, varied, measures = _rows_at(rows_table(study), at), study["varied"], study["measures"]
    if rows.empty:
        raise InputError(f"the study has no point with {name_point(at)}; give varied values")
    columns = dict.fromkeys(name for curve in curves.values() for name in curve)
    if x == "iterations" and x not in varied:
        x = "iteration"
    usual = "model_seconds" if "model_seconds" in measures else _bytes_measure(study)
    x = one_of("x", x or (*varied, usual)[0], [*varied, *(columns or ["iteration", *measures])])
    if x in varied:
        return _draw_against_key(axes, study, rows, x, one_of("y", y or study["by"], measures), at)

    # Against a cost, it draws the median trials of the last point.
    last, cost = rows.iloc[-1], "iterations" if x == "iteration" else x
    rows = rows[rows["point"] == last["point"]]
    if not curves:
        means = rows.set_index("name")[f"{cost}_mean"].dropna().to_dict()
        figures.draw_bars(axes, means, *measure_called(cost)[:2])
        return "No trial has left a curve."
    has_curve = rows["curve"].map(lambda key: x in curves.get(key, ()))
    ranked_by = cost if study["iterations"] is None else study["by"]
    lines = _choose_lines(study, rows.assign(line=rows["label"])[has_curve], cost, ranked_by)
    drawn = {label: curves[line["curve"].item()] for label, line in _by_label(lines).items()}
    y, tol = one_of("y", y or "relative_error", columns), last.get("tol", study["tol"])
    notes = draw_curves(axes, drawn, x, y, tol=tol, title=last["point"])
    if measure_called(cost).needs_ranks:
        notes += " Costs are exact at each window's end, and spread evenly up to it."
    return (
        f"The median trial of {_name_lines(study, lines, rows, last['point'])} Each method is in "
        f"its cheapest exchange and schedule. Bytes leave out the monitor.{notes}"
    )


def _draw_against_key(axes: Axes, study: Columns, rows: Table, x: str, y: str, at: Point) -> str:
    """Draws the mean of the measure `y` against the varied key `x`, with confidence bands.

    There is a line for each method and each combination of the other varied keys. If that makes
    more lines than there are colours, the other keys are held at their last values.
    """
    title, unit, *_ = measure_called(y)
    axes.set(xlabel=as_text(x), ylabel=as_text(title))
    others = [key for key in study["varied"] if key != x and rows[key].nunique(dropna=False) > 1]
    if len(rows.drop_duplicates(["label", *others])) > len(COLOURS):
        at, others = at | rows[others].iloc[-1].to_dict(), []
    rows = _rows_at(rows, at)
    values, names = list(rows[x].unique()), rows["label"]
    for key in others:
        names = names + f", {key}=" + rows[key].map(str)
    is_numeric = {int, float}.issuperset(map(type, values))
    rows = rows.assign(line=names, along=rows[x] if is_numeric else rows[x].map(values.index))
    has_means = rows[f"{y}_mean"].notna().groupby(names).transform("any")
    if not has_means.any():
        return say_empty(axes, "no setting finished")
    lines, bands = _choose_lines(study, rows[has_means], y, y, order="along"), []
    for place, (label, line) in enumerate(_by_label(lines).items()):
        along, trials, means, spread = (
            line[["along", "trials", f"{y}_mean", f"{y}_std"]].to_numpy(float).T
        )
        margins = stdtrit(trials - 1, (1 + CONFIDENCE) / 2) * spread / np.sqrt(trials)
        low, style = np.maximum(means - margins, 0 if y in COSTS else -np.inf), look(place, label)
        if not is_numeric:  # nothing lies between categories, so the points stand side by side
            style["ls"], along = "", along + 0.6 * ((place + 0.5) / len(lines) - 0.5)
        bands.append((along, means, low, means + margins, style))
    figures.draw_bands(axes, bands, unit)
    if is_numeric:
        figures.fit_axis(axes, "x", values)
        if len(values) <= 5:
            axes.set_xticks(values)
    else:
        ticks = [as_text(str(value)) for value in values]
        axes.set_xticks(range(len(ticks)), ticks, rotation=20, ha="right", rotation_mode="anchor")
    figures.legend_above(axes, name_point(at))
    return (
        f"Means of {plural(study['trials'], 'trial')}, with {CONFIDENCE:.0%} confidence by "
        f"Student's t, of {_name_lines(study, lines, rows, name_point(at))} A point with a trial "
        f"that stopped short is left out; {describe_draws(study)}."
    )


def _bytes_measure(study: Columns) -> str:
    """One process sends nothing, so there the nodes' own traffic stands in."""
    return "node_bytes" if study["ranks"] == 1 and "node_bytes" in study["measures"] else "bytes"


def _rows_at(rows: Table, point: Point) -> Table:
    """The rows that have all the values of the point."""
    return rows[[point.items() <= row.items() for row in rows.to_dict("records")]]


def _choose_lines(
    study: Columns, rows: Table, measure: str, ranked_by: str, order: str = "point"
) -> Lines:
    """Groups the rows by their `line`. At each point, a line has its best way by `measure`.

    A figure has room for few lines, so they are ranked by the measure `ranked_by`. Each method's
    best is kept first, and then the next best. Of a method's lines that stopped short, only one is
    drawn. The rows of each line are sorted by the column `order`.
    """
    rows = best_first(study, rows, measure).drop_duplicates(["point", "line"]).sort_index()
    # A line is ranked by its last point that has a mean.
    known_last = rows.sort_values(f"{measure}_mean", key=lambda means: means.notna(), kind="stable")
    ranked = best_first(study, known_last.drop_duplicates("line", keep="last"), ranked_by)
    stopped = ranked[ranked["stopped_short"].astype(bool)]
    ranked = ranked.drop(stopped.index[stopped["method"].duplicated()])
    kept = ranked["method"].duplicated().sort_values(kind="stable").index[: len(COLOURS)]
    names = ranked["line"][kept].sort_index()
    return {name: rows[rows["line"] == name].sort_values(order) for name in names}


def _details(line: Table) -> str:
    """What follows a line's name: the tuned values of its rows in turn, and its marks."""
    rows, details = line.to_dict("records"), ""
    for key in dict.fromkeys(key for row in rows for key in row["tuned"] or ()):
        values = [str(row["tuned"].get(key, "–")) for row in rows]
        details += f", {key}={'/'.join(values if len(set(values)) > 1 else values[:1])}"
    details += max(map(marks, rows))
    return f"{details} (stopped)" if line["stopped_short"].all() else details


def _by_label(lines: Lines) -> Lines:
    """The same lines, by their labels in the legend.

    Long settings in brackets are kept only if they tell lines apart.
    """
    methods, labelled = [name.partition("[")[0] for name in lines], {}
    for method, (name, line) in zip(methods, lines.items(), strict=True):
        is_needed = len(name) <= _LONG_LABEL or methods.count(method) > 1
        labelled[(name if is_needed else method) + _details(line)] = line
    return labelled


def _name_lines(study: Columns, lines: Lines, rows: Table, point: str) -> str:
    """For the caption: the lines in full, and the `rows` that are in none."""
    text = "; ".join(name + _details(lines[name]) for name in lines)
    text += f", at {point}." if point else "."
    if rows["tuned"].any():
        text += f" The tuned values were {describe_ranking(study)}."
    drawn = {line["label"].iloc[0] for line in lines.values()}
    left_out = [label for label in rows["label"].unique() if label not in drawn]
    return f"{text} Left out: {', '.join(left_out)}." if left_out else text


def _draw_forecast(axes: Axes, rows: Table) -> str:
    margins = abs(np.stack(rows["seconds_interval"]).T - rows["seconds"].to_numpy())
    seconds = rows.set_index("name")["seconds"].to_dict()
    figures.draw_bars(axes, seconds, "time, as modelled", "s", xerr=margins, capsize=2)
    return "A model, not a measurement."


def sweep_plots(sweep: Columns, curves: Curves, traffic: Columns | None) -> dict[str, Plot]:
    """The plots of `sweep --plot`. `traffic` is that of one trial, if it ran on several ranks."""
    rows = rows_table(sweep)

    def draw_errors(axes: Axes) -> str:
        shown = _evenly(rows[rows["curve"].isin(curves)], most=5).set_index("name")
        drawn = {name: curves[tau] for name, tau in shown["curve"].items()}
        gaps = shown["gap"].dropna().to_dict()
        missing = "" if gaps else f" No envelope: {sweep['theory_missing']}."
        notes = draw_curves(axes, drawn, tol=sweep["tol"], gaps=gaps)
        return f"The median trial at each τ.{missing}{notes}"

    costed = _evenly(rows.dropna(subset="cost"), most=10)
    plots = {
        "speedup": speedup_plot(sweep, panels=4),
        "error": Plot(draw_errors),
        "cost": Plot(partial(_draw_shares, costed), height=4.6, panels=2),
    }
    return plots | ({"traffic": traffic_plot(traffic, sweep["ranks"])} if traffic else {})


def _evenly(rows: Table, most: int) -> Table:
    """At most so many of the rows, evenly spaced from the first to the last."""
    return rows.iloc[np.linspace(0, len(rows) - 1, min(most, len(rows))).round()]


def speedup_plot(sweep: Columns, panels: int) -> Plot:
    """The iterations and the speedup against τ; with four panels, also the time and bytes."""
    return Plot(partial(_draw_speedups, sweep), height=2.6 + panels * 1.1, panels=panels)


def _draw_speedups(sweep: Columns, *panels: Axes) -> str:
    """Draws a sweep against τ: its iterations, speedup, time and bytes, as far as the panels go."""
    rows, sent = rows_table(sweep), _bytes_measure(sweep)
    time = "model_seconds" if "model_seconds" in sweep["measures"] else "seconds"
    speedups = ["speedup_iterations", "speedup_theory", "speedup_linear"]
    contents = {
        "iterations": ["iterations_mean", "averaging_time_bound", "iterations_linear"],
        f"speedup over τ = {sweep['baseline_tau']:,}": speedups,
        time: [f"{time}_mean"],
        sent: [f"{sent}_mean"],
    }
    if len(panels) > 2:
        speedups.append(f"speedup_{time}")
    taus = rows["tau"].astype(int)
    for axes, (measure, columns) in zip(panels, contents.items(), strict=False):
        axes.set_ylabel(measure_called(measure).title)
        # What is missing, or 0, has no place on a logarithmic axis.
        heights = rows[columns].astype(float).replace(0, np.nan).dropna(axis=1, how="all")
        if heights.empty:
            say_empty(axes, "nothing to compare")
            continue
        bands = []
        for column in heights:
            style = look(*_SWEEP_LINES.get(column, (0, ""))) | {"ms": 3}
            if style["color"] in COLOURS[1:3]:  # theory and the linear speedup are no measurements
                style["marker"] = ""
            ends = rows.reindex(columns=[column.replace("_mean", end) for end in ("_min", "_max")])
            bands.append((taus, heights[column], *ends.to_numpy(float).T, style))
        figures.draw_bands(axes, bands, measure_called(measure).unit)
        figures.fit_axis(axes, "x", taus)
        if len(columns) > 1:
            figures.legend_above(axes)
    panels[-1].set_xlabel("τ, edges sampled in an iteration")
    return (
        f"Means of {plural(sweep['trials'], 'trial')} to a relative error of {sweep['tol']:g}, at "
        "each τ whose trials all got there. Bands run from the least to the most. Bytes leave out "
        "the monitor."
    )


def _draw_shares(rows: Table, upper: Axes, lower: Axes) -> str:
    """Draws each phase's share of the time, above, and of the bytes, below.

    The totals lie decades apart, so every τ has a bar of the same length, with its total beside it.
    """
    panels = (upper, "seconds", "time", format_seconds), (lower, "bytes", "bytes", format_bytes)
    for axes, key, title, show in panels:
        axes.set_xlabel(f"share of the {title}")
        costs = data_frame(list(rows["cost"]), index=rows["name"])
        amounts = costs.map(lambda figures, key=key: figures.get(key, 0))
        if key == "bytes":
            amounts["monitor"] = 0  # as in the tables
        amounts = amounts.loc[:, amounts.any()]
        if amounts.empty:
            say_empty(axes)
            continue
        totals = amounts.sum(axis=1)
        shares = amounts.div(totals, axis=0).fillna(0)
        starts = shares.cumsum(axis=1) - shares
        for phase, share in shares.items():
            axes.barh(share.index, share, left=starts[phase], label=phase, fc=PHASE_COLOURS[phase])
        axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:.0%}")
        axes.grid(False)
        axes.secondary_yaxis("right", ylabel="total").set_yticks(range(len(rows)), totals.map(show))
        figures.legend_above(axes, handlelength=1)
    return (
        "Means of the trials. The monitor is no part of the algorithm, and its bytes are left out."
    )


def iteration_plot(nodes: Columns, sampled: Columns) -> Plot:
    """One iteration on a square grid, from the columns of iteration.csv and iteration_edges.csv."""
    width = round(len(nodes["node"]) ** 0.5)
    y, x = np.divmod(nodes["node"] - 1, width)

    def draw(*panels: Axes) -> str:
        for axes, stage in zip(panels, ("before", "after"), strict=True):
            axes.hlines(range(width), 0, width - 1, color="#B0B0B0")
            axes.vlines(range(width), 0, width - 1, color="#B0B0B0")
            for *ends, number in zip(*sampled.values(), strict=True):
                axes.plot(x[np.array(ends) - 1], y[np.array(ends) - 1], c=COLOURS[number - 1], lw=3)
            for left, top, number, value in zip(
                x, y, nodes["component"], nodes[stage], strict=True
            ):
                # Components are numbered from 1. A node in none gets the last colour, grey.
                box = {"boxstyle": "round", "fc": "white", "ec": COLOURS[(number or 0) - 1]}
                axes.text(left, top, f"{value:.3g}", ha="center", va="center", bbox=box)
            axes.set(title=f"values {stage}", xlim=(-0.4, width - 0.6), ylim=(width - 0.6, -0.4))
            axes.set_axis_off()
        return "Thick edges were sampled. Each of their connected components takes its average."

    return Plot(draw, height=3.6, panels=2)
