"""A matrix with a row and a column for each node of a graph, from a file or a Python object."""

import io
import os
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.cells import Cells
from mpigossip.problem.readers.matrices import with_checked_indices
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.source import Source, reading
from mpigossip.problem.readers.table import read_table
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_memory

STORED_VERSION = 1  # of mixing.npz and probabilities.npz


def node_matrix(
    given: Any, graph: Graph, what: str, content: str, encoding: str | None = None
) -> Matrix:
    """A COO array with no zero or repeated entries, of the type that it was given in.

    `what` names the matrix in messages. `content` is what a file that a run saved must hold.
    """
    if isinstance(given, str | os.PathLike):
        with reading(given):
            given = _read(Source(given, encoding), graph, content)
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        matrix = np.array(None)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{what} is not a matrix of real numbers; give a dense or sparse one")
    _require_shape(what, matrix.shape, graph)
    if matrix.dtype != np.float32:
        matrix = matrix.astype(np.float64)
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if not np.isfinite(entries.data).all():
        raise InputError(f"{what} holds NaN or infinity; make every entry finite")
    return entries


def _require_shape(what: str, shape: tuple[int, ...], graph: Graph) -> None:
    if shape != (graph.size, graph.size):
        raise InputError(
            f"{what} has the shape {shape}, but {graph.name} has {graph.size:,} nodes; give it "
            "one row and one column for each node, in the graph's order"
        )


def _read(source: Source, graph: Graph, content: str) -> Any:
    if is_npy(source):
        return load_npy(source)
    if source.data.startswith(b"PK"):
        return _read_npz(source, graph, content)
    if b"%matrixmarket" in source.text[:100].lower():
        from scipy.io import mminfo, mmread

        text = source.text.strip() + b"\n"
        with source.parsing_as("Matrix Market"):
            rows, columns, count, *_ = mminfo(io.BytesIO(text))
            _require_shape(source.name, (rows, columns), graph)
            require_memory(48 * count, f"the matrix in {source.name}", "check its size line")
            return mmread(io.BytesIO(text))
    return _read_text(source, graph)


def _read_npz(source: Source, graph: Graph, content: str) -> Any:
    source.open_zip()  # refuses a workbook, and an archive that expands beyond reason
    with source.parsing_as("an .npz matrix"), np.load(io.BytesIO(source.data)) as archive:
        if len(archive.files) == 1:
            return archive[archive.files[0]]
        if "indices" not in archive and "shape" not in archive:
            raise source.error(
                f"it holds the arrays {', '.join(archive.files[:10])}, not a matrix; write one "
                "with scipy.sparse.save_npz or numpy.save"
            )
        if (version := archive.get("format_version", STORED_VERSION)) != STORED_VERSION:
            raise source.error(f"it has format {version}, not {STORED_VERSION}; upgrade mpigossip")
        if (held := str(archive.get("content", content))) != content:
            raise source.error(f"it is a run's {held}.npz; give a {content}.npz")
        _require_shape(source.name, tuple(archive["shape"].tolist()), graph)
        return with_checked_indices(sparse.load_npz(io.BytesIO(source.data)))


def _read_text(source: Source, graph: Graph) -> Floats:
    """Rows of numbers or fractions. Labels may run along the top, or the top and the side."""
    table, size = read_table(source), graph.size
    has_top = len(table) == size + 1
    rows = table[int(has_top) :]
    width = int(rows.widths.max(initial=0))
    has_side = has_top and width == size + 1
    _require_shape(source.name, (len(rows), width - has_side), graph)
    require_memory(40 * size**2, f"the matrix in {source.name}", "save it as a sparse .npz")
    matrix = _numbers(rows.columns(*range(has_side, width))).reshape(size, size)
    if not has_top:
        return matrix
    across = _label_order(table.row_cells(0)[-size:], graph)
    down = _label_order(rows.columns(0), graph) if has_side else across
    return np.asarray(matrix[np.ix_(down, across)])


def _numbers(cells: Cells) -> Floats:
    numbers = np.where(cells.is_empty(), 0, cells.numbers())
    for index in np.flatnonzero(np.isnan(numbers)).tolist():
        above, _, below = cells.at(index).partition("/")
        try:
            numbers[index] = Fraction(int(above), int(below))
        except (ValueError, ArithmeticError):
            raise cells.error(index, "is not a number or a fraction; correct it") from None
    return numbers


def _label_order(labels: Cells, graph: Graph) -> Array:
    """For each node, the place of its label. pandas' 0, 1, … stand for the graph's own order."""
    texts, nodes = labels.texts(), [str(label) for label in graph.node_labels()]
    if sorted(texts) == sorted(nodes):
        place = {text: index for index, text in enumerate(texts)}
        return np.array([place[node] for node in nodes])
    if texts == [str(index) for index in range(graph.size)]:
        return np.arange(graph.size)
    raise labels.source.error(
        f"it has {graph.size + 1:,} rows for the {graph.size:,} nodes of {graph.name}, and its "
        "labels are not those nodes; give one row and one column for each node"
    )
