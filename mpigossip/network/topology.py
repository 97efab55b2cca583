"""One rank's connections during a run: the machinery behind each primitive of `Network`.

Each part is built when it is first used, so a method pays nothing for one that it never calls.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import MONITOR
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.network.layout import Layout
from mpigossip.network.neighbours import Neighbours
from mpigossip.network.plan import Plan
from mpigossip.network.sampling.own import OwnSampler
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError

_SHIFTS_KEPT = 64


class Call(NamedTuple):
    primitive: str
    row_bytes: int
    hop: int = 0


class Topology:
    """Building one is collective, and is set-up: it is not metered.

    `primitives` names those that the method may call. `sampler` is given as `Plan` takes it.
    `tables` has this shard's rows of any `node_weights`, `edge_mixing` and `edge_arcs`.
    """

    def __init__(
        self,
        exchange: Exchange,
        layout: Layout,
        settings: Settings,
        primitives: Collection[str],
        sampler: core.Sampler | OwnSampler | None,
        tables: dict[str, Array],
        with_duals: bool = False,
    ) -> None:
        self.exchange, self.layout, self.settings = exchange, layout, settings
        self.node_weights: Floats | None = tables.get("node_weights")
        self.directed = "edge_arcs" in tables
        self.iteration = self.draws = 0  # the iteration that is running, and its random draws
        self.used: set[str] = set()  # the primitives that have been called
        self.calls: list[Call] | None = None  # a forecast has each call noted here
        self.checking = False  # whether each call is checked against the other ranks'
        self._first, self._count, self._planned = 0, 1, False
        self._delay, self._slept = (settings.slow or {}).get(exchange.world.rank, 0), False
        self._own_sampler = sampler if isinstance(sampler, OwnSampler) else None
        self._shifts: dict[int, tuple[core.RowCopy, Array, Array]] = {}
        self.sampled_edges = self.edges_per_rank = 0  # in an iteration, at most
        if "average" in primitives:
            schedule = settings.schedule
            if self._own_sampler and schedule != "seeded" and not exchange.world.is_root:
                sampler = None
            self.plan = Plan(exchange, layout, sampler, schedule, self.node_weights, with_duals)
            self.sampled_edges = self.plan.schedule.max_edges
            self.edges_per_rank = self.plan.edges_per_rank
        if "mix" in primitives or "push" in primitives:
            self.neighbours = Neighbours(exchange.transport, layout, settings.seed, tables)
        if "shift" in primitives:
            layout.share_owners()

    def begin_window(self, first: int, count: int) -> None:
        self._first, self._count, self._planned = first, count, False

    def begin_iteration(self, iteration: int) -> None:
        self.iteration, self.draws, self._slept = iteration, 0, False

    @property
    def place(self) -> int:
        """Of the running iteration, in its window."""
        return self.iteration - self._first

    def averaging(self) -> core.Averaging:
        """Collective at the first call in a window, which draws and plans its samples."""
        if not self._planned:
            if self._own_sampler:
                self._draw_own_samples(self._own_sampler)
            self.plan.prepare(self._first, self._count)
            self._planned = True
        return self.plan.averaging

    def _draw_own_samples(self, sampler: OwnSampler) -> None:
        """Before the plan, so that no rank is left waiting inside it for a sampler that failed."""
        world = self.exchange.world
        if self.settings.schedule == "seeded":
            digest = sampler.draw_ahead(self._first, self._count)
            if not self.exchange.all_agree(digest, MONITOR):
                fault = f"the sampler {sampler.name} gave different edges on different ranks"
                raise_on_every_rank(InputError(f"{fault}; draw only from the rng that it is given"))
            return
        failure = None
        try:
            if world.is_root:
                sampler.draw_ahead(self._first, self._count)
        except InputError as error:
            failure = str(error)
        if not self.exchange.all_agree(failure is None, MONITOR) or failure:
            raise_on_every_rank(InputError(world.share(failure)))

    @property
    def is_slow(self) -> bool:
        return self._delay > 0

    def take_part(self) -> None:
        """A rank that is made slow sleeps here, once in an iteration."""
        if self._delay and not self._slept and self.layout.nodes:
            self._slept = True
            self.exchange.meter.sleep(self._delay)

    @cached_property
    def summing(self) -> core.Summing:
        # Along a spanning tree and back, every node but one sends a message and gets one.
        messages = 2 * (self.layout.nodes - self.exchange.world.is_root)
        return core.Summing(self.exchange.transport, messages)

    def shifting(self, hop: int) -> tuple[core.RowCopy, Array, Array]:
        """For node i to get the row of node i − hop: the messages, then local targets and
        sources.
        """
        if hop not in self._shifts:
            if len(self._shifts) == _SHIFTS_KEPT:
                self._shifts.popitem()
            layout, rank = self.layout, self.exchange.world.rank
            nodes, size, rows = layout.node_ids, layout.overview.nodes, np.arange(layout.nodes)
            sources = (nodes - hop) % size
            senders, receivers = layout.owners_of(sources), layout.owners_of((nodes + hop) % size)
            sends = np.column_stack((receivers, nodes, rows))[receivers != rank]
            receives = np.column_stack((senders, sources, rows))[senders != rank]
            copy = core.RowCopy(self.exchange.transport, sends, receives, len(nodes) if hop else 0)
            local = senders == rank
            self._shifts[hop] = copy, rows[local], np.searchsorted(nodes, sources[local])
        return self._shifts[hop]
