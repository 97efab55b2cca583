"""Square matrices: in a table, in numpy's and MATLAB's files, and as Python objects."""

from typing import Any

import numpy as np

from mpigossip.inputs.cells import (
    DOUBTFUL_COMMA,
    FRACTION,
    Table,
    are_distinct,
    are_row_numbers,
    are_whole,
    doubtful_commas,
    header_of,
    holds_numbers,
    is_blank,
    is_entry,
    label_array,
    mostly,
    require,
    row_texts,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import endpoint_columns
from mpigossip.inputs.listing import Column, Listing
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array, Floats, with_checked_indices
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits


def find_square(source: Source, table: Table) -> Listing | None:
    """The matrix that a table holds, or None if it is rather a list of edges. By these rules:

    1. A header that names the ends of edges makes it a list.
    2. With the same labels along the top and the side, it is a matrix.
    3. With labels on one side or none, its numbers decide, in `is_matrix`.
    """
    top = header_of(table)
    if not top and row_texts(table, 0) == [str(table.shape[1])]:
        table = table[1:]  # the line gives the size
    if endpoint_columns(top) or len(table) > 2 * table.shape[1] + 9:
        return None
    if not top and (top := _numbers_as_labels(source, table)):
        table = table[1:]
    if not all(map(is_entry, to_texts(table.iloc[-1:, 1:3]))) or not are_distinct(top):
        return None
    side, has_side = to_texts(table.iloc[:, 0]), table.shape[1] > len(table)
    corner, *names = top or [""]
    labels, cells = side if has_side else top, table.iloc[:, int(has_side) :]
    if sorted(names) == sorted(side):
        cells = cells.iloc[:, np.argsort(names)[np.argsort(np.argsort(side))]]
    elif mostly(names.__contains__, side) and not holds_numbers(side):
        odd = ", ".join(map(shown, sorted({*names} ^ {*side})[:9]))
        raise source.error(
            f"the columns are not labelled as the rows, since {odd} stand on one side only; give "
            "each label one row and one column"
        )
    else:
        if has_side and not are_row_numbers(names):
            labels = names if are_row_numbers(side) else [""]
        is_square = cells.shape[1] == len(cells) and all(labels) and are_distinct(labels)
        if not (is_square and is_matrix(source, to_numbers(cells), is_labelled=bool(labels))):
            return None
    matrix = cells.to_numpy() if source.for_links else _square_numbers(source, cells)
    listing = from_matrix(source, matrix, labels, corner if has_side else "")
    listing.lines = cells.index[listing.pairs[:, 0]]
    return listing


def _numbers_as_labels(source: Source, table: Table) -> list[str]:
    """The first row, with its corner, if it labels the columns."""
    first, side = row_texts(table, 0), to_texts(table.iloc[1:, 0])
    if not first or "." in "".join(first[1:]):
        return []
    if len(side) == len(first) == table.shape[1]:
        return first
    if sorted(first) == sorted(side):  # R writes no corner
        return ["", *first]
    if sorted(first[1:]) != sorted(side) or (first[0] and is_entry(first[0])):
        return []
    # A symmetric matrix with a blank diagonal also has its first row down its first column.
    if are_row_numbers(side) or not is_blank(table).diagonal().all():
        return first
    source.note("the first row is read as entries; if it has labels, fill its corner")
    return []


def is_matrix(source: Source, square: Floats, *, is_labelled: bool = False) -> bool:
    """Whether a square of numbers is a matrix, and not a few rows of weighted edges."""
    size, ends, is_likely = len(square), square[:, :2], looks_like_matrix(square)
    diagonal = np.nan_to_num(square.diagonal(), posinf=0)
    if source.format or (source.for_links and size > 1 and not diagonal.any()):
        return source.format != "edgelist"
    if source.for_links:  # a host's ping to itself is above 0, and is its quickest
        is_likely |= size > 4 or np.array_equal(square.min(axis=1), diagonal)
    if is_labelled:
        is_symmetric = np.array_equal(square, square.T, equal_nan=True)
        is_plain = size > 2 and is_symmetric and set(diagonal) in ({0}, {1})
        return is_plain or (is_likely and size > 4)
    if size > 4 or not are_whole(ends) or ends.min() < 0:
        return size > 3 or (is_likely and (size == 3 or bool((ends % 1 > 0).any())))
    if size == 4 and (ends.max() <= 1 or (ends[:, 0] == ends[:, 1]).any()):
        return True
    if size > 2 and is_likely:
        raise source.error(
            f"this square could be a matrix or weighted edges; pass "
            f"{option('format', 'adjacency')} or {option('format', 'edgelist')}"
        )
    if size > 2:
        source.note(f"read as {size} edges; for a matrix, pass {option('format', 'adjacency')}")
    return False


def looks_like_matrix(square: Array) -> bool:
    """Directed and weighted matrices too have an empty diagonal, or many zeros."""
    square = np.nan_to_num(square, posinf=0)
    return bool(
        np.allclose(square, square.T, atol=0)
        or not square.diagonal().any()
        or np.isin(square, (0, 1)).all()
        or 3 * np.count_nonzero(square == 0) > square.size
    )


def _square_numbers(source: Source, cells: Table) -> Floats:
    """A blank is 0, a fraction such as 1/3 is its value, and a mark such as NA is NaN."""
    is_empty, raw = is_blank(cells), np.asarray(cells)
    # Spreadsheets leave cells blank for 0, but a lone short row in a full table has lost some.
    if np.count_nonzero(is_empty.any(axis=1)) == 1 and len(cells) > 2:
        require(source, cells, ~is_empty, "leaves a gap in the matrix; write 0 for no edge")
    numbers = np.where(is_empty, 0, to_numbers(raw))
    for text in set(raw[np.isnan(numbers)]):
        if fraction := FRACTION.fullmatch(text):
            numbers[raw == text] = int(fraction[1]) / int(fraction[2])
        elif not is_entry(text) or text[0].isdigit():
            require(source, cells, raw != text, "is not a number; correct it")
    require(source, cells, ~doubtful_commas(source, raw), DOUBTFUL_COMMA)
    return numbers


def from_matrix(source: Source, matrix: Any, names: Any = (), corner: str = "") -> Listing:
    """Of a dense or a sparse matrix. Each entry is an arc from its row to its column.

    `names` label the nodes, if there are any. The text in the `corner` may give the unit.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise source.error(
            f"the matrix has the shape {matrix.shape}, but must be square; give it one row and "
            "one column for each node"
        )
    size, labels = matrix.shape[0], label_array(source, names) if len(names) else None
    if hasattr(matrix, "tocoo"):
        require_graph_fits(size, matrix.nnz, source.name)
        with source.parsing_as("a sparse matrix"):
            # The trip through CSR adds up entries that are stored twice, as scipy defines them.
            matrix = with_checked_indices(matrix.copy()).tocoo().tocsr().tocoo()
        return from_entries(source, size, np.column_stack(matrix.coords), matrix.data, labels)
    off_diagonal = ~np.eye(size, dtype=bool)
    if source.for_links:
        columns = [Column(corner, matrix[off_diagonal])]
        return Listing(size, np.argwhere(off_diagonal), labels, None, True, "matrix", columns)
    is_entered = np.isfinite(matrix) & (matrix != 0)
    if (gaps := ~np.isfinite(matrix) & off_diagonal).any():
        if ((matrix == 0) & off_diagonal).any():
            row, column = np.argwhere(gaps)[0] + 1
            raise source.error(
                f"row {row}, column {column} is missing or infinite, which may or may not mean an "
                "edge, since other entries are 0; mark every absent edge in one way"
            )
        source.note(f"{np.count_nonzero(gaps):,} missing or infinite entries are read as no edge")
    return from_entries(source, size, np.argwhere(is_entered), matrix[is_entered], labels)


def from_entries(
    source: Source, size: int, pairs: Array, entries: Array, labels: Array | None = None
) -> Listing:
    weights = to_numbers(abs(entries) if entries.dtype.kind == "c" else entries)
    if zeros := np.count_nonzero(weights == 0):
        source.note(f"stored entries that are 0 are not edges ({zeros:,} of them)")
        pairs, weights = pairs[weights != 0], weights[weights != 0]
    return Listing(size, pairs, labels, weights, directed=True, form="matrix")
