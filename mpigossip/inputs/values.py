"""A number or a vector for each node, from a file or an object, matched by label or by order.

`read_values` takes any form. For a table of text, `_find_layout` has the rules that tell whether a
node is a row or a column.
"""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mpigossip.inputs.cells import (
    Table,
    are_distinct,
    are_row_numbers,
    are_whole,
    finite_numbers,
    header_of,
    holds_numbers,
    is_number,
    label_text,
    require,
    row_texts,
    to_figures,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import INDEX, NAME, NODE, TIME, count_up, find_column, fits
from mpigossip.inputs.matrices import only_array
from mpigossip.inputs.source import JSON_START, Source, shown, tidy
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import Unit, unit_in, words_of

# How a table may hold the values:
#   labelled        a row for each node, with its label in one column
#   rows            a row for each node, in the order of the nodes
#   columns         a column for each node
#   headed-columns  a column for each node, with its label in the first row
#   lines           as rows, but split only at spaces, so that 20,5 is one number
LAYOUTS = ("labelled", "rows", "columns", "headed-columns", "lines")
UNKNOWN = -1  # the position of a label that is no node's
# Names that are refused for a column of times. A speed, such as steps_per_second, would be read
# upside down.
_NO_TIME = r"(?i)(/|\bper) ?s(ec|econd)?\b|hz\b|flops|\b(fps|rate|speed|throughput|days?)\b"
# The names of a column of values, such as value_2 or x, and of a column of timestamps.
_VALUE = r"(values?|val|dim|[xyzvc])_?\d*"
_CLOCK = r"(unix_?|date_?)?time(_?stamp)?|date"
_ACROSS = ("columns", "headed-columns")  # the layouts with a column for each node


def _loose(label: object) -> str:
    """A label as it reads after a trip through values.csv, which may add an apostrophe."""
    return " ".join(tidy(str(label)).split()).strip("' ")


class Roster:
    """The nodes of a graph, to which the rows of an input are matched by label or by order.

    Attributes:
        labels: Those of the whole graph.
        kept: The positions of the nodes that the run keeps, such as its largest component.
        has_names: Whether the labels are other than integers.
        counts: The numbers of rows that fit: one for each node, or one for each kept node.
    """

    def __init__(self, labels: Array, kept: Array | None = None) -> None:
        self.labels = labels
        self.has_names = labels.dtype.kind not in "iu"
        self.kept = np.arange(len(labels)) if kept is None else kept
        self.counts = {len(labels), len(self.kept)}

    def find(self, cells: Any) -> Array:
        """The position of the node that each cell names, or UNKNOWN."""
        numbers = np.asarray(cells) if hasattr(cells, "dtype") else np.array(cells, object)
        if not self.has_names and numbers.dtype.kind in "if":
            order = np.argsort(self.labels, kind="stable")
            found = order.take(np.searchsorted(self.labels[order], numbers), mode="clip")
            return np.where(self.labels[found] == numbers, found, UNKNOWN)
        keys = to_texts(cells)
        found = np.array([self._positions.get(key, UNKNOWN) for key in keys], int)
        lost = np.flatnonzero(found == UNKNOWN)
        if len(lost) and not self.has_names:
            found[lost] = self.find(to_numbers([keys[index] for index in lost]))  # as 007
        elif len(lost):
            loose = [_loose(label) for label in self.labels]
            # A run's own output matches even where labels differ only in their spaces.
            if list(map(_loose, keys)) == [loose[node] for node in self.kept]:
                return self.kept
            positions = {label: position for position, label in enumerate(loose)}
            found[lost] = [positions.get(_loose(keys[i]), UNKNOWN) for i in lost]
        return found

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(label): position for position, label in enumerate(self.labels.tolist())}

    def count(self, cells: Any) -> int:
        """How many different nodes the cells name."""
        return int(np.count_nonzero(np.bincount(self.find(cells) + 1, minlength=1)[1:]))

    def in_order(self, source: Source, values: Floats) -> Floats:
        """Values without labels: a row for each node of the graph, or of its kept part."""
        if len(values) not in self.counts:
            raise source.error(
                f"it has {len(values):,} values, but the graph has {len(self.labels):,} nodes; "
                "give one number or one row for each node"
            )
        return np.ascontiguousarray(values if len(values) == len(self.kept) else values[self.kept])

    def by_label(self, source: Source, labels: Any, values: Floats, cure: str = "") -> Floats:
        """Puts the rows, which have these `labels`, in the order of the kept nodes.

        Unknown, repeated and missing nodes are refused, and `cure` is added to that message.
        """
        found, rows = self.find(labels), np.arange(len(values))
        row_of = np.full(len(self.labels) + 1, UNKNOWN)  # the last stands for all unknown labels
        row_of[found] = rows
        given, is_known = np.asarray(labels, object), found != UNKNOWN
        faults = {
            "unknown": given[~is_known],
            "repeated": given[is_known & (row_of[found] != rows)],
            "no value for": self.labels[self.kept[row_of[self.kept] == UNKNOWN]],
        }
        listed = [
            f"{fault} node {', '.join(map(shown, to_texts(nodes[:5])))} ({len(nodes):,} in all)"
            for fault, nodes in faults.items()
            if len(nodes)
        ]
        if listed:
            raise source.error(f"{'; '.join(listed)}. Give each of the graph's nodes once{cure}")
        return values.take(row_of[self.kept], axis=0)


