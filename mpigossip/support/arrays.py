"""Names for the types of arrays, and streams, which stand in for arrays too large to hold."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Offsets = NDArray[np.int64]
Summary = dict[str, Any]  # a JSON object, or a part of one; the manual has its keys
Matrix = Any  # a float64 ndarray or csr_array; scipy ships no types


BLOCK_BYTES = 2**21


class Stream:
    """Stands in for an array. Only its shape and type, and slices of its rows, can be had."""

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, read: Callable[[int, int], Array]
    ) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        return self._read(*rows.indices(len(self))[:2])


def block_bounds(rows: Any) -> Iterator[tuple[int, int]]:
    step = max(1, BLOCK_BYTES // max(1, rows.dtype.itemsize * math.prod(rows.shape[1:])))
    return ((start, min(start + step, len(rows))) for start in range(0, len(rows), step))


def blocks(rows: Array | Stream) -> Iterator[Array]:
    """A stream's rows in order, or an array as one block."""
    if not isinstance(rows, Stream):
        return iter([rows])
    return (rows[start:stop] for start, stop in block_bounds(rows))


def mapped(function: Callable[[Array], Array], rows: Array | Stream) -> Any:
    """`function` must keep the shape and the type, and treat each row on its own."""
    if not isinstance(rows, Stream):
        return function(rows)
    return Stream(rows.shape, rows.dtype, lambda start, stop: function(rows[start:stop]))


def whole(rows: Array | Stream) -> Array:
    return rows[:] if isinstance(rows, Stream) else rows


def counting(length: int, dtype: Any, *trailing: int) -> Any:
    """The stream 1, 2, 3, …"""

    def read(start: int, stop: int) -> Array:
        return np.arange(start + 1, stop + 1, dtype=dtype).reshape(-1, *trailing)

    return Stream((length, *trailing), dtype, read)
