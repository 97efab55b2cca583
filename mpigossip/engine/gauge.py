"""Measures one rank's part of the squared error."""

import _mpigossip as core
import numpy as np

from mpigossip.engine.monitor import Reference
from mpigossip.exchange.interface import Exchange
from mpigossip.support.arrays import Array, Floats

_MOST_NUMBERS = 2**20  # in the means of one window


class Gauge:
    """`counted` says which of this rank's nodes count, unless all do."""

    def __init__(self, reference: Reference, counted: Array | None) -> None:
        self.reference, self._counted = reference, counted
        # Then a compiled Tracker can do the same.
        self.is_plain = counted is None and not reference.agreement
        width = len(reference.targets)
        self.longest = max(1, _MOST_NUMBERS // width) if reference.agreement else 2**62  # window
        self._means: list[Floats] = []  # of this rank's nodes, in the window's iterations
        self._nodes, self._no_origins = 0, np.zeros(width)

    def measure(self, x: Floats) -> float:
        reference = self.reference
        x = np.ascontiguousarray(x if self._counted is None else x[self._counted])
        if not reference.agreement:
            return core.squared_error(x, reference.origins, reference.targets, reference.scale)
        # Taken from the first row, the mean of equal rows is exact.
        with np.errstate(all="ignore"):
            mean = x[0] + (x - x[0]).mean(axis=0) if len(x) else self._no_origins
        self._means.append(mean)
        self._nodes = len(x)
        return core.squared_error(x, self._no_origins, mean, reference.scale)

    def complete(self, squared: Floats, exchange: Exchange) -> None:
        """Collective, after a window. Adds how far this rank's mean was from that of all nodes."""
        means, self._means = self._means, []
        if not means or exchange.world.alone:
            return
        with np.errstate(all="ignore"):
            gaps = np.array(means)
            for _ in range(2):  # the second pass takes out the rounding, so agreement can be exact
                sums = self._nodes * gaps
                exchange.sum_for_monitor(sums)
                gaps -= sums / self.reference.nodes
            gaps *= self.reference.scale
            squared += self._nodes * np.square(gaps).sum(axis=1) if self._nodes else 0
