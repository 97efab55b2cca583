"""All the arrays of one step or binding: which they are, and how each of them travels."""

import weakref
import zlib
from collections.abc import Mapping, MappingView, Set
from itertools import starmap
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError
from mpigossip.training.memory import (
    Anchor,
    Row,
    Unusable,
    View,
    anchors_of,
    chunk_of,
    cut,
    is_torch,
    owner_of,
    tell_autograd,
    tensor_place,
    view_of,
)

# An array or a torch module, after the keys that lead to it, such as "['head']['bias']".
Named = tuple[str, Any]

# The roles that a floating-point array can have. Saved states hold these words.
ORDINARY = "ordinary"
FROZEN = "frozen"  # a parameter that is not trained: it does not travel
CONSTANT = "constant"  # a buffer that no step has moved yet: rounding must not move it either
UNCOMPRESSED = "uncompressed"  # a buffer or a mask, which a compressor's error would spoil

# The relative change in a CONSTANT array that is put down to rounding, by the bytes of a number.
# It is some 16 units of the last binary digit. In numbers of two bytes, every change is real.
_ROUNDING = {8: 4e-15, 4: 2e-6, 2: 0}
# The ends of torch's names for variances, in its normalising layers and in its optimisers.
_VARIANCES = ("running_var", "exp_avg_sq", "square_avg")


def flatten(given: Any, name: str = "") -> list[Named]:
    """The arrays and modules in what a user gave, in an order that is the same on every rank."""
    if isinstance(given, Set) and not isinstance(given, MappingView):
        raise Unusable("a set", "its order differs from rank to rank, so give a list or a dict")
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str):
        raise Unusable("(name, array) pairs", "give dict(...) of them, or the module itself")
    if hasattr(given, "param_groups"):
        raise Unusable("an optimiser", "give its .param_groups, or the module itself")
    if _is_parameter_group(given):
        return flatten(given["params"], name)
    if isinstance(given, Mapping):
        by_name = {f"{name}[{_key_text(key)}]": value for key, value in given.items()}
        if len(by_name) < len(given) or any(map(is_torch, given)):
            raise Unusable(
                "a dict whose keys are tensors, or other objects that ranks cannot match",
                "use names or numbers as keys, as an optimiser's state_dict()['state'] does",
            )
        entries = sorted(by_name.items())
    elif _is_collection(given):
        entries = [(name, value) for value in given]
    else:
        return [(name, given)]
    return [found for inner_name, value in entries for found in flatten(value, inner_name)]


def _key_text(key: object) -> str:
    """A dict's key as text. A numpy number reads as the Python number that it equals."""
    return repr(key.item() if isinstance(key, np.generic) else key)


def _is_collection(given: object) -> bool:
    if isinstance(given, str | bytes) or is_torch(given) or is_torch(given, "Module"):
        return False
    return hasattr(given, "__iter__") and not hasattr(given, "shape")


def _is_parameter_group(given: object) -> bool:
    """One of an optimiser's `param_groups`, whose other entries are its settings."""
    if not (isinstance(given, dict) and isinstance(given.get("params"), list)):
        return False
    has_settings = "lr" in given or any(isinstance(value, float | int) for value in given.values())
    return has_settings and all(map(is_torch, given["params"]))


def _tensors_of(name: str, module: Any) -> list[Named]:
    """The parameters and the buffers that its state_dict has, found several times as quickly."""
    found, skipped = [], module._non_persistent_buffers_set
    for table in (module._parameters, module._buffers):
        for key, tensor in table.items():
            if tensor is not None and key not in skipped:
                found.append((f"{name}.{key}", tensor))
    for key, child in module._modules.items():
        if child is not None:
            found += _tensors_of(f"{name}.{key}", child)
    return found


def _module_view(name: str, tensor: Any) -> View:
    """The view of a module's tensor, which is either a parameter or a buffer."""
    view = view_of(name, tensor)
    view.is_buffer = not is_torch(tensor, "Parameter")
    view.parameter = None if view.is_buffer else lambda: tensor
    return view


