"""The plots of one run."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from mpigossip.results.plots.canvas import BLUE, VERMILION, Plot, legend_above
from mpigossip.results.plots.cost import draw_cost
from mpigossip.results.plots.errors import (
    ENVELOPE,
    ENVELOPE_NOTE,
    draw_envelope,
    draw_errors,
    error_axis,
    floor_note,
)
from mpigossip.results.plots.timeline import draw_timeline
from mpigossip.results.plots.traffic import traffic_plot
from mpigossip.results.reports.run import timed_parts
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
