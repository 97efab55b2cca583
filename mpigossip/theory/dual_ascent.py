"""Stochastic Dual Ascent, and its rate for any linear system and any distribution of sketches.

It projects c onto the solutions of Ax = b, one sketch at a time. A sketch is a matrix S that
combines rows of A. Here a 1-D array of row numbers stands for those columns of the identity.

The dual variable y has an entry for each row of A, and gives x = c + Aᵀy. The code calls x − c the
*advice*, and b − Ac the *shortfall*. The dual objective is D(y) = (b − Ac)ᵀy − ½‖Aᵀy‖², and † is
the pseudoinverse.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, count, islice
from math import comb
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.linalg import orth
from scipy.sparse import diags_array, issparse
from scipy.sparse.linalg import lsqr

from mpigossip.options.checks import whole_number
from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix
from mpigossip.support.arrays import Floats, Matrix, finite_floats, finite_matrix
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory


@dataclass(frozen=True, eq=False)
class SdaResult:
    """Where `sda` ended. Histories have `iterations + 1` entries, the first for x = c, y = 0."""

    x: Floats
    y: Floats
    iterations: int
    converged: bool  # whether `tol` was met; False if there was none
    solution: Floats  # x*, by a direct solve that only the stopping test and the errors use
    optimum: float  # D(y*) = ½‖x* − c‖²
    relative_errors: Floats  # ‖x^k − x*‖ / ‖c − x*‖
    dual_objectives: Floats  # D(y^k)
    x_history: Floats | None  # with `record`
    y_history: Floats | None


def sda(
    A: Matrix,
    b: ArrayLike,
    c: ArrayLike,
    *,
    sketch: str | Iterable[Any] = "coordinate",
    tau: int = 1,
    tol: float | None = 1e-8,
    max_iterations: int = 100_000,
    seed: int = 0,
    record: bool = False,
) -> SdaResult:
    """Find the solution of the consistent system Ax = b that is nearest to c.

    A is m×n, dense or sparse, of any rank. c has n entries, or is n×D for D problems that share
    their sketches; b has m entries or is m×D.

    `sketch` is "coordinate" (a uniform row), "block" (`tau` distinct uniform rows), "gaussian"
    (an m×`tau` normal matrix), or an iterable of row-number arrays and m×q matrices.

    It stops at the first relative error within `tol`, at `max_iterations`, or when the sketches
    run out. `tol=None` leaves only the last two. `record` keeps every x and y.
    """
    A = _as_system_matrix(A)
    rows, columns = A.shape
    start = _as_columns("c", c, columns, "column of A")
    b = _as_columns("b", b, rows, "row of A")
    if b.shape[1] not in (1, start.shape[1]):
        raise InputError(f"b has {b.shape[1]} columns and c {start.shape[1]}; make them agree")
    if tol is not None:
        require_fraction("tol", tol)
    whole_number("max_iterations", max_iterations)
    sketches = islice(_sketches(sketch, rows, tau, seed), max_iterations)

    # The state is the advice x − c = Aᵀy, so a large offset in c costs no digits.
    shortfall = b - A @ start
    if np.all(abs(shortfall) <= 4 * np.spacing(1) * (abs(A) @ abs(start))):
        shortfall *= 0  # it is all rounding, which no iteration could reduce
    best_advice = _project(A, b, shortfall)
    distance = _norm(best_advice)
    advice, duals = np.zeros_like(start), np.zeros_like(shortfall)
    errors, objectives, xs, ys = [], [], [], []
    while True:
        errors.append(_norm(advice - best_advice) / distance if distance else 0.0)
        objectives.append(float(np.vdot(shortfall, duals)) - float(np.vdot(advice, advice)) / 2)
        if record:
            xs.append(start + advice)
            ys.append(duals.copy())
        converged = tol is not None and errors[-1] <= tol
        if converged or (drawn := next(sketches, None)) is None:
            break
        _step(A, shortfall, drawn, advice, duals)

    def shaped_like_c(values: ArrayLike) -> Floats:
        """Drops the last axis if c was given as a vector."""
        return np.squeeze(values, -1 if np.ndim(c) == 1 else ())

    return SdaResult(
        x=shaped_like_c(start + advice),
        y=shaped_like_c(duals),
        iterations=len(errors) - 1,
        converged=converged,
        solution=shaped_like_c(start + best_advice),
        optimum=distance * distance / 2,
        relative_errors=np.array(errors),
        dual_objectives=np.array(objectives),
        x_history=shaped_like_c(xs) if record else None,
        y_history=shaped_like_c(ys) if record else None,
    )


def _project(A: Matrix, b: Floats, shortfall: Floats) -> Matrix:
    """x* − c, from the shortfall b − Ac, after checking that there is an x*."""
    sizes = _row_sizes(A)[:, None]
    if not sizes.all():
        raise InputError(f"row {sizes.argmin()} of A is zero; remove it and its entry of b")
    A, b = _equal_rows(A), b / sizes
    fit = _least_norm(A, b)
    misses, terms = abs(A @ fit - b), abs(A) @ abs(fit)
    # Row by row too, or one huge entry of b would hide a contradiction among the others.
    misses_a_row = np.any(misses > 1e-9 * (abs(b) + terms) + 1e-12 * _norm(terms))
    if misses_a_row or _norm(misses) > 1e-9 * _norm(b) + 1e-14 * _norm(terms):
        raise InputError(
            f"Ax = b is inconsistent: the best x misses b by {_norm(misses) / _norm(b):.2g} of its "
            "length; correct b, or project it onto the range of A first"
        )
    return _least_norm(A, shortfall / sizes)


def _step(A: Matrix, shortfall: Floats, sketch: Matrix, advice: Floats, duals: Floats) -> None:
    """Adds Sλ to y and AᵀSλ to x, for the least-norm λ that maximises D."""
    sketch, block = _sketched(A, sketch)
    picks_rows = sketch.ndim == 1
    residual = (shortfall[sketch] if picks_rows else sketch.T @ shortfall) - block @ advice
    touched: Any = slice(None)
    if issparse(block):
        touched = np.unique(block.tocsr().indices)
        block = block[:, touched]
    # With the block B = SᵀA, λ is (BBᵀ)† times the residual. Since (BBᵀ)† = (Bᵀ)† B†, two solves
    # with B give that without squaring its condition number.
    move = _least_norm(block, residual)
    multipliers = _least_norm(block.T, move)
    advice[touched] += move
    if picks_rows:
        np.add.at(duals, sketch, multipliers)
    else:
        duals += sketch @ multipliers


@dataclass(frozen=True)
class SdaRate:
    """E‖x^k − x*‖² ≤ ρ^k ‖c − x*‖², for every b and c.

    Attributes:
        rho: ρ = 1 − λ⁺min(Aᵀ E[S (SᵀAAᵀS)† Sᵀ] A). It is 1 if the sketches miss a direction.
        gap: 1 − ρ.
        exact: Whether every sketch was counted. If not, the mean is that of `samples` draws, which
            makes ρ a little too high.
        samples: The sketches drawn, or 0 if exact.
    """

    rho: float
    gap: float
    exact: bool
    samples: int


def sda_rate(
    A: Matrix,
    *,
    sketch: str | Iterable[Any] = "coordinate",
    tau: int = 1,
    probabilities: ArrayLike | None = None,
    samples: int = 20_000,
    seed: int = 0,
) -> SdaRate:
    """The rate of `sda` on the matrix A, by the paper's general theorem. It works densely.

    Args:
        A: An m×n matrix, dense or sparse, of any rank.
        sketch: "coordinate", "block" or "gaussian" as for `sda`, or a finite list of the sketches
            that can be drawn, each some row numbers or an m×q matrix.
        tau: The width of a block or Gaussian sketch.
        probabilities: Of the listed sketches, or for "coordinate" of the rows. They are equal by
            default, and are scaled to a sum of 1.
        samples: The draws for an estimate, where the sketches are more than this.
        seed: Fixes those draws.

    Example:
        ```python
        from mpigossip.theory import sda_rate

        print(sda_rate([[1, 0], [0, 1]], probabilities=[3, 1]).rho)  # 0.75
        ```
    """
    A = _as_system_matrix(A)
    rows, columns = A.shape
    whole_number("samples", samples, 1)
    require_memory(32 * columns * max(rows, columns), "the dense form of A", "use a smaller system")
    A = A.toarray() if issparse(A) else A
    stream = _sketches(sketch, rows, tau, seed)
    name = sketch if isinstance(sketch, str) else None
    if name == "coordinate" or (name == "block" and comb(rows, tau) <= samples):
        sketches, exact = [*map(np.array, combinations(range(rows), tau))], True
    else:
        sketches = [*islice(stream, samples)]
        exact = next(stream, None) is None
    chances = np.ones(len(sketches))
    if probabilities is not None:
        if name in ("block", "gaussian"):
            raise InputError(
                "probabilities belong to 'coordinate' or to a list of sketches; use one, or "
                "drop them"
            )
        chances = _as_columns("probabilities", probabilities, len(sketches), "sketch")[:, 0]
    if not A.any():
        return SdaRate(rho=0.0, gap=1.0, exact=True, samples=0)
    if any(chances < 0) or not any(chances):
        raise InputError(
            "there is no sketch to draw; give some, with probabilities that are not negative"
        )
    basis, mean = _row_space(A), 0  # the mean of the projections, within that row space
    for chance, each in zip(chances / chances.sum(), sketches, strict=True):
        _, block = _sketched(A, each)
        directions = basis.T @ _row_space(block)
        mean += chance * directions @ directions.T
    gap = float(np.linalg.eigvalsh(mean)[0])
    if not 1e-15 <= gap <= 1 - 1e-12:  # only rounding keeps it from 0 or 1
        gap = float(round(gap))
    return SdaRate(1 - gap, gap, exact, samples=0 if exact else samples)


def _row_space(matrix: Floats) -> Matrix:
    """An orthonormal basis of the matrix's row space, as columns."""
    return orth(_equal_rows(matrix).T, 1e-12)


