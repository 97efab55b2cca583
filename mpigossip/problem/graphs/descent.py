"""The slowest mode of a large Laplacian-like operator, by preconditioned descent.

This is LOBPCG with one vector. scipy's stops on an absolute residual, which means nothing for an
eigenvalue of unknown size near 1e-12; this one stops when the eigenvalue does, and says by how
much it was still falling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpigossip.support.arrays import Floats

Operator = Callable[[Floats], Floats]


class Mode(NamedTuple):
    value: float
    vector: Floats  # of unit length and zero mean
    slack: float = 0.0  # how far the value fell in the last third of the steps


def descend(
    apply: Operator,
    precondition: Operator,
    start: Floats,
    *,
    accuracy: float,
    steps: tuple[int, int],
) -> Mode:
    """Minimise xᵀ·apply(x) over unit x of zero mean, until slack ≤ accuracy × value.

    `steps` is the fewest and the most to take. The descent also ends at a value that is not
    positive, since that shows that the operator is not positive definite.
    """
    # Orthonormal rows: the iterate, the last move, the new direction. And their images.
    basis, images = np.zeros((2, 3, len(start)))
    basis[0] = start - start.mean()
    basis[0] /= np.linalg.norm(basis[0])
    images[0] = apply(basis[0])
    values, kept, slack = [float(basis[0] @ images[0])], 1, 0.0
    for step in range(1, max(steps) + 1):
        direction = precondition(images[0] - values[-1] * basis[0])
        for _ in range(2):  # once is not enough when most of the direction cancels
            direction -= direction.mean() + (basis[:kept] @ direction) @ basis[:kept]
            length = np.linalg.norm(direction)
            if length == 0:
                return Mode(values[-1], basis[0].copy())
            direction /= length
        if length < 0.5:  # nothing but rounding was left of it
            return Mode(values[-1], basis[0].copy())
        basis[kept], images[kept] = direction, apply(direction)
        span = slice(kept + 1)
        best = np.linalg.eigh(basis[span] @ images[span].T)[1][:, 0]
        mix = np.linalg.qr(np.column_stack([best, np.r_[0, best[1:]]]))[0].T
        basis[:2], images[:2], kept = mix @ basis[span], mix @ images[span], 2
        values.append(float(basis[0] @ images[0]))
        if values[-1] <= 0:
            return Mode(values[-1], basis[0].copy())
        slack = max(values[2 * step // 3] - values[-1], 0.0)
        if step >= steps[0] and slack <= accuracy * values[-1]:
            break
    return Mode(values[-1], basis[0].copy(), slack)
