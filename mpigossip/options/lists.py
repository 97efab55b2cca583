"""The lists of values that a study varies or tunes, as in `n=20,80,320`."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from mpigossip.options.checks import as_plain, plain_value
from mpigossip.support.errors import InputError, option

Scalar = str | int | float
Lists = dict[str, list[Scalar]]

_MOST_VALUES = 100_000
_RANGE = re.compile(r"(\d+)-(\d+)(?::([1-9]\d*))?")
_POWER_OF_TEN = re.compile(r"\d+e\d\d?")


def lists_by_key(name: str, given: Any) -> Lists:
    """From a mapping, or from texts of the form KEY=LIST."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        for text in texts:
            if not isinstance(text, str) or "=" not in text:
                raise InputError(f"{option(name)} takes KEY=LIST, as in tau=1,2,5, not {text!r}")
        pairs = [text.split("=", 1) for text in texts]
    found: Lists = {}
    for written, listed in pairs:
        key = str(written).strip().replace("-", "_")
        if not key.isidentifier():
            raise InputError(f"{option(name)} cannot take the key {written!r}; give a plain name")
        if key in found:
            raise InputError(f"{option(name)} has two lists for {key}; join them")
        found[key] = _values(f"{key} in {option(name)}", listed)
    return found


def _values(what: str, listed: Any) -> list[Scalar]:
    if isinstance(listed, str):
        listed = _read(listed.strip())
    elif isinstance(listed, Mapping) or not isinstance(listed, Iterable):
        listed = [listed]
    values = [
        os.fspath(value) if isinstance(value, os.PathLike) else as_plain(value)
        for value in islice(listed, _MOST_VALUES + 1)
    ]
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"{what} needs from 1 to {_MOST_VALUES:,} values; give such a list")
    for value in values:
        if not isinstance(value, Scalar | None) or value == "" or value != value:
            raise InputError(f"{what} cannot take {value!r:.60}; list numbers, names or files")
    return list(dict.fromkeys(values))


def _read(text: str) -> Iterable[object]:
    """Semicolons part values that have commas of their own."""
    if isinstance(whole := plain_value(text), list):
        yield from whole
        return
    for item in map(str.strip, text.rstrip(";").split(";" if ";" in text else ",")):
        if span := _RANGE.fullmatch(item):
            yield from range(int(span[1]), int(span[2]) + 1, int(span[3] or 1))
        else:
            yield int(float(item)) if _POWER_OF_TEN.fullmatch(item) else plain_value(item)
