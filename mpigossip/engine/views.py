"""Entries of a user's state that share memory. They must still do so after an undo or a resume."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import combinations

import numpy as np

from mpigossip.methods.base import State
from mpigossip.support.arrays import Array

# For the entries that overlap: where each starts in a common row, and its strides along that row.
Views = dict[str, list[int]]


def _base(array: Array) -> Array:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def snapshot(state: State) -> Callable[[], None]:
    """Returns what brings back the same arrays, with the contents that they have now."""
    entries = dict(state)
    bases = {id(base): base for base in map(_base, entries.values()) if base.flags.writeable}
    saved = [(base, base.copy()) for base in bases.values()]

    def restore() -> None:
        for base, contents in saved:
            base[...] = contents
        state.clear()
        state.update(entries)

    return restore


def overlapping(state: State) -> list[list[str]]:
    """The names of the entries that share memory, in groups."""
    group_of = {name: [name] for name in sorted(state)}
    for first, second in combinations(group_of, 2):
        if group_of[first] is not group_of[second] and np.shares_memory(
            state[first], state[second]
        ):
            joined = sorted(group_of[first] + group_of[second])
            group_of |= dict.fromkeys(joined, joined)
    return [group for name, group in group_of.items() if group[0] == name and len(group) > 1]


def _extent(array: Array, place: list[int]) -> int:
    offset, *strides = place
    spans = (stride * (length - 1) for stride, length in zip(strides, array.shape[1:], strict=True))
    return int(offset + sum(spans) + array.itemsize)


def describe_views(state: State, group: Collection[str]) -> Views | None:
    """None unless they are all parts of the rows of one array, as then any shard can hold them."""
    start = min(state[name].ctypes.data for name in group)
    views = {}
    for name in group:
        array = state[name]
        along = zip(array.strides[1:], array.shape[1:], strict=True)
        views[name] = [array.ctypes.data - start, *(stride * (n > 1) for stride, n in along)]
    row = max(_extent(state[name], views[name]) for name in group)
    shapes = {(len(state[name]), state[name].strides[0] * (len(state[name]) > 1)) for name in group}
    rows, pitch = shapes.pop()
    is_regular = not shapes and (rows == 1 or pitch >= row) and min(map(min, views.values())) >= 0
    return views if is_regular else None


def rebuild_views(state: State, views: Views) -> None:
    """Makes separate entries share their memory again."""
    row = 16 * math.ceil(max(_extent(state[name], place) for name, place in views.items()) / 16)
    memory = np.zeros((1 + len(state[next(iter(views))])) * row, np.uint8)
    for name, (offset, *strides) in views.items():
        view: Array = np.ndarray(
            state[name].shape, state[name].dtype, memory, offset, (row, *strides)
        )
        view[...] = state[name]
        state[name] = view


def restore_entries(
    state: State, entries: State, kept: Sequence[str], all_views: Sequence[Views]
) -> None:
    """An array that the method has `kept` since `start` is filled in place, so its views stay."""
    for views in all_views:
        rebuild_views(entries, views)
    rebuilt = {name for views in all_views for name in views}
    for name in set(kept) & state.keys() - rebuilt:
        array, rows = state[name], entries[name]
        if array.flags.writeable and (array.shape, array.dtype) == (rows.shape, rows.dtype):
            array[...], entries[name] = rows, array
    state.clear()
    state.update(entries)
