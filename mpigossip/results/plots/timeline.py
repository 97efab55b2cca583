"""What each rank was doing, over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, MaxNLocator

from mpigossip.results.plots.canvas import say_empty
from mpigossip.support.arrays import Array

_MOMENTS = 1000
# From dark to light, so that they differ in grey too.
_SHADES = {
    "schedule": "#000000",
    "dual": "#5B2A86",
    "average": "#0072B2",
    "communicators": "#E07B39",
    "sleep": "#6FCFA8",
    "monitor": "#DDDDDD",
    "compute": "#FFF59D",
}


def draw_timeline(axes: Axes, timeline: Mapping[str, Array]) -> str:
    axes.set(xlabel="time", ylabel="rank")
    if not len(timeline["rank"]):
        say_empty(axes, "no iteration was run")
        return "No iteration was run."
    starts, ends = timeline["start"], timeline["start"] + timeline["seconds"]
    names = [name for name in _SHADES if name in timeline["phase"]]
    kinds = np.select([timeline["phase"] == name for name in names], range(len(names)))
    moments = np.linspace(0, ends.max(), _MOMENTS, endpoint=False)
    picture = np.full((timeline["rank"].max() + 1, _MOMENTS), np.nan)
    for rank in np.unique(timeline["rank"]):
        own = np.flatnonzero(timeline["rank"] == rank)
        event = own[np.maximum(np.searchsorted(starts[own], moments, side="right") - 1, 0)]
        picture[rank] = np.where(
            (starts[event] <= moments) & (moments < ends[event]), kinds[event], np.nan
        )
    colours = [_SHADES[name] for name in names]
    extent = 0, ends.max(), len(picture) - 0.5, -0.5
    axes.imshow(
        picture,
        ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        extent=extent,
        aspect="auto",
        interpolation="nearest",
    )
    axes.grid(False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    keys = [Patch(color=colour, label=name) for name, colour in zip(names, colours, strict=True)]
    axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.45, 1), ncols=3, handlelength=1)
    return (
        f"Each rank's phase at {_MOMENTS:,} evenly spaced moments. White is outside the metered "
        "loop, or past a cut."
    )
