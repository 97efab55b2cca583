"""The plots of a comparison: error against what has been spent."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from mpigossip.results.plots.canvas import (
    BLUE,
    MOST_CURVES,
    NOTHING_SENT,
    Plot,
    legend_above,
    look,
    say_empty,
)
from mpigossip.results.plots.errors import Curves, draw_errors, error_axis, floor_note
from mpigossip.results.reports.study import Row

# For each column of the curves: the rows' mean of it, its axis and its unit.
MEASURES = {
    "iteration": ("iterations_mean", "iterations", ""),
    "seconds": ("seconds_mean", "time", "s"),
    "bytes": ("bytes_mean", "bytes sent", "B"),
    "node_bytes": ("node_bytes_mean", "bytes between nodes", "B"),
}


def bytes_measure(study: Row) -> str:
    """One process sends nothing, so there the nodes' own traffic stands in."""
    return (
        "node_bytes" if study["ranks"] == 1 and "node_bytes_mean" in study["rows"][0] else "bytes"
    )


def compare_plots(study: Row, curves: Curves) -> dict[str, Plot]:
    return {
        f"error_{name}": Plot.of_axes(
            partial(draw_curves, study=study, curves=curves, measure=measure), 3.2
        )
        for name, measure in (("seconds", "seconds"), ("bytes", bytes_measure(study)))
    }


def _cheapest_ways(study: Row, mean: str) -> list[tuple[str, Row]]:
    """Each method's cheapest exchange and schedule, in the study's order."""
    ways: dict[str, list[Row]] = {}
    for row in study["rows"]:
        ways.setdefault(row.get("label", row["name"]), []).append(row)

    def cost(row: Row) -> tuple[bool, float]:
        return row[mean] is None, row[mean] or 0

    best = {label: min(rows, key=cost) for label, rows in ways.items()}
    kept = sorted(best, key=lambda label: cost(best[label]))[:MOST_CURVES]
    return [(label, row) for label, row in best.items() if label in kept]


def draw_curves(axes: Axes, study: Row, curves: Curves, measure: str) -> str:
    mean, title, unit = MEASURES[measure]
    axes.set(xlabel=title, ylabel="relative error")
    shown = [
        (label, row, curves[row["name"]])
        for label, row in _cheapest_ways(study, mean)
        if row["name"] in curves
    ]
    if not any(trace[measure][-1] for *_, trace in shown):
        say_empty(axes, NOTHING_SENT if unit == "B" else "no iteration was run")
        return "There is nothing to draw."
    errors = [trace["relative_error"] for *_, trace in shown]
    floor, ends = (
        error_axis(axes, errors, study["tol"]),
        [trace[measure][-1] for *_, trace in shown],
    )
    # Rivals lie decades apart, and a logarithmic axis has no place for the start at 0.
    left = min(end for end in ends if end) / 10
    axes.set(xscale="log", xlim=(left, 1.5 * max(ends)))
    for place, (label, row, trace) in enumerate(shown):
        style = look(place, label + " (stopped)" * bool(row["stopped_short"]))
        draw_errors(axes, trace[measure].clip(left / 1.1), trace["relative_error"], floor, **style)
    axes.xaxis.set_major_locator(LogLocator(numticks=5))
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    axes.xaxis.set_minor_formatter(NullFormatter())
    legend_above(axes, 3 if max(len(label) for label, *_ in shown) < 12 else 2)
    return (
        f"The median trial of {', '.join(row['name'] for _, row, _ in shown)}: each method in "
        "its cheapest "
        f"exchange and schedule, and at most the {MOST_CURVES} cheapest methods. Bytes leave "
        "out the monitor. "
        f"Costs are exact at each window's end, or for bytes between nodes at the run's, and are "
        f"spread evenly up to it.{floor_note(errors, floor)}"
    )


def draw_bars(axes: Axes, rows: list[Row], key: str, title: str, unit: str) -> str:
    """One figure of each row, for a study that has no curves."""
    known = [row for row in rows if row[key] is not None]
    names = [
        look(0, row["name"] if "name" in row else f"τ = {row['tau']:,}")["label"] for row in known
    ]
    axes.barh(range(len(known)), [row[key] for row in known], color=BLUE, tick_label=names or None)
    axes.invert_yaxis()
    axes.set_xlabel(title)
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    axes.locator_params("x", nbins=3)
    axes.grid(False, axis="y")
    return ""
