"""The minimiser and the curvature of a function that is known by its gradient."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, cg

from mpigossip.support.arrays import Floats, Matrix

Map = Callable[[Floats], Floats]


@np.errstate(all="ignore")
def minimise(
    gradient: Map, newton_step: Callable[[Floats, Floats], Floats], term_sizes: Map, dim: int
) -> Floats | None:
    """Newton's method from 0, until rounding stops it. None if it finds no sure minimum.

    It never compares values of the function, as those would fix only half of the digits.

    Args:
        gradient: The function's gradient at w.
        newton_step: Takes w and its gradient. It returns NaN if it fails.
        term_sizes: For each entry of the gradient at w, the size of the terms that it sums. At a
            minimum they cancel to rounding in every entry, whatever the unknowns' units.
        dim: The number of unknowns.
    """
    w, last_change, tests = np.zeros(dim), np.inf, 0
    # The start is tested too, as an error relative to a w of mere rounding would mean nothing.
    is_settled = True
    for _ in range(100):
        slope = gradient(w)
        if tests > 5 or not np.isfinite(slope @ slope + w @ w):
            break
        if is_settled:
            if all(abs(slope) <= 1e-12 * term_sizes(w)):
                return w
            tests += 1
        step = newton_step(w, slope)
        w = w + _step_length(gradient, w, step, float(slope @ step)) * step
        change = float(norm(step) / norm(w))
        is_settled = change <= 1e-13 or last_change <= change <= 1e-7
        last_change = change
    return None


def _step_length(gradient: Map, w: Floats, step: Floats, first_slope: float) -> float:
    """Bisects for a length at which the slope along the step has nearly vanished, if any."""
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(60):
        ratio = gradient(w + length * step) @ step / first_slope
        if -0.01 <= ratio <= 0.5 or not first_slope < 0:
            return length
        short, long = (length, long) if ratio > 0 else (short, length)
        length = min(2 * length, (short + long) / 2)
    return length if long < np.inf else np.inf


def minimise_mean(gradients: Map, dim: int) -> Floats | None:
    """The minimiser of the nodes' mean function. `gradients` gives a row for each node at w.

    The Hessian comes from differences of gradients, and conjugate gradients solve with it. They
    take no preconditioner, since among many minimisers that would lead to a longer one.
    """

    def gradient(w: Floats) -> Matrix:
        return gradients(w).mean(axis=0)

    def hessian_at(w: Floats) -> Map:
        # The rounding of a shorter difference would move w along directions that are flat.
        return hessian_product(gradient, w, typical=100 * w)

    def term_sizes(w: Floats) -> Matrix:
        row_sizes = abs(hessian_at(w)(np.random.default_rng(0).standard_normal(dim)))
        diagonal = row_sizes**2 / (row_sizes.max() or 1)  # of the Hessian, roughly
        terms = gradients(w)
        sizes = abs(terms).max(axis=0) + diagonal * abs(w).max() + 1e-300
        is_float32 = w.any() and (terms == terms.astype(np.float32)).all()
        return 1e8 * sizes if is_float32 else sizes

    def newton_step(w: Floats, slope: Floats) -> Floats:
        if not w.any():  # no length is known yet, by which to choose a difference
            return -slope
        # The damping bounds the step where the function is straight, and ends with the slope.
        product, damping = hessian_at(w), 1e-4 * norm(slope) / norm(w)
        hessian = LinearOperator((dim, dim), lambda v: product(v) + damping * v, dtype=float)
        # A rough solve will do, and it must never chase what is only rounding.
        tolerance = 1e-4 + 3e-15 / abs(slope / term_sizes(w)).max()
        step, _ = cg(hessian, -slope, rtol=tolerance, maxiter=min(5 * dim, 5000))
        return step if -np.inf < step @ slope <= 0 else -slope

    return minimise(gradient, newton_step, term_sizes, dim)


def hessian_product(gradient: Map, point: Floats, typical: Floats) -> Map:
    """Multiplies by the Hessian at a point, by a difference that is small beside `typical`."""
    there, distance = gradient(point), 1e-7 * (abs(typical).max() or 1)

    def product(direction: Floats) -> Floats:
        length = distance / (abs(direction).max() or 1)
        return np.asarray((gradient(point + length * direction) - there) / length)

    return product


def eigenvalue_range(product: Map, dim: int) -> tuple[float, float]:
    """The least positive and the greatest of a symmetric matrix, by 40 steps of Lanczos's."""
    basis = images = np.empty((0, dim))
    fresh = np.random.default_rng(0).standard_normal(dim)
    while len(basis) < min(dim, 40) and fresh.any():
        basis = np.vstack((basis, fresh / norm(fresh)))
        fresh = product(basis[-1])
        images = np.vstack((images, fresh))
        for _ in range(2):  # once leaves too much rounding
            fresh = fresh - (basis @ fresh) @ basis
    values = np.linalg.eigvalsh(basis @ images.T)
    return float(values[np.argmax(values > 1e-6 * values[-1])]), float(values[-1])


def greatest_eigenvalue(product: Map, shape: tuple[int, ...]) -> float:
    """Of many symmetric matrices, by power iteration. `product` multiplies a row by each."""
    rows, greatest = np.random.default_rng(0).standard_normal(shape), 0.0
    lengths = norm(rows, axis=1)
    for done in range(100):
        rows = product(rows / np.where(lengths > 0, lengths, 1)[:, None])
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        before, greatest = greatest, float(lengths.max())
        # A large eigenvalue that the random start nearly misses needs some steps to show.
        if done >= 20 and greatest <= (1 + 1e-4) * before:
            break
    return greatest
