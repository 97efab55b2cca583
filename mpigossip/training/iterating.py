"""Runs a scheduled method's iterations on chunks of a user's memory."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from weakref import WeakValueDictionary

import _mpigossip as core
import numpy as np

from mpigossip.engine.stepping import MethodCaller
from mpigossip.engine.views import describe_views, overlapping, restore_entries
from mpigossip.engine.windows import USUAL_EDGES, Windows
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.base import BuiltIn, Method, State
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.average import Average
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array
from mpigossip.support.errors import Caution, InputError
from mpigossip.training.chunks import Row
from mpigossip.training.narrow import NarrowNetwork, common_format
from mpigossip.training.tracks import Course, SavedTrack, Track

_AHEAD = Windows(first=16, worthwhile=2048, longest=2048)  # how far a binding plans


class ScheduledCourse(Course):
    def __init__(self, method: Method, topology: Topology) -> None:
        super().__init__()
        self.topology, self.spec = topology, spec_for(topology.settings)
        self._method, self._tracks = method, 0
        self._compiled = method.chunk_step(topology) if isinstance(method, BuiltIn) else None
        self._longest = max(1, USUAL_EDGES // max(1, topology.sampled_edges))
        # A user's method may have a use for infinities, as a maximum has, so it is given them.
        self.sets_extremes_aside = not (self.spec.own or self._compiled)

    def new_track(self, chunks: list[core.Chunk]) -> Track:
        if self._compiled:
            return _CompiledTrack(self, self._compiled)
        self._tracks += 1  # `start` may set constants on the method, which suit only these arrays
        method = self._method if self._tracks == 1 else copy.copy(self._method)
        return _RowTrack(self, method, common_format(chunks))

    def plan(self, last: int, ahead: bool) -> None:
        """Begins a window that reaches iteration `last` if it can, or looks further `ahead`."""
        stop = max(last, _AHEAD.at(self.done).stop) if ahead else last
        self.restore(self.done, self.done, min(stop, self.done + self._longest))

    def restore(self, done: int, first: int, stop: int) -> None:
        super().restore(done, first, stop)
        self.topology.begin_window(first, stop - first)
        if self._compiled and Average in self.spec.primitives and stop > first:
            self.topology[Average].planned()

    def notes(self) -> list[str]:
        topology, settings = self.topology, self.topology.settings
        if self.spec.own and topology.used and settings.drop and "drop" not in topology.honoured:
            return [Caution(f"{settings.method} never met a link, so `drop` had no effect")]
        return []


class _ScheduledTrack(Track):
    _apply: Callable[[list[core.Chunk], int, int, int, int, bool], None]  # as ChunkStep.apply

    def __init__(self, course: ScheduledCourse) -> None:
        self._course = course

    def run(self, chunks: list[core.Chunk], count: int, bound: bool) -> None:
        """Collective among partners, except that a coordinator sends each new window to all.

        If the chunks are `bound`, the plan looks ahead, and a pair swaps under either exchange.
        """
        course = self._course
        last, course.waiting = course.done + count, True
        try:
            while (done := course.done) < last:
                if done == course.stop:
                    course.plan(last, ahead=bound)
                stop = last if last < course.stop else course.stop
                self._apply(chunks, course.first, done, stop, self.position, bound)
                course.done = stop
                self.position += stop - done
        finally:
            course.waiting = False


class _CompiledTrack(_ScheduledTrack):
    """For a method that keeps no state: the core runs it in the user's own memory."""

    def __init__(self, course: ScheduledCourse, step: core.ChunkStep) -> None:
        super().__init__(course)
        self._apply, self.depends_on_history = step.apply, step.cyclic


class _RowTrack(_ScheduledTrack):
    """For any method: it sees all the numbers as one row, and keeps a state as large."""

    def __init__(self, course: ScheduledCourse, method: Method, format: int) -> None:
        super().__init__(course)
        self._method, self._name = method, type(method).__name__
        self._network = NarrowNetwork(course.topology, format)
        self._began, self._initial = 0, State()
        # The arrays that `start` left. Those that the method keeps may have views, or aliases.
        self._started = WeakValueDictionary[str, Array]()

    def _start(self, x: Array) -> None:
        course, self.state = self._course, {"x": x}
        self._began = course.done
        if course.spec.own and type(self._method).start is not Method.start:
            self._initial = {"x": x.copy()}
        self._caller = MethodCaller(self._method, self.state, course.topology, self._network)
        with self._caller.calling():
            self._caller.start(course.done)
        self._started = WeakValueDictionary(self.state)

    def _take_in(self, row: Row) -> None:
        """Gives the method the user's numbers, and starts it if they are its first."""
        state, x = self.state, row.numbers[None]
        if self._course.sets_extremes_aside:
            row.replace_extremes(state["x"][0] if state else None)
        if not state:
            return self._start(x)
        for name in self._course.spec.follow_x or ():
            state[name] = moved = state[name].copy()
            moved[:, : x.size] += x - state["x"]
        if state["x"] is self._started.get("x"):
            state["x"][...] = x
        else:
            state["x"] = x

    def _apply(
        self, chunks: list[core.Chunk], first: int, start: int, stop: int, position: int, _: bool
    ) -> None:
        if not chunks:
            return
        row, self._network.skipped = Row(chunks), start - position
        with nullcontext() if row.extreme is None else np.errstate(all="ignore"):
            self._take_in(row)
            with self._caller.calling():
                for iteration in range(start, stop):
                    self._caller.step(iteration)
        result = self.state["x"][0]
        if self._course.spec.own:
            self._require_sound(row, result)
        row.write(result)
        self.depends_on_history = len(self.state) > 1 or self._network.was_asked_iteration

    def _require_sound(self, row: Row, result: Array) -> None:
        topology = self._course.topology
        if topology.node_weights is not None and topology.used and Average not in topology.used:
            fault = f"{self._name} does not call network.average, so it cannot honour a weight"
            raise_on_every_rank(InputError(f"{fault}; call that, or leave the weight out"))
        if row.extreme is None or np.isnan(row.extreme_values).any():
            return
        if np.delete(np.isnan(result), row.extreme).any():
            raise InputError(
                f"{self._name} turned finite entries into NaN, in arrays that hold "
                f"{row.extreme_values[0]}; leave such arrays out, as of an attention mask"
            )

    def save(self) -> SavedTrack:
        saved, state = super().save(), self.state
        if state:
            self._caller.require_arrays()
        saved["began"], saved["initial"] = self._began, self._initial
        saved["kept"] = [name for name in state if state[name] is self._started.get(name)]
        for group in overlapping(state):
            if set(group) <= set(saved["kept"]):
                continue
            if not (views := describe_views(state, group)):
                raise InputError(
                    f"{self._name} cannot be saved, as state[{group[0]!r}] and state[{group[1]!r}] "
                    "share memory; keep a copy in one of them"
                )
            saved["views"].append(views)
        return saved

    def restore(self, saved: SavedTrack) -> None:
        super().restore(saved)
        self.state, began = {}, saved["began"]
        if not saved["state"]:
            return
        # `start` runs again, just as it did, since it may set constants on the method.
        self._course.restore(began, began, began + 1)
        self._network.skipped = began
        with np.errstate(all="ignore"):
            self._start((saved["initial"] or saved["state"])["x"].copy())
        restore_entries(self.state, saved["state"], saved["kept"], saved["views"])
        self._started = WeakValueDictionary({name: self.state[name] for name in saved["kept"]})
