"""What rank 0 works out before a run: the minimiser of an objective, and its curvature."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError

Map = Callable[[Floats], Floats]
_MOST_NEWTON_STEPS = 200
_MOST_DENSE_UNKNOWNS = 500
_MOST_POWER_STEPS, _MOST_LANCZOS_STEPS = 100, 40


def minimise(
    gradient: Map, newton_step: Callable[[Floats, Floats], Floats], dim: int, cure: str
) -> Floats:
    """Newton's method from 0, until rounding stops it. `newton_step` takes w and its gradient.

    It never compares values of the function, as those would fix only half of the digits.
    """
    w, previous, farthest = np.zeros(dim), np.inf, 0.0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            slope = gradient(w)
            if not np.isfinite(slope @ slope + w @ w):
                break
            if not slope.any():
                return w
            step = newton_step(w, slope)
            size = float(np.linalg.norm(step))
            if size <= 1e-14 * farthest or previous <= size <= 1e-7 * farthest:
                return w
            w = w + _step_length(gradient, w, step, float(slope @ step)) * step
            previous, farthest = size, max(farthest, float(np.linalg.norm(w)))
    raise InputError(
        f"no solution was found, as Newton's method does not settle on this objective; {cure}"
    )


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


def solve_weighted(features: Matrix, weights: Floats, l2: float, right: Floats) -> Floats:
    """The shortest s with (Aᵀ diag(weights) A + l2·I) s = right, for the features A."""
    dim = len(right)
    if dim > _MOST_DENSE_UNKNOWNS:
        # Where the matrix may be singular, a preconditioner would lead to a longer solution.
        diagonal = weights @ features**2 + l2 if l2 else np.ones(dim)
        return _solve(lambda s: (weights * (features @ s)) @ features + l2 * s, right, diagonal)
    hessian = features.T @ (features * weights[:, None]) + np.diag(np.full(dim, l2))
    # With a unit diagonal, a feature in small units is not taken for a redundant one.
    scales = np.sqrt(hessian.diagonal())
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    vectors /= scales[:, None]
    counts = values > 1e-14 * values[-1]
    step = vectors[:, counts] @ (right @ vectors[:, counts] / values[counts])
    redundant = np.linalg.qr(vectors[:, ~counts]).Q
    return np.asarray(step - redundant @ (step @ redundant))


def _solve(product: Map, right: Floats, diagonal: Floats) -> Floats:
    """By conjugate gradients, and only roughly: Newton's next step corrects what is left."""
    matrix = LinearOperator((len(right),) * 2, product, dtype=np.float64)
    inverse = scipy.sparse.diags_array(1 / diagonal)
    return np.asarray(cg(matrix, right, rtol=1e-4, maxiter=min(5 * len(right), 5000), M=inverse)[0])


def step_from_gradients(gradient: Map, w: Floats, slope: Floats) -> Floats:
    """Newton's step by differences of gradients. If it does not descend, the steepest one."""
    step = _solve(hessian_product(gradient, w, w), -slope, np.ones(len(w)))
    return step if -np.inf < step @ slope < 0 else -slope


def hessian_product(gradient: Map, point: Floats, typical: Floats) -> Map:
    """Multiplies by the Hessian at a point, by a difference that is small beside `typical`."""
    there, distance = gradient(point), 1e-7 * (abs(typical).max() or 1)

    def product(direction: Floats) -> Floats:
        length = distance / (abs(direction).max() or 1)
        return np.asarray((gradient(point + length * direction) - there) / length)

    return product


def eigenvalue_range(product: Map, dim: int) -> tuple[float, float]:
    """The least positive and the greatest of a symmetric matrix, by Lanczos's method."""
    basis, images = np.empty((0, dim)), np.empty((0, dim))
    fresh = np.random.default_rng(0).standard_normal(dim)
    for _ in range(min(dim, _MOST_LANCZOS_STEPS)):
        basis = np.vstack((basis, fresh / np.linalg.norm(fresh)))
        fresh = product(basis[-1])
        images = np.vstack((images, fresh))
        for _ in range(2):  # once leaves too much rounding
            fresh = fresh - (basis @ fresh) @ basis
        if not fresh.any():
            break
    values = np.linalg.eigvalsh(basis @ images.T)
    return float(values[np.argmax(values > 1e-6 * values[-1])]), float(values[-1])


def greatest_eigenvalue(product: Map, shape: tuple[int, ...]) -> float:
    """Of many symmetric matrices, by power iteration. `product` multiplies a row by each."""
    rows, greatest = np.random.default_rng(0).standard_normal(shape), 0.0
    lengths = np.linalg.norm(rows, axis=1)
    for done in range(_MOST_POWER_STEPS):
        rows /= np.where(lengths > 0, lengths, 1)[:, None]
        rows = product(rows)
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        before, greatest = greatest, float(lengths.max())
        # A large eigenvalue that the random start nearly misses needs some steps to show.
        if done >= 20 and greatest <= (1 + 1e-4) * before:
            break
    return greatest
