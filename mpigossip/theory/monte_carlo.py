"""An interval for the gap, from samples of the engine's own sampler.

The gap is a minimum over vectors. Minimised on a sample it comes out too low, because the vector
fits the noise. That vector, scored on other samples, comes out too high. So two halves each fit a
vector and score the other's, and the truth lies between the fits and the scores.

A vector's *score* is vᵀ(I − W)v, the squared error that the iteration W of one sample removes.
"""

import math

import numpy as np
from scipy.sparse import vstack
from scipy.special import softmax, stdtrit

from mpigossip.network.samplers import make_sampler
from mpigossip.problem.graphs.sparse_laplacian import Mode, SparseLaplacian, slowest_mode
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.memory import require_memory
from mpigossip.theory.sampled_graph import DeviationForm, SampledGraph, log_choose


def estimate_gap(
    gossip: SampledGraph, tau: int, precision: float, budget: int, seed: int
) -> tuple[float, float, int]:
    """Estimates the gap. Returns the interval's middle, half its width, and the number of samples.

    It samples until that half is within `precision` × the middle, or `budget` edges are drawn.
    """
    sampler = make_sampler(gossip.graph, gossip.sampler, tau, seed, gossip.drop)
    cost = _edges_per_sample(gossip, tau, seed)
    most = max(4, budget // (2 * cost))  # samples in each half
    wanted = min(most, max(32, 20_000 // cost))
    lone_edges = _lone_edges(gossip, tau) if gossip.sampler == "uniform" else None
    halves = _Half(gossip, lone_edges), _Half(gossip, lone_edges)
    drawn = 0
    while True:
        require_memory(200 * wanted * cost, "the samples", "lower the budget")  # 100 B an edge
        for half in halves:
            while half.samples < wanted:  # in chunks, which keeps the temporaries small
                count = min(wanted - half.samples, max(1, 100_000 // cost))
                half.add(*sampler.draw(drawn, count))
                drawn += count
        low, high = _interval(gossip, *halves, accuracy=precision / 30)
        middle, half_width = (low + high) / 2, (high - low) / 2
        excess = half_width / (precision * middle)
        if excess <= 1 or wanted == most:
            return middle, half_width, drawn
        # Noise falls as 1/√N but the bias as 1/N, so a wide interval may need less than it seems.
        wanted = math.ceil(wanted * np.clip(1.3 * excess**2, 2, 8))
        if 2 * wanted > most:
            wanted = most


def _edges_per_sample(gossip: SampledGraph, tau: int, seed: int) -> int:
    """What one sample costs of the budget. Paths and matchings often end short of τ."""
    _, offsets = make_sampler(gossip.graph, gossip.sampler, tau, seed).draw(0, 8)
    sizes = np.diff(offsets)
    if gossip.sampler == "matching" and sizes.min() < tau:
        # It passed over every edge to learn that none was left, though that is quick work.
        return max(int(sizes.max()), len(gossip.edges) // 8)
    return math.ceil(float(sizes.mean()))


def _lone_edges(gossip: SampledGraph, tau: int) -> SparseLaplacian:
    """The exact share in I − E[W] of the components that are one edge, under uniform sampling.

    It is nearly everything when τ ≪ m, just where samples are too thin to cover the graph.
    """
    count = len(gossip.edges)

    def chance_alone(adjacent: int) -> Matrix:
        """That each of a sampled edge's adjacent ones is left out of the sample, or dropped."""
        sampled = np.arange(min(adjacent + 1, tau))
        ways = log_choose(adjacent, sampled) + log_choose(count - 1 - adjacent, tau - 1 - sampled)
        return softmax(ways) @ gossip.drop**sampled

    # The chance depends only on how many edges are adjacent, so it is found once for each number.
    distinct, kind = np.unique_inverse(gossip.degrees[gossip.edges].sum(axis=1) - 2)
    alone = np.array([*map(chance_alone, distinct)])[kind]
    return SparseLaplacian(gossip.size, gossip.edges, tau / count * (1 - gossip.drop) * alone / 2)


class _Half:
    """The mean of I − W over half of the samples.

    If `lone_edges` is given, the components of two nodes are left out of the samples, and that
    exact term stands in for them.
    """

    def __init__(self, gossip: SampledGraph, lone_edges: SparseLaplacian | None) -> None:
        self.samples = 0
        self._gossip, self._lone_edges = gossip, lone_edges
        self._sets: list[Matrix] = []
        self._sample_of_set: list[Array] = []
        self._vector = gossip.pairwise_mode.vector

    def add(self, ids: Array, offsets: Array) -> None:
        """Takes more samples. Sample k has the edges `ids[offsets[k]:offsets[k + 1]]`."""
        sets, sample_of_set = self._gossip.components(ids, offsets)
        if self._lone_edges:
            is_larger = np.diff(sets.indptr) > 2
            sets, sample_of_set = sets[is_larger], sample_of_set[is_larger]
        self._sets.append(sets)
        self._sample_of_set.append(sample_of_set + self.samples)
        self.samples += len(offsets) - 1

    def fit(self, accuracy: float) -> Mode:
        """The slowest mode of the samples so far. The search goes on from the last one."""
        sets = vstack(self._sets)
        self._sets = [sets]
        self._mean = DeviationForm(sets, np.full(sets.shape[0], 1 / self.samples))

        def apply(values: Floats) -> Matrix:
            sampled = self._mean.apply(values)
            return sampled + self._lone_edges.apply(values) if self._lone_edges else sampled

        # That many visits to the sets' members take some ten seconds.
        most = min(500, 1_500_000_000 // (sets.nnz + 10 * len(self._gossip.edges)))
        precondition = self._gossip.preconditioner(apply)
        mode = slowest_mode(
            apply, precondition, self._vector, accuracy, fewest_steps=9, most_steps=most
        )
        self._vector = mode.vector
        return mode

    def scores(self, vector: Floats) -> Matrix:
        """For each sample, an unbiased estimate of vᵀ(I − E[W])v."""
        removed = self._mean.deviations(vector)
        known = self._lone_edges.energy(vector) if self._lone_edges else 0.0
        return np.bincount(np.concatenate(self._sample_of_set), removed, self.samples) + known


def _interval(gossip: SampledGraph, first: _Half, second: _Half, accuracy: float) -> list[float]:
    """Fits both halves, and returns the lower and the upper end of the interval for the gap."""

    def score(for_first: Floats, for_second: Floats) -> tuple[float, float]:
        """The mean score of a vector for each half, and its margin of error."""
        scores = np.append(first.scores(for_first), second.scores(for_second))
        mean, samples = float(scores.mean()), len(scores)
        # The quantile is far above the 95% that is promised, because the scores are skewed, and
        # those of the two halves are correlated.
        noise = stdtrit(samples - 1, 0.999) * scores.std(ddof=1) / samples**0.5
        # What one rare sample could change: a bottleneck edge, or near gap 1 the whole score.
        steepest = max(abs(gossip.pairwise.incidence @ v).max() for v in (for_first, for_second))
        rare = max(steepest, mean) ** 2
        # An event that N samples have not shown may still have a chance of 3/N.
        return mean, math.hypot(noise, 3 * rare / samples)

    first_fit, second_fit = first.fit(accuracy), second.fit(accuracy)
    crossed, margin = score(second_fit.vector, first_fit.vector)
    fitted = (first_fit.value + second_fit.value) / 2
    # A fit's `slack` is how far it fell in the last third of its search. If that converges as
    # 1/steps, it has twice as far still to go, and the sum of the two slacks is twice their mean.
    low = min(fitted, crossed) - (first_fit.slack + second_fit.slack) - margin
    # When samples are thin the fitted vectors are poor, and the pairwise one says more.
    pairwise_gap, vector, _ = gossip.pairwise_mode
    high = min(crossed + margin, sum(score(vector, vector)), 1.0)
    # A sample contains its first edge, so it averages at least as well as that edge alone.
    return sorted(max(end, pairwise_gap) for end in (low, high))
