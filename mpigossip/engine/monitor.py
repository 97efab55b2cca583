"""Measures the error, and says when a run must stop. The method never hears of either."""

import math
import sys
from dataclasses import dataclass

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats

_MOST_MEANS = 2**20  # numbers, in the means of one window


@dataclass(eq=False)
class Reference:
    """What the error is measured against, in the units that the method computes in."""

    origins: Floats  # that the output adds back, and rounds by
    targets: Floats  # the row that every node should reach, as a rule the true average
    scale: float  # the errors are multiplied by it, to keep their squares in range
    initial_error: float  # if it is 0, the errors have no scale, and are absolute
    nodes: int  # that count in the error
    # These four are relative errors.
    nearest: float  # of the float64 vector nearest to the true average
    nearest_output: float  # the same, once the origin is added back
    rounding: float  # of one rounding in every value
    limit: float  # above which a run has diverged
    standstill: float  # for errors with no scale: the most that rounding explains
    has_outliers: bool  # some nodes start elsewhere than others
    agreement: bool  # the error is measured from the nodes' current mean instead
    may_be_out_of_reach: bool  # even of a sound method, as a `target` can be

    def squared_error(self, x: Floats) -> float:
        return core.squared_error(x, self.origins, self.targets, self.scale)


class ShardError:
    """One rank's part of the squared error. `counted` masks its nodes that count, unless all do."""

    def __init__(self, reference: Reference, counted: Array | None) -> None:
        self._reference, self._counted, width = reference, counted, len(reference.targets)
        self.is_plain = counted is None and not reference.agreement  # as a compiled Tracker's is
        self.longest_window = max(1, _MOST_MEANS // width) if reference.agreement else 2**62
        self._means: list[Floats] = []  # of this rank's nodes, in the window's iterations
        self._nodes, self._zeros = 0, np.zeros(width)

    def measure(self, x: Floats) -> float:
        """For agreement it is the distance from this rank's own mean, until `complete`."""
        x = np.ascontiguousarray(x if self._counted is None else x[self._counted])
        if not self._reference.agreement:
            return self._reference.squared_error(x)
        # Taken from the first row, the mean of equal rows is exact.
        mean = x[0] + (x - x[0]).mean(axis=0) if len(x) else self._zeros
        self._means.append(mean)
        self._nodes = len(x)
        return core.squared_error(x, self._zeros, mean, self._reference.scale)

    def complete(self, squared: Floats, exchange: Exchange) -> None:
        """Collective, after a window. Adds how far this rank's mean was from that of all nodes."""
        gaps, self._means = np.array(self._means), []
        if not len(gaps) or exchange.world.alone:
            return
        for _ in range(2):  # the second pass takes out the rounding, so agreement can be exact
            sums = self._nodes * gaps
            exchange.sum_for_monitor(sums)
            gaps -= sums / self._reference.nodes
        if self._nodes:
            squared += self._nodes * np.square(gaps * self._reference.scale).sum(axis=1)


@dataclass
class History:
    """What the monitor remembers of the relative errors. A checkpoint holds it."""

    error: float  # the latest
    best_error: float  # after the last fall by 1%
    best_iteration: int = 0
    record_error: float = 1.0  # after the last fall, however small
    record_iteration: int = 0
    lowest_earlier: float = math.inf  # of all iterations but the last
    peak: float = 1.0


class Monitor:
    """Every rank has one, and gives it the same sums.

    Args:
        patience: The iterations for which the error of a sound method may stand still.
        may_not_converge: Whether to give up on an error that has long stopped falling.
    """

    def __init__(
        self, reference: Reference, settings: Settings, patience: float, may_not_converge: bool
    ) -> None:
        self._reference, self._settings, self._patience = reference, settings, patience
        is_doubtful = may_not_converge or reference.may_be_out_of_reach
        self._may_give_up = is_doubtful and settings.max_iterations is None
        self._limit = reference.limit if reference.initial_error else sys.float_info.max
        self.seeks_tolerance = settings.iterations is None
        error = float(reference.initial_error > 0)
        self.history = History(error, error)

    def relative(self, squared: Floats) -> Floats:
        unit = self._reference.initial_error or self._reference.scale
        errors: Floats = np.sqrt(np.maximum(squared, 0)) / unit
        return np.maximum(errors, self._reference.nearest)

    def first_stop(self, squared: Floats) -> int | None:
        """The first iteration of a window after which the run must end."""
        lowest, highest = self.relative(np.array([squared.min(), squared.max()]))
        tol = self._settings.tol if self.seeks_tolerance else -1
        if tol < lowest and highest <= self._limit:
            return None
        errors = self.relative(squared)
        return int(np.argmin((tol < errors) & (errors <= self._limit)))

    def accept(self, iteration: int, squared: Floats) -> float:
        """Takes the errors of the window that ends at `iteration`, and returns the last."""
        past, top = self.history, squared.argmax()
        picked = squared[:-1].min(initial=math.inf), squared[-1], squared[top], squared[top:].min()
        lowest, last, peak, since_peak = self.relative(np.array(picked)).tolist()
        past.lowest_earlier, past.error = min(past.lowest_earlier, past.error, lowest), last
        lowest = min(lowest, last)
        if peak > past.peak:  # a method may first lose ground, and then its way back is progress
            past.peak = past.best_error = peak
            past.record_error, lowest = max(past.record_error, 0.9 * peak), since_peak
        if last < 0.99 * past.best_error:
            past.best_error, past.best_iteration = last, iteration
        if lowest < (1 - 1e-9) * past.record_error:
            past.record_error, past.record_iteration = lowest, iteration
        return float(last)

    def verdict(self, iteration: int) -> str | None:
        """Why the run must end here, if it must."""
        past, reference, settings = self.history, self._reference, self._settings
        if not past.error <= self._limit:
            return "diverged"
        if not self.seeks_tolerance:
            return "iterations" if iteration == settings.iterations else None
        if past.error <= settings.tol:
            return "tolerance"
        noise = 1.000001 * reference.nearest_output + reference.rounding * (1024 + iteration)
        if past.error <= noise and iteration > math.ceil(
            1.5 * past.best_iteration + self._patience
        ):
            return "stalled"
        if self._may_give_up and iteration > 3 * past.record_iteration + 10 * self._patience:
            return "no-progress"
        return "max-iterations" if iteration == settings.max_iterations else None
