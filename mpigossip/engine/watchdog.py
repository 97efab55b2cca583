"""Ends a job that has stopped making progress. A rank that waits inside MPI cannot notice."""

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


class _Concern(NamedTuple):
    seconds: float  # for which the pulse may stay the same
    pulse: Callable[[], object]
    describe: Callable[[], str]


class Watchdog:
    """It starts out relaxed. With no timeout it does nothing."""

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout or math.inf
        self.concern = self._relaxed()

    def _relaxed(self) -> _Concern:
        seconds = max(self._timeout, _SET_UP_SECONDS)
        return _Concern(seconds, lambda: None, lambda: "while input or output was handled")

    def following(
        self, pulse: Callable[[], object], describe: Callable[[], str]
    ) -> AbstractContextManager[None]:
        """In this block, the job ends if `pulse` stays the same for the timeout."""
        return self._with(_Concern(self._timeout, pulse, describe))

    def relaxed(self) -> AbstractContextManager[None]:
        """For a block in which rank 0 works alone, and the others see no progress."""
        return self._with(self._relaxed())

    @contextmanager
    def _with(self, concern: _Concern) -> Iterator[None]:
        before, self.concern = self.concern, concern
        try:
            yield
        finally:
            self.concern = before._replace()  # a new object, so that its time starts again


@contextmanager
def watch_set_up(world: World, timeout: float | None) -> Iterator[Watchdog]:
    """A single process in Python, which may be a notebook, gets a TimeoutError and is not ended."""
    watchdog = Watchdog(timeout)
    if timeout is None:
        yield watchdog
        return
    finished = threading.Event()

    def keep_watch(give_up: Callable[[str], None]) -> None:
        followed, seen, since = None, None, 0.0
        # Where its link is cut no launcher can reach a rank, so each keeps its own watch.
        # Rank 0 runs out first, so that as a rule it alone speaks.
        grace = 2 if world.rank else 0
        while not finished.wait(min(timeout / 10, 0.5)):
            concern = watchdog.concern
            if (latest := concern.pulse()) != seen or concern is not followed:
                followed, seen, since = concern, latest, time.monotonic()
            elif time.monotonic() - since > concern.seconds + grace:
                # The launch scripts look for the start of this message.
                give_up(
                    f"mpigossip: timeout: rank {world.rank} saw no progress for "
                    f"{concern.seconds:g} s {concern.describe()}"
                )
                return

    ending: AbstractContextManager[Callable[[str], None]] = nullcontext(world.abort)
    with _interruptible() if world.alone and not world.owns_process else ending as give_up:
        thread = threading.Thread(target=keep_watch, args=(give_up,), daemon=True)
        thread.start()
        try:
            yield watchdog
        finally:
            finished.set()
            thread.join()


@contextmanager
def watch(
    world: World, timeout: float | None, pulse: Callable[[], object], describe: Callable[[], str]
) -> Iterator[None]:
    """Ends the job if `pulse` stays the same for `timeout` seconds."""
    with watch_set_up(world, timeout) as watchdog, watchdog.following(pulse, describe):
        yield


@contextmanager
def _interruptible() -> Iterator[Callable[[str], None]]:
    """Yields a function with which another thread raises TimeoutError in this one."""
    caller = threading.get_ident()
    messages: list[str] = []

    class Timeout(TimeoutError):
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
