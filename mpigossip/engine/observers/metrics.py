"""Evaluates a user's metrics, and an objective's curves, on the values of a few iterations."""

import bisect
import math
from functools import cache

import numpy as np

from mpigossip.engine.run import Copy, Observer, Run, Window
from mpigossip.exchange.world import World
from mpigossip.options.checks import OBJECTIVE_CURVES
from mpigossip.support.arrays import Floats, Summary
from mpigossip.support.errors import InputError, users_code

MOST_ROWS = 200
_MOST_NUMBERS = 2**25  # in the copies that a rank holds during a window


@cache
def _schedule(iterations: int | None) -> list[int]:
    """Evenly spaced if the length of the run is known, and otherwise ever further apart."""
    if iterations is not None:
        return sorted({iterations * row // (MOST_ROWS - 1) for row in range(MOST_ROWS)})
    points = [0]
    for row in range(MOST_ROWS - 2):  # which leaves room for the last iteration
        points.append(points[-1] + max(1, int(points[-1] * 0.02 * 2 ** (row / 50))))
    return points


class Metrics(Observer):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._points = _schedule(run.settings.iterations)
        numbers = int(run.job.layout.overview.node_counts.max()) * len(run.reference.targets)
        self._most_copies = max(1, _MOST_NUMBERS // numbers)
        self._latest = -1  # the iteration that was last evaluated
        self._earlier_gradients = int(run.resumed.totals.get("gradients", 0)) if run.resumed else 0
        self._rows = list(run.resumed.observations) if run.resumed else []  # on rank 0

    def longest_window(self) -> float:
        last = bisect.bisect(self._points, self.run.iteration) + self._most_copies - 1
        return self._points[last] - self.run.iteration if last < len(self._points) else math.inf

    def wanted_copies(self, iterations: range) -> list[int]:
        first, stop = (bisect.bisect(self._points, k) for k in (iterations.start, iterations.stop))
        return self._points[first:stop]

    def after_window(self, window: Window) -> None:
        if window.copies:
            with self.run.rank_0_at_work():
                self._rows += self._evaluate(window.copies)

    def _evaluate(self, copies: list[Copy]) -> list[Summary]:
        run, (iterations, values, counts) = self.run, zip(*copies, strict=True)
        self._latest = iterations[-1]
        gradients = (run.world.add_up(np.array(counts)) + self._earlier_gradients).tolist()
        whole = run.job.layout.gather({"node_x": np.stack(values, axis=1)})

        def evaluate() -> list[Summary]:
            return list(map(self._row, iterations, whole["node_x"].swapaxes(0, 1), gradients))

        return run.world.on_root(evaluate) or []

    def _row(self, iteration: int, x: Floats, gradients: int) -> Summary:
        problem, units = self.run.job.problem, self.run.job.units(self.run.settings)
        row: Summary = {"iteration": iteration}
        if problem.objective:
            values = units.leave(x if problem.counted is None else x[problem.counted])
            row |= problem.objective.curves(values) | {"gradient_evaluations": gradients}
        for name, function in problem.metrics.items():
            with users_code(0):
                answer = np.asarray(function(units.leave(x)))
                if answer.size != 1 or answer.dtype.kind not in "biuf":
                    raise InputError(
                        f"the metric {name!r} returned {answer.dtype} in the shape {answer.shape}; "
                        "return one real number"
                    )
            row[name] = float(answer.item())
        return row

    def save(self) -> Summary:
        return {"observations": self._rows}

    def finish(self, world: World) -> None:
        run, rows = self.run, list(self._rows)
        if run.iteration != self._latest:
            last = Copy(run.iteration, run.state.arrays["x"], int(run.meter.gradients))
            rows += self._evaluate([last])
        if not world.is_root:
            return
        # After a resume, some iterations may have two rows, and a metric may be missing in some.
        rows = list({row["iteration"]: row for row in rows}.values())
        rows = [
            rows[i] for i in np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS), dtype=int)
        ]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
        run.tables["metrics"] = columns
        if run.job.problem.objective:  # the trace gains its curves, and keeps only their iterations
            iterations = run.trace["iteration"], columns["iteration"]
            _, traced, evaluated = np.intersect1d(*iterations, return_indices=True)
            run.trace = {name: column[traced] for name, column in run.trace.items()}
            run.trace |= {
                name: columns[name][evaluated] for name in OBJECTIVE_CURVES if name in names
            }
