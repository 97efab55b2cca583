"""Stochastic Dual Ascent: project c onto the solutions of Ax = b, one sketch at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError
from mpigossip.theory.checks import (
    as_columns,
    as_system_matrix,
    require_fraction,
    require_whole,
)
from mpigossip.theory.least_norm import divide_rows, least_norm, norm, row_sizes
from mpigossip.theory.sketches import Sketch, sketch_stream

# A b that is further than this from the range of A, relatively, is not off by rounding alone.
_INCONSISTENCY = 1e-9
_CANCELLED = 1e-12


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
    matrix = as_system_matrix(A)
    rows, columns = matrix.shape
    start = as_columns("c", c, columns, "column of A")
    target = as_columns("b", b, rows, "row of A")
    if target.shape[1] not in (1, start.shape[1]):
        raise InputError(f"b has {target.shape[1]} columns and c {start.shape[1]}; make them agree")
    if tol is not None:
        require_fraction("tol", tol)
    require_whole("max_iterations", max_iterations, 0)
    sketches = islice(sketch_stream(sketch, rows, tau, seed), max_iterations)

    # The state is the advice x − c = Aᵀy, so a large offset in c costs no digits.
    shortfall = _shortfall(matrix, target, start)
    best_advice = _project(matrix, target, shortfall)
    distance = norm(best_advice)
    advice, duals = np.zeros_like(start), np.zeros_like(shortfall)
    errors, objectives, xs, ys = [], [], [], []
    while True:
        errors.append(norm(advice - best_advice) / distance if distance else 0.0)
        objectives.append(float(np.vdot(shortfall, duals)) - float(np.vdot(advice, advice)) / 2)
        if record:
            xs.append(start + advice)
            ys.append(duals.copy())
        converged = tol is not None and errors[-1] <= tol
        if converged or (drawn := next(sketches, None)) is None:
            break
        _step(matrix, shortfall, drawn, advice, duals)

    def shaped_like_c(values: ArrayLike) -> Floats:
        return np.asarray(values)[..., 0] if np.ndim(c) == 1 else np.asarray(values)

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


def _shortfall(matrix: Matrix, target: Floats, start: Floats) -> Floats:
    """b − Ac, or zero if that is all rounding: no iteration could reduce such noise."""
    shortfall: Floats = target - matrix @ start
    rounding = 4 * np.finfo(float).eps * (abs(matrix) @ abs(start))
    return np.zeros_like(shortfall) if (abs(shortfall) <= rounding).all() else shortfall


def _project(matrix: Matrix, target: Floats, shortfall: Floats) -> Floats:
    """x* − c, after checking that there is an x*."""
    sizes = row_sizes(matrix)
    if not sizes.all():
        raise InputError(f"row {sizes.argmin()} of A is zero; remove it and its entry of b")
    # Equal rows keep a small equation from passing for rounding beside a large one.
    matrix, target = divide_rows(matrix, sizes), target / sizes[:, None]
    fit = least_norm(matrix, target)
    misses, terms = abs(matrix @ fit - target), abs(matrix) @ abs(fit)
    miss = norm(misses)
    # Row by row too, or one huge entry of b would hide a contradiction among the others.
    in_a_row = (misses > _INCONSISTENCY * (abs(target) + terms) + 1e-12 * norm(terms)).any()
    if in_a_row or miss > _INCONSISTENCY * norm(target) + 1e-14 * norm(terms):
        raise InputError(
            f"Ax = b is inconsistent: the best x misses b by {miss / norm(target):.2g} of its "
            "length; correct b, or project it onto the range of A first"
        )
    return least_norm(matrix, shortfall / sizes[:, None])


def _step(matrix: Matrix, shortfall: Floats, sketch: Sketch, advice: Floats, duals: Floats) -> None:
    """Add Sλ to y and AᵀSλ to x, for the least-norm λ that maximises D."""
    picks_rows = sketch.ndim == 1
    block = matrix[sketch] if picks_rows else sketch.T @ matrix
    residual = (shortfall[sketch] if picks_rows else sketch.T @ shortfall) - block @ advice
    if not picks_rows and sketch.shape[1]:
        # A column in A's left null space leaves only rounding, which must not pass for a row.
        real = row_sizes(block) > _CANCELLED * row_sizes(abs(sketch).T @ abs(matrix))
        block, residual, sketch = block[real], residual[real], sketch[:, real]
    touched: Any = slice(None)
    if sparse.issparse(block):
        block = block.tocsr()
        touched = np.unique(block.indices)
        block = block[:, touched]
    # (BBᵀ)† = (Bᵀ)† B†, and two solves with B do not square its condition number.
    move = least_norm(block, residual)
    multipliers = least_norm(block.T, move)
    advice[touched] += move
    if picks_rows:
        np.add.at(duals, sketch, multipliers)
    else:
        duals += sketch @ multipliers
