"""What `sweep`, `compare` and `predict` return."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from mpigossip.options.checks import one_of
from mpigossip.results.reports.text import html_table, plural
from mpigossip.results.tables import columns_of, data_frame
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The columns that a notebook shows, of those that a study has.
_SHOWN = (
    *("experiment", "name", "tau", "iterations", "seconds", "messages", "bytes", "trusted"),
    *(f"{name}_mean" for name in ("iterations", "seconds", "bytes", "node_bytes")),
)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Several settings on one problem, measured or forecast. Every rank has all of it.

    Attributes:
        kind: "sweep", "compare", "paper" or "prediction".
        curves: For each setting's name, or τ, the columns of its median trial's trace.

    Example:
        ```python
        study = mpigossip.sweep("ring:12", tau=[1, 3], trials=2)
        print(study.to_frame()[["tau", "iterations_mean"]])
        study.plot().savefig("sweep.pdf")
        ```
    """

    kind: str
    _summary: dict[str, Any]
    curves: dict[Any, dict[str, Array]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The object that the command prints with `--json`."""
        return copy.deepcopy(self._summary)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each setting, and the columns of the study's CSV."""
        return data_frame(study_columns(self))

    def plot(self, ax: Axes | None = None, *, x: str | None = None) -> Figure:
        """Draws a sweep's iterations, a comparison's errors, or a forecast's seconds.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            x: What a comparison's errors are drawn against: "iteration", "seconds", "bytes" or
                "node_bytes". The default is "bytes", or in one process "node_bytes".

        Returns:
            The figure.
        """
        from mpigossip.results.plots import compare, speedup
        from mpigossip.results.plots.canvas import figure_of

        summary, rows = self._summary, self._rows()
        if self.kind in ("sweep", "paper"):
            sweep = summary if self.kind == "sweep" else next(iter(summary["experiments"].values()))
            return figure_of(partial(speedup.draw_iterations, sweep=sweep), ax)
        if self.kind == "prediction":
            return figure_of(
                lambda axes: compare.draw_bars(axes, rows, "seconds", "time, as modelled", "s"), ax
            )
        known = [name for name, (mean, *_) in compare.MEASURES.items() if mean in rows[0]]
        measure = one_of("x", x or compare.bytes_measure(summary), known)
        if not self.curves:  # the first release saved none
            return figure_of(
                lambda axes: compare.draw_bars(axes, rows, *compare.MEASURES[measure]), ax
            )
        return figure_of(lambda axes: compare.draw_curves(axes, summary, self.curves, measure), ax)

    def _rows(self) -> list[Any]:
        if self.kind != "paper":
            return list(self._summary["rows"])
        sweeps = self._summary["experiments"].items()
        return [{"experiment": name} | row for name, sweep in sweeps for row in sweep["rows"]]

    def __repr__(self) -> str:
        graph = f" on {self._summary['graph']['name']}" if "graph" in self._summary else ""
        return f"<Study: {self.kind}{graph}, {plural(len(self._rows()), 'setting')}>"

    def _repr_html_(self) -> str:
        rows = [{key: row[key] for key in _SHOWN if key in row} for row in self._rows()]
        return html_table(repr(self)[1:-1] + " (a model)" * (self.kind == "prediction"), rows)


def study_columns(study: Study) -> dict[str, list[Any]]:
    """The columns of its CSV file."""
    left_out = {"cost": None} if study.kind == "prediction" else {}
    return columns_of([row | left_out for row in study._rows()])
