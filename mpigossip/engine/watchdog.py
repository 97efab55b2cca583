"""Ends a job that has stopped making progress. A rank that waits inside MPI cannot notice."""

import ctypes
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from mpigossip.exchange.world import World
from mpigossip.support.errors import on_command_line

# Reading and partitioning a large graph shows no progress to the ranks that wait for it.
_SET_UP_SECONDS = 600.0


@contextmanager
def watch(
    world: World, timeout: float | None, pulse: Callable[[], object], describe: Callable[[], str]
) -> Iterator[None]:
    """Ends the job if `pulse` stays the same for `timeout` seconds.

    A single process in Python, which may be a notebook, gets a TimeoutError instead.
    """
    if timeout is None:
        yield
        return
    finished = threading.Event()

    def keep_watch(give_up: Callable[[str], None]) -> None:
        seen, since = pulse(), time.monotonic()
        # Where its link is cut no launcher can reach a rank, so each keeps its own watch.
        # Rank 0 runs out first, so that as a rule it alone speaks.
        patience = timeout + (2 if world.rank else 0)
        while not finished.wait(min(timeout / 10, 0.5)):
            if (latest := pulse()) != seen:
                seen, since = latest, time.monotonic()
            elif time.monotonic() - since > patience:
                # The launch scripts look for the start of this message.
                give_up(
                    f"mpigossip: timeout: rank {world.rank} saw no progress for {timeout:g} s "
                    f"{describe()}"
                )
                return

    ending: AbstractContextManager[Callable[[str], None]] = nullcontext(world.abort)
    with _interruptible() if world.alone and not on_command_line() else ending as give_up:
        thread = threading.Thread(target=keep_watch, args=(give_up,), daemon=True)
        thread.start()
        try:
            yield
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


def watch_set_up(world: World, timeout: float | None) -> AbstractContextManager[None]:
    allowance = timeout and max(timeout, _SET_UP_SECONDS)
    return watch(world, allowance, lambda: None, lambda: "while input or output was handled")
