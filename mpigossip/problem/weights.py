"""The mixing matrix or the edge probabilities that a user names or supplies, checked."""

import os
from typing import Any

import numpy as np

from mpigossip.options.table import SAMPLED
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.mixing import (
    MIXINGS,
    diagonal,
    named_mixing,
    optimal_probabilities,
    require_contraction,
    sum_rounding,
)
from mpigossip.problem.graphs.spectrum import is_connected
from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError, option

# Entries are taken to be rounded to between these numbers of significant digits.
_FEWEST_DIGITS, _MOST_DIGITS = 3, 8
_LARGEST_REPAIR = 0.01  # a sum that misses 1 by more than this is never put down to rounding
_NEGLIGIBLE = 1e-13  # an entry off the edges, or an asymmetry, up to this size counts as 0


def load_mixing(
    source: Any, graph: Graph, encoding: str | None = None, notes: list[str] | None = None
) -> Floats:
    """The m×2 weights (W[a, b], W[b, a]) of each edge (a, b).

    `source` is one of MIXINGS, a file, or a dense or sparse matrix in the order of the graph's
    nodes. A matrix whose sums miss 1 only by its rounding is repaired, and `notes` is told so.
    """
    if isinstance(source, str) and source in MIXINGS:
        return named_mixing(source, graph)
    if isinstance(source, str) and source == SAMPLED:
        raise InputError(
            f"{option('mixing', SAMPLED)} is no matrix, and this method needs one; leave it out, "
            "or choose an optimiser that samples blocks"
        )
    what, matrix = _open("mixing", source, list(MIXINGS), graph, "mixing", encoding)
    given, own = _on_edges(matrix, graph, what), matrix.diagonal()
    rounding = _require_unit_sums(matrix, graph, what)
    # Only a diagonal entry that was given as 0 counts as 0, whatever the repair puts there.
    as_zero = np.where(own == 0, rounding, 0)
    cure = "change W, or average it with the weights of " + option("mixing", "metropolis")
    weights = _balanced(given, graph)
    change = max(abs(weights - given).max(initial=0), abs(diagonal(graph, weights) - own).max())
    if (abs(_imbalance(weights, graph)) > sum_rounding(graph)).any() or change > 4 * rounding.max():
        raise InputError(
            f"{what} keeps the mean only roughly, and no change as small as its rounding makes "
            "its rows and columns sum to exactly 1; give its entries with more digits"
        )
    require_contraction(graph, weights, what, cure, as_zero)
    if notes is not None and change > 1e-12:
        notes.append(
            f"changed entries of {what} by up to {change:.2g}, so that its rows and columns sum "
            "to exactly 1"
        )
    return weights


def load_probabilities(source: Any, graph: Graph) -> Floats:
    """The probability of each edge in pairwise gossip.

    `source` is "optimal", or a matrix such as a saved probabilities.npz. Edge (a, b) is drawn in
    proportion to P[a, b] + P[b, a].
    """
    if isinstance(source, str) and source == "optimal":
        return optimal_probabilities(graph)
    what, matrix = _open("sampler", source, ["optimal"], graph, "probabilities")
    entries = _on_edges(matrix, graph, what)
    if (entries < 0).any():
        raise InputError(f"{what} holds {entries.min():g}; a probability cannot be negative")
    if not is_connected(graph.size, graph.edges[entries.any(axis=1)]):
        raise InputError(
            f"the edges that {what} can draw do not connect {graph.name}; give the graph that "
            f"it was saved for, or use {option('sampler', 'optimal')}"
        )
    probabilities: Floats = entries.sum(axis=1)
    total = probabilities.sum()
    return probabilities if abs(total - 1) < 1e-12 else probabilities / total


def _open(
    name: str,
    source: Any,
    names: list[str],
    graph: Graph,
    content: str,
    encoding: str | None = None,
) -> tuple[str, Matrix]:
    """Reads the matrix of option `name`. Returns what messages call it, and the matrix.

    `names` are the words that the option takes in place of a file. `content` is as in
    `node_matrix`.
    """
    from mpigossip.problem.matrix import node_matrix

    is_file = isinstance(source, str | os.PathLike)
    what = option(name, source) if is_file else f"the matrix in {option(name)}"
    if is_file and not os.path.lexists(source):
        raise InputError(f"{what} names no file; give one, or choose from {', '.join(names)}")
    return what, node_matrix(source, graph, what, content, encoding)


