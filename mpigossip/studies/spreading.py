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
    """Collective. Wraps work that each rank does alone, so that all ranks fail if one does.

    A refusal or an interruption is raised on every rank after the block. Any other error ends the
    job at once.
    """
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

    If a value cannot be sent, as a lambda cannot, each rank keeps its own.
    """
    shared = dict(keywords)
    # A value that cannot be pickled travels as empty bytes, which the other ranks fail to load.
    pickles = dict.fromkeys(keywords, b"")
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

    Rank 0 sends each other rank the numbers of its tasks, and at last "end". While a task runs, its
    rank may send tuples, with which rank 0 calls `keep`. After each task it sends "done", or "stop"
    once a task has failed or was interrupted. Rank 0 then deals no more.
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
        # Rank 0 goes on until all tasks are dealt and answered. The others go on until "end".
        while queue or self._in_hand.total() or not world.is_root:
            # The task is taken before `poll`, which on rank 0 could deal it to another rank.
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
        """Starts to send a message, and does not wait for it to arrive."""
        self._sends.append(self._world.comm.isend(message, rank, _TAG))

    def poll(self) -> None:
        """Reads the messages, and deals out tasks. A run must call it between its windows."""
        world, queue, receives = self._world, self._queue, self._receives
        status = world.mpi.Status()
        while arrived := world.comm.improbe(tag=_TAG, status=status):
            receives.append((status.source, arrived.irecv()))
        # Messages are read in order, so that a task's results come before its "done".
        while receives:
            source, request = receives[0]
            is_complete, message = request.test()
            if not is_complete:
                break
            receives.popleft()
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
        # A rank gets a second task in advance, so that it need not wait while rank 0 is busy. Near
        # the end it gets only one, or it could hold a task that an idle rank might have done.
        for rank in self._workers:
            while queue and self._in_hand[rank] < (2 if len(queue) > 2 * world.size else 1):
                self._in_hand[rank] += 1
                self.send(queue.popleft(), rank)
