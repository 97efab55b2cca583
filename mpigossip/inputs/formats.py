"""Tells the format of a graph, be it a file or a Python object, and hands it to its reader.

Objects are told apart by their attributes, so that their libraries need not be imported.
"""

import math
from pkgutil import resolve_name
from typing import Any

import numpy as np

from mpigossip.inputs.cells import Table, are_whole, label_text, to_numbers
from mpigossip.inputs.columns import count_up, endpoint_columns
from mpigossip.inputs.listing import Column, Listing, from_ends, from_networkx, unnamed_weights
from mpigossip.inputs.matrices import (
    from_matrix,
    has_same_labels,
    in_order_of_rows,
    is_matrix,
    load_matlab,
    looks_like_matrix,
    only_array,
)
from mpigossip.inputs.source import JSON_START, Source
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option

# For each text format: the module that has its reader, `read_NAME`, and its *mark*. That is a
# pattern for the start of some early line, or None if the format has no such line.
_TEXT_FORMATS = {
    "edgelist": ("edge_lists", None),
    "adjlist": ("line_formats", rb"# GMT \w{3} \w{3} [ \d:]+\n# "),  # networkx's heading
    "adjacency": ("edge_lists", None),
    "positions": ("positions", None),
    "graphml": ("nested_formats", rb"(<.*)?<((\w+:)?graphml\b|!DOCTYPE graphml)"),
    "gexf": ("nested_formats", rb"(<.*)?<gexf\b"),
    "mtx": ("line_formats", rb"%+ ?MatrixMarket[ \t]+matrix"),
    "metis": ("line_formats", None),
    "gml": ("nested_formats", rb'(\w+ +"[^"\n]*" +)*graph\s*\['),
    "pajek": ("line_formats", rb"\*vertices\b"),
    "dimacs": ("line_formats", rb"p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*$"),
    "json": ("nested_formats", JSON_START + rb'(?<=[\[{"}])'),
    "graph6": ("nested_formats", rb">>(graph|sparse)6<<"),
    "tntp": ("line_formats", rb"<NUMBER OF \w+>"),
}
FORMATS = (*_TEXT_FORMATS, "npy", "npz", "mat")


def read_listing(source: Source, given: Any, radius: float | None = None) -> Listing:
    """The nodes and edges of a file or of a Python object, for `--graph` and for `--links`."""
    _check_options(source.format, radius)
    if not source.is_file:
        return from_object(source, given)
    if radius is not None:
        from mpigossip.inputs.positions import read_positions

        return read_positions(source, radius)
    if source.is_numpy() or source.format in ("npy", "npz"):
        return from_numpy_file(source)
    # Version 4 of MATLAB's format has no mark.
    is_old_matlab = source.has_suffix("mat") and b"\0\0\0" in source.data[:20]
    if source.data.startswith(b"MATLAB ") or is_old_matlab or source.format == "mat":
        return from_matrix(source, load_matlab(source))
    name = source.format or marked_format(source)
    module = _TEXT_FORMATS[name][0] if name else "edge_lists"
    listing: Listing = resolve_name(f"{__package__}.{module}:read_{name or 'unmarked'}")(source)
    return listing


def marked_format(source: Source) -> str | None:
    """The text format that the file's mark shows, or failing that its suffix, or else None."""
    for name, (_, mark) in _TEXT_FORMATS.items():
        if mark and source.search(rb"^[ \t]*" + mark):
            return name
    if source.has_suffix("g6|s6"):
        return "graph6"
    return "adjlist" if source.has_suffix("adjlist") else None


def _check_options(format: str | None, radius: float | None) -> None:
    if format not in (None, *FORMATS):
        raise InputError(
            f"{option('format', format)} is not known; choose from {', '.join(FORMATS)}"
        )
    if format and (format == "positions") != (radius is not None):
        raise InputError(
            f"{option('format', 'positions')} needs {option('radius')}, the reach of a node, and "
            "no other format takes that; add it or drop one"
        )
    if radius is not None and not 0 < radius < math.inf:
        raise InputError(f"{option('radius')} is {radius}; give a finite distance above 0")


def from_object(source: Source, given: Any) -> Listing:
    """The listing of a networkx graph, a DataFrame, a matrix or pairs of nodes.

    Nodes that have no labels count from 0 here, and from 1 in a file.
    """
    if hasattr(given, "is_multigraph"):
        source.name = "networkx graph"
        return from_networkx(source, given)
    if hasattr(given, "to_frame") and source.for_links:  # a Series, as `groupby` gives
        given = given.to_frame()
    if hasattr(given, "columns"):
        source.name = "DataFrame"
        return _from_frame(source, given)
    if hasattr(given, "tocoo"):
        source.name = "sparse matrix"
        return from_matrix(source, given)
    return _from_array(source, _as_array(source, given))


