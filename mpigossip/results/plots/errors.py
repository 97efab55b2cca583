"""The error or a metric against a cost, and the envelope that theory puts over the error."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpigossip.results.plots.canvas import GREY, as_text, label_axis, legend_above, look, say_empty
from mpigossip.results.tables import Columns, measure_called


def envelope(iterations: Any, gap: float) -> Any:
    """ρ^(k/2). It is found from the gap 1 − ρ, which keeps its digits where ρ rounds to 1."""
    return np.exp(iterations / 2 * np.log1p(-gap)) if gap < 1 else 1.0 * (iterations == 0)


def draw_curves(
    axes: Axes,
    curves: Mapping[str, Columns],
    x: str = "iteration",
    y: str = "relative_error",
    *,
    tol: float,
    gaps: Mapping[str, float] = {},
    title: str = "",
) -> str:
    """Draws the column `y` of each curve against its `x`, and returns what a caption should add.

    `curves` are by their labels. Those that have a 1 − ρ in `gaps` get an envelope.
    """
    axes.set(xlabel=as_text(measure_called(x).title), ylabel=as_text(measure_called(y).title))
    unit = measure_called(x).unit
    if not any(curve[x].any() for curve in curves.values()):
        return say_empty(axes, "nothing was sent" if curves and unit == "B" else "nothing was run")
    _cost_axis(axes, [curve[x] for curve in curves.values()], unit)
    heights = [curve[y] for curve in curves.values()]
    floor = (
        _error_axis(axes, heights, tol) if y == "relative_error" else _metric_axis(axes, heights)
    )
    theory = r"theory: $\rho^{k/2}$"
    for place, (label, curve) in enumerate(curves.items()):
        style, along, height = look(place, label), curve[x], np.maximum(curve[y], floor)
        if gaps:
            style["ls"] = "-"
        # A slope would suggest that a single iteration lowers the error while it runs.
        steps = "steps-post" if len(along) == 2 else "default"
        marked = (0.06, 0.22) if len(along) > 12 else None
        axes.plot(along, height, markevery=marked, drawstyle=steps, **style)
        del style["label"]
        axes.plot(along[-1:], height[-1:], **style)  # the figure in the tables
        if label in gaps:
            bound = np.maximum(envelope(along, gaps[label]), floor)
            name = theory if label == list(gaps)[-1] else ""
            axes.plot(along, bound, ls="--", lw=0.8, color=style["color"], label=name)
    legend_above(axes, title)
    notes = [" The dotted horizontal line is the tolerance."] if y == "relative_error" else []
    if (np.concatenate(heights) < floor).any():
        notes.append(f" Values below {floor:.1g} are drawn at that level.")
    if gaps:
        notes.append(" The dashed envelope bounds the root mean square error: a run may cross it.")
    return "".join(notes)


def _cost_axis(axes: Axes, costs: list[Any], unit: str) -> None:
    """Logarithmic if rivals lie decades apart, but linear up to the first cost, so that 0 shows."""
    spent = np.concatenate(costs)
    last = np.nanmax(spent)
    if 0 <= min(cost[-1] for cost in costs) < last / 10:
        low, high = (math.floor(math.log10(cost)) for cost in (spent[spent > 0].min(), 1.5 * last))
        stride = math.ceil((high - low + 1) / 4)  # decades from tick to tick
        axes.set_xscale("symlog", linthresh=10.0**low, linscale=0.6 * stride)
        axes.set(xticks=[0, *10.0 ** np.arange(low, high + 1, stride)])
        axes.set(xlim=(-0.15 * 10.0**low, 1.5 * last))
    label_axis(axes.xaxis, unit)


def _error_axis(axes: Axes, curves: list[Any], tol: float) -> float:
    """Sets up a logarithmic axis that ends near the tolerance, and returns the lowest level.

    An exact average ends at an error of 0 or of rounding alone, which would flatten all the rest.
    """
    errors = np.concatenate([[1, tol], *curves])
    lasting = np.concatenate([[1, tol], *(curve[:-1] for curve in curves)])
    floor: float = max(np.nanmin(errors), lasting[lasting > 0].min() / 10, 1e-40)
    axes.set(yscale="log", ylim=(floor / 2, 2 * min(np.nanmax(errors), 1e7)))
    axes.axhline(tol, color=GREY, lw=1, ls=(0, (1, 3)))
    return floor


def _metric_axis(axes: Axes, curves: list[Any]) -> float:
    """Logarithmic if it spans decades, and is below 0 by rounding at most. Returns as above."""
    heights = np.concatenate([[0], *curves])
    heights = heights[np.isfinite(heights)]
    top, positive = heights.max(), heights[heights > 0]
    if heights.min() < -1e-12 * top or not (positive < top / 100).any():
        return -math.inf
    axes.set_yscale("log")
    return float(positive.min())
