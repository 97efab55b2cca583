"""What every figure shares: its look, its captions and how it is saved."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}


@dataclass(frozen=True)
class Plot:
    height: float  # in inches
    draw: Callable[[Figure], str]  # returns what a caption should say

    @classmethod
    def of_axes(cls, draw: Callable[[Axes], str], height: float = 2.9) -> "Plot":
        return cls(height, lambda figure: draw(figure.subplots()))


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


def look(place: int, label: str) -> dict[str, Any]:
    """Of one curve among several."""
    return {
        "color": (*COLOURS, GREY)[place % MOST_CURVES],
        "marker": _MARKERS[place % MOST_CURVES],
        "ls": _DASHES[place % len(_DASHES)],
        "label": label.replace("$", r"\$").lstrip("_"),  # which matplotlib would take for markup
        **({"mfc": "white"} if place % 2 else {}),
    }


def legend_above(axes: Axes, columns: int = 2) -> None:
    """Outside the axes, where it can hide no curve."""
    if labels := axes.get_legend_handles_labels()[1]:
        columns = 1 if max(map(len, labels)) > 22 else columns
        axes.legend(loc="lower center", bbox_to_anchor=(0.45, 1), ncols=columns, borderaxespad=0.1)


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
