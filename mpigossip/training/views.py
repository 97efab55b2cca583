"""One numpy array or torch tensor of a user's: a view of its memory, and whether that has moved."""

import sys
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.training.chunks import RAW_TYPES
from mpigossip.training.contents import Unusable, is_tensor

_USABLE = "give numpy arrays, CPU tensors or a torch module, alone or in lists and dicts"


@dataclass(frozen=True, eq=False)
class View:
    name: str
    format: int | None  # None for integers, which are left as they are
    memory: Array  # the user's, which it does not keep alive

    def kind(self) -> str:
        """Saved states hold this text."""
        return f"{core.FORMATS[self.format or 0]}{list(self.memory.shape)}"

    def describe(self) -> str:
        under = f" under {self.name}" if self.name else ""
        if self.format is None:
            return f"an array of integers{under}"
        return f"a {core.FORMATS[self.format]} array of shape {self.memory.shape}{under}"


class _Memory(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    address: int
    read_only: bool


def view_of(name: str, given: Any, alone: bool) -> View:
    """Integers are refused only if they are given `alone`."""
    try:
        memory = _tensor_memory(given) if is_tensor(given) else _array_memory(given)
        dtype, shape = str(given.dtype).removeprefix("torch."), memory.shape
        if dtype.startswith(("int", "uint", "bool")) and not alone:
            return View(name, None, np.empty(0))
        if dtype not in core.FORMATS:
            swapped = dtype.startswith(("<f", ">f"))
            target = "this machine's byte order" if swapped else f"one of {', '.join(core.FORMATS)}"
            raise Unusable(f"a {dtype} array of shape {shape}", f"convert it to {target}")
        steps = zip(shape, memory.strides, strict=True)
        repeats = 0 not in shape and any(length > 1 and not step for length, step in steps)
        if repeats or memory.read_only:
            raise Unusable(f"a read-only {dtype} array of shape {shape}", "give a copy of it")
    except Unusable as fault:
        raise Unusable(fault.given + (name and f" under {name}"), fault.cure) from None
    format = core.FORMATS.index(dtype)
    if 0 in shape:
        return View(name, format, np.empty(shape, RAW_TYPES[format]))
    interface = {
        "shape": shape,
        "strides": memory.strides,
        "typestr": np.dtype(RAW_TYPES[format]).str,
        "data": (memory.address, False),
        "version": 3,
    }
    return View(name, format, np.asarray(SimpleNamespace(__array_interface__=interface)))


def _array_memory(given: object) -> _Memory:
    if given is None:
        raise Unusable("None", "leave it out, or if it is a gradient, call backward() first")
    if isinstance(given, np.ma.MaskedArray):
        raise Unusable("a masked array", "its hidden entries would count, so give a .filled() copy")
    if not isinstance(given, np.ndarray):
        raise Unusable(f"a {type(given).__name__}", _USABLE)
    return _Memory(given.shape, given.strides, *given.__array_interface__["data"])


def _tensor_memory(tensor: Any) -> _Memory:
    if tensor.device.type != "cpu":
        raise Unusable(
            f"a tensor on the device {tensor.device}",
            "only the CPU's memory can be sent, so move it with .cpu()",
        )
    if str(tensor.layout) != "torch.strided" or tensor.is_quantized or tensor.is_nested:
        raise Unusable("a tensor that is sparse, quantized or nested", "give a dense one")
    if not _has_plain_storage(tensor):
        raise Unusable(
            f"a {type(tensor).__name__} with no plain storage",
            "give a tensor that holds its own numbers, such as a DTensor's .to_local(), and run a "
            "lazy module once first",
        )
    strides = tuple(step * tensor.element_size() for step in tensor.stride())
    return _Memory(tuple(tensor.shape), strides, tensor.data_ptr(), read_only=False)


def _has_plain_storage(tensor: Any) -> bool:
    """A wrapper such as DTensor has none, and FSDP frees a tensor's by shrinking it."""
    try:
        storage, steps = tensor.untyped_storage(), zip(tensor.shape, tensor.stride(), strict=True)
        last = tensor.storage_offset() + sum((length - 1) * step for length, step in steps)
        holds_all = storage.data_ptr() and storage.nbytes() > last * tensor.element_size()
    except (RuntimeError, ValueError):
        return False
    return bool(holds_all or not tensor.numel()) and not tensor.is_neg()


class Anchor(NamedTuple):
    """Where some memory was when it was bound."""

    owner: Callable[[], Any]  # returns None once the user has dropped it
    locate: Callable[[Any], object]
    place: object


def tensor_place(tensor: Any) -> object:
    try:
        return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
    except (RuntimeError, ValueError):
        return None


def _storage_place(storage: Any) -> object:
    return storage.data_ptr(), storage.nbytes()


def _array_place(array: Any) -> object:
    return core.extent(array), array.strides


def owner_of(given: Any) -> Any:
    """The array that a numpy view was taken from, or else what was given."""
    while isinstance(given, np.ndarray) and isinstance(given.base, np.ndarray):
        given = given.base
    return given


def anchors(given: Any) -> Iterator[Anchor]:
    """A view may be dropped, as a state_dict's tensors are. Its memory's owner may not."""
    owner = owner_of(given)
    if is_tensor(owner):
        yield Anchor(_tensor_reference(owner), tensor_place, tensor_place(owner))
        storage = weakref.ref(owner.untyped_storage())
        # Before version 2.1, torch made a new object for the storage at every call.
        find = storage if storage() is not None else owner.untyped_storage
        yield Anchor(find, _storage_place, _storage_place(find()))
    elif owner.base is None:
        yield Anchor(weakref.ref(owner), _array_place, _array_place(owner))
    else:  # the memory is another library's, and the array is what keeps it
        yield Anchor(lambda: owner, _array_place, _array_place(owner))


def _tensor_reference(tensor: Any) -> Callable[[], Any]:
    """torch refuses to swap a tensor that has a weak reference, and a module may swap its own.

    So such a tensor is held, until a call finds that nothing else holds it.
    """
    torch = sys.modules["torch"]
    swapping = getattr(torch.__future__, "get_swap_module_params_on_conversion", bool)()
    if not (swapping or isinstance(tensor, torch.nn.Parameter)):
        return weakref.ref(tensor)
    held = [tensor, object()]

    def find() -> Any:
        if sys.getrefcount(held[0]) == sys.getrefcount(held[1]):
            held[0] = None
        return held[0]

    return find


class Whereabouts(NamedTuple):
    """Tells one array or module from another, without keeping it alive."""

    owner: Callable[[], Any]  # of its memory
    address: int

    @classmethod
    def of(cls, given: Any, address: int = 0) -> "Whereabouts":
        owner = owner_of(given)
        owner = owner.untyped_storage() if is_tensor(owner) else owner
        return cls(weakref.ref(owner), address)

    def is_alive_beside(self, other: "Whereabouts") -> bool:
        owner = self.owner()
        return owner is not None and (owner is not other.owner() or self.address != other.address)


def version_counters(given: Any) -> Iterator[Any]:
    """An empty tensor that shares the version counter of a tensor, or of a `.numpy()` of one.

    It outlives the tensors of a state_dict, and keeps no memory alive.
    """
    owner = owner_of(given)
    tensor = owner if is_tensor(owner) else owner.base
    if is_tensor(tensor) and not tensor.is_inference():
        counter = tensor.detach()
        counter.data = counter.new_empty(0)
        yield counter
