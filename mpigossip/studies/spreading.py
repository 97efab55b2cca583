"""Deals whole trials to the ranks. Rank 0 hands them out, keeps their results, and works too."""

import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.options.rows import Keywords
from mpigossip.studies.trials import Interrupted
from mpigossip.support.errors import InputError, describe_failure, option

_TAG = 1
_PAUSE_SECONDS = 0.0005  # a blocking receive would spin, on a core that another rank may need


@contextmanager
def failing_together(world: World) -> Iterator[None]:
    """Collective. For work that each rank does alone: a refusal or a signal on any reaches all."""
    failure = None
    try:
        yield
    except (InputError, Interrupted) as error:
        failure = error
    except Exception as error:
        world.abort(describe_failure(error, world.rank))
    if failures := list(filter(None, world.collect_everywhere(failure))):
        raise_on_every_rank(failures[0])


def shared_keywords(world: World, keywords: Keywords) -> Keywords:
    """Collective. Gives every rank rank 0's keywords.

    Of one that cannot be sent, such as a lambda, a rank keeps its own.
    """
    pickles, shared = dict.fromkeys(keywords, b""), dict(keywords)
    for name in keywords:
        with suppress(Exception):
            pickles[name] = pickle.dumps(keywords[name])
    pickles = world.share(pickles)
    with failing_together(world):
        for name in () if world.is_root else pickles:
            with suppress(Exception):
                shared[name] = pickle.loads(pickles[name])
            if name not in shared:
                raise InputError(
                    f"{option(name)} cannot be sent from rank 0; give it on every rank"
                )
    return {name: shared[name] for name in pickles}


class Dealer:
    """Deals out tasks to the ranks as they come free. Every rank builds one.

    Rank 0 sends the numbers of tasks, and at last "end". The others send pairs for rank 0 to
    `keep`, and after each task "done", or "stop" if it failed or was interrupted.
    """

    def __init__(self, world: World, keep: Callable[..., None]) -> None:
        self._world, self._keep = world, keep
        self._workers = range(1, world.size) if world.is_root else ()  # that this rank deals to
        self._queue = deque[Any]()  # of tasks: all on rank 0, and elsewhere this rank's
        self._in_hand = Counter[int]()  # on rank 0: how many tasks each rank has
        self._sends, self._receives = deque[Any](), deque[Any]()  # that have not yet ended

    def run(self, work: Callable[[Any], object], tasks: list[Any]) -> None:
        """Collective. Every rank has the same tasks, and one of them does the work on each."""
        world, queue, failure = self._world, self._queue, None
        if world.is_root:
            queue.extend(range(len(tasks)))
        while queue or self._in_hand.total() or not world.is_root:
            number = queue.popleft() if queue else None
            self.poll()
            if number == "end":
                break
            if number is None:
                time.sleep(_PAUSE_SECONDS)
                continue
            try:
                work(tasks[number])
            except Exception as error:
                failure = error
            if not world.is_root:
                self.send("stop" if failure else "done", 0)
            elif failure:
                queue.clear()
        for rank in self._workers:
            self.send("end", rank)
        world.mpi.Request.waitall(list(self._sends))
        with failing_together(world):
            if failure:
                raise failure

    def send(self, message: object, rank: int) -> None:
        self._sends.append(self._world.comm.isend(message, rank, _TAG))

    def poll(self) -> None:
        """Reads the messages, and deals out tasks. A run must call it between its windows."""
        world, queue, receives = self._world, self._queue, self._receives
        status = world.mpi.Status()
        while arrived := world.comm.improbe(tag=_TAG, status=status):
            receives.append((status.source, arrived.irecv()))
        while receives and (answer := receives[0][1].test())[0]:
            source, message = receives.popleft()[0], answer[1]
            if not world.is_root:
                queue.append(message)
            elif isinstance(message, tuple):
                self._keep(*message)
            else:
                self._in_hand[source] -= 1
                if message == "stop":
                    queue.clear()
        while self._sends and self._sends[0].Test():
            self._sends.popleft()
        # A rank has its next task in hand, as rank 0 may be busy; but not when few are left.
        for rank in self._workers:
            while queue and self._in_hand[rank] < (2 if len(queue) > 2 * world.size else 1):
                self._in_hand[rank] += 1
                self.send(queue.popleft(), rank)
