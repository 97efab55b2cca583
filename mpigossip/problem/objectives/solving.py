"""Finds an objective's minimiser, against which a run's error is measured, and its curvature.

`fit` solves a regression, and `minimise_mean` a function that is known only by its gradient. Both
run Newton's method in `_minimise`. Each brings its own way to find a step, and its own estimate of
the rounding in the gradient. The unknowns are called w throughout.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import inv, norm
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, lsqr

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

Map = Callable[[Floats], Floats]
_CURE = "centre and standardise the features, and leave out those that nearly repeat others"
_MOST_STEPS = 5000  # that LSQR may take to find one Newton step


@np.errstate(all="ignore")
def _minimise(
    gradient: Map, newton_step: Callable[[Floats, Floats], Floats], term_sizes: Map, dim: int
) -> Floats | None:
    """Newton's method from 0, until rounding stops it. None if it finds no sure minimum.

    It never compares values of the function, as those would fix only half of the digits. Once w
    has settled, it tests whether the gradient is no more than rounding. It gives up after six
    failed tests, after 100 steps, or when a number is no longer finite.

    Args:
        gradient: The function's gradient at w.
        newton_step: Takes w and its gradient. It returns NaN if it fails.
        term_sizes: For each entry of the gradient at w, the size of the terms that it sums. At a
            minimum they cancel to rounding in every entry, whatever the unknowns' units.
        dim: The number of unknowns.
    """
    w, last_change, failed_tests = np.zeros(dim), np.inf, 0
    # The start is tested too, as an error relative to a w of mere rounding would mean nothing.
    is_settled = True
    for _ in range(100):
        slope = gradient(w)
        if failed_tests > 5 or not np.isfinite(slope @ slope + w @ w):
            break
        if is_settled:
            if all(abs(slope) <= 1e-12 * term_sizes(w)):
                return w
            failed_tests += 1
        step = newton_step(w, slope)
        w = w + _step_length(gradient, w, step, float(slope @ step)) * step
        change = float(norm(step) / norm(w))
        # w has settled if the step is negligible, or if it is small and has stopped shrinking.
        is_settled = change <= 1e-13 or last_change <= change <= 1e-7
        last_change = change
    return None


def _step_length(gradient: Map, w: Floats, step: Floats, first_slope: float) -> float:
    """How far to go along the step, as a multiple of it. Infinite if the function keeps falling.

    `first_slope` is the slope along the step at w. A length will do if the slope there has at least
    halved, and has hardly turned uphill. The search doubles the length until it overshoots, and
    then bisects. A step that does not lead downhill keeps the length 1.
    """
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
        """Estimates what the gradient's rounding is relative to: the nodes' terms, and w itself."""
        row_sizes = abs(hessian_at(w)(np.random.default_rng(0).standard_normal(dim)))
        diagonal = row_sizes**2 / (row_sizes.max() or 1)  # of the Hessian, roughly
        terms = gradients(w)
        sizes = abs(terms).max(axis=0) + diagonal * abs(w).max() + 1e-300
        # Gradients that were computed in float32 have about 1e8 times the rounding.
        is_float32 = w.any() and (terms == terms.astype(np.float32)).all()
        return 1e8 * sizes if is_float32 else sizes

    def newton_step(w: Floats, slope: Floats) -> Floats:
        """A damped Newton step, or the steepest descent if that step does not lead downhill."""
        if not w.any():  # no length is known yet, by which to choose a difference
            return -slope
        # The damping bounds the step where the function is straight, and ends with the slope.
        product, damping = hessian_at(w), 1e-4 * norm(slope) / norm(w)
        hessian = LinearOperator((dim, dim), lambda v: product(v) + damping * v, dtype=float)
        # A rough solve will do, and it must never chase what is only rounding.
        tolerance = 1e-4 + 3e-15 / abs(slope / term_sizes(w)).max()
        step, _ = cg(hessian, -slope, rtol=tolerance, maxiter=min(5 * dim, 5000))
        return step if -np.inf < step @ slope <= 0 else -slope

    return _minimise(gradient, newton_step, term_sizes, dim)


def hessian_product(gradient: Map, point: Floats, typical: Floats) -> Map:
    """Returns a function that multiplies a vector by the Hessian at `point`.

    It takes a finite difference of gradients, over 1e-7 of the largest entry of `typical`.
    """
    there, distance = gradient(point), 1e-7 * (abs(typical).max() or 1)

    def product(direction: Floats) -> Floats:
        length = distance / (abs(direction).max() or 1)
        return np.asarray((gradient(point + length * direction) - there) / length)

    return product


def eigenvalue_range(product: Map, dim: int) -> tuple[float, float]:
    """The least positive and the greatest eigenvalue of a symmetric matrix, by Lanczos steps."""
    # `basis` has orthonormal rows, and `images` their products with the matrix.
    basis = images = np.empty((0, dim))
    fresh = np.random.default_rng(0).standard_normal(dim)
    while len(basis) < min(dim, 40) and fresh.any():
        basis = np.vstack((basis, fresh / norm(fresh)))
        fresh = product(basis[-1])
        images = np.vstack((images, fresh))
        for _ in range(2):  # once leaves too much rounding
            fresh = fresh - (basis @ fresh) @ basis
    values = np.linalg.eigvalsh(basis @ images.T)
    # An eigenvalue below a millionth of the greatest is taken for a zero.
    return float(values[np.argmax(values > 1e-6 * values[-1])]), float(values[-1])


def greatest_eigenvalue(product: Map, shape: tuple[int, ...]) -> float:
    """The greatest eigenvalue among many symmetric matrices, by power iteration.

    `product` takes a row for each matrix, and multiplies it by that matrix.
    """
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


@np.errstate(all="ignore")
def fit(
    features: Matrix,
    column_norms: Floats,
    l2: float,
    derivatives: Callable[[Floats], tuple[Floats, Floats | float]],
    require_bounded: Callable[[Floats], None],
) -> Floats:
    """The shortest minimiser of the mean loss plus (l2/2)‖w‖².

    It is Newton's method without the normal equations. Each step is a least-squares problem, which
    LSQR solves in a *basis*: a matrix whose columns the step combines. A good basis makes LSQR
    quick. It must also keep the steps in the row space of the features, because the shortest
    solution is the one that lies there.

    Two bases are tried in turn. The first is a sparse diagonal, which only scales the columns and
    is cheap. If that fails, the second whitens the features, which takes a dense factorisation.

    Args:
        features: A row for each sample, dense or sparse.
        column_norms: Those of the features.
        l2: The weight of the penalty.
        derivatives: From the samples' predictions to their losses' first two derivatives.
        require_bounded: Raises if the objective falls forever in a direction.
    """
    samples, dim = features.shape
    # The penalty is the squared residual of `dim` more rows, which are `ridge` times the identity.
    ridge = (l2 * samples) ** 0.5
    sizes = np.hypot(column_norms, ridge) + 1e-300  # the columns' norms with those rows, never 0

    def gradient(w: Floats) -> Matrix:
        return derivatives(features @ w)[0] @ features + ridge**2 * w

    def system(weights: Floats | float, basis: Matrix) -> Matrix:
        """The weighted samples and the penalty's rows, times the basis."""
        return LinearOperator(
            (samples + dim, dim),
            matvec=lambda w: np.append(weights * (features @ w), ridge * w),
            rmatvec=lambda rows: (weights * rows[:samples]) @ features + ridge * rows[samples:],
            dtype=float,
        ) @ aslinearoperator(basis)

    def minimise_in(basis: Matrix, most_steps: int) -> Floats | None:
        """Runs Newton's method in one basis, with at most `most_steps` of LSQR for each step."""

        def term_sizes(w: Floats) -> Matrix:
            """Bounds the terms of each entry of the gradient, by the Cauchy–Schwarz inequality."""
            slopes, curvatures = derivatives(features @ w)
            weights, lengths = curvatures**0.5, sizes
            if not np.isscalar(curvatures):  # an outlier whose loss is flat must hide nothing
                lengths = np.sqrt(curvatures @ features**2 + ridge**2)
            # Features that cancel each other in the predictions add rounding to the gradient.
            # That could hide what a mere scaling overlooks, so only a whitening is allowed it.
            terms = weights * (features @ w) if sparse.issparse(basis) else lengths * w
            return lengths * (norm(slopes / weights) + norm(terms))

        def newton_step(w: Floats, slope: Floats) -> Matrix:
            """Solves the least-squares problem whose normal equations are Newton's."""
            slopes, curvatures = derivatives(features @ w)
            weights = curvatures**0.5
            right = -np.append(slopes / weights, ridge * w)
            # Where the curvature varies, a rough solve will do. None may chase mere rounding.
            roughness = 1e-6 if np.isscalar(curvatures) else 1e-2
            tolerance = roughness * norm(slope @ basis) / norm(right) + 1e-15
            solved, outcome, *_ = lsqr(
                system(weights, basis), right, atol=tolerance, btol=0, iter_lim=most_steps
            )
            step = basis @ solved
            require_bounded(w)
            require_bounded(step)
            has_failed = outcome in (3, 6, 7)  # too ill-conditioned, or out of steps
            return step * np.nan if has_failed else step

        return _minimise(gradient, newton_step, term_sizes, dim)

    # First the columns are only scaled. LSQR may take as many steps with that basis as would cost
    # about the same as the factorisation for the second.
    sketch_rows = min(samples, 4 * dim + 10_000)
    factoring_work = sketch_rows * dim * min(sketch_rows, dim)
    step_work = 10 * features.size + 10**6
    most_steps = min(factoring_work // step_work + 1, _MOST_STEPS)
    # Columns that depend on others must share one scale, or the steps leave the row space. They
    # are those whose entries of a random vector cannot be recovered from its image.
    scaled = system(1, sparse.diags_array(1 / sizes))
    probe = np.random.default_rng(0).standard_normal(dim)
    recovered = lsqr(scaled, scaled @ probe, damp=1e-8, atol=1e-15, btol=0, iter_lim=most_steps)[0]
    is_dependent = abs(recovered - probe) > 1e-10
    scales = np.where(is_dependent, max(sizes * is_dependent), sizes)
    # LSQR may overlook a column that the shared scale makes tiny. The bound is wider where
    # factoring is hardly an option.
    widest = 1e4 if most_steps < _MOST_STEPS else 1e8
    found = None
    if np.all(scales < widest * sizes, where=column_norms > 0):
        found = minimise_in(sparse.diags_array(1 / scales), most_steps)
    if found is None:
        require_memory(64 * sketch_rows * dim, "solving with such ill-conditioned features", _CURE)
        found = minimise_in(_whitening_basis(features, sketch_rows, sizes, ridge), _MOST_STEPS)
    if found is None:
        raise InputError(
            "rounding hides the solution, as the features are almost dependent or their numbers "
            f"are extreme; {_CURE}, or give a larger {option('l2')}"
        )
    return found


def _whitening_basis(features: Matrix, rows: int, sizes: Floats, ridge: float) -> Matrix:
    """A basis of the row space in which the features, with the penalty, are near orthonormal.

    It shrinks the samples to at most `rows` random sums, and finds the independent columns by a
    pivoted QR factorisation. How the other columns depend on those gives a basis of the row space,
    `span`. A last QR factorisation makes the features orthonormal in it.
    """
    if rows < features.shape[0]:
        # Random sums of the samples have the same row space, and nearly the same singular values.
        sketch = linalg.clarkson_woodruff_transform
        features = sum(sketch(features, rows, rng=seed) for seed in range(4)) / 2
    if sparse.issparse(features):
        features = features.toarray()
    # At a length of 1, a feature in small units is not taken for a redundant one.
    triangle, order = linalg.qr(features / sizes, mode="r", pivoting=True)
    rank = sum(abs(triangle.diagonal()) > 1e-13)
    independent = triangle[:rank, :rank]
    # Column j of `recipes` has the coefficients that make feature j from the independent ones.
    recipes = linalg.solve_triangular(independent, triangle[:rank, np.argsort(order)])
    # A trace of rounding must not pass for a dependence, which would trade a long entry of w for
    # errors in the others. But if the rank is blurred, as a kernel's is, the penalty decides.
    rounding = 1e-14 * norm(inv(independent), axis=1, keepdims=True)
    if not ridge or np.all(rounding < 1e-5):
        recipes[abs(recipes) < rounding] = 0
    # Elimination keeps those zeros, and does not mix the large columns into the small ones.
    span, _ = linalg.lu((recipes * sizes).T, permute_l=True, check_finite=False)
    return span @ inv(np.linalg.qr(np.vstack((features @ span, ridge * span)), "r"))


def without_image(matrix: Matrix, vector: Floats) -> Matrix:
    """A vector near this one that the matrix takes to 0, as far as a short search finds it."""
    sizes = np.sqrt((matrix**2).sum(axis=0)) + 1e-300
    return vector - lsqr(matrix / sizes, matrix @ vector, iter_lim=100)[0] / sizes
