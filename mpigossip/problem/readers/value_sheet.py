"""Take the values out of a table, once its layout is chosen."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import Cells
from mpigossip.problem.readers.headers import INDEX, NODE, fits
from mpigossip.problem.readers.roster import Roster
from mpigossip.problem.readers.source import shown
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Floats

VALUE = re.compile(r"(?:values?|val|dim|[xyzvc])_?\d*")
_CLOCK = re.compile(r"(?:unix_?|date_?)?time(?:_?stamp)?|date")


@dataclass(frozen=True)
class Sheet:
    roster: Roster
    titles: Table
    header: list[str] | None
    rows: Table

    @property
    def names(self) -> list[str]:
        return self.header or [""] * self.rows.usual_width()

    def has_numbers(self, label: int | None) -> bool:
        wanted = self._value_columns(label)[:20]
        return all(self.rows[:200].columns(column).are_numbers() for column in wanted)

    def _value_columns(self, label: int | None) -> list[int]:
        """The column `value`, or else all but those of text, times or row numbers."""
        names = self.names
        columns = [column for column in range(len(names)) if column != label]
        if self.header is None or not 1 < len(columns) <= 1000:
            return columns

        def holds_values(column: int) -> bool:
            if fits(name := names[column], NODE, _CLOCK) or (column == 0 and fits(name, INDEX)):
                return False
            return fits(name, VALUE) or not np.isnan(self.rows.columns(column).numbers()).all()

        named = [column for column in columns if headers.plain(names[column]) == "value"]
        return named or [*filter(holds_values, columns)] or columns

    def from_lines(self, guess: str) -> Floats:
        self._note(guess)
        return self.roster.in_order(self.rows.whole_rows().finite_numbers()[:, None])

    def from_rows(self, label: int | None, guess: str) -> Floats:
        rows, roster, names, wanted = self.rows, self.roster, self.names, self._value_columns(label)
        is_plain = (
            len(wanted) == 1 if label is None else roster.has_names or fits(names[label], NODE)
        )
        self._note("" if is_plain else guess)
        problem = "has more cells than the other lines; mind that a comma in a number splits it"
        rows.require(rows.widths <= len(names), problem)
        taken = [names[column] for column in wanted]
        is_mixed = len(taken) > 1 and not all(fits(name, VALUE) for name in taken[:20])
        if self.header and (is_mixed or len(taken) + (label is not None) < len(names)):
            remark = f"the values come from the columns {shown(', '.join(taken))} alone"
            rows.source.note(remark, harmless=[*map(headers.plain, taken)] == ["value"])
        values = _numbers(rows, wanted or [1])
        if label is not None:
            return self._by_label(rows.columns(label), values)
        if len(rows) == len(roster.labels) + 1 and headers.is_numbering(rows.row(0)):
            raise rows.error(0, "this seems pandas' default header; save with header=False")
        return roster.in_order(values)

    def from_columns(self, headed: bool) -> Floats:
        """A column for each node. If `headed`, the first of the rows is the header."""
        table, roster, source = self.rows, self.roster, self.rows.source
        self._note("")
        rows, width = table[int(headed) :], int(table.widths[0])
        if not len(rows):
            raise table.error(0, "no values follow the header; export the file again")
        # R writes no name over its row labels.
        unnamed = headed and rows.usual_width() == width + 1 and not rows.columns(0).are_numbers()
        header = [""] * unnamed + table.row(0) if headed else None
        rows.require(rows.widths <= width + unnamed, f"has more than {width:,} cells; correct it")
        skip = 0 if header and roster.count(header[:1]) else leading_columns(header, rows)
        values = _numbers(rows, [*range(skip, width + unnamed)] or [0]).T
        reading = f"each column is a node, with {len(rows):,} value{'s' * (len(rows) > 1)}"
        if headed:
            labels = table.row_cells(0)[skip - unnamed :]
            texts = labels.texts()
            # R puts an X before a column's name if it is a number. X1, X2, … in order are no ids.
            is_prefixed = all(text[:1] == "X" for text in texts) and not roster.has_names
            if is_prefixed and not headers.count_up(texts, 1, "X"):
                labels = replace(labels, starts=labels.starts + 1)
            # A few ids may fall among a bare matrix's row numbers by chance.
            must_match = roster.count(labels) > roster.is_unlabelled * (len(labels) // 2)
            if must_match or (roster.has_names and not all(fits(text, VALUE) for text in texts)):
                return self._by_label(labels, values, "; to go by order, remove the header")
            reading += f"; the header on line {table.line(0)} does not name the graph's nodes"
        if len(values) not in roster.counts:
            raise roster.wrong_count(f"{len(values):,} columns")
        source.note(f"{reading}, so columns are taken in node order" if headed else reading)
        return roster.in_order(values)

    def _note(self, guess: str) -> None:
        headers.note_titles(self.titles)
        if guess:
            self.rows.source.note(f"read as {guess}")

    def _by_label(self, labels: Cells, values: Floats, cure: str = "") -> Floats:
        def describe(index: int) -> str:
            return f"{shown(labels.at(index))} (line {labels.line(index)})"

        return self.roster.by_label(self.roster.find_cells(labels), values, describe, cure)


def leading_columns(header: list[str] | None, rows: Table) -> int:
    """1 if the first column gives times or row names, beside a column for each node."""
    is_named = header and fits(header[0], headers.TIME, INDEX)
    return int(is_named or not rows.columns(0).are_numbers())


def _numbers(rows: Table, columns: list[int]) -> Floats:
    problem = f"has an empty cell, or fewer than {max(columns) + 1:,}; fill it"
    rows.require(rows.widths > max(columns), problem)
    return rows.columns(*columns).finite_numbers().reshape(len(rows), -1)
