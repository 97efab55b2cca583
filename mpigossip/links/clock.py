"""The time that a stream of messages and gradients takes on a described network.

The compiled `Steps` follows the messages one by one. `Clock` feeds it, and chooses an algorithm for
each allreduce. It also spares `Steps` the allreduces that are too large to follow, or that only
repeat at a steady pace. Their messages are added to the totals at the end.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import _mpigossip_links as core
import numpy as np

from mpigossip.links.messages import ITERATION, MOST_BACKLOG
from mpigossip.problem.problem import LinkMap
from mpigossip.support.arrays import Floats, Offsets

if TYPE_CHECKING:
    from mpigossip.links.allreduce import Allreduce

_TRIAL_REPEATS = 4  # by which the algorithms are judged for an allreduce that recurs
# A streak's pace is measured over the most of these repeats that have at most _PACE_MESSAGES
# messages in all. The repeats' times fall into short cycles, whose lengths divide these numbers.
_PACE_REPEATS = (60, 12, 2)
_PACE_MESSAGES = 2**18
_HELD_BACK = (
    "some nodes ran so far ahead of the others that the model held them back, so its seconds are "
    "approximate"
)
_IN_LOCKSTEP = (
    "the allreduce has too many messages to follow one by one, so its seconds are an upper bound, "
    "in which all the nodes take each step together"
)

# A study runs on one network many times. It keeps its routes, and its quickest allreduce for each
# size and number of repeats.
_ROUTERS: WeakKeyDictionary[LinkMap, core.Router] = WeakKeyDictionary()
_QUICKEST: WeakKeyDictionary[LinkMap, dict[tuple[int, int], Allreduce]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ModelTiming:
    """What the link model says of a run."""

    links: LinkMap
    seconds: float  # at which the last message arrives, or the last work ends
    messages: int  # between nodes
    link_bytes: Floats  # that each link carried
    waited_for: Floats  # each node: the seconds that the others spent waiting for it, in all
    allreduce: str | None = None  # the quickest algorithm, if the run had an allreduce
    notes: tuple[str, ...] = ()

    @property
    def busy_share(self) -> Floats:
        """Each link's bytes, over those that it could have carried. It is 0 with no limit."""
        shares: Floats = self.link_bytes / self.links.bandwidth / (self.seconds or 1.0)
        return shares

    @property
    def busiest_link(self) -> int | None:
        """By its busy share, and then by its bytes. None if nothing was sent."""
        if not self.link_bytes.any():
            return None
        return int(np.lexsort((-self.link_bytes, -self.busy_share))[0])

    @property
    def most_awaited_node(self) -> int | None:
        """None if no node ever waited."""
        return int(self.waited_for.argmax()) if self.waited_for.any() else None


@dataclass
class _Streak:
    """Iterations that consist of the same work and the same allreduce, and of nothing else.

    They soon settle into a steady pace. Once that is measured, the clock skips the rest.
    """

    allreduce: Allreduce
    workers: bytes  # the array of the nodes that take a gradient, in a form that can be compared
    iteration: int  # the latest
    length: int = 0  # in iterations
    settled_at: float = 0.0  # the time at which the measuring of the pace began
    pace: float = 0.0  # the seconds of an iteration


