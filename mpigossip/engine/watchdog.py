"""Ends a job that has stopped making progress. A rank that waits inside MPI cannot notice."""

import ctypes
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from mpigossip.exchange.world import World

# Reading and partitioning a large graph shows no progress to the ranks that wait for it.
_SET_UP_SECONDS = 600.0


class Watchdog:
    """Knows what counts as progress just now. It starts out relaxed.

    Attributes:
        rule: The seconds for which a pulse may stay the same, that pulse, and what tells where the
            job was.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._relaxed: Any = (
            max(timeout, _SET_UP_SECONDS),
            lambda: None,
            lambda: "while input or output was handled",
        )
        self.rule: Any = self._relaxed
        self.changes = 0  # of the rule. Each starts the time again.

    def following(
        self, pulse: Callable[[], object], describe: Callable[[], str]
    ) -> AbstractContextManager[None]:
        """In this block, the job ends if `pulse` stays the same for the timeout."""
        return self._under((self._timeout, pulse, describe))

    def relaxed(self) -> AbstractContextManager[None]:
        """For a block in which rank 0 works alone, and the others see no progress."""
        return self._under(self._relaxed)

    @contextmanager
    def _under(self, rule: Any) -> Iterator[None]:
        before, self.rule, self.changes = self.rule, rule, self.changes + 1
        try:
            yield
        finally:
            self.changes, self.rule = self.changes + 1, before


@contextmanager
def watch(world: World, timeout: float | None) -> Iterator[Watchdog]:
    """A single process in Python, which may be a notebook, gets a TimeoutError and is not ended."""
    watchdog = Watchdog(timeout or math.inf)
    if timeout is None:
        yield watchdog
        return
    finished = threading.Event()

    def keep_watch(give_up: Callable[[str], None]) -> None:
        seen, since = None, 0.0
        # Where its link is cut no launcher can reach a rank, so each keeps its own watch.
        # Rank 0 runs out first, so that as a rule it alone speaks.
        grace = 2 if world.rank else 0
        while not finished.wait(min(timeout / 10, 0.5)):
            seconds, pulse, describe = watchdog.rule
            if (latest := (pulse(), watchdog.changes)) != seen:
                seen, since = latest, time.monotonic()
            elif time.monotonic() - since > seconds + grace:
                # The launch scripts look for the start of this message.
                silence = f"rank {world.rank} saw no progress for {seconds:g} s"
                return give_up(f"mpigossip: timeout: {silence} {describe()}")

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
