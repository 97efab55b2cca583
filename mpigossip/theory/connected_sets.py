"""The exact gap of uniform sampling on a small graph, from its connected node sets.

A 4×4 grid has 2²⁴ sets of edges but some 10⁴ connected sets of nodes, and one census of those
serves every τ and every drop.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.theory.averaging import DeviationForm, node_sets
from mpigossip.theory.chances import survivor_chances
from mpigossip.theory.gossip import SampledGraph

# Sets of nodes and of edges are bit masks in an int64, which also holds any count of edge sets.
_MOST_EDGES = 61
_MOST_SETS = 20_000
_CHOOSE = np.array([[math.comb(n, k) for k in range(64)] for n in range(64)], np.int64)


class _Census(NamedTuple):
    sets: Matrix
    chances: Floats  # [set, k]: that the set is a component when k uniform edges are alive


def connected_sets_gap(gossip: SampledGraph, tau: int) -> float | None:
    graph = gossip.graph
    if gossip.sampler != "uniform" or len(graph.edges) > _MOST_EDGES:
        return None
    census = _take_census(graph.size, tuple(map(tuple, graph.edges.tolist())))
    if census is None:
        return None
    weights = census.chances[:, : tau + 1] @ survivor_chances(tau, gossip.drop)
    return gossip.gap_of(DeviationForm(census.sets, weights))


@lru_cache(maxsize=4)
def _take_census(size: int, edges: tuple[tuple[int, int], ...]) -> _Census | None:
    ends = np.array([1 << low | 1 << high for low, high in edges])
    masks = _connected_masks(size, ends)
    if masks is None:
        return None
    ends_inside = np.bitwise_count(masks[:, None] & ends)
    edge_bits = 1 << np.arange(len(edges))
    inner, boundary = (ends_inside == 2) @ edge_bits, (ends_inside == 1) @ edge_bits
    spanning = _spanning_counts(masks, inner, boundary, len(edges))

    # The set is a component if its inner edges span it and all others lie clear of it.
    clear = _CHOOSE[np.sum(ends_inside == 0, axis=1), : len(edges) + 1].astype(np.float64)
    ways = np.zeros_like(clear)
    for used in range(len(edges) + 1):
        ways[:, used:] += spanning[:, [used]] * clear[:, : len(edges) + 1 - used]
    set_of_member, members = np.nonzero(masks[:, None] >> np.arange(size) & 1)
    sets = node_sets(members, set_of_member, len(masks), size)
    return _Census(sets, ways / _CHOOSE[len(edges), : len(edges) + 1])


def _connected_masks(size: int, ends: Array) -> Array | None:
    """Every connected node set, each after all of its subsets; None if there are too many."""
    levels = [1 << np.arange(size)]
    for _ in range(size - 1):
        last = levels[-1][:, None]
        levels.append(np.unique((last | ends)[np.bitwise_count(last & ends) == 1]))
        if sum(map(len, levels)) > _MOST_SETS:
            return None
    return np.concatenate(levels)


def _spanning_counts(masks: Array, inner: Array, boundary: Array, edges: int) -> Array:
    """[set, k]: in how many ways k of the set's inner edges connect it.

    Sums on the way may wrap around. That is harmless, because the counts themselves fit.
    """
    # The chance of being connected, as a polynomial in the chance q that an edge is absent, is
    # 1 less the chances that the lowest node's component is some smaller set.
    powers = np.arange(edges + 1)
    connected = np.zeros((len(masks), edges + 1), np.int64)
    lowest = masks & -masks
    for node in np.unique(lowest):
        group = np.flatnonzero(lowest == node)
        group_masks = masks[group]
        for place, whole in enumerate(group):
            parts = group[:place][group_masks[:place] & ~masks[whole] == 0]
            cuts = np.bitwise_count(boundary[parts] & inner[whole])
            split = np.zeros(2 * edges + 1, np.int64)
            np.add.at(split, (cuts[:, None] + powers).ravel(), connected[parts].ravel())
            connected[whole] = (powers == 0) - split[: edges + 1]
    # With e inner edges, q^j holds for C(e − j, k) of the subsets of k edges.
    counts, inner_edges = np.zeros_like(connected), np.bitwise_count(inner)
    for power in powers:
        counts += connected[:, [power]] * _CHOOSE[np.maximum(inner_edges - power, 0), : edges + 1]
    return counts
