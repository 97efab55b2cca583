"""numpy's, scipy's and MATLAB's files of arrays. None is ever read through pickle."""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpigossip.inputs.source import Source
from mpigossip.support.arrays import with_checked_indices

_SPARSE_PARTS = "data|indices|indptr|row|col|offsets|format|shape"


def load_arrays(source: Source) -> dict[str, Any]:
    """What an .npy or .npz file holds, by name, and never through pickle.

    The one array of an .npy file has the name "", and so has a sparse matrix in an archive.
    """
    with source.parsing_as("an .npy array or a zip archive of such"):
        if source.data.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(source.data)).infolist()
            source.require_modest_expansion(sum(member.file_size for member in members))
            if not all(member.filename.endswith(".npy") for member in members):
                raise source.error(
                    "this is a zip archive or a spreadsheet workbook; unpack it, or save the "
                    "sheet as CSV, and pass that file"
                )
        try:
            loaded = np.load(io.BytesIO(source.data), allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise source.error(
                "it holds pickled Python objects, which are never loaded; save plain numbers or "
                "texts, and a sparse matrix as the arrays data, indices, indptr and shape"
            ) from None
        if not {"data", "shape"} < arrays.keys():
            return arrays
        from scipy import sparse

        if "format" in arrays:
            matrix = sparse.load_npz(io.BytesIO(source.data))
        else:
            parts = arrays["data"], arrays["indices"], arrays["indptr"]
            matrix = sparse.csr_array(parts, tuple(arrays["shape"]))
        others = {
            name: array for name, array in arrays.items() if not re.fullmatch(_SPARSE_PARTS, name)
        }
        return others | {"": with_checked_indices(matrix)}


def only_array(source: Source) -> Any:
    """The one array of numbers, dense or sparse, that an .npy or .npz file holds."""
    arrays = load_arrays(source)
    name = "" if "" in arrays else next(iter(arrays), "")
    if (name and len(arrays) > 1) or arrays[name].dtype.kind not in "biufc":
        raise source.error(
            f"it holds no one array of numbers ({', '.join(list(arrays)[:10])}); save one with "
            "numpy.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    return arrays[name]


def load_matlab(source: Source) -> Any:
    """The adjacency matrix, at the top level or in a struct as SuiteSparse has it."""
    from scipy.io import loadmat

    with source.parsing_as("a MATLAB file"):
        _check_expansion(source)
        variables = dict(_matrices_in(loadmat(io.BytesIO(source.data))))
    squares = [name for name, m in variables.items() if m.shape[0] == m.shape[1] > 1]
    usual = [name for name in squares if re.search(r"(?i)\b(a|adj|adjacency|network|w)$", name)]
    chosen = ["Problem.A"] if "Problem.A" in squares else usual or squares
    if len(chosen) != 1:
        raise source.error(
            f"it has {'several square matrices' if chosen else 'no square matrix'} among "
            f"{list(variables)}; save the adjacency matrix alone"
        )
    if len(variables) > 1:
        source.note(f"the graph is the variable {chosen[0]}")
    return variables[chosen[0]]


def _matrices_in(variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            yield from _matrices_in(
                {f"{name}.{key}": value[key].item() for key in value.dtype.names}
            )
        elif value.dtype.kind in "biufc" and value.ndim == 2:
            yield name, value


def _check_expansion(source: Source) -> None:
    """scipy inflates each compressed variable whole, however large it turns out."""
    data, offset, expanded = source.data, 128, 0  # the variables follow a header of 128 bytes
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    while order and offset + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, offset)
        offset += 8 + length
        variable, inflater = io.BytesIO(data[offset - length : offset]), zlib.decompressobj()
        while kind == 15 and (block := variable.read(1 << 14)):  # 15 is a compressed variable
            expanded += len(inflater.decompress(block))
            source.require_modest_expansion(expanded)
