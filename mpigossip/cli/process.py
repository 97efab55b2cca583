"""What a command takes over in its process: the signals, stdout and the exit status.

The library never touches these, as there they belong to the user's program.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

DONE, FAILED, BAD_INPUT, STOPPED_SHORT, INTERRUPTED = 0, 1, 2, 3, 128 + signal.SIGINT

_warnings: list[int] = []  # the signals that have asked this rank to stop cleanly


def take_as_warning(number: int) -> None:
    """From now on this signal asks the job to save and stop, as a scheduler's warning does."""
    signal.signal(number, lambda *_: _warnings.append(number))


def warned() -> bool:
    """Whether this rank has been asked to stop cleanly."""
    return bool(_warnings)


def prepare_signals() -> None:
    """For the start-up, when a warning must not be lost and Ctrl-C has nothing to save."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    take_as_warning(signal.SIGUSR1)
    take_as_warning(signal.SIGUSR2)


def end_job_on_interrupt(rank: int, abort: Callable[[str, int], None]) -> None:
    """Has a thread wait for Ctrl-C. A handler would run only once MPI returns, and it may never."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def wait() -> None:
        while signal.SIGINT not in os.read(reader, 64):
            pass
        if rank:
            time.sleep(1)  # if every rank was interrupted, rank 0 alone speaks
        abort(f"mpigossip: rank {rank} was interrupted; ending the job", INTERRUPTED)

    # Python writes each signal's number to this pipe at once, provided that it has a handler.
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=wait, daemon=True).start()


def show(summary: Any, summarise: Callable[[Any], str], as_json: bool) -> None:
    """Prints what a command has found, as JSON or as the text that `summarise` makes of it."""
    from mpigossip.problem.files import strict_json

    print(strict_json(summary) if as_json else summarise(summary), flush=True)


class Stdout:
    """Stands in for sys.stdout. A failed write is only noted, so the job still saves its files."""

    failure: OSError | None = None

    def __init__(self) -> None:
        self._stream = sys.stdout or open(os.devnull, "w")  # noqa: SIM115

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, call: Callable[..., object], *arguments: str) -> None:
        try:
            call(*arguments)
        except OSError as error:
            self.failure = error
            # Python flushes once more at exit, and would print the error again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
