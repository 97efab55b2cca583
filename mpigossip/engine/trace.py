"""The error history, thinned as it grows so that its size is bounded."""

import numpy as np

from mpigossip.support.arrays import Floats, Offsets

COLUMNS = ("iteration", "relative_error", "dual_objective", "seconds", "bytes")
MOST_ROWS = 20_000


class Trace:
    """Keeps every iteration that is a multiple of `stride`, and the last."""

    def __init__(self, rows: Floats, stride: int = 1) -> None:
        self.stride = stride
        self.last = rows[-1]
        self._kept = np.empty((MOST_ROWS + 1, len(COLUMNS)))
        regular = rows[rows[:, 0] % stride == 0]
        self._count = len(regular)
        self._kept[: self._count] = regular

    @classmethod
    def begin(cls, error: float) -> "Trace":
        first_row = np.zeros((1, len(COLUMNS)))
        first_row[0, 1] = error
        return cls(first_row)

    def wanted(self, first: int, count: int) -> Offsets:
        """The places, in a window that follows iteration `first`, of the rows to `extend` with."""
        while (first + count) // self.stride > MOST_ROWS:
            self.stride *= 2
            thinned = self._kept[: self._count : 2].copy()
            self._count = len(thinned)
            self._kept[: self._count] = thinned
        return np.append(np.arange((-first - 1) % self.stride, count, self.stride), count - 1)

    def extend(self, rows: Floats) -> None:
        self.last = rows[-1]
        self._kept[self._count : self._count + len(rows) - 1] = rows[:-1]
        self._count += len(rows) - 1

    def rows(self) -> Floats:
        kept = self._kept[: self._count]
        return kept.copy() if kept[-1, 0] == self.last[0] else np.vstack((kept, self.last))