def read_values(source: Source, given: Any, roster: Roster, layout: str | None = None) -> Floats:
    """A new row for each of the roster's nodes. The source's `measure` makes them times or rates.

    An object is n or n×D numbers, a mapping from labels, or a pandas Series or DataFrame.
    """
    if layout not in (None, *LAYOUTS):
        raise InputError(
            f"{option('values_layout', layout)} is not known; choose from {', '.join(LAYOUTS)}"
        )
    name = ""  # of the values, which may give their unit
    if source.is_file:
        if (given := load_structured(source)) is None:
            return _from_table(source, roster, layout)
        with source.parsing_as('values, or records such as {"node": …, "value": …}'):
            given, name = _unwrapped(given, roster)
            given = _arranged(source, given, roster, layout)
    if hasattr(given, "iloc"):
        return _from_pandas(source, given, roster)
    if isinstance(given, Mapping):
        rows = _real_rows(source, [np.atleast_1d(value) for value in given.values()], name)
        return roster.by_label(source, [label_text(key) for key in given], rows)
    return roster.in_order(source, _real_rows(source, given, name))


def load_structured(source: Source) -> Any:
    """What an .npy or a JSON file holds, or None for a table."""
    if source.is_numpy():
        return only_array(source)
    # A run's own values.csv is in UTF-8, whatever encoding its graph came in.
    is_own = source.encoding and source.data.startswith(b"node,value")
    if is_own and "\ufffd" not in source.data.decode(errors="replace"):
        source.encoding = None
    return source.json() if source.search(JSON_START) else None


def _ambiguous(source: Source, doubt: str, *layouts: str) -> InputError:
    choices = " or ".join(option("values_layout", layout) for layout in layouts)
    return source.error(f"{doubt}; pass {choices}")


def _unwrapped(held: Any, roster: Roster) -> tuple[Any, str]:
    """The values inside a wrapper such as {"values": …} or inside records, and their key."""
    name = ""
    if isinstance(held, dict) and len(held) == 1 < len(roster.labels):
        ((name, held),) = held.items()
    if isinstance(held, list) and isinstance(held[0], dict):
        keys: Any = list(held[0])
        node = keys.pop(find_column(keys, "node|id", NAME))
        value = keys[find_column(keys, "values?") if keys[1:] else 0]
        rows = [[label_text(record[node]), *np.ravel(record[value])] for record in held]
        return rows, f"{name} {value}"
    return held, name


def _arranged(source: Source, held: Any, roster: Roster, layout: str | None) -> Any:
    """What JSON or an .npy file holds, as a mapping from labels or as a row for each node."""
    if isinstance(held, dict) or not isinstance(held[0], list | np.ndarray):
        return held
    firsts = [row[0] for row in held]
    if layout == "labelled" or isinstance(firsts[0], str):
        source.require_distinct(firsts, "is repeated; give each node once")
        return {row[0]: row[1:] for row in held}
    only_columns_fit = len(held) not in roster.counts and len(held[0]) in roster.counts
    if layout == "columns" or (only_columns_fit and not layout):
        return np.transpose(held)
    if layout != "rows" and len(held[0]) > 1 and roster.count(firsts) == len(roster.labels):
        raise _ambiguous(source, "the first column could be labels or values", "labelled", "rows")
    return held


