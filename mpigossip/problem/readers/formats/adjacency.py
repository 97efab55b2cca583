"""Dense adjacency matrices, with or without labels along the top and the side."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import dialect, headers, matrices, nodes
from mpigossip.problem.readers.cells import Cells, is_number
from mpigossip.problem.readers.guessing import CERTAIN, DOUBTFUL, Guess, TableReading
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.memory import require_memory


@dataclass(frozen=True)
class Square:
    rows: Table
    top: Cells | None
    side: Cells | None

    @cached_property
    def entries(self) -> Cells:
        size, skip = len(self.rows), int(self.side is not None)
        require_memory(40 * size**2, f"the matrix in {self.rows.source.name}", "use an edge list")
        return self.rows.columns(*range(skip, skip + size))

    @cached_property
    def numbers(self) -> Floats:
        """A blank is 0, and a mark such as NA is infinite. What is unreadable is NaN."""
        numbers = np.where(self.entries.is_empty(), 0, self.entries.numbers())
        odd = self.entries[unread := np.isnan(numbers)]
        firsts, kinds = odd.distinct()
        marks = [np.inf if headers.is_entry(text) else np.nan for text in odd[firsts].texts()]
        numbers[unread] = np.array(marks)[kinds]
        return numbers.reshape(len(self.rows), -1)


def read(source: Source) -> Graph:
    if is_npy(source):
        return matrices.from_dense(source, load_npy(source))
    text = dialect.truths_as_bits(source.text)
    graph: Graph = Guess(source, [readings], "format", "adjacency").read(text)
    return graph


def readings(table: Table) -> Iterator[TableReading]:
    widest, is_given = int(table.widths.max()), table.source.format_is_given
    for start in range(min(len(table), headers.MOST_TITLES) * (len(table) < widest + 32)):
        first, rows = table.row(start), table[start + 1 :]
        if set(first) == {str(widest)} and len(first) < 3 <= len(rows) == rows.widths.min():
            continue  # the line gives the size
        if square := square_of(table[start:]):
            reading = TableReading(
                "an adjacency matrix",
                partial(_graph, square, table[:start]),
                ("adjacency",),
                CERTAIN,
            )
            if (verdict := is_given or _is_matrix(square, table)) is None:
                reading.object(DOUBTFUL, "this square could be a matrix or weighted edges")
            if verdict is not False:
                yield reading
            return
        if is_number(first[0]) or (len(first) > max(2, widest - 2) and is_number(first[-1])):
            break
    if is_given:
        width = table.usual_width()
        table.require(table.widths == width, f"lacks the {width:,} cells of other rows; correct it")
        matrices.require_square(table.source, (len(table), width))
        raise table.error(0, "this is no row of a matrix; correct it")


def _is_matrix(square: Square, table: Table) -> bool | None:
    """None if it may as well be a list of edges."""
    numbers, labels = square.numbers, square.top or square.side
    size, unread = len(numbers), int(np.isnan(numbers).sum())
    is_headed = headers.first_row_that(table, headers.endpoint_columns) is not None
    if is_headed or 2 * unread >= size**2 or size < 2:
        return False
    if square.top and square.side:
        return True
    if unread:
        return not labels and size > 4 and unread < size
    if not labels:
        return matrices.is_adjacency(table.source, numbers)
    # Labels on one side only: a short edge list can have this shape too.
    return (size > 4 and matrices.looks_like_adjacency(numbers)) or bool(
        (size > 2 or headers.has_no_numbers(labels.texts()))
        and set(numbers.diagonal()) in ({0}, {1}, {np.inf})
        and np.array_equal(numbers, numbers.T)
    )


def square_of(rows: Table, is_entry: Callable[[str], bool] = headers.is_entry) -> Square | None:
    first, height, width = rows.row_cells(0), len(rows), int(rows.widths.max())
    side = rows[1:].columns(0)
    has_text_corner = not first.at(0) or not is_entry(first.at(0))
    if height > 1 and len(first) in (height - 1, height) and width <= height:
        top = first[len(first) - len(side) :]
        # A bare symmetric matrix also has its first row down its first column.
        same = sorted(top.texts()) == sorted(side.texts())
        is_plausible = len(first) == height and (height > 4 or rows.source.format_is_given)
        fits = same and (has_text_corner or len(first) == width - 1)
        if (fits or (is_plausible and not first.at(0))) and _is_border(top, rows, is_entry):
            return Square(rows[1:], top, side)
    if width == height and (is_entry(first.at(0)) or np.isfinite(first.numbers()).any()):
        return Square(rows, None, None)
    if len(first) == width == height - 1 and _could_be_labels(first):
        return Square(rows[1:], first, None)
    side = rows.columns(0)
    if width == height + 1 and _could_be_labels(side) and is_entry(rows.row(0)[-1]):
        return Square(rows, None, side)
    return None


def _is_border(top: Cells, rows: Table, is_entry: Callable[[str], bool]) -> bool:
    """Whether `top` holds labels, and not the first row of a matrix with blanks for 0."""
    if not all(map(is_entry, filter(None, top.texts()))):
        return True
    if not _could_be_labels(top):
        return False
    has_diagonal = any(any(rows.row(row)[row : row + 1]) for row in range(1, len(rows)))
    return has_diagonal or bool(rows.row(0)[0]) or bool((np.diff(top.numbers()) == 1).all())


def _could_be_labels(cells: Cells) -> bool:
    texts = cells.texts()
    return cells.are_distinct() and (
        headers.has_no_numbers(texts) or all(t.lstrip("-").isdigit() for t in texts)
    )


def _is_made_up(labels: Cells) -> bool:
    """pandas and R number the side of a matrix that has no labels: 0, 1, … or V1, V2, …."""
    kinds = (0, ""), (1, ""), (1, "V"), (1, "X")
    return any(headers.count_up(labels.texts(), *kind) for kind in kinds)


def _graph(square: Square, titles: Table) -> Graph:
    rows, entries, matrix = square.rows, square.entries, square.numbers
    headers.note_titles(titles)
    filled = ~entries.is_empty()
    # Spreadsheets leave cells blank for 0, but a lone short row in a full table has lost some.
    if np.count_nonzero(~filled.reshape(matrix.shape).all(axis=1)) == 1 and len(rows) > 2:
        entries.require(filled, "leaves a gap in the matrix; write 0 for no edge")
    entries.require(~np.isnan(matrix).ravel(), "is not a number; write one such as 1234.5")
    if doubt := entries.doubtful_comma():
        raise entries.error(*doubt)
    top, side = square.top, square.side
    if (
        top
        and side
        and set(top.texts()).isdisjoint(side.texts())
        and (rows.source.format_is_given or matrices.looks_like_adjacency(matrix))
    ):
        top, side = (None, side) if _is_made_up(top) else (top, None if _is_made_up(side) else side)
    matrix, labels = labelled(matrix, top, side)
    return matrices.from_dense(rows.source, matrix, labels)


def labelled(matrix: Array, top: Cells | None, side: Cells | None) -> tuple[Array, Array | None]:
    """The matrix with its columns in the order of its rows, and their labels if it has any."""
    cells = side or top
    labels = None if cells is None else nodes.distinct_labels(cells)
    if top and side:
        column_of = {name: column for column, name in enumerate(top.texts())}
        columns = np.array([column_of.get(name, -1) for name in side.texts()])
        side.require(columns >= 0, "labels a row but no column; use the same labels")
        matrix = matrix[:, columns]
    return matrix, labels
