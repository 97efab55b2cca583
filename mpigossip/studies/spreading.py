"""Deals whole trials to the ranks. Rank 0 hands them out, keeps their results, and works too."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.studies.trial import Trial
from mpigossip.support.errors import InputError, describe_failure

_TAG = 1
_PAUSE_SECONDS = 0.0005  # a blocking receive would spin, on a core that another rank may need
_DONE, _STOP, _END = "done", "stop", "end"

Task = Callable[[], object]


class Interrupted(Exception):
    """A signal has asked the study to stop."""


def raise_together(world: World, error: Exception | None) -> None:
    """Collective. If any rank has an error from work of its own, every rank raises the first."""
    if error and not isinstance(error, InputError):
        world.abort(describe_failure(error, world.rank))
    for message in filter(None, world.collect_everywhere(error and str(error))):
        raise_on_every_rank(InputError(message))


class Dealer:
    """Every rank builds one. `keep` stores a trial that another rank ran, on rank 0."""

    def __init__(
        self, world: World, keep: Callable[[str, Trial], None], signalled: Callable[[], bool]
    ) -> None:
        self._world, self._keep, self._signalled = world, keep, signalled
        self._stopped = self._ended = False
        self._queue: deque[int] = deque()  # of tasks: all on rank 0, and elsewhere this rank's
        self._owed = dict.fromkeys(range(1, world.size), 0)  # the tasks that each rank has in hand
        self._sends: deque[Any] = deque()
        self._receives: deque[tuple[int, Any]] = deque()

    def run(self, tasks: Sequence[Task]) -> None:
        """Collective. Every rank has the same tasks, and each task runs on one of them."""
        is_root, failure = self._world.is_root, None
        self._queue, self._ended = deque(range(len(tasks) if is_root else 0)), False
        while self._queue or (any(self._owed.values()) if is_root else not self._ended):
            task = tasks[self._queue.popleft()] if self._queue else None
            self.should_stop()
            if task is None:
                time.sleep(_PAUSE_SECONDS)
                continue
            try:
                task()
            except Interrupted:
                pass
            except Exception as error:
                failure = failure or error
                self._stop()
            if not is_root:
                self._send(_DONE, 0)
        if is_root:
            self._tell_all(_END)
        self._world.mpi.Request.waitall(list(self._sends))
        raise_together(self._world, failure)
        if any(self._world.collect_everywhere(self._stopped)):
            raise Interrupted

    def report(self, key: str, trial: Trial) -> None:
        """For a trial that a rank other than 0 has run."""
        self._send((key, trial), 0)

    def should_stop(self) -> bool:
        """Reads the post as well, so a run must call it between its windows."""
        comm, status = self._world.comm, self._world.mpi.Status()
        while message := comm.improbe(tag=_TAG, status=status):
            self._receives.append((status.source, message.irecv()))
        while self._receives and (answer := self._receives[0][1].test())[0]:
            self._read(self._receives.popleft()[0], answer[1])
        while self._sends and self._sends[0].Test():
            self._sends.popleft()
        if self._signalled():
            self._stop()
        if self._world.is_root:
            self._deal()
        return self._stopped

    def _read(self, source: int, message: int | str | tuple[str, Trial]) -> None:
        if isinstance(message, tuple):
            self._keep(*message)
        elif isinstance(message, int):
            self._queue.append(message)
        elif message == _DONE:
            self._owed[source] -= 1
        elif message == _STOP:
            self._stop(passing_on=self._world.is_root)
        else:
            self._ended = True

    def _stop(self, passing_on: bool = True) -> None:
        if passing_on and not self._stopped:
            self._tell_all(_STOP) if self._world.is_root else self._send(_STOP, 0)
        self._stopped = True

    def _deal(self) -> None:
        """A rank has its next task in hand, as rank 0 may be busy; but not when few are left."""
        if self._stopped:
            self._queue.clear()
        for in_hand in (0, 1) if len(self._queue) > 2 * self._world.size else (0,):
            for rank in self._owed:
                if self._queue and self._owed[rank] == in_hand:
                    self._owed[rank] += 1
                    self._send(self._queue.popleft(), rank)

    def _tell_all(self, message: str) -> None:
        for rank in self._owed:
            self._send(message, rank)

    def _send(self, message: object, rank: int) -> None:
        self._sends.append(self._world.comm.isend(message, rank, _TAG))
