"""The plots of one run: its error, its cost, its traffic, its timeline and its links.

A function that draws a whole plot takes the axes of its panels, and returns the caption.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from scipy.sparse.linalg import eigsh

from mpigossip.links.clock import ModelTiming
from mpigossip.options.checks import one_of
from mpigossip.results.figures import (
    VERMILION,
    Plot,
    draw_bars,
    draw_curves,
    label_axis,
    legend_above,
    say_empty,
)
from mpigossip.results.run_report import timed_parts
from mpigossip.results.tables import Columns, with_metrics
from mpigossip.results.text import format_seconds
from mpigossip.support.memory import format_bytes

_LINKS = {"within_host": "within a host", "between_hosts": "between hosts"}
_MOST_CELLS = 96  # across the matrix of traffic; with more, a lone one would be too small to see
# From dark to light, so that they differ in grey too.
PHASE_COLOURS = {
    "schedule": "#000000",
    "dual": "#5B2A86",
    "average": "#0072B2",
    "communicators": "#E07B39",
    "sleep": "#6FCFA8",
    "monitor": "#CCCCCC",
    "compute": "#FFF59D",
}


def run_plots(result: Any, find_gap: Callable[[], float | str]) -> dict[str, Plot]:
    """The plots that --plot saves, by name.

    `find_gap` returns the theory's 1 − ρ, or else a text that says why there is none.
    """
    run = result._summary

    def draw_error(axes: Axes) -> str:
        gap = find_gap()
        draw = partial(draw_curves, axes, {"this run": result.trace}, tol=run["tol"])
        if isinstance(gap, str):
            return f"No envelope: {gap}.{draw()}"
        return f"Theory has 1 − ρ = {gap:.12g}.{draw(gaps={'this run': gap})}"

    plots = {
        "cost": Plot(partial(_draw_cost, run), height=3.6, panels=2),
        "traffic": traffic_plot(result.traffic, run["ranks"]),
    }
    if result.timeline:
        plots["timeline"] = Plot(partial(_draw_timeline, result.timeline))
    if result._timing:
        plots["links"] = Plot(partial(_draw_links, result._timing), height=3.4)
    return plots | {"error": Plot(draw_error)}  # last, because it alone waits for the theory


def draw_run(run: Columns, trace: Columns, metrics: Columns, x: Any, y: Any, axes: Axes) -> str:
    """As `Result.plot` describes: any column of the trace, or any metric, against another."""
    known = {**trace, **metrics}
    x, y = one_of("x", x or "iteration", known), one_of("y", y or "relative_error", known)
    curves = {"this run": trace if {x, y} <= trace.keys() else with_metrics(trace, metrics)}
    return draw_curves(axes, curves, x, y, tol=run["tol"])


def _draw_cost(run: Any, upper: Axes, lower: Axes) -> str:
    """A bar for each phase that cost anything."""
    panels = (
        (upper, "seconds", "time, mean of the ranks", "s", format_seconds),
        (lower, "wire_bytes", "bytes sent, sum of the ranks", "B", format_bytes),
    )
    parts: Columns = timed_parts(run)
    for axes, key, title, unit, show in panels:
        axes.margins(x=0.35)  # for the labels
        if amounts := {phase: part[key] for phase, part in parts.items() if part.get(key)}:
            bars = draw_bars(axes, amounts, title, unit, height=0.6)
            axes.bar_label(bars, list(map(show, amounts.values())), padding=3, fontsize=7)
        else:
            say_empty(axes, "nothing was sent" if run["iterations"] else "nothing was run")
    known = "measured" if run["wire"] == "measured" else "a lower bound"
    return f"The monitor is no part of the algorithm. Bytes inside collectives are {known}."


def traffic_plot(traffic: Columns, ranks: int) -> Plot:
    """The bytes from rank to rank, in a matrix for each kind of link that carried any."""
    sent = traffic["bytes"] + traffic["collective_bytes"]
    block = -(-ranks // _MOST_CELLS)  # ranks to the side of a cell
    borders = np.arange(0, ranks + block, block) - 0.5
    matrices = {}
    for link, title in _LINKS.items():
        weights = sent * (traffic["link"] == link)
        if weights.any():
            cells, *_ = np.histogram2d(
                traffic["source"], traffic["target"], borders, weights=weights
            )
            matrices[title] = np.ma.masked_equal(cells, 0)

    def draw(*panels: Any) -> str:
        if not matrices:
            return say_empty(panels[0])
        used = np.ma.stack(list(matrices.values()))
        scale = LogNorm(min(used.min(), used.max() / 10), used.max())
        for axes, (title, cells) in zip(panels, matrices.items(), strict=True):
            extent = borders[[0, -1, -1, 0]]
            image = axes.imshow(cells, "viridis_r", scale, extent=extent, interpolation="none")
            share = cells.sum() / sent.sum()
            axes.set(title=f"{title}: {share:.1%}", xlabel="receiving rank", ylabel="sending rank")
            axes.grid(False)
            axes.spines[:].set_visible(True)
            label_axis(axes.xaxis)
            label_axis(axes.yaxis)
        ticks = ticker.LogLocator(subs=(1, 3), numticks=12)
        bar = axes.figure.colorbar(image, ax=panels, ticks=ticks, label="bytes sent", shrink=0.85)
        label_axis(bar.ax.yaxis, "B")
        summed = f" A cell sums {block} × {block} pairs of ranks." if block > 1 else ""
        return (
            "All phases, the monitor too. White is no traffic. Bytes inside collectives follow a "
            f"modelled route: the MPI library chooses the real one.{summed}"
        )

    panels = len(matrices) or 1
    return Plot(draw, height=2.7 * panels, panels=panels)


def _draw_timeline(timeline: Columns, axes: Axes) -> str:
    """A strip for each rank, coloured by its phase at evenly spaced moments."""
    if not len(timeline["rank"]):
        return say_empty(axes, "nothing was run")
    starts, ends = timeline["start"], timeline["start"] + timeline["seconds"]
    moments = np.linspace(0, ends.max(), 1000, endpoint=False)
    picture = np.ones((timeline["rank"].max() + 1, len(moments), 3))
    for phase, colour in PHASE_COLOURS.items():
        events = timeline["phase"] == phase
        if events.any():
            key = axes.bar(0, 0, width=0, color=colour, label=phase)[0]  # for the legend
            spans = np.searchsorted(moments, [starts[events], ends[events]])
            for rank, first, last in zip(timeline["rank"][events], *spans, strict=True):
                picture[rank, first:last] = key.get_facecolor()[:3]
    extent = 0, ends.max(), len(picture) - 0.5, -0.5
    axes.imshow(picture, extent=extent, aspect="auto", interpolation="nearest")
    axes.set(xlabel="time", ylabel="rank")
    axes.grid(False)
    label_axis(axes.xaxis, "s")
    label_axis(axes.yaxis)
    legend_above(axes, handlelength=1)
    return "Each rank's phase at 1,000 moments. White is outside the metered loop, or past a cut."


# The map of the links has these limits on the number of places.
_MOST_NAMED = 40  # with more, only the most awaited node has its name written
_MOST_RELAXED = 300  # Kamada and Kawai's layout takes quadratic time for each of its steps
_MOST_DRAWN = 5000  # with more, a curve of the links' loads stands in for the map


def _draw_links(timing: ModelTiming, axes: Axes) -> str:
    """A map of the modelled network, with each link coloured by its load.

    The load is the share of the time for which a link was busy, or its bytes if no used link has a
    limited bandwidth.
    """
    links, is_used = timing.links, timing.link_bytes > 0
    if not is_used.any():
        return say_empty(axes)
    load: Any = timing.link_bytes
    title, unit, size = "bytes carried (model)", "B", len(links.places)
    if timing.busy_share.any():
        load, title, unit = 100 * timing.busy_share, "busy share in % (model)", ""
    if size > _MOST_DRAWN:
        axes.plot(np.sort(load)[::-1])
        axes.set(xlabel="links, from the busiest", ylabel=title, ylim=0)
        label_axis(axes.xaxis)
        label_axis(axes.yaxis, unit)
        return "A model, not a measurement. The places are too many for a map."

    # Idle links are drawn only in a sparse network. In a dense one they would bury the used ones.
    is_sparse = len(links.ends) <= 8 * size
    ends = links.ends[is_used | is_sparse]
    points = _positions(links, ends)
    scale = min(1, 8 / np.sqrt(size))  # lines and dots shrink as the map fills
    axes.add_collection(LineCollection(points[ends], colors="#CCCCCC", lw=0.5 * scale, zorder=1))
    order = np.flatnonzero(is_used)[np.argsort(load[is_used])]  # the busier direction is on top
    lines = LineCollection(
        points[links.ends[order]],
        array=load[order],
        cmap="viridis_r",
        clim=(0, load.max()),
        lw=max(scale, 0.4) * (0.6 + 1.6 * load[order] / load.max()),
    )
    axes.add_collection(lines)
    _draw_places(axes, timing, points, scale)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    label_axis(axes.figure.colorbar(lines, label=title, location="bottom").ax.xaxis, unit)
    where = "are not to scale" if links.coordinates is None else "follow longitude and latitude"
    return (
        "A model, not a measurement. A link has the colour of its busier direction, and a grey "
        "one carried nothing. Hollow places are routers. The others waited most for the ringed "
        f"node. The positions {where}."
    )


def _draw_places(axes: Axes, timing: ModelTiming, points: Any, scale: float) -> None:
    """Draws a dot for each place, rings the most awaited node, and writes the names that fit."""
    links, places = timing.links, range(len(points))
    fills = np.where(np.isin(places, links.place_of), "black", "white")
    x, y = points.T
    axes.scatter(x, y, s=12 * scale**2, c=fills, ec="black", lw=0.6 * scale, zorder=3)
    named = list(places) if len(places) <= _MOST_NAMED else []
    if timing.most_awaited_node is not None:
        named.insert(0, links.place_of[timing.most_awaited_node])
        axes.scatter(x[named[0]], y[named[0]], s=70, c="none", ec=VERMILION, zorder=4)
    spots = points / np.ptp(points, axis=0).max(initial=1e-9)  # as shares of the map's longer side
    written: list[int] = []
    for place in named:
        name = str(links.places[place])[:20]
        # A name is left out where it would cover one that is already there.
        name_size = 0.02 * len(name), 0.04
        overlaps = (abs(spots[written] - spots[place]) < name_size).all(axis=1)
        if not overlaps.any():
            written.append(place)
            axes.annotate(
                name,
                points[place],
                (0, 4),
                textcoords="offset points",
                ha="center",
                fontsize=6,
                parse_math=False,
                bbox={"color": "white", "alpha": 0.7, "pad": 0.2, "lw": 0},
            )


def _positions(links: Any, ends: Any) -> Any:
    """Two coordinates for each place."""
    size = len(links.places)
    if links.coordinates is not None:
        # A degree of longitude gets shorter away from the equator.
        narrowing = np.cos(np.radians(links.coordinates[:, 1].mean()))
        return links.coordinates * (narrowing, 1)
    if links.is_switch:  # which is the last place
        return np.array([*nx.circular_layout(range(size - 1)).values(), (0, 0)])
    network = nx.empty_graph(size)
    network.add_edges_from(ends.tolist())
    if size <= _MOST_RELAXED:
        return np.array(list(nx.kamada_kawai_layout(network).values()))
    # The Laplacian's smoothest eigenvectors, after the constant one.
    laplacian = nx.laplacian_matrix(network).astype(float)
    return eigsh(laplacian, 3, sigma=-1e-6, v0=np.arange(1.0, size + 1))[1][:, 1:]
