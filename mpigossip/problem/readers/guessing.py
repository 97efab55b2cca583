"""Choose among the readings that a table of text allows.

Each plausible separator gives a table, and each table several readings. A reading costs points
for what is unusual about it. The cheapest is taken, with a note unless it leads by CLEAR points.
If it is tied or has an objection, the file is refused and the rivals are named. A rival is advised
only after it has been tried and has given a sound result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table, tables
from mpigossip.support.errors import InputError, option

CERTAIN, CLEAR, UNUSUAL_SEPARATOR = -20, 2, 3
# The two objections. The user may confirm a DOUBTFUL reading; an UNSOUND one is never advised.
DOUBTFUL, UNSOUND = 10, 20
_TRIAL_BYTES = 1 << 20


class Objection(NamedTuple):
    weight: int
    cause: str
    line: int | None


_NO_OBJECTION = Objection(0, "", None)


@dataclass(eq=False)
class TableReading:
    what: str  # completes "read it as …"
    build: Callable[[], Any]
    names: tuple[str, ...] = ()  # the values of the option that allow it
    cost: int = 0
    cure: str = ""  # how to get it, if the option alone would give another reading
    on_request: bool = False  # it may be advised, but is never guessed
    objection: Objection = _NO_OBJECTION  # the weightiest
    notes: Sequence[str] = ()  # made while its table was examined, and true only if it is chosen

    def object(self, weight: int, cause: str, line: int | None = None) -> None:
        if weight > self.objection.weight:
            self.objection = Objection(weight, cause, line)

    def score(self) -> int:
        return self.cost + self.objection.weight + 100 * self.on_request


def failure(error: InputError, cost: int, name: str = "") -> TableReading:
    """A fault that is reported unless a cheaper reading turns up."""

    def fail() -> None:
        raise error

    return TableReading("a damaged table", fail, (name,), cost)


@dataclass(frozen=True)
class Guess:
    source: Source
    proposers: Sequence[Callable[[Table], Iterable[TableReading]]]
    option: str = "format"  # the one that settles a doubt
    given: str = ""  # its value, if the user gave one
    is_sound: Callable[[Any], bool] = lambda result: True

    def read(self, text: bytes) -> Any:
        readings = self._readings(text)
        if best := _selected(readings, self.given):
            if best.objection.weight == UNSOUND:
                self.source.note(
                    f"read as {best.what}, though {best.objection.cause.split(';')[0]}"
                )
            return self._choose(best)
        best, *others = sorted(readings, key=TableReading.score)
        lead = others[0].score() - best.score() if others else CLEAR
        _, cause, line = best.objection
        if cause or not lead:
            rivals = [best, *(r for r in others if cause or r.score() <= best.score() + CLEAR)]
            cause = cause or f"it could be {best.what}, or {others[0].what}"
            raise self.source.error(cause + self._advice(readings, rivals), line)
        if lead < CLEAR and (advice := self._advice(readings, others[:1])):
            self.source.note(f"read as {best.what}{advice}")
        try:
            return self._choose(best)
        except InputError as error:
            raise InputError(f"{error}{self._advice(readings, others)}") from None

    def _choose(self, reading: TableReading) -> Any:
        self.source.notes += [note for note in reading.notes if note not in self.source.notes]
        return reading.build()

    def _readings(self, text: bytes) -> list[TableReading]:
        def least(readings: Iterable[TableReading]) -> int:
            return min(map(TableReading.score, readings), default=UNSOUND)

        usual, *others = tables(self.source, text)
        readings = self._readings_of(usual(None))
        for other in others:
            if least(readings) + CLEAR <= UNUSUAL_SEPARATOR:
                break
            with suppress(InputError):
                # A long file is split again only if its start speaks for this separator.
                if (
                    len(text) < _TRIAL_BYTES
                    or least(self._readings_of(other(_TRIAL_BYTES))) < DOUBTFUL
                ):
                    readings += self._readings_of(other(None))
        return readings

    def _readings_of(self, table: Table) -> list[TableReading]:
        with self.source.notes_set_aside() as notes:
            readings = list(self._proposed(table))
        for reading in readings:
            reading.notes = notes
        return readings

    def _proposed(self, table: Table) -> Iterator[TableReading]:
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

    def _advice(self, readings: list[TableReading], rivals: list[TableReading]) -> str:
        cures: dict[str, str] = {}
        for rival in rivals:
            name = next((name for name in rival.names if _selected(readings, name) is rival), None)
            cure = f"pass {option(self.option, name)}" if name else rival.cure
            with suppress(InputError), self.source.notes_set_aside():
                if cure and rival.objection.weight < UNSOUND and self.is_sound(rival.build()):
                    cures.setdefault(cure, f"; to read it as {rival.what}, {cure}")
        return "".join(cures.values())


def _selected(readings: list[TableReading], name: str) -> TableReading | None:
    """The reading that a value of the option gives. A DOUBTFUL objection no longer counts."""
    allowed = (reading for reading in readings if name and name in reading.names)
    return min(allowed, key=lambda r: r.score() - r.objection.weight % UNSOUND, default=None)
