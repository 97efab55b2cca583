"""Chooses a graph on the network that --links describes, for a run that is given no graph.

Such a graph is an *overlay*. Its nodes are the network's *places*, such as machines or cities. In
the helpers, `links` is a sparse matrix of the latencies between places.
"""

import heapq
import re
from bisect import insort
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse import csgraph, csr_array

from mpigossip.links.description import Description, ListedLinks
from mpigossip.links.placing import require_routes
from mpigossip.problem.graphs.graph import Graph, fold
from mpigossip.support.arrays import Array, Matrix
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

# Latencies are rounded to whole *ticks*, of which the longest has this many. The number has many
# divisors, so that round figures keep their ties.
_TICKS = 7_207_200_000
# Christofides' algorithm takes cubic time.
_MOST_FOR_CHRISTOFIDES = 150
Reach = tuple[float, int]  # a latency, and the place at its end


def overlay_graph(
    description: Description, overlay: str | None = None, *, may_be_apart: bool = False
) -> Graph | None:
    """The graph that `overlay` names: links, which is the default, tree, ring or nearest:K.

    It is None for `switch:` and `edges:`, which have no places of their own.
    If the places `may_be_apart`, with no route between them, so may the nodes.
    """
    if not isinstance(description, ListedLinks):
        if overlay is None:
            return None
        raise InputError(
            f"{option('overlay')} chooses edges among listed places, and {description.name} lists "
            f"none; choose the edges with {option('graph')}"
        )
    overlay, size = "links" if overlay is None else overlay, len(description.places)
    if not may_be_apart or overlay == "ring":
        require_routes(description, np.arange(size, dtype=np.int32))
    # scipy takes a latency of 0 for no link.
    one_way = csr_array((description.latency + 1e-300, tuple(description.ends.T)), (size, size))
    links = one_way + one_way.T  # an edge carries both directions, so it goes by their mean latency
    if overlay == "links":
        pairs = description.ends
    elif overlay == "tree":
        pairs = _tree(_in_ticks(links))
    elif overlay == "ring":
        tour = short_tour(links)
        pairs = np.column_stack([tour, np.roll(tour, 1)])
    elif (nearest := re.fullmatch(r"nearest:([1-9][0-9]{0,9})", overlay)) is None:
        raise InputError(
            f"{option('overlay', overlay)} is not known; choose links, tree, ring, or nearest:K "
            "with a whole K from 1"
        )
    elif int(nearest[1]) >= size:
        raise InputError(
            f"{option('overlay', overlay)} needs more places than the {size:,} of "
            f"{description.name}; choose a K up to {size - 1:,}"
        )
    else:
        pairs = _nearest(_in_ticks(links), int(nearest[1]))
    name = f"{description.name} ({overlay})"
    return replace(fold(name, size, pairs, description.labellings[0]), notes=())


def _in_ticks(links: Matrix) -> Matrix:
    """The latencies as whole numbers above 0, whose sums are exact in any order.

    So equal routes tie, and neither the unit of time nor the last digit of a latency chooses an
    edge. The threshold of the rounding is one at which no round figure lies.
    """
    ticks = csr_array(links, copy=True)
    ticks.data = np.floor(ticks.data / ticks.data.max(initial=0) * _TICKS + 1 / np.pi) + 1
    return ticks


def _tree(links: Matrix) -> Array:
    """The pairs of a minimum spanning tree, from the shortest."""
    tree = csgraph.minimum_spanning_tree(links).tocoo()
    return np.column_stack([tree.row, tree.col])[np.argsort(tree.data, kind="stable")]


def _nearest(links: Matrix, count: int) -> Array:
    """The pairs that join each place to its `count` nearest.

    If those leave the places in several parts, edges of a minimum spanning tree connect them.
    """
    neighbours = []  # of each place, as (latency, place) from the nearest
    for start, stop in pairwise(links.indptr):
        own = zip(links.data[start:stop].tolist(), links.indices[start:stop].tolist(), strict=True)
        neighbours.append(sorted(own))
    pairs = [
        [here, there]
        for here in range(len(neighbours))
        for _, there in _nearest_to(here, neighbours, count)
    ]
    parts = nx.utils.UnionFind()
    for pair in pairs:
        parts.union(*pair)
    for here, there in _tree(links).tolist():
        if parts[here] != parts[there]:
            parts.union(here, there)
            pairs.append([here, there])
    return np.array(pairs)


def _nearest_to(place: int, neighbours: list[list[Reach]], count: int) -> list[Reach]:
    """The `count` places nearest to this one: by their link if any, or else by the quickest route.

    This is Dijkstra's search, which stops once no route can reach a nearer place.
    """
    nearest, linked = neighbours[place][:count], {place, *(there for _, there in neighbours[place])}
    queue, settled = [(0.0, place)], set()
    while queue:
        latency, here = heapq.heappop(queue)
        if here in settled:
            continue
        settled.add(here)
        if here not in linked:
            insort(nearest, (latency, here))
        for step, there in neighbours[here][: count + len(linked)]:
            if len(nearest) >= count and latency + step > nearest[count - 1][0]:
                break
            heapq.heappush(queue, (latency + step, there))
    return nearest[:count]


def short_tour(links: Matrix) -> Array:
    """The places in the order of a short round trip.

    It makes a first tour, and then reverses stretches of it for as long as that shortens it. That
    is the heuristic 2-opt.
    """
    size = links.shape[0]
    require_memory(32 * size**2, f"a tour of {size:,} places", f"use {option('overlay', 'tree')}")
    links = _in_ticks(links)
    # By the link if there is one, and else by the quickest route.
    latencies = links.toarray()
    if np.count_nonzero(latencies) < size * (size - 1):
        latencies = np.where(latencies > 0, latencies, csgraph.dijkstra(links))
    if 3 < size <= _MOST_FOR_CHRISTOFIDES:
        tour = np.array(nx.approximation.christofides(nx.from_numpy_array(latencies))[:-1])
    else:
        tree = csgraph.minimum_spanning_tree(links)
        tour = csgraph.depth_first_order(tree, 0, directed=False, return_predecessors=False)
    is_shorter, least_gain = True, 1e-9 * latencies.max()
    while is_shorter:
        is_shorter = False
        for start in range(1, size - 1):
            # A stretch runs from `first` to any one of `lasts`. Reversing it replaces the hop into
            # it and the hop out of it, whose latencies add up to `cut`.
            before, first = tour[start - 1 : start + 1]
            lasts, afters = tour[start + 1 :], np.append(tour[start + 2 :], tour[0])
            cut = latencies[before, first] + latencies[lasts, afters]
            gains = cut - latencies[before, lasts] - latencies[first, afters]
            if gains.max() > least_gain:
                stop = start + 2 + gains.argmax()
                tour[start:stop], is_shorter = tour[start:stop][::-1], True
    return tour
