"""Reads the summed errors, and says when to stop. Every rank runs it on the same numbers."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from mpigossip.options.table import Settings
from mpigossip.support.arrays import Floats

DIVERGED = 1e6  # times the initial error


@dataclass(frozen=True, eq=False)
class Reference:
    """What the monitor measures against, in the units that the method computes in."""

    origins: Floats  # that the output adds back, and rounds by
    targets: Floats  # the row that every node should reach, as a rule the true average
    scale: float  # the errors are multiplied by it, to keep their squares in range
    initial_error: float  # if it is 0, the errors have no scale, and are absolute
    # The rest are relative errors.
    nearest: float  # of the float64 vector nearest to the true average
    rounding: float  # of one rounding in every value
    nearest_output: float  # as `nearest`, once the origin is added back
    standstill: float = 0  # for errors with no scale: the most that rounding explains
    outliers: bool = False  # and whether ignored nodes start elsewhere
    nodes: int = 0  # that count
    agreement: bool = False  # the error is measured from the nodes' current mean instead
    limit: float = DIVERGED  # the relative error at which a run has diverged
    doubtful: bool = False  # even a sound method may never get there


class Monitor:
    def __init__(
        self, reference: Reference, settings: Settings, patience: float, doubtful: bool = False
    ) -> None:
        """The error may stand still for `patience` iterations. If `doubtful`, it may never fall."""
        self._doubtful = (doubtful or reference.doubtful) and settings.max_iterations is None
        self._limit = reference.limit if reference.initial_error else sys.float_info.max
        self.record_error, self.record_iteration = 1.0, 0  # the last fall, however small
        self.peak = 1.0
        self._reference, self._settings, self._patience = reference, settings, patience
        self.seeks_tolerance = settings.iterations is None
        self.error = 1.0 if reference.initial_error else 0.0
        self.best_error, self.best_iteration = self.error, 0
        self.lowest_earlier = math.inf  # of all iterations but the last

    def memory(self) -> dict[str, float]:
        names = ("error", "best_error", "best_iteration", "lowest_earlier", "peak")
        return {name: getattr(self, name) for name in (*names, "record_error", "record_iteration")}

    def recall(self, memory: dict[str, float]) -> None:
        self.error, self.best_error = memory["error"], memory["best_error"]
        self.best_iteration = int(memory["best_iteration"])
        self.lowest_earlier = memory["lowest_earlier"]
        self.record_error = memory.get("record_error", math.inf)
        self.record_iteration = int(memory.get("record_iteration", 0))
        self.peak = memory.get("peak", 1.0)

    def relative(self, squared: Floats) -> Floats:
        unit = self._reference.initial_error or self._reference.scale
        errors = np.sqrt(np.maximum(squared, 0)) / unit
        return np.asarray(np.maximum(errors, self._reference.nearest))

    def first_stop(self, squared: Floats) -> int | None:
        """The first iteration of a window after which the run must end."""
        lowest, highest = self.relative(np.array([squared.min(), squared.max()]))
        tol = self._settings.tol if self.seeks_tolerance else -1
        if tol < lowest and highest <= self._limit:
            return None
        errors = self.relative(squared)
        return int(np.argmin((tol < errors) & (errors <= self._limit)))

    def accept(self, iteration: int, squared: Floats) -> None:
        highest = squared.argmax()
        ends = squared[:-1].min(initial=math.inf), squared[-1], squared[highest]
        lowest, last, peak, since = self.relative(
            np.array([*ends, squared[highest:].min()])
        ).tolist()
        self.lowest_earlier, self.error = min(self.lowest_earlier, self.error, lowest), last
        if self.error < 0.99 * self.best_error:
            self.best_error, self.best_iteration = self.error, iteration
        least = min(lowest, last)
        if peak > self.peak:  # a method may first lose ground, and then its way back is progress
            self.peak, self.record_error, least = peak, max(self.record_error, 0.9 * peak), since
            self.best_error = peak
        if least < (1 - 1e-9) * self.record_error:
            self.record_error, self.record_iteration = least, iteration

    def verdict(self, iteration: int) -> str | None:
        if not self.error <= self._limit:
            return "diverged"
        if not self.seeks_tolerance:
            return "iterations" if iteration == self._settings.iterations else None
        if self.error <= self._settings.tol:
            return "tolerance"
        if self._stalled(iteration):
            return "stalled"
        if self._doubtful and iteration > 3 * self.record_iteration + 10 * self._patience:
            return "no-progress"
        return "max-iterations" if iteration == self._settings.max_iterations else None

    def _stalled(self, iteration: int) -> bool:
        """The error is no more than rounding could explain, and has long stopped falling."""
        reference = self._reference
        noise = 1.000001 * reference.nearest_output + reference.rounding * (1024 + iteration)
        waited = iteration > math.ceil(1.5 * self.best_iteration + self._patience)
        return waited and self.error <= noise
