"""The readings of a text table of values: a node on each row, or in each column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import is_number
from mpigossip.problem.readers.guessing import CERTAIN, CLEAR, DOUBTFUL, Guess, TableReading
from mpigossip.problem.readers.headers import INDEX, NODE, fits
from mpigossip.problem.readers.roster import Roster
from mpigossip.problem.readers.source import Source, shown
from mpigossip.problem.readers.table import Table
from mpigossip.problem.readers.value_sheet import VALUE, Sheet, leading_columns
from mpigossip.support.arrays import Floats

# The points that a reading costs. Labels that nearly fit beat bare vectors, so that a slip in
# them is refused, and they are not averaged as values.
_NEAR_MISS, _BARE, _MISFIT = 2, 4, 8
_ACROSS = ("headed-columns", "columns")


def read_value_table(source: Source, roster: Roster, layout: str | None) -> Floats:
    propose = partial(_readings, roster=roster, layout=layout)
    values: Floats = Guess(source, [propose], "values_layout", layout or "").read(source.text)
    return values


def _readings(table: Table, roster: Roster, layout: str | None) -> Iterator[TableReading]:
    if layout in (None, *_ACROSS):
        named = headers.first_row_that(table, lambda row: _names_nodes(row, roster, len(table)))
        if named is not None:
            yield _headed(Sheet(roster, table[:named], None, table[named:]), CERTAIN)
    sheet = Sheet(roster, *headers.split_heading(table, _first_data_row(table, roster)))
    yield from _by_labels(sheet, layout)
    if not table.is_unusual:
        yield from _in_order(sheet, layout)
        yield from _across(replace(sheet, rows=table[len(sheet.titles) :]), sheet.rows, layout)


def _by_labels(sheet: Sheet, layout: str | None) -> Iterator[TableReading]:
    """A reading for each column that may name the nodes. Of two that agree, an index gives way."""
    names, rows = sheet.names, sheet.rows
    rivals: dict[bytes, tuple[int, bool, int]] = {}
    for column, name in enumerate(names[: 100 * (len(names) > 1)]):
        if (cost := _label_cost(sheet, column, has_rival=bool(rivals))) is not None:
            order = sheet.roster.find_cells(rows[:1000].columns(column)).tobytes()
            rival = cost, fits(name, INDEX), column
            rivals[order] = min(rival, rivals.get(order, rival))
    ranked = sorted(rivals.values()) or [(0, False, 0)] * (layout == "labelled")
    is_tied = len(ranked) > 1 and ranked[0][0] == ranked[1][0]
    for cost, _, column in ranked:
        what = (
            f"values by the nodes in column {shown(names[column]) if names[column] else column + 1}"
        )
        cost += _MISFIT * (not sheet.has_numbers(column))
        build = partial(sheet.from_rows, column, what)
        yield TableReading(
            what, build, ("labelled",) * (not is_tied), cost, "call that column `node`"
        )


def _label_cost(sheet: Sheet, column: int, *, has_rival: bool) -> int | None:
    rows, roster, name = sheet.rows, sheet.roster, sheet.names[column]
    plain_names = [*map(headers.plain, sheet.names[:100])]
    is_named, is_sized = fits(name, NODE), len(rows) in roster.counts
    # Beside a column called `value`, one called v or x holds no values. R calls any V1 or X1.
    is_value = fits(name, VALUE) and not re.fullmatch(r"[VX]\d+", name)
    if (is_value and (column or "value" not in plain_names[1:])) or (
        column and not (is_named or roster.count(rows[:100].columns(column)))
    ):
        return None
    cells = rows.columns(column)
    covered, is_text = roster.count(cells), not cells.are_numbers()
    miss = _NEAR_MISS * (covered < len(rows))
    is_vague = len(plain_names) > 2 and plain_names[column] in ("id", "name", "label")
    if is_named and not (miss or is_vague):
        return -_MISFIT
    if is_named or (is_text and covered):
        return miss + (covered == 0)
    is_square = not sheet.header and len(rows) == len(sheet.names) and is_sized
    if column:
        has_points = sheet.header and not roster.has_names and cells.contain(".").any()
        if miss or not is_sized or len(rows) < 3 or is_square or has_points:
            return None
        # A column after the values may list every node only because it ranks them.
        may_rank = "value" in plain_names[:column] and not plain_names[column].endswith("id")
        is_likely = "value" in plain_names or (has_rival and sheet.header and len(plain_names) > 2)
        return _BARE * (may_rank or not is_likely)
    are_ids = len(rows) > 2 and cells.integers()[1].all() and cells.are_distinct()
    if not (
        is_text
        or (sheet.header and fits(name, INDEX))
        or (2 * covered > len(rows) and not (cells.numbers() % 1 > 0).any())
        or (are_ids and not is_square and rows.columns(1).contain(".").any())
    ):
        return None
    # Two or three nodes side by side are rarer than a labelled file with a row amiss.
    is_wide = len(plain_names) > 3 or len(rows) == 1 or 2 * covered < len(rows)
    return _BARE + CLEAR if is_wide and not is_sized else miss


def _in_order(sheet: Sheet, layout: str | None) -> Iterator[TableReading]:
    rows, roster, is_single = sheet.rows, sheet.roster, len(sheet.names) == 1
    misfit = _MISFIT * (len(rows) not in roster.counts)
    what = "a vector on each line, in node order"
    cost = misfit + _MISFIT * (not sheet.has_numbers(None)) + _BARE * (not is_single)
    reading = TableReading(
        what, partial(sheet.from_rows, None, "" if layout else what), ("rows",), cost
    )
    are_labels = rows.cells.separator != " " and roster.count(rows[:1000].columns(0)) == len(
        rows[:1000]
    )
    if is_single and are_labels:
        reading.object(DOUBTFUL, "each line has a node and an empty cell; fill it", rows.line(0))
    lines = rows[:1000].whole_rows().texts()
    has_commas = rows.widths.max() == 2 and len(sheet.header or "") < 2
    has_commas = has_commas and all(re.fullmatch(r"[-+\deE]+(,\d[-+\deE]*)?", x) for x in lines)
    if has_commas or layout == "lines":
        above = sheet.header or (sheet.titles.row(-1) if sheet.titles else [])
        is_odd = len(above) == 1 or not rows.columns(1).integers()[1].all()
        is_plain = (is_odd and not are_labels) or (len(above) == 1 and fits(above[0], VALUE))
        what = "one number on each line" + ", with a decimal comma" * bool(has_commas)
        cost = misfit * 2 or (-CLEAR if is_plain else _BARE)
        yield TableReading(
            what, partial(sheet.from_lines, "" if layout else what), ("lines",), cost
        )
    yield reading


def _across(whole: Sheet, rows: Table, layout: str | None) -> Iterator[TableReading]:
    """`whole` has the header among its rows."""
    roster, header, first = whole.roster, whole.header, rows.row_cells(0)
    width = len(whole.names)
    if layout not in _ACROSS and (
        width == 1 or width - leading_columns(header, rows) not in roster.counts
    ):
        return
    if header:
        yield _headed(whole, _BARE + CLEAR * all(fits(name, VALUE) for name in header))
        return
    yield TableReading(
        "a column for each node", partial(whole.from_columns, False), ("columns",), _BARE
    )
    (ids, plain), covered = first.integers(), roster.count(first)
    are_ids = len(rows) > 1 and plain.all() and first.are_distinct()
    below = rows[1:].ragged()[0].numbers() if are_ids else np.zeros(0)
    # With few nodes, a row can lie above the others by chance.
    apart = are_ids and len(ids) > 7 and ids.min() > np.nanmax(abs(below))
    fractions = (below % 1 > 0).any()
    if (len(rows) > 1 and covered == len(ids) and (are_ids or roster.has_names)) or (
        apart and fractions
    ):
        yield _headed(whole, _BARE - CLEAR * (len(rows) not in roster.counts))
    elif layout == _ACROSS[0] or apart or fractions or (are_ids and 2 * covered > len(ids)):
        # Ids that are off by one, or have a slip, must not be averaged as values.
        yield replace(_headed(whole, _BARE), names=_ACROSS[:1])


def _headed(sheet: Sheet, cost: int) -> TableReading:
    what = f"a column for each node, under a header on line {sheet.rows.line(0)}"
    return TableReading(what, partial(sheet.from_columns, True), _ACROSS, cost)


def _names_nodes(row: list[str], roster: Roster, height: int) -> bool:
    """Whether a row of text is a header with a node over each column, or nearly each."""
    if fits(row[0], NODE) and height < len(row) == 1 + roster.count(row[1:]):
        return True  # as `node,3,1,2` over `value,0.5,0.1,0.9`
    if len(row) < max(2, min(roster.counts) // 2) or (row[0] == "node" and fits(row[1], VALUE)):
        return False
    has_words = roster.has_names and not all(map(is_number, row[1:]))
    return (has_words or _heads_times(row, roster)) and roster.count(row) >= max(2, len(row) / 2)


def _heads_times(row: list[str], roster: Roster) -> bool:
    return len(row) > 2 and fits(row[0], headers.TIME) and not roster.count(row[:1])


def _first_data_row(table: Table, roster: Roster) -> int:
    def is_header(row: list[str]) -> bool:
        named = headers.find_column(row[:100], NODE, VALUE) is not None
        return named and len(row) >= width and headers.has_no_numbers(row)

    def is_data(row: list[str]) -> bool:
        if headers.is_numbered_title(row, width) and table.cells.separator == " ":
            return False
        if is_number(row[0]) or (width == 1 and headers.is_entry(row[0])):
            return True
        # pandas writes `,0` over a series.
        if not row[0] or len(row) > width or _heads_times(row, roster):
            return False
        return any(map(is_number, row)) or roster.count(row[:1]) > 0

    width = table.usual_width()
    named, data = (headers.first_row_that(table, test) for test in (is_header, is_data))
    # Notes such as `Rows:,12` may stand above the header, and so may names of groups of columns.
    above = table[: named or 0].columns(0)
    if named is not None and headers.has_no_numbers(above.texts()) and not roster.count(above):
        return (
            named
            + 1
            + (
                headers.first_row_that(
                    table[named + 1 :], lambda row: is_data(row) or not is_header(row)
                )
                or 0
            )
        )
    if data is None:
        raise table.error(0, f"{table.shown_row(0)} has no number; give each node its values")
    return data