def _from_frame(source: Source, frame: Table) -> Listing:
    """A DataFrame is a matrix if its columns are labelled as its rows, and else lists edges."""
    from mpigossip.inputs.edge_lists import from_edge_table

    frame = frame.astype(object).where(frame.notna(), np.nan).infer_objects()
    names, index = ([label_text(key) for key in axis] for axis in (frame.columns, frame.index))
    if has_same_labels(source, names, index) and (source.for_links or names != ["0", "1"]):
        cells = in_order_of_rows(frame, names, index).to_numpy()
        labels = () if frame.index.dtype.kind == "i" and count_up(index) else frame.index
        cells = cells if source.for_links else to_numbers(cells)
        return from_matrix(source, cells, labels, str(frame.index.name or ""))
    if len(names) == 2 and not (source.for_links or endpoint_columns(names)):
        return _from_array(source, frame.to_numpy())
    # `groupby` leaves the two ends of each edge in the index.
    is_grouped = frame.index.nlevels > 1 and not endpoint_columns(names)
    return from_edge_table(source, frame.reset_index(drop=not is_grouped))


def _as_array(source: Source, given: Any) -> Array:
    """Makes an array of an array-like object, or of rows of equal length.

    numpy alone would pad names to the longest, and split nodes that are tuples.
    """
    if hasattr(given, "__array__"):
        return np.asarray(np.ma.filled(given, 0))
    try:
        rows = list(given)
        if any(isinstance(row, str | dict) or len(row) != len(rows[0]) for row in rows):
            raise TypeError
    except TypeError:
        raise source.error(
            f"this {type(given).__name__} is not a graph; pass a networkx graph, a square matrix, "
            "a DataFrame or pairs of nodes"
        ) from None
    cells = [cell for row in rows for cell in row]
    is_numeric = all(isinstance(cell, int | float | np.number | np.bool_) for cell in cells)
    array = np.array(cells) if is_numeric else np.fromiter(cells, object)
    return array.reshape(len(rows), -1) if rows else array


def _from_array(source: Source, array: Array) -> Listing:
    """Reads an array from Python as a square matrix, or else as pairs of nodes."""
    if source.for_links:
        source.name = "latency matrix"
        return from_matrix(source, array)
    is_square = array.ndim == 2 and len(array) == array.shape[1] and array.dtype.kind in "biuf"
    # Of 2×2 arrays, only [[0, w], [w, 0]] is a matrix. For w = 1 the pairs give the same graph.
    if is_square and (len(array) != 2 or (not array.trace() and array[0, 1] == array[1, 0])):
        source.name = "adjacency matrix"
        if len(array) == 3 and not looks_like_matrix(array):
            raise source.error("these may be weighted edges; pass a sparse matrix or a DataFrame")
        return from_matrix(source, array)
    source.name = "edge array"
    if array.shape[1:] != (2,) or not len(array):
        raise source.error(f"it has shape {array.shape}; pass a square matrix, or pairs of nodes")
    if array.dtype.kind in "OUT":
        if not all(isinstance(key, str | tuple | int | np.integer) for key in array.flat):
            raise source.error("a node is neither a name, a tuple nor a whole number; correct it")
        return from_ends(source, array)
    if not are_whole(array) or array.min() < 0:
        raise source.error("numbers in pairs are the positions of nodes; count them from 0")
    return Listing(int(array.max()) + 1, array.astype(np.int64, copy=False))


def from_numpy_file(source: Source) -> Listing:
    """Reads a square matrix, or edges: one in each row, or one in each column of two long rows."""
    array = only_array(source)
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1]
    is_certain = hasattr(array, "tocoo") or array.dtype == bool or source.format == "adjacency"
    if is_certain or (is_square and (len(array) < 2 or is_matrix(source, array))):
        return from_matrix(source, array)
    if array.shape == (2, 3) and not source.format:
        raise source.error(
            "a 2×3 array could be two weighted edges or three plain ones; pass "
            f"{option('format', 'edgelist')} for the first, or save it transposed for the second"
        )
    if array.shape[:1] == (2,) and array.size > 6 and source.format != "edgelist":
        array = array.T
    if array.shape[1:] not in ((2,), (3,), (4,)) or not (len(array) and are_whole(array[:, :2])):
        raise source.error(
            f"an array of shape {array.shape} is neither a square matrix nor rows of whole node "
            f"numbers; for node coordinates, pass {option('radius')}"
        )
    listing = from_ends(source, array[:, :2])
    listing.edge_columns = [Column("", cells) for cells in array.T[2:]]
    listing.weights = unnamed_weights(source, array[:, 2]) if listing.edge_columns else None
    return listing
