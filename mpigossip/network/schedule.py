"""How a rank learns which edges each iteration samples."""

from __future__ import annotations

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import SCHEDULE
from mpigossip.network.layout import Layout
from mpigossip.network.python_samplers import LastingOutages, OwnSampler
from mpigossip.support.arrays import Indices, Offsets

AnySampler = core.Sampler | OwnSampler | LastingOutages


class Schedule:
    """The plain schedule, in which every rank draws the samples for itself, from the seed.

    In the subclasses only rank 0 needs a sampler. Building any schedule is collective.
    """

    def __init__(self, exchange: Exchange, sampler: AnySampler | None) -> None:
        self._exchange, self._sampler = exchange, sampler
        self.max_edges, self.fixed_size = exchange.world.share(
            None if sampler is None else (sampler.max_edges, sampler.fixed_size)
        )

    def samples(self, first: int, count: int) -> tuple[Indices, Offsets]:
        """Collective. As `Sampler.draw`, but the edges of other shards may be left out."""
        assert self._sampler is not None
        return self._sampler.draw(first, count)


class Broadcast(Schedule):
    """Rank 0 draws, and sends every rank the whole sample."""

    def samples(self, first: int, count: int) -> tuple[Indices, Offsets]:
        if self._exchange.world.is_root:
            ids, offsets = super().samples(first, count)
        else:
            # These offsets are right if all samples have one size. Otherwise rank 0's replace them.
            ids, offsets = None, np.arange(count + 1) * self.max_edges
        if not self.fixed_size:
            self._exchange.broadcast_schedule(offsets[1:])
        if ids is None:
            ids = np.empty(offsets[-1], np.int32)
        self._exchange.broadcast_schedule(ids)
        return ids, offsets


class Scatter(Schedule):
    """Rank 0 draws, and sends each rank the sampled edges that touch its shard."""

    def __init__(self, exchange: Exchange, sampler: AnySampler | None, layout: Layout) -> None:
        super().__init__(exchange, sampler)
        world = exchange.world
        self._edges = layout.overview.edges
        # Rank 0 must learn the two ranks of every edge. In `layout.ends`, an end on another rank is
        # stored as −1 − that rank. Each edge is reported once, by the owner of its first node.
        ranks = np.where(layout.ends >= 0, np.int32(world.rank), -1 - layout.ends)
        owned = layout.ends[:, 0] >= 0
        counts = layout.overview.owned_edge_counts
        all_ids = world.gather_rows(layout.edge_ids[owned], counts)
        all_ranks = world.gather_rows(ranks[owned], counts)
        self._splitter = None
        if all_ranks is not None:  # on rank 0
            edge_ranks = np.empty_like(all_ranks)
            edge_ranks[all_ids] = all_ranks
            self._splitter = core.SampleSplitter(edge_ranks, world.size)

    def samples(self, first: int, count: int) -> tuple[Indices, Offsets]:
        if self._splitter is None:
            (own,) = self._exchange.trade(SCHEDULE, {}, [0])
        else:
            own, *others = self._splitter.split(*super().samples(first, count))
            self._exchange.trade(SCHEDULE, dict(enumerate(others, 1)), [])
        return core.unpack_samples(own, count, self._edges)


def make_schedule(
    name: str | None, exchange: Exchange, layout: Layout, sampler: AnySampler | None, whole: bool
) -> Schedule:
    """Collective. The schedule that the option `name` asks for, or else a broadcast.

    `whole` says that this rank needs the sampled edges of other shards too.
    """
    if exchange.world.alone:
        return Schedule(exchange, sampler)
    if name == "scatter":
        return Scatter(exchange, sampler, layout)
    if name != "seeded":
        return Broadcast(exchange, sampler)
    if sampler is not None and not whole:
        sampler.focus_on(layout.edge_ids)
    return Schedule(exchange, sampler)
