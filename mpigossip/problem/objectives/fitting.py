"""The shortest minimiser of a regression, by Newton's method without the normal equations.

Each of Newton's steps is a least-squares problem, which LSQR solves in a *basis*: a matrix whose
columns the step combines. A good basis makes LSQR quick. It must also keep the steps in the row
space of the features, because the shortest solution is the one that lies there.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import inv, norm
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from mpigossip.problem.objectives.solving import minimise
from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

_CURE = "centre and standardise the features, and leave out those that nearly repeat others"
_MOST_STEPS = 5000  # of LSQR, for one of Newton's


@np.errstate(all="ignore")
def fit(
    features: Matrix,
    column_norms: Floats,
    l2: float,
    derivatives: Callable[[Floats], tuple[Floats, Floats | float]],
    require_bounded: Callable[[Floats], None],
) -> Floats:
    """The shortest minimiser of the mean loss plus (l2/2)‖w‖².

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
    sizes = np.hypot(column_norms, ridge) + 1e-300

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
        def term_sizes(w: Floats) -> Matrix:
            # Features that cancel each other in the predictions add rounding to the gradient.
            # That could hide what a mere scaling overlooks, so only a whitening is allowed it.
            terms = features @ w if sparse.issparse(basis) else sizes * w
            return sizes * (norm(derivatives(features @ w)[0]) + norm(terms))

        def newton_step(w: Floats, slope: Floats) -> Matrix:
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

        return minimise(gradient, newton_step, term_sizes, dim)

    # First the columns are only scaled. That gets about the time that a factorisation would take.
    sketch_rows = min(samples, 4 * dim + 10_000)
    factoring_work = sketch_rows * dim * min(sketch_rows, dim)
    most_steps = min(factoring_work // (10 * features.size + 10**6) + 1, _MOST_STEPS)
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
    """A basis of the row space in which the features, with the penalty, are near orthonormal."""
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
    # How each column is made of the independent ones.
    recipes = linalg.solve_triangular(independent, triangle[:rank, np.argsort(order)])
    # A trace of rounding must not pass for a dependence, which would trade a long entry of w for
    # errors in the others. But if the rank is blurred, as a kernel's is, the penalty decides.
    rounding = 1e-14 * norm(inv(independent), axis=1, keepdims=True)
    if not ridge or np.all(rounding < 1e-5):
        recipes[abs(recipes) < rounding] = 0
    # Elimination keeps those zeros, and does not mix the large columns into the small ones.
    span, _ = linalg.lu((recipes * sizes).T, permute_l=True, check_finite=False)
    return span @ inv(np.linalg.qr(np.vstack((features @ span, ridge * span)), "r"))
