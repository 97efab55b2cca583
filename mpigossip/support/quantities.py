"""Times, sizes and rates as people write them: 25ms, 1 MB, 100 Mbit/s.

This is the one parser of units, for options, headers, cells and attributes alike.
"""

import math
import re
from datetime import timedelta
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from mpigossip.support.errors import InputError, option

Measure = Literal["time", "size", "rate"]
KM_PER_SECOND = 200_000  # of light in glass fibre

# A pattern for each unit of time, and its seconds.
_SECONDS = {
    "(n|nano)(s|secs?|seconds?)": 1e-9,
    "(u|µ|micro)(s|secs?|seconds?)": 1e-6,
    "(m|milli)(s|secs?|seconds?)|millis": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "km": 1 / KM_PER_SECOND,  # a length of glass fibre stands for the time that light takes in it
}
# A unit of size or rate. The groups are the prefix, bits or bytes, and any "per second".
_DATA = re.compile(
    r"([kmgt]i?|kilo|mega|giga|tera)? ?(bits?|bytes?|b)"
    r"((?: ?/ ?| ?per ?| |p)s(?:ec(?:ond)?)?)?",
    re.IGNORECASE,
)
UNIT = "|".join([_DATA.pattern, *_SECONDS])  # a pattern for any of them
# The groups are a number, and whatever follows it as its unit.
_QUANTITY = re.compile(
    r"([-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?))\s*(\D*)", re.IGNORECASE
)
_EXAMPLES = {
    "time": "a finite time that is not negative, such as 25ms",
    "size": "a finite size above 0 with its unit, such as 45Mbit or 1MB",
    "rate": "a rate above 0 with its unit, such as 100mbit or 400kB/s",
}


class Unit(NamedTuple):
    measure: Measure
    size: float  # in seconds, bytes, or bytes a second

    def size_as(self, measure: Measure) -> float:
        """The unit's size, or NaN if it has another measure.

        A size passes for a rate, as people write 100mbit for one.
        """
        is_fit = self.measure == measure or (self.measure, measure) == ("size", "rate")
        return self.size if is_fit else math.nan


class Quantity(NamedTuple):
    number: float
    unit: Unit | None = None


def parse_unit(text: str) -> Unit | None:
    """The unit that the whole text names, if any."""
    text = text.replace("_", " ").strip()
    for pattern, seconds in _SECONDS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return Unit("time", seconds)
    # People write mb and mb/s for bits and for bytes, so neither is guessed.
    data = _DATA.fullmatch(text)
    if not data or re.match(r"[mgt]i?b\b", text):
        return None
    prefix, counted, per = (part or "" for part in data.groups())
    is_bytes = counted.lower().startswith("byte") or (counted == "B" and per != "PS")
    base = 1024 if prefix[1:].lower() == "i" else 1000
    power = " kmgt".index(prefix[:1].lower() or " ")
    return Unit("rate" if per else "size", base**power / (1 if is_bytes else 8))


def words_of(name: object) -> str:
    """A name with spaces between its words, be it written rtt_ms or rttMs."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", str(name))


def unit_in(name: object) -> Unit | None:
    """The unit in the name of a column or an attribute, such as `rtt_ms` or `Speed (Mbit/s)`.

    Of several, the last counts. A lone b or h is a name, and `min` beside a unit is a minimum.
    """
    words = words_of(name)
    # A unit must have no letter next to it, and must not follow "per".
    clear = re.findall(
        rf"(?i)(?<![^\W\d])(?<!per )(?!(?:b|h|min)\b(?!/))({UNIT})(?![^\W\d])", words
    )
    # Failing that, a last word min or h is a unit too, as in `time (h)`.
    found = clear or re.findall(r"\W(min|h)(\W?)$", words)
    return parse_unit(found[-1][0]) if found else None


def parse_quantity(value: object) -> Quantity | None:
    """A number, a timedelta, or a text such as "20" or "20 ms". None for anything else.

    A text may have a decimal comma, a typeset minus or Fortran's exponent.
    """
    # numpy counts its timedelta among the real numbers, so this comes first.
    if isinstance(value, timedelta | np.timedelta64):
        second: Any = timedelta(seconds=1) if type(value) is timedelta else np.timedelta64(1, "s")
        return Quantity(float(value / second), Unit("time", 1))
    if isinstance(value, Real) and not isinstance(value, bool):
        return Quantity(float(value))
    parts = _QUANTITY.fullmatch(str(value).strip().replace("−", "-"))
    if not parts:
        return None
    number = float(parts[1].lower().replace(",", ".").replace("d", "e"))
    unit = parse_unit(parts[2]) if parts[2] else None
    return Quantity(number, unit) if unit or not parts[2] else None


def option_quantity(name: str, value: object, measure: Measure) -> float:
    """The value of the option `name` in seconds, bytes or bytes a second, or an InputError.

    A plain number is in those units. As text, a size or a rate needs its unit.
    """
    figure, unit = parse_quantity(value) or Quantity(math.nan)
    lacks_unit = not unit and isinstance(value, str) and measure != "time"
    if lacks_unit or unit == parse_unit("km"):  # a length stands only for a link's latency
        figure = math.nan
    elif unit:
        figure *= unit.size_as(measure)
    is_too_small = figure == 0 and measure != "time"
    is_too_large = figure == math.inf and measure != "rate"
    if not figure >= 0 or is_too_small or is_too_large:
        raise InputError(f"{option(name, value)} cannot be used; give {_EXAMPLES[measure]}")
    return figure
