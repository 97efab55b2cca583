"""Apply a pseudo-inverse, without making a large sparse matrix dense."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError

# Singular values below this share of the largest are rounding, not rank.
_RANK_CUTOFF = 1e-13
# A dense solve of this many operations takes about a second.
_MOST_DENSE_WORK = 2e9
_LSQR_GAVE_UP = (6, 7)


def norm(values: Floats) -> float:
    """The Euclidean norm by BLAS, which unlike numpy's copes with entries of 1e±200."""
    return float(linalg.norm(values.ravel(), check_finite=False))


def row_sizes(matrix: Matrix) -> Floats:
    """The largest magnitude in each row."""
    sizes = abs(matrix).max(axis=1)
    return np.ravel(sizes.toarray() if sparse.issparse(sizes) else sizes)


def divide_rows(matrix: Matrix, divisors: Floats) -> Matrix:
    return sparse.diags_array(1 / divisors) @ matrix


def least_norm(matrix: Matrix, targets: Floats) -> Floats:
    """matrix† · targets, where `targets` is 2-D."""
    rows, columns = matrix.shape
    if not targets.any() or columns == 0:
        return np.zeros((columns, targets.shape[1]))
    if sparse.issparse(matrix):
        if rows * columns * max(min(rows, columns), 100) > _MOST_DENSE_WORK:
            return np.column_stack([_iterate(matrix, target) for target in targets.T])
        matrix = matrix.toarray()
    return np.asarray(np.linalg.lstsq(matrix, targets, rcond=_RANK_CUTOFF)[0], np.float64)


def _iterate(matrix: Matrix, target: Floats) -> Floats:
    # Started from zero, LSQR stays in the row space, so it ends at the least-norm solution.
    scale = norm(target) or 1.0
    limit = 50 * min(matrix.shape)
    solution, outcome, *_ = lsqr(
        matrix, target / scale, atol=1e-15, btol=1e-15, conlim=0, iter_lim=limit
    )
    if outcome in _LSQR_GAVE_UP:
        raise InputError(
            "A is too ill-conditioned for the sparse least-squares solver; pass it as a dense array"
        )
    return np.asarray(solution * scale)
