"""One gossip process apart from its τ, and what every way of finding its rate shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpigossip.problem.graphs.descent import Operator
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.sparse_laplacian import SparseLaplacian
from mpigossip.problem.graphs.spectrum import MOST_DENSE_NODES, dense_slowest_vector
from mpigossip.support.arrays import Floats
from mpigossip.theory.averaging import DeviationForm


@dataclass(frozen=True, eq=False)
class SampledGraph:
    graph: Graph
    sampler: str
    drop: float

    @cached_property
    def first_edge_chances(self) -> Floats:
        """The probability of each edge to be the first that the sampler picks."""
        graph = self.graph
        if self.sampler in ("path", "neighbourhood"):
            return np.asarray((1 / graph.degrees())[graph.edges].sum(axis=1) / graph.size)
        if self.sampler == "weighted" and graph.weights is not None:
            weights = graph.weights / graph.weights.max()
            return np.asarray(weights / weights.sum())
        return np.full(len(graph.edges), 1 / len(graph.edges))

    @cached_property
    def pairwise(self) -> SparseLaplacian:
        """I − E[W] if only that first edge were used."""
        weights = self.first_edge_chances * (1 - self.drop) / 2
        return SparseLaplacian(self.graph.size, self.graph.edges, weights)

    def preconditioner(self, apply: Operator) -> Operator:
        """A rough inverse of I − E[W], which is like `pairwise` on slow modes and at most 1."""
        slowest = self.pairwise.slowest
        gain = max(float(slowest.vector @ apply(slowest.vector)) / slowest.value, 1.0)
        return lambda values: values + self.pairwise.rough_inverse(values) / gain

    def gap_of(self, averaging: DeviationForm) -> float:
        if self.graph.size <= MOST_DENSE_NODES:
            vector = dense_slowest_vector(averaging.dense())
        else:
            precondition = self.preconditioner(averaging.apply)
            vector = self.pairwise.slowest_vector_of(averaging.apply, precondition)
        return float(averaging.weights @ averaging.deviations(vector))
