"""The rate ρ of Stochastic Dual Ascent, for any linear system and any distribution of sketches."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_memory
from mpigossip.theory.checks import as_columns, as_system_matrix, require_whole
from mpigossip.theory.least_norm import row_sizes
from mpigossip.theory.sketches import Sketch, sketch_stream

_ROUNDING = 1e-12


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
    matrix = as_system_matrix(A)
    rows, columns = matrix.shape
    require_whole("samples", samples, 1)
    require_memory(32 * columns * max(rows, columns), "the dense form of A", "use a smaller system")
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    stream, exact = sketch_stream(sketch, rows, tau, seed), True
    if not isinstance(sketch, str):
        sketches = list(islice(stream, samples + 1))
        sketches, exact = sketches[:samples], len(sketches) <= samples
    elif sketch == "coordinate" or (sketch == "block" and math.comb(rows, tau) <= samples):
        sketches = [np.array(chosen) for chosen in combinations(range(rows), tau)]
    else:
        sketches, exact = list(islice(stream, samples)), False
    chances = np.ones(len(sketches))
    if probabilities is not None:
        if isinstance(sketch, str) and sketch != "coordinate":
            raise InputError(
                "probabilities belong to 'coordinate' or to a list of sketches; use one, or "
                "drop them"
            )
        chances = as_columns("probabilities", probabilities, len(sketches), "sketch")[:, 0]
    basis = _row_space(matrix)
    if not basis.shape[1]:
        return SdaRate(0.0, 1.0, True, 0)
    if (chances < 0).any() or not chances.any():
        raise InputError(
            "there is no sketch to draw; give some, with probabilities that are not negative"
        )
    mean = np.zeros((basis.shape[1],) * 2)  # of the projections, within the row space of A
    for chance, each in zip(chances / chances.sum(), sketches, strict=True):
        directions = basis.T @ _row_space(_sketched(matrix, each))
        mean += chance * directions @ directions.T
    gap = float(linalg.eigvalsh(mean)[0])
    gap = 0.0 if gap < 1e-15 else 1.0 if gap > 1 - _ROUNDING else gap
    return SdaRate(1 - gap, gap, exact, 0 if exact else len(sketches))


def _sketched(matrix: Floats, sketch: Sketch) -> Floats:
    if sketch.ndim == 1:
        return np.asarray(matrix[sketch])
    # A column in A's left null space leaves only rounding, which must not pass for a row.
    block = np.asarray(sketch.T @ matrix)
    return (
        np.asarray(block[row_sizes(block) > _ROUNDING * row_sizes(abs(sketch).T @ abs(matrix))])
        if len(block)
        else block
    )


def _row_space(matrix: Floats) -> Floats:
    """An orthonormal basis, as columns."""
    sizes = np.abs(matrix).max(axis=1, initial=0)
    if not sizes.any():
        return np.empty((matrix.shape[1], 0))
    return np.asarray(linalg.orth((matrix[sizes > 0] / sizes[sizes > 0, None]).T, _ROUNDING))
