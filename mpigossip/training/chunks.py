"""Memory cut into chunks, each of which is one message, and the numbers in them."""

from collections.abc import Iterator

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array

FLOAT64, FLOAT32, FLOAT16, BFLOAT16 = range(len(core.FORMATS))
RAW_TYPES = (np.float64, np.float32, np.uint16, np.uint16)
_SMALL_BYTES = 2**16  # below this, copying into a shared message costs less than sending apart
# Each chunk costs a round trip between hosts. On one host, chunks that fit in a cache can be four
# times slower than these, depending on which cores the ranks have.
_CHUNK_BYTES = 2**25


def new_chunk(format: int, numbers: Array) -> core.Chunk:
    """A copy of the numbers in this format, in memory of its own."""
    chunk = chunk_of(format, np.empty(numbers.size, RAW_TYPES[format]))
    chunk.write(numbers)
    return chunk


def chunk_of(format: int, raw: Array) -> core.Chunk:
    return core.Chunk(format, [(core.extent(raw)[0], raw.size)], raw)


def cut(memory: list[tuple[int, Array]]) -> Iterator[core.Chunk]:
    """Takes (format, array) pairs. Large arrays are cut up, and small ones share a chunk."""
    shared: dict[int, list[tuple[int, int]]] = {}
    filled: dict[int, int] = {}
    for format, array in memory:
        address, size = core.extent(array)
        if size >= _SMALL_BYTES:
            pieces = -(-size // _CHUNK_BYTES)
            step = -(-array.size // pieces)
            for start in range(0, array.size, step):
                yield core.Chunk(
                    format, [(address + start * array.itemsize, min(step, array.size - start))]
                )
        elif size:
            shared.setdefault(format, []).append((address, array.size))
            filled[format] = filled.get(format, 0) + size
            if filled[format] >= _CHUNK_BYTES:
                del filled[format]
                yield core.Chunk(format, shared.pop(format))
    yield from (core.Chunk(format, stretches) for format, stretches in shared.items())


class Row:
    """A copy of some chunks' numbers, as one row, to be changed and written back.

    `extreme` has the places of those that no sum can carry, such as a mask's −inf, or is None.
    Arithmetic would spoil them even if all ranks had the same, so they are put back.
    """

    def __init__(self, chunks: list[core.Chunk]) -> None:
        parts = [chunk.read() for chunk in chunks]
        self._chunks, self._replaced = chunks, False
        self.numbers = parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, "f"), *parts])
        self.extreme = core.extremes(self.numbers)
        self.extreme_values = self.numbers[slice(0) if self.extreme is None else self.extreme]

    def replace_extremes(self, substitutes: Array | None) -> None:
        """Takes them out of `numbers`, for the same entries of `substitutes`, or for zeros."""
        if self.extreme is not None:
            self.numbers[self.extreme] = 0 if substitutes is None else substitutes[self.extreme]
            self._replaced = True

    def write(self, numbers: Array) -> None:
        if self.extreme is not None:
            numbers, results = numbers.copy(), numbers[self.extreme]
            spoiled = self._replaced | ~np.isfinite(results)
            numbers[self.extreme] = np.where(spoiled, self.extreme_values, results)
        start = 0
        for chunk in self._chunks:
            chunk.write(numbers[start : start + chunk.count])
            start += chunk.count
