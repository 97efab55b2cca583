"""Lines that tell of a long job's progress. Ranks have no terminal, so they are fit for a log."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from mpigossip.support.errors import tell

FIRST_SECONDS = 2.0  # before the first line
_LONGEST_SILENCE = 600.0


def format_duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class ProgressLines:
    """Prints lines of progress, and knows when the next is due.

    The pauses between them grow, so that an hour takes some 20 lines. `due` is in seconds since it
    was made.
    """

    def __init__(self) -> None:
        self._began, self.due = monotonic(), FIRST_SECONDS

    def seconds(self) -> float:
        return monotonic() - self._began

    def is_due(self) -> bool:
        return self.seconds() >= self.due

    def tell(self, doing: str, outlook: str = "") -> None:
        seconds = self.seconds()
        tell(f"{doing}, {format_duration(seconds)} so far{outlook}")
        self.due = seconds + min(max(FIRST_SECONDS, seconds / 2), _LONGEST_SILENCE)


@contextmanager
def stage(doing: str, wanted: bool) -> Iterator[None]:
    """Says now and then that the block, which has no progress to measure, is still running."""
    finished, lines = threading.Event(), ProgressLines()

    def report() -> None:
        while not finished.wait(lines.due - lines.seconds()):
            lines.tell(doing)

    if wanted:
        threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
