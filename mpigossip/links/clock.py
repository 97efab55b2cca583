"""The time that a stream of messages takes on a described network."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import _mpigossip_links as core
import numpy as np

from mpigossip.links.allreduce import Algorithm, algorithms
from mpigossip.links.timing import ModelTiming
from mpigossip.problem.link_map import LinkMap
from mpigossip.support.arrays import Floats, Offsets

MOST_BACKLOG = 2**20  # steps and messages that are kept while a node has no next step
_TRIAL_REPEATS = 4  # by which the algorithms are judged for an allreduce that recurs
_PACE_REPEATS = (60, 12, 2)  # each is a multiple of the short periods that the repeats fall into
_PACE_MESSAGES = 2**20


@dataclass(frozen=True, eq=False)
class _Trial:
    """One allreduce on an otherwise idle network."""

    algorithm: Algorithm
    seconds: float
    link_bytes: Floats
    waited_for: Floats


# A study runs on one network many times. The trials are the quickest, by size and repeats.
_ROUTERS: WeakKeyDictionary[LinkMap, core.Router] = WeakKeyDictionary()
_TRIALS: WeakKeyDictionary[LinkMap, dict[tuple[int, int], _Trial]] = WeakKeyDictionary()


@dataclass
class _Streak:
    """Iterations that consist of the same allreduce, and of nothing else."""

    trial: _Trial
    measured: int  # the repeats that it takes to settle, and then those that give the pace
    iteration: int
    length: int = 0
    settled_at: float = 0.0
    pace: float = 0.0


class Clock:
    """Give it a run's messages in order, with `feed` and `allreduce`, and then call `finish`."""

    def __init__(self, links: LinkMap, most_backlog: int = MOST_BACKLOG) -> None:
        if links not in _ROUTERS:
            _ROUTERS[links] = core.Router(links)
        self._links, self._router = links, _ROUTERS[links]
        self._steps = core.Steps(links, self._router, most_backlog)
        self._trials = _TRIALS.setdefault(links, {})
        self._chosen: dict[int, str] = {}  # for each size
        self._streak: _Streak | None = None
        self._skipped: dict[_Trial, int] = {}

    @property
    def effort(self) -> int:
        """A count that follows this clock's own running time, without depending on the load."""
        return self._steps.effort

    def feed(self, table: Offsets) -> None:
        """Takes the next whole steps of the stream of messages."""
        if len(table):
            self._streak = None
            self._steps.feed(table)

    def allreduce(self, iteration: int, size: int) -> None:
        """Takes a sum over all the nodes of a row of `size` bytes, by the quickest algorithm."""
        if len(self._links.place_of) == 1:
            return
        trial = self._quickest(size, _TRIAL_REPEATS if size in self._chosen else 1)
        self._chosen[size] = trial.algorithm.name
        streak = self._streak
        if streak is None or streak.trial is not trial or streak.iteration == iteration:
            affordable = _PACE_MESSAGES / trial.algorithm.messages
            measured = next((n for n in _PACE_REPEATS if n <= affordable), _PACE_REPEATS[-1])
            streak = self._streak = _Streak(trial, measured, iteration)
        streak.iteration, streak.length = iteration, streak.length + 1
        if streak.length > 2 * streak.measured:
            self._steps.skip(iteration, streak.pace)
            self._skipped[trial] = self._skipped.get(trial, 0) + 1
            return
        for senders, receivers in trial.algorithm.steps:
            self._steps.feed_step(iteration, senders, receivers, size * trial.algorithm.share)
        if streak.length == streak.measured:
            streak.settled_at = self._steps.now
        streak.pace = (self._steps.now - streak.settled_at) / streak.measured

    def take_times(self) -> tuple[Offsets, Floats]:
        """The iterations that became final since the last call, and when each of them ended.

        That is when its messages and all earlier ones had arrived. An iteration with no message
        is left out. The last ones become final in `finish`.
        """
        return self._steps.take_times()

    def finish(self) -> ModelTiming:
        seconds = self._steps.finish()
        link_bytes, waited_for = self._steps.link_bytes(), self._steps.waited_for()
        for trial, count in self._skipped.items():
            link_bytes += count * trial.link_bytes
            waited_for += count * trial.waited_for
        note = (
            "some nodes ran so far ahead of the others that the model held them back, so its "
            "seconds are approximate"
        )
        return ModelTiming(
            self._links,
            seconds,
            np.rint(link_bytes).astype(np.int64),
            waited_for,
            ", ".join(dict.fromkeys(self._chosen.values())) or None,
            (note,) if self._steps.out_of_order else (),
        )

    def _quickest(self, size: int, repeats: int) -> _Trial:
        if (size, repeats) not in self._trials:
            best = None
            for algorithm in algorithms(self._links):
                limit = best.seconds * (1 - 1e-9) if best else np.inf
                best = self._try(algorithm, size, repeats, limit) or best
            assert best is not None
            self._trials[size, repeats] = best
        return self._trials[size, repeats]

    def _try(self, algorithm: Algorithm, size: int, repeats: int, limit: float) -> _Trial | None:
        """None as soon as it is clear that one allreduce takes `limit` seconds or more."""
        steps = core.Steps(self._links, self._router, MOST_BACKLOG)
        for iteration in range(repeats):
            for senders, receivers in algorithm.steps:
                steps.feed_step(iteration, senders, receivers, size * algorithm.share)
                if steps.now >= limit * repeats:
                    return None
        if (seconds := steps.finish() / repeats) >= limit:
            return None
        return _Trial(
            algorithm, seconds, steps.link_bytes() / repeats, steps.waited_for() / repeats
        )