def _on_edges(matrix: Matrix, graph: Graph, what: str) -> Floats:
    """The entries off the diagonal as an m×2 array. Refuses one that no edge carries."""
    off = matrix.row != matrix.col
    rows, columns, entries = matrix.row[off], matrix.col[off], matrix.data[off]
    # Each pair of nodes becomes one number. The graph's edges are sorted, and so are their numbers.
    keys = np.minimum(rows, columns).astype(np.int64) * graph.size + np.maximum(rows, columns)
    edge_keys = graph.edges[:, 0].astype(np.int64) * graph.size + graph.edges[:, 1]
    edge = np.searchsorted(edge_keys, keys)
    found = np.append(edge_keys, -1)[edge] == keys
    if (strays := np.flatnonzero(~found & (abs(entries) > _NEGLIGIBLE))).size:
        first = strays[0]
        a, b = graph.node_labels()[[rows[first], columns[first]]]
        raise InputError(
            f"{what} leaves the graph's edges: row {rows[first] + 1}, column {columns[first] + 1} "
            f"holds {entries[first]:g}, but {graph.name} has no edge {a} – {b}; set that entry "
            "to 0, or put the rows and columns in the order of the graph's nodes"
        )
    weights = np.zeros((len(graph.edges), 2))
    weights[edge[found], (rows > columns)[found].astype(int)] = entries[found]
    return weights


def _require_unit_sums(matrix: Matrix, graph: Graph, what: str) -> Floats:
    """Refuses sums that are not 1. Returns, for each node, how far rounding may move its sums."""
    error = _entry_rounding(matrix.data)
    rounding = np.minimum(error * (graph.degrees() + 1), _LARGEST_REPAIR)
    for line, index, loses in (
        ("column", matrix.col, "the mean"),
        ("row", matrix.row, "constants"),
    ):
        sums = np.bincount(index, matrix.data, graph.size)
        if (wrong := np.flatnonzero(abs(sums - 1) > rounding)).size:
            raise InputError(
                f"{what} does not keep {loses}: the {line} of node "
                f"{graph.node_labels()[wrong[0]]} sums to {sums[wrong[0]]:.10g}; make every row "
                f"and column sum to 1, and give rounded entries at least {_FEWEST_DIGITS} digits"
            )
    return np.asarray(rounding)


def _entry_rounding(entries: Floats) -> float:
    """Half a unit in the last digit that the entries seem to have been written with."""
    decades = 10 ** np.ceil(np.log10(np.maximum(abs(entries), 1e-300, dtype=np.float64)))
    most = 6 if entries.dtype == np.float32 else _MOST_DIGITS
    for digits in range(_FEWEST_DIGITS, most + 1):
        scaled = entries / decades * 10**digits
        if (abs(scaled - np.round(scaled)) < 1e-6).all():
            break
    return float(0.5 * 10.0**-digits * min(decades.max(initial=1), 10))


def _imbalance(weights: Floats, graph: Graph) -> Floats:
    """For each node, the sum of its row of W less the sum of its column."""
    return np.asarray(
        np.bincount(graph.edges.ravel(), (weights - weights[:, ::-1]).ravel(), graph.size)
    )


def _balanced(weights: Floats, graph: Graph) -> Floats:
    """Weights near these whose W has equal row and column sums. Zeros stay zero.

    The imbalance is carried off as an electrical flow, with the weights as conductances.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian

    for _ in range(3):  # the later rounds remove what the solver left
        if abs(weights[:, 0] - weights[:, 1]).max(initial=0) <= _NEGLIGIBLE:
            return np.repeat(weights.mean(axis=1, keepdims=True), 2, axis=1)
        excess = _imbalance(weights, graph)
        if (abs(excess) <= sum_rounding(graph)).all():
            break
        if not is_connected(graph.size, graph.edges[weights.any(axis=1)]):
            break
        laplacian = SparseLaplacian(graph.size, graph.edges, abs(weights).sum(axis=1))
        inverse = LinearOperator((graph.size,) * 2, laplacian.rough_inverse, dtype=float)
        potential = cg(
            laplacian.matrix(), excess - excess.mean(), rtol=1e-8, maxiter=1000, M=inverse
        )[0]
        drops = potential[graph.edges] - potential[graph.edges[:, ::-1]]
        weights = weights - abs(weights) * drops
    return weights
