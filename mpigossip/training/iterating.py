"""Runs a scheduled method's iterations on chunks of a user's memory."""

from collections.abc import Callable
from contextlib import nullcontext

import _mpigossip as core
import numpy as np

from mpigossip.engine.stepping import MethodCaller
from mpigossip.engine.windows import USUAL_EDGES
from mpigossip.methods.base import Method, State
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.average import Average
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError
from mpigossip.training.chunks import Row
from mpigossip.training.narrow import NarrowNetwork, common_format
from mpigossip.training.tracks import Course, Track

_FIRST_WINDOW, _LONGEST_WINDOW = 16, 2048  # when planning ahead


class ScheduledCourse(Course):
    def __init__(self, method: Method, topology: Topology) -> None:
        super().__init__()
        self.method, self.topology, self.spec = method, topology, spec_for(topology.settings)
        self._longest = max(1, USUAL_EDGES // max(1, topology.sampled_edges))
        # A user's method may have a use for infinities, as a maximum has, so it is given them.
        self.sets_extremes_aside = not (self.spec.own or self.spec.stateless)

    def new_track(self, chunks: list[core.Chunk]) -> Track:
        if self.spec.sparse:
            return _CompiledTrack(self)
        if self.spec.stateless:
            return _ChunkTrack(self)
        return _RowTrack(self, common_format(chunks))

    def plan(self, last: int, ahead: bool) -> None:
        """Begins a window that reaches iteration `last` if it can, or looks further `ahead`."""
        length = min(max(_FIRST_WINDOW, self.done), _LONGEST_WINDOW) if ahead else 0
        self._begin_window(self.done, self.done + min(max(last - self.done, length), self._longest))

    def _begin_window(self, first: int, stop: int) -> None:
        self.first, self.stop = first, stop
        self.topology.begin_window(first, stop - first)
        if self.spec.sparse and stop > first:
            self.topology[Average].planned()

    def restore(self, done: int, first: int, stop: int) -> None:
        """The same window is planned again, so that the plans to come cost what they would have."""
        self.done = done
        self._begin_window(first, stop)


class _ScheduledTrack(Track):
    # Takes the chunks, the start and the stop as places in the window, and whether they are bound.
    _apply: Callable[[list[core.Chunk], int, int, bool], None]

    def __init__(self, course: ScheduledCourse) -> None:
        self._course = course

    @property
    def state(self) -> State:
        return {}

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
                self._apply(chunks, done - course.first, stop - course.first, bound)
                course.done = stop
                self.position += stop - done
        finally:
            course.waiting = False

    def restore(self, chunks: list[core.Chunk], state: State) -> None:
        pass


class _CompiledTrack(_ScheduledTrack):
    """For a method that only averages: the core does that in the user's own memory."""

    depends_on_history = False

    def __init__(self, course: ScheduledCourse) -> None:
        super().__init__(course)
        self._apply = core.ChunkAveraging(course.topology[Average].plan.averaging).apply


class _ChunkTrack(_ScheduledTrack):
    """For a method that keeps no state and treats each column alone: it sees a chunk at a time."""

    def __init__(self, course: ScheduledCourse) -> None:
        super().__init__(course)
        formats = range(len(core.FORMATS))
        self._networks = [NarrowNetwork(course.topology, format) for format in formats]

    @property
    def depends_on_history(self) -> bool:
        return any(network.was_asked_iteration for network in self._networks)

    @np.errstate(over="ignore", invalid="ignore")
    def _apply(self, chunks: list[core.Chunk], start: int, stop: int, bound: bool) -> None:
        course = self._course
        for iteration in range(course.first + start, course.first + stop):
            course.topology.begin_iteration(iteration)
            for chunk in chunks:
                row, network = Row([chunk]), self._networks[chunk.format]
                network.skipped = course.done - self.position
                state = {"x": row.numbers[None]}
                course.method.step(state, network)
                row.write(state["x"][0])


class _RowTrack(_ScheduledTrack):
    """For any method: it sees all the numbers as one row, and keeps a state as large."""

    def __init__(self, course: ScheduledCourse, format: int) -> None:
        super().__init__(course)
        self._network = NarrowNetwork(course.topology, format)
        self._caller: MethodCaller | None = None
        self._followers = course.spec.follow_x or ()

    @property
    def state(self) -> State:
        return self._caller.state if self._caller else {}

    @property
    def depends_on_history(self) -> bool:
        return len(self.state) > 1 or self._network.was_asked_iteration

    def _take_in(self, row: Row) -> MethodCaller:
        """Gives the method the user's numbers, and starts it if they are its first."""
        course, state = self._course, self.state
        if course.sets_extremes_aside:
            row.replace_extremes(state["x"][0] if state else None)
        x = row.numbers[None]
        if self._caller is None:
            self.began = course.done
            self._caller = MethodCaller(course.method, {"x": x}, course.topology, self._network)
            with self._caller.calling():
                self._caller.start(course.done)
            return self._caller
        for name in self._followers:
            state[name] = moved = state[name].copy()
            moved[:, : x.size] += x - state["x"]
        state["x"] = x
        return self._caller

    def _apply(self, chunks: list[core.Chunk], start: int, stop: int, bound: bool) -> None:
        if not chunks:
            return
        row, first = Row(chunks), self._course.first
        self._network.skipped = self._course.done - self.position
        with nullcontext() if row.extreme is None else np.errstate(all="ignore"):
            caller = self._take_in(row)
            with caller.calling():
                for iteration in range(first + start, first + stop):
                    caller.step(iteration)
        result = np.ascontiguousarray(caller.state["x"][0])
        if row.extreme is not None and not self._course.sets_extremes_aside:
            self._require_unspoiled(row, result)
        row.write(result)

    def _require_unspoiled(self, row: Row, result: Array) -> None:
        spoiled = np.isnan(result)
        spoiled[row.extreme] = False
        if spoiled.any() and not np.isnan(row.extreme_values).any():
            raise InputError(
                f"{type(self._course.method).__name__} turned finite entries into NaN, in arrays "
                f"that hold {row.extreme_values[0]}; leave such arrays out, as of an attention mask"
            )

    def restore(self, chunks: list[core.Chunk], state: State) -> None:
        course, self._caller = self._course, None
        if not state:
            return
        # `start` runs again, at its own iteration, since it may set constants on the method.
        course.restore(self.began, self.began, self.began + 1)
        self._network.skipped = self.began
        with np.errstate(all="ignore"):
            self._take_in(Row(chunks))
        self.state.clear()
        self.state.update(state)
