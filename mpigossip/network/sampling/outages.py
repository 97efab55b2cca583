"""Samples under the outages that `mix`, `push` and `send` see."""

from collections.abc import Callable

import _mpigossip as core
import numpy as np

from mpigossip.options.table import Settings
from mpigossip.support.arrays import Indices, Offsets


def outages_of(settings: Settings) -> core.Outages:
    return core.Outages(settings.seed, settings.drop, settings.drop_length, np.empty(0, np.int32))


class LastingOutages:
    """Leaves the links that are down out of another sampler's samples.

    A sampler's own `drop` draws anew in each iteration, so it cannot make an outage last.
    """

    fixed_size = False

    def __init__(self, factory: Callable[[], core.Sampler], settings: Settings) -> None:
        self._sampler, self._outages = factory(), outages_of(settings)
        self.max_edges, self.focus_on = self._sampler.max_edges, self._sampler.focus_on

    def draw(self, first: int, count: int) -> tuple[Indices, Offsets]:
        return self._outages.surviving(first, *self._sampler.draw(first, count))
