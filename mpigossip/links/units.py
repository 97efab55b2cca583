"""Times and rates as people write them: in a header, beside a number, or as an option."""

import re
from dataclasses import dataclass
from typing import Literal

from mpigossip.problem.readers.cells import is_number, to_number
from mpigossip.problem.readers.source import shown
from mpigossip.support.errors import InputError, option

Measure = Literal["latency", "bandwidth"]
KM_PER_SECOND = 200_000  # of light in glass fibre

_TIME = r"(?P<time>[mnuµμ]|milli|micro|nano)?(?:s|secs?|seconds?)"
_RATE = (
    r"(?P<rate>[kmgt]i?|kilo|mega|giga|tera)?[ _]?(?P<of>bits?|bytes?|b)"
    r"(?P<per>(?: ?/ ?|[ _]?per[ _]?|[ _]|p)s(?:ec(?:ond)?)?)?"
)
_UNIT = re.compile(rf"(?<![^\W\d_])(?:{_RATE}|{_TIME}|km)(?![^\W\d_])", re.IGNORECASE)
_QUANTITY = re.compile(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(\D*)")
_ROUND_TRIP = re.compile(r"(?<![a-z])s?(?:rtts?|ping|round[ _-]?trips?)(?![a-z])", re.IGNORECASE)
_FRACTIONS = {"": 1, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}  # any other is micro


@dataclass(frozen=True)
class Unit:
    measure: Measure
    size: float  # in seconds, or in bytes a second


@dataclass(frozen=True)
class Quantity:
    number: float
    unit: Unit | None = None


@dataclass(frozen=True)
class GivenUnits:
    """What the option `link_units` says, in its order."""

    sizes: dict[Measure, float]
    is_round_trip: bool = False


def _unit(match: re.Match[str] | None) -> Unit | None:
    if match is None:
        return None
    if match[0].lower() == "km":
        return Unit("latency", 1 / KM_PER_SECOND)
    if not match["of"]:
        return Unit("latency", _FRACTIONS.get((match["time"] or "").lower(), 1e-6))
    prefix, counted, per = match["rate"] or "", match["of"], match["per"] or ""
    if counted.lower() != "b":
        is_bytes = counted.lower().startswith("byte")
    elif per.lower() == "ps":
        is_bytes = counted + per == "Bps"
    elif (prefix + per) and not (counted == "b" and prefix[:1] in ("m", "g", "t")):
        is_bytes = counted == "B"
    else:
        return None  # people write mb/s for bits and for bytes, and a lone b is a name
    base = 1024 if prefix[1:].lower() == "i" else 1000
    power = " kmgt".index(prefix[:1].lower() or " ")
    return Unit("bandwidth", base**power / (1 if is_bytes else 8))


def words_of(name: str) -> str:
    """A name with spaces between its words, be it written rtt_ms or rttMs."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", name)


def unit_in(name: str) -> Unit | None:
    """The unit that a header names. A rate outranks a time, and a later unit an earlier one."""
    units = [unit for unit in map(_unit, _UNIT.finditer(words_of(name))) if unit]
    rates = [unit for unit in units if unit.measure == "bandwidth"]
    return (rates or units)[-1] if units else None


def is_round_trip(name: str) -> bool:
    return _ROUND_TRIP.search(words_of(name)) is not None


def quantity(text: str) -> Quantity | None:
    """A number, with or without a unit. None if the text is anything else."""
    if is_number(text):
        return Quantity(to_number(text))
    parts = _QUANTITY.fullmatch(text.strip())
    if not parts or not is_number(parts[1]):
        return None
    unit = _unit(_UNIT.fullmatch(parts[2]))
    return Quantity(to_number(parts[1]), unit) if unit or not parts[2] else None


def given_units(text: str | None) -> GivenUnits:
    sizes: dict[Measure, float] = {}
    for word in [] if text is None else text.split(","):
        unit = _unit(_UNIT.fullmatch(_ROUND_TRIP.sub("", word).strip(" _")))
        if unit is None or unit.measure in sizes:
            raise InputError(
                f"{option('link_units', text)} is not understood at {shown(word)}; give a unit of "
                "time, a unit of rate, or one of each, such as ms, rtt_s or ms,mbit"
            )
        sizes[unit.measure] = unit.size
    return GivenUnits(sizes, is_round_trip(text or ""))
