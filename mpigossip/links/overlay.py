"""Chooses a graph on the places of a description, for a run that is given no graph."""

import re
from dataclasses import replace

import networkx as nx
import numpy as np
from scipy.sparse import csgraph, csr_array

from mpigossip.links.description import Description, ListedLinks
from mpigossip.links.placing import require_routes
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.normalise import fold
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

# scipy takes a latency of 0 for no link, so each gets this much more.
_INSTANT = 1e-15
# Christofides' algorithm takes cubic time.
_MOST_FOR_CHRISTOFIDES = 150
_BLOCK_CELLS = 1 << 22


def overlay_graph(description: Description, overlay: str | None = None) -> Graph | None:
    """None for `switch:` and `edges:`, which have no places of their own."""
    if not isinstance(description, ListedLinks):
        if overlay is None:
            return None
        raise InputError(
            f"{option('overlay')} chooses edges among listed places, and {description.name} lists "
            f"none; choose the edges with {option('graph')}"
        )
    overlay, size = "links" if overlay is None else overlay, len(description.places)
    require_routes(description, np.arange(size, dtype=np.int32))
    halves = (description.latency + _INSTANT) / 2
    one_way = csr_array((halves, tuple(description.ends.T)), (size, size))
    links = one_way + one_way.T  # an edge carries both directions, so it has their mean latency
    if overlay == "links":
        pairs = description.ends
    elif overlay == "tree":
        pairs = _tree(links)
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
        pairs = _nearest(links, int(nearest[1]))
    name = f"{description.name} ({overlay})"
    return replace(fold(name, size, pairs, description.labellings[0]), notes=())


def _latencies(links: Matrix, places: Array) -> Floats:
    """From these places to all: by the link if there is one, and else by the quickest route."""
    direct = links[places].toarray()
    if np.count_nonzero(direct) == direct.size - len(places):
        return np.asarray(direct)
    routed: Floats = csgraph.dijkstra(links, indices=places)
    return np.where(direct > 0, np.asarray(direct), routed)


def _tree(links: Matrix) -> Array:
    """The pairs of a minimum spanning tree, from the shortest."""
    tree = csgraph.minimum_spanning_tree(links).tocoo()
    return np.column_stack([tree.row, tree.col])[np.argsort(tree.data, kind="stable")]


def _nearest(links: Matrix, count: int) -> Array:
    size, blocks = links.shape[0], []
    for places in np.array_split(np.arange(size), min(size, 1 + size**2 // _BLOCK_CELLS)):
        latencies = _latencies(links, places)
        latencies[np.arange(len(places)), places] = np.inf
        nearest = np.argsort(latencies, kind="stable")[:, :count]
        blocks.append(np.column_stack([places.repeat(count), nearest.ravel()]))
    pairs, parts = np.concatenate(blocks).tolist(), nx.utils.UnionFind()
    for pair in pairs:
        parts.union(*pair)
    for here, there in _tree(links).tolist():
        if parts[here] != parts[there]:
            parts.union(here, there)
            pairs.append([here, there])
    return np.array(pairs)


def short_tour(links: Matrix) -> Array:
    """A first tour, of which stretches are then reversed for as long as that shortens it."""
    size = links.shape[0]
    require_memory(32 * size**2, f"a tour of {size:,} places", f"use {option('overlay', 'tree')}")
    latencies = _latencies(links, np.arange(size))
    if 3 < size <= _MOST_FOR_CHRISTOFIDES:
        tour = np.array(nx.approximation.christofides(nx.from_numpy_array(latencies))[:-1])
    else:
        tree = csgraph.minimum_spanning_tree(links)
        tour = csgraph.depth_first_order(tree, 0, directed=False, return_predecessors=False)
    is_shorter, least_gain = True, 1e-9 * latencies.max()
    while is_shorter:
        is_shorter = False
        for start in range(1, size - 1):
            before, first = tour[start - 1 : start + 1]
            lasts, afters = tour[start + 1 :], np.append(tour[start + 2 :], tour[0])
            cut = latencies[before, first] + latencies[lasts, afters]
            gains = cut - latencies[before, lasts] - latencies[first, afters]
            if gains.max() > least_gain:
                stop = start + 2 + gains.argmax()
                tour[start:stop], is_shorter = tour[start:stop][::-1], True
    return tour
