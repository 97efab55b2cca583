"""Finds how a table of values is laid out: a node on each row, or in each column."""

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
    require,
    row_texts,
    to_numbers,
)
from mpigossip.inputs.columns import INDEX, NAME, NODE, TIME, count_up, find_column, fits
from mpigossip.inputs.source import Source, shown
from mpigossip.inputs.table import Row, read_table
from mpigossip.inputs.values import Roster, ambiguous, measured
from mpigossip.support.arrays import Floats
from mpigossip.support.errors import option

_VALUE = r"(values?|val|dim|[xyzvc])_?\d*"
_CLOCK = r"(unix_?|date_?)?time(_?stamp)?|date"
_ACROSS = ("columns", "headed-columns")


def read_value_table(source: Source, roster: Roster, layout: str | None) -> Floats:
    """A row of values for each of the roster's nodes. `layout` is one of LAYOUTS, or None."""

    def is_header(row: Row) -> bool:
        is_named = find_column(row[:30], NAME, _VALUE) is not None
        return (is_named and not any(map(is_number, row))) or _heads_nodes(row, roster)

    # Labels such as 1.10 must not become numbers.
    as_text = roster.has_names and any(map(is_number, roster.labels[:1000]))
    table = read_table(
        source, is_header, separator=" " if layout == "lines" else "", as_text=as_text
    )
    if not layout and _has_decimal_commas(source, table, roster):
        return read_value_table(source, roster, "lines")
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
            raise ambiguous(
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
        raise ambiguous(source, "a node could be a row or a column", "rows", *_ACROSS)
    return "rows"


def _heads_nodes(row: Row, roster: Roster) -> bool:
    """Whether a row is a header with a node over most columns."""
    if row[0] == "node" and fits(row[-1], _VALUE):  # a run's own, whatever its nodes are called
        return False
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
    if not is_paired or source.search(rb"^[-\d].*[^-+\deE,\n]|,$|,-"):
        return False
    title = "".join(source.titles[-1:])
    if fits(title, _VALUE) or source.search(rb"^-0,|,0\d"):
        return True
    if 2 * roster.count(table[0]) > len(table):
        return False
    if title or table[1].isna().any():
        return True
    raise ambiguous(source, "a line could hold one number or two", "lines", "rows")


def _label_column(source: Source, table: Table, roster: Roster) -> int | None:
    """The column that is called `node`, or else the one that lists nodes, each once."""
    names = (header_of(table) or [""] * table.shape[1])[:30]
    value = find_column(names, "value")
    orders = {}  # of the nodes, in each column that lists them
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
    """Of the column `value`, or else of all but those of labels, text, times or row numbers."""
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
    if not source.measure:
        return finite_numbers(source, table)
    figures = np.column_stack([measured(source, cells, name) for name, cells in table.items()])
    require(source, table, np.isfinite(figures), f"is no finite {source.measure}; correct it")
    return figures


def _columns_layout(source: Source, table: Table, roster: Roster) -> str:
    """Ids that the graph lacks, or that have a slip, must not be averaged as values."""
    ids, below = to_numbers(table[:1])[0], to_numbers(table[1:])
    if header_of(table) or len(table) < 2 or not (are_whole(ids) and are_distinct(ids)):
        return "columns"
    has_fractions, known = (below % 1 > 0).any(), roster.count(table.iloc[0])
    stand_apart = len(ids) > 7 and ids.min() > np.nanmax(abs(below))
    if known == len(ids) or (stand_apart and has_fractions):
        return "headed-columns"
    if stand_apart or has_fractions or 2 * known > len(ids):
        raise ambiguous(source, "the first row could be ids or values", *_ACROSS)
    return "columns"


def _by_columns(source: Source, table: Table, roster: Roster, layout: str) -> Floats:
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
