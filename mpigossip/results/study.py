"""What `sweep`, `compare` and `predict` return."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mpigossip.options.checks import one_of
from mpigossip.results.reports.text import html_table, plural
from mpigossip.results.study_summary import (
    MEASURES,
    Curve,
    Point,
    StudySummary,
    curve_of,
    name_point,
    rows_at,
    statistic,
)
from mpigossip.results.tables import (
    columns_of,
    cut_short,
    data_frame,
    read_columns,
    warn_if_cut_short,
)
from mpigossip.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The columns that a notebook shows, of those that a study has.
_SHOWN = (
    *("experiment", "name", "tau", "iterations", "seconds", "messages", "bytes", "trusted"),
    *(f"{name}_mean" for name in ("iterations", "model_seconds", "seconds", "bytes", "node_bytes")),
)
_COSTS = ("iteration", "seconds", "bytes", "node_bytes")  # that every curve has


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Several settings on one problem, measured or forecast. Every rank has all of it.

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
    _summary: Mapping[str, Any]
    curves: dict[str | int, Curve] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The object that the command prints with `--json`."""
        return copy.deepcopy(dict(self._summary))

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
        from mpigossip.results.plots.canvas import figure_of, stamp
        from mpigossip.results.reports.study import UNFINISHED

        drawing = self._drawing(x, y, at or {})

        def draw(axes: Axes) -> str:
            if self._summary.get("interrupted"):
                stamp(axes, UNFINISHED)
            return drawing(axes)

        return figure_of(draw, ax)

    def _drawing(self, x: str | None, y: str | None, at: Point) -> Callable[[Axes], str]:
        from mpigossip.results.plots import compare, speedup

        sweeps = self._summary.get("experiments", {}).values()
        study = cast(StudySummary, next(iter(sweeps), self._summary))
        rows = study["rows"]
        if self.kind == "prediction":
            return partial(compare.draw_bars, rows=rows, field="seconds", measure="model_seconds")
        if self.kind != "compare":
            if x is None and y is None:
                return partial(speedup.draw_iterations, sweep=study)
            study = study | {"varied": ["tau"]}
        if not rows_at(study, at):
            raise InputError(f"the study has no point with {name_point(at)}; give varied values")

        varied = study.get("varied", [])
        columns = list(dict.fromkeys(name for curve in self.curves.values() for name in curve))
        columns = columns or [
            name for name in _COSTS if name == "iteration" or f"{name}_mean" in rows[0]
        ]
        usual = "model_seconds" if "model_seconds" in columns else compare.bytes_measure(study)
        x = "iteration" if x == "iterations" and x not in varied else x
        x = one_of("x", x or (*varied, usual)[0], [*varied, *columns])
        if x in varied:
            known = study.get("measures") or [
                name for name in MEASURES if f"{name}_mean" in rows[0]
            ]
            y = one_of("y", y or study.get("by", "iterations"), known)
            return partial(compare.draw_against_key, study=study, x=x, y=y, at=at)
        if not self.curves:  # the first release saved none
            measure = "iterations" if x == "iteration" else x
            return partial(compare.draw_bars, rows=rows, field=f"{measure}_mean", measure=measure)
        y = one_of("y", y or "relative_error", columns)
        return partial(compare.draw_curves, study=study, curves=self.curves, x=x, y=y, at=at)

    def _rows(self) -> list[Any]:
        if self.kind != "paper":
            return list(self._summary["rows"])
        sweeps = self._summary["experiments"].items()
        return [{"experiment": name} | row for name, sweep in sweeps for row in sweep["rows"]]

    def __repr__(self) -> str:
        graph = f" on {self._summary['graph']['name']}" if "graph" in self._summary else ""
        return f"<Study: {self.kind}{graph}, {plural(len(self._rows()), 'setting')}>"

    def _repr_html_(self) -> str:
        shown = (*self._summary.get("varied", ()), *_SHOWN)
        rows = [{key: row[key] for key in shown if key in row} for row in self._rows()]
        return html_table(repr(self)[1:-1] + " (a model)" * (self.kind == "prediction"), rows)


def study_columns(study: Study) -> dict[str, list[Any]]:
    """The columns of its CSV file."""
    left_out = {"cost": None} if study.kind == "prediction" else {}
    return columns_of([row | left_out for row in study._rows()])


def read_study(path: Path, summary: Mapping[str, Any]) -> Study:
    """`path` is the JSON file that held the summary."""
    key = {"sweep": "tau", "compare": "name"}.get(path.stem)
    if key is None:
        return Study(path.stem, summary)
    study, file = cast(StudySummary, summary), path.with_name("curves.csv")
    warn_if_cut_short(path.with_suffix(".csv"), len(study["rows"]))
    warn_if_cut_short(path.with_name("trials.csv"), sum(row["trials"] for row in study["rows"]))
    if (
        not file.exists() or file.stat().st_size == 1
    ):  # the first release saved none; a study with no run, a bare line
        return Study(path.stem, summary)
    names = ("name", "curve", *study.get("varied", ()))
    columns = read_columns(file, names)
    settings = columns.pop("curve" if "curve" in columns else key, np.empty(0))
    columns = {name: cells for name, cells in columns.items() if name not in names}
    curves = {
        setting: {name: cells[settings == setting] for name, cells in columns.items()}
        for setting in dict.fromkeys(settings.tolist())
    }
    for row in [] if study["interrupted"] else study["rows"]:
        curve, least = curves.get(curve_of(study, row)), statistic(row, "iterations", "min")
        if least is not None and (curve is None or curve["iteration"][-1] < least):
            raise cut_short(file)
    return Study(path.stem, summary, curves)
