"""Error curves, and the envelope that theory puts over them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpigossip.results.plots.canvas import GREY, as_text
from mpigossip.results.study_summary import Curve, measure_called
from mpigossip.support.arrays import Array, Floats

Curves = Mapping[str | int, Curve]  # the columns of a trace, by the name of its setting
ENVELOPE = r"theory: $\rho^{k/2}$"
ENVELOPE_NOTE = (
    "The dashed envelope bounds the root mean square error, so a single run may cross it."
)
_FLOOR_BELOW_TOLERANCE = 0.1


def error_axis(axes: Axes, curves: Sequence[Array], tol: float) -> float:
    """Sets up a logarithmic axis that ends near the tolerance, and returns its floor.

    An exact average has an error of 0 or of rounding alone, which would flatten all the rest.
    """
    errors = np.concatenate([[1.0, tol], *curves])
    errors = errors[np.isfinite(errors)]
    lasting = np.concatenate([[1.0, tol], *(curve[:-1] for curve in curves)])
    floor = max(errors.min(), lasting[lasting > 0].min() * _FLOOR_BELOW_TOLERANCE, 1e-40)
    axes.set_yscale("log")
    axes.set(ylim=(floor / 2, 2 * min(errors.max(), 1e7)), ylabel="relative error")
    axes.axhline(tol, color=GREY, lw=1, ls=(0, (1, 3)))
    return float(floor)


def metric_axis(axes: Axes, curves: Sequence[Array], name: str) -> float:
    """Logarithmic if the metric spans decades, and falls below 0 by rounding at most.

    Returns the floor, as `error_axis` does.
    """
    axes.set_ylabel(as_text(measure_called(name).title))
    heights = np.concatenate([[0.0], *curves])
    heights = heights[np.isfinite(heights)]
    top, positive = heights.max(), heights[heights > 0]
    if heights.min() < -1e-12 * top or not (positive < top / 100).any():
        return -np.inf
    axes.set_yscale("log")
    return float(positive.min())


def floor_note(curves: Sequence[Array], floor: float) -> str:
    below = any((curve < floor).any() for curve in curves)
    note = f" Errors below {floor:.1g} are drawn at that level." if below else ""
    return f"{note} The dotted horizontal line is the tolerance."


def draw_errors(axes: Axes, along: Array, errors: Array, floor: float, **look: Any) -> None:
    marked = None if len(errors) <= 12 else (0.06, 0.22)
    # A slope would suggest that a single iteration lowers the error while it runs.
    style = "steps-post" if len(errors) == 2 else "default"
    (line,) = axes.plot(along, np.maximum(errors, floor), markevery=marked, drawstyle=style, **look)
    # The end is the figure that the tables report.
    colour, face, marker = line.get_color(), line.get_markerfacecolor(), line.get_marker()
    axes.plot(along[-1:], np.maximum(errors[-1:], floor), marker=marker, color=colour, mfc=face)


def envelope(iterations: Array, gap: float) -> Floats:
    # From the gap, which keeps its digits where ρ rounds to 1.
    return np.asarray(
        np.exp(iterations / 2 * np.log1p(-gap)) if gap < 1 else 1.0 * (iterations == 0)
    )


def draw_envelope(axes: Axes, iterations: Floats, gap: float, floor: float, **look: Any) -> None:
    axes.plot(iterations, np.maximum(envelope(iterations, gap), floor), ls="--", lw=0.8, **look)
