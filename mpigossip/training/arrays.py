"""All the arrays of one step or binding, as chunks of the user's own memory."""

import sys
from typing import Any, cast

import _mpigossip as core
import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError
from mpigossip.training.chunks import Row, chunk_of, cut
from mpigossip.training.contents import Named, Unusable, is_module, tensors_of
from mpigossip.training.views import (
    Anchor,
    View,
    Whereabouts,
    anchors,
    tensor_place,
    version_counters,
    view_of,
)


class _FollowedModule:
    """A torch module, whose tensors are looked up anew at every step."""

    def __init__(self, name: str, module: Any) -> None:
        self._name, self._module = name or "model", module
        self._places: list[tuple[str, object]] = []
        self.views: list[View] = []

    def follow(self, tensors: list[Any]) -> bool:
        """Adds its tensors to the list, and says whether any has been replaced or moved."""
        found = list(tensors_of(self._module, self._name))
        tensors += [tensor for _, tensor in found]
        places = [(name, tensor_place(tensor)) for name, tensor in found]
        if places == self._places:
            return False
        found.sort(key=lambda named: named[0])
        self.views = [view_of(name, tensor, alone=False) for name, tensor in found]
        self._places = places
        return True


class Arrays:
    """It keeps only modules alive. So `hold` must be called before the `chunks` are used.

    `forms` describes the arrays, for comparing with another rank's. It is replaced by a new list
    only if a module's shapes or types change. `shapes` has just the averaged ones, without keys.
    """

    def __init__(self, given: list[Named]) -> None:
        self._parts: list[View | _FollowedModule] = []
        self._modules: list[_FollowedModule] = []
        self._anchors: list[Anchor] = []
        self._counters: list[Any] = []
        self.forms: list[str] = []
        for name, each in given:
            if is_module(each):
                self._modules.append(_FollowedModule(name, each))
                self._parts.append(self._modules[-1])
                self._modules[-1].follow([])
                self.whereabouts = Whereabouts.of(each)
            else:
                self._parts.append(view := view_of(name, each, alone=len(given) == 1))
                if view.format is not None:
                    self._anchors += anchors(each)
                    self._counters += version_counters(each)
                    self.whereabouts = Whereabouts.of(each, core.extent(view.memory)[0])
        self._lay_out()

    def _lay_out(self) -> None:
        self._laid_out = False
        views = [
            view
            for part in self._parts
            for view in ([part] if isinstance(part, View) else part.views)
            if view.format is not None or view.name
        ]
        averaged = _distinct([view for view in views if view.format is not None])
        if not averaged:
            raise Unusable("no floating-point array", "an iterator can be used only once")
        untied = set(averaged)
        forms = [
            view.describe() + ", tied to another" * (view.format is not None and view not in untied)
            for view in views
            if view.name or view in untied
        ]
        self.forms = self.forms if forms == self.forms else forms
        self.shapes, self._averaged = [view.kind() for view in averaged], averaged
        self._spared: list[tuple[Array, Array]] = []  # memory, and the numbers that it must keep
        self._staged: list[tuple[Array, Array]] = []  # strided memory, and a contiguous copy of it
        plain = []
        for view in averaged:
            memory = view.memory
            if not (memory.flags.c_contiguous and memory.flags.aligned):
                memory = np.empty(memory.shape, memory.dtype)
                self._staged.append((view.memory, memory))
            plain.append((cast(int, view.format), memory))
        self.chunks = list(cut(plain))
        self.needs_finishing = bool(self._staged or self._counters or self._modules)
        self._laid_out = True

    def masks(self) -> list[Array]:
        """The arrays that have entries such as −inf."""
        return [
            view.memory
            for view in self._averaged
            if Row([chunk_of(view.format or 0, view.memory.copy())]).extreme is not None
        ]

    def spare(self, masks: list[Array]) -> None:
        """No step changes these arrays, until the user has."""
        self._spared = [(memory, memory.copy()) for memory in masks]
        self.needs_finishing = True

    def hold(self) -> list[Any]:
        """Checks that the memory is where it was. It stays alive as long as the answer does."""
        owners: list[Any] = []
        for find_owner, locate, place in self._anchors:
            owner = find_owner()
            if (locate is not tensor_place) if owner is None else (locate(owner) != place):
                raise InputError(
                    "an array of this binding has been freed, resized or moved; keep the arrays "
                    "and change them only in place, or bind again, or bind their torch module"
                )
            owners.append(owner)
        if self._modules:
            self._follow_modules(owners)
        for memory, copy in self._staged:
            copy[...] = memory
        if self._spared:
            self._spared = [pair for pair in self._spared if pair[0].tobytes() == pair[1].tobytes()]
        return owners

    def _follow_modules(self, owners: list[Any]) -> None:
        try:
            for module in self._modules:
                if module.follow(owners):
                    self._laid_out = False
            if not self._laid_out:
                self._lay_out()
        except Unusable as fault:
            self._laid_out = False
            raise InputError(f"the bound module now has {fault.given}; {fault.cure}") from None

    def finish_writing(self, owners: list[Any]) -> None:
        """Follows a write to the chunks, and tells autograd of it. `owners` is from `hold`."""
        for memory, copy in self._staged + self._spared:
            memory[...] = copy
        if tensors := self._counters + owners[len(self._anchors) :]:
            increment_version = sys.modules["torch"].autograd.graph.increment_version
            for tensor in tensors:
                increment_version(tensor)


def _distinct(views: list[View]) -> list[View]:
    """Tied weights are averaged once. Any other overlap would be averaged twice."""
    if len(views) < 2:
        return views
    by_place: dict[object, View] = {}
    for view in views:
        memory = view.memory
        place = core.extent(memory)[0], memory.shape, memory.strides, view.format
        by_place.setdefault(place if memory.size else view, view)
    earlier: list[tuple[int, Array]] = []
    arrays = [view.memory for view in by_place.values() if view.memory.size]
    spans = [(np.lib.array_utils.byte_bounds(array), array) for array in arrays]
    for (low, high), array in sorted(spans, key=lambda span: span[0]):
        earlier = [(end, other) for end, other in earlier if end > low]
        if any(np.shares_memory(array, other) for _, other in earlier):
            raise Unusable("arrays that overlap in memory", "give each number only once")
        earlier.append((high, array))
    return list(by_place.values())
