"""Choose among the readings that a table of text allows.

Each plausible separator gives a table, and each table several readings. A reading costs points
for what is unusual about it. The cheapest is taken, with a note unless it leads by CLEAR points.
If it is tied or has an objection, the file is refused and the rivals are named. A rival is advised
only after it has been tried and has given a sound result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table, tables
from mpigossip.support.errors import InputError, option

CERTAIN, CLEAR, UNUSUAL_SEPARATOR = -20, 2, 3
# The two objections. The user may confirm a DOUBTFUL reading; an UNSOUND one is never advised.
DOUBTFUL, UNSOUND = 10, 20
_TRIAL_BYTES = 1 << 20


@dataclass(eq=False)
class Reading:
    what: str  # completes "read it as …"
    build: Callable[[], Any]
    names: tuple[str, ...] = ()  # the values of the option that allow it
    cost: int = 0
    cure: str = ""  # how to get it, if the option alone would give another reading
    on_request: bool = False  # it may be advised, but is never guessed
    objection: tuple[int, str, int | None] = (0, "", None)  # the weight, the cause and its line

    def object(self, weight: int, cause: str, line: int | None = None) -> None:
        if weight > self.objection[0]:
            self.objection = weight, cause, line

    def score(self) -> int:
        return self.cost + self.objection[0] + 100 * self.on_request


def failure(error: InputError, cost: int, name: str = "") -> Reading:
    """A fault that is reported unless a cheaper reading turns up."""

    def fail() -> None:
        raise error

    return Reading("a damaged table", fail, (name,), cost)


@dataclass(frozen=True)
class Guess:
    source: Source
    proposers: Sequence[Callable[[Table], Iterable[Reading]]]
    option: str = "format"  # the one that settles a doubt
    given: str = ""  # its value, if the user gave one
    is_sound: Callable[[Any], bool] = lambda result: True

    def read(self, text: bytes) -> Any:
        readings = self._readings(text)
        if best := _selected(readings, self.given):
            if best.objection[0] == UNSOUND:
                self.source.note(f"read as {best.what}, though {best.objection[1].split(';')[0]}")
            return best.build()
        best, *others = sorted(readings, key=Reading.score)
        lead = others[0].score() - best.score() if others else CLEAR
        _, cause, line = best.objection
        if cause or not lead:
            rivals = [best, *(r for r in others if cause or r.score() <= best.score() + CLEAR)]
            cause = cause or f"it could be {best.what}, or {others[0].what}"
            raise self.source.error(cause + self._advice(readings, rivals), line)
        if lead < CLEAR and (advice := self._advice(readings, others[:1])):
            self.source.note(f"read as {best.what}{advice}")
        try:
            return best.build()
        except InputError as error:
            raise InputError(f"{error}{self._advice(readings, others)}") from None

    def _readings(self, text: bytes) -> list[Reading]:
        def least(readings: Iterable[Reading]) -> int:
            return min(map(Reading.score, readings), default=UNSOUND)

        usual, *others = tables(self.source, text)
        readings = list(self._proposed(usual(None)))
        for other in others:
            if least(readings) + CLEAR <= UNUSUAL_SEPARATOR:
                break
            with suppress(InputError):
                # A long file is split again only if its start speaks for this separator.
                if (
                    len(text) < _TRIAL_BYTES
                    or least(self._proposed(other(_TRIAL_BYTES))) < DOUBTFUL
                ):
                    readings += self._proposed(other(None))
        return readings

    def _proposed(self, table: Table) -> Iterator[Reading]:
        for propose in self.proposers:
            try:
                for reading in propose(table):
                    if not table.is_unusual:
                        yield reading
                    elif reading.score() <= CLEAR * 2:
                        reading.cost += UNUSUAL_SEPARATOR
                        reading.cure = "save it with tabs between its cells"
                        yield reading
                    if reading.score() == CERTAIN:
                        return
            except InputError as error:
                if not table.is_unusual:
                    yield failure(error, DOUBTFUL - 1, self.given)

    def _advice(self, readings: list[Reading], rivals: list[Reading]) -> str:
        cures: dict[str, str] = {}
        notes = list(self.source.notes)
        for rival in rivals:
            name = next((name for name in rival.names if _selected(readings, name) is rival), None)
            cure = f"pass {option(self.option, name)}" if name else rival.cure
            with suppress(InputError):
                if cure and rival.objection[0] < UNSOUND and self.is_sound(rival.build()):
                    cures.setdefault(cure, f"; to read it as {rival.what}, {cure}")
        self.source.notes[:] = notes
        return "".join(cures.values())


def _selected(readings: list[Reading], name: str) -> Reading | None:
    """The reading that a value of the option gives. It confirms what is only DOUBTFUL."""
    allowed = (reading for reading in readings if name and name in reading.names)
    return min(allowed, key=lambda r: r.score() - r.objection[0] % UNSOUND, default=None)
