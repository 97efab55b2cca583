"""Graphs from arrays and other Python objects, told apart without importing their libraries."""

from typing import Any

import numpy as np

from mpigossip.inputs.array_files import only_array
from mpigossip.inputs.cells import Table, are_whole, label_text, to_numbers
from mpigossip.inputs.columns import count_up, endpoint_columns
from mpigossip.inputs.listing import Column, Listing, from_ends, from_networkx, unnamed_weights
from mpigossip.inputs.matrices import from_matrix, is_matrix, looks_like_matrix
from mpigossip.inputs.source import Source
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option


def from_object(source: Source, given: Any) -> Listing:
    """Nodes that have no labels count from 0 here, and from 1 in a file."""
    if hasattr(given, "is_multigraph"):
        source.name = "networkx graph"
        return from_networkx(source, given)
    if hasattr(given, "columns"):
        source.name = "DataFrame"
        return _from_frame(source, given)
    if hasattr(given, "tocoo"):
        source.name = "sparse matrix"
        return from_matrix(source, given)
    return _from_array(source, _as_array(source, given))


def _from_frame(source: Source, frame: Table) -> Listing:
    from mpigossip.inputs.edge_columns import from_edge_table

    frame = frame.astype(object).where(frame.notna(), np.nan).infer_objects()
    names, index = ([label_text(key) for key in axis] for axis in (frame.columns, frame.index))
    if sorted(names) == sorted(index) and (source.for_links or names != ["0", "1"]):
        cells = frame.to_numpy()[:, np.argsort(names)[np.argsort(np.argsort(index))]]
        labels = () if frame.index.dtype.kind == "i" and count_up(index) else frame.index
        cells = cells if source.for_links else to_numbers(cells)
        return from_matrix(source, cells, labels, str(frame.index.name or ""))
    if len(names) == 2 and not (source.for_links or endpoint_columns(names)):
        return _from_array(source, frame.to_numpy())
    # `groupby` leaves the two ends of each edge in the index.
    is_grouped = frame.index.nlevels > 1 and not endpoint_columns(names)
    return from_edge_table(source, frame.reset_index(drop=not is_grouped))


def _as_array(source: Source, given: Any) -> Array:
    """numpy alone would pad names to the longest, and split nodes that are tuples."""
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
    """A square matrix, or edges as rows or as two long columns."""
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
