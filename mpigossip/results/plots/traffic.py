"""The rank-to-rank matrix of bytes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from mpigossip.results.plots.canvas import NOTHING_SENT, Plot, say_empty
from mpigossip.support.arrays import Array

_LINKS = {"within_host": "within a host", "between_hosts": "between hosts"}
# With more, a lone cell would be too small to see.
_MOST_CELLS = 96


def traffic_plot(traffic: Mapping[str, Array], ranks: int) -> Plot:
    sent = traffic["bytes"] + traffic["collective_bytes"]
    links = [link for link in _LINKS if sent[traffic["link"] == link].any()]
    block = -(-ranks // _MOST_CELLS)
    cells = -(-ranks // block)

    def matrix(link: str) -> Array:
        total, on_link = np.zeros((cells, cells)), traffic["link"] == link
        pairs = traffic["source"][on_link] // block, traffic["target"][on_link] // block
        np.add.at(total, pairs, sent[on_link])
        return total

    def draw(figure: Figure) -> str:
        panels = figure.subplots(max(1, len(links)), 1, squeeze=False)[:, 0]
        for axes in panels:
            axes.set(xlabel="receiving rank", ylabel="sending rank")
            axes.grid(False)
            axes.spines[:].set_visible(True)
        if not links:
            say_empty(panels[0], ("one rank, so " if ranks == 1 else "") + NOTHING_SENT)
            return "Nothing was sent."
        matrices = np.ma.masked_equal([matrix(link) for link in links], 0)
        scale = LogNorm(min(matrices.min(), matrices.max() / 10), matrices.max())
        end = cells * block - 0.5
        for axes, link, cell_bytes in zip(panels, links, matrices, strict=True):
            image = axes.imshow(
                cell_bytes, "viridis_r", scale, extent=(-0.5, end, end, -0.5), interpolation="none"
            )
            axes.set_title(f"{_LINKS[link]}: {cell_bytes.sum() / sent.sum():.1%}")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True))
        bar = figure.colorbar(image, ax=panels, label="bytes sent", shrink=0.85)
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
        bar.ax.yaxis.set_major_formatter(EngFormatter("B"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        return (
            "All phases, the monitor too. White is no traffic. Bytes inside collectives follow a "
            "modelled route: the MPI library chooses the real one."
            + (f" A cell sums {block} × {block} pairs of ranks." if block > 1 else "")
        )

    return Plot(2.7 * max(1, len(links)), draw)