def _from_pandas(source: Source, table: Any, roster: Roster) -> Floats:
    """Rows go by a column called `node`, or by the index, unless that may only count the rows."""
    if table.ndim == 2 and "node" in table:
        table = table.set_index("node")
    labels, cells = [label_text(key) for key in table.index], table.to_numpy()
    unit = table.name if table.ndim == 1 else " ".join(map(str, table.columns))
    # The cells of a Series may be vectors.
    rows = _real_rows(source, cells.tolist() if cells.dtype == object else cells, unit)
    found = roster.find(labels)
    may_count_rows = type(table.index).__name__ == "RangeIndex" and count_up(labels)
    could_name = found.min() >= 0 and np.isin(roster.kept, found).all()
    if not may_count_rows or (table.index.name and could_name):
        return roster.by_label(source, labels, rows, "; to go by node order, pass an array")
    by_position = roster.in_order(source, rows)
    # pandas 3 gives Series({0: …, 1: …}) the same index as a Series that has no labels.
    if could_name and not np.array_equal(roster.by_label(source, labels, rows), by_position):
        source.note(
            "the index 0, 1, 2, … may count the rows or name the nodes, and the two readings "
            "differ; the rows were taken by position. To go by label, pass "
            "table.rename_axis('node'); to go by position, pass table.values.tolist()"
        )
    return by_position


def _real_rows(source: Source, given: Any, name: object = "") -> Floats:
    """Converts to n×D finite floats. numpy alone would drop masks and imaginary parts."""
    try:
        cells = np.asarray(given)
        if cells.ndim not in (1, 2) or not cells.size or np.ma.is_masked(given):
            raise TypeError
        if source.measure:
            rows = _measured(source, cells.ravel(), name)
        else:
            rows = cells.astype(float, casting="unsafe" if cells.dtype == object else "same_kind")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise source.error(
            "it holds text, gaps, complex numbers or rows of unequal length; give every node one "
            "real number, or a vector of one length"
        ) from None
    rows = rows.reshape(len(cells), -1)
    if not (is_finite := np.isfinite(rows).all(axis=1)).all():
        raise source.error(
            f"entry {is_finite.argmin()} has gaps, NaN or infinity; give finite numbers"
        )
    return rows


def _measured(source: Source, cells: Any, name: object) -> Floats:
    """Times or rates, in the unit of each cell, or of the column's `name`, or else in SI units."""
    measure = source.measure or "time"
    unit = unit_in(name)
    is_unknown = np.isnan(unit.size_as(measure)) if unit else "(" in str(name)
    if is_unknown or re.search(_NO_TIME, words_of(name)):
        raise source.error(f"{shown(name)} names no known unit of {measure}; rename it")

    def refuse(index: int, problem: str) -> InputError:
        line = cells.index[index] if hasattr(cells, "index") else None
        return source.error(f"{shown(np.asarray(cells)[index])} {problem}", line)

    return to_figures(source, np.asarray(cells), measure, unit or Unit(measure, 1), refuse)


def _from_table(source: Source, roster: Roster, layout: str | None) -> Floats:
    """A row of values for each of the roster's nodes. `layout` is one of LAYOUTS, or None."""
    from mpigossip.inputs.table import read_table

    def is_header(row: list[str]) -> bool:
        is_named = find_column(row[:30], NAME, _VALUE) is not None
        return (is_named and not any(map(is_number, row))) or _heads_nodes(row, roster)

    # Labels such as 1.10 must not become numbers.
    as_text = roster.has_names and any(map(is_number, roster.labels[:1000]))
    table = read_table(
        source, is_header, separator=" " if layout == "lines" else "", as_text=as_text
    )
    if not layout and _has_decimal_commas(source, table, roster):
        return _from_table(source, roster, "lines")
    layout = layout or _find_layout(source, table, roster)
    if layout in _ACROSS:
        return _by_columns(source, table, roster, layout)
    if layout == "labelled":
        label = _label_column(source, table, roster) or 0
        cure = f", or pass {option('values_layout', 'rows')} to go by their order"
        values = value_columns(source, table, label)
        return roster.by_label(source, table.iloc[:, label], values, cure)
    if len(table) - 1 in roster.counts and count_up(row_texts(table, 0)):
        raise source.error("this seems pandas' default header; save with header=False", 1)
    return roster.in_order(source, value_columns(source, table))