def _sketched(A: Matrix, sketch: Matrix) -> tuple[Matrix, Matrix]:
    """S without its columns in A's left null space, and SᵀA."""
    if sketch.ndim == 1:
        return sketch, A[sketch]
    block = sketch.T @ A
    # Such a column leaves only rounding, which must not pass for a row.
    is_real = _row_sizes(block) > 1e-12 * _row_sizes(abs(sketch).T @ abs(A))
    return sketch[:, is_real], block[is_real]


def _sketches(sketch: Any, rows: int, tau: int, seed: int) -> Iterator[Matrix]:
    """Draws those that `sketch` names, or checks those that it holds."""
    name = sketch if isinstance(sketch, str) else None
    if name not in (None, "coordinate", "block", "gaussian") or not np.iterable(sketch):
        raise InputError(
            f"sketch is {sketch!r}; use 'coordinate', 'block', 'gaussian', or an iterable of "
            "row-number arrays or matrices"
        )
    whole_number("tau", tau, 1, max(rows, 1))
    if tau != 1 and name not in ("block", "gaussian"):
        raise InputError("tau is the width of a 'block' or 'gaussian' sketch; use one, or drop tau")
    if name is None:
        return (_checked(f"sketch {index}", given, rows) for index, given in enumerate(sketch))
    whole_number("seed", seed, 0, 2**64 - 1)
    random = np.random.default_rng(seed)
    if name == "gaussian":
        return (random.standard_normal((rows, tau)) for _ in count())
    return (random.choice(rows, tau, replace=False) for _ in count())


