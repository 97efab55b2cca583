"""A matrix with a row and a column for each node of a graph, from a file or a Python object."""

from typing import Any

import numpy as np
from scipy import sparse

from mpigossip.inputs.columns import count_up
from mpigossip.inputs.formats import marked_format, read_listing
from mpigossip.inputs.matrices import load_arrays, only_array
from mpigossip.inputs.source import Source, reading
from mpigossip.inputs.values import Roster
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Matrix
from mpigossip.support.errors import InputError

STORED_VERSION = 1  # of mixing.npz and probabilities.npz


def node_matrix(given: Any, graph: Graph, what: str, content: str, encoding: str | None) -> Matrix:
    """A COO array with no zero or repeated entries, in float32 or float64 as it was given.

    `what` names the matrix in messages. `content` is what a file that a run saved must hold.
    """
    with reading(given, what, [], encoding=encoding, format="adjacency") as source:
        given = _read(source, graph, content) if source.is_file else given
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        matrix = np.array(None)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{what} is not a matrix of real numbers; give a dense or sparse one")
    if matrix.shape != (graph.size, graph.size):
        raise InputError(
            f"{what} has the shape {matrix.shape}, but {graph.name} has {graph.size:,} nodes; give "
            "it one row and one column for each node, in the graph's order"
        )
    entries = sparse.coo_array(matrix.astype(np.float32 if matrix.dtype == np.float32 else float))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if not np.isfinite(entries.data).all():
        raise InputError(f"{what} holds NaN or infinity; make every entry finite")
    return entries


def _read(source: Source, graph: Graph, content: str) -> Matrix:
    """The matrix in a file. One with labels is put in the order of the graph's nodes."""
    if source.is_numpy():
        arrays = load_arrays(source)
        if (version := arrays.get("format_version", STORED_VERSION)) != STORED_VERSION:
            raise source.error(f"it has format {version}, not {STORED_VERSION}; upgrade mpigossip")
        if (held := str(arrays.get("content", content))) != content:
            raise source.error(f"it is a run's {held}.npz; give a {content}.npz")
        return only_array(source)
    source.format = "mtx" if marked_format(source) == "mtx" else "adjacency"
    listing = read_listing(source, None)
    pairs, weights = listing.pairs, listing.weights
    # pandas' labels 0, 1, … stand for the graph's own order, unless they are its nodes.
    if listing.labels is not None and listing.size == graph.size:
        nodes = Roster(graph.node_labels()).find(listing.labels)
        if nodes.min() >= 0:
            pairs = nodes[pairs]
        elif not count_up(map(str, listing.labels)):
            raise source.error(
                f"its labels are not those nodes that {graph.name} has; correct them"
            )
    entries = np.ones(len(pairs)) if weights is None else weights
    matrix = sparse.coo_array((entries, pairs.T), (listing.size, listing.size))
    return matrix if listing.directed else matrix + matrix.T - sparse.diags_array(matrix.diagonal())
