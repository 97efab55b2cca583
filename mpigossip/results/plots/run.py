"""The plots of one run."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from mpigossip.options.checks import one_of
from mpigossip.results.plots.canvas import BLUE, VERMILION, Plot, as_text, legend_above
from mpigossip.results.plots.cost import draw_cost
from mpigossip.results.plots.errors import (
    ENVELOPE,
    ENVELOPE_NOTE,
    draw_envelope,
    draw_errors,
    error_axis,
    floor_note,
    metric_axis,
)
from mpigossip.results.plots.timeline import draw_timeline
from mpigossip.results.plots.traffic import traffic_plot
from mpigossip.results.reports.run import timed_parts
from mpigossip.results.study_summary import measure_called, with_metrics
from mpigossip.results.summary import RunSummary
from mpigossip.support.arrays import Array

Table = Mapping[str, Array]


def run_plots(
    run: RunSummary,
    trace: Table,
    traffic: Table,
    timeline: Table | None,
    find_gap: Callable[[], float | str],
) -> dict[str, Plot]:
    """`find_gap` returns 1 − ρ, or else why there is none."""
    plots = {
        "cost": Plot(3.9, partial(draw_cost, cost=timed_parts(run), wire=run["wire"])),
        "traffic": traffic_plot(traffic, run["ranks"]),
    }
    if timeline is not None:
        plots["timeline"] = Plot.of_axes(partial(draw_timeline, timeline=timeline))
    # Last, because it alone waits for the theory.
    return plots | {
        "error": Plot.of_axes(lambda axes: draw_error(axes, trace, run["tol"], find_gap()), 2.6)
    }


def draw_run(
    axes: Axes, trace: Table, metrics: Table | None, tol: float, x: str | None, y: str | None
) -> str:
    """Any column of the trace, or any metric, against another."""
    known = list({**trace, **(metrics or {})})
    x, y = one_of("x", x or "iteration", known), one_of("y", y or "relative_error", known)
    if (x, y) == ("iteration", "relative_error"):
        return draw_error(axes, trace, tol)
    curve = trace if {x, y} <= trace.keys() else with_metrics(trace, metrics or {})
    is_error = y == "relative_error"
    floor = error_axis(axes, [curve[y]], tol) if is_error else metric_axis(axes, [curve[y]], y)
    draw_errors(axes, curve[x], curve[y], floor, color=BLUE, marker="o")
    axes.set_xlabel(as_text(measure_called(x).title))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter(measure_called(x).unit))
    return ""


def draw_error(axes: Axes, trace: Table, tol: float, gap: float | str = "") -> str:
    errors, last = trace["relative_error"], max(1, int(trace["iteration"][-1]))
    floor = error_axis(axes, [errors], tol)
    draw_errors(axes, trace["iteration"], errors, floor, color=BLUE, marker="o", label="this run")
    axes.set(xlabel="iteration k", xlim=(-0.02 * last, 1.02 * last))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(EngFormatter())
    if isinstance(gap, str):
        return f"No envelope: {gap}.{floor_note([errors], floor)}"
    iterations = np.linspace(0, last, min(last + 1, 200))
    draw_envelope(axes, iterations, gap, floor, color=VERMILION, label=ENVELOPE)
    legend_above(axes)
    return f"{ENVELOPE_NOTE} It has 1 − ρ = {gap:.12g}.{floor_note([errors], floor)}"
