"""Split text into rows of cells. Every line-based format is read through this."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from mpigossip.problem.readers import dialect
from mpigossip.problem.readers.cells import PADDING, Cells
from mpigossip.problem.readers.source import Source, shown
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError

# Once quotes are resolved, these stand for the separator and the line end.
_CELL_END, _ROW_END = "\x1f", "\x1e"
_BLOCK = 1 << 18


@dataclass(frozen=True, eq=False)
class Table:
    """Rows may differ in width. Blank rows, and empty cells at a row's end, are left out."""

    cells: Cells
    firsts: Array  # each row's first cell
    widths: Array
    comments: dict[int, str]
    is_unusual: bool = False  # another separator is likelier, going by the text alone

    def __len__(self) -> int:
        return len(self.firsts)

    def __getitem__(self, rows: Array | slice) -> "Table":
        return replace(self, firsts=self.firsts[rows], widths=self.widths[rows])

    @property
    def source(self) -> Source:
        return self.cells.source

    def row_cells(self, row: int) -> Cells:
        return self.cells[self.firsts[row] : self.firsts[row] + self.widths[row]]

    def row(self, row: int) -> list[str]:
        return self.row_cells(row).texts()

    def shown_row(self, row: int) -> str:
        return shown(self.cells.separator.join(self.row_cells(row)[:60].texts()))

    def line(self, row: int) -> int:
        return self.cells.line(int(self.firsts[row]))

    def error(self, row: int, problem: str) -> InputError:
        return self.source.error(problem, self.line(row))

    def fault(self, good: Array, problem: str) -> tuple[str, int]:
        """The first row that is not `good`, followed by `problem`, and its line."""
        row = int(np.argmin(good))
        return f"{self.shown_row(row)} {problem}", self.line(row)

    def require(self, good: Array, problem: str) -> None:
        if not good.all():
            raise self.source.error(*self.fault(good, problem))

    def usual_width(self) -> int:
        """The commonest width; of equally common ones, the one that comes last."""
        if self.widths.min() == self.widths.max():
            return int(self.widths[0])
        counts = np.bincount(self.widths)
        widths = self.widths[::-1]
        return int(widths[np.argmax(counts[widths])])

    def columns(self, *columns: int) -> Cells:
        """The cells of these columns, row by row. A row that is too short gives empty ones."""
        wanted = np.array(columns, self.firsts.dtype)
        indices = self.firsts[:, None] + wanted
        if self.widths.min(initial=max(columns) + 1) > max(columns):
            return self.cells[indices.ravel()]
        missing = wanted >= self.widths[:, None]
        np.copyto(indices, self.firsts[:, None], where=missing)
        cells = self.cells[indices.ravel()]
        np.copyto(cells.ends, cells.starts, where=missing.ravel())
        return cells

    def whole_rows(self) -> Cells:
        return replace(self.columns(0), ends=self.cells.ends[self.firsts + self.widths - 1])

    def ragged(self, skip: int = 0) -> tuple[Cells, Array]:
        """All cells but each row's first `skip`, and the row of each."""
        counts = np.maximum(self.widths - skip, 0)
        rows = np.repeat(np.arange(len(self), dtype=self.firsts.dtype), counts)
        shifts = self.firsts + skip - (np.cumsum(counts, dtype=rows.dtype) - counts)
        return self.cells[np.arange(len(rows), dtype=rows.dtype) + shifts[rows]], rows

    def transposed(self) -> "Table":
        """Of a table whose rows have one width."""
        height, width = len(self), int(self.widths[0])
        cells = self.cells[(self.firsts + np.arange(width)[:, None]).ravel()]
        firsts = np.arange(width, dtype=self.firsts.dtype) * height
        return replace(self, cells=cells, firsts=firsts, widths=np.full_like(firsts, height))


def tables(
    source: Source, text: bytes, *, ragged: bool = False
) -> list[Callable[[int | None], Table]]:
    """For each separator, the likeliest first, a function that splits so many bytes or all."""
    text, hint = dialect.without_excel_hint(text)
    text, comments = dialect.without_comments(text, 1, quoted=True)
    quote = dialect.find_quote(text)
    separators = [hint] if hint else dialect.find_separators(text, quote, ragged=ragged)

    def split_at(separator: str, limit: int | None) -> Table:
        part = text if limit is None else text[: text.find(b"\n", limit) + 1 or None]
        if separator == dialect.COMMA_OR_SPACE:
            part = part.replace(b",", b" ")
        table = split(source, part, separator[-1], quote)
        if not len(table):
            raise source.error("the file has only comments and blank lines; export it again")
        table = replace(table, comments=comments, is_unusual=separator != separators[0])
        return table if table.is_unusual else _without_margin(table)

    return [partial(split_at, separator) for separator in separators]


def read_table(source: Source) -> Table:
    return tables(source, source.text)[0](None)


