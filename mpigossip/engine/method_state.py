"""A method with its state on one rank. Runs, bindings and forecasts all drive methods by it."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import combinations
from weakref import WeakValueDictionary

import _mpigossip as core
import numpy as np

from mpigossip.exchange.world import raised_on_every_rank
from mpigossip.methods.base import BuiltIn, FastPath, Method, State
from mpigossip.methods.registry import spec_for
from mpigossip.network.interface import Network
from mpigossip.network.primitives.base import Call
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, users_code

# A method's entries may share memory, as when x is the first columns of a wider array. A checkpoint
# stores them apart, so it describes each such group: for each name, the byte at which the entry
# starts in the common row, followed by its strides within that row.
Views = dict[str, list[int]]


class MethodState:
    """Starts, steps, saves and restores a method.

    Ranks whose methods made different calls would wait for each other forever. Comparing the calls
    adds a collective to each, so only a user's method is checked, in `start` and its first step.

    Args:
        x: The first estimate, with a row for each node of this rank.
        network: What the method is given, if that is no plain `Network`.
        check_every_step: Whether to go on checking after the first step.

    Attributes:
        arrays: The `state` that the method is given.
        started: Weak references to the arrays that `start` left in the state. The method may hold
            views of those on itself, so `restore` fills them and does not replace them.
    """

    def __init__(
        self,
        method: Method,
        topology: Topology,
        x: Array,
        network: Network | None = None,
        check_every_step: bool = False,
    ) -> None:
        self.method, self.topology = method, topology
        self._spec = spec = spec_for(topology.settings)
        on_edges = len(topology.layout.ends), x.shape[1]
        self.arrays: State = {"x": x} | {name: np.zeros(on_edges) for name in spec.edge_state}
        self.started = WeakValueDictionary[str, Array]()
        on_arcs = [method.arc_state] if isinstance(method.arc_state, str) else method.arc_state
        self._rows = dict.fromkeys(spec.edge_state, "edge") | dict.fromkeys(on_arcs, "arc")
        self._network, self._name = network or Network(topology), type(method).__name__
        self._shape, self._dtype = x.shape, x.dtype
        self._first_step: int | None = None
        self._check_every_step = check_every_step and spec.own

    def rows_of(self, name: str) -> str:
        """What the entry has a row for: each "node", "edge" or "arc" of this rank."""
        return self._rows.get(name, "node")

    def by_rows(self, entries: State) -> State:
        """The entries under names such as `node_x`, which tell a layout how to gather them."""
        named = {f"{self.rows_of(name)}_{name}": entries[name] for name in sorted(entries)}
        return {name: np.ascontiguousarray(rows) for name, rows in named.items()}

    def calling(self) -> AbstractContextManager[None]:
        """The block in which `step` is called, so that an error shows the user's own frames."""
        return users_code(self.topology.world.rank) if self._spec.own else nullcontext()

    def start(self, iteration: int = 0) -> None:
        """Calls the method's `start`. The window that holds the iteration must have begun."""
        self.topology.begin_iteration(iteration, starting=True)
        with self.calling():
            self._call(self.method.start, checking=True)
            self.require_arrays()
        self.started.update(self.arrays)

    def step(self, iteration: int) -> None:
        """Calls the method's `step`. The caller must be inside `calling`."""
        self.topology.begin_iteration(iteration)
        if self._first_step is None:
            self._first_step = iteration
        self._call(self.method.step, self._check_every_step or iteration == self._first_step)

    def fast_path(self, origins: Floats, targets: Floats) -> FastPath | None:
        """The compiled kernel that does what `step` does, if the method has one.

        The kernel measures the error too, by `self.tracker`. `origins` and `targets` are those of a
        `Reference`.
        """
        if not isinstance(self.method, BuiltIn):
            return None
        self.tracker = core.Tracker(self.arrays["x"], origins, targets)
        self.tracker.measure()
        return self.method.fast_path(self.arrays, self.topology, self.tracker)

    def compiled_call(self) -> Call:
        """The call of a primitive that an iteration of the fast path stands for."""
        rows = self.arrays[self._spec.conserved]
        return Call(self._spec.primitives[0], rows.itemsize * rows.shape[1])

    def _call(self, function: Callable[[State, Network], object], checking: bool) -> None:
        """Calls `start` or `step`. If `checking`, the ranks compare each call that it makes."""
        topology = self.topology
        topology.checking = checking and self._spec.own
        try:
            answer = function(self.arrays, self._network)
            if self._check_every_step:  # a fault of one rank must show before the ranks compare
                self._require_estimate(function.__name__, answer)
                self.require_arrays()
        except Exception as error:
            # The other ranks are waiting to compare their next call, and so hear of this error.
            if self._check_every_step and not (topology.world.alone or raised_on_every_rank(error)):
                topology.require_in_step("an error", error)
            raise
        if topology.checking:
            topology.require_in_step(f"the end of {function.__name__}")
        self._require_estimate(function.__name__, answer)

    def _require_estimate(self, called: str, answer: object) -> None:
        """Refuses a call that has spoilt state["x"], and casts back an x of another type."""
        x = self.arrays.get("x")
        if not isinstance(x, np.ndarray):
            fault = f'left state["x"] as {type(x).__name__}'
        elif x.shape != self._shape or x.dtype.kind not in "biuf":
            fault = f'left state["x"] as a {x.dtype} array of shape {x.shape}'
        elif isinstance(answer, np.ndarray) and answer is not x:
            fault = "returned an array, which nothing reads"
        else:
            if type(x) is not np.ndarray or x.dtype != self._dtype or not x.flags.writeable:
                self.arrays["x"] = np.array(x, self._dtype)
            return
        raise InputError(
            f"in iteration {self.topology.iteration}, {self._name}.{called} {fault}; keep the "
            f'estimate in state["x"], as real numbers of shape {self._shape} on rank '
            f"{self.topology.world.rank}"
        )

    def require_arrays(self) -> None:
        """Every entry must be an array that can be undone, and sent to a checkpoint."""
        for name, array in self.arrays.items():
            per = self.rows_of(name)
            # These are numpy's kinds of numbers. Rows for arcs may also be records, of kind V.
            kinds = "biufc" if per == "node" else "biufcV"
            is_numeric = isinstance(array, np.ndarray) and array.dtype.kind in kinds
            rows = self.topology.layout.count(per)
            if not (isinstance(name, str) and is_numeric and array.shape[:1] == (rows,)):
                raise InputError(
                    f"{self._name} keeps state[{name!r}] with the shape {np.shape(array)}; give "
                    f"each entry a text name, and a numeric numpy array with a row for each {per} "
                    "of the rank. Name an entry in arc_state if it has a row for each arc, and "
                    "keep constants on self"
                )

    def snapshot(self) -> Callable[[], None]:
        """Returns a function that brings back the same arrays, with their present contents.

        It copies the arrays that own the memory, so that entries which are views stay so.
        """
        entries = dict(self.arrays)
        owners = {id(each): each for each in map(_owner, entries.values()) if each.flags.writeable}
        saved = [(owner, owner.copy()) for owner in owners.values()]

        def undo() -> None:
            for owner, contents in saved:
                owner[...] = contents
            self.arrays.clear()
            self.arrays.update(entries)

        return undo

    def kept(self) -> list[str]:
        """For `restore`: the entries that are still the arrays that `start` left."""
        return sorted(
            name for name, array in self.arrays.items() if self.started.get(name) is array
        )

    def views(self, kept: Collection[str]) -> list[Views]:
        """For `restore`: how entries share memory, unless `start` makes them do so again."""
        groups = [group for group in _overlapping(self.arrays) if not set(group) <= set(kept)]
        return [_describe_views(self.arrays, group) for group in groups]

    def restore(self, entries: State, kept: Sequence[str], all_views: Sequence[Views]) -> None:
        """Replaces the state by saved `entries`. It must be called after `start`.

        Args:
            kept: What `kept()` gave when they were saved. These arrays are filled in place, so that
                the method's views of them stay valid.
            all_views: What `views()` gave then. These entries share their memory again.
        """
        for views in all_views:
            _rebuild_views(entries, views)
        for name in set(kept).intersection(self.arrays).difference(*all_views):
            array, rows = self.arrays[name], entries[name]
            if array.flags.writeable and (array.shape, array.dtype) == (rows.shape, rows.dtype):
                array[...] = rows
                entries[name] = array
        self.arrays.clear()
        self.arrays.update(entries)
        self.started = WeakValueDictionary({name: entries[name] for name in kept})


