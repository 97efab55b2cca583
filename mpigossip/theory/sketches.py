"""The matrices S of Stochastic Dual Ascent: drawn by name, or supplied and checked."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from mpigossip.support.arrays import Array, Matrix
from mpigossip.support.errors import InputError
from mpigossip.theory.checks import as_matrix, require_seed, require_whole

# Row numbers (1-D) stand for those columns of the identity; anything 2-D is S itself.
Sketch = Matrix


def _rows(random: np.random.Generator, rows: int, width: int) -> Array:
    return random.choice(rows, width, replace=False)


def _gaussian(random: np.random.Generator, rows: int, width: int) -> Array:
    return random.standard_normal((rows, width))


_DRAWS: dict[str, Callable[[np.random.Generator, int, int], Array]] = {
    "coordinate": _rows,
    "block": _rows,
    "gaussian": _gaussian,
}


def sketch_stream(sketch: str | Iterable[Any], rows: int, tau: int, seed: int) -> Iterator[Sketch]:
    named = isinstance(sketch, str)
    if not isinstance(sketch, Iterable) or (named and sketch not in _DRAWS):
        raise InputError(
            f"sketch is {sketch!r}; use {', '.join(map(repr, _DRAWS))}, "
            "or an iterable of row-number arrays or matrices"
        )
    require_whole("tau", tau, 1, max(rows, 1))
    if tau != 1 and (not named or sketch == "coordinate"):
        raise InputError("tau is the width of a 'block' or 'gaussian' sketch; use one, or drop tau")
    if not isinstance(sketch, str):
        return (_checked(f"sketch {index}", given, rows) for index, given in enumerate(sketch))
    require_seed(seed)
    random = np.random.default_rng(seed)
    return (_DRAWS[sketch](random, rows, tau) for _ in count()) if rows else iter(())


def _checked(name: str, given: Any, rows: int) -> Sketch:
    if sparse.issparse(given) or np.ndim(given) > 1:
        matrix = as_matrix(name, given)
        if matrix.shape[0] != rows:
            raise InputError(f"{name} has shape {matrix.shape}; give it {rows} rows, as A has")
        return matrix
    numbers = np.atleast_1d(given)
    if numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0):
        raise InputError(f"{name} is not row numbers; use integers from 0, or a {rows}×q matrix")
    if numbers.size and numbers.max() >= rows:
        raise InputError(f"{name} names row {numbers.max()}; use rows 0 to {rows - 1}")
    return numbers.astype(np.intp)
