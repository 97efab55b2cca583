"""The plan of `average` for ranks that are only imagined, and all that they would send for it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import SLOTS, routes_class
from mpigossip.exchange.meter import AVERAGE, COMMUNICATORS, DUAL, SCHEDULE
from mpigossip.links.messages import one_step
from mpigossip.network.plan import Planner, knows_all_components
from mpigossip.network.primitives.base import RankListener

if TYPE_CHECKING:
    from mpigossip.network.schedule import Schedule
    from mpigossip.network.topology import Topology


class RankPlan:
    """Runs a real run's planner on all the imagined shards at once, for a forecast.

    Args:
        whole: The topology of one process that holds the whole graph.
        samples: Gives the edges that each iteration samples.
        listener: Says how many ranks to imagine, and which of them owns each node.
    """

    def __init__(self, whole: Topology, samples: Schedule, listener: RankListener) -> None:
        edges, weights, settings = whole.layout.ends, whole.node_weights, whole.settings
        owner, ranks = listener.owner, listener.ranks
        self._whole, self._samples, self._window = whole, samples, range(0)
        self._courier, self._communicators = core.InnerCourier(), core.ImaginedSlots(ranks, SLOTS)
        is_known = knows_all_components(settings.schedule, whole.layout.nodes <= ranks)
        self._planner = Planner(
            core.AllShards(edges, owner, weights, whole.with_duals),
            routes_class(settings.exchange, ranks),
            ranks,
            self._courier,
            (edges, weights) if is_known else None,
        )

    def tell(self, listener: RankListener, row_bytes: int, iterations: range) -> None:
        """Tells the listener the messages of these iterations, and first of a new window's plan."""
        if self._whole.window is not self._window:
            self._window = self._whole.window
            self._plan(listener)
        routes, first = self._planner.routes, self._window.start
        # The core takes the window's first iteration, and the start and stop counted from that.
        span = first, iterations.start - first, iterations.stop - first, row_bytes
        if isinstance(routes, core.GroupRoutes):
            # The allreduces that make communicators, those that sum, and the ranks of both.
            created, sums, members = self._communicators.allreduces(routes, *span)
            listener.allreduces(COMMUNICATORS, created, members)
            listener.allreduces(AVERAGE, sums, members)
        else:
            listener.send(AVERAGE, core.tree_messages(routes, *span))
        if self._whole.with_duals:
            listener.send(DUAL, core.tree_messages(routes, *span, of_duals=True))
            listener.lacks_solves |= core.has_cycle_across_ranks(routes)

    def _plan(self, listener: RankListener) -> None:
        """Plans the window, and tells the listener what the ranks would send to do so."""
        schedule, ranks = self._whole.settings.schedule, listener.ranks
        ids, offsets = self._samples.samples(self._window.start, len(self._window))
        # "scatter" sends each rank its own edges, and "coordinator" broadcasts the whole sample.
        # Under "seeded", every rank draws for itself and nothing is sent.
        if schedule == "scatter":
            splitter = core.SampleSplitter(listener.owner[self._whole.layout.ends], ranks)
            sizes = [len(message) for message in splitter.split(ids, offsets)[1:]]
            listener.send(SCHEDULE, one_step(-1, 0, np.arange(1, ranks), sizes), is_trade=True)
        elif schedule != "seeded":
            for array in (ids,) if self._samples.fixed_size else (offsets[1:], ids):
                if array.nbytes:
                    listener.broadcast(SCHEDULE, array.nbytes)
        self._planner.plan(ids, offsets)
        listener.send(COMMUNICATORS, self._courier.take_messages(), is_trade=True)
