"""The described network, with each link drawn by its load."""

from functools import partial

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import EngFormatter, Formatter, MaxNLocator, PercentFormatter
from matplotlib.transforms import Bbox
from scipy.sparse import coo_array, csgraph

from mpigossip.links.clock import ModelTiming
from mpigossip.problem.link_map import LinkMap
from mpigossip.results.plots.canvas import (
    BLACK,
    BLUE,
    NOTHING_SENT,
    VERMILION,
    Plot,
    say_empty,
)
from mpigossip.support.arrays import Array, Floats

_MOST_NAMED = 40
_MOST_RELAXED = 300  # Kamada and Kawai's layout takes quadratic time for each of its steps
_MOST_DRAWN = 5000
_PIVOTS = 50


def links_plot(timing: ModelTiming) -> Plot:
    return Plot.of_axes(partial(draw_links, timing=timing), 3.4)


def draw_links(axes: Axes, timing: ModelTiming) -> str:
    links, is_used = timing.links, timing.link_bytes > 0
    if not is_used.any():
        say_empty(axes, NOTHING_SENT)
        return "Nothing was sent."
    load: Array
    ticks: Formatter
    if timing.busy_share.any():
        load, name, ticks = timing.busy_share, "busy share", PercentFormatter(1)
    else:
        load, name, ticks = timing.link_bytes, "bytes carried", EngFormatter("B")
    size = len(links.places)
    if size > _MOST_DRAWN:
        axes.plot(np.arange(1, len(load) + 1), np.sort(load)[::-1], color=BLUE)
        axes.set(xlabel="links, from the busiest", ylabel=f"{name} (model)", ylim=0)
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.yaxis.set_major_formatter(ticks)
        return "A model, not a measurement. The places are too many for a map."

    # A table of all pairs would bury the links that the run used.
    is_drawn = is_used | (len(links.ends) <= 8 * size)
    points = _points(links, links.ends[is_drawn])
    scale = min(1.0, 8 / np.sqrt(size))
    idle = points[links.ends[is_drawn & ~is_used]]
    axes.add_collection(LineCollection(list(idle), colors="#CCCCCC", linewidths=0.5, zorder=1))
    order = np.flatnonzero(is_used)[np.argsort(load[is_used])]  # the busier direction is on top
    lines = LineCollection(
        list(points[links.ends[order]]),
        array=load[order],
        cmap="viridis_r",
        norm=Normalize(0, load.max()),
        linewidths=max(scale, 0.4) * (0.6 + 1.6 * load[order] / load.max()),
        zorder=2,
    )
    axes.add_collection(lines)
    _draw_places(axes, timing, points, scale)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.set_axis_off()
    axes.figure.colorbar(
        lines,
        ax=axes,
        label=f"{name} (model)",
        ticks=MaxNLocator(4),
        format=ticks,
        location="bottom",
        shrink=0.8,
    )
    where = "are not to scale" if links.coordinates is None else "follow longitude and latitude"
    return (
        "A model, not a measurement. A link has the colour of its busier direction, and a grey "
        "one carried nothing. Hollow places are routers. The others waited most for the ringed "
        f"node. The positions {where}."
    )


def _draw_places(axes: Axes, timing: ModelTiming, points: Floats, scale: float) -> None:
    links = timing.links
    is_node = np.isin(np.arange(len(points)), links.place_of)
    fills = np.where(is_node, BLACK, "white").tolist()
    x, y = points.T
    axes.scatter(x, y, s=12 * scale**2, c=fills, edgecolors=BLACK, lw=0.6 * scale, zorder=3)
    named = np.arange(len(points) if len(points) <= _MOST_NAMED else 0).tolist()
    if timing.most_awaited_node is not None:
        awaited = links.place_of[timing.most_awaited_node]
        axes.scatter(x[awaited], y[awaited], s=70, c="none", edgecolors=VERMILION, zorder=4)
        named.insert(0, awaited)
    # A name is left out where it would cover one that is already there.
    spots = points / np.ptp(points, axis=0).max(initial=1e-9)
    taken: list[Bbox] = []
    for place in named:
        text = str(links.places[place])[:20]
        half = np.array([0.01 * len(text), 0.02])
        box = Bbox([spots[place] - half, spots[place] + half])
        if box.count_overlaps(taken):
            continue
        taken.append(box)
        axes.annotate(
            text,
            tuple(points[place]),
            (0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=6,
            parse_math=False,
            bbox={"color": "white", "alpha": 0.7, "pad": 0.2, "lw": 0},
            zorder=5,
        )


def _points(links: LinkMap, ends: Array) -> Floats:
    size = len(links.places)
    if links.coordinates is not None:
        narrowing = np.cos(np.radians(links.coordinates[:, 1].mean()))
        return np.asarray(links.coordinates * (narrowing, 1))
    if links.is_switch:
        angles = np.linspace(0, 2 * np.pi, size - 1, endpoint=False)
        return np.vstack([np.column_stack([np.sin(angles), np.cos(angles)]), (0, 0)])
    # Brandes and Pich's scaling, by the hops from a few places.
    network = coo_array((np.ones(len(ends)), tuple(ends.T)), (size, size)).tocsr()
    random = np.random.default_rng(0)
    pivots = np.arange(size) if size <= _MOST_RELAXED else random.choice(size, _PIVOTS, False)
    hops = csgraph.dijkstra(network, directed=False, indices=pivots, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squares = hops**2 - (hops**2).mean(axis=0)
    centred = squares.T - squares.mean(axis=1)
    points: Floats = centred @ np.linalg.svd(centred, full_matrices=False).Vh[:2].T
    points *= hops.max() / np.ptp(points, axis=0).max()
    if size > _MOST_RELAXED:
        return points
    start = dict(enumerate(points + random.normal(0, 0.05, points.shape)))
    distances = {place: dict(enumerate(row)) for place, row in enumerate(hops.tolist())}
    return np.array([*nx.kamada_kawai_layout(nx.empty_graph(size), distances, start).values()])
