"""Iterations, speedup and cost against τ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpigossip.results.plots.canvas import (
    BLUE,
    GREEN,
    NOTHING_SENT,
    PURPLE,
    VERMILION,
    Look,
    Plot,
    label_logarithmic,
    legend_above,
    say_empty,
)
from mpigossip.results.reports.text import plural
from mpigossip.results.study_summary import MEASURES, StudySummary, number, statistic
from mpigossip.support.arrays import Floats

_TAU = "τ, edges sampled in an iteration"
_LINEAR: Look = {"color": GREEN, "ls": ":", "lw": 1.5}
_THEORY: Look = {"color": VERMILION, "ls": "--"}
_LOOKS: dict[str, Look] = {
    "iterations": {"color": BLUE, "marker": "o", "ms": 3.5},
    "seconds": {"color": PURPLE, "marker": "s", "ms": 3.5},
    "model_seconds": {"color": PURPLE, "marker": "s", "ms": 3.5},
    "bytes": {"color": "black", "marker": "^"},
    "node_bytes": {"color": "black", "marker": "^"},
}


def speedup_plot(sweep: StudySummary, with_cost: bool) -> Plot:
    time = "model_seconds" if "model_seconds" in sweep["measures"] else "seconds"

    def draw(figure: Figure) -> str:
        panels = figure.subplots(
            4 if with_cost else 2, 1, height_ratios=(3, 3, 2, 2)[: 4 if with_cost else 2]
        )
        draw_iterations(panels[0], sweep)
        _draw_speedup(panels[1], sweep, time if with_cost else None)
        if with_cost:
            _draw_measure(panels[2], sweep, time)
            _draw_measure(panels[3], sweep, "node_bytes" if sweep["ranks"] == 1 else "bytes")
        panels[0].set_xlabel("")
        panels[-1].set_xlabel(_TAU)
        note = (
            f"Means of {plural(sweep['trials'], 'trial')} to a relative error of "
            f"{sweep['tol']:g}. Bands run from the least to the most. Bytes leave out the monitor."
        )
        incomplete = any(statistic(row, "iterations") is None for row in sweep["rows"])
        return note + (" A τ with a trial that stopped short is left out." if incomplete else "")

    return Plot(7 if with_cost else 4.6, draw)


def _column(sweep: StudySummary, name: str) -> Floats:
    """What is missing, or 0, has no place on a logarithmic axis."""
    return np.array([number(row, name) or np.nan for row in sweep["rows"]], float)


def _logarithmic(axes: Axes, sweep: StudySummary, unit: str = "") -> None:
    taus = _column(sweep, "tau")
    axes.set(xscale="log", yscale="log", xlim=(taus[0] / 1.15, taus[-1] * 1.15))
    label_logarithmic(axes.xaxis)
    label_logarithmic(axes.yaxis, unit)
    if taus[-1] < 5 * taus[0]:
        axes.set_xticks(taus[:: -(-len(taus) // 8)])


def _draw_mean(axes: Axes, sweep: StudySummary, measure: str) -> bool:
    taus, means = _column(sweep, "tau"), _column(sweep, f"{measure}_mean")
    if np.isnan(means).all():
        finished = any(statistic(row, "iterations") for row in sweep["rows"])
        say_empty(axes, NOTHING_SENT if finished else "no iterations to compare")
        return False
    look = _LOOKS[measure]
    least, most = (_column(sweep, f"{measure}_{end}") for end in ("min", "max"))
    axes.fill_between(taus, least, most, color=look["color"], alpha=0.15, lw=0)
    label = "modelled" if measure == "model_seconds" else "measured"
    axes.plot(taus, means, **look | {"label": label})
    return True


def _draw_measure(axes: Axes, sweep: StudySummary, measure: str) -> None:
    axes.set_ylabel(MEASURES[measure].title)
    if _draw_mean(axes, sweep, measure):
        _logarithmic(axes, sweep, MEASURES[measure].unit)


def draw_iterations(axes: Axes, sweep: StudySummary) -> str:
    axes.set(xlabel=_TAU, ylabel="iterations")
    if not _draw_mean(axes, sweep, "iterations"):
        return ""
    _draw_line(axes, sweep, "iterations_linear", "ℓ/τ: a linear speedup", _LINEAR)
    _draw_line(axes, sweep, "averaging_time_bound", "theory: bound on K(ε)", _THEORY)
    _logarithmic(axes, sweep)
    legend_above(axes)
    return ""


def _draw_speedup(axes: Axes, sweep: StudySummary, time: str | None) -> None:
    axes.set_ylabel(f"speedup over τ = {sweep['baseline_tau']:,}")
    _draw_line(axes, sweep, "speedup_iterations", "measured in iterations", _LOOKS["iterations"])
    if time:
        label = "measured in time" if time == "seconds" else "in time, as modelled"
        _draw_line(axes, sweep, f"speedup_{time}", label, _LOOKS[time])
    _draw_line(axes, sweep, "speedup_linear", "linear", _LINEAR)
    _draw_line(axes, sweep, "speedup_theory", "theory: ratio of 1 − ρ", _THEORY)
    _logarithmic(axes, sweep)
    legend_above(axes)


def _draw_line(axes: Axes, sweep: StudySummary, name: str, label: str, look: Look) -> None:
    heights = _column(sweep, name)
    if not np.isnan(heights).all():
        axes.plot(_column(sweep, "tau"), heights, **look | {"label": label})
