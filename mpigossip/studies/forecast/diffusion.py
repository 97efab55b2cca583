"""Gossip's mean is diffusion on the graph, ẋ = −Lx, on a clock whose speed depends on τ."""

import math

import numpy as np
from scipy import optimize, sparse, special

from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.support.arrays import Floats

_MOST_WORK = 3 * 10**9  # matrix entries visited: some seconds
_MOST_PRODUCTS = 100_000
# The series gives the squared error, so rounding swamps a much smaller error than this.
_SMALLEST_ERROR = 1e-4
_DEVIATIONS = 7.5  # its weights are a bell curve, which is cut off this far out


class Diffusion:
    """With X = I − L/d, ‖exp(−Lt/2d) c‖² = Σ exp(−t) Iⱼ(t) cᵀTⱼ(X)c over all integers j.

    Tⱼ is a Chebyshev polynomial, Iⱼ a Bessel function and d the largest degree. Some √t terms are
    enough, so this reaches times that no run could.
    """

    def __init__(self, laplacian: SparseLaplacian, values: Floats) -> None:
        matrix = laplacian.matrix()
        self._step = (
            sparse.eye_array(laplacian.size, format="csr") - matrix / matrix.diagonal().max()
        )
        start = values / abs(values).max()
        start -= start.mean(axis=0)
        start /= np.linalg.norm(start)
        self._vectors = start, self._step @ start
        self._moments = [1.0, float(np.vdot(*self._vectors))]
        products = min(_MOST_PRODUCTS, _MOST_WORK // (self._step.nnz * start.shape[1]))
        self._horizon = max(16.0, (2 * products / _DEVIATIONS) ** 2)

    def time_to(self, error: float) -> float:
        """When the relative error gets there. Out of reach, it goes on falling as it last did."""
        goal, time = math.log(max(error, _SMALLEST_ERROR)), 1.0
        while self._log_error(time) > goal and time < self._horizon:
            time = min(1.25 * time, self._horizon)
        if self._log_error(time) <= goal:
            time = optimize.brentq(lambda t: self._log_error(t) - goal, 0, time, rtol=1e-6)
        if error >= _SMALLEST_ERROR and time < self._horizon:
            return time
        fall = (self._log_error(0.9 * time) - self._log_error(time)) / (0.1 * time)
        return time + (self._log_error(time) - math.log(error)) / fall if fall > 0 else math.inf

    def _log_error(self, time: float) -> float:
        count = 16 + math.ceil(_DEVIATIONS * math.sqrt(time))
        while len(self._moments) < count:
            older, newer = self._vectors
            newest = self._step @ newer
            newest *= 2
            newest -= older
            self._vectors = newer, newest
            self._moments.append(2 * float(np.vdot(newer, newer)) - 1)
            self._moments.append(2 * float(np.vdot(newer, newest)) - self._moments[1])
        weights = special.ive(np.arange(count), time)
        weights[1:] *= 2
        return math.log(max(weights @ self._moments[:count] / weights.sum(), 1e-300)) / 2
