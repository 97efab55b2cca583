"""What every figure shares: its look, its lines and axes, its caption and how it is saved."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpigossip.problem.files import atomic
from mpigossip.results.run_report import describe_method
from mpigossip.results.tables import Columns, measure_called
from mpigossip.results.text import plural

WIDTH = 3.4  # inches: one column of a journal
# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#555555"
BLUE, VERMILION, *_, GREY = COLOURS
# Lines differ in marker and dashes too, so that they can be told apart in grey.
_MARKERS = "os^Dv*PX"
_DASHES = "-", "--", "-.", ":"
# The legend's width in characters, and how many of them the sample of a line takes.
_LEGEND_WIDTH, _SAMPLE_WIDTH = 61, 7
_STYLE: dict[Any, Any] = {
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
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
}


class Plot(NamedTuple):
    """A figure that has yet to be drawn."""

    draw: Callable[..., str]  # takes the axes of each panel, and returns what a caption should say
    height: float = 2.7  # in inches, with a line of legend
    panels: int = 1  # one above the other


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show it, whether or not pyplot has been imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def _drawn(plot: Plot, summary: Columns) -> Iterator[tuple[Figure, str]]:
    """A new figure and its caption. Our style holds inside the block."""
    # "default" first, so that a user's matplotlibrc cannot ask for LaTeX.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # names, in any script
        figure = _Figure(figsize=(WIDTH, plot.height), dpi=200, layout="constrained")
        panels = figure.subplots(plot.panels, squeeze=False)[:, 0]
        yield figure, plot.draw(*panels) + _stamp(panels[0], summary)


def _stamp(axes: Axes, summary: Columns) -> str:
    """Marks the axes of an unfinished study, since a figure may be parted from its caption.

    Returns a sentence for the caption, which is empty if the study was finished.
    """
    if not summary.get("interrupted"):
        return ""
    axes.text(0.02, 0.02, "unfinished study", transform=axes.transAxes, c=VERMILION, weight="bold")
    return " This is an unfinished study, with the trials that had ended."


def figure_of(summary: Columns, draw: Callable[[Axes], str], axes: Axes | None) -> Figure:
    """Draws a run or a study on the user's axes, in the user's style, or else on a new figure."""
    if axes is None:
        with _drawn(Plot(draw), summary) as (figure, _):
            return figure
    draw(axes)
    _stamp(axes, summary)
    return cast(Figure, axes.figure)


def plot_files(summary: Columns, plots: Mapping[str, Plot], format: str) -> dict[str, Any]:
    """The writers of a file for each plot, and last of captions.txt, by the files' names.

    They must be called in that order, since each caption is made as its plot is drawn.
    """
    captions = []

    def write(plot: Plot, path: Path) -> None:
        with _drawn(plot, summary) as (figure, caption), atomic(path, binary=True) as stream:
            captions.append(f"{path.name}: {_title(summary)}. {caption}\n\n")
            figure.savefig(stream, format=format, dpi=300)

    def write_captions(path: Path) -> None:
        with atomic(path, binary=True) as stream:
            stream.write("".join(captions).encode(errors="backslashreplace"))

    files = {f"{name}.{format}": partial(write, plots[name]) for name in plots}
    return {**files, "captions.txt": write_captions}


def _title(summary: Columns) -> str:
    """How the captions of a run's or a study's plots begin."""
    if "experiments" in summary:
        return "The paper's experiment"
    graphs = dict.fromkeys(each["graph"]["name"] for each in summary.get("points", [summary]))
    title = f"{', '.join(graphs)} on {plural(summary['ranks'], 'rank')}"
    if summary["environment"]["oversubscribed"]:
        title += " (more than the cores)"
    if "method" in summary:
        title += f"; {describe_method(summary)}"
    return (
        f"{title}; the bytes between nodes are scaled to the payload"
        if summary["payload"]
        else title
    )


def as_text(name: str) -> str:
    """A user's name, without what matplotlib would take for markup, and in lines that fit."""
    return textwrap.fill(name, _LEGEND_WIDTH - 2 * _SAMPLE_WIDTH).replace("$", r"\$").lstrip("_")


