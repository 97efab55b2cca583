"""Progress lines for a long run. Ranks have no terminal, so these are lines fit for a log."""

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from mpigossip.options.table import Settings
from mpigossip.support.errors import tell

FIRST_SECONDS = 2.0
LONGEST_SILENCE = 600.0


def format_duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class Progress:
    def __init__(self, settings: Settings, iteration: int, error: float) -> None:
        self._settings = settings
        self._began = monotonic()
        self._due = self._began + FIRST_SECONDS
        # The error falls fastest at first, so the forecast leaves the start out.
        self._earlier = (self._began, iteration, error)

    def update(self, iteration: int, error: float) -> None:
        now = monotonic()
        if now < self._began + FIRST_SECONDS / 2:
            self._earlier = (now, iteration, error)
        if now < self._due:
            return
        left = self._seconds_left(now, iteration, error)
        forecast = f"about {format_duration(left)} left" if left < math.inf else "time left unknown"
        print(
            f"mpigossip: iteration {iteration:,}, error {error:.3g}, "
            f"{format_duration(now - self._began)} so far, {forecast}",
            file=sys.stderr,
            flush=True,
        )
        self._earlier = (now, iteration, error)
        # Ever longer pauses: an hour takes some 20 lines.
        self._due = now + min(max(FIRST_SECONDS, (now - self._began) / 2), LONGEST_SILENCE)

    def _seconds_left(self, now: float, iteration: int, error: float) -> float:
        then, iteration_then, error_then = self._earlier
        settings = self._settings
        last = settings.iterations or settings.max_iterations or math.inf
        left = (last - iteration) / max(1, iteration - iteration_then)
        if settings.iterations is None and 0 < error < error_then:
            to_fall = max(0, math.log(error) - math.log(settings.tol))
            left = min(left, to_fall / math.log(error_then / error))
        return left * (now - then)


@contextmanager
def stage(doing: str, wanted: bool) -> Iterator[None]:
    """Says now and then that the block, which has no progress to measure, is still running."""
    if not wanted:
        yield
        return
    finished, began = threading.Event(), monotonic()

    def report() -> None:
        while not finished.wait(min(max(FIRST_SECONDS, monotonic() - began), LONGEST_SILENCE)):
            tell(f"{doing}, {format_duration(monotonic() - began)} so far")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