class Arrays:
    """The arrays that `flatten` found. Of those, it keeps only the modules alive.

    An array's *form* is its name, type and shape, as text. memory.py defines views and chunks.

    Once they have their `roles`, a step calls `hold`, changes the `chunks`, and calls `finish`.

    Attributes:
        views: All the arrays.
        floats: Those that can be averaged, with tied weights once.
        forms: A description of each view. The list is replaced only if a module's forms change.
        frozen: The places in `floats` of the parameters that were frozen at the last `hold`.
        chunks: Of all that travels. The first `compressible` of them may be compressed.
        landmark: A weak reference to one owner of their memory, and an address in that. It tells
            these arrays from others of the same forms.
    """

    def __init__(self, given: list[Named]) -> None:
        self._parts: list[Any] = []  # a View, or a name and a module
        self._anchors: list[Anchor] = []
        for name, each in given:
            if is_torch(each, "Module"):
                self._parts.append((name or "model", each))
                self.landmark = weakref.ref(each), id(each)
                continue
            view = view_of(name, each)
            self._parts.append(view)
            if view.format is not None:
                anchors = anchors_of(each)
                self._anchors += anchors
                self.landmark = weakref.ref(owner_of(each)), core.extent(view.memory)[0]
                if is_torch(each, "Parameter"):
                    view.parameter = anchors[0][0]
        self._modules = [part for part in self._parts if isinstance(part, tuple)]
        self.forms: list[str] = []
        self._list_views()
        self._find_frozen()

    def _module_places(self) -> list[object]:
        """A list that changes whenever a module's tensor is replaced, or moves in memory."""
        return [
            (name, id(tensor), tensor_place(tensor))
            for named_module in self._modules
            for name, tensor in _tensors_of(*named_module)
        ]

    def _list_views(self) -> None:
        """Makes `views`, `floats` and `forms` anew, from the tensors that the modules have now."""
        self.views: list[View] = []
        for part in self._parts:
            if isinstance(part, View):
                self.views.append(part)
            else:
                self.views += starmap(_module_view, sorted(_tensors_of(*part)))
        self.floats = _distinct([view for view in self.views if view.format is not None])
        self.parameters = {place: v.parameter for place, v in enumerate(self.floats) if v.parameter}
        self._places = self._module_places()
        forms = [view.describe() for view in self.views]
        forms.append(f"{len(self.floats)} arrays to average, counting tied ones once")
        if forms != self.forms:
            self.forms, self.roles = forms, [ORDINARY] * len(self.floats)
            self.frozen = set(self.parameters)  # so that at first only `requires_grad` counts

    def _find_frozen(self) -> None:
        """Updates `frozen`, the parameters that require no gradient.

        One that was not frozen before and still has a gradient is only paused, as in a GAN.
        """
        self.frozen = {
            place
            for place, find in self.parameters.items()
            if not getattr(find(), "requires_grad", True)
            and (place in self.frozen or find().grad is None)
        }

    def extremes(self) -> dict[int, int]:
        """By place in `floats`, a checksum of where an array has entries such as −inf, if any."""
        found = {}
        for place, view in enumerate(self.floats):
            if place not in self.frozen:
                row = Row([chunk_of(view.format or 0, np.ascontiguousarray(view.memory))])
                if row.extreme is not None:
                    found[place] = zlib.crc32(row.extreme.data)
        return found

    def choose_roles(self, compressing: bool) -> None:
        """Gives each array the role that suits it now, and lays them out."""
        masks = self.extremes() if compressing else {}
        for place, view in enumerate(self.floats):
            if place in self.frozen:
                self.roles[place] = FROZEN
            elif compressing and (view.is_buffer or place in masks):
                self.roles[place] = UNCOMPRESSED
            else:
                self.roles[place] = CONSTANT if view.is_buffer else ORDINARY
        self.lay_out()

    def lay_out(self) -> None:
        """Cuts the arrays into chunks, as their roles say."""
        self._staged = []  # strided memory, and a contiguous copy of it
        self._constants = {}  # by place in `floats`, the bytes before the step
        self._variances = []  # the bits of each, and a mask of all but the sign
        self._counters: list[Any] = []
        compressible, uncompressed = list[Any](), list[Any]()
        for place, view in enumerate(self.floats):
            role, memory = self.roles[place], view.memory
            if role == FROZEN:
                continue
            if not (memory.flags.c_contiguous and memory.flags.aligned):
                memory = memory.copy()
                self._staged.append((view.memory, memory))
            (uncompressed if role == UNCOMPRESSED else compressible).append((view.format, memory))
            if role == CONSTANT:
                self._constants[place] = memory.tobytes()
            if view.name.removesuffix("']").endswith(_VARIANCES):
                bits = view.memory.view(f"u{memory.itemsize}")
                self._variances.append((bits, np.array(np.iinfo(bits.dtype).max >> 1, bits.dtype)))
            self._counters += view.version_counters
        self.chunks = list(cut(compressible))
        self.compressible = len(self.chunks)
        self.chunks += cut(uncompressed)
        self.needs_finishing = bool(self._staged or self._variances or self._counters)

    def hold(self) -> list[Any]:
        """Readies the arrays for a step, and checks that their memory is where it was.

        Returns the owners of that memory. The caller keeps them, so that it stays alive.
        """
        owners = []
        for find_owner, locate, place in self._anchors:
            owner = find_owner()
            # A tensor may be gone, as long as its storage is not.
            is_sound = locate is tensor_place if owner is None else locate(owner) == place
            if not is_sound:
                raise InputError(
                    "an array of this binding has been freed, resized or moved; keep the arrays "
                    "and change them only in place, or bind again, or bind their torch module"
                )
            owners.append(owner)
        if self._modules and self._module_places() != self._places:
            self._list_views()
            self.lay_out()
        if self.parameters:
            self._find_frozen()
        if self.needs_finishing:
            for strided, copy in self._staged:
                copy[...] = strided
            for constant in self._constants:
                self._constants[constant] = self.floats[constant].memory.tobytes()
        return owners

    def finish(self) -> None:
        """Completes a step, after the chunks have been written.

        It copies back the strided arrays, undoes any rounding of the constants, keeps variances
        from being negative, and tells autograd that the tensors have changed.
        """
        for strided, copy in self._staged:
            strided[...] = copy
        for place, old_bytes in list(self._constants.items()):
            after = self.floats[place].memory
            if after.tobytes() == old_bytes:
                continue
            before = np.frombuffer(old_bytes, after.dtype).reshape(after.shape)
            if np.allclose(after, before, _ROUNDING[after.itemsize], atol=0, equal_nan=True):
                after[...] = before
            else:  # the ranks differ in it, so it is averaged like any other
                self.roles[place] = ORDINARY
                del self._constants[place]
        # A step can take a variance past zero. It then loses its sign bit: to clip it would be
        # worse, as layers and optimisers divide by it.
        for bits, all_but_sign in self._variances:
            bits &= all_but_sign
        tell_autograd(self._counters)


def _distinct(views: list[View]) -> list[View]:
    """Keeps one view of each set of tied weights, which have the very same memory.

    Any other overlap is refused, since those numbers would be averaged twice.
    """
    if len(views) < 2:
        return views
    by_place: dict[object, View] = {}
    for view in views:
        array = view.memory
        place = core.extent(array)[0], array.shape, array.strides, view.format
        by_place.setdefault(place if array.size else view, view)
    # The arrays are swept by address. These are the ones that may reach further, with their ends.
    earlier: list[tuple[int, Array]] = []
    spans = [(np.lib.array_utils.byte_bounds(v.memory), v.memory) for v in by_place.values()]
    for (low, high), array in sorted(spans, key=lambda span: span[0]):
        earlier = [(end, other) for end, other in earlier if end > low]
        if any(np.shares_memory(array, other) for _, other in earlier):
            raise Unusable("arrays that overlap in memory", "give each number only once")
        earlier.append((high, array))
    return list(by_place.values())