def look(place: int, label: str) -> dict[str, Any]:
    """The matplotlib keywords of the line with the index `place`, which is below len(COLOURS)."""
    colour = COLOURS[place]
    return {
        "color": colour,
        "marker": _MARKERS[place],
        "mfc": "white" if place % 2 else colour,
        "ls": _DASHES[place % len(_DASHES)],
        "label": as_text(label),
    }


def draw_bands(axes: Axes, lines: list[Any], unit: str) -> None:
    """Each line is its x, its y, the low and the high edge of its band, and its `look`.

    With ls="", the points stand alone with their bars.
    """
    for x, y, low, high, style in lines:
        axes.plot(x, y, **style)
        if style["ls"]:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.18, lw=0)
        axes.vlines(x, low, high, color=style["color"], lw=0.6)
    fit_axis(axes, "y", np.concatenate([y for _, y, *_ in lines]), unit)


def draw_bars(axes: Axes, lengths: Mapping[str, float], title: str, unit: str, **style: Any) -> Any:
    """A bar for each name, from the top down."""
    bars = axes.barh(list(map(as_text, lengths)), list(lengths.values()), color=BLUE, **style)
    axes.set_xlabel(as_text(title))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    label_axis(axes.xaxis, unit)
    return bars


def label_axis(axis: Any, unit: str = "") -> None:
    """Plain numbers, with a prefix to any unit, and few enough for a narrow figure."""
    if axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5], integer=not unit))
    axis.set_major_formatter(ticker.EngFormatter(unit) if unit else "{x:,.6g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def fit_axis(axes: Axes, name: str, values: Any, unit: str = "") -> None:
    """Makes the axis "x" or "y" logarithmic if these values, which may have NaN, lie far apart."""
    axis, low, high = getattr(axes, f"{name}axis"), np.nanmin(values), np.nanmax(values)
    if 0 < 5 * low <= high:
        margin = (high / low) ** 0.08
        axes.set(**{f"{name}scale": "log", f"{name}lim": (low / margin, high * margin)})
        digits = (1,) if high > 40 * low else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=digits, numticks=7))
    label_axis(axis, unit)


