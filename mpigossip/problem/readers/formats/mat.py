"""A MATLAB file's adjacency matrix, at the top level or in a struct as SuiteSparse has it."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import matrices
from mpigossip.problem.readers.source import Source
from mpigossip.support.arrays import Array

_USUAL_NAMES = ("a", "adj", "adjacency", "network", "w")
_HEADER_BYTES, _COMPRESSED = 128, 15


def read(source: Source) -> Graph:
    with source.parsing_as("a MATLAB file"):
        _check_expansion(source)
        variables = dict(_matrices_in(scipy.io.loadmat(io.BytesIO(source.data))))
    squares = {name: m for name, m in variables.items() if m.shape[0] == m.shape[1] > 1}
    usual = [name for name in squares if name.rpartition(".")[2].lower() in _USUAL_NAMES]
    # SuiteSparse keeps further matrices in Problem.aux.
    chosen = ["Problem.A"] if "Problem.A" in squares else usual or list(squares)
    if len(chosen) != 1:
        listing = ", ".join(f"{n} ({m.shape[0]}×{m.shape[1]})" for n, m in variables.items())
        raise source.error(
            f"it has {'several square matrices' if chosen else 'no square matrix'} "
            f"({listing or 'no numbers at all'}); save the adjacency matrix alone"
        )
    if len(variables) > 1:
        source.note(f"the graph is the variable {chosen[0]}")
    matrix = squares[chosen[0]]
    if isinstance(matrix, np.ndarray):
        return matrices.from_dense(source, matrix)
    return matrices.from_sparse(source, matrix)


def _matrices_in(variables: dict[str, Array]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            fields = {f"{name}.{field}": value[field].item() for field in value.dtype.names}
            yield from _matrices_in(fields)
        elif value.dtype.kind in "biufc" and value.ndim == 2:
            yield name, value


def _check_expansion(source: Source) -> None:
    """scipy inflates each compressed variable whole, however large it turns out."""
    data, offset, expanded = source.data, _HEADER_BYTES, 0
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    while order and offset + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, offset)
        offset += 8 + length
        inflater = zlib.decompressobj()
        for start in range(offset - length, offset, 1 << 14) if kind == _COMPRESSED else ():
            expanded += len(inflater.decompress(data[start : min(start + (1 << 14), offset)]))
            source.require_modest_expansion(len(data), expanded)
