"""Turns cells into numbers, texts and the labels of nodes.

A cell is a number where its whole column holds numbers, and otherwise a text. An empty one is NaN.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mpigossip.inputs.columns import count_up
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import Measure, Quantity, Unit, parse_quantity

Table = Any  # a DataFrame, or one column of it, whose index is the line in the file
# Makes the error for the cell at a position, from what is wrong with it.
Refuse = Callable[[int, str], InputError]

# The ways to write that a number is missing. `#.*` is a spreadsheet's error, such as #N/A.
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|nil|[-+]?(inf|infinity|∞)|#.*|-+|\?")
FRACTION = re.compile(r"(-?\d{1,15})/([1-9]\d{0,15})")
_TRUTHS = {"true": "1", "false": "0"}


def is_number(text: str) -> bool:
    """Whether the text is a number, with or without a unit, or is True or False."""
    return parse_quantity(text) is not None or text.lower() in _TRUTHS


def is_entry(text: str) -> bool:
    """Whether the text could be an entry of a matrix: a number, a fraction, or a missing one."""
    return not text or is_number(text) or bool(_MISSING.fullmatch(text) or FRACTION.fullmatch(text))


def mostly(test: Callable[[Any], object], items: Iterable[Any]) -> bool:
    """Whether there are items, and at least half of them pass the test."""
    verdicts = [bool(test(item)) for item in items]
    return 2 * sum(verdicts) >= len(verdicts) > 0


def holds_numbers(cells: Table) -> bool:
    """Whether at least half of the first cells that are filled are numbers."""
    return mostly(is_number, filter(None, to_texts(cells[:200])))


def is_blank(cells: Table) -> Array:
    """True for each empty cell. Those are NaN or NaT, which alone differ from themselves."""
    cells = np.asarray(cells)
    return np.asarray(cells != cells)


def to_number(cell: Any) -> float:
    """NaN for what is no number. Takes a decimal comma, a typeset minus and Fortran's exponent."""
    if isinstance(cell, str):
        # An underscore is spoilt on purpose, since `float` would read 1_000 as a number.
        cell = cell.lower().replace(",", ".").replace("−", "-").replace("d", "e").replace("_", "?")
        cell = _TRUTHS.get(cell, cell)
    try:
        return np.nan if isinstance(cell, np.timedelta64) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def to_numbers(cells: Table) -> Floats:
    array = np.asarray(cells)
    if array.dtype.kind in "biuf":
        return array.astype(float, order="C")
    return np.fromiter(map(to_number, array.flat), float).reshape(array.shape)


def to_texts(cells: Any) -> list[str]:
    """The cells as a flat list of texts, with "" for an empty one.

    Spreadsheets and numpy write the node 7 as 7.0 or as 7.0e+00, and that becomes "7" again.
    """

    def text_of(cell: Any) -> str:
        is_pointed = isinstance(cell, str) and re.fullmatch(r"-?\d+(\.\d+|(\.\d+)?[eE]\+\d+)", cell)
        if isinstance(cell, float) or is_pointed:
            number = float(cell)
            if number.is_integer() and abs(number) <= 2**53:
                return str(int(number))
        return label_text(cell) if cell == cell and cell is not None else ""

    # Most cells are plainly names, and millions of them need no closer look. A text that sorts from
    # ":" on cannot start with a digit or a minus.
    cells = np.asarray(cells, object).flat
    return [cell if type(cell) is str and cell >= ":" else text_of(cell) for cell in cells]


def row_texts(table: Table, row: int) -> list[str]:
    """One row as texts, without the empty cells at its end."""
    return trimmed(to_texts(table[row:][:1].to_numpy(object)))


def trimmed(row: list[str]) -> list[str]:
    """Removes the empty cells at the end of the row, in place, and returns the row."""
    while row and not row[-1]:
        row.pop()
    return row


def header_of(table: Table) -> list[str]:
    """The names of the columns, or none if pandas numbers them."""
    return [] if table.columns.dtype.kind == "i" else [label_text(name) for name in table.columns]


def require(source: Source, table: Table, good: Any, problem: str) -> None:
    """Refuses the first cell or row that is not `good`, quoting it before the `problem`.

    `good` has a truth value for each cell of the table, or one for each row.
    """
    if not np.all(good):
        place = np.unravel_index(np.argmin(good), np.shape(good))
        text = source.separator.join(trimmed(to_texts(table.iloc[place])))
        what = shown(text) if text else "an empty cell"
        raise source.error(f"{what} {problem}", table.index[place[0]])


def doubtful_commas(source: Source, cells: Table) -> Array:
    """True for the cells whose comma may group thousands, and need not mark decimals."""
    cells = np.asarray(cells)
    texts = [str(cell) for cell in cells.flat] if cells.dtype.kind in "OU" else []
    commas = [text for text in texts if "," in text]
    # Commas are in doubt if the cells also have decimal points. They are too if all could group
    # thousands, as in 1,234, unless semicolons part the cells, which suggests decimal commas.
    may_group = all(re.match(r"[-+]?[1-9]\d{0,2},\d{3}(?!\d)", text) for text in commas)
    has_points = commas and re.search(r"\.0*[1-9]", " ".join(texts))
    if has_points or (commas and may_group and source.separator != ";"):
        return np.reshape(["," in text for text in texts], cells.shape)
    return np.zeros(cells.shape, bool)


DOUBTFUL_COMMA = "may have a decimal comma or a thousands comma; write all numbers like 1234.5"