def _find_layout(source: Source, table: Table, roster: Roster) -> str:
    """The first of these rules that holds gives the layout:

    1. The header names the nodes: each column is a node.
    2. A column names the nodes: each row is that node.
    3. There are as many rows as nodes, or as many columns: the nodes are in their order.
    """
    header, first, (height, width) = header_of(table), table.iloc[:, 0], table.shape
    names_nodes = 2 * roster.count(first) > height and not (to_numbers(first) % 1 > 0).any()
    if width == 1:
        if names_nodes and source.separator != " ":
            raise source.error("each line has a node and an empty cell; fill it")
        return "rows"
    rows_fit = height in roster.counts
    if header and _heads_nodes(header, roster) and not (rows_fit and names_nodes):
        return "headed-columns"
    columns_fit = width - _has_times(table) in roster.counts
    # Two or three nodes side by side are rarer than a labelled file with a row amiss.
    if columns_fit and not rows_fit and not (names_nodes and height > 1 and width < 4):
        return _columns_layout(source, table, roster)
    label, names = _label_column(source, table, roster), header or [""] * width
    if label is not None:
        is_marked = "value" in map(str.lower, header) or fits(names[label], NAME)
        if not label or is_marked or roster.has_names or header[:1] == [""]:
            return "labelled"
        if 2 < height != width:
            raise _ambiguous(
                source, f"column {label + 1} could be nodes or values", "labelled", "rows"
            )
    # A first column that seems labels is read so even with a slip, which is then refused.
    are_ids = first.dtype.kind == "i" and first.is_unique and table.dtypes.iloc[-1].kind == "f"
    is_index = not holds_numbers(first) or (header and fits(header[0], INDEX, NAME))
    if not fits(names[0], _VALUE) and (
        names_nodes or is_index or (are_ids and 2 < height != width)
    ):
        return "labelled"
    if columns_fit and not all(fits(name, _VALUE) for name in names):
        raise _ambiguous(source, "a node could be a row or a column", "rows", *_ACROSS)
    return "rows"


def _heads_nodes(row: list[str], roster: Roster) -> bool:
    """Whether a row is a header with a node over most columns."""
    if row[0] == "node" and fits(row[-1], _VALUE):  # a run's own, whatever its nodes are called
        return False
    # The *corner* is a first cell that heads the rows' times or names, and is no node.
    has_corner = fits(row[0], TIME, NAME, INDEX) and len(row) > max(2, min(roster.counts))
    has_words = roster.has_names and not all(map(is_number, row[1:]))
    return (has_corner or has_words) and roster.count(row) >= max(2, len(row) / 2)


def _has_times(table: Table) -> bool:
    """Whether the first column has the times or the names of the rows."""
    is_named = any(fits(name, TIME, NAME, INDEX) for name in header_of(table)[:1])
    return is_named or not holds_numbers(table.iloc[:, 0])


def _has_decimal_commas(source: Source, table: Table, roster: Roster) -> bool:
    """Whether `20,5` is one number, and neither a vector nor a node and its value."""
    is_paired = source.separator == "," and [*table] == [0, 1] and len(table) in roster.counts
    # Such a file has only numbers, and none of its commas ends a line or stands before a minus.
    if not is_paired or source.search(rb"^[-\d].*[^-+\deE,\n]|,$|,-"):
        return False
    title = "".join(source.titles[-1:])
    # Neither -0 nor 05 is written as a number of its own, so `-0,5` and `1,05` are decimals.
    if fits(title, _VALUE) or source.search(rb"^-0,|,0\d"):
        return True
    if 2 * roster.count(table[0]) > len(table):
        return False
    if title or table[1].isna().any():
        return True
    raise _ambiguous(source, "a line could hold one number or two", "lines", "rows")