def _without_margin(table: Table) -> Table:
    """A sheet's data may start in column B or later, under titles in the columns before it."""
    last = table.row_cells(-1).is_empty()
    margin = int(np.argmin(last))
    if not margin:
        return table
    titles = int(np.argmax(table.widths > margin))
    rows = table[titles:]
    if not all(rows.columns(column).is_empty().all() for column in range(margin)):
        return table
    # A matrix with blanks for zeros has gaps in the next column too.
    if np.count_nonzero(rows.columns(margin).is_empty()) > min(len(rows) // 2, 2):
        return table
    table.source.note("skipped the empty columns at the left", harmless=True)
    shifts = np.where(table.widths > margin, margin, 0).astype(table.firsts.dtype)
    return replace(table, firsts=table.firsts + shifts, widths=table.widths - shifts)


def read_words(
    source: Source, text: bytes | None = None, first_line: int = 1, quote: str | None = None
) -> Table:
    """Text, by default the whole file, whose cells are separated by spaces or tabs."""
    text = source.text if text is None else text
    text, comments = dialect.without_comments(text, first_line, quoted=quote is not None)
    return replace(split(source, text, dialect.WHITESPACE, quote, first_line), comments=comments)


def split(
    source: Source, text: bytes, separator: str, quote: str | None, first_line: int = 1
) -> Table:
    if separator == dialect.WHITESPACE:
        text = text.replace(b"\t", b" ")
    padded, starts, ends, opens_row = _spans(text, separator, "\n")
    if quote and quote.encode() in text and not _strip_plain_quotes(padded, starts, ends, quote):
        del padded, starts, ends, opens_row
        text = _unquoted(source, text, separator, quote, first_line)
        padded, starts, ends, opens_row = _spans(text, _CELL_END, _ROW_END)

    firsts = np.flatnonzero(opens_row).astype(starts.dtype)
    # One past each row's last cell that has text.
    reach = np.arange(1, len(ends) + 1, dtype=starts.dtype)
    reach *= starts < ends
    widths = np.maximum.reduceat(reach, firsts) - firsts
    cells = Cells(source, padded, first_line, separator, starts, ends)
    return Table(cells, firsts, widths, {})[widths > 0]


def _spans(text: bytes, cell_end: str, row_end: str) -> tuple[bytes, Array, Array, Array]:
    """The padded text, each cell's start and end in it, and whether the cell opens a row."""
    text += row_end.encode() + bytes(PADDING)
    letters = np.frombuffer(text, np.uint8)
    ends = _places_of(letters, ord(cell_end), ord(row_end))
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    opens_row = np.ones(len(ends), bool)
    np.equal(letters[ends[:-1]], ord(row_end), out=opens_row[1:])
    if cell_end == dialect.WHITESPACE:
        return text, *_without_empty_cells(starts, ends, opens_row)
    _trim(text, starts, ends)
    return text, starts, ends, opens_row


def _places_of(letters: Array, one: int, other: int) -> Array:
    """Searched block by block, since masks as long as the text cost more than the search."""
    kind = np.int32 if len(letters) < 2**31 else np.int64
    places = []
    for start in range(0, len(letters), _BLOCK):
        block = letters[start : start + _BLOCK]
        places.append((np.flatnonzero((block == one) | (block == other)) + start).astype(kind))
    return np.concatenate(places)


def _strip_plain_quotes(text: bytes, starts: Array, ends: Array, quote: str) -> bool:
    """The quick way, for where quotes only wrap whole cells and hide no separator."""
    letters = np.frombuffer(text, np.uint8)
    quoted = (letters[starts] == ord(quote)) & (letters[ends - 1] == ord(quote))
    quoted &= ends - starts > 1
    if 2 * np.count_nonzero(quoted) != text.count(quote.encode()):
        return False
    starts += quoted
    ends -= quoted
    _trim(text, starts, ends)
    return True


def _without_empty_cells(
    starts: Array, ends: Array, opens_row: Array
) -> tuple[Array, Array, Array]:
    filled = starts < ends
    rows = np.cumsum(opens_row, dtype=starts.dtype)[filled]
    return starts[filled], ends[filled], np.diff(rows, prepend=rows.dtype.type(0)) > 0


def _trim(text: bytes, starts: Array, ends: Array) -> None:
    if b" " not in text and b"\t" not in text:
        return
    letters = np.frombuffer(text, np.uint8)
    is_space = np.isin(np.arange(256), list(b" \t"))
    for bounds, step, inside in ((starts, 1, 0), (ends, -1, -1)):
        spaced = np.flatnonzero(is_space[letters[bounds + inside]] & (starts < ends))
        while len(spaced):
            bounds[spaced] += step
            more = is_space[letters[bounds[spaced] + inside]] & (starts[spaced] < ends[spaced])
            spaced = spaced[more]


def _unquoted(source: Source, text: bytes, separator: str, quote: str, first_line: int) -> bytes:
    mark = quote.encode()
    if separator != dialect.WHITESPACE and mark + b" " in text:
        # Strict parsing catches a quote left open, but would refuse a space after a closed one.
        stop = re.escape(separator.encode())
        before_end = rb"(%b[^%b]*%b)(?: +(?=%b|\n|$))?" % (mark, mark, mark, stop)
        text = re.sub(before_end, rb"\1", text)
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="\n")
    rows = csv.reader(
        lines, delimiter=separator, quotechar=quote, skipinitialspace=True, strict=True
    )
    pieces = []
    try:
        while chunk := list(islice(map(_CELL_END.join, rows), 1 << 16)):
            pieces.append(_ROW_END.join(chunk).encode())
    except csv.Error as error:
        raise source.error(
            f"a quote on or above this line is out of place ({error}); "
            "close each quoted cell, and double any quote inside one",
            first_line + rows.line_num - 1,
        ) from None
    return _ROW_END.encode().join(pieces)
