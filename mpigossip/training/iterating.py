"""Runs a method's iterations on chunks of a user's memory."""

from collections.abc import Callable
from typing import Any

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.engine.stepping import MethodCaller
from mpigossip.engine.windows import USUAL_EDGES
from mpigossip.methods.base import BuiltIn, Method
from mpigossip.methods.block import Block
from mpigossip.network.primitives import Network
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array
from mpigossip.training.arrays import FLOAT16, FLOAT32, FLOAT64, chunk_of, new_chunk

_FIRST_WINDOW, _LONGEST_WINDOW = 16, 2048  # when planning ahead


class NarrowNetwork(Network):
    """For one node to a rank. `average`, `mix` and `shift` send numbers in the arrays' format."""

    def __init__(self, topology: Topology, format: int) -> None:
        super().__init__(topology)
        self._format, self._real = format, np.float64 if format == FLOAT64 else np.float32

    def _narrow(self, rows: Array) -> Array:
        return (
            rows
            if self._format < FLOAT16
            else new_chunk(self._format, rows).owner.reshape(rows.shape)
        )

    def _widen(self, rows: Array) -> Array:
        return (
            rows
            if self._format < FLOAT16
            else chunk_of(self._format, rows).read().reshape(rows.shape)
        )

    def average(self, rows: ArrayLike) -> Array:
        given, topology = self._enter("average", rows, self._real), self._topology
        chunk = new_chunk(self._format, given)
        core.ChunkAveraging(topology.averaging()).apply([chunk], topology.place, topology.place + 1)
        return self._widen(chunk.owner).reshape(given.shape)

    def mix(self, rows: ArrayLike, unpack: Callable[[Array], ArrayLike] | None = None) -> Array:
        if unpack is not None:
            return super().mix(rows, unpack)
        given, mixing = self._enter("mix", rows, self._real), self._topology.neighbours.mixing
        sent = self._narrow(given).reshape(1, -1)
        ghosts = np.empty((mixing.ghosts, sent.size), sent.dtype)
        mixing.halo.copy(sent.view(np.uint8), ghosts.view(np.uint8))
        weights = mixing.multiply(np.zeros((1, mixing.ghosts)), np.eye(mixing.ghosts))
        gaps = self._widen(ghosts)
        gaps -= self._widen(sent)
        return np.asarray(
            given + np.einsum("g,gd->d", weights[0].astype(self._real), gaps).reshape(given.shape)
        )

    def shift(self, rows: ArrayLike, hop: int) -> Array:
        given = np.asarray(rows)
        if given.dtype != self._real:
            return super().shift(given, hop)
        return self._widen(super().shift(self._narrow(given), hop))


class Memory:
    """What a method keeps between the steps of one set of arrays."""

    caller: MethodCaller | None = None


class Iterations:
    """The one sequence of iterations that all steps of a Gossip go along."""

    def __init__(self, method: Method, topology: Topology) -> None:
        self._method, self._topology = method, topology
        self.done = self._first = self._stop = 0  # and the planned window
        self._longest = max(1, USUAL_EDGES // max(1, topology.sampled_edges))
        self._compiled = (
            core.ChunkAveraging(topology.plan.averaging) if type(method) is Block else None
        )

    def run(self, chunks: list[core.Chunk], count: int, memory: Memory, bound: bool) -> None:
        """Collective among partners, except that a coordinator sends each new window to all.

        If the chunks are `bound`, the plan looks ahead, and a pair swaps under either exchange.
        """
        last = self.done + count
        while (done := self.done) < last:
            if done == self._stop:
                ahead = min(max(_FIRST_WINDOW, done), _LONGEST_WINDOW) if bound else 0
                self._first, self._stop = done, done + min(max(last - done, ahead), self._longest)
                self._topology.begin_window(done, self._stop - done)
                if self._compiled:
                    self._topology.averaging()
            stop = last if last < self._stop else self._stop
            if self._compiled:
                self._compiled.apply(chunks, done - self._first, stop - self._first, bound)
            elif isinstance(self._method, BuiltIn) and self._method.stateless:
                self._run_by_chunk(chunks, range(done, stop))
            elif chunks:
                self._run_on_whole(chunks, range(done, stop), memory)
            self.done = stop

    def _run_by_chunk(self, chunks: list[core.Chunk], iterations: range) -> None:
        for iteration in iterations:
            self._topology.begin_iteration(iteration)
            for chunk in chunks:
                state = {"x": chunk.read()[None]}
                self._method.step(state, NarrowNetwork(self._topology, chunk.format))
                chunk.write(state["x"])

    def _run_on_whole(self, chunks: list[core.Chunk], iterations: range, memory: Memory) -> None:
        """The method sees all the numbers as one row."""
        x, fresh = np.concatenate([chunk.read() for chunk in chunks])[None], memory.caller is None
        if memory.caller is None:
            formats = {chunk.format for chunk in chunks}
            format = formats.pop() if len(formats) == 1 else min(FLOAT32, *formats)
            memory.caller = MethodCaller(
                self._method, {"x": x}, self._topology, NarrowNetwork(self._topology, format)
            )
        caller, state = memory.caller, memory.caller.state
        follow_x: Any = self._method.follow_x if isinstance(self._method, BuiltIn) else ()
        for name in () if fresh else follow_x:
            state[name] = state[name] + (x - state["x"])
        state["x"] = x
        with caller.calling():
            if fresh:
                caller.start(iterations[0])
            for iteration in iterations:
                caller.step(iteration)
        pieces = np.split(state["x"][0], np.cumsum([chunk.count for chunk in chunks])[:-1])
        for chunk, piece in zip(chunks, pieces, strict=True):
            chunk.write(piece)
