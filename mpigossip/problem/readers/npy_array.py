"""Load a .npy array of numbers, never through pickle."""

import io

import numpy as np

from mpigossip.problem.readers.source import Source
from mpigossip.support.arrays import Array


def is_npy(source: Source) -> bool:
    return source.data.startswith(np.lib.format.MAGIC_PREFIX)


def load_npy(source: Source) -> Array:
    if b"'|O'" in source.data[:128]:
        raise source.error(
            "the array holds pickled Python objects, which are never loaded; save plain numbers"
        )
    with source.parsing_as("a .npy array"):
        array: Array = np.lib.format.read_array(io.BytesIO(source.data), allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise source.error(f"the array holds {array.dtype}; save real numbers instead")
    return array
