"""Graphs from arrays of numbers: adjacency matrices, dense or sparse, and rows of edges."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.source import Origin
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

# Unix times since 1973.
_EARLIEST_TIME = 1e8


def require_square(origin: Origin, shape: tuple[int, ...], line: int | None = None) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise origin.error(
            f"the matrix is {'×'.join(map(str, shape)) or 'one number'}, but an adjacency "
            "matrix is square; give it one row and one column for each node",
            line,
        )


def from_dense(origin: Origin, matrix: Array, labels: Array | None = None) -> Graph:
    require_square(origin, matrix.shape)
    finite, off_diagonal = np.isfinite(matrix), ~np.eye(len(matrix), dtype=bool)
    if (gaps := ~finite & off_diagonal).any():
        if ((matrix == 0) & off_diagonal).any():
            row, column = np.argwhere(gaps)[0] + 1
            raise origin.error(
                f"row {row}, column {column} is missing or infinite, which may or may not mean an "
                "edge, since other entries are 0; mark every absent edge in one way"
            )
        origin.note(f"{np.count_nonzero(gaps):,} missing or infinite entries are read as no edge")
    rows, columns = np.nonzero(finite & (matrix != 0))
    return from_entries(origin, len(matrix), rows, columns, matrix[rows, columns], labels)


def with_checked_indices(matrix: Any) -> Any:
    """scipy's compiled conversions trust the indices, and a damaged file's would crash them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    return matrix


def from_sparse(origin: Origin, matrix: Any, labels: Array | None = None) -> Graph:
    require_square(origin, matrix.shape)
    require_graph_fits(matrix.shape[0], matrix.nnz, origin.name)
    with origin.parsing_as("a sparse matrix"):
        # The trip through CSR adds up entries that are stored twice, as scipy defines them.
        entries = with_checked_indices(matrix.copy()).tocoo().tocsr().tocoo()
    return from_entries(origin, matrix.shape[0], entries.row, entries.col, entries.data, labels)


def from_entries(
    origin: Origin,
    size: int,
    rows: Array,
    columns: Array,
    entries: Array | None,
    labels: Array | None = None,
    *,
    symmetric: bool = False,
) -> Graph:
    """Each entry other than 0 is an arc from its row to its column, or an edge if `symmetric`."""
    pairs, weights = np.stack([rows, columns], axis=1), None
    if entries is not None:
        weights = (abs(entries) if entries.dtype.kind == "c" else entries).astype(np.float64)
        if zeros := np.count_nonzero(weights == 0):
            origin.note(f"stored entries that are 0 are not edges ({zeros:,} of them)")
            pairs, weights = pairs[weights != 0], weights[weights != 0]
    graph = origin.fold(size, pairs, labels, weights, directed=not symmetric)
    above, below = (np.count_nonzero(side(*pairs.T)) for side in (np.less, np.greater))
    if not above == below == len(graph.edges):
        return graph
    # The two halves of a symmetric matrix are no repeats.
    if loops := len(pairs) - above - below:
        origin.note(f"dropped {loops:,} self-loop{'s' * int(loops > 1)} on the diagonal")
    return replace(graph, notes=())


def are_whole(numbers: Array) -> bool:
    if numbers.dtype.kind in "iu":
        return bool((numbers <= np.iinfo(np.int64).max).all())
    return numbers.dtype.kind == "f" and bool(((numbers % 1 == 0) & (abs(numbers) <= 2**53)).all())


def looks_like_adjacency(square: Array) -> bool:
    """Directed and weighted matrices too have an empty diagonal, or many zeros."""
    square = np.where(np.isfinite(square), square, 0)
    return bool(
        np.allclose(square, square.T, atol=0)
        or not square.diagonal().any()
        or np.isin(square, (0, 1)).all()
        or 3 * np.count_nonzero(square == 0) > square.size
    )


def is_adjacency(source: Origin, square: Array) -> bool | None:
    """Whether a square of bare numbers is a matrix and not rows of edges; None if in doubt."""
    size, ends = len(square), square[:, :2]
    if size <= 2:
        return bool((ends % 1 != 0).any()) and looks_like_adjacency(square)
    if not are_whole(ends) or (ends < 0).any():
        return size > 3 or looks_like_adjacency(square)
    if size > 3 and ((ends[:, 0] == ends[:, 1]).any() or ends.max() <= 1):
        return True
    if size <= 4 and not looks_like_adjacency(square):
        source.note(f"read as {size} edges; for a matrix, pass {option('format', 'adjacency')}")
        return False
    return (size > 4 and np.array_equal(square, square.T)) or None


def may_be_weights(source: Origin, third_column: Array) -> bool:
    """An unnamed third column of large whole numbers holds times."""
    if are_whole(third_column) and _EARLIEST_TIME <= third_column.min() < third_column.max():
        source.note("the third column holds times, so it gives no weights")
        return False
    return True