def finite_numbers(source: Source, cells: Table) -> Floats:
    """The cells as floats. The first one that is no finite number is refused, with its line."""
    numbers = to_numbers(cells)
    problem = "is not a finite number; write one such as 1234.5, with no units or thousands marks"
    require(source, cells, np.isfinite(numbers), problem)
    require(source, cells, ~doubtful_commas(source, cells), DOUBTFUL_COMMA)
    return numbers


def to_figures(
    source: Source, cells: Array, measure: Measure, unit: Unit | None, refuse: Refuse
) -> Floats:
    """Times in seconds, or rates in bytes a second, with NaN for a cell that is missing.

    `unit` is that of the bare numbers, which are refused without one.
    """
    if (doubts := doubtful_commas(source, cells)).any():
        raise refuse(int(doubts.argmax()), DOUBTFUL_COMMA)
    figures = to_numbers(cells)
    is_bare = np.isfinite(figures) & (figures != 0)
    if unit is None and is_bare.any():
        raise refuse(
            int(is_bare.argmax()),
            "has no unit; write the unit in the header or in the cells, or give it as in "
            f"{option('link_units', 'ms')}, {option('link_units', 'ms,mbit')} or, for round trips "
            f"in seconds, {option('link_units', 'rtt_s')}",
        )
    figures *= unit.size_as(measure) if unit else 1
    # The cells that are no plain numbers may have a unit of their own, as "20 ms" has.
    for index in np.flatnonzero(np.isnan(figures) & ~is_blank(cells)).tolist():
        number, own = parse_quantity(cells[index]) or Quantity(np.nan)
        figures[index] = number * own.size_as(measure) if own else np.nan
        if np.isnan(figures[index]) and not _MISSING.fullmatch(str(cells[index]) or "-"):
            example = "20 ms" if measure == "time" else "100 Mbit/s"
            raise refuse(index, f"is no {measure}; write one like {example}")
    return figures


def are_whole(numbers: Array) -> bool:
    """Whether they are integers that int64 holds exactly."""
    if numbers.dtype.kind == "f":
        return bool(np.all((numbers == np.round(numbers)) & (abs(numbers) <= 2**53)))
    return numbers.dtype.kind in "iu" and numbers.max(initial=0) < 2**63


def are_distinct(keys: Any) -> bool:
    return len(set(keys)) == len(keys)


def are_row_numbers(texts: list[str]) -> bool:
    """Whether pandas or R made these labels up: 0, 1, …, or 1, 2, …, or V1, V2, …."""
    return count_up(texts) or any(count_up(texts, 1, prefix) for prefix in ("", "V", "X"))


def label_text(key: object) -> str:
    """A node's label as text. numpy's scalars print as Python's do, inside tuples too."""

    def plain(key: object) -> object:
        if isinstance(key, tuple | list):
            return tuple(map(plain, key))
        return key.item() if isinstance(key, np.generic) else key

    return str(plain(key))


def label_array(source: Source, keys: Any) -> Array:
    """Distinct labels, as int64 if all are integers or in a file spell them, or else as text."""
    texts = [key if type(key) is str else label_text(key) for key in keys]
    source.require_distinct(texts, "is the label of two nodes; relabel one")
    may_be_integers = source.is_file or not any(isinstance(key, str) for key in keys)
    if may_be_integers and all(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) for text in texts):
        integers = [int(text) for text in texts]
        if max(map(abs, integers), default=0) < 2**63:
            return np.array(integers, np.int64)
    return np.array(
        texts, str if max(map(len, texts), default=0) <= widest_label(texts) else object
    )


def widest_label(texts: list[str]) -> int:
    """The width to which labels may be padded. If some are wider, they stay Python strings."""
    return max(4_000_000, 8 * sum(map(len, texts))) // max(len(texts), 1) or 1


def number_nodes(source: Source, ends: Array) -> tuple[Array, Array]:
    """The labels of the distinct nodes, and the position of each of `ends` among them.

    Integers are in numeric order, and names in the order of their first appearance.
    """
    if are_whole(ends):
        return _number_integers(ends.astype(np.int64, copy=False))
    keys = to_texts(ends) if source.is_file or source.for_links else ends.ravel().tolist()
    found: dict[Any, int] = {}
    positions = np.reshape([found.setdefault(key, len(found)) for key in keys], ends.shape)
    names = list(found)
    if source.is_file and all(re.fullmatch(r"-?[0-9]{1,99}", name) for name in names):
        # An id such as 007 keeps its zeros, and is still in numeric order.
        names.sort(key=int)
        positions = np.argsort([found[name] for name in names])[positions]
    elif not "".join(map(str, names)).islower():
        spellings: dict[str, Any] = {}
        for name in names:
            if (twin := spellings.setdefault(str(name).casefold(), name)) != name:
                both = f"{shown(twin)} and {shown(name)}"
                source.note(f"{both} differ only in case, and are two nodes; if not, correct one")
                break
    return label_array(source, names), positions


def _number_integers(ids: Array) -> tuple[Array, Array]:
    """Does what `number_nodes` does, for integers.

    Unless the ids are negative or far apart, it marks them in a table of all the ids up to the
    largest, which is several times quicker than a sort.
    """
    if ids.min() < 0 or ids.max() > 4 * ids.size:
        labels, positions = np.unique(ids, return_inverse=True)
        return labels, positions.reshape(ids.shape)
    is_used = np.zeros(ids.max() + 1, bool)
    is_used[ids] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[ids]
