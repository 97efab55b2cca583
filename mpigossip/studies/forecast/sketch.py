"""A few columns that a linear method averages at the same pace as a problem's many."""

import warnings

import numpy as np
from scipy.sparse.linalg import lobpcg

from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Floats

_SLOW_MODES = _RANDOM_COLUMNS = 12
COLUMNS = _SLOW_MODES + _RANDOM_COLUMNS
_MOST_DENSE_NODES = 1500


def sketch(problem: Problem) -> Floats:
    """Random sums of columns keep each mode's energy only on average, and the few slowest modes
    decide a long run. So those get columns of their own, which keep their energy exactly.
    """
    values, rng = problem.initial, np.random.default_rng(0)
    modes = _slow_modes(problem, rng)
    kept = np.linalg.qr(values.T @ (modes - modes.mean(axis=0)))[0]
    rest = rng.standard_normal((problem.dim, _RANDOM_COLUMNS)) / np.sqrt(_RANDOM_COLUMNS)
    rest -= kept @ (kept.T @ rest)
    return np.asarray(values @ np.hstack((kept, rest)))


def _slow_modes(problem: Problem, rng: np.random.Generator) -> Floats:
    """Rough ones do no harm: they only leave more to chance."""
    graph = problem.graph
    laplacian = SparseLaplacian(graph.size, graph.edges, np.ones(len(graph.edges))).matrix()
    if graph.size <= _MOST_DENSE_NODES:
        return np.asarray(np.linalg.eigh(laplacian.toarray())[1][:, 1 : 1 + _SLOW_MODES])
    start, steps = (
        rng.standard_normal((graph.size, _SLOW_MODES)),
        min(200, 1 + 2_000_000 // graph.size),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged
        return np.asarray(
            lobpcg(laplacian, start, Y=np.ones((graph.size, 1)), largest=False, maxiter=steps)[1]
        )
