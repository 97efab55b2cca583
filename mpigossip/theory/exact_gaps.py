"""The exact gap 1 − ρ, from a formula or by counting. Each way returns None outside its case.

An iteration multiplies the values by a random matrix W, which averages each component of the
sampled edges. The gap is the least eigenvalue of I − E[W] on vectors of zero mean, and a *mode* is
an eigenvector. The graph has n nodes and m edges, and a sampled edge fails with the chance `drop`.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import chain, combinations
from math import comb

import numpy as np
from scipy.sparse import vstack

from mpigossip.support.arrays import Array, Floats
from mpigossip.theory.sampled_graph import SampledGraph

# Edges looked at or copied before a list of all the samples is given up: a fraction of a second.
_MOST_WORK = 2_000_000

Sample = frozenset[int]  # the numbers of its edges
Distribution = dict[Sample, float]


def _whole_graph_gap(gossip: SampledGraph, tau: int) -> float | None:
    """The gap is 1 if a single iteration is sure to average the whole graph."""
    takes_all = gossip.sampler in ("uniform", "weighted") and tau == len(gossip.edges)
    return 1.0 if gossip.size == 1 or (takes_all and not gossip.drop) else None


def _single_edge_gap(gossip: SampledGraph, tau: int) -> float | None:
    """With one edge in a sample, I − E[W] is a weighted Laplacian of the graph."""
    return gossip.pairwise_mode.value if tau == 1 and gossip.sampler != "neighbourhood" else None


def _neighbourhood_gap(gossip: SampledGraph, tau: int) -> float | None:
    """For the sampler that takes all the edges, or spokes, of one random node, the centre."""
    if gossip.sampler != "neighbourhood":
        return None
    edges, degrees = gossip.edges, gossip.degrees

    def coupling(spokes: int) -> Floats:
        """For each centre, E[1/|component|], counted only when `spokes` given edges survive."""
        by_degree = np.zeros(degrees.max() + 1)
        for degree in np.unique(degrees[degrees >= spokes]):
            others = gossip.survivor_chances(degree - spokes)
            by_degree[degree] = np.sum(others / np.arange(spokes + 1, degree + 2))
        return (1 - gossip.drop) ** spokes * by_degree[degrees]

    # A centre is coupled with each neighbour, and those with each other. A set of s nodes with
    # the weight w couples each of its pairs by w/s.
    pairs = gossip.node_sets(np.arange(edges.size) // 2, edges.ravel())
    neighbours = gossip.node_sets(edges[:, ::-1].ravel(), edges.ravel())
    weights = np.append(2 * coupling(1)[edges].sum(axis=1), degrees * coupling(2))
    return gossip.gap_of(vstack([pairs, neighbours]), weights / gossip.size)


def _ring_gap(gossip: SampledGraph, tau: int) -> float | None:
    """E[W] is circulant, and its slowest mode is the wave that goes round once."""
    size, drop = gossip.size, gossip.drop
    if (gossip.degrees != 2).any():
        return None
    # The components are arcs of the ring, which here means runs of consecutive edges. `arcs` will
    # be how many are expected of each length, in edges.
    length = np.arange(1.0, min(tau, size - 1) + 1)
    if gossip.sampler == "uniform":
        # This is the chance that all the edges of a given arc are sampled, and survive.
        alive = np.cumprod((1 - drop) * (tau - length + 1) / (size - length + 1))
        # The edge at each end must be left out of the sample, or be in it and dropped.
        rest, sampled, left_out = size - length, tau - length, size - tau
        ends_dead = (
            left_out * (left_out - 1.0)
            + 2 * left_out * sampled * drop
            + sampled * (sampled - 1) * drop**2
        ) / np.maximum(rest * (rest - 1), 1)
        # If one edge remains, it is dead, or it closes the ring, which is one component and not n.
        ends_dead[rest == 1] = 1 if left_out else drop + (1 - drop) / size
        arcs = size * alive * ends_dead
    elif gossip.sampler == "path":
        # An arc leaves so many of the path's edges spare. Each of its ends must be an end of the
        # path, or lie next to a dropped edge.
        spare = len(length) - length
        arcs = (1 - drop) ** length * np.where(spare, 2 * drop + (spare - 1) * drop**2, 1)
    elif gossip.sampler == "matching" and 3 * (tau - 1) < size:  # it cannot get stuck
        arcs = np.where(length == 1, tau * (1 - drop), 0)
    else:
        return None
    # What averaging an arc of each length removes of the wave.
    removed = (4 * np.sin(np.pi * length / size) ** 2).cumsum().cumsum() / (length + 1)
    return float(arcs @ removed / size)


def _complete_gap(gossip: SampledGraph, tau: int) -> float | None:
    """By symmetry all modes are alike, so the trace gives the gap: E[n − components]/(n − 1)."""
    size, sampler = gossip.size, gossip.sampler
    # Up to so many edges form no cycle, so each one that survives merges two components.
    most_without_cycle = {"uniform": 2, "path": size - 1, "matching": size // 2}.get(sampler)
    if most_without_cycle is None or len(gossip.edges) != comb(size, 2):
        return None
    if sampler != "uniform" or tau <= 2:
        return min(tau, most_without_cycle) * (1 - gossip.drop) / (size - 1)
    if size > 64:  # the count takes about n⁴ operations on long integers
        return None
    return float(gossip.survivor_chances(tau) @ _mean_merges(size)[: tau + 1]) / (size - 1)


@lru_cache(4)
def _mean_merges(size: int) -> list[float]:
    """E[n − components] for 0, 1, … uniform edges of the complete graph, in exact integers."""
    edges = comb(size, 2)
    # These are polynomials in the chance q that an edge is absent, as coefficients from q⁰ upwards.
    # `connected[s]` is the chance that s given nodes are connected, and `components` is the
    # expected number of components.
    connected: dict[int, Array] = {}
    components, totals = np.zeros((2, edges + 1), object)
    for nodes in range(1, size + 1):
        whole = np.zeros(comb(nodes, 2) + 1, object)
        whole[0] = 1
        for part, chance in connected.items():
            whole[part * (nodes - part) :][: len(chance)] -= comb(nodes - 1, part - 1) * chance
        connected[nodes] = whole
        components[nodes * (size - nodes) :][: len(whole)] += comb(size, nodes) * whole
    # q^k holds for the subsets that (1 + x)^(m − k) counts by size. This is Horner's rule.
    for degree, coefficient in enumerate(components):
        totals[1 : degree + 1] += totals[:degree]
        totals[0] += coefficient
    return [(size * comb(edges, k) - total) / comb(edges, k) for k, total in enumerate(totals)]


def _connected_sets_gap(gossip: SampledGraph, tau: int) -> float | None:
    """For uniform sampling on a small graph, from each node set's chance to be a component.

    That is far less work than listing the samples: a 4×4 grid has 2²⁴ sets of edges, but only some
    10⁴ connected sets of nodes.
    """
    # Sets of nodes and of edges are bit masks in an int64, which also holds a count of edge sets.
    if gossip.sampler != "uniform" or len(gossip.edges) > 61:
        return None
    census = _census(
        gossip.size, tuple(1 << low | 1 << high for low, high in gossip.edges.tolist())
    )
    if census is None:
        return None
    masks, chances = census
    sets = gossip.node_sets(*np.nonzero(masks[:, None] >> np.arange(gossip.size) & 1))
    return gossip.gap_of(sets, chances[:, : tau + 1] @ gossip.survivor_chances(tau))


@lru_cache(4)  # one census serves every τ and every drop
def _census(size: int, edge_masks: tuple[int, ...]) -> tuple[Array, Floats] | None:
    """The connected node sets, and each one's chance to be a component of 0, 1, … uniform edges.

    `edge_masks` has a mask of each edge's two nodes. The sets come back as masks too, and the
    chances have a row for each set and a column for each number of edges. Returns None if the sets
    are too many.
    """
    ends, edges = np.array(edge_masks), len(edge_masks)
    levels = [1 << np.arange(size)]  # the sets of one node, of two, and so on
    for _ in range(size - 1):
        last = levels[-1][:, None]
        # A set grows along each edge that has exactly one end in it.
        levels.append(np.unique((last | ends)[np.bitwise_count(last & ends) == 1]))
        if sum(map(len, levels)) > 20_000:
            return None
    masks = np.concatenate(levels)
    ends_inside = np.bitwise_count(masks[:, None] & ends)
    edge_bits, powers = 1 << np.arange(edges), np.arange(edges + 1)
    # For each set, these are masks of the edges within it, and of those that leave it.
    inner, boundary = (ends_inside == 2) @ edge_bits, (ends_inside == 1) @ edge_bits

    # A set's chance of being connected is a polynomial in the chance q that an edge is absent. It
    # is 1 less the chances that its lowest node's component is some smaller set.
    connected = np.zeros((len(masks), edges + 1), int)
    for node in range(size):
        # These are the sets whose lowest node is this one, the smaller sets first.
        group = np.flatnonzero(masks & -masks == 1 << node)
        group_masks = masks[group]
        for place, whole in enumerate(group):
            parts = group[:place][group_masks[:place] & ~masks[whole] == 0]
            cuts = np.bitwise_count(boundary[parts] & inner[whole])
            split = np.zeros(2 * edges + 1, int)
            np.add.at(split, (cuts[:, None] + powers).ravel(), connected[parts].ravel())
            connected[whole] = (powers == 0) - split[: edges + 1]

    # It is a component if its boundary is absent too. With f edges off the boundary, q^j then holds
    # for C(f − j, k) of the subsets of k edges. The sums may wrap around, but their results fit.
    choose = np.array([[comb(total, k) for k in powers] for total in powers])
    free = (ends_inside != 1).sum(axis=1)
    ways = sum(connected[:, [power]] * choose[np.maximum(free - power, 0)] for power in powers)
    return masks, ways / choose[edges]


def _enumerated_gap(gossip: SampledGraph, tau: int) -> float | None:
    """From a list of every sample and its probability, where that list is short."""
    edges, drop = len(gossip.edges), gossip.drop
    if 20 * edges > _MOST_WORK:  # any sampler has at least an outcome for each edge
        return None
    samples: Distribution = {}
    if gossip.sampler != "uniform":
        samples = _drawn_edge_by_edge(gossip, tau)
    elif (subsets := comb(edges, tau)) * (tau + 10) <= _MOST_WORK:
        samples = dict.fromkeys(map(Sample, combinations(range(edges), tau)), 1 / subsets)
    if drop:
        samples = _after_drops(samples, drop)
    if not samples:
        return None
    ids = np.fromiter(chain(*samples), int)
    sets, sample_of_set = gossip.components(ids, np.cumsum([0, *map(len, samples)]))
    return gossip.gap_of(sets, np.fromiter(samples.values(), float)[sample_of_set])


def _drawn_edge_by_edge(gossip: SampledGraph, tau: int) -> Distribution:
    """The samples of `path`, `matching` or `weighted`, or none if they are too many."""
    edges, odds = gossip.edges.tolist(), gossip.first_edge_chances.tolist()
    around = defaultdict(list)
    for edge, (low, high) in enumerate(edges):
        around[low].append((edge, high))
        around[high].append((edge, low))

    def choices(sample: Sample, tip: int) -> list[tuple[int, float, int]]:
        """The edges that may come next, each with its odds and the path's new tip."""
        if gossip.sampler == "weighted":
            return [(edge, odd, tip) for edge, odd in enumerate(odds) if odd and edge not in sample]
        touched = {node for edge in sample for node in edges[edge]}
        if gossip.sampler == "matching":
            return [(edge, 1, tip) for edge, ends in enumerate(edges) if touched.isdisjoint(ends)]
        return [(edge, 1, node) for edge, node in around[tip] if node not in touched]

    # A path starts at any node. The other samplers have no tip, and keep 0 in its place.
    tips, scanned = 1, len(edges)
    if gossip.sampler == "path":
        tips, scanned = gossip.size, int(gossip.degrees.max())
    # This has the chance of each unfinished sample, together with the node at its path's tip.
    states = {(Sample(), tip): 1 / tips for tip in range(tips)}
    finished: Distribution = defaultdict(float)
    work = 0
    for length in range(1, tau + 1):
        # The orders of drawing that lead to the same sample and tip are merged.
        shorter, states = states, defaultdict(float)
        for (sample, tip), chance in shorter.items():
            options = choices(sample, tip)
            work += scanned + (len(options) + 1) * (length + 4)
            if work > _MOST_WORK:
                return {}
            if not options:
                finished[sample] += chance
            total = sum(odd for _, odd, _ in options)
            for edge, odd, new_tip in options:
                states[sample | {edge}, new_tip] += chance * (odd / total)
    for (sample, _), chance in states.items():
        finished[sample] += chance
    return finished


def _after_drops(samples: Distribution, drop: float) -> Distribution:
    """What survives of the samples, or nothing if the outcomes are too many."""
    if sum(2 ** len(sample) * (len(sample) + 1) for sample in samples) > _MOST_WORK:
        return {}
    survivors: Distribution = defaultdict(float)
    for sample, chance in samples.items():
        for alive in range(1, len(sample) + 1):
            each = chance * (1 - drop) ** alive * drop ** (len(sample) - alive)
            for kept in combinations(sample, alive):
                survivors[Sample(kept)] += each
    return survivors


# By the names that a `Rate` gives them, with the cheapest first.
EXACT_METHODS = {
    "one step": _whole_graph_gap,
    "ring formula": _ring_gap,
    "complete-graph formula": _complete_gap,
    "Laplacian eigenvalue": _single_edge_gap,
    "neighbourhood formula": _neighbourhood_gap,
    "connected node sets": _connected_sets_gap,
    "enumeration": _enumerated_gap,
}
