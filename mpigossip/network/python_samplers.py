"""The two samplers that are written in Python, with the interface of the compiled ones.

`draw(first, count)` gives the samples of so many iterations as (ids, offsets): the k-th sample has
the edges ids[offsets[k]:offsets[k + 1]].
"""

import zlib
from collections.abc import Callable
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.options.table import Settings
from mpigossip.support.arrays import Indices, Offsets
from mpigossip.support.errors import InputError, users_code


def outages_of(settings: Settings) -> core.Outages:
    """The same outages that `mix`, `push` and `send` see."""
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


class _Samples:
    """The samples of one window, in the form that the compiled samplers give."""

    def __init__(self, window: range, samples: list[Indices]) -> None:
        self._window = window
        self._ids = np.concatenate([np.empty(0, np.int32), *samples])
        self._offsets = np.cumsum([0, *map(len, samples)])

    def covers(self, first: int, count: int) -> bool:
        return self._window.start <= first <= self._window.stop - count

    def draw(self, first: int, count: int) -> tuple[Indices, Offsets]:
        offsets = self._offsets[first - self._window.start :][: count + 1]
        return self._ids[offsets[0] : offsets[-1]], offsets - offsets[0]


class OwnSampler:
    """Wraps a user's `function(edges, rng, iteration)`.

    Its answers are checked here, since the core trusts them.
    """

    fixed_size = False

    def __init__(
        self, name: str, function: Callable[..., Any], edges: Indices, settings: Settings, rank: int
    ) -> None:
        self.name, self.max_edges, self._rank = name, len(edges), rank
        self._function, self._seed, self._drop = function, settings.seed, settings.drop
        self._outages = outages_of(settings) if settings.drop_length > 1 else None
        # A buffer that is read-only cannot be made writable again, as an array's view could.
        self._edges = np.frombuffer(edges.reshape(-1).data.toreadonly(), np.int32).reshape(-1, 2)
        # The last window is kept: the plan and the link model must see the very same samples.
        # `_tried` has the edges that the function chose, and `_working` those that were not down.
        self._working = self._tried = _Samples(range(0), [])

    def focus_on(self, edge_ids: Indices) -> None:
        """A compiled sampler can skip other shards' edges. A user's cannot."""

    def draw_ahead(self, first: int, count: int) -> int:
        """Keeps these samples for `draw`, and returns a checksum of them."""
        ids, offsets = self.draw(first, count)
        return zlib.crc32(ids.data, zlib.crc32(offsets.data))

    def draw(self, first: int, count: int) -> tuple[Indices, Offsets]:
        if not self._working.covers(first, count):
            window = range(first, first + count)
            samples = [self._sample(iteration) for iteration in window]
            self._tried = self._working = _Samples(window, samples)
            if self._drop:
                self._working = _Samples(window, list(map(self._surviving, window, samples)))
        return self._working.draw(first, count)

    def attempts(self, first: int, count: int) -> tuple[Indices, Offsets]:
        """What `draw` last gave for these iterations, with the edges that were down."""
        return self._tried.draw(first, count)

    def _sample(self, iteration: int) -> Indices:
        with users_code(self._rank):
            rng = np.random.default_rng([self._seed, iteration])
            answer = self._function(self._edges, rng, iteration)
            if hasattr(answer, "__iter__") and not hasattr(answer, "ndim"):
                answer = list(answer)
            return np.unique(self._checked(answer, iteration)).astype(np.int32)

    def _surviving(self, iteration: int, ids: Indices) -> Indices:
        """The edges among `ids` whose links work in this iteration."""
        if self._outages:
            return self._outages.surviving(iteration, ids, np.array([0, len(ids)]))[0]
        links = np.random.default_rng([self._seed, iteration, 1])
        return ids[links.random(len(ids)) >= self._drop]

    def _checked(self, answer: Any, iteration: int) -> Any:
        """The function's answer as an array. It is refused unless it lists rows of `edges`."""
        try:
            rows = np.asarray(answer)
        except ValueError:
            rows = np.asarray(None)
        if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
            fault = (
                f"a {rows.dtype} array of shape {rows.shape}" if rows.ndim else repr(answer)[:60]
            )
        elif (outside := rows[(rows < 0) | (rows >= self.max_edges)] if rows.size else rows).size:
            fault = f"the row {outside[0]}"
        else:
            return rows
        raise InputError(
            f"the sampler {self.name} returned {fault} in iteration {iteration}; return row "
            f"numbers of `edges`, which are whole numbers from 0 to {self.max_edges - 1}"
        )
