"""The `network` of a method inside a Gossip."""

from collections.abc import Callable

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.network.interface import Network
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.mix import Mix
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array
from mpigossip.training.chunks import FLOAT16, FLOAT32, FLOAT64, chunk_of, new_chunk


class NarrowNetwork(Network):
    """For one node to a rank. `average`, `mix` and `shift` send the arrays' own format.

    `iteration` counts only the iterations of one set of arrays, so that each goes through the whole
    cycle of a method that has one.
    """

    def __init__(self, topology: Topology, format: int) -> None:
        super().__init__(topology)
        self._format, self._real = format, np.float64 if format == FLOAT64 else np.float32
        self.skipped = 0  # the Gossip's iterations that went to other arrays
        self.was_asked_iteration = False

    @property
    def iteration(self) -> int:
        self.was_asked_iteration = True
        return self._topology.iteration - self.skipped

    def _narrow(self, rows: Array) -> Array:
        if self._format < FLOAT16:
            return rows
        return np.asarray(new_chunk(self._format, rows).owner).reshape(rows.shape)

    def _widen(self, rows: Array) -> Array:
        if self._format < FLOAT16:
            return rows
        return chunk_of(self._format, rows).read().reshape(rows.shape)

    def average(self, rows: ArrayLike) -> Array:
        given, topology = self._checked("average", rows, self._real), self._topology
        averaging = self._enter(Average, given).planned()
        chunk = new_chunk(self._format, given)
        first, now = topology.window.start, topology.iteration
        core.ChunkAveraging(averaging).apply([chunk], first, now, now + 1, 0, False)
        return chunk.read().reshape(given.shape)

    def mix(self, rows: ArrayLike, unpack: Callable[[Array], ArrayLike] | None = None) -> Array:
        if unpack is not None:
            return super().mix(rows, unpack)
        given = self._checked("mix", rows, self._real)
        mix, sent = self._enter(Mix, given), self._narrow(given).reshape(1, -1)
        mixing, ghosts = mix.mixing, mix.ghosts_of(sent)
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


def common_format(chunks: list[core.Chunk]) -> int:
    """The format in which all their numbers can travel as one row."""
    formats = {chunk.format for chunk in chunks}
    return formats.pop() if len(formats) == 1 else min({FLOAT32, *formats})
