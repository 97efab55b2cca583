"""Iterations, speedup and cost against τ."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    EngFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    StrMethodFormatter,
)

from mpigossip.results.plots.canvas import (
    BLUE,
    GREEN,
    NOTHING_SENT,
    PURPLE,
    VERMILION,
    Plot,
    legend_above,
    say_empty,
)
from mpigossip.results.reports.study import Row
from mpigossip.results.reports.text import plural
from mpigossip.support.arrays import Floats

_TAU = "τ, edges sampled in an iteration"
_LINEAR: dict[str, Any] = {"color": GREEN, "ls": ":", "lw": 1.5}
_THEORY: dict[str, Any] = {"color": VERMILION, "ls": "--"}
_LOOKS: dict[str, dict[str, Any]] = {
    "iterations": {"color": BLUE, "marker": "o", "ms": 3.5},
    "seconds": {"color": PURPLE, "marker": "s", "ms": 3.5},
    "bytes": {"color": "black", "marker": "^"},
}


def speedup_plot(sweep: Row, with_cost: bool) -> Plot:
    def draw(figure: Figure) -> str:
        panels = figure.subplots(
            4 if with_cost else 2, 1, height_ratios=(3, 3, 2, 2)[: 4 if with_cost else 2]
        )
        draw_iterations(panels[0], sweep)
        _draw_speedup(panels[1], sweep, with_cost)
        if with_cost:
            _draw_measure(panels[2], sweep, "seconds", "time", "s")
            _draw_measure(panels[3], sweep, "bytes", "bytes sent", "B")
        panels[0].set_xlabel("")
        panels[-1].set_xlabel(_TAU)
        note = (
            f"Means of {plural(sweep['trials'], 'trial')} to a relative error of "
            f"{sweep['tol']:g}. Bands run from the least to the most. Bytes leave out the monitor."
        )
        incomplete = any(row["iterations_mean"] is None for row in sweep["rows"])
        return note + (" A τ with a trial that stopped short is left out." if incomplete else "")

    return Plot(7 if with_cost else 4.6, draw)


def _column(sweep: Row, name: str) -> Floats:
    """What is missing, or 0, has no place on a logarithmic axis."""
    return np.array([row[name] or np.nan for row in sweep["rows"]], float)


def _logarithmic(axes: Axes, sweep: Row, unit: str | None = None) -> None:
    taus = _column(sweep, "tau")
    axes.set(xscale="log", yscale="log", xlim=(taus[0] / 1.15, taus[-1] * 1.15))
    plain = "{x:,.10g}"
    for axis, text in (
        (axes.xaxis, StrMethodFormatter(plain)),
        (axes.yaxis, EngFormatter(unit) if unit else StrMethodFormatter(plain)),
    ):
        low, high = axis.get_view_interval()
        digits = (1,) if high > 40 * low else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=digits) if high > 5 * low else MaxNLocator(5))
        axis.set_major_formatter(text)
        axis.set_minor_formatter(NullFormatter())
    if taus[-1] < 5 * taus[0]:
        axes.set_xticks(taus[:: -(-len(taus) // 8)])


def _draw_mean(axes: Axes, sweep: Row, measure: str) -> bool:
    taus, means = _column(sweep, "tau"), _column(sweep, f"{measure}_mean")
    if np.isnan(means).all():
        finished = any(row["iterations_mean"] for row in sweep["rows"])
        say_empty(axes, NOTHING_SENT if finished else "no iterations to compare")
        return False
    look = _LOOKS[measure]
    least, most = (_column(sweep, f"{measure}_{end}") for end in ("min", "max"))
    axes.fill_between(taus, least, most, color=look["color"], alpha=0.15, lw=0)
    axes.plot(taus, means, label="measured", **look)
    return True


def _draw_measure(axes: Axes, sweep: Row, measure: str, label: str, unit: str) -> None:
    axes.set_ylabel(label)
    if _draw_mean(axes, sweep, measure):
        _logarithmic(axes, sweep, unit)


def draw_iterations(axes: Axes, sweep: Row) -> str:
    axes.set(xlabel=_TAU, ylabel="iterations")
    if not _draw_mean(axes, sweep, "iterations"):
        return ""
    _draw_line(axes, sweep, "iterations_linear", "ℓ/τ: a linear speedup", _LINEAR)
    _draw_line(axes, sweep, "averaging_time_bound", "theory: bound on K(ε)", _THEORY)
    _logarithmic(axes, sweep)
    legend_above(axes)
    return ""


def _draw_speedup(axes: Axes, sweep: Row, with_time: bool) -> None:
    axes.set_ylabel(f"speedup over τ = {sweep['baseline_tau']:,}")
    _draw_line(axes, sweep, "speedup_iterations", "measured in iterations", _LOOKS["iterations"])
    if with_time:
        _draw_line(axes, sweep, "speedup_seconds", "measured in time", _LOOKS["seconds"])
    _draw_line(axes, sweep, "speedup_linear", "linear", _LINEAR)
    _draw_line(axes, sweep, "speedup_theory", "theory: ratio of 1 − ρ", _THEORY)
    _logarithmic(axes, sweep)
    legend_above(axes)


def _draw_line(axes: Axes, sweep: Row, name: str, label: str, look: dict[str, Any]) -> None:
    heights = _column(sweep, name)
    if not np.isnan(heights).all():
        axes.plot(_column(sweep, "tau"), heights, label=label, **look)
