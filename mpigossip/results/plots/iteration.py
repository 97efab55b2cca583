"""The picture of one iteration on a grid."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from mpigossip.results.plots.canvas import COLOURS, Plot
from mpigossip.support.arrays import Array

_IDLE = "#B0B0B0"
_SHAPES = "sDhp8H"  # each has room for a number


def iteration_plot(
    all_edges: Array, sampled: Array, components: Array, before: Array, after: Array, columns: int
) -> Plot:
    """`components` numbers each node's from 1, and is 0 where no `sampled` edge touches it."""
    y, x = np.divmod(np.arange(len(components)), columns)

    def draw(figure: Figure) -> str:
        panels, stages = figure.subplots(1, 2), {"before": before, "after": after}
        for axes, (stage, values) in zip(panels, stages.items(), strict=True):
            axes.plot(x[all_edges].T, y[all_edges].T, color=_IDLE, lw=1)
            for number in np.unique(components):
                colour = COLOURS[number - 1] if number else _IDLE
                edges, nodes = sampled[components[sampled[:, 0]] == number], components == number
                axes.plot(x[edges].T, y[edges].T, color=colour, lw=3)
                mean = f"average {after[nodes][0]:.3g}"
                axes.plot(
                    x[nodes],
                    y[nodes],
                    _SHAPES[number - 1] if number else "o",
                    ms=18,
                    mew=1,
                    mec=colour,
                    mfc=tuple(0.8 + 0.2 * np.array(to_rgb(colour))) if number else "white",
                    label=mean if number else "not sampled",
                )
            for node, value in enumerate(values):
                axes.text(
                    x[node], y[node], f"{value:.3g}", ha="center", va="center_baseline", size=7
                )
            axes.set(title=f"values {stage}", aspect="equal")
            axes.set(xlim=(-0.4, x.max() + 0.4), ylim=(y.max() + 0.4, -0.4))
            axes.set_axis_off()
        legend = axes.get_legend_handles_labels()
        figure.legend(
            *legend, loc="outside lower center", markerscale=0.35, ncols=2, handlelength=1
        )
        return "Thick edges were sampled. Each of their connected components takes its average."

    return Plot(2.5, draw)
