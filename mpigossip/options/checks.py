"""Checks of single options. Each takes the option's name and value, and returns the clean value."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from mpigossip.support.errors import InputError, option

LARGEST_COUNT = 2**62
OBJECTIVE_CURVES = ("objective_gap", "disagreement", "gradient_evaluations")
# A metric would hide the curve or the figure that has its name.
_MEASURED = (
    *("iteration", "iterations", "relative_error", "dual_objective", "seconds", "bytes"),
    *("messages", "calls", "node_bytes", "node_messages", "model_seconds"),
)
# A method's parameters by name. Their values are plain: JSON can hold them.
Parameters = dict[str, Any]


def whole_number(name: str, value: Any, least: int = 0, most: int = LARGEST_COUNT) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{option(name)} takes a whole number, not {value!r}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise InputError(f"{option(name, value)} is out of range; give a whole number of {bound}")
    return int(value)


def _as_float(value: Any) -> float:
    """NaN for what is no real number, so that every range refuses it."""
    try:
        return float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        return math.inf


def positive_number(name: str, value: Any) -> float:
    if not 0 < _as_float(value) < math.inf:
        raise InputError(f"{option(name, value)} is out of range; give a finite number above 0")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 <= _as_float(value) < 1:
        raise InputError(
            f"{option(name, value)} is out of range: the nodes could never agree; "
            "give a number from 0 up to, but not including, 1"
        )
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option(name)} cannot be {value!r}; choose from {', '.join(choices)}")
    return value


def folder_name(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError(f"{option(name)} takes the name of a folder, not {value!r}")
    return os.path.abspath(value)


def pairs(
    name: str, given: Any, form: str, separator: str, read: Callable[[str], Any]
) -> Iterator[tuple[Any, Any]]:
    """The items of a mapping, or of texts such as NAME=VALUE, with `read` applied to each VALUE.

    A text is split at its first `separator`. `form` shows in an error what it should look like.
    """
    if isinstance(given, Mapping):
        yield from given.items()
        return
    for text in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(text, str) or separator not in text:
            raise InputError(f"{option(name)} takes {form}, not {text!r}")
        key, value = text.split(separator, 1)
        yield key.strip(), read(value)


def plain_value(text: str) -> Any:
    """A number, a truth value, None or a JSON list if the text is one, and otherwise the text."""
    import json

    for parse in (int, float, json.loads):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            pass
    return {"True": True, "False": False, "None": None}.get(text, text)


def is_plain(value: Any) -> bool:
    """Whether JSON, and so a result or a checkpoint, can hold the value."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, str | int | float)


def as_plain(value: Any) -> Any:
    """Turns numpy scalars into Python's, and tuples into lists. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return value.item() if getattr(value, "shape", None) == () else value


def parameters(name: str, given: Any) -> Parameters:
    found = {}
    for key, value in pairs(name, given, "NAME=VALUE", "=", plain_value):
        found[key] = as_plain(value)
        if not (isinstance(key, str) and key.isidentifier() and is_plain(found[key])):
            raise InputError(
                f"{option(name)} cannot set {key!r} to {value!r}; give a parameter's name, and a "
                "number, a text or a list of those"
            )
    return found


def seconds_by_rank(name: str, given: Any) -> dict[int, float]:
    found = {}
    for rank, seconds in pairs(name, given, "RANK:SECONDS", ":", plain_value):
        if not str(rank).isdecimal() or not 0 <= _as_float(seconds) <= 1e6:
            raise InputError(
                f"{option(name, f'{rank}:{seconds}')} is out of range; give a rank's number and "
                "from 0 to a million seconds, as in 5:0.05"
            )
        found[int(rank)] = float(seconds)
    return found


def named_functions(name: str, given: Any) -> dict[str, Callable[..., Any]]:
    if not isinstance(given, Mapping) or not all(
        isinstance(key, str) and key and callable(function) for key, function in given.items()
    ):
        raise InputError(
            f"{option(name)} takes a dict from names to functions, such as "
            '{"spread": numpy.ptp}, and not ' + repr(given)[:80]
        )
    if taken := given.keys() & set(_MEASURED):
        raise InputError(f"a run already measures {min(taken)!r}; give that metric another name")
    return dict(given)
