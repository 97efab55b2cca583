"""Evaluates a user's metrics, and an objective's curves, on the values of a few iterations."""

import math
from bisect import bisect
from functools import cache

import numpy as np

from mpigossip.engine.run import Copy, Observer, Run, Window
from mpigossip.exchange.world import World
from mpigossip.options.checks import OBJECTIVE_CURVES
from mpigossip.support.arrays import Floats, Summary
from mpigossip.support.errors import InputError, users_code

MOST_ROWS = 200
_MOST_NUMBERS = 2**25  # the most that a rank's copies of its values may hold during a window


@cache
def _schedule(iterations: int | None) -> list[int]:
    """The iterations after which the metrics are evaluated.

    They are evenly spaced if the length of the run is known. Otherwise the gaps grow: by 2% of the
    run at first, a share that doubles every 50 rows.
    """
    if iterations is not None:
        return sorted({iterations * row // (MOST_ROWS - 1) for row in range(MOST_ROWS)})
    points = [0]
    for row in range(MOST_ROWS - 2):  # which leaves room for the last iteration
        points.append(points[-1] + max(1, int(points[-1] * 0.02 * 2 ** (row / 50))))
    return points


class Metrics(Observer):
    """Asks for copies of the values during a window, and evaluates them on rank 0 after it."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._points = _schedule(run.settings.iterations)
        numbers = int(run.job.layout.overview.node_counts.max()) * len(run.reference.targets)
        self._most_copies = max(1, _MOST_NUMBERS // numbers)
        self._latest = -1  # the iteration that was last evaluated
        self._earlier_gradients = int(run.earlier_totals.get("gradients", 0))
        self._rows = list(run.resumed.observations) if run.resumed else []  # on rank 0

    def longest_window(self) -> float:
        """A window must end before its copies would take too much memory."""
        last = bisect(self._points, self.run.iteration) + self._most_copies - 1
        return self._points[last] - self.run.iteration if last < len(self._points) else math.inf

    def wanted_copies(self, iterations: range) -> list[int]:
        points = self._points
        return points[bisect(points, iterations.start) : bisect(points, iterations.stop)]

    def after_window(self, window: Window) -> None:
        if window.copies:
            with self.run.rank_0_at_work():
                self._rows += self._evaluate(window.copies)

    def _evaluate(self, copies: list[Copy]) -> list[Summary]:
        """Collective. On rank 0, it returns a row for each copy."""
        run = self.run
        iterations, values, counts = zip(*copies, strict=True)
        self._latest = iterations[-1]
        gradients = (run.world.add_up(np.array(counts)) + self._earlier_gradients).tolist()
        whole = run.job.layout.gather({"node_x": np.stack(values, axis=1)})

        def evaluate() -> list[Summary]:
            return list(map(self._row, iterations, whole["node_x"].swapaxes(0, 1), gradients))

        return run.world.on_root(evaluate) or []

    def _row(self, iteration: int, x: Floats, gradients: int) -> Summary:
        """On rank 0. The curves and the metrics of the whole graph's values after an iteration."""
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
        run, rows = self.run, self._rows
        if run.iteration != self._latest:
            # This row is off the schedule, so it stays out of the rows that a checkpoint saves.
            last = Copy(run.iteration, run.state.arrays["x"], int(run.meter.gradients))
            rows = rows + self._evaluate([last])
        if not world.is_root:
            return
        run.tables["metrics"] = columns = _columns_of(rows)
        if run.job.problem.objective:  # the trace gains its curves, and keeps only their iterations
            _, traced, evaluated = np.intersect1d(
                run.trace["iteration"], columns["iteration"], return_indices=True
            )
            run.trace = {name: column[traced] for name, column in run.trace.items()}
            run.trace |= {
                name: columns[name][evaluated] for name in OBJECTIVE_CURVES if name in columns
            }


def _columns_of(rows: list[Summary]) -> dict[str, Floats]:
    """A table of at most MOST_ROWS of the rows.

    After a resume there may be more. Some iterations may then have two rows, of which the later
    counts, and a metric may be missing in some.
    """
    rows = list({row["iteration"]: row for row in rows}.values())
    places = np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS), dtype=int)
    rows = [rows[place] for place in places]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
