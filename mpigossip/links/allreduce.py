"""Finds the quickest allreduce on a described network, by timing the algorithms on its clock.

The *clock* is the link model's simulation, which follows each message over the links. A *place* is
a point of the network: a node, or a router that only forwards. A `size` is a row's bytes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import _mpigossip_links as core
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpigossip.links import collectives
from mpigossip.links.collectives import Algorithm, numbers_in
from mpigossip.links.messages import ITERATION, MOST_BACKLOG, SIZE
from mpigossip.links.overlay import short_tour
from mpigossip.problem.problem import LinkMap
from mpigossip.support.arrays import Array, Floats, Matrix, Offsets

# The clock follows a `_Pattern` only if all its messages together cross at most so many links.
# Beyond that, a formula gives its time.
_MOST_HOPS = 2**18
_MOST_ROOTS = 24  # the nodes that are tried as the root of a tree
_MOST_FOR_ALL_DISTANCES = 128  # up to so many places, the search may look at every pair of them
_TREES_TO_PIPELINE = 3  # each tree gives four pipelines, and so many trees' worth are tried
_PIPELINE_LOSS = 0.02  # the share of its time that a pipeline may spend on filling and draining


@dataclass(frozen=True, eq=False)
class Allreduce:
    """One allreduce, and what it costs on an otherwise idle network."""

    name: str
    seconds: float  # without the nodes' computing if it has no `table`
    table: Offsets | None  # its messages, unless they are too many to follow
    messages: int
    bytes: float
    link_bytes: Floats  # that each link carries
    waited_for: Floats  # for each node, the seconds for which others wait for it


class _Load(NamedTuple):
    """What it takes to send one message between each of some pairs of nodes, all at once."""

    pairs: int
    crossings: Floats  # for each link, how many of the messages take it
    seconds_per_byte: float  # on the link or at the node that is most crowded
    latency: float  # of the route that has the most


class _Pattern(NamedTuple):
    """An algorithm that sends between the same pairs again and again, before it is written out."""

    name: str
    build: Callable[[], Algorithm]
    load: _Load
    parts: int  # that the row is cut into
    messages_per_pair: int  # each carries one part
    steps: int
    latencies: int  # that are waited for, one after the other

    def least_seconds(self, size: int) -> float:
        """A lower bound on its time, by which it can be ruled out without being built."""
        sending = self.messages_per_pair * size / self.parts * self.load.seconds_per_byte
        return max(sending, self.load.latency)

    def lockstep_seconds(self, size: int) -> float:
        """Its time if all the nodes took each step together, as equal nodes on equal links do."""
        numbers = numbers_in(size)
        largest_part = math.ceil(numbers / self.parts) * size / numbers
        sending = self.steps * largest_part * self.load.seconds_per_byte
        return sending + self.latencies * self.load.latency


def quickest_allreduce(links: LinkMap, router: core.Router, size: int, repeats: int) -> Allreduce:
    """The quickest algorithm that the search finds for a row of `size` bytes.

    Each is judged by its mean time in a series of `repeats`, with the computing between them.
    """
    search = _Search(links, router, size, repeats)
    search.try_trees()
    search.try_direct()
    search.try_orders()
    return search.best


class _Search:
    """Each `try_` method replaces `best` if it finds a quicker algorithm."""

    best: Allreduce

    def __init__(self, links: LinkMap, router: core.Router, size: int, repeats: int) -> None:
        self._links, self._router, self._size, self._repeats = links, router, size, repeats
        self._nodes, self._can_split = np.arange(len(links.place_of)), numbers_in(size) > 1
        # The node at each place, or −1 at a router.
        self._node_at = np.full(len(links.places), -1)
        self._node_at[links.place_of] = self._nodes
        self._limit = math.inf  # the seconds to beat
        # The load of a message from node 0 to each other node, as a sample of the routes.
        self._from_one_node = self._load(np.zeros_like(self._nodes[1:]), self._nodes[1:])

    def try_trees(self) -> None:
        """Times each spanning tree with whole rows, and the most promising with rows in pieces."""
        pipelines: list[_Pattern] = []
        seen = set()
        for parents in self._spanning_trees():
            if parents.tobytes() in seen:
                continue
            seen.add(parents.tobytes())
            depths = _depths(parents)
            self._time("tree", collectives.tree(parents, depths))
            pipelines += self._pipelines(parents, depths) if self._can_split else []
        pipelines.sort(key=lambda pattern: pattern.lockstep_seconds(self._size))
        for pattern in pipelines[: 4 * _TREES_TO_PIPELINE]:
            self._try(pattern)

    def try_direct(self) -> None:
        """Tries the algorithms in which every node sends straight to every other."""
        nodes, count = self._nodes, len(self._nodes)
        if self._links.is_switch:  # all to all loads each port as so many rounds of a ring do
            crossings, latency = self._router.survey(nodes, np.roll(nodes, 1))
            crossings *= count - 1
        elif self._direct_may_win():
            crossings, latency = self._router.survey_all()
        else:
            return
        load = self._load_of(crossings, latency, np.full((count, 2), count - 1))
        self._try(_Pattern("direct", partial(collectives.direct, nodes), load, 1, 1, 1, 1))
        if self._can_split:
            build = partial(collectives.direct_reduce_scatter, nodes)
            self._try(_Pattern("direct reduce-scatter", build, load, count, 2, 2, 2))

    def _direct_may_win(self) -> bool:
        """Routing all pairs takes long, so on a large network one node's routes stand for all."""
        sample, count = self._from_one_node, len(self._nodes)
        sending = self._size * sample.crossings.sum() / self._links.bandwidth.sum()
        direct, scattered = max(sample.latency, count * sending), 2 * max(sample.latency, sending)
        return count <= _MOST_FOR_ALL_DISTANCES or min(direct, scattered) < 0.95 * self._limit

    def try_orders(self) -> None:
        """Tries the algorithms that need an order of the nodes: a short tour's, and their own."""
        count, tour = len(self._nodes), self._tour()
        # Over very long routes, swaps with far partners lose to a tree, and are slow to time.
        has_short_routes = self._from_one_node.crossings.sum() <= max(8 * count, 2**14)
        for order in [tour] if np.array_equal(tour, self._nodes) else [tour, self._nodes]:
            if has_short_routes:
                self._time("recursive doubling", collectives.recursive_doubling(order))
            if has_short_routes and self._can_split:
                self._time("Rabenseifner's", collectives.rabenseifner(order))
                # This variant is for a number of nodes that is not a power of two.
                if count.bit_count() > 1:
                    self._time("Rabenseifner's", collectives.circular_halving(order))
            if self._can_split:
                steps, load = 2 * count - 2, self._load(order, np.roll(order, -1))
                build = partial(collectives.ring, order)
                self._try(_Pattern("ring", build, load, count, steps, steps, steps))

    def _try(self, pattern: _Pattern) -> None:
        """Times a pattern unless it cannot win: on the clock, or by a formula if it is too long."""
        size, compute, load = self._size, self._links.compute, pattern.load
        if compute.min() + pattern.least_seconds(size) >= self._limit:
            return
        if pattern.messages_per_pair * load.crossings.sum() <= _MOST_HOPS:
            return self._time(pattern.name, pattern.build())
        seconds = pattern.lockstep_seconds(size)
        pair_bytes = pattern.messages_per_pair * size / pattern.parts
        filled = min(numbers_in(size), pattern.parts)  # an empty part is not sent
        found = Allreduce(
            pattern.name,
            seconds,
            table=None,
            messages=load.pairs * pattern.messages_per_pair * filled // pattern.parts,
            bytes=load.pairs * pair_bytes,
            link_bytes=load.crossings * pair_bytes,
            waited_for=np.zeros_like(compute),
        )
        self._keep_if_quicker(found, compute.max() + seconds)

    def _time(self, name: str, algorithm: Algorithm) -> None:
        """Runs the algorithm on a clock, which stops once it is slower than the best so far."""
        table, repeats = algorithm.table(self._size), self._repeats
        clock = core.Steps(self._links, self._router, MOST_BACKLOG, per_gradient=False)
        clock.deadline = self._limit * repeats
        for iteration in range(repeats):
            table[:, ITERATION] = iteration
            clock.feed(table)
        found = Allreduce(
            name,
            clock.finish() / repeats,
            table,
            messages=len(table),
            bytes=float(table[:, SIZE].sum()),
            link_bytes=clock.link_bytes() / repeats,
            waited_for=clock.waited_for() / repeats,
        )
        self._keep_if_quicker(found, found.seconds)

    def _keep_if_quicker(self, found: Allreduce, seconds: float) -> None:
        if seconds < self._limit:
            # A later algorithm must win by more than a rounding error.
            self.best, self._limit = found, seconds * (1 - 1e-9)

    def _load(self, senders: Offsets, receivers: Offsets) -> _Load:
        at_nodes = [np.bincount(ends, minlength=len(self._nodes)) for ends in (senders, receivers)]
        return self._load_of(*self._router.survey(senders, receivers), np.transpose(at_nodes))

    def _load_of(self, crossings: Floats, latency: float, at_nodes: Offsets) -> _Load:
        """`at_nodes` counts the messages that each node sends, and those that it receives."""
        links = self._links
        crowding = max((crossings / links.bandwidth).max(), (at_nodes / links.access).max())
        return _Load(int(at_nodes[:, 0].sum()), crossings, crowding, latency)

    def _pipelines(self, parents: Offsets, depths: Offsets) -> Iterator[_Pattern]:
        """Four ways to send the row through this tree in pieces that follow each other.

        One has no overlap, as `collectives.tree` defines it. Three have it: with the number of
        pieces that best balances latency against sending, with half of that, and with twice that.
        """
        children, height = np.flatnonzero(depths), int(depths.max())
        ends = np.append(children, parents[children]), np.append(parents[children], children)
        load = self._load(*ends)
        sending = self._size * load.seconds_per_byte
        if not sending:
            return
        # More pieces never lose without overlap, so there are only as many as make a difference.
        enough = (height - 1) * sending / (sending + height * load.latency) / _PIPELINE_LOSS
        balanced = (
            math.sqrt((2 * height - 1) * sending / load.latency) if load.latency else math.inf
        )
        balanced = min(balanced, 2 * height / _PIPELINE_LOSS)
        choices = (enough, False), (balanced / 2, True), (balanced, True), (balanced * 2, True)
        for wanted, overlap in choices:
            pieces = max(2, min(round(wanted), numbers_in(self._size)))
            steps = 2 * height + (pieces - 1) * (1 if overlap else 2)
            build = partial(collectives.tree, parents, depths, pieces, overlap)
            latencies = steps if overlap else 2 * height
            yield _Pattern(
                f"tree in {pieces} pieces", build, load, pieces, pieces, steps, latencies
            )

    def _seconds_by_link(self, size: float) -> Matrix:
        """A sparse matrix, place by place, of the seconds that `size` bytes take on each link.

        A tiny time is added, since scipy takes a weight of 0 for no link. It also favours few hops.
        """
        links, count = self._links, len(self._links.places)
        seconds = links.latency + size / links.bandwidth + 1e-15
        return sparse.csr_array((seconds, tuple(links.ends.T.astype(np.int32))), (count, count))

    def _spanning_trees(self) -> Iterator[Offsets]:
        """Yields trees, each as an array of the nodes' parents, which is negative at the root.

        The first root is the slowest node, and the next ones are the most central. Each root gives
        the tree of quickest routes, that of least latency, and on few places a minimum one.
        """
        links, place_of = self._links, self._links.place_of
        by_latency, by_seconds = self._seconds_by_link(0), self._seconds_by_link(self._size)
        lightest = None
        if len(links.places) <= _MOST_FOR_ALL_DISTANCES:
            distances = csgraph.dijkstra(by_seconds, indices=place_of)[:, place_of]
            lightest = csgraph.minimum_spanning_tree(distances + distances.T)
        reach = np.zeros(len(place_of))  # a lower bound on each node's latency to its farthest
        root = int(links.compute.argmax())
        for _ in range(1 if links.is_switch else min(len(place_of), _MOST_ROOTS)):
            for weights in by_seconds, by_latency:
                distances, before = csgraph.dijkstra(weights, True, place_of[root], True)
                yield self._without_routers(before)
            if lightest is not None:
                yield csgraph.breadth_first_order(lightest, root, directed=False)[1]
            farthest = place_of[distances[place_of].argmax()]
            reach = np.maximum(reach, csgraph.dijkstra(by_latency, indices=farthest)[place_of])
            reach[root] = np.inf
            root = int(reach.argmin())

    def _without_routers(self, before: Array) -> Offsets:
        """Turns a tree of places into one of nodes: a node's parent is the nearest node above it.

        `before` is each place's last stop on its way from the root, and negative at the root.
        """
        above = before[self._links.place_of]
        while (is_router := (above >= 0) & (self._node_at[np.maximum(above, 0)] < 0)).any():
            above[is_router] = before[above[is_router]]
        return np.where(above >= 0, self._node_at[np.maximum(above, 0)], -1)

    def _tour(self) -> Offsets:
        """The nodes in the order of a short round trip.

        On many places it is the walk round a minimum spanning tree: at most twice the shortest.
        """
        links, start = self._links, self._links.place_of[0]
        seconds = self._seconds_by_link(self._size / len(self._nodes))
        if len(links.places) <= _MOST_FOR_ALL_DISTANCES and not links.is_switch:
            reached = csgraph.breadth_first_order(seconds, start, False, False)
            places = reached[short_tour((seconds + seconds.T)[reached][:, reached])]
        else:
            places = csgraph.depth_first_order(csgraph.minimum_spanning_tree(seconds), start, False)
            places = places[0]
        nodes: Offsets = self._node_at[places]
        return nodes[nodes >= 0]


def _depths(parents: Offsets) -> Offsets:
    """How many levels each node is below the root, whose parent is negative.

    `above` is an ancestor of each node, and each pass doubles the distance to it.
    """
    depths, root = (parents >= 0).astype(np.int64), parents.argmin()
    above = np.where(parents >= 0, parents, root)
    while (above != root).any():
        depths, above = depths + depths[above], above[above]
    return depths
