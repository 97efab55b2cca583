"""Progress lines for a long study, with ever longer pauses between them."""

from time import monotonic

from mpigossip.engine.progress import LONGEST_SILENCE, format_duration
from mpigossip.support.errors import tell

FIRST_SECONDS = 4.0


class StudyProgress:
    def __init__(self, trials: int) -> None:
        self._doing = ""
        self._trials, self._began = trials, monotonic()
        self._due, self._end = self._began + FIRST_SECONDS, 0.0
        self._first: tuple[int, float] | None = None  # the first round that this job ran, and when
        self._round = -1

    def begin(self, doing: str, trial: int | None) -> None:
        """The settings differ too much in length to forecast from less than a whole round."""
        self._doing, now = doing, monotonic()
        if trial is None:
            return
        first, then = self._first = self._first or (trial, now)
        if trial > max(first, self._round):
            self._end = now + (now - then) / (trial - first) * (self._trials - trial)
        self._round = trial

    def update(self) -> None:
        now = monotonic()
        if now < self._due:
            return
        forecast = f", about {format_duration(self._end - now)} left" if self._end > now else ""
        tell(f"{self._doing}: {format_duration(now - self._began)} so far{forecast}")
        self._due = now + min(max(FIRST_SECONDS, (now - self._began) / 2), LONGEST_SILENCE)
