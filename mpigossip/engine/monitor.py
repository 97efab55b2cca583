"""Measures the error, and says when a run must stop. The method never hears of either.

Each rank finds its part of the squared error with a `ShardError`. The driver sums the parts, and
gives the sums to the `Monitor`.
"""

import math
import sys
from dataclasses import dataclass

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.support.arrays import Array, Floats

_MOST_MEANS = 2**20  # the most numbers that a ShardError holds during a window


@dataclass(eq=False)
class Reference:
    """What the error is measured against, in the units that the method computes in.

    The error is the Euclidean distance of all the nodes' rows from `targets`. The relative error
    is that over `initial_error`.

    Attributes:
        origins: The common part that was taken from the values. The output adds it back and is
            rounded then, so the error allows for that rounding.
        targets: The row that every node should reach, as a rule the true average.
        scale: The errors are multiplied by it, to keep their squares in range.
        initial_error: If it is 0, there is nothing to divide by, and the errors are absolute.
        nodes: How many nodes count in the error.
        nearest: The relative error of the float64 row that is nearest to the true average.
        nearest_output: The same, once the origins are added back.
        rounding: The relative error that one rounding in every value would make.
        limit: The relative error above which a run has diverged.
        standstill: The largest absolute error that rounding explains.
        has_outliers: Whether some nodes start elsewhere than others.
        agreement: Whether the error is measured from the nodes' current mean instead.
        may_be_out_of_reach: Whether even a sound method may never get to `targets`, as when the
            user has chosen them.
    """

    origins: Floats
    targets: Floats
    scale: float
    initial_error: float
    nodes: int
    nearest: float
    nearest_output: float
    rounding: float
    limit: float
    standstill: float
    has_outliers: bool
    agreement: bool
    may_be_out_of_reach: bool

    def squared_error(self, x: Floats) -> float:
        return core.squared_error(x, self.origins, self.targets, self.scale)


class ShardError:
    """Measures one rank's part of the squared error.

    For agreement, the error is the distance from the mean of all nodes, which no rank knows during
    a window. So `measure` takes the distance from this rank's own mean, and `complete` adds the
    distance between the two means afterwards.

    Args:
        counted: A mask of this rank's nodes that count in the error, or None if all do.

    Attributes:
        is_plain: Whether this is the error that a compiled kernel measures by itself.
        longest_window: The most iterations whose means it has room for.
    """

    def __init__(self, reference: Reference, counted: Array | None) -> None:
        self._reference, self._counted = reference, counted
        width = len(reference.targets)
        self.is_plain = counted is None and not reference.agreement
        self.longest_window = max(1, _MOST_MEANS // width) if reference.agreement else math.inf
        self._means: list[Floats] = []  # of this rank's nodes, in the window's iterations
        self._nodes, self._zeros = 0, np.zeros(width)

    def measure(self, x: Floats) -> float:
        """The squared error of this rank's values after one iteration."""
        x = np.ascontiguousarray(x if self._counted is None else x[self._counted])
        if not self._reference.agreement:
            return self._reference.squared_error(x)
        # Taken from the first row, the mean of equal rows is exact.
        mean = x[0] + (x - x[0]).mean(axis=0) if len(x) else self._zeros
        self._means.append(mean)
        self._nodes = len(x)
        return core.squared_error(x, self._zeros, mean, self._reference.scale)

    def complete(self, squared: Floats, exchange: Exchange) -> None:
        """Collective. Corrects a window's `squared` errors in place, if they are of agreement."""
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

    error: float  # after the latest iteration
    # The error after its last fall by 1%, and when that was. They show a run that has stalled.
    best_error: float
    best_iteration: int = 0
    # The same for its last fall of any size. They show a run that makes no progress at all.
    record_error: float = 1.0
    record_iteration: int = 0
    lowest_earlier: float = math.inf  # the lowest error before the latest iteration
    peak: float = 1.0  # the highest error so far


class Monitor:
    """Follows the error, and decides when the run ends.

    In lockstep, every rank has one and gives it the same sums, so all decide alike.

    Args:
        patience: For how many iterations the error of a sound method may stand still.
    """

    def __init__(self, reference: Reference, settings: Settings, patience: float) -> None:
        self._reference, self._settings, self._patience = reference, settings, patience
        # With no limit on its iterations, a run that may never converge must give up some time.
        self._may_give_up = settings.max_iterations is None and (
            spec_for(settings).may_not_converge
            or isinstance(settings.sampler, UserCode)
            or reference.may_be_out_of_reach
        )
        self._limit = reference.limit if reference.initial_error else sys.float_info.max
        self.seeks_tolerance = settings.iterations is None
        error = float(reference.initial_error > 0)
        self.history = History(error, error)

    def relative(self, squared: Floats) -> Floats:
        """The relative errors, from squared ones that have been summed over the ranks."""
        unit = self._reference.initial_error or self._reference.scale
        errors: Floats = np.sqrt(np.maximum(squared, 0)) / unit
        return np.maximum(errors, self._reference.nearest)

    def first_stop(self, squared: Floats) -> int | None:
        """The first place in a window that meets the tolerance or has diverged, if any does."""
        lowest, highest = self.relative(np.array([squared.min(), squared.max()]))
        tol = self._settings.tol if self.seeks_tolerance else -1
        if tol < lowest and highest <= self._limit:
            return None
        errors = self.relative(squared)
        return int(np.argmin((tol < errors) & (errors <= self._limit)))

    def accept(self, iteration: int, squared: Floats) -> float:
        """Takes the squared errors of the window that ends at `iteration` into the history.

        Returns the relative error at its end.
        """
        past, top = self.history, squared.argmax()
        # A window may be long, so only the errors that matter are made relative.
        picked = squared[:-1].min(initial=math.inf), squared[-1], squared[top]
        lowest_before_last, last, peak = self.relative(np.array(picked)).tolist()
        past.lowest_earlier = min(past.lowest_earlier, past.error, lowest_before_last)
        past.error = last
        lowest = min(lowest_before_last, last)
        if peak > past.peak:  # a method may first lose ground, and then its way back is progress
            past.peak = past.best_error = peak
            past.record_error = max(past.record_error, 0.9 * peak)
            lowest = float(self.relative(squared[top:].min()))
        if last < 0.99 * past.best_error:
            past.best_error, past.best_iteration = last, iteration
        if self._settings.batch:  # noise sets a new low now and then, so the whole window must fall
            lowest = peak
        if lowest < (1 - 1e-9) * past.record_error:  # by more than rounding
            past.record_error, past.record_iteration = lowest, iteration
        return float(last)

    def verdict(self, iteration: int) -> str | None:
        """Why the run must end here, if it must."""
        past, reference, settings = self.history, self._reference, self._settings
        if not past.error <= self._limit:  # which is true of NaN too
            return "diverged"
        if not self.seeks_tolerance:
            return "iterations" if iteration == settings.iterations else None
        if past.error <= settings.tol:
            return "tolerance"
        # A run has stalled if rounding explains its error, and that has long stopped falling.
        noise = 1.000001 * reference.nearest_output + reference.rounding * (1024 + iteration)
        deadline = math.ceil(1.5 * past.best_iteration + self._patience)
        if past.error <= noise and iteration > deadline:
            return "stalled"
        if self._may_give_up and iteration > 3 * past.record_iteration + 10 * self._patience:
            return "no-progress"
        return "max-iterations" if iteration == settings.max_iterations else None
