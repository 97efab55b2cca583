"""Checks on the numbers, vectors and matrices that callers hand to the theory."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from mpigossip.support.arrays import Floats, Matrix
from mpigossip.support.errors import InputError


def require_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if not isinstance(value, Integral) or int(value) < least or int(value) > (most or int(value)):
        allowed = f"from {least} to {most}" if most else f"of {least} or more"
        raise InputError(f"{name} is {value!r}; use a whole number {allowed}")


def require_seed(seed: object) -> None:
    require_whole("seed", seed, 0, 2**64 - 1)


def require_fraction(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is {value!r}; use a number above 0 and below 1")


def as_floats(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers; pass one") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity; make every entry finite")
    return values


def as_matrix(name: str, given: Any) -> Matrix:
    matrix = sparse.csr_array(given, copy=True) if sparse.issparse(given) else given
    if sparse.issparse(matrix):
        matrix.data = as_floats(name, matrix.data)
    else:
        matrix = as_floats(name, given)
    if matrix.ndim != 2:
        raise InputError(f"{name} has shape {matrix.shape}; pass a matrix, dense or sparse")
    return matrix


def as_system_matrix(given: Any) -> Matrix:
    matrix = as_matrix("A", given)
    if matrix.shape[1] == 0:
        raise InputError("A has no columns; give it one for each unknown")
    return matrix


def as_columns(name: str, given: Any, rows: int, one_for_each: str) -> Floats:
    """A vector, or several side by side, as a 2-D array."""
    values = as_floats(name, given)
    if values.ndim not in (1, 2) or len(values) != rows or 0 in values.shape[1:]:
        raise InputError(
            f"{name} has shape {values.shape}; give it {rows} entries, one for each {one_for_each}"
        )
    return values[:, None] if values.ndim == 1 else values
