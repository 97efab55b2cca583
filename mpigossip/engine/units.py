"""The units that the ranks compute in, and what the error is measured against in them.

Most methods commute with shifting and scaling the values. Those run on values that are shifted and
scaled in a way that rounds nothing, which leaves more digits for the differences between nodes.
"""

import numpy as np

from mpigossip.engine.monitor import Reference
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array, Floats, blocks, mapped

# The largest value becomes about 2^400. Squares then have room above, and a column that is
# hundreds of orders smaller than another has room below.
_LARGEST_EXPONENT = 400
_DIVERGED = 1e6  # times the initial error


def weighted_mean(rows: Floats, weights: Floats | None) -> Array:
    """The mean row, in extended precision where the machine has it."""
    if weights is None:
        sums = [block.sum(axis=0, dtype=np.longdouble) for block in blocks(rows)]
        return np.asarray(np.sum(sums, axis=0) / len(rows))
    total = np.einsum("i,id->d", weights, rows, dtype=np.longdouble)
    return np.asarray(total / weights.sum(dtype=np.longdouble))


def _bounds(rows: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest value in each column."""
    low, high = np.full(rows.shape[1], np.inf), np.full(rows.shape[1], -np.inf)
    for block in blocks(rows):
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
    return low, high


def _exact_mean(rows: Floats, weights: Floats | None) -> Array:
    """The mean row. A column of equal values has that value, however its sum was rounded."""
    low, high = _bounds(rows)
    return np.where(low == high, low, weighted_mean(rows, weights))


def _distance(x: Floats, row: Floats, scale: float) -> float:
    """The distance of all the rows of x from one row. It overwrites x, to save the memory."""
    squared = 0.0
    for block in blocks(x):
        block *= scale
        block -= scale * row
        squared += np.square(block, out=block).sum()
    return float(np.sqrt(squared))


class Units:
    """Converts a problem's values to the ranks' units with `enter`, and back with `leave`.

    If `rescaled`, values such as 1e9 + i lose their common part, which would take most of their
    digits, and all are scaled by a power of two. Otherwise the units are the user's own.

    Attributes:
        origins: The common part of each column, in the user's units.
        exponent: The power of two that the values are then multiplied by.
        weights: The nodes' weights, if they have any, scaled so that the largest is about 1.
        mean: The mean row of all the nodes, in these units.
        average: The same, of the nodes that count in the error.
        largest: The largest initial magnitude, in the user's units.
        reference: What the error is measured against.
    """

    def __init__(self, problem: Problem, rescaled: bool = True) -> None:
        low, high = _bounds(problem.initial)
        self.largest = float(max(high.max(), -low.min()))
        self._rescaled, self._has_outliers = rescaled, bool((low != high).any())
        # Floats within a factor of two of each other subtract exactly. Other columns stay put.
        self.origins = np.select([high / 2 <= low, low / 2 >= high], [low, high], 0.0) * rescaled
        reach = np.maximum(high - self.origins, self.origins - low)  # each column's largest size
        if isinstance(problem.goal, np.ndarray):
            reach = np.maximum(reach, abs(problem.goal - self.origins))
        exponent = _LARGEST_EXPONENT - int(np.frexp(reach.max())[1])
        self.exponent = exponent if rescaled else 0
        # Where the values are not rescaled, their errors are instead, as far as a float can do it.
        self._error_scale = 2.0 ** min(exponent - self.exponent, 1000)
        self.weights, self._weight_exponent = None, 0
        if problem.weights is not None:
            self._weight_exponent = -int(np.frexp(problem.weights.max())[1])
            self.weights = np.ldexp(problem.weights, self._weight_exponent)

        x = mapped(self.enter, problem.initial)
        # The mean of equal values is that value, however their sum was rounded.
        mean = np.where(low == high, self.enter(low), weighted_mean(x, self.weights))
        self.mean = mean.astype(np.float64)
        if (counted := problem.counted) is not None:
            x = x[counted]
            mean = _exact_mean(x, None if self.weights is None else self.weights[counted])
        self.average = mean.astype(np.float64)
        self.reference = self._reference(problem, x, mean, reach)

    def _reference(self, problem: Problem, x: Floats, exact: Array, reach: Floats) -> Reference:
        """What the error is measured against.

        Args:
            x: The initial rows of the nodes that count, in these units. They are overwritten.
            exact: Their mean, in extended precision. It is the row to reach, unless the problem has
                another goal.
            reach: The largest size in each column, once the origins are taken away.
        """
        goal, scale = problem.goal, self._error_scale
        if isinstance(goal, str):  # the nodes must only agree, on whatever they like
            exact = _exact_mean(x, None)
        elif goal is not None:
            exact = self.enter(goal)
        agreement, targets = isinstance(goal, str), exact.astype(np.float64)
        initial_error = _distance(x, targets, scale)

        def size(row: Array) -> float:
            """The error if every node is off by this row."""
            return float(np.linalg.norm(scale * row) * np.sqrt(len(x)))

        def relative(row: Array) -> float:
            return size(row) / initial_error if initial_error else 0.0

        origins = np.ldexp(np.where(reach > 0, self.origins, 0), self.exponent)
        reach = np.ldexp(reach, self.exponent)
        return Reference(
            origins,
            targets,
            # With no initial error, a method may move far from tiny values, so the scale is capped.
            scale if initial_error else min(scale, 2.0**_LARGEST_EXPONENT),
            initial_error,
            nodes=len(x),
            nearest=0 if agreement else relative(exact - targets),
            nearest_output=0 if agreement else relative((targets + origins) - origins - targets),
            rounding=relative(np.spacing(reach)),
            # A method that starts some of its state at 0 may first move as far as 0 is away.
            limit=max(_DIVERGED, 0 if self._rescaled else 1e3 * relative(reach)),
            standstill=1024 * size(np.spacing(reach)) / scale,
            has_outliers=self._has_outliers,
            agreement=agreement,
            may_be_out_of_reach=isinstance(goal, np.ndarray) or problem.counted is not None,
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
            return np.ldexp(y, -self.exponent - self._weight_exponent)

    def leave_objective(self, objective: Floats) -> Floats:
        """The dual objective is a square, so for values near 1e200 it overflows to infinity."""
        with np.errstate(over="ignore"):
            return np.ldexp(objective, -2 * self.exponent - self._weight_exponent)
