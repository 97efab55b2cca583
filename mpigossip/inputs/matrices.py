"""Matrices: how a square one is told from a list of edges, and numpy's and MATLAB's files.

No file is ever read through pickle.
"""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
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

# The names of the arrays in which an .npz archive holds a sparse matrix.
_SPARSE_PARTS = "data|indices|indptr|row|col|offsets|format|shape"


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
    if has_same_labels(source, names, side):
        cells = in_order_of_rows(cells, names, side)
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


def has_same_labels(source: Source, top: list[str], side: list[str]) -> bool:
    """Whether the columns are labelled as the rows. Labels that only nearly match are refused."""
    if sorted(top) == sorted(side):
        return True
    if mostly({*top}.__contains__, side) and not holds_numbers(side):
        odd = ", ".join(map(shown, sorted({*top} ^ {*side})[:9]))
        raise source.error(
            f"the columns are not labelled as the rows, since {odd} stand on one side only; give "
            "each label one row and one column"
        )
    return False


def in_order_of_rows(cells: Table, top: list[str], side: list[str]) -> Table:
    """The same cells, with the columns in the order that the rows have."""
    return cells.iloc[:, np.argsort(top)[np.argsort(np.argsort(side))]]


def _numbers_as_labels(source: Source, table: Table) -> list[str]:
    """The first row, if it labels the columns though it is no header. Otherwise an empty list.

    The *corner* is the cell above the rows' labels. It is included if there are such labels.
    """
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
    """Whether a square of numbers is a matrix, and not a few rows of weighted edges.

    A row of an edge list is taken to have at most four cells, of which the first two are whole
    numbers. So only a small square can be either, and one that stays in doubt is refused.
    """
    size, ends, is_likely = len(square), square[:, :2], looks_like_matrix(square)
    diagonal = np.nan_to_num(square.diagonal(), posinf=0)
    has_fractions = bool((ends % 1 > 0).any())  # which the ids of nodes cannot be
    if source.format or (source.for_links and size > 1 and not diagonal.any()):
        return source.format != "edgelist"
    if source.for_links:
        # Two places, and then figures with their units, are a link.
        if size > 2 and np.isnan(square[:, 2:]).all() and are_whole(ends):
            return False
        # A host's ping to itself may be above 0, and is then its quickest.
        is_quickest = np.array_equal(square.min(axis=1), diagonal)
        is_likely |= size > 4 or is_quickest or has_fractions
    if is_labelled:
        is_symmetric = np.array_equal(square, square.T, equal_nan=True)
        is_plain = size > 2 and is_symmetric and set(diagonal) in ({0}, {1})
        return is_plain or (is_likely and size > 4)
    if size > 4 or not are_whole(ends) or ends.min() < 0:
        return size > 3 or (is_likely and (size == 3 or has_fractions))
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
    """Whether it is symmetric, has an empty diagonal, holds only 0 and 1, or has many zeros."""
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
    """The listing of a dense or a sparse matrix. Each entry is an arc from its row to its column.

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
    """The listing of a matrix that is given by its entries and their rows and columns."""
    weights = to_numbers(abs(entries) if entries.dtype.kind == "c" else entries)
    if zeros := np.count_nonzero(weights == 0):
        source.note(f"stored entries that are 0 are not edges ({zeros:,} of them)")
        pairs, weights = pairs[weights != 0], weights[weights != 0]
    return Listing(size, pairs, labels, weights, directed=True, form="matrix")


def load_arrays(source: Source) -> dict[str, Any]:
    """What an .npy or .npz file holds, by name, and never through pickle.

    The one array of an .npy file has the name "", and so has a sparse matrix in an archive.
    """
    with source.parsing_as("an .npy array or a zip archive of such"):
        if source.data.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(source.data)).infolist()
            source.require_modest_expansion(sum(member.file_size for member in members))
            if not all(member.filename.endswith(".npy") for member in members):
                raise source.error(
                    "this is a zip archive or a spreadsheet workbook; unpack it, or save the "
                    "sheet as CSV, and pass that file"
                )
        try:
            loaded = np.load(io.BytesIO(source.data), allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise source.error(
                "it holds pickled Python objects, which are never loaded; save plain numbers or "
                "texts, and a sparse matrix as the arrays data, indices, indptr and shape"
            ) from None
        if not {"data", "shape"} < arrays.keys():
            return arrays
        from scipy import sparse

        if "format" in arrays:
            matrix = sparse.load_npz(io.BytesIO(source.data))
        else:
            parts = arrays["data"], arrays["indices"], arrays["indptr"]
            matrix = sparse.csr_array(parts, tuple(arrays["shape"]))
        others = {
            name: array for name, array in arrays.items() if not re.fullmatch(_SPARSE_PARTS, name)
        }
        return others | {"": with_checked_indices(matrix)}


def only_array(source: Source) -> Any:
    """The one array of numbers, dense or sparse, that an .npy or .npz file holds."""
    arrays = load_arrays(source)
    name = "" if "" in arrays else next(iter(arrays), "")
    if not arrays or (name and len(arrays) > 1) or arrays[name].dtype.kind not in "biufc":
        raise source.error(
            f"it holds no one array of numbers ({', '.join(list(arrays)[:10])}); save one with "
            "numpy.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    return arrays[name]


def load_matlab(source: Source) -> Any:
    """The adjacency matrix, at the top level or in a struct as SuiteSparse has it."""
    from scipy.io import loadmat

    with source.parsing_as("a MATLAB file"):
        _check_expansion(source)
        variables = dict(_matrices_in(loadmat(io.BytesIO(source.data))))
    squares = [name for name, m in variables.items() if m.shape[0] == m.shape[1] > 1]
    usual = [name for name in squares if re.search(r"(?i)\b(a|adj|adjacency|network|w)$", name)]
    chosen = ["Problem.A"] if "Problem.A" in squares else usual or squares
    if len(chosen) != 1:
        raise source.error(
            f"it has {'several square matrices' if chosen else 'no square matrix'} among "
            f"{list(variables)}; save the adjacency matrix alone"
        )
    if len(variables) > 1:
        source.note(f"the graph is the variable {chosen[0]}")
    return variables[chosen[0]]


def _matrices_in(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yields each numeric matrix with its name, which is dotted for one inside a struct."""
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            yield from _matrices_in(
                {f"{name}.{key}": value[key].item() for key in value.dtype.names}
            )
        elif value.dtype.kind in "biufc" and value.ndim == 2:
            yield name, value


def _check_expansion(source: Source) -> None:
    """Refuses a MATLAB file that unpacks too far, by inflating it block by block.

    scipy inflates each compressed variable whole, however large it turns out.
    """
    data, offset, expanded = source.data, 128, 0  # the variables follow a header of 128 bytes
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    while order and offset + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, offset)
        offset += 8 + length
        variable, inflater = io.BytesIO(data[offset - length : offset]), zlib.decompressobj()
        while kind == 15 and (block := variable.read(1 << 14)):  # 15 is a compressed variable
            expanded += len(inflater.decompress(block))
            source.require_modest_expansion(expanded)
