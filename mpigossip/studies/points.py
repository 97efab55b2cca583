"""The points of a study: every combination of the values that it varies."""

import itertools
import math
import os
import re

from mpigossip.methods.contenders import PER_METHOD
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.options.lists import Lists, lists_by_key
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS
from mpigossip.results.study_summary import Point
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

_TEMPLATED = ("graph", "links")
_BLANK = re.compile(r"\{(\w+)\}")
_BYTES_PER_TRIAL = 5000
# A whole study shares these, or a row has a field of the same name.
_NEVER_VARIED = (
    *("method", "methods", "params", "trials", "repeats", "by", "redraw", "metrics", "slow"),
    *("out", "plot", "plot_format", "timeout", "audit", "name", "label", "cost", "tuned", "point"),
)


def combinations(lists: Lists) -> list[Point]:
    """The first key changes most slowly. With no keys there is one point, which is empty."""
    require_room(math.prod(map(len, lists.values())))
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def require_room(trials: int) -> None:
    cure = f"lower {option('repeats')}, or try fewer values"
    require_memory(trials * _BYTES_PER_TRIAL, f"the results of {trials:,} trials", cure)


def blanks(keywords: Keywords) -> set[str]:
    """The names in braces that stand for a varied value."""
    texts = (_text(keywords.get(name)) for name in _TEMPLATED)
    return {key for text in texts if not os.path.exists(text) for key in _BLANK.findall(text)}


def _text(value: object) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else ""


def of_the_methods(point: Point, keywords: Keywords) -> Point:
    """Its options and parameters that go only to the methods that take them."""
    return {
        key: value
        for key, value in point.items()
        if key not in blanks(keywords) and (key in PER_METHOD or key not in OPTIONS)
    }


def keywords_at(point: Point, keywords: Keywords) -> Keywords:
    """With the blanks filled in, and those options of the point that hold for every method."""
    filled, named, own = dict(keywords), blanks(keywords), of_the_methods(point, keywords)
    for name in _TEMPLATED:
        if named and (text := _text(keywords.get(name))):
            filled[name] = _BLANK.sub(lambda blank: str(point.get(blank[1], blank[0])), text)
    return filled | {key: value for key, value in point.items() if key not in (*named, *own)}


def parse_first(command: str, keywords: Keywords) -> Request:
    """The request at the first point, since one option may need another that is varied."""
    first = combinations(lists_by_key("vary", keywords.get("vary", ())))[0]
    return Request.parse(command, keywords_at(first, keywords))


def check_keys(request: Request, keywords: Keywords) -> None:
    """Whether a method takes a key shows only once the methods are known."""
    vary, tune, named = request.study.vary or {}, request.study.tune or {}, blanks(keywords)
    for key in sorted(named - vary.keys()):
        raise InputError(f"{{{key}}} has no values; give a list for {key} in {option('vary')}")
    for key in vary:
        if key in _NEVER_VARIED or (key in OPTIONS and "compare" not in OPTIONS[key].commands):
            cure = f"list them in {option('methods')}" if "method" in key else "choose another key"
            raise InputError(f"{key} cannot be varied; {cure}")
    for key in tune:
        if key in vary:
            raise InputError(f"{key} is both varied and tuned; leave out one")
        if key in _NEVER_VARIED or (key in OPTIONS and (key not in PER_METHOD or key in OUTAGES)):
            raise InputError(
                f"{key} is no setting of a method, so it cannot be tuned; try {option('vary')}"
            )
    given = {*keywords, *(request.settings.params or ())}
    for key in sorted(given & {*vary, *tune} - named):
        listed = option("vary" if key in vary else "tune")
        raise InputError(f"{key} has a value of its own, and a list in {listed}; leave out one")
