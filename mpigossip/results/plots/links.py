"""The described network, with each link drawn by its load."""

from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.linalg import eigsh

from mpigossip.links.clock import ModelTiming
from mpigossip.results.plots.canvas import VERMILION, Plot, label_axis, say_empty

_MOST_NAMED = 40
_MOST_RELAXED = 300  # Kamada and Kawai's layout takes quadratic time for each of its steps
_MOST_DRAWN = 5000


def links_plot(timing: ModelTiming) -> Plot:
    return Plot(partial(_draw_links, timing), height=3.4)


def _draw_links(timing: ModelTiming, axes: Axes) -> str:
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

    # A table of all pairs would bury the links that the run used.
    ends = links.ends[is_used | (len(links.ends) <= 8 * size)]
    points, scale = _positions(links, ends), min(1, 8 / np.sqrt(size))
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
    links, places = timing.links, range(len(points))
    fills = np.where(np.isin(places, links.place_of), "black", "white")
    x, y = points.T
    axes.scatter(x, y, s=12 * scale**2, c=fills, ec="black", lw=0.6 * scale, zorder=3)
    named = list(places) if len(places) <= _MOST_NAMED else []
    if timing.most_awaited_node is not None:
        named.insert(0, links.place_of[timing.most_awaited_node])
        axes.scatter(x[named[0]], y[named[0]], s=70, c="none", ec=VERMILION, zorder=4)
    spots, taken = points / np.ptp(points, axis=0).max(initial=1e-9), list[int]()
    for place in named:
        name = str(links.places[place])[:20]
        # A name is left out where it would cover one that is already there.
        if not (abs(spots[taken] - spots[place]) < (0.02 * len(name), 0.04)).all(axis=1).any():
            taken.append(place)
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