def legend_above(axes: Axes, title: str = "", **options: Any) -> None:
    """Outside the axes, where it can hide no line. A figure of ours grows to make room for it."""
    labels = axes.get_legend_handles_labels()[1]
    columns = max(1, _LEGEND_WIDTH // (max(map(len, labels)) + _SAMPLE_WIDTH))
    axes.legend(
        ncols=columns,
        title=as_text(title) or None,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0.1,
        **options,
    )
    if isinstance(figure := axes.figure, _Figure):
        lines = "\n".join(labels).count("\n") // columns
        figure.set_figheight(figure.get_figheight() + 0.12 * lines)


def say_empty(axes: Axes, why: str = "nothing was sent") -> str:
    """Returns the caption."""
    axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
    return f"There is nothing to draw, as {why}."


def envelope(iterations: Any, gap: float) -> Any:
    """ρ^(k/2). It is found from the gap 1 − ρ, which keeps its digits where ρ rounds to 1."""
    return np.exp(iterations / 2 * np.log1p(-gap)) if gap < 1 else 1.0 * (iterations == 0)


def draw_curves(
    axes: Axes,
    curves: Mapping[str, Columns],
    x: str = "iteration",
    y: str = "relative_error",
    *,
    tol: float,
    gaps: Mapping[str, float] = {},
    title: str = "",
) -> str:
    """Draws the column `y` of each curve against its `x`, and returns what a caption should add.

    `curves` are by their labels. Those that have a 1 − ρ in `gaps` get an envelope.
    """
    axes.set(xlabel=as_text(measure_called(x).title), ylabel=as_text(measure_called(y).title))
    unit = measure_called(x).unit
    if not any(curve[x].any() for curve in curves.values()):
        return say_empty(axes, "nothing was sent" if curves and unit == "B" else "nothing was run")
    _cost_axis(axes, [curve[x] for curve in curves.values()], unit)
    heights = [curve[y] for curve in curves.values()]
    floor = (
        _error_axis(axes, heights, tol) if y == "relative_error" else _metric_axis(axes, heights)
    )
    theory = r"theory: $\rho^{k/2}$"
    for place, (label, curve) in enumerate(curves.items()):
        style, along, height = look(place, label), curve[x], np.maximum(curve[y], floor)
        if gaps:  # dashes are kept for the envelopes
            style["ls"] = "-"
        # A slope would suggest that a single iteration lowers the error while it runs.
        steps = "steps-post" if len(along) == 2 else "default"
        # Matplotlib takes two floats as the first marker's offset and the markers' spacing, in
        # shares of the axes' diagonal.
        marked = (0.06, 0.22) if len(along) > 12 else None
        axes.plot(along, height, markevery=marked, drawstyle=steps, **style)
        del style["label"]
        axes.plot(along[-1:], height[-1:], **style)  # marks the last point, which the tables report
        if label in gaps:
            bound = np.maximum(envelope(along, gaps[label]), floor)
            name = theory if label == list(gaps)[-1] else ""
            axes.plot(along, bound, ls="--", lw=0.8, color=style["color"], label=name)
    legend_above(axes, title)
    notes = [" The dotted horizontal line is the tolerance."] if y == "relative_error" else []
    if (np.concatenate(heights) < floor).any():
        notes.append(f" Values below {floor:.1g} are drawn at that level.")
    if gaps:
        notes.append(" The dashed envelope bounds the root mean square error: a run may cross it.")
    return "".join(notes)


def _cost_axis(axes: Axes, costs: list[Any], unit: str) -> None:
    """Sets up the x axis for these costs, an array for each curve.

    If the curves end decades apart it is logarithmic, but linear near 0, so that 0 shows.
    """
    spent = np.concatenate(costs)
    last = np.nanmax(spent)
    if 0 <= min(cost[-1] for cost in costs) < last / 10:
        low, high = (math.floor(math.log10(cost)) for cost in (spent[spent > 0].min(), 1.5 * last))
        stride = math.ceil((high - low + 1) / 4)  # decades from tick to tick
        axes.set_xscale("symlog", linthresh=10.0**low, linscale=0.6 * stride)
        axes.set(xticks=[0, *10.0 ** np.arange(low, high + 1, stride)])
        axes.set(xlim=(-0.15 * 10.0**low, 1.5 * last))
    label_axis(axes.xaxis, unit)


def _error_axis(axes: Axes, curves: list[Any], tol: float) -> float:
    """Sets up a logarithmic axis that ends near the tolerance, and returns the lowest level.

    An exact average ends at an error of 0 or of rounding alone, which would flatten all the rest.
    """
    errors = np.concatenate([[1, tol], *curves])
    # This leaves out each curve's last error, which may be such a drop.
    lasting = np.concatenate([[1, tol], *(curve[:-1] for curve in curves)])
    floor: float = max(np.nanmin(errors), lasting[lasting > 0].min() / 10, 1e-40)
    axes.set(yscale="log", ylim=(floor / 2, 2 * min(np.nanmax(errors), 1e7)))
    axes.axhline(tol, color=GREY, lw=1, ls=(0, (1, 3)))
    return floor


def _metric_axis(axes: Axes, curves: list[Any]) -> float:
    """Sets up the y axis for a metric, and returns the lowest level to draw, which may be −∞.

    The axis is logarithmic if the metric spans decades, and is below 0 by rounding at most.
    """
    heights = np.concatenate([[0], *curves])
    heights = heights[np.isfinite(heights)]
    top, positive = heights.max(), heights[heights > 0]
    if heights.min() < -1e-12 * top or not (positive < top / 100).any():
        return -math.inf
    axes.set_yscale("log")
    return float(positive.min())
