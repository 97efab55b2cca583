"""What the names of columns and attributes mean. Each pattern is for a whole `plain` name."""

import re
from collections.abc import Iterable, Sequence

from mpigossip.support.quantities import words_of

NODE = r"(node|vertex|sensor|station|agent)s?_?(id|name|label)?"
NAME = rf"{NODE}|id|name|label"
INDEX = r"|index|unnamed_0"  # as pandas and R head their row numbers
TIME = r".*(time|date|stamp).*|t|ts|year|month|day|hour|step|epoch|unixts"
WEIGHTS = (
    r"(edge|link)?_?weights?(_\w+)?",
    r"value",
    r"w|wt|cost|dist(ance)?|length|capacity|strength|count|rating|score",
)
NO_NODES = (INDEX, r"(edge|link|row)_?(id|no)?|type|key", TIME, *WEIGHTS)
LONGITUDE, LATITUDE = r"(\w+_)?(lon|lng|long|longitude)", r"(\w+_)?(lat|latitude)"

# The word in the name of an edge's tail, and the word that takes its place for the head.
_OPPOSITES = {
    "source|src|from|origin|sender": "target|tgt|trg|dst|dest|destination|to|receiver",
    "start(?=_?(node|vertex|station|id))": "end",
    "parent|tail|row|init|von": "child|head|col|column|term|nach",
}
_THING = r"_?(node|vertex|station|user|sensor)?_?(id|name|label|index)?"
_PAIRED = r"(\w*)(?:1 \1[2]|0 \1[1]|a \1b|i \1j|u \1v)|f(\w+) t\2|start end|\w+ neighbou?r\w*"

# These search the words of a name.
ROUND_TRIP = r"(?i)s?rtts?|(\b|avg|min|max|mean|median)pings?|round[ _-]?trips?|two.way|\brtd\b"
_FIGURES = {
    "latency": rf"{ROUND_TRIP}|latenc|delay|\bowd\b|one.way",
    "bandwidth": r"(?i)band.?width|throughput|\bbw\b"
    r"|(^|(bit|data|link|line|port|transfer) ?)(rate|speed|capacity) *($|[(\[])",
}
NO_FIGURE = r"(?i)jitter|stamp|dev\b|\bstd|loss|uptime|duration|size|count|samples|\bunits?\b"


def plain(name: object) -> str:
    """A name without case, punctuation, or a unit in brackets."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", str(name)).lower()).strip("_")


def fits(name: object, *patterns: str) -> bool:
    """Whether the whole name, made `plain`, matches one of the patterns."""
    return any(re.fullmatch(pattern, plain(name)) for pattern in patterns)


def find_column(names: Iterable[object], *patterns: str) -> int | None:
    """The first column that fits the earliest pattern that any column fits."""
    found = (i for pattern in patterns for i, name in enumerate(names) if fits(name, pattern))
    return next(found, None)


def endpoint_columns(names: Sequence[object]) -> list[int]:
    """The two columns that are named as the ends of an edge, or none."""
    tails = [plain(name) for name in names[:100] if not fits(name, TIME)]
    for tail in sorted(tails, key=lambda name: "_" in name):
        for start, finish in _OPPOSITES.items():
            if word := re.search(f"(?<![^_])({start})(?={_THING}(_|$))", tail):
                alike = f"{tail[: word.start()]}({finish}){tail[word.end() :]}"
                head = find_column(names[:100], alike, f"({finish}){_THING}")
                if head is not None:
                    return [[plain(name) for name in names].index(tail), head]
    return []


def are_paired(names: Iterable[object]) -> bool:
    """Whether two names belong together as the ends of an edge, as bus0 and bus1, or u and v."""
    return bool(re.fullmatch(_PAIRED, " ".join(map(plain, names))))


def figure_named(name: object) -> str | None:
    """Whether a name says "latency" or "bandwidth", leaving aside its unit."""
    words = words_of(name)
    found = (figure for figure, pattern in _FIGURES.items() if re.search(pattern, words))
    return None if re.search(NO_FIGURE, words) else next(found, None)


def count_up(names: Iterable[object], start: int = 0, prefix: str = "") -> bool:
    """Whether the names count from `start`, as 0, 1, 2, … or V1, V2, V3, … do."""
    return all(name == f"{prefix}{number}" for number, name in enumerate(names, start))
