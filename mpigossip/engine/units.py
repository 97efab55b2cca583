"""The units that the ranks compute in. The change is exact, and averaging commutes with it."""

from dataclasses import replace

import numpy as np

from mpigossip.engine.monitor import Reference
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.streams import blocks, mapped

# The largest value becomes about 2^400. Squares then have room above, and a column that is
# hundreds of orders smaller than another has room below.
_LARGEST_EXPONENT = 400
_OVERSHOOT = 1e3


def weighted_mean(rows: Floats, weights: Floats | None) -> Array:
    """In extended precision, where the machine has it."""
    if weights is None:
        sums = [block.sum(axis=0, dtype=np.longdouble) for block in blocks(rows)]
        return np.asarray(np.sum(sums, axis=0) / len(rows))
    total = np.einsum("i,id->d", weights, rows, dtype=np.longdouble)
    return np.asarray(total / weights.sum(dtype=np.longdouble))


def _bounds(rows: Floats) -> tuple[Floats, Floats]:
    low, high = np.full(rows.shape[1], np.inf), np.full(rows.shape[1], -np.inf)
    for block in blocks(rows):
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
    return low, high


def _exact_mean(rows: Floats, weights: Floats | None) -> Array:
    low, high = _bounds(rows)
    return np.where(low == high, low, weighted_mean(rows, weights))


class Units:
    """If `rescaled`, values such as 1e9 + i lose their common part, which would take most of their
    digits, and all are scaled by a power of two. Otherwise they are the user's own.
    """

    def __init__(self, problem: Problem, rescaled: bool = True) -> None:
        low, high = _bounds(problem.initial)
        self.largest = float(max(high.max(), -low.min()))
        # Within a factor of two of each other, floats subtract exactly.
        self.origins = np.select([high / 2 <= low, low / 2 >= high], [low, high], 0.0) * rescaled
        reach, goal = np.maximum(high - self.origins, self.origins - low), problem.goal
        if isinstance(goal, np.ndarray):
            reach = np.maximum(reach, abs(goal - self.origins))
        exponent = _LARGEST_EXPONENT - int(np.frexp(reach.max())[1])
        self.exponent = exponent if rescaled else 0
        self.weights, self.weight_exponent = None, 0
        if problem.weights is not None:
            self.weight_exponent = -int(np.frexp(problem.weights.max())[1])
            self.weights = np.ldexp(problem.weights, self.weight_exponent)

        x, weights = mapped(self.enter, problem.initial), self.weights
        # The mean of equal values is that value, however their sum was rounded.
        mean = np.where(low == high, self.enter(low), weighted_mean(x, weights))
        self.mean = mean.astype(np.float64)  # of all the nodes
        if problem.counted is not None:
            x, weights = x[problem.counted], None if weights is None else weights[problem.counted]
            mean = _exact_mean(x, weights)
        self.average = mean.astype(np.float64)  # of those that count
        if goal is not None:
            mean = _exact_mean(x, None) if isinstance(goal, str) else self.enter(goal)
        reference = self._reference(
            x,
            mean,
            np.ldexp(reach, self.exponent),
            np.ldexp(np.where(reach > 0, self.origins, 0), self.exponent),
            2.0 ** min(exponent - self.exponent, 1000),
        )
        if isinstance(goal, str):  # the nodes can agree exactly, on whatever they like
            reference = replace(reference, agreement=True, nearest=0.0, nearest_output=0.0)
        if not reference.initial_error:  # then tiny values say nothing of how far a method moves
            scale = min(reference.scale, 2.0**_LARGEST_EXPONENT)
            reference = replace(reference, scale=scale, outliers=bool((low != high).any()))
        elif not rescaled:  # a method that starts some state at 0 may first move as far as that is
            moved = _OVERSHOOT * float(np.linalg.norm(reference.scale * reach))
            limit = moved * np.sqrt(len(x)) / reference.initial_error
            reference = replace(reference, limit=max(reference.limit, limit))
        doubtful = isinstance(goal, np.ndarray) or problem.counted is not None
        self.reference = replace(reference, doubtful=doubtful)

    def _reference(
        self, x: Floats, mean: Array, reach: Floats, origins: Floats, scale: float
    ) -> Reference:
        targets, squared = mean.astype(np.float64), 0.0
        for block in blocks(x):
            block *= scale
            block -= scale * targets
            squared += np.square(block, out=block).sum()
        initial_error = float(np.sqrt(squared))

        def size(row: Array) -> float:
            return float(np.linalg.norm(scale * row) * np.sqrt(len(x)))

        def relative(row: Array) -> float:
            return size(row) / initial_error if initial_error else 0.0

        return Reference(
            origins,
            targets,
            scale,
            initial_error,
            nearest=relative(mean - targets),
            rounding=relative(np.spacing(reach)),
            nearest_output=relative((targets + origins) - origins - targets),
            standstill=1024 * size(np.spacing(reach)) / scale,
            nodes=len(x),
        )

    def enter(self, values: Floats) -> Floats:
        shifted: Floats = values - self.origins
        np.ldexp(shifted, self.exponent, out=shifted)
        return shifted

    def leave(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values: Floats = np.ldexp(x, -self.exponent)
            values += self.origins
            return values

    def leave_duals(self, y: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.ldexp(y, -self.exponent - self.weight_exponent)

    def leave_objective(self, objective: Floats) -> Floats:
        """It is a square, so for values near 1e200 it overflows to infinity."""
        with np.errstate(over="ignore"):
            return np.ldexp(objective, -2 * self.exponent - self.weight_exponent)
