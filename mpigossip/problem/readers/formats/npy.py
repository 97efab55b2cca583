"""A numpy array: a square adjacency matrix, or edges as rows or as two long columns."""

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import matrices, nodes
from mpigossip.problem.readers.npy_array import load_npy
from mpigossip.problem.readers.source import Source
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option


def read(source: Source) -> Graph:
    array = load_npy(source)
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        verdict = len(array) < 2 or array.dtype == bool or matrices.is_adjacency(source, array)
        if verdict is None and len(array) <= 4:
            raise source.error(
                "this square array could be a matrix or a list of weighted edges; pass "
                f"{option('format', 'adjacency')} or {option('format', 'edgelist')}"
            )
        if verdict is not False:
            return matrices.from_dense(source, array)
    elif array.ndim == 2 and len(array) == 2 and array.shape[1] > 3:
        array = array.T
    elif array.shape == (2, 3):
        raise source.error(
            "a 2×3 array could be two weighted edges or three plain ones; pass "
            f"{option('format', 'edgelist')} "
            "for the first, or save it transposed for the second"
        )
    return from_edge_rows(source, array)


def from_edge_rows(source: Source, array: Array) -> Graph:
    is_edges = array.ndim == 2 and len(array) and 2 <= array.shape[1] <= 4
    if not (is_edges and matrices.are_whole(array[:, :2])):
        raise source.error(
            f"an array of shape {array.shape} and type {array.dtype} is neither a square matrix "
            f"nor rows of whole node numbers; for node coordinates, pass {option('radius')}"
        )
    labels, pairs = nodes.number_integers(array[:, :2].astype(np.int64))
    weighted = array.shape[1] > 2 and matrices.may_be_weights(source, array[:, 2])
    weights = array[:, 2].astype(np.float64) if weighted else None
    return source.fold(len(labels), pairs, labels, weights)
