"""The plots of a sweep."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes

from mpigossip.results.plots.canvas import GREY, Plot, legend_above, look
from mpigossip.results.plots.cost import draw_shares
from mpigossip.results.plots.errors import (
    ENVELOPE,
    ENVELOPE_NOTE,
    Curves,
    draw_envelope,
    draw_errors,
    error_axis,
    floor_note,
)
from mpigossip.results.plots.speedup import speedup_plot
from mpigossip.results.plots.traffic import traffic_plot
from mpigossip.results.study_summary import StudySummary
from mpigossip.support.arrays import Array

T = TypeVar("T")
_MOST_CURVES, _MOST_BARS = 5, 10  # each curve has its envelope beside it


def sweep_plots(
    sweep: StudySummary, curves: Curves, traffic: Mapping[str, Array] | None
) -> dict[str, Plot]:
    costed = _spread([(row, row["cost"]) for row in sweep["rows"] if row["cost"]], _MOST_BARS)
    names, costs = [f"τ = {row['tau']:,}" for row, _ in costed], [cost for _, cost in costed]
    plots = {
        "speedup": speedup_plot(sweep, with_cost=True),
        "error": Plot.of_axes(partial(_draw_errors, sweep=sweep, curves=curves)),
        "cost": Plot(4.8, partial(draw_shares, names=names, costs=costs)),
    }
    return plots | ({"traffic": traffic_plot(traffic, sweep["ranks"])} if traffic else {})


def _spread(items: Sequence[T], most: int) -> list[T]:
    return [items[round(i)] for i in np.linspace(0, len(items) - 1, min(most, len(items)))]


def _draw_errors(axes: Axes, sweep: StudySummary, curves: Curves) -> str:
    shown = _spread(
        [(row, curves[tau]) for row in sweep["rows"] if (tau := row["tau"] or 0) in curves],
        _MOST_CURVES,
    )
    errors = [trace["relative_error"] for _, trace in shown]
    # Linear up to the first iteration, so that k = 0 has a place.
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    floor = error_axis(axes, errors, sweep["tol"])
    for place, (row, trace) in enumerate(shown):
        style = look(place, f"τ = {row['tau']:,}") | {"ls": "-"}
        draw_errors(axes, trace["iteration"], trace["relative_error"], floor, **style)
        if row["gap"] is not None:
            ending = {
                "color": style["color"],
                "marker": style["marker"],
                "ms": 2.5,
                "markevery": [-1],
            }
            draw_envelope(axes, trace["iteration"], row["gap"], floor, **ending)
    note = f"No envelope: {sweep['theory_missing']}."
    if any(row["gap"] is not None for row, _ in shown):
        axes.plot([], [], color=GREY, ls="--", lw=0.8, label=ENVELOPE)
        note = ENVELOPE_NOTE
    last = max((trace["iteration"][-1] for _, trace in shown), default=0)
    axes.set(xlabel="iteration k", xlim=(0, 1.4 * max(1, last)))
    legend_above(axes)
    return f"The median trial at each τ. {note}{floor_note(errors, floor)}"