class Clock:
    """Give it what a run does, in order, with `feed`, `work` and `allreduce`. Then call `finish`.

    Args:
        scale: Every size is multiplied by it.
        per_gradient: Whether `work` tells when the nodes compute. Otherwise each computes before
            every iteration in which it sends or receives.
    """

    def __init__(
        self,
        links: LinkMap,
        scale: float = 1.0,
        per_gradient: bool = False,
        most_backlog: int = MOST_BACKLOG,
    ) -> None:
        if links not in _ROUTERS:
            _ROUTERS[links], _QUICKEST[links] = core.Router(links), {}
        self._links, self._scale = links, scale
        self._steps = core.Steps(links, _ROUTERS[links], most_backlog, per_gradient)
        self._chosen: dict[int, Allreduce] = {}  # for each size
        self._streak: _Streak | None = None
        # How often each allreduce was charged as a whole, without feeding its messages to `_steps`.
        self._unfollowed: dict[Allreduce, int] = {}
        # The latest work is held back, as it may turn out to be part of a streak.
        self._work: tuple[int, Offsets] | None = None

    @property
    def effort(self) -> int:
        """A count that follows this clock's own running time, without depending on the load."""
        return self._steps.effort

    def feed(self, table: Offsets) -> None:
        """Takes the next whole steps of the stream of messages."""
        if len(table):
            self._end_streak()
            self._steps.feed(table, self._scale)

    def work(self, iteration: int, nodes: Offsets) -> None:
        """Each of these nodes takes a gradient, as often as it is listed."""
        if self._work:
            self._end_streak()
        self._work = iteration, nodes

    def allreduce(self, iteration: int, size: int) -> None:
        """Takes a sum over all the nodes of a row of `size` bytes, by the quickest algorithm."""
        if len(self._links.place_of) == 1:
            return
        chosen = self._choose(max(1, round(size * self._scale)))
        # If its messages are too many to follow, all nodes wait for the last, and then for the sum.
        if chosen.table is None:
            self._end_streak()
            self._steps.hold(iteration, chosen.seconds, chosen.bytes)
            return self._count_unfollowed(chosen)
        streak = self._extend_streak(iteration, chosen)
        affordable = [n for n in _PACE_REPEATS if n * chosen.messages <= _PACE_MESSAGES]
        # A streak settles for this many repeats, and is timed for as many. The rest are skipped.
        measured = max(affordable, default=_PACE_REPEATS[-1])
        if streak.length > 2 * measured:
            self._work = None
            self._steps.skip(iteration, streak.pace, chosen.bytes)
            return self._count_unfollowed(chosen)
        self._do_work()
        chosen.table[:, ITERATION] = iteration
        self._steps.feed(chosen.table)
        if streak.length == measured:
            streak.settled_at = self._steps.now
        streak.pace = (self._steps.now - streak.settled_at) / measured

    def take_history(self) -> Floats:
        """A row for each iteration that has ended since the last call, unless it had nothing to do.

        It has the iteration, the time at which it and all earlier ones were over, and their bytes.
        The last iterations end in `finish`.
        """
        return self._steps.take_history()

    def finish(self) -> ModelTiming:
        """Lets the last messages arrive, and returns the timing of the whole run."""
        self._end_streak()
        steps = self._steps
        seconds = steps.finish()
        messages, link_bytes = steps.message_count, steps.link_bytes()
        waited_for = steps.waited_for()
        notes = [_HELD_BACK] if steps.out_of_order else []
        for allreduce, count in self._unfollowed.items():
            messages += count * allreduce.messages
            link_bytes += count * allreduce.link_bytes
            waited_for += count * allreduce.waited_for
            if allreduce.table is None and not self._links.is_switch:
                notes.append(_IN_LOCKSTEP)
        names = ", ".join(dict.fromkeys(each.name for each in self._chosen.values())) or None
        carried = np.rint(link_bytes)
        unique_notes = tuple(dict.fromkeys(notes))
        return ModelTiming(self._links, seconds, messages, carried, waited_for, names, unique_notes)

    def _choose(self, size: int) -> Allreduce:
        """The quickest allreduce for a row of `size` bytes.

        The first sum of a size may be the only one, so the algorithms are timed on a single sum.
        For the later ones they are timed on several sums in a row.
        """
        links, known = self._links, _QUICKEST[self._links]
        repeats = _TRIAL_REPEATS if size in self._chosen else 1
        if (size, repeats) not in known:
            from mpigossip.links.allreduce import quickest_allreduce  # which needs scipy

            known[size, repeats] = quickest_allreduce(links, _ROUTERS[links], size, repeats)
        self._chosen[size] = known[size, repeats]
        return self._chosen[size]

    def _extend_streak(self, iteration: int, allreduce: Allreduce) -> _Streak:
        """Adds this allreduce to the streak, or begins a new streak if it does not fit that one."""
        if self._work and self._work[0] != iteration:
            self._end_streak()
        streak, workers = self._streak, self._work[1].tobytes() if self._work else b""
        is_alike = streak and streak.allreduce is allreduce and streak.workers == workers
        if not (streak and is_alike and streak.iteration < iteration):
            streak = self._streak = _Streak(allreduce, workers, iteration)
        streak.iteration, streak.length = iteration, streak.length + 1
        return streak

    def _end_streak(self) -> None:
        self._streak = None
        self._do_work()

    def _do_work(self) -> None:
        """Passes on the work that was held back, if there is any."""
        if self._work:
            self._steps.work(*self._work)
        self._work = None

    def _count_unfollowed(self, allreduce: Allreduce) -> None:
        self._unfollowed[allreduce] = self._unfollowed.get(allreduce, 0) + 1
