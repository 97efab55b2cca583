"""A weighted graph Laplacian of any size: its action, a rough inverse and its extreme modes."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_memory

Operator = Callable[[Floats], Floats]
# A factorisation ends in a dense block as wide as the graph's separators: seconds at this width.
_WIDEST_FACTORED = 2500
_MOST_STEPS = 20_000  # of the search for the slowest mode
_LANCZOS_STEPS = (128, 4096)  # the fewest and the most, for the largest eigenvalue


def incidence_matrix(size: int, edges: Array) -> Matrix:
    """A sparse row for each edge (i, j), which gives x_i − x_j."""
    signs = np.tile([1.0, -1.0], len(edges))
    starts = np.arange(0, edges.size + 1, 2)
    return sparse.csr_array((signs, edges.flatten(), starts), (len(edges), size))


class SparseLaplacian:
    """The Laplacian L whose *energy* xᵀLx is Σ weight · (x_i − x_j)² over the edges.

    The edges of positive weight must connect the graph.
    """

    def __init__(self, size: int, edges: Array, weights: Floats) -> None:
        self.size = size
        self.edges, self.weights = edges[weights != 0], weights[weights != 0]
        self.incidence = incidence_matrix(size, self.edges)

    def apply(self, values: Floats) -> Matrix:
        """L times the values."""
        # Differences first: on smooth values, degree × value − neighbours would cancel.
        return self.incidence.T @ (self.weights * (self.incidence @ values))

    def energy(self, values: Floats) -> float:
        return float(self.weights @ (self.incidence @ values) ** 2)

    def matrix(self) -> Matrix:
        return (self.incidence.T @ (sparse.diags_array(self.weights) @ self.incidence)).tocsr()

    def slowest_vector(
        self, apply: Operator | None = None, precondition: Operator | None = None
    ) -> Floats:
        """The unit vector of zero mean with the least energy, to full accuracy.

        An operator `apply` that resembles this Laplacian may take its place.
        """
        # 2·10¹⁰ visits to nodes and edges take a few minutes.
        most = min(_MOST_STEPS, 2 * 10**10 // (self.size + len(self.edges)))
        mode = slowest_mode(
            apply or self.apply,
            precondition or self.rough_inverse,
            start=np.random.default_rng(0).standard_normal(self.size),
            accuracy=1e-11,
            fewest_steps=24,  # from a random start it can rest at λ₃ for some steps
            most_steps=most,
        )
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
        strengths = abs(self.incidence).T @ np.maximum(self.weights, 0)
        certain = float(strengths[self.edges].sum(axis=1).max())  # Gershgorin's, over the edges
        rounding = 1e-12 * certain
        # As many steps as a second or two allow.
        steps = int(np.clip(3 * 10**8 // (matrix.nnz + 4 * self.size), *_LANCZOS_STEPS))
        before, vector = np.zeros(self.size), np.random.default_rng(0).standard_normal(self.size)
        vector /= norm(vector)
        diagonal, beside = np.zeros((2, steps + 1))  # of the tridiagonal matrix, from entry 1
        for step in range(1, steps + 1):
            image = matrix @ vector - beside[step - 1] * before
            diagonal[step] = vector @ image
            image -= diagonal[step] * vector
            beside[step] = norm(image)
            if step % 16 == 0 or step == steps or beside[step] <= rounding:
                (value,), ritz = eigh_tridiagonal(
                    diagonal[1 : step + 1], beside[1:step], select="i", select_range=[step - 1] * 2
                )
                if beside[step] * abs(ritz[-1, 0]) <= rounding:
                    return min(certain, float(value + rounding))
            before, vector = vector, image / beside[step]
        margin = (math.log(1.648 * self.size**0.5 / 1e-9) / (2 * steps - 1)) ** 2
        return min(certain, float(value / (1 - margin)))

    @cached_property
    def rough_inverse(self) -> Operator:
        """A preconditioner. It solves by a factorisation if that is sparse, or by the diagonal.

        Graphs without narrow separators are expanders or near it, and for them the diagonal is
        enough.
        """
        matrix = SparseLaplacian(self.size, self.edges, abs(self.weights)).matrix()
        diagonal = matrix.diagonal()
        # The nodes at any one distance from node 0 separate the graph.
        distances = dijkstra(abs(matrix), indices=0, unweighted=True)
        widest_level = np.unique_counts(distances).counts.max()
        independent_cycles = len(self.edges) - self.size + 1
        if min(independent_cycles, widest_level) > _WIDEST_FACTORED:
            return lambda values: values / diagonal
        require_memory(
            1000 * min(len(self.edges), 4 * self.size),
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


class Mode(NamedTuple):
    """An eigenvalue and its vector, as far as `slowest_mode` has found them."""

    value: float
    vector: Floats  # of unit length and zero mean
    slack: float = 0.0  # how far the value fell in the last third of the search's steps


def slowest_mode(
    apply: Operator,
    precondition: Operator,
    start: Floats,
    accuracy: float,
    fewest_steps: int,
    most_steps: int,
) -> Mode:
    """Minimises xᵀ·apply(x) over unit x of zero mean, until slack ≤ accuracy × value.

    It also ends at a value that is not positive, since the operator is then not positive definite.

    This is LOBPCG with one vector. scipy's stops on an absolute residual, which means nothing for
    an eigenvalue of unknown size near 1e-12.
    """
    # The orthonormal rows of `basis` are the iterate, the last move and the new direction. `images`
    # has `apply` of each, and `kept` rows are carried over from the step before.
    basis, images = np.zeros((2, 3, len(start)))
    basis[0] = start - start.mean()
    basis[0] /= norm(basis[0])
    images[0] = apply(basis[0])
    values, kept, slack = [float(basis[0] @ images[0])], 1, 0.0
    for step in range(1, max(fewest_steps, most_steps) + 1):
        direction = precondition(images[0] - values[-1] * basis[0])
        for _ in range(2):  # once is not enough when most of the direction cancels
            direction -= direction.mean() + (basis[:kept] @ direction) @ basis[:kept]
            length = norm(direction)
            direction /= length or 1
        has_only_rounding = length < 0.5
        if has_only_rounding or (step > 1 and values[-1] <= 0):
            slack = 0.0
            break
        basis[kept], images[kept] = direction, apply(direction)
        span = slice(kept + 1)
        best = np.linalg.eigh(basis[span] @ images[span].T).eigenvectors[:, 0]
        # The best vector of the span, and the move that led to it, are kept.
        mix = np.linalg.qr(np.column_stack([best, np.r_[0, best[1:]]])).Q.T
        basis[:2], images[:2], kept = mix @ basis[span], mix @ images[span], 2
        values.append(float(basis[0] @ images[0]))
        slack = max(values[2 * step // 3] - values[-1], 0.0)
        if step >= fewest_steps and slack <= accuracy * values[-1]:
            break
    return Mode(values[-1], basis[0].copy(), slack)
