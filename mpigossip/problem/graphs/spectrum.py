"""The two ends of a graph Laplacian's spectrum. Small graphs need numpy alone."""

import hashlib
from collections.abc import Callable
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Array, Floats

MOST_DENSE_NODES = 500
_found: dict[tuple[Any, ...], float] = {}


def _found_once(find: Callable[..., float]) -> Callable[..., float]:
    """Remembers the answers by content, as a study meets one graph in many trials."""

    def recall(size: int, edges: Array, weights: Floats) -> float:
        key = find, size, hashlib.sha256(edges.tobytes() + weights.tobytes()).digest()
        if key not in _found:
            _found[key] = find(size, edges, weights)
        return _found[key]

    return recall


def algebraic_connectivity(graph: Graph) -> float:
    """λ₂ of the unweighted Laplacian of a connected graph; 0 for a single node."""
    return lowest_eigenvalue(graph.size, graph.edges, np.ones(len(graph.edges)))


def is_connected(size: int, edges: Array) -> bool:
    # A component's root is its first node, so all the roots of a connected graph are 0.
    return not core.component_roots(size, np.ascontiguousarray(edges, np.int32)).any()


@_found_once
def lowest_eigenvalue(size: int, edges: Array, weights: Floats) -> float:
    """The least eigenvalue of a weighted Laplacian, apart from the constant vector's.

    Weights may be negative. If the eigenvalue is not positive, nor is the result, which may then
    be only an upper bound.
    """
    if size == 1 or not is_connected(size, edges[weights > 0]):
        return 0.0
    if size > MOST_DENSE_NODES:
        from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian

        laplacian = SparseLaplacian(size, edges, weights)
        return laplacian.energy(laplacian.slowest_vector())
    vector = dense_slowest_vector(_dense_laplacian(size, edges, weights))
    # A sum of squares keeps the relative accuracy that a small eigenvalue from LAPACK lacks.
    return float(weights @ np.subtract(*vector[edges.T]) ** 2)


@_found_once
def highest_eigenvalue(size: int, edges: Array, weights: Floats) -> float:
    """The largest eigenvalue of a weighted Laplacian; on a large graph, a close upper bound."""
    if size <= MOST_DENSE_NODES:
        return float(np.linalg.eigvalsh(_dense_laplacian(size, edges, weights))[-1])
    from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian

    return SparseLaplacian(size, edges, weights).highest_bound()


def dense_slowest_vector(laplacian: Floats) -> Floats:
    """The unit vector of zero mean that minimises a weighted Laplacian's quadratic form."""
    # Lifting the constant vector to the top of the spectrum keeps it apart from a λ₂ near zero.
    lift = 3 * abs(laplacian.diagonal()).max() or 1.0
    return np.linalg.eigh(laplacian + lift / len(laplacian))[1][:, 0]


def _dense_laplacian(size: int, edges: Array, weights: Floats) -> Floats:
    laplacian = np.zeros((size, size))
    first, second = edges.T
    laplacian[first, second] = laplacian[second, first] = -weights
    np.fill_diagonal(laplacian, -laplacian.sum(axis=1))
    return laplacian
