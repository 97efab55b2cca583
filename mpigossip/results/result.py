"""What a run returns."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.results.text import format_seconds, plural
from mpigossip.support.arrays import Array, Floats, Indices, Summary
from mpigossip.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mpigossip.links.clock import ModelTiming

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run. Its figures are on every rank, and its arrays on rank 0 alone.

    Attributes:
        iterations: How many were run.
        converged: Whether the error is within the tolerance.
        reason: "tolerance" or "iterations" if the run did what was asked. Otherwise it is
            "max-iterations", "stalled", "diverged", "no-progress", "schedule-ended",
            "disconnected" or "signal".
        relative_error: The distance from the average or the `target`, over the initial distance.
        average: The true average, D numbers.
        mass_drift: How far the mean has moved, over the largest initial magnitude.
        seconds: The time of the iteration loop, on the slowest rank.
        cost: The calls, messages, bytes and seconds of each phase.
        nodes: The n labels.
        edges: The m×2 positions in `nodes`.
        values: The final values, n×D.
        duals: The m×D dual weights of `rnm` and `async`.
        trace: The columns of trace.csv by name.
        per_rank: The columns of ranks.csv.
        traffic: The columns of traffic.csv.
        initial: The initial values, n×D.
        timeline: With `timeline=True`, the columns `rank`, `phase`, `start` and `seconds`.
        metrics: With `metrics` or an `objective`, their columns by name, and `iteration`.
        bias: With `target` or `ignore`, the distance of the nodes' mean from the true average.
        model_seconds: With `links`, the time that the model gives the run on that network.
        links: With `links`, the columns of links.csv.

    Example:
        ```python
        result = mpigossip.run("ring:12", tau=3)
        print(result.iterations, result.to_dict()["node_traffic"])
        ```
    """

    iterations: int
    converged: bool
    reason: str
    relative_error: float
    average: Floats
    mass_drift: float
    seconds: float
    cost: dict[str, Summary]
    _summary: Summary

    nodes: Array | None = None
    edges: Indices | None = None
    values: Floats | None = None
    duals: Floats | None = None
    trace: dict[str, Array] | None = None
    per_rank: dict[str, list[Any]] | None = None
    traffic: dict[str, Array] | None = None
    initial: Floats | None = None
    timeline: dict[str, Array] | None = None
    metrics: dict[str, Array] | None = None
    bias: float | None = None
    model_seconds: float | None = None
    links: dict[str, Array] | None = None
    _timing: ModelTiming | None = None

    @property
    def stopped_short(self) -> bool:
        """Whether the run ended before it had done what was asked."""
        return self.reason not in ("tolerance", "iterations")

    @property
    def notes(self) -> list[str]:
        """What was guessed or dropped in reading the input, and anything else to be aware of."""
        return list(self._summary["notes"])

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return copy.deepcopy(self._summary)

    def to_frame(self) -> Any:
        """The trace as a pandas DataFrame, with the columns of trace.csv."""
        from mpigossip.results.tables import data_frame

        return data_frame(self._trace())

    def plot(self, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Figure:
        """Draws the error, or a metric, against the iteration or a cost.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            x: A column of the trace, such as "node_bytes". The default is "iteration".
            y: The same, or the name of a metric. The default is "relative_error".

        Returns:
            The figure.
        """
        from mpigossip.results.figures import figure_of
        from mpigossip.results.run_plots import draw_run

        run, trace = self._summary, self._trace()
        return figure_of(run, partial(draw_run, run, trace, self.metrics or {}, x, y), ax)

    def _trace(self) -> dict[str, Array]:
        if self.trace is None:
            raise InputError("only rank 0 has a run's trace; do this where `trace` is not None")
        return self.trace

    def __repr__(self) -> str:
        outcome = f"{plural(self.iterations, 'iteration')}, error {self.relative_error:.3g}"
        times = format_seconds(self.seconds)
        if self.model_seconds is not None:
            times += f" here, {format_seconds(self.model_seconds)} in the model"
        title = f"{self._summary['method']} on {self._summary['graph']['name']}"
        return f"<Result of {title}: {outcome}, {times}>"

    def _repr_html_(self) -> str:
        from mpigossip.results.tables import html_table

        rows = [{"phase": name} | part for name, part in self.cost.items()]

        return html_table(repr(self)[1:-1], rows)


def make_result(summary: Summary, **arrays: Any) -> Result:
    """Builds a `Result` from a run's JSON and its arrays.

    Each entry of the JSON that has the name of an attribute becomes that attribute. The exception
    is `links`, which as an attribute holds the columns of links.csv.
    """
    figures = {name: summary[name] for name in summary.keys() & Result.__annotations__}
    figures |= {"average": np.array(summary["average"], float), "links": None}  # not the JSON's
    return Result(**figures | arrays, _summary=summary)
