"""Bracket the gap with samples from the engine's own sampler.

The gap is a minimum over vectors. Minimised on a sample it comes out too low, because the vector
fits the noise; that vector, scored on other samples, comes out too high. So two halves each fit a
vector and score the other's, and the truth lies between the fits and the scores.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mpigossip.network.sampling.samplers import make_sampler
from mpigossip.problem.graphs.descent import Mode, descend
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.memory import require_memory
from mpigossip.theory.averaging import DeviationForm, sampled_components, stack
from mpigossip.theory.chances import chance_none_alive
from mpigossip.theory.gossip import SampledGraph

_FEWEST_SAMPLES = 4  # in each half
_FIRST_ROUND_EDGES = 40_000
_CHUNK_EDGES = 100_000
_BYTES_PER_EDGE = 100
# Far above 95% on paper, because scores are skewed and those of the two halves are correlated.
_CONFIDENCE_OF_EACH_END = 0.999
# An event that N samples have not shown may still have a chance of 3/N.
_UNSEEN_EVENTS = 3
# Set members visited in one eigenvalue search: some ten seconds.
_MOST_DESCENT_WORK = 1_500_000_000


class Bracket(NamedTuple):
    middle: float
    half_width: float
    samples: int


def bracket_gap(
    gossip: SampledGraph, tau: int, *, precision: float, budget: int, seed: int
) -> Bracket:
    """Sample until half_width ≤ precision × middle, or until `budget` edges have been drawn."""
    sampler = make_sampler(gossip.graph, gossip.sampler, tau, seed, gossip.drop)
    cost = _edges_per_sample(gossip, tau, seed)
    most = max(_FEWEST_SAMPLES, budget // (2 * cost))
    wanted = min(most, max(8 * _FEWEST_SAMPLES, _FIRST_ROUND_EDGES // (2 * cost)))
    lone_edges = _expected_lone_edges(gossip, tau) if gossip.sampler == "uniform" else None
    halves = _Half(gossip, lone_edges), _Half(gossip, lone_edges)
    drawn = 0
    while True:
        require_memory(2 * wanted * cost * _BYTES_PER_EDGE, "the samples", "lower the budget")
        for half in halves:
            while half.samples < wanted:
                count = min(wanted - half.samples, max(1, _CHUNK_EDGES // cost))
                half.add(*sampler.draw(drawn, count))
                drawn += count
        bracket = _bracket(gossip, halves, precision)
        excess = bracket.half_width / (precision * bracket.middle)
        if excess <= 1 or wanted == most:
            return bracket
        # Noise falls as 1/√N but the bias as 1/N, so a wide bracket may need less than it seems.
        wanted = math.ceil(wanted * min(max(1.3 * excess**2, 2), 8))
        wanted = most if 2 * wanted > most else wanted


def _edges_per_sample(gossip: SampledGraph, tau: int, seed: int) -> int:
    """What one sample costs of the budget. Paths and matchings often end short of τ."""
    sizes = np.diff(make_sampler(gossip.graph, gossip.sampler, tau, seed).draw(0, 8)[1])
    if gossip.sampler == "matching" and sizes.min() < tau:
        # It passed over every edge to learn that none was left, though that is quick work.
        return max(int(sizes.max()), len(gossip.graph.edges) // 8)
    return math.ceil(float(sizes.mean()))


def _expected_lone_edges(gossip: SampledGraph, tau: int) -> SparseLaplacian:
    """The exact share in I − E[W] of the components that are one edge, under uniform sampling.

    It is nearly everything when τ ≪ m, just where samples are too thin to cover the graph.
    """
    graph, count = gossip.graph, len(gossip.graph.edges)
    adjacent, kind = np.unique(graph.degrees()[graph.edges].sum(axis=1) - 2, return_inverse=True)
    alone = np.array([chance_none_alive(k, count - 1, tau - 1, gossip.drop) for k in adjacent])
    alive = tau / count * (1 - gossip.drop)
    return SparseLaplacian(graph.size, graph.edges, alive * alone[kind] / 2)


class _Half:
    """The mean of I − W over half of the samples."""

    def __init__(self, gossip: SampledGraph, lone_edges: SparseLaplacian | None) -> None:
        self.samples = 0
        self._gossip, self._lone_edges = gossip, lone_edges
        self._sets: list[Matrix] = []
        self._sample_of_set: list[Array] = []
        self._vector = gossip.pairwise.slowest.vector

    def add(self, ids: Array, offsets: Array) -> None:
        sets, sample_of_set = sampled_components(self._gossip.graph, ids, offsets)
        if self._lone_edges is not None:
            larger = np.diff(sets.indptr) > 2
            sets, sample_of_set = sets[larger], sample_of_set[larger]
        self._sets.append(sets)
        self._sample_of_set.append(sample_of_set + self.samples)
        self.samples += len(offsets) - 1

    def fit(self, accuracy: float) -> Mode:
        self._sets = [sets] = [stack(self._sets)]
        self._mean = DeviationForm(sets, np.full(sets.shape[0], 1 / self.samples))
        precondition = self._gossip.preconditioner(self._apply)
        most = min(500, _MOST_DESCENT_WORK // (sets.nnz + 10 * len(self._gossip.graph.edges)))
        mode = descend(self._apply, precondition, self._vector, accuracy=accuracy, steps=(9, most))
        self._vector = mode.vector
        return mode

    def scores(self, vector: Floats) -> Floats:
        """For each sample, an unbiased estimate of vᵀ(I − E[W])v."""
        removed = self._mean.deviations(vector)
        known = self._lone_edges.energy(vector) if self._lone_edges else 0.0
        totals = np.bincount(np.concatenate(self._sample_of_set), removed, self.samples)
        return np.asarray(totals + known)

    def _apply(self, values: Floats) -> Floats:
        sampled = self._mean.apply(values)
        return sampled + self._lone_edges.apply(values) if self._lone_edges else sampled


def _bracket(gossip: SampledGraph, halves: tuple[_Half, _Half], precision: float) -> Bracket:
    first, second = (half.fit(precision / 30) for half in halves)
    samples = 2 * halves[0].samples

    def score(for_first: Floats, for_second: Floats) -> tuple[float, float]:
        """The mean score, and its margin of error."""
        scores = np.r_[halves[0].scores(for_first), halves[1].scores(for_second)]
        mean = float(scores.mean())
        noise = stdtrit(samples - 1, _CONFIDENCE_OF_EACH_END) * scores.std(ddof=1) / samples**0.5
        # What one rare sample could change: a bottleneck edge, or near gap 1 the whole score.
        rare = max(*map(gossip.pairwise.steepest_edge, (for_first, for_second)), mean**2)
        return mean, math.hypot(noise, _UNSEEN_EVENTS * rare / samples)

    crossed, margin = score(second.vector, first.vector)
    fitted = (first.value + second.value) / 2
    # A search that converges as 1/steps has twice its last third's fall still to go.
    low = min(fitted, crossed) - (first.slack + second.slack) - margin
    # When samples are thin the fitted vectors are poor, and the pairwise one says more.
    pairwise = gossip.pairwise.slowest
    high = min(crossed + margin, sum(score(pairwise.vector, pairwise.vector)), 1.0)
    # A sample contains its first edge, so it averages at least as well as that edge alone.
    low, high = sorted((max(low, pairwise.value), max(high, pairwise.value)))
    return Bracket((low + high) / 2, (high - low) / 2, samples)
