"""The exact gap from a list of every sample and its probability, where that list is short."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain, combinations

import numpy as np

from mpigossip.theory.averaging import DeviationForm, sampled_components
from mpigossip.theory.gossip import SampledGraph

# Edges looked at or copied before the list is given up: a fraction of a second.
_MOST_WORK = 2_000_000

Sample = frozenset[int]
Distribution = dict[Sample, float]
# A sample being drawn, and the node at the tip of a path (−1 for the other samplers).
_State = tuple[Sample, int]
# The edges that may come next, each with its odds and the new tip.
_Choices = Callable[[_State], list[tuple[int, float, int]]]


def enumerated_gap(gossip: SampledGraph, tau: int) -> float | None:
    samples = _list_samples(gossip, tau)
    if samples and gossip.drop:
        samples = _after_drops(samples, gossip.drop)
    if not samples:
        return None
    ids = np.fromiter(chain.from_iterable(samples), np.int32)
    offsets = np.cumsum([0, *map(len, samples)])
    sets, sample_of_set = sampled_components(gossip.graph, ids, offsets)
    return gossip.gap_of(DeviationForm(sets, np.fromiter(samples.values(), float)[sample_of_set]))


def _list_samples(gossip: SampledGraph, tau: int) -> Distribution | None:
    size, count = gossip.graph.size, len(gossip.graph.edges)
    # Any sampler has at least an outcome for each edge, unless it takes them all.
    if count * 20 > _MOST_WORK:
        return None
    if gossip.sampler == "uniform":
        subsets = math.comb(count, tau)
        if subsets * (tau + 10) > _MOST_WORK:
            return None
        return dict.fromkeys(map(frozenset, combinations(range(count), tau)), 1 / subsets)

    edges = gossip.graph.edges.tolist()
    odds = gossip.first_edge_chances.tolist()
    around: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for edge, (low, high) in enumerate(edges):
        around[low].append((edge, high))
        around[high].append((edge, low))

    def touched(sample: Sample) -> set[int]:
        return {node for edge in sample for node in edges[edge]}

    def weighted(state: _State) -> list[tuple[int, float, int]]:
        return [(edge, odd, -1) for edge, odd in enumerate(odds) if odd and edge not in state[0]]

    def matching(state: _State) -> list[tuple[int, float, int]]:
        taken = touched(state[0])
        return [(edge, 1, -1) for edge, ends in enumerate(edges) if taken.isdisjoint(ends)]

    def path(state: _State) -> list[tuple[int, float, int]]:
        visited = touched(state[0])
        return [(edge, 1, node) for edge, node in around[state[1]] if node not in visited]

    if gossip.sampler == "path":
        return _grow(range(size), path, tau, max(map(len, around)))
    choices = {"weighted": weighted, "matching": matching}.get(gossip.sampler)
    return _grow([-1], choices, tau, count) if choices else None


def _grow(tips: Iterable[int], choices: _Choices, tau: int, scanned: int) -> Distribution | None:
    """Add one edge at a time, merging the orders that lead to the same state."""
    starts = [(Sample(), tip) for tip in tips]
    states = dict.fromkeys(starts, 1 / len(starts))
    finished: Distribution = defaultdict(float)
    work = 0
    for length in range(1, tau + 1):
        longer: dict[_State, float] = defaultdict(float)
        for state, chance in states.items():
            options = choices(state)
            work += scanned + (len(options) + 1) * (length + 4)
            if work > _MOST_WORK:
                return None
            if not options:
                finished[state[0]] += chance
            total = sum(odds for _, odds, _ in options)
            for edge, odds, tip in options:
                longer[state[0] | {edge}, tip] += chance * (odds / total)
        states = longer
    for (sample, _), chance in states.items():
        finished[sample] += chance
    return finished


def _after_drops(samples: Distribution, drop: float) -> Distribution | None:
    if sum(2 ** len(sample) * (len(sample) + 1) for sample in samples) > _MOST_WORK:
        return None
    survivors: Distribution = defaultdict(float)
    for sample, chance in samples.items():
        for alive in range(1, len(sample) + 1):
            each = chance * (1 - drop) ** alive * drop ** (len(sample) - alive)
            for kept in combinations(sample, alive):
                survivors[Sample(kept)] += each
    return survivors
