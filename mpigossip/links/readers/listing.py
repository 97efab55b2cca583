"""Links as a source lists them, and the checks that turn their cells into figures."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from mpigossip.links.units import (
    GivenUnits,
    Measure,
    Quantity,
    is_round_trip,
    quantity,
    unit_in,
    words_of,
)
from mpigossip.problem.readers import headers
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option

_NAMES: dict[Measure, re.Pattern[str]] = {
    "latency": re.compile(r"\b(?:latenc|delay|lat\b|owd\b|one.way)", re.IGNORECASE),
    "bandwidth": re.compile(
        r"\b(?:band.?width|bw\b|throughput|(?:bit)?rate$|capacity|speed)", re.I
    ),
}
_TYPICAL = re.compile(r"\b(?:avg|average|mean|median|p50)\b", re.IGNORECASE)
_NO_FIGURE = re.compile(r"jitter|stamp|dev\b|\bstd|loss|uptime|duration|size|^bytes$", re.I)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d)")
_EXAMPLES = {"latency": ("ms", "20 ms"), "bandwidth": ("mbit", "100 Mbit/s")}


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[object]  # a text or a number for each link; None or "" where there is none


@dataclass(frozen=True, eq=False)
class Listing:
    origin: Origin
    places: Array  # their labels
    pairs: Array  # k×2: the two places of each link
    columns: dict[Measure, Column]
    line: Callable[[int], int | None] = lambda link: None
    form: str = "table"  # or "matrix", or "graph"
    has_decimal_commas: bool = False  # for certain, since semicolons separate the cells
    # Other labels that a graph may know the places by. The first labels an overlay's nodes.
    aliases: list[Array] = field(default_factory=list)
    is_unlabelled: bool = False
    coordinates: Floats | None = None

    def error(self, link: int, problem: str) -> InputError:
        tail, head = map(shown, self.places[self.pairs[link]])
        return self.origin.error(f"the link from {tail} to {head} {problem}", self.line(link))

    def figures(self, measure: Measure, given: GivenUnits) -> Floats:
        """Each link's figure in seconds or bytes a second, and NaN where it has none."""
        column = self.columns[measure]
        self._require_clear_commas(column)
        default = self._default_unit(measure, given)
        figures = np.empty(len(column.cells))
        for link, cell in enumerate(column.cells):
            found = _read_cell(cell)
            if found is None or (found.unit and found.unit.measure != measure):
                example = _EXAMPLES[measure][1]
                raise self.error(link, f"has the {measure} {shown(cell)}; write one like {example}")
            if found.number < 0:
                raise self.error(link, f"has the negative {measure} {shown(cell)}; correct it")
            size = found.unit.size if found.unit else default
            if size is None and 0 < found.number < math.inf:
                raise self.error(link, f"has the {measure} {shown(cell)}, {self._no_unit(given)}")
            figures[link] = found.number * (size or 1)
        is_halved = measure == "latency" and (given.is_round_trip or is_round_trip(column.name))
        return figures / 2 if is_halved else figures

    def _default_unit(self, measure: Measure, given: GivenUnits) -> float | None:
        name = self.columns[measure].name
        named, size = unit_in(name), given.sizes.get(measure)
        if named is None:
            return size or (None if isinstance(self.origin, Source) else 1)
        if named.measure != measure:
            raise self.origin.error(f"{shown(name)} names no unit of {measure}; rename it")
        if size not in (None, named.size):
            raise self.origin.error(
                f"{shown(name)} names another unit than {option('link_units')} does; "
                "leave that unit out of the option"
            )
        return named.size

    def _no_unit(self, given: GivenUnits) -> str:
        """Names all that is missing at once."""
        needed = [
            _EXAMPLES[measure][0]
            for measure, column in self.columns.items()
            if not unit_in(column.name)
        ]
        round_trips = ", or rtt_s for round trips in seconds" * ("ms" in needed)
        return (
            "with no unit; write the unit in the header or in the cells, or give it as in "
            f"{option('link_units', ','.join(needed))}{round_trips}"
        )

    def _require_clear_commas(self, column: Column) -> None:
        texts = {link: cell for link, cell in enumerate(column.cells) if isinstance(cell, str)}
        commas = [link for link, text in texts.items() if "," in text]
        may_group = not self.has_decimal_commas and all(_THOUSANDS.match(texts[i]) for i in commas)
        if commas and (may_group or any("." in text for text in texts.values())):
            raise self.error(
                commas[0],
                f"has {shown(texts[commas[0]])}, whose comma may mark decimals or thousands; "
                "write all numbers like 1234.5",
            )


def _read_cell(cell: object) -> Quantity | None:
    if isinstance(cell, Real):
        return Quantity(float(cell))
    text = "" if cell is None else str(cell)
    if not text:
        return Quantity(math.nan)
    return quantity(text) or (Quantity(math.nan) if headers.MISSING.fullmatch(text) else None)


def named_measure(name: str) -> Measure | None:
    """What a column's name says that it holds, leaving aside its unit."""
    if _NO_FIGURE.search(words_of(name)):
        return None
    if is_round_trip(name):
        return "latency"
    return next((measure for measure in _NAMES if _NAMES[measure].search(words_of(name))), None)


def measure_by_header_unit(column: Column) -> Measure | None:
    unit = None if _NO_FIGURE.search(words_of(column.name)) else unit_in(column.name)
    return unit.measure if unit else None


def measure_of_cells(column: Column) -> Measure | None:
    found = (quantity(cell) for cell in column.cells[:20] if isinstance(cell, str))
    return next((each.unit.measure for each in found if each and each.unit), None)


def choose_columns(origin: Origin, columns: Sequence[Column]) -> dict[Measure, Column]:
    """Goes by the name, or else by the unit in the name, or else by the unit in the cells."""
    chosen: dict[Measure, Column] = {}
    for tell in (
        lambda column: named_measure(column.name),
        measure_by_header_unit,
        measure_of_cells,
    ):
        for measure in [measure for measure in _NAMES if measure not in chosen]:
            fitting = [c for c in columns if c not in chosen.values() and tell(c) == measure]
            fitting = [c for c in fitting if _TYPICAL.search(words_of(c.name))] or fitting
            if len(fitting) > 1:
                names = " and ".join(shown(column.name) for column in fitting[:2])
                raise origin.error(f"both {names} could be the {measure}; keep only one")
            if fitting:
                chosen[measure] = fitting[0]
    return chosen
