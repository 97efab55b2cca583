"""Graphs from Python objects, told apart without importing their libraries."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.labels import text_labels
from mpigossip.problem.readers import headers, matrices, nodes
from mpigossip.problem.readers.source import Origin, reading, shown
from mpigossip.support.arrays import Array

_CURE = "pass a networkx graph, an adjacency matrix, or pairs of nodes"


def graph_from_object(obj: Any, *, directed: bool = False) -> Graph:
    """The graph of a networkx graph, a matrix, a DataFrame, or a sequence of pairs of nodes."""
    origin = Origin("graph", keep_direction=directed)
    with reading("graph"):
        if hasattr(obj, "is_multigraph"):
            origin.name = "networkx graph"
            graph = from_networkx(origin, obj)
        elif hasattr(obj, "tocoo"):
            origin.name = "sparse matrix"
            graph = matrices.from_sparse(origin, obj)
            graph = replace(graph, labels=np.arange(graph.size))
        elif hasattr(obj, "columns") and hasattr(obj, "iloc"):
            origin.name = "DataFrame"
            graph = _from_frame(origin, obj)
        else:
            graph = _from_array(origin, obj)
    return replace(graph, notes=(*origin.notes, *graph.notes))


def key_labels(origin: Origin, keys: list[Any]) -> Array:
    texts = [nodes.label_text(key) for key in keys]
    if (repeat := nodes.first_repeat(texts)) is not None:
        raise origin.error(f"two nodes both have the label {shown(texts[repeat])}; relabel one")
    keep_text = any(isinstance(key, str) for key in keys)
    return text_labels(texts) if keep_text else nodes.label_array(texts)


def from_networkx(origin: Origin, network: Any) -> Graph:
    positions = {node: position for position, node in enumerate(network)}
    labels = key_labels(origin, list(positions))
    edges = list(network.edges(data="weight"))
    pairs = np.array([(positions[tail], positions[head]) for tail, head, _ in edges], np.int32)
    weights = nodes.weight_array([weight for _, _, weight in edges])
    return origin.fold(len(labels), pairs, labels, weights, directed=network.is_directed())


def _from_frame(origin: Origin, frame: Any) -> Graph:
    names, index = [*map(str, frame.columns)], [*map(str, frame.index)]
    ends, weight = headers.endpoint_columns(names), headers.find_column(names, *headers.WEIGHTS)
    if sorted(names) == sorted(index) and names != ["0", "1"]:
        labels = key_labels(origin, list(frame.index))
        columns = np.argsort(names)[np.argsort(np.argsort(index))]
        with origin.parsing_as("an adjacency matrix"):
            matrix = frame.iloc[:, columns].to_numpy(float, na_value=np.nan)
        return matrices.from_dense(origin, matrix, labels)
    if not ends and len(names) == 2:
        return _from_array(origin, frame.to_numpy())
    if not (ends or (len(names) == 3 and weight == 2)) or not len(frame):
        raise origin.error(
            "give edges the columns source and target, or a matrix the same labels on both axes"
        )
    labels, pairs = _number_nodes(origin, frame.iloc[:, list(ends or (0, 1))].to_numpy())
    weights = None
    if weight is not None:
        column = frame.iloc[:, weight]
        weights = nodes.weight_array(column.astype(object).where(column.notna(), None).tolist())
    return origin.fold(len(labels), pairs, labels, weights)


def _from_array(origin: Origin, obj: Any) -> Graph:
    try:
        if isinstance(obj, dict):
            raise TypeError
        array = (
            np.asarray(np.ma.filled(obj, 0)) if hasattr(obj, "__array__") else _as_array(list(obj))
        )
    except (TypeError, ValueError):
        raise origin.error(f"this {type(obj).__name__} is not a graph; {_CURE}") from None
    is_square = array.ndim == 2 and len(array) == array.shape[1] and array.dtype.kind in "biuf"
    # Of 2×2 arrays, only [[0, w], [w, 0]] is a matrix. For w = 1 the pairs give the same graph.
    if is_square and (len(array) != 2 or (not array.trace() and array[0, 1] == array[1, 0])):
        origin.name = "adjacency matrix"
        if len(array) == 3 and not matrices.looks_like_adjacency(array):
            raise origin.error("these may be weighted edges; pass a sparse matrix or a DataFrame")
        return matrices.from_dense(origin, array, np.arange(len(array)))
    origin.name = "edge array"
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise origin.error(f"it has shape {array.shape}; {_CURE}")
    if array.dtype.kind in "OUT":
        labels, positions = _number_nodes(origin, array)
        return origin.fold(len(labels), positions, labels)
    if not matrices.are_whole(array) or array.min() < 0:
        raise origin.error("numbers in pairs are the positions of nodes; count them from 0")
    graph = origin.fold(int(array.max()) + 1, array.astype(np.int32, copy=False))
    return replace(graph, labels=np.arange(graph.size))


def _as_array(rows: list[Any]) -> Array:
    """numpy alone would pad names to the longest, and split nodes that are tuples."""
    if any(isinstance(row, str | dict) or len(row) != len(rows[0]) for row in rows):
        raise TypeError
    cells = [cell for row in rows for cell in row]
    is_numeric = all(isinstance(cell, int | float | np.number | np.bool_) for cell in cells)
    array = np.array(cells) if is_numeric else np.fromiter(cells, object)
    return array.reshape(len(rows), -1) if rows else array


def _number_nodes(origin: Origin, pairs: Array) -> tuple[Array, Array]:
    """Integers in numeric order, and other nodes by first appearance, as in a file."""
    if matrices.are_whole(pairs):
        return nodes.number_integers(pairs.astype(np.int64))
    keys, positions = pairs.ravel().tolist(), dict[Any, int]()
    if not all(isinstance(key, str | tuple) or nodes.is_integer(key) for key in keys):
        raise origin.error("a node is neither a name, a tuple nor a whole number; correct it")
    with origin.parsing_as("pairs of nodes"):
        numbers = np.array([positions.setdefault(key, len(positions)) for key in keys])
    return key_labels(origin, list(positions)), numbers
