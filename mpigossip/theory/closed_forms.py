"""Gaps 1 − ρ that a formula gives. Each function returns None outside its case."""

import math
from functools import lru_cache

import numpy as np

from mpigossip.support.arrays import Array, Floats
from mpigossip.theory.averaging import DeviationForm, node_sets, stack
from mpigossip.theory.chances import survivor_chances
from mpigossip.theory.gossip import SampledGraph

# The recurrence takes about n⁴ operations on long integers.
_LARGEST_COUNTED_CLIQUE = 64


def whole_graph_gap(gossip: SampledGraph, tau: int) -> float | None:
    takes_all = gossip.sampler in ("uniform", "weighted") and tau == len(gossip.graph.edges)
    return 1.0 if gossip.graph.size == 1 or (takes_all and gossip.drop == 0) else None


def single_edge_gap(gossip: SampledGraph, tau: int) -> float | None:
    if tau > 1 or gossip.sampler not in ("uniform", "path", "matching", "weighted"):
        return None
    return gossip.pairwise.slowest.value


def neighbourhood_gap(gossip: SampledGraph, tau: int) -> float | None:
    if gossip.sampler != "neighbourhood":
        return None
    graph, drop = gossip.graph, gossip.drop
    degrees = graph.degrees()
    distinct, kind = np.unique(degrees, return_inverse=True)

    def coupling(degree: int, spokes: int) -> float:
        """E[1/|component|], counted only when `spokes` given edges of the centre survive."""
        others = survivor_chances(max(degree - spokes, 0), drop)
        return (1 - drop) ** spokes * float(np.sum(others / (1 + spokes + np.arange(len(others)))))

    with_centre = np.array([coupling(degree, 1) for degree in distinct])[kind]
    among_neighbours = np.array([coupling(degree, 2) for degree in distinct])[kind]
    # A set of s nodes with weight w couples each of its pairs by w/s.
    ends, count = graph.edges.ravel(), len(graph.edges)
    pairs = node_sets(ends, np.arange(count).repeat(2), count, graph.size)
    neighbours = node_sets(ends, graph.edges[:, ::-1].ravel(), graph.size, graph.size)
    weights = np.r_[2 * with_centre[graph.edges].sum(axis=1), degrees * among_neighbours]
    return gossip.gap_of(DeviationForm(stack([pairs, neighbours]), weights / graph.size))


def ring_gap(gossip: SampledGraph, tau: int) -> float | None:
    """E[W] is circulant, and its slowest mode is the wave that goes round once."""
    size = gossip.graph.size
    if (gossip.graph.degrees() != 2).any():
        return None
    if gossip.sampler == "uniform":
        arcs = _uniform_arcs(size, tau, gossip.drop)
    elif gossip.sampler == "path":
        arcs = _path_arcs(min(tau, size - 1), gossip.drop)
    elif gossip.sampler == "matching" and 3 * (tau - 1) < size:  # it cannot get stuck
        arcs = np.array([tau * (1 - gossip.drop)])
    else:
        return None
    length = np.arange(1, len(arcs) + 1)
    removed = np.cumsum(np.cumsum(4 * np.sin(np.pi * length / size) ** 2)) / (length + 1)
    return float(arcs @ removed / size)


def _uniform_arcs(size: int, tau: int, drop: float) -> Floats:
    """The expected number of components with 2, 3, … nodes."""
    length = np.arange(1, min(tau, size - 1) + 1, dtype=np.float64)
    alive = np.cumprod((1 - drop) * (tau - length + 1) / (size - length + 1))
    # The edge at each end must be left out of the sample, or be in it and dropped.
    rest, sampled, left_out = size - length, tau - length, size - tau
    ends_dead = (
        left_out * (left_out - 1.0)
        + 2 * left_out * sampled * drop
        + sampled * (sampled - 1) * drop**2
    ) / np.maximum(rest * (rest - 1), 1)
    if len(length) == size - 1:
        # One edge remains: it is dead, or it closes the ring, which is one component and not n.
        ends_dead[-1] = 1 if left_out else drop + (1 - drop) / size
    return np.asarray(size * alive * ends_dead)


def _path_arcs(edges: int, drop: float) -> Floats:
    length = np.arange(1, edges + 1)
    cut_off = np.where(length == edges, 1, 2 * drop + (edges - length - 1) * drop**2)
    return np.asarray((1 - drop) ** length * cut_off)


def complete_gap(gossip: SampledGraph, tau: int) -> float | None:
    """By symmetry all modes are alike, so the trace gives the gap: E[n − components]/(n − 1)."""
    size = gossip.graph.size
    if len(gossip.graph.edges) != math.comb(size, 2):
        return None
    most_acyclic = {"uniform": 2, "path": size - 1, "matching": size // 2}.get(gossip.sampler)
    if gossip.sampler == "uniform" and tau > 2:
        if size > _LARGEST_COUNTED_CLIQUE:
            return None
        merges = float(survivor_chances(tau, gossip.drop) @ _mean_merges(size)[: tau + 1])
    elif most_acyclic is None:
        return None
    else:
        merges = min(tau, most_acyclic) * (1 - gossip.drop)
    return merges / (size - 1)


@lru_cache(maxsize=4)
def _mean_merges(size: int) -> Floats:
    """E[n − components] for 0, 1, … uniform edges of the complete graph, in exact integers."""
    edges = math.comb(size, 2)
    # Polynomials in the chance q that an edge is absent: that s nodes are connected, and the
    # expected number of components.
    connected: dict[int, Array] = {}
    components = np.zeros(edges + 1, object)
    for nodes in range(1, size + 1):
        whole = np.zeros(math.comb(nodes, 2) + 1, object)
        whole[0] = 1
        for part, chance in connected.items():
            whole[part * (nodes - part) :][: len(chance)] -= math.comb(nodes - 1, part - 1) * chance
        connected[nodes] = whole
        components[nodes * (size - nodes) :][: len(whole)] += math.comb(size, nodes) * whole
    # q^k holds for the subsets that (1 + x)^(m − k) counts by size; this is Horner's rule.
    totals = np.zeros(edges + 1, object)
    for degree, coefficient in enumerate(components):
        totals[1 : degree + 1] = totals[1 : degree + 1] + totals[:degree]
        totals[0] += coefficient
    subsets = [math.comb(edges, count) for count in range(edges + 1)]
    return np.array([(size * n - total) / n for n, total in zip(subsets, totals, strict=True)])
