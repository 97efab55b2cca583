"""Times, sizes, rates and distances as people write them: 25ms, 1 MB, 100 Mbit/s, 400 km.

This is the one parser of units, for options, headers, cells and attributes alike.
"""

import math
import re
from datetime import timedelta
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np

from mpigossip.support.errors import InputError, option

Measure = Literal["time", "size", "rate", "distance"]

_SECONDS = {
    "(n|nano)(s|secs?|seconds?)": 1e-9,
    "(u|µ|micro)(s|secs?|seconds?)": 1e-6,
    "(m|milli)(s|secs?|seconds?)|millis": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
}
_DATA = re.compile(
    r"(?P<prefix>[kmgt]i?|kilo|mega|giga|tera)? ?(?P<of>bits?|bytes?|b)"
    r"(?P<per>(?: ?/ ?| ?per ?| |p)s(?:ec(?:ond)?)?)?",
    re.IGNORECASE,
)
_ANY_UNIT = re.compile(
    rf"(?<![^\W\d])(?:{_DATA.pattern}|{'|'.join(_SECONDS)}|km)(?![^\W\d])", re.IGNORECASE
)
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
    size: float  # in seconds, bytes, bytes a second or kilometres

    def is_of(self, measure: Measure) -> bool:
        """Where a rate is asked for, people leave out "per second", as in 100mbit."""
        return self.measure == measure or (self.measure, measure) == ("size", "rate")


class Quantity(NamedTuple):
    number: float
    unit: Unit | None = None


def parse_unit(text: str) -> Unit | None:
    """The unit that the whole text names, if any."""
    text = text.replace("_", " ").strip()
    for pattern, seconds in _SECONDS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return Unit("time", seconds)
    if text.lower() == "km":
        return Unit("distance", 1)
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
    found = [match[0] for match in _ANY_UNIT.finditer(words_of(name))]
    clear = [text for text in found if text.lower() not in ("b", "h", "min")]
    if clear:
        return parse_unit(clear[-1])
    return parse_unit(found[-1]) if re.search(r"\W(min|h)\W?$", words_of(name)) else None


def parse_quantity(value: object) -> Quantity | None:
    """A number, a timedelta, or a text such as "20" or "20 ms". None for anything else.

    A text may have a decimal comma, a typeset minus or Fortran's exponent.
    """
    # numpy counts its timedelta among the real numbers, so this comes first.
    if isinstance(value, timedelta | np.timedelta64):
        return Quantity(float(value / np.timedelta64(1, "s")), Unit("time", 1))
    if isinstance(value, Real) and not isinstance(value, bool):
        return Quantity(float(value))
    parts = _QUANTITY.fullmatch(str(value).strip().replace("−", "-"))
    if not parts:
        return None
    number = float(parts[1].lower().replace(",", ".").replace("d", "e"))
    unit = parse_unit(parts[2])
    return Quantity(number, unit) if unit or not parts[2] else None


def option_quantity(name: str, value: object, measure: Measure) -> float:
    """The value of the option `name` in seconds, bytes or bytes a second, or an InputError.

    A plain number is in those units. As text, a size or a rate needs its unit.
    """
    figure, unit = parse_quantity(value) or Quantity(math.nan)
    if unit:
        figure *= unit.size if unit.is_of(measure) else math.nan
    elif isinstance(value, str) and measure != "time":
        figure = math.nan
    is_too_small = figure == 0 and measure != "time"
    is_too_large = figure == math.inf and measure != "rate"
    if not figure >= 0 or is_too_small or is_too_large:
        raise InputError(f"{option(name, value)} cannot be used; give {_EXAMPLES[measure]}")
    return figure
