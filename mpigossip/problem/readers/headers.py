"""What the names in a header row mean, and where a table's titles end."""

import re
from collections.abc import Callable, Sequence

from mpigossip.problem.readers.cells import is_number
from mpigossip.problem.readers.table import Table

MOST_TITLES = 30
_FEW_TITLES = 6

_THING = r"(?:node|vertex|station|user|sensor)?_?(?:id|name|label|index)?"
NODE = re.compile(r"(?:node|vertex|sensor|station|agent)s?_?(?:id|name|label)?|id|name|label")
TIME = re.compile(r".*(?:time|date|stamp).*|t|ts|year|month|day|hour|step|epoch|unixts")
WEIGHTS = (
    re.compile(r"(?:edge|link)?_?weights?(?:_\w+)?"),
    re.compile(r"w|wt|value|cost|dist(?:ance)?|length|capacity|strength|count|rating|score"),
)
INDEX = re.compile(r"|index|unnamed_0")
NO_NODES = (INDEX, re.compile(r"(?:edge|link|row)_?(?:id|no)?|type|key"), TIME, *WEIGHTS)
ENDPOINTS = [
    (re.compile(f"{_THING}_?{tail}_?{_THING}"), re.compile(f"{_THING}_?{head}_?{_THING}"))
    for tail, head in (
        (
            "(?:source|src|from|origin|sender)",
            "(?:target|tgt|trg|dst|dest(?:ination)?|to|receiver)",
        ),
        ("start(?=_?(?:node|vertex|station|id))", "end(?=_?(?:node|vertex|station|id))"),
        ("(?:parent|tail)", "(?:child|head)"),
    )
]
# What tables hold in place of a number.
MISSING = re.compile(r"n/?a|nan|null|none|nil|[-+]?(?:inf|infinity|∞)|#.*|-+|\?", re.IGNORECASE)
_PAIRED_NAMES = re.compile(
    r"(\w*)(?:1 \1[2]|0 \1[1]|a \1b|i \1j|u \1v)|f(\w+) t\2|start end|\w+ neighbou?r\w*"
)
_OPPOSITES = (
    *(("source", "target"), ("source", "destination"), ("src", "dst"), ("from", "to")),
    *(("origin", "destination"), ("origin", "dest"), ("von", "nach")),
    *(("row", "col"), ("row", "column"), ("init", "term")),
)


def plain(name: str) -> str:
    """A column's name without case, units or punctuation."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name).lower()).strip("_")


def fits(name: str, *patterns: re.Pattern[str]) -> bool:
    return find_column([name], *patterns) == 0


def find_column(names: Sequence[str], *patterns: re.Pattern[str]) -> int | None:
    """The first column that fits the earliest pattern that any column fits."""
    plain_names = [plain(name) for name in names]
    for pattern in patterns:
        for column, name in enumerate(plain_names):
            if pattern.fullmatch(name):
                return column
    return None


def endpoint_columns(names: Sequence[str]) -> tuple[int, int] | None:
    for patterns in ENDPOINTS:
        tail, head = (find_column(names[:100], pattern) for pattern in patterns)
        if tail is not None and head is not None:
            return tail, head
    # Or two names that differ in one word alone, as from_bus and to_bus.
    plain_names = [plain(name) for name in names[:100]]
    for tail, name in enumerate(plain_names):
        for start, finish in _OPPOSITES:
            other = "_".join(finish if word == start else word for word in name.split("_"))
            if other != name and other in plain_names and not TIME.fullmatch(name):
                return tail, plain_names.index(other)
    return None


def are_paired(first: str, second: str) -> bool:
    """As bus0 and bus1, or u and v."""
    return _PAIRED_NAMES.fullmatch(f"{plain(first)} {plain(second)}") is not None


def is_entry(text: str) -> bool:
    """Whether it is a number, or marks a missing one."""
    return is_number(text) or MISSING.fullmatch(text) is not None


def is_numbering(row: Sequence[str]) -> bool:
    """Whether a row is 0, 1, 2, …, as pandas heads unnamed columns, perhaps after its index."""
    return count_up(row[not row[0] :], 0)


def count_up(names: Sequence[str], start: int, prefix: str = "") -> bool:
    """As 0, 1, 2, … or V1, V2, V3, …."""
    return all(name == f"{prefix}{number}" for number, name in enumerate(names, start))


def has_no_numbers(row: Sequence[str]) -> bool:
    return not any(map(is_number, row))


def is_numbered_title(row: Sequence[str], width: int) -> bool:
    """Whether a row that opens with a number, as `2024 road network`, is too wordy for data."""
    return len(row) > width and has_no_numbers(row[1:])


def first_row_that(table: Table, fits: Callable[[list[str]], object]) -> int | None:
    """The first row that fits, among those that titles leave room for."""
    return next((row for row in range(min(len(table), MOST_TITLES)) if fits(table.row(row))), None)


def note_titles(titles: Table | None) -> None:
    if titles:
        titles.source.note(
            f"skipped {len(titles)} title line{'s' * (len(titles) > 1)}, "
            f"from line {titles.line(0)}: {titles.shown_row(0)}"
        )


def split_heading(table: Table, start: int) -> tuple[Table, list[str] | None, Table]:
    """The titles, the header and the rows. The row above `start` is a header if wide enough."""
    if start == len(table):
        raise table.error(start - 1, "no data follows this line; export the file again")
    width = table[start:].usual_width()
    if start == 0:
        return table[:0], None, table
    if start > max(_FEW_TITLES, len(table) - start):
        raise table.error(0, "most lines are not rows of one table; remove all but the data")
    header = table.row(start - 1)
    # R writes no name over its row labels, and quotes them. Bare commas may be decimal marks.
    if len(header) == width - 1 and width > 2 and not _may_split_numbers(table, header):
        header = ["", *header]
    is_short = len(header) < width and not _may_split_numbers(table, header)
    if is_short or (len(header) > width and table.cells.separator == " "):
        return table[:start], None, table[start:]
    return table[: start - 1], header, table[start:]


def _may_split_numbers(table: Table, header: list[str]) -> bool:
    bare_commas = table.cells.separator == "," and b'"' not in table.source.text
    return bare_commas and len(header) > 1 and fits(header[0], NODE)
