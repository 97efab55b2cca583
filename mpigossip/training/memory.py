"""A user's memory: a view of one array or tensor, whether it has moved, and its chunks.

A *chunk* is the numbers that share one message. Views and chunks hold addresses, and keep no memory
alive. torch is never imported here: a program that has tensors has imported it already.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError

FLOAT64, FLOAT32, FLOAT16, BFLOAT16 = range(len(core.FORMATS))
RAW_TYPES = (np.float64, np.float32, np.uint16, np.uint16)  # that hold each of those formats
_SMALL_BYTES = 2**16  # below this, copying into a shared message costs less than sending apart
# Each chunk costs a round trip between hosts. On one host, chunks that fit in a cache can be four
# times slower than these, depending on which cores the ranks have.
_CHUNK_BYTES = 2**25

# Returns an object, or None once the user has dropped it.
Reference = Callable[[], Any]
# The owner of some memory, the function that tells where that is, and where it was when bound.
Anchor = tuple[Reference, Callable[[Any], object], object]


class Unusable(InputError):
    """This rank has given what cannot be used. The arguments say what it is, and the cure."""

    def __str__(self) -> str:
        given, cure = self.args
        return f"this rank gave {given}; {cure}"


def is_torch(given: object, kind: str = "Tensor") -> bool:
    """Whether it is a "Tensor", a "Parameter" or a "Module"."""
    package = sys.modules.get("torch" if kind == "Tensor" else "torch.nn")
    return isinstance(given, getattr(package, kind, ()))


@dataclass(eq=False)
class View:
    """One array or tensor of a user's."""

    name: str  # the keys that lead to it, such as "['head']['bias']" or "model.head.bias"
    dtype: str
    format: int | None  # its place in core.FORMATS, or None for integers
    memory: Array  # of the format's raw type
    version_counters: list[Any]  # for `tell_autograd`: one if it is a tensor's memory, or none
    parameter: Reference | None = None  # if it is a torch parameter, and so can be frozen
    is_buffer: bool = False  # of a torch module

    def describe(self) -> str:
        under = f" under {self.name}" if self.name else ""
        return f"{self.dtype} numbers of shape {self.memory.shape}{under}"


def view_of(name: str, given: Any) -> View:
    """Raises Unusable unless it is a plain array or CPU tensor, of real numbers."""
    under = f" under {name}" if name else ""
    if given is None:
        raise Unusable(f"None{under}", "leave it out, or for a gradient, call backward() first")
    if isinstance(given, np.ma.MaskedArray):
        raise Unusable(f"a masked array{under}", "its hidden entries would count: give .filled()")
    if isinstance(given, np.ndarray):
        (address, read_only), strides = given.__array_interface__["data"], given.strides
    elif not is_torch(given):
        cure = "give numpy arrays, CPU tensors or a torch module, alone or in lists and dicts"
        raise Unusable(f"a {type(given).__name__}{under}", cure)
    elif _has_plain_storage(given):
        address, read_only = given.data_ptr(), False
        strides = tuple(step * given.itemsize for step in given.stride())
    else:
        raise Unusable(
            f"a {type(given).__name__} on the device {given.device}{under}, with no plain storage "
            "in the CPU's memory",
            "give a dense CPU tensor that holds its own numbers, as from .cpu(), .to_dense() or a "
            "DTensor's .to_local(), and run a lazy module once first",
        )

    dtype, shape = _name_of(given.dtype), tuple(given.shape)
    format = core.FORMATS.index(dtype) if dtype in core.FORMATS else None
    if format is None and not dtype.startswith(("int", "uint", "bool")):
        cure = f"convert them to one of {', '.join(core.FORMATS)}, in this machine's byte order"
        raise Unusable(f"{dtype} numbers{under}", cure)
    memory = np.empty(0, f"u{given.itemsize}" if format is None else RAW_TYPES[format])
    if 0 in shape:
        return View(name, dtype, format, memory.reshape(shape), [])
    # This makes a numpy array at the user's address, with no reference to the memory's owner.
    place = {"shape": shape, "strides": strides, "data": (address, read_only)}
    memory = np.asarray(SimpleNamespace(__array_interface__=memory.__array_interface__ | place))
    # A stride of 0 repeats one number, as after `expand`.
    if format is not None and (read_only or 0 in memory.squeeze().strides):
        raise Unusable(f"a read-only array{under}", "give a copy of it")
    return View(name, dtype, format, memory, _version_counters(given))


@cache  # as numpy takes some microseconds to write one
def _name_of(dtype: object) -> str:
    return str(dtype).removeprefix("torch.")


def _has_plain_storage(tensor: Any) -> bool:
    """A sparse tensor or a wrapper such as DTensor has none, and FSDP shrinks a tensor's."""
    try:
        tensor.detach().as_strided(tensor.shape, tensor.stride())  # which checks the bounds
        is_stored = tensor.untyped_storage().data_ptr() or not tensor.numel()
    except (RuntimeError, TypeError, ValueError):
        return False
    return bool(is_stored and tensor.is_cpu and not tensor.is_neg())


