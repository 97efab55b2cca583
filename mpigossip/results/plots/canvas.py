"""What every figure shares: its look, its captions and how it is saved."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, cast

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import (
    EngFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    StrMethodFormatter,
)

from mpigossip.problem.files import Writer, atomic

WIDTH = 3.4  # inches: one column of a journal
# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
GREY = "#555555"
# Curves differ in marker and dashes too, so that they can be told apart in grey.
_MARKERS = "os^Dv*PX"
_DASHES = ("-", "--", "-.", ":")
MOST_CURVES = len(_MARKERS)
NOTHING_SENT = "nothing was sent"
_LOOK: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1,
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.25,
    "legend.title_fontsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}


# The legend's width in characters, and how many of them a curve's sample takes.
_LEGEND_WIDTH, _SAMPLE_WIDTH = 64, 7
_CHARACTER_POINTS = 3.85  # on average
_MOST_LEGEND_LINES = 4


class Look(TypedDict, total=False):
    """The keywords of one curve."""

    color: str
    marker: str
    mfc: str
    ms: float
    ls: str
    lw: float
    label: str


@dataclass(frozen=True)
class Plot:
    height: float  # in inches
    draw: Callable[[Figure], str]  # returns what a caption should say

    @classmethod
    def of_axes(cls, draw: Callable[[Axes], str], height: float = 2.9) -> "Plot":
        return cls(height, lambda figure: draw(figure.subplots()))

    def stamped(self, text: str) -> "Plot":
        def draw(figure: Figure) -> str:
            caption = self.draw(figure)
            stamp(figure.axes[0], text)
            return caption

        return Plot(self.height, draw)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, whether or not pyplot has been imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def _styled(height: float) -> Iterator[Figure]:
    # "default" first, so that a user's matplotlibrc cannot ask for LaTeX.
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # names, in any script
        yield _Figure(figsize=(WIDTH, height), dpi=200, layout="constrained")


def figure_of(draw: Callable[[Axes], str], axes: Axes | None) -> Figure:
    """Draws on the user's axes, in the user's style, or else on a new figure."""
    if axes is not None:
        draw(axes)
        return cast(Figure, axes.figure)
    with _styled(2.9) as figure:
        draw(figure.subplots())
        return figure


def plot_files(title: str, plots: Mapping[str, Plot], format: str) -> dict[str, Writer]:
    """A file for each plot, and then captions.txt: no caption is baked into a figure."""
    captions = []

    def write(plot: Plot, path: Path) -> None:
        with _styled(plot.height) as figure, atomic(path, binary=True) as stream:
            captions.append(f"{path.name}: {title}. {plot.draw(figure)}\n\n")
            figure.savefig(stream, format=format, dpi=300)

    def write_captions(path: Path) -> None:
        with atomic(path, binary=True) as stream:
            stream.write("".join(captions).encode(errors="backslashreplace"))

    files: dict[str, Writer] = {
        f"{name}.{format}": partial(write, plot) for name, plot in plots.items()
    }
    return files | {"captions.txt": write_captions}


def as_text(name: str) -> str:
    """A user's name, without what matplotlib would take for markup."""
    return name.replace("$", r"\$").lstrip("_")


def look(place: int, label: str) -> Look:
    """Of one curve among several."""
    colour = (*COLOURS, GREY)[place % MOST_CURVES]
    return Look(
        color=colour,
        marker=_MARKERS[place % MOST_CURVES],
        mfc="white" if place % 2 else colour,
        ls=_DASHES[place % len(_DASHES)],
        label=as_text(label),
    )


def _legend_columns(labels: Sequence[str]) -> int:
    """As many as fit."""
    font = FontProperties(size=_LOOK["legend.fontsize"])
    sizes = (text_to_path.get_text_width_height_descent(label, font, False) for label in labels)
    widths = [size[0] / _CHARACTER_POINTS + _SAMPLE_WIDTH for size in sizes]
    for columns in range(min(len(widths), 4), 1, -1):
        if sum(max(column) for column in np.array_split(widths, columns)) <= _LEGEND_WIDTH:
            return columns
    return 1


def legend_room(labels: Sequence[str]) -> int:
    """The characters that each label may have, if the legend is to stay low."""
    needed = -(-len(labels) // _MOST_LEGEND_LINES)
    fits = 1 < needed <= _legend_columns(labels)
    return _LEGEND_WIDTH // (1 if fits else max(needed, 1)) - _SAMPLE_WIDTH


def legend_above(axes: Axes, title: str = "") -> None:
    """Outside the axes, where it can hide no curve."""
    if labels := axes.get_legend_handles_labels()[1]:
        axes.legend(
            ncols=_legend_columns(labels),
            title=as_text(textwrap.fill(title, _LEGEND_WIDTH - _SAMPLE_WIDTH)) or None,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.1,
        )


def label_logarithmic(axis: Axis, unit: str = "") -> None:
    """Plain numbers, and enough of them however short the axis is."""
    low, high = axis.get_view_interval()
    digits = (1,) if high > 40 * low else (1, 2, 5)
    axis.set_major_locator(
        LogLocator(subs=digits, numticks=7) if high > 5 * low else MaxNLocator(5)
    )
    if unit or (low > 1e-4 and high < 1e6):
        axis.set_major_formatter(EngFormatter(unit) if unit else StrMethodFormatter("{x:,.10g}"))
    elif high <= 40 * low:
        axis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    axis.set_minor_formatter(NullFormatter())


def stamp(axes: Axes, warning: str) -> None:
    """For what a reader must see even if the caption is lost."""
    axes.text(0.02, 0.02, warning, transform=axes.transAxes, color=VERMILION, weight="bold")


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
