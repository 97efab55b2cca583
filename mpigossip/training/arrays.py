"""A user's numpy arrays and torch tensors, seen as chunks of memory. torch is never imported."""

import sys
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError

FLOAT64, FLOAT32, FLOAT16, BFLOAT16 = range(len(core.FORMATS))
_RAW_TYPES = (np.float64, np.float32, np.uint16, np.uint16)
_SMALL_BYTES = 2**16  # below this, copying into a shared message costs less than sending apart
# Each chunk costs a round trip between hosts. On one host, chunks that fit in a cache can be four
# times slower than these, depending on which cores the ranks have.
_CHUNK_BYTES = 2**25
# A reference to some memory's owner, how to find that memory, and where it was at the start.
_Watch = tuple[Callable[[], Any], Callable[[Any], object], object]


class Unusable(Exception):
    """Its text says what was given."""


@dataclass(frozen=True, eq=False)
class _Entry:
    given: Any
    format: int
    view: Array  # of the same memory, which it does not keep alive


def new_chunk(format: int, numbers: Array) -> core.Chunk:
    """A copy of the numbers in this format, in memory of its own."""
    chunk = chunk_of(format, np.empty(numbers.size, _RAW_TYPES[format]))
    chunk.write(numbers)
    return chunk


def chunk_of(format: int, raw: Array) -> core.Chunk:
    return core.Chunk(format, [(core.extent(raw)[0], raw.size)], raw)


class Arrays:
    """It keeps none of the user's objects alive: `hold` must be called before `chunks` are used."""

    def __init__(self, given: list[Any]) -> None:
        entries = _distinct([entry for each in given if (entry := _examine(each, len(given) == 1))])
        if not entries:
            raise Unusable("no floating-point array (an iterator can be used only once)")
        self.forms = [
            f"{core.FORMATS[each.format]} array of shape {each.view.shape}" for each in entries
        ]
        self._watches = [watch for each in entries for watch in _watches(each.given)]
        # Strided memory goes through a contiguous copy.
        self.staged = [
            (each.view, np.empty(each.view.shape, each.view.dtype))
            for each in entries
            if not _is_plain(each.view)
        ]
        copies = (copy for _, copy in self.staged)
        memory = [
            (each.format, each.view if _is_plain(each.view) else next(copies)) for each in entries
        ]
        self.chunks = list(_cut(memory))

    def hold(self) -> list[Any]:
        """Checks that the memory is where it was. It stays alive as long as the answer does."""
        owners = []
        for reference, locate, place in self._watches:
            owner = reference()
            if locate(owner) != place and (owner is not None or locate is not _tensor_place):
                raise InputError(
                    "an array of this binding has been freed, resized or moved; keep the "
                    "arrays, change them only in place, or bind again"
                )
            owners.append(owner)
        for view, copy in self.staged:
            copy[...] = view
        return owners

    def write_back(self) -> None:
        for view, copy in self.staged:
            view[...] = copy


def flatten(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        given = given.values()
    elif (
        isinstance(given, np.ndarray | str | bytes)
        or _is_tensor(given)
        or not hasattr(given, "__iter__")
        or hasattr(given, "shape")
    ):
        return [given]
    return [array for each in given for array in flatten(each)]


def _is_tensor(given: Any) -> bool:
    return isinstance(given, getattr(sys.modules.get("torch"), "Tensor", ()))


def _is_plain(view: Array) -> bool:
    return view.flags.c_contiguous and view.flags.aligned


def _examine(given: Any, alone: bool) -> _Entry | None:
    """None for the integers of a state_dict, which are left as they are."""
    if _is_tensor(given):
        name, shape = str(given.dtype).removeprefix("torch."), tuple(given.shape)
        if given.device.type != "cpu":
            raise Unusable(
                f"a tensor on the device {given.device}, and only the CPU's memory can be "
                "sent, so move it with .cpu()"
            )
        if str(given.layout) != "torch.strided" or given.is_quantized:
            raise Unusable("a tensor that is sparse or quantized")
        address, strides = (
            given.data_ptr(),
            tuple(step * given.element_size() for step in given.stride()),
        )
    elif isinstance(given, np.ma.MaskedArray):
        raise Unusable(
            "a masked array, whose hidden entries would be averaged too, so give its .filled() copy"
        )
    elif isinstance(given, np.ndarray):
        name, shape, strides = str(given.dtype), given.shape, given.strides
        address = given.__array_interface__["data"][0]
    else:
        raise Unusable(f"a {type(given).__name__}")
    if name.startswith(("int", "uint", "bool")) and not alone:
        return None
    writable = given.flags.writeable if isinstance(given, np.ndarray) else True
    repeats = 0 not in shape and any(
        n > 1 and not step for n, step in zip(shape, strides, strict=True)
    )
    if name not in core.FORMATS or repeats or not writable:
        raise Unusable(
            f"a {'' if writable and not repeats else 'read-only '}{name} array of shape {shape}"
        )
    format = core.FORMATS.index(name)
    if 0 in shape:
        return _Entry(given, format, np.empty(shape, _RAW_TYPES[format]))
    interface = {
        "shape": shape,
        "strides": strides,
        "typestr": np.dtype(_RAW_TYPES[format]).str,
        "data": (address, False),
        "version": 3,
    }
    return _Entry(given, format, np.asarray(SimpleNamespace(__array_interface__=interface)))


def _distinct(entries: list[_Entry]) -> list[_Entry]:
    """Tied weights are averaged once. Any other overlap would be averaged twice."""
    if len(entries) < 2:
        return entries
    places = {
        (core.extent(each.view)[0], each.view.shape, each.view.strides, each.format): each
        for each in entries
        if each.view.size
    }
    earlier: list[tuple[int, Array]] = []
    spans = [(np.lib.array_utils.byte_bounds(each.view), each.view) for each in places.values()]
    for (low, high), view in sorted(spans, key=lambda span: span[0]):
        earlier = [(end, other) for end, other in earlier if end > low]
        if any(np.shares_memory(view, other) for _, other in earlier):
            raise Unusable("arrays that overlap in memory")
        earlier.append((high, view))
    return list(places.values()) or entries[:1]


def _tensor_place(tensor: Any) -> object:
    return tensor is not None and (tensor.data_ptr(), tensor.shape, tensor.dtype)


def _storage_place(storage: Any) -> object:
    return storage is not None and (storage.data_ptr(), storage.nbytes())


def _array_place(array: Any) -> object:
    return array is not None and core.extent(array)


def _watches(given: Any) -> Iterator[_Watch]:
    """A view may be dropped, as a state_dict's tensors are. Its memory's owner may not."""
    while isinstance(given, np.ndarray) and isinstance(given.base, np.ndarray):
        given = given.base
    if _is_tensor(given):
        yield weakref.ref(given), _tensor_place, _tensor_place(given)
        storage = weakref.ref(given.untyped_storage())
        # Before version 2.1, torch made a new object for the storage at every call.
        yield (
            storage if storage() else given.untyped_storage,
            _storage_place,
            _storage_place(given.untyped_storage()),
        )
    elif given.base is None:
        yield weakref.ref(given), _array_place, _array_place(given)
    else:  # the memory is another library's, and the array is what keeps it
        yield lambda: given, _array_place, _array_place(given)


def _cut(memory: list[tuple[int, Array]]) -> Iterator[core.Chunk]:
    """Large arrays are cut up, and small ones of one format share a chunk."""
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
