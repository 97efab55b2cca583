"""Guesses from the name of a column, or of an attribute, what it holds.

Users head their tables in many ways, so the readers match names against the patterns here. Unless a
comment says otherwise, a pattern must match the whole of a name that was made `plain`, as "Node ID"
becomes "node_id".
"""

import re
from collections.abc import Iterable, Sequence

from mpigossip.support.quantities import words_of

# A column of nodes, such as node_id or sensor. NAME also takes a bare id, name or label.
NODE = r"(node|vertex|sensor|station|agent)s?_?(id|name|label)?"
NAME = rf"{NODE}|id|name|label"
INDEX = r"|index|unnamed_0"  # row numbers, as pandas and R head them; the name may be empty
TIME = r".*(time|date|stamp).*|t|ts|year|month|day|hour|step|epoch|unixts"
# The names of an edge's weight, from the surest to the least sure. `find_column` keeps that order.
WEIGHTS = (
    r"(edge|link)?_?weights?(_\w+)?",
    r"value",
    r"w|wt|cost|dist(ance)?|length|capacity|strength|count|rating|score",
)
# The columns of an edge list that are not taken for its nodes.
NO_NODES = (INDEX, r"(edge|link|row)_?(id|no)?|type|key", TIME, *WEIGHTS)
LONGITUDE, LATITUDE = r"(\w+_)?(lon|lng|long|longitude)", r"(\w+_)?(lat|latitude)"

# Each key has words that name the tail of an edge, and its value has those that name the head.
# "start" counts only before a word such as "node", since alone it may be a time.
_OPPOSITES = {
    "source|src|from|origin|sender": "target|tgt|trg|dst|dest|destination|to|receiver",
    "start(?=_?(node|vertex|station|id))": "end",
    "parent|tail|row|init|von": "child|head|col|column|term|nach",
}
# What may follow such a word, as "_node_id" does in source_node_id.
_THING = r"_?(node|vertex|station|user|sensor)?_?(id|name|label|index)?"
# Two names with a space between them. They have one stem and end in 1 and 2, 0 and 1, a and b, i
# and j, or u and v. Or they are like fbus and tbus, start and end, or node and neighbour.
_PAIRED = r"(\w*)(?:1 \1[2]|0 \1[1]|a \1b|i \1j|u \1v)|f(\w+) t\2|start end|\w+ neighbou?r\w*"

# The patterns from here on are searched for anywhere in `words_of(name)`. A *figure* is a link's
# latency or its bandwidth.
ROUND_TRIP = r"(?i)s?rtts?|(\b|avg|min|max|mean|median)pings?|round[ _-]?trips?|two.way|\brtd\b"
_FIGURES = {
    "latency": rf"{ROUND_TRIP}|latenc|delay|\bowd\b|one.way",
    "bandwidth": r"(?i)band.?width|throughput|\bbw\b"
    r"|(^|(bit|data|link|line|port|transfer) ?)(rate|speed|capacity) *($|[(\[])",
}
# A name with one of these words is no figure, even if it also says "latency", as latency_std does.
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
    """The positions of the columns that are named as an edge's tail and head, or an empty list.

    It looks for a name with a tail's word, such as src_ip. The head is the column with the opposite
    word in its place, dst_ip, or else one that is named by an opposite word alone, such as target
    or target_id. Only the first 100 columns are searched.
    """
    tails = [plain(name) for name in names[:100] if not fits(name, TIME)]
    # Names of one word are tried first, so that source wins over source_port.
    for tail in sorted(tails, key=lambda name: "_" in name):
        for start, finish in _OPPOSITES.items():
            # The tail's word must begin the name or follow an underscore.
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
    """Returns "latency" or "bandwidth" if the name says so, and else None. Its unit is no clue."""
    words = words_of(name)
    found = (figure for figure, pattern in _FIGURES.items() if re.search(pattern, words))
    return None if re.search(NO_FIGURE, words) else next(found, None)


def count_up(names: Iterable[object], start: int = 0, prefix: str = "") -> bool:
    """Whether the names count from `start`, as 0, 1, 2, … or V1, V2, V3, … do."""
    return all(name == f"{prefix}{number}" for number, name in enumerate(names, start))
