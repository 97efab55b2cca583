"""Evaluates a user's metrics, and an objective's curves, on the values of a few iterations."""

from __future__ import annotations

import bisect
import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from mpigossip.engine.setup import Setup
from mpigossip.exchange.meter import Meter
from mpigossip.methods.registry import spec_for
from mpigossip.options.checks import LARGEST_COUNT
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, users_code

if TYPE_CHECKING:
    from mpigossip.results.checkpoint import Checkpoint

MOST_OBSERVATIONS = 200
_MOST_NUMBERS = 2**25  # in the copies that a rank holds during a window

Row = dict[str, float]


@cache
def _schedule(iterations: int | None) -> list[int]:
    """Evenly spaced if the length of the run is known, and otherwise ever further apart."""
    if iterations is not None:
        gaps = MOST_OBSERVATIONS - 1
        return sorted({iterations * step // gaps for step in range(gaps + 1)})
    points = [0]
    for step in range(MOST_OBSERVATIONS - 2):  # which leaves room for the last iteration
        points.append(points[-1] + max(1, int(points[-1] * 0.02 * 2 ** (step / 50))))
    return points


class Observer:
    """A rank copies its values during a window, since the window may yet be undone."""

    def __init__(
        self, setup: Setup, settings: Settings, resumed: Checkpoint | None, meter: Meter
    ) -> None:
        self._setup, self._settings, self._meter = setup, settings, meter
        is_wanted = setup.outline.metrics or setup.outline.objective
        self._points = _schedule(settings.iterations) if is_wanted else []
        self.schedule = np.array(self._points, np.int64)
        self._copies: list[tuple[int, Floats, int]] = []  # iteration, values, gradients so far
        self._latest = -1  # the iteration that was last evaluated
        self._earlier_gradients = int(resumed.totals.get("gradients", 0)) if resumed else 0
        self.rows: list[Row] = list(resumed.observations) if resumed else []  # on rank 0
        self._last_row: list[Row] = []  # if the schedule does not have the last iteration

    @property
    def has_copies(self) -> bool:
        return bool(self._copies)

    def due_in(self, window: range) -> list[int]:
        """The iterations to copy, counted by the steps that lead to them."""
        points = self._points
        return points[bisect.bisect(points, window.start) : bisect.bisect(points, window.stop)]

    def room(self, iteration: int) -> int:
        """The longest window from here whose copies fit in memory."""
        if not self._points:
            return LARGEST_COUNT
        shard = int(self._setup.layout.overview.node_counts.max())
        width = len(self._setup.reference(self._settings).targets)
        place = bisect.bisect(self._points, iteration) + max(
            0, _MOST_NUMBERS // (shard * width) - 1
        )
        return self._points[place] - iteration if place < len(self._points) else LARGEST_COUNT

    def copy(self, iteration: int, x: Floats) -> None:
        if self._points:
            self._copies.append((iteration, x.copy(), int(self._meter.gradients)))

    def forget(self) -> None:
        self._copies = []

    def evaluate(self) -> None:
        """Collective."""
        if self._copies:
            self.rows += self._evaluate_copies()

    def finish(self, iteration: int, x: Floats) -> None:
        """Collective."""
        if self._points and iteration != self._latest:
            self.copy(iteration, x)
            self._last_row = self._evaluate_copies()

    def _evaluate_copies(self) -> list[Row]:
        world = self._setup.world
        iterations, copies, counts = zip(*self._copies, strict=True)
        self._copies, self._latest = [], iterations[-1]
        gradients = world.add_up(np.array(counts)) + self._earlier_gradients
        whole = self._setup.layout.gather({"node_x": np.stack(copies, axis=1)})

        def evaluate() -> list[Row]:
            each = zip(iterations, whole["node_x"].swapaxes(0, 1), gradients.tolist(), strict=True)
            return [self._row(*observed) for observed in each]

        return world.on_root(evaluate) or []

    def _row(self, iteration: int, x: Floats, gradients: int) -> Row:
        root = self._setup.root
        problem, units = root.problem, root.units(spec_for(self._settings))
        row: Row = {"iteration": iteration}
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

    def columns(self) -> dict[str, Array] | None:
        """On rank 0. A metric that an earlier or a later job lacked is NaN there."""
        by_iteration = {row["iteration"]: row for row in self.rows + self._last_row}
        rows = list(by_iteration.values())
        if len(rows) > MOST_OBSERVATIONS:  # after a resume
            rows = [rows[i] for i in np.linspace(0, len(rows) - 1, MOST_OBSERVATIONS).astype(int)]
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, math.nan) for row in rows]) for name in names} or None