def _version_counters(given: Any) -> list[Any]:
    """An empty tensor that shares the version counter of a tensor, or of a `.numpy()` of one.

    It outlives the tensors of a state_dict, and keeps no memory alive.
    """
    while isinstance(given, np.ndarray):
        given = given.base
    if not is_torch(given) or given.is_inference():
        return []
    counter = given.detach()
    counter.data = counter.new_empty(0)
    return [counter]


def tell_autograd(version_counters: list[Any]) -> None:
    """After this, autograd refuses a `backward` that needs those tensors' earlier numbers."""
    if version_counters:
        increment_version = sys.modules["torch"].autograd.graph.increment_version
        for counter in version_counters:
            increment_version(counter)


def tensor_place(tensor: Any) -> object:
    """Where a tensor's numbers are and how they are laid out, to compare with a later answer."""
    try:
        return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
    except (RuntimeError, ValueError):  # it has no storage
        return None


def _storage_place(storage: Any) -> object:
    return storage.data_ptr(), storage.nbytes()


def _array_place(array: Any) -> object:
    return core.extent(array), array.strides


def owner_of(given: Any) -> Any:
    """A tensor's storage, or the array that a numpy view was taken from."""
    if is_torch(given):
        return given.untyped_storage()
    return owner_of(given.base) if isinstance(given.base, np.ndarray) else given


def anchors_of(given: Any) -> list[Anchor]:
    """The anchors by which a later call can tell that this array's memory is still in place.

    A view may be dropped, as a state_dict's tensors are. The owner of its memory may not.
    """
    owner = owner_of(given)
    if is_torch(given):
        return [
            (_tensor_reference(given), tensor_place, tensor_place(given)),
            (weakref.ref(owner), _storage_place, _storage_place(owner)),
        ]
    # If the memory is another library's, only this array keeps it alive, so it is held.
    reference = weakref.ref(owner) if owner.base is None else lambda: owner
    return [(reference, _array_place, _array_place(owner))]


def _tensor_reference(tensor: Any) -> Reference:
    """A reference that does not keep the tensor alive for long. Where it can be, it is a weak one.

    torch refuses to swap a tensor that has a weak reference, and a module may swap its own.
    So such a tensor is held, until a call finds that nothing else holds it.
    """
    swapping = sys.modules["torch"].__future__.get_swap_module_params_on_conversion()
    if not (swapping or is_torch(tensor, "Parameter")):
        return weakref.ref(tensor)
    held = [tensor, object()]  # the second shows the count of a thing that only this list holds

    def find() -> Any:
        if sys.getrefcount(held[0]) == sys.getrefcount(held[1]):
            held[0] = None
        return held[0]

    return find


def chunk_of(format: int, raw: Array) -> core.Chunk:
    """The chunk of a contiguous array, which it keeps alive."""
    return core.Chunk(format, [(core.extent(raw)[0], raw.size)], raw)


def new_chunk(format: int, numbers: Array) -> core.Chunk:
    """A copy of the numbers in this format, in memory of its own."""
    chunk = chunk_of(format, np.empty(numbers.size, RAW_TYPES[format]))
    chunk.write(numbers)
    return chunk


def cut(arrays: list[tuple[Any, Array]]) -> Iterator[core.Chunk]:
    """Cuts up the large arrays, and lets small ones share a chunk.

    It takes (format, contiguous array) pairs. A method's saved state has its columns in the order
    of the chunks, so that must not change.
    """
    shared: dict[int, list[tuple[int, int]]] = {}  # by format: each array's address and length
    filled = [0] * len(RAW_TYPES)  # the bytes of those
    for format, array in arrays:
        address, size = core.extent(array)
        if size >= _SMALL_BYTES:
            for piece in np.array_split(array.reshape(-1), -(-size // _CHUNK_BYTES)):
                yield chunk_of(format, piece)
        elif size:
            shared.setdefault(format, []).append((address, array.size))
            filled[format] += size
            if filled[format] >= _CHUNK_BYTES:
                filled[format] = 0
                yield core.Chunk(format, shared.pop(format))
    for format, stretches in shared.items():
        yield core.Chunk(format, stretches)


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
        if self.extreme is not None:
            self.extreme_values = self.numbers[self.extreme]

    def replace_extremes(self, substitutes: Array | None) -> None:
        """Replaces the extreme numbers by the same entries of `substitutes`, or else by zeros."""
        if self.extreme is not None:
            self.numbers[self.extreme] = 0 if substitutes is None else substitutes[self.extreme]
            self._replaced = True

    def write(self, numbers: Array) -> None:
        """Writes a row to the chunks. Extremes that were replaced, or end non-finite, come back."""
        if self.extreme is not None:
            numbers, results = numbers.copy(), numbers[self.extreme]
            spoiled = self._replaced | ~np.isfinite(results)
            numbers[self.extreme] = np.where(spoiled, self.extreme_values, results)
        start = 0
        for chunk in self._chunks:
            chunk.write(numbers[start : start + chunk.count])
            start += chunk.count
