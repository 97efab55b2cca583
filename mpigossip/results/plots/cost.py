"""Time and bytes, phase by phase."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from mpigossip.results.plots.canvas import BLUE, COLOURS, NOTHING_SENT, say_empty
from mpigossip.results.reports.text import format_seconds
from mpigossip.support.memory import format_bytes

Cost = Mapping[str, Mapping[str, Any]]
_NOTE = "The monitor is an observer, and no part of the algorithm."
_HATCHES = ("///", "...", "", "xxx", "\\\\\\", "---")
_PANELS = (
    ("seconds", "time, mean of the ranks", "s", format_seconds, "no iteration was run"),
    ("bytes", "bytes sent, sum of the ranks", "B", format_bytes, NOTHING_SENT),
)


def draw_cost(figure: Figure, cost: Cost, wire: str) -> str:
    """One run: a bar for each phase."""
    for axes, (key, label, unit, show, empty) in zip(figure.subplots(2, 1), _PANELS, strict=True):
        key = "wire_bytes" if key == "bytes" else key
        amounts = {phase: part[key] for phase, part in cost.items() if key in part}
        axes.set(xlabel=label)
        if not any(amounts.values()):
            say_empty(axes, empty)
            continue
        bars = axes.barh(list(amounts), list(amounts.values()), color=BLUE, height=0.6)
        axes.bar_label(bars, [show(amount) for amount in amounts.values()], padding=3, fontsize=7)
        axes.set(xlim=(0, 1.35 * max(amounts.values())), ylim=(len(amounts) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.xaxis.set_major_formatter(EngFormatter(unit))
        axes.grid(False, axis="y")
    return (
        f"{_NOTE} Bytes inside collectives are "
        f"{'measured' if wire == 'measured' else 'a lower bound'}."
    )


def draw_shares(figure: Figure, names: Sequence[str], costs: Sequence[Cost]) -> str:
    """Several runs, whose totals lie decades apart: each bar is split by share."""
    panels = figure.subplots(2, 1)
    for axes, (key, label, _, show, empty) in zip(panels, _PANELS, strict=True):
        axes.set_xlabel(f"share of the {label.partition(',')[0]}")
        amounts = np.array([[part.get(key, 0) for part in cost.values()] for cost in costs])
        if key == "bytes" and costs:  # as in the tables
            amounts[:, list(costs[0]).index("monitor")] = 0
        if not amounts.any():
            say_empty(axes, empty)
            continue
        totals = amounts.sum(axis=1)
        shares = amounts / np.where(totals, totals, 1)[:, None]
        starts = shares.cumsum(axis=1) - shares
        for i, phase in enumerate(costs[0]):
            colour, hatch = COLOURS[i], _HATCHES[i]
            axes.barh(
                names,
                shares[:, i],
                left=starts[:, i],
                label=phase,
                color=colour,
                hatch=hatch,
                ec="white",
            )
        axes.set_xlim(0, 1)
        axes.invert_yaxis()
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(False)
        right = axes.secondary_yaxis("right")
        right.set_yticks(range(len(names)), [show(total) for total in totals])
        right.set_ylabel("total")
    if panels[0].containers:
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=3,
            handlelength=1.5,
        )
    return f"Means of the trials. {_NOTE} Its bytes are left out."
