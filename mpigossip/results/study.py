"""What `sweep`, `compare` and `predict` return."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from mpigossip.results import study_report as report
from mpigossip.results.tables import Columns, Point, columns_of, data_frame, html_table
from mpigossip.results.text import plural
from mpigossip.support.arrays import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The columns that a notebook shows, of those that have a value.
_SHOWN = (
    *("experiment", "name", "tau", "iterations", "seconds", "messages", "bytes", "trusted"),
    *("iterations_mean", "model_seconds_mean", "bytes_mean", "node_bytes_mean", "tuned", "failure"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Several settings on one problem, measured or forecast. Every rank has all of it.

    `print` shows the report of a measured study, as its command does.

    Attributes:
        kind: "sweep", "compare", "paper" or "prediction".
        curves: For each setting's name, or τ, the columns of its median trial's trace. With
            `vary`, a key also names the point, as in "chebyshev at n=20".

    Example:
        ```python
        study = mpigossip.sweep("ring:12", tau=[1, 3], trials=2)
        print(study.to_frame()[["tau", "iterations_mean"]])
        study.plot().savefig("sweep.pdf")
        ```
    """

    kind: str
    _summary: Summary
    curves: dict[str | int, Columns] = field(default_factory=dict)
    # If `load` had to add entries to the summary, this is the summary as the file had it.
    _stored: Summary | None = None

    def to_dict(self) -> Summary:
        """The object that the command prints with `--json`."""
        return copy.deepcopy(self._stored or self._summary)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each setting, and the columns of the study's CSV."""
        return data_frame(study_columns(self))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        at: Point | None = None,
    ) -> Figure:
        """Draws a sweep's iterations, a comparison's errors, or a forecast's seconds.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            x: A varied key, or a cost: "iteration", "seconds", "bytes", "node_bytes" or
                "model_seconds". The default is the first varied key. With none it is
                "model_seconds" if there are links, or else "bytes", or in one process "node_bytes".
            y: Against a key, any measure, with 95% bands; by default the one that the study ranks
                by. Against a cost, "relative_error" (the default) or a metric.
            at: The values at which to hold the varied keys, as in `{"n": 80}`.

        Returns:
            The figure.
        """
        from mpigossip.results.figures import figure_of
        from mpigossip.results.study_plots import draw_study

        first, *_ = report.experiments(self._summary)
        return figure_of(first, partial(draw_study, first, self.curves, at or {}, x, y), ax)

    def _rows(self) -> list[Summary]:
        summary = self._stored or self._summary
        if self.kind != "paper":
            return list(summary["rows"])
        sweeps = summary["experiments"].items()
        return [{"experiment": name} | row for name, sweep in sweeps for row in sweep["rows"]]

    def __repr__(self) -> str:
        first, *_ = report.experiments(self._summary)
        subject = "" if self.kind == "paper" else f" on {first['graph']['name']}"
        basis = "a model" if self.kind == "prediction" else report.describe_ranking(first)
        return f"<Study: {self.kind}{subject}, {plural(len(self._rows()), 'setting')}, {basis}>"

    def __str__(self) -> str:
        return repr(self) if self.kind == "prediction" else report.summarise(self._summary)

    def _repr_html_(self) -> str:
        rows, varied = self._rows(), self._summary.get("varied", ())
        keys = (*varied, *_SHOWN, f"{self._summary.get('by')}_mean")
        shown = [key for key in keys if any(row.get(key) for row in rows)]
        return html_table(repr(self)[1:-1], [{key: row[key] for key in shown} for row in rows])


def study_columns(study: Study) -> dict[str, list[Any]]:
    """The columns of its CSV file."""
    left_out = {"cost": None} if study.kind == "prediction" else {}
    return columns_of([row | left_out for row in study._rows()])