def _label_column(source: Source, table: Table, roster: Roster) -> int | None:
    """The column that is called `node`, or else the one that lists nodes, each once."""
    names = (header_of(table) or [""] * table.shape[1])[:30]
    value = find_column(names, "value")
    orders = {}  # for each column that lists nodes, their positions as bytes
    for column, name in enumerate(names):
        cells = table.iloc[:, column]
        # R calls any column V1 or X1. One after the values may list the nodes as their ranks.
        is_values = fits(name, _VALUE) and not name.isupper() and column >= (value or 0)
        is_ranks = value is not None and column > value and not roster.has_names
        is_measured = is_values or is_ranks or (column and cells.dtype.kind == "f")
        if (fits(name, NAME, ".*id") or not is_measured) and roster.find(cells[:99]).min() >= 0:
            found = roster.find(cells)
            if found.min() >= 0 and np.bincount(found).max() == 1:
                orders[column] = found.tobytes()
    if named := [column for column, name in enumerate(names) if fits(name, NODE)]:
        return min(named, key=lambda column: column not in orders)
    if len(set(orders.values())) > 1 and any(names):
        both = ", or those in column ".join(shown(names[column]) for column in orders)
        raise source.error(f"the nodes could be those in column {both}; call that column `node`")
    default = find_column(names, NAME)
    return min(orders, key=lambda column: fits(names[column], INDEX), default=default)


def value_columns(source: Source, table: Table, label: int | None = None) -> Floats:
    """The values in the column `value`, or else in all but those of labels, text or times."""
    header = header_of(table)
    wanted = [column for column in range(table.shape[1]) if column != label]
    if header and 1 < len(wanted) <= 1000:
        numeric = [column for column in wanted if holds_numbers(table.iloc[:, column])]
        free = [column for column in numeric if not fits(header[column], NAME, _CLOCK, INDEX)]
        taken = [column for column in wanted if fits(header[column], "value")] or free or wanted
        names = [header[column] for column in taken]
        if taken != wanted or not all(fits(name, _VALUE) for name in names):
            remark = f"the values come from the columns {shown(', '.join(names))} alone"
            source.note(remark, harmless=names == ["value"])
        wanted = taken
    return _numbers(source, table.iloc[:, wanted or [0]])


def _numbers(source: Source, table: Table) -> Floats:
    """The cells as finite floats, converted from their units if the source has a `measure`."""
    if not source.measure:
        return finite_numbers(source, table)
    figures = np.column_stack([_measured(source, cells, name) for name, cells in table.items()])
    require(source, table, np.isfinite(figures), f"is no finite {source.measure}; correct it")
    return figures


def _columns_layout(source: Source, table: Table, roster: Roster) -> str:
    """Tells "headed-columns" from "columns", by whether the first row has ids or values.

    Ids that the graph lacks, or that have a slip, must not be averaged as values.
    """
    ids, below = to_numbers(table[:1])[0], to_numbers(table[1:])
    if header_of(table) or len(table) < 2 or not (are_whole(ids) and are_distinct(ids)):
        return "columns"
    has_fractions, known = (below % 1 > 0).any(), roster.count(table.iloc[0])
    stand_apart = len(ids) > 7 and ids.min() > np.nanmax(abs(below))
    if known == len(ids) or (stand_apart and has_fractions):
        return "headed-columns"
    if stand_apart or has_fractions or 2 * known > len(ids):
        raise _ambiguous(source, "the first row could be ids or values", *_ACROSS)
    return "columns"


def _by_columns(source: Source, table: Table, roster: Roster, layout: str) -> Floats:
    """The values of a table with a column for each node, matched by its header or by order."""
    if layout == "headed-columns" and not header_of(table):
        table = table[1:].set_axis(row_texts(table, 0), axis=1)
    name = ""  # of the first row, which may give its unit
    if len(table) and _has_times(table) and not roster.count(header_of(table)[:1]):
        name, table = table.iloc[0, 0], table.iloc[:, 1:]
    labels = header_of(table)
    values = _numbers(source, table.set_axis([name] * table.shape[1], axis=1)).T
    if not roster.has_names and not are_row_numbers(labels):
        labels = [label.removeprefix("X") for label in labels]  # R puts it before a number
    # A few ids may fall among the numbers of a graph's nodes by chance.
    are_names = roster.has_names and not all(fits(label, _VALUE) for label in labels)
    if are_names or 2 * roster.count(labels) > len(labels):
        return roster.by_label(source, labels, values, "; to go by order, remove the header")
    source.note("each column is a node, and the columns are taken in node order")
    return roster.in_order(source, values)
