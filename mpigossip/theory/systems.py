"""Linear systems whose solutions are exactly the states of consensus."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix
from mpigossip.support.arrays import Floats, Matrix
from mpigossip.theory.checks import as_columns, as_system_matrix
from mpigossip.theory.least_norm import divide_rows, least_norm, row_sizes


def incidence_system(graph: Any, *, seed: int = 0) -> tuple[Matrix, Floats]:
    """Sparse A and b = 0 with a row x_i − x_j = 0 for each edge, in the engine's order and signs.

    `seed` fixes a graph from a random family.
    """
    loaded = load_graph(graph, seed=seed)
    return incidence_matrix(loaded.size, loaded.edges), np.zeros(len(loaded.edges))


def laplacian_system(graph: Any, *, seed: int = 0) -> tuple[Matrix, Floats]:
    """Sparse A and b = 0 with a row for each node: it equals the mean of its neighbours."""
    incidence, _ = incidence_system(graph, seed=seed)
    # A lone node has no neighbours, and so no equation.
    laplacian = (incidence.T @ incidence).tocsr() if incidence.shape[0] else incidence
    return laplacian, np.zeros(laplacian.shape[0])


def is_average_consensus(A: Matrix, b: ArrayLike) -> bool:
    """Whether the solutions of Ax = b are the constant vectors and no others, up to rounding."""
    matrix = as_system_matrix(A)
    rows, columns = matrix.shape
    if as_columns("b", b, rows, "row of A").any():
        return False
    sizes = row_sizes(matrix)
    matrix = divide_rows(matrix, np.where(sizes > 0, sizes, 1))
    ones = np.ones(columns)
    if (abs(matrix @ ones) > 1e-12 * (abs(matrix) @ ones)).any():
        return False
    # A random vector's part in the null space is constant only if all of that space is.
    probes = np.random.default_rng(0).standard_normal((columns, 2))
    in_null_space = probes - least_norm(matrix, matrix @ probes)
    return bool(np.linalg.norm(in_null_space - in_null_space.mean(axis=0)) < 1e-4)