def _owner(array: Array) -> Array:
    """The array whose memory this one is a view of."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _overlapping(state: State) -> list[list[str]]:
    """The names of the entries that share memory, in groups."""
    group_of = {name: [name] for name in sorted(state)}
    for first, second in combinations(group_of, 2):
        if second not in group_of[first] and np.shares_memory(state[first], state[second]):
            joined = sorted(group_of[first] + group_of[second])
            group_of |= dict.fromkeys(joined, joined)
    return [group for name, group in group_of.items() if group[0] == name and len(group) > 1]


def _extent(array: Array, place: list[int]) -> int:
    """The byte of the common row at which an entry ends. `place` is its item of `Views`."""
    offset, *strides = place
    spans = (stride * (length - 1) for stride, length in zip(strides, array.shape[1:], strict=True))
    return int(offset + sum(spans) + array.itemsize)


def _describe_views(state: State, group: Collection[str]) -> Views:
    """Describes a group of entries that share memory.

    The description holds for any number of rows only if row i of each entry lies within row i of
    one common array. Otherwise each name gets an empty list.
    """
    start = min(state[name].ctypes.data for name in group)
    views, shapes = {}, set()
    for name in group:
        array = state[name]
        # The stride of an axis of length 1 means nothing, and numpy may report any.
        row_stride, *strides = np.where(np.array(array.shape) > 1, array.strides, 0).tolist()
        views[name] = [array.ctypes.data - start, *strides]
        shapes.add((len(array), row_stride))
    row_bytes = max(_extent(state[name], views[name]) for name in group)
    rows, row_stride = shapes.pop()
    rows_are_common = not shapes and (rows == 1 or row_stride >= row_bytes)
    go_forward = min(map(min, views.values())) >= 0
    return views if rows_are_common and go_forward else {name: [] for name in group}


def _rebuild_views(state: State, views: Views) -> None:
    """Makes separate entries share their memory again."""
    used = max(_extent(state[name], place) for name, place in views.items())
    row_bytes = 16 * math.ceil(used / 16)  # so that every row is aligned for any dtype
    memory = np.zeros((1 + len(state[min(views)])) * row_bytes, np.uint8)
    for name, (offset, *strides) in views.items():
        rows = state[name]
        state[name] = np.ndarray(rows.shape, rows.dtype, memory, offset, (row_bytes, *strides))
        state[name][...] = rows
