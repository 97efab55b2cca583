"""A weighted graph Laplacian of any size: its action, a rough inverse and its extreme modes."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from mpigossip.problem.graphs.descent import Mode, Operator, descend
from mpigossip.problem.graphs.spectrum import MOST_DENSE_NODES, dense_slowest_vector
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_memory

# A factorisation ends in a dense block as wide as the graph's separators: seconds at this width.
_WIDEST_FACTORED = 2500
_FACTOR_BYTES_PER_EDGE = 1000
# Nodes and edges visited, over all steps, before an eigenvalue is given up: a few minutes.
_MOST_WORK = 2 * 10**10
_MOST_STEPS = 20_000
# From a random start the descent can rest at λ₃ for a few steps before it finds the way down.
_FEWEST_STEPS = 24
# Lanczos steps for the largest eigenvalue: as many as a second or two allow, within this range.
_LANCZOS_WORK = 3 * 10**8
_LANCZOS_STEPS = (128, 4096)
_LANCZOS_RISK = 1e-9


def incidence_matrix(size: int, edges: Array) -> Matrix:
    signs = np.tile([1.0, -1.0], len(edges))
    starts = np.arange(0, edges.size + 1, 2)
    return sparse.csr_array((signs, edges.flatten(), starts), shape=(len(edges), size))


class SparseLaplacian:
    """Σ weight · (x_i − x_j)² over the edges. Those of positive weight must connect the graph."""

    def __init__(self, size: int, edges: Array, weights: Floats) -> None:
        self.size = size
        self._edges, self._weights = edges[weights != 0], weights[weights != 0]
        self._incidence = incidence_matrix(size, self._edges)

    def apply(self, values: Floats) -> Floats:
        # Differences first: on smooth values, degree × value − neighbours would cancel.
        return np.asarray(self._incidence.T @ (self._weights * (self._incidence @ values)))

    def energy(self, values: Floats) -> float:
        return float(self._weights @ (self._incidence @ values) ** 2)

    def steepest_edge(self, values: Floats) -> float:
        return float(np.max((self._incidence @ values) ** 2))

    def matrix(self) -> Matrix:
        return (self._incidence.T @ (sparse.diags_array(self._weights) @ self._incidence)).tocsr()

    @cached_property
    def slowest(self) -> Mode:
        if self.size <= MOST_DENSE_NODES:
            vector = dense_slowest_vector(self.matrix().toarray())
        else:
            vector = self.slowest_vector_of(self.apply)
        return Mode(self.energy(vector), vector)

    def slowest_vector_of(self, apply: Operator, precondition: Operator | None = None) -> Floats:
        """To full accuracy, for this Laplacian or for an operator that resembles it."""
        start = np.random.default_rng(0).standard_normal(self.size)
        most = min(_MOST_STEPS, _MOST_WORK // (self.size + len(self._weights)))
        precondition = precondition or self.rough_inverse
        mode = descend(apply, precondition, start, accuracy=1e-11, steps=(_FEWEST_STEPS, most))
        if mode.slack > 1e-6 * abs(mode.value):
            raise InputError(
                f"the second eigenvalue of this graph of {self.size:,} nodes did not settle in "
                f"{most:,} steps; use a smaller graph"
            )
        return mode.vector

    def highest_bound(self) -> float:
        """An upper bound on the largest eigenvalue, by Lanczos steps from a random vector.

        Where they converge it is exact to rounding. Elsewhere it has the margin of Kuczyński and
        Woźniakowski (1992), which fails for one start in 10⁹, and is below 1.5%.
        """
        matrix = self.matrix()
        strengths = abs(self._incidence).T @ np.maximum(self._weights, 0)
        certain = float(strengths[self._edges].sum(axis=1).max())  # Gershgorin's, over the edges
        steps = int(np.clip(_LANCZOS_WORK // (matrix.nnz + 4 * self.size), *_LANCZOS_STEPS))
        before, vector = np.zeros(self.size), np.random.default_rng(0).standard_normal(self.size)
        vector /= np.linalg.norm(vector)
        diagonal, beside = np.zeros((2, steps + 1))
        for step in range(1, steps + 1):
            image = matrix @ vector - beside[step - 1] * before
            diagonal[step] = vector @ image
            image -= diagonal[step] * vector
            beside[step] = np.linalg.norm(image)
            if step % 16 == 0 or step == steps or beside[step] <= 1e-12 * certain:
                (value,), ritz = eigh_tridiagonal(
                    diagonal[1 : step + 1], beside[1:step], select="i", select_range=[step - 1] * 2
                )
                residual = beside[step] * abs(ritz[-1, 0])
                if residual <= 1e-12 * certain:
                    return min(certain, float(value + 1e-12 * certain))
            before, vector = vector, image / beside[step]
        margin = (math.log(1.648 * self.size**0.5 / _LANCZOS_RISK) / (2 * steps - 1)) ** 2
        return min(certain, float(value / (1 - margin)))

    @cached_property
    def rough_inverse(self) -> Operator:
        """A factorisation where it stays sparse, else the diagonal.

        Graphs without narrow separators are expanders or near it, and for them that is enough.
        """
        if (self._weights < 0).any():
            return SparseLaplacian(self.size, self._edges, abs(self._weights)).rough_inverse
        matrix = self.matrix()
        diagonal = matrix.diagonal()
        independent_cycles = len(self._weights) - self.size + 1
        if min(independent_cycles, _widest_level(matrix)) > _WIDEST_FACTORED:
            return lambda values: values / diagonal
        require_memory(
            _FACTOR_BYTES_PER_EDGE * min(len(self._weights), 4 * self.size),
            "the second eigenvalue of this graph",
            "use a smaller graph",
        )
        # Minimum degree fills in least, but its time is quadratic in a hub's degree.
        has_hub = np.diff(matrix.indptr).max() > 10 * self.size**0.5
        # The shift makes the matrix invertible, and is too small to blunt the inverse.
        factors = splu(
            (matrix + sparse.diags_array(1e-14 * diagonal)).tocsc(),
            permc_spec="COLAMD" if has_hub else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        return lambda values: factors.solve(values - values.mean())


def _widest_level(laplacian: Matrix) -> int:
    """The most nodes at one distance from node 0. Each such level separates the graph."""
    distances = csgraph.dijkstra(abs(laplacian), indices=0, unweighted=True)
    return int(np.unique(distances, return_counts=True)[1].max())
