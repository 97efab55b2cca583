"""Linear systems Ax = b: those of consensus, their least-norm solutions, and checks of input."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import lsqr

from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix
from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError


def incidence_system(graph: Any, *, seed: int = 0) -> tuple[Matrix, Floats]:
    """Sparse A and b = 0 with a row x_i − x_j = 0 for each edge, in the engine's order and signs.

    `seed` fixes a graph from a random family.
    """
    graph = load_graph(graph, seed=seed)
    return incidence_matrix(graph.size, graph.edges), np.zeros(len(graph.edges))


def laplacian_system(graph: Any, *, seed: int = 0) -> tuple[Matrix, Floats]:
    """Sparse A and b = 0 with a row for each node: it equals the mean of its neighbours."""
    A, b = incidence_system(graph, seed=seed)
    if len(b):  # a lone node has no neighbours, and so no equation
        A = (A.T @ A).tocsr()
    return A, np.zeros(A.shape[0])


def is_average_consensus(A: Matrix, b: ArrayLike) -> bool:
    """Whether the solutions of Ax = b are the constant vectors and no others, up to rounding."""
    A = as_system_matrix(A)
    if as_columns("b", b, A.shape[0], "row of A").any():
        return False
    A = equal_rows(A)
    if any(abs(A.sum(axis=1)) > 1e-12 * abs(A).sum(axis=1)):
        return False
    # A random vector's part in the null space is constant only if all of that space is.
    probes = np.random.default_rng(0).standard_normal((A.shape[1], 2))
    in_null_space = probes - least_norm(A, A @ probes)
    return norm(in_null_space - in_null_space.mean(axis=0)) < 1e-4


def norm(values: Floats) -> float:
    """The Euclidean norm by BLAS, which unlike numpy's copes with entries of 1e±200."""
    return float(linalg.norm(values.ravel(), check_finite=False))


def row_sizes(matrix: Matrix) -> Floats:
    """The largest magnitude in each row."""
    sizes = abs(matrix).max(axis=1)
    return np.ravel(sizes.toarray() if issparse(sizes) else sizes)


def equal_rows(matrix: Matrix) -> Matrix:
    """With each row scaled to the size 1, so that none passes for rounding beside a large one."""
    sizes = row_sizes(matrix)
    return diags_array(1 / np.where(sizes, sizes, 1)) @ matrix


def least_norm(matrix: Matrix, targets: Floats) -> Matrix:
    """matrix† · targets, where `targets` is 2-D. A large sparse matrix is not made dense."""
    rows, columns = matrix.shape
    if issparse(matrix):
        if rows * columns * max(min(rows, columns), 100) > 2e9:  # a second's work, if dense
            return np.column_stack([_by_lsqr(matrix, target) for target in targets.T])
        matrix = matrix.toarray()
    # Singular values below this share of the largest are rounding, and not rank.
    return np.linalg.lstsq(matrix, targets, rcond=1e-13)[0]


def _by_lsqr(matrix: Matrix, target: Floats) -> Matrix:
    # Started from zero, LSQR stays in the row space, so it ends at the least-norm solution.
    scale = norm(target) or 1
    solution, outcome, *_ = lsqr(
        matrix, target / scale, atol=1e-15, btol=1e-15, conlim=0, iter_lim=50 * min(matrix.shape)
    )
    if outcome in (6, 7):  # it gave up
        raise InputError(
            "A is too ill-conditioned for the sparse least-squares solver; pass it as a dense array"
        )
    return solution * scale


def require_whole(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        allowed = f"from {least} to {most}" if most < np.inf else f"of {least} or more"
        raise InputError(f"{name} is {value!r}; use a whole number {allowed}")


def require_fraction(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name} is {value!r}; use a number above 0 and below 1")


def as_matrix(name: str, given: Any) -> Matrix:
    """A matrix of finite float64, which is a csr_array if it was sparse."""
    if issparse(given):
        matrix = csr_array(given, copy=True)
        matrix.data = _as_floats(name, matrix.data)
    else:
        matrix = _as_floats(name, given)
    if matrix.ndim != 2:
        raise InputError(f"{name} has shape {matrix.shape}; pass a matrix, dense or sparse")
    return matrix


def as_system_matrix(given: Any) -> Matrix:
    matrix = as_matrix("A", given)
    if not matrix.shape[1]:
        raise InputError("A has no columns; give it one for each unknown")
    return matrix


def as_columns(name: str, given: Any, rows: int, one_for_each: str) -> Floats:
    """A vector, or several side by side, as a 2-D array."""
    values = _as_floats(name, given)
    if values.ndim not in (1, 2) or len(values) != rows or 0 in values.shape[1:]:
        raise InputError(
            f"{name} has shape {values.shape}; give it {rows} entries, one for each {one_for_each}"
        )
    return values[:, None] if values.ndim == 1 else values


def _as_floats(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers; pass one") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity; make every entry finite")
    return values
