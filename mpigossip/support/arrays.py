"""Arrays: the names of their types, checks of a user's, and streams for those too large to hold."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpigossip.support.errors import InputError

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Offsets = NDArray[np.int64]
Summary = dict[str, Any]  # a JSON object, or a part of one; the manual has its keys
Matrix = Any  # a float64 ndarray or csr_array; scipy ships no types


def finite_floats(name: str, given: Any) -> Floats:
    """The user's array as float64, or a refusal that calls it `name`."""
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(given):
            raise TypeError
        array = np.asarray(array, float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} holds text, gaps, complex numbers or rows of unequal length; give real numbers"
        ) from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name}{place} is {array[tuple(place)]}; give finite numbers")
    return array


def finite_matrix(name: str, given: Any) -> Matrix:
    """As `finite_floats`, for a matrix. A sparse one stays so, and becomes a csr_array."""
    if hasattr(given, "sparse"):  # a DataFrame whose columns are all sparse
        given = given.sparse.to_coo()
    if hasattr(given, "tocsr"):
        from scipy.sparse import csr_array

        try:
            matrix = csr_array(with_checked_indices(given.copy()))
        except ValueError as error:
            raise InputError(
                f"{name} is not a valid sparse matrix ({error}); build it again"
            ) from None
        matrix.data = finite_floats(f"{name}.data", matrix.data)
        matrix.sum_duplicates()
    else:
        matrix = finite_floats(name, given)
    if matrix.ndim != 2:
        raise InputError(f"{name} has the shape {matrix.shape}; give a matrix, dense or sparse")
    return matrix


def with_checked_indices(matrix: Any) -> Any:
    """Returns the sparse matrix, or raises ValueError if its indices are not valid.

    scipy's compiled conversions trust the indices, and a damaged file's would crash them.
    """
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    return matrix


BLOCK_BYTES = 2**21  # about how much of a stream is read at once


class Stream:
    """Stands in for an array that is too large to hold, and gives slices of its rows on demand.

    `read(start, stop)` makes or fetches those rows.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, read: Callable[[int, int], Array]
    ) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        return self._read(*rows.indices(len(self))[:2])


def block_bounds(rows: Any) -> Iterator[tuple[int, int]]:
    """The start and the stop of each block of rows, which has about BLOCK_BYTES."""
    step = max(1, BLOCK_BYTES // max(1, rows.dtype.itemsize * math.prod(rows.shape[1:])))
    return ((start, min(start + step, len(rows))) for start in range(0, len(rows), step))


def blocks(rows: Array | Stream) -> Iterator[Array]:
    """A stream's rows in order, or an array as one block."""
    if not isinstance(rows, Stream):
        return iter([rows])
    return (rows[start:stop] for start, stop in block_bounds(rows))


def mapped(function: Callable[[Array], Array], rows: Array | Stream) -> Any:
    """Applies `function` to an array at once, or to a stream's rows as they are read.

    It must keep the shape and the type, and treat each row on its own.
    """
    if not isinstance(rows, Stream):
        return function(rows)
    return Stream(rows.shape, rows.dtype, lambda start, stop: function(rows[start:stop]))


def whole(rows: Array | Stream) -> Array:
    return rows[:] if isinstance(rows, Stream) else rows


def counting(length: int, dtype: Any, *trailing: int) -> Any:
    """The stream 1, 2, 3, …, `length`. Any `trailing` axes must have the length 1."""

    def read(start: int, stop: int) -> Array:
        return np.arange(start + 1, stop + 1, dtype=dtype).reshape(-1, *trailing)

    return Stream((length, *trailing), dtype, read)