def _checked(name: str, given: Any, rows: int) -> Matrix:
    """A user's sketch, as a matrix with so many `rows` or as a 1-D array of row numbers."""
    if np.ndim(given) > 1:
        matrix = finite_matrix(name, given)
        if matrix.shape[0] != rows:
            raise InputError(f"{name} has shape {matrix.shape}; give it {rows} rows, as A has")
        return matrix
    numbers = np.ravel(given)
    if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0):
        raise InputError(f"{name} is not row numbers; use integers from 0, or a {rows}×q matrix")
    if any(numbers >= rows):
        raise InputError(f"{name} names row {numbers.max()}; use rows 0 to {rows - 1}")
    return numbers.astype(int)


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
    A = _as_system_matrix(A)
    if _as_columns("b", b, A.shape[0], "row of A").any():
        return False
    A = _equal_rows(A)
    if any(abs(A.sum(axis=1)) > 1e-12 * abs(A).sum(axis=1)):
        return False
    # A random vector's part in the null space is constant only if all of that space is.
    probes = np.random.default_rng(0).standard_normal((A.shape[1], 2))
    in_null_space = probes - _least_norm(A, A @ probes)
    return _norm(in_null_space - in_null_space.mean(axis=0)) < 1e-4


def _norm(values: Floats) -> float:
    """The Euclidean norm by BLAS, which unlike numpy's copes with entries of 1e±200."""
    return float(linalg.norm(values.ravel(), check_finite=False))


def _row_sizes(matrix: Matrix) -> Floats:
    """The largest magnitude in each row."""
    sizes = abs(matrix).max(axis=1)
    return np.ravel(sizes.toarray() if issparse(sizes) else sizes)


def _equal_rows(matrix: Matrix) -> Matrix:
    """Scales each row to the size 1, so that none passes for rounding beside a large one."""
    sizes = _row_sizes(matrix)
    return diags_array(1 / np.where(sizes, sizes, 1)) @ matrix


def _least_norm(matrix: Matrix, targets: Floats) -> Matrix:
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
    scale = _norm(target) or 1
    solution, outcome, *_ = lsqr(
        matrix, target / scale, atol=1e-15, btol=1e-15, conlim=0, iter_lim=50 * min(matrix.shape)
    )
    if outcome in (6, 7):  # it gave up
        raise InputError(
            "A is too ill-conditioned for the sparse least-squares solver; pass it as a dense array"
        )
    return solution * scale


def require_fraction(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{option(name, value)} is out of range; use a number above 0 and below 1")


def _as_system_matrix(given: Any) -> Matrix:
    matrix = finite_matrix("A", given)
    if not matrix.shape[1]:
        raise InputError("A has no columns; give it one for each unknown")
    return matrix


def _as_columns(name: str, given: Any, rows: int, one_for_each: str) -> Floats:
    """A vector, or several side by side, as a 2-D array with so many `rows`.

    `name` and `one_for_each` word the refusal: they say what it is, and what a row stands for.
    """
    values = finite_floats(name, given)
    if values.ndim not in (1, 2) or len(values) != rows or 0 in values.shape[1:]:
        raise InputError(
            f"{name} has shape {values.shape}; give it {rows} entries, one for each {one_for_each}"
        )
    return values[:, None] if values.ndim == 1 else values
