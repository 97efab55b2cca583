"""Ends a job that has stopped making progress.

A rank that waits inside MPI cannot notice that itself, so a second thread keeps the watch.
"""

import ctypes
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

from mpigossip.exchange.world import World

# Reading and partitioning a large graph shows no progress to the ranks that wait for it.
_SET_UP_SECONDS = 600.0
_GRACE_SECONDS = 2  # the other ranks wait so much longer, so that as a rule rank 0 alone speaks


class _Rule(NamedTuple):
    """The job has hung if `pulse` returns the same for `seconds`. `describe` tells where it was."""

    seconds: float
    pulse: Callable[[], object] = lambda: None
    describe: Callable[[], str] = lambda: "while input or output was handled"


class Watchdog:
    """Knows what counts as progress just now. It starts out relaxed."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._rule = self._relaxed = _Rule(max(timeout, _SET_UP_SECONDS))
        self._changes = 0  # of the rule, each of which counts as progress

    def following(
        self, pulse: Callable[[], object], describe: Callable[[], str]
    ) -> AbstractContextManager[None]:
        """In this block, the job ends if `pulse` stays the same for the timeout."""
        return self._under(_Rule(self._timeout, pulse, describe))

    def relaxed(self) -> AbstractContextManager[None]:
        """For a block in which rank 0 works alone, and the others see no progress."""
        return self._under(self._relaxed)

    @contextmanager
    def _under(self, rule: _Rule) -> Iterator[None]:
        before, self._rule = self._rule, rule
        self._changes += 1
        try:
            yield
        finally:
            self._changes += 1
            self._rule = before

    def keep_watch(
        self, rank: int, finished: threading.Event, give_up: Callable[[str], None]
    ) -> None:
        """The work of the second thread, until the job has `finished`.

        No launcher can reach a rank whose link is cut, so each rank keeps its own watch.
        """
        seen, since = None, 0.0
        while not finished.wait(min(self._timeout / 10, 0.5)):
            seconds, pulse, describe = self._rule
            if (latest := (pulse(), self._changes)) != seen:
                seen, since = latest, time.monotonic()
            elif time.monotonic() - since > seconds + (_GRACE_SECONDS if rank else 0):
                # The launch scripts look for the start of this message.
                silence = f"rank {rank} saw no progress for {seconds:g} s"
                return give_up(f"mpigossip: timeout: {silence} {describe()}")


@contextmanager
def watch(world: World, timeout: float | None) -> Iterator[Watchdog]:
    """Keeps a watch during the block, if there is a timeout, and aborts a job that has hung.

    A single process that was called from Python may be a notebook, so it gets a TimeoutError.
    """
    watchdog = Watchdog(timeout or math.inf)
    if timeout is None:
        yield watchdog
        return
    finished = threading.Event()
    ending: AbstractContextManager[Callable[[str], None]] = nullcontext(world.abort)
    with _interruptible() if world.alone and not world.owns_process else ending as give_up:
        arguments = world.rank, finished, give_up
        thread = threading.Thread(target=watchdog.keep_watch, args=arguments, daemon=True)
        thread.start()
        try:
            yield watchdog
        finally:
            finished.set()
            thread.join()


@contextmanager
def _interruptible() -> Iterator[Callable[[str], None]]:
    """Yields a function with which another thread raises TimeoutError in this one."""
    caller = threading.get_ident()
    messages: list[str] = []

    class Timeout(TimeoutError):
        """One thread can raise only a class in another, so this class carries the message."""

        def __str__(self) -> str:
            return messages[0]

    def raise_timeout(*_: object) -> None:
        if messages:
            raise TimeoutError(messages[0])

    # Only a signal ends a sleep or a read, and only the main thread can handle one.
    by_signal = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGURG, raise_timeout) if by_signal else None

    def interrupt(message: str) -> None:
        messages.append(message)
        if by_signal:
            signal.pthread_kill(caller, signal.SIGURG)
        else:
            set_exception = ctypes.pythonapi.PyThreadState_SetAsyncExc
            set_exception(ctypes.c_ulong(caller), ctypes.py_object(Timeout))

    try:
        yield interrupt
    finally:
        if by_signal:
            signal.signal(signal.SIGURG, before or signal.SIG_DFL)
