"""I − E[W] as a weighted family of node sets, each of which takes its average."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Array, Floats, Matrix


@dataclass(frozen=True, eq=False)
class DeviationForm:
    """The quadratic form Σ weight × (the squared deviations of x from its mean on the set).

    A set of s nodes costs s numbers here, where the matrix would take s².
    """

    sets: Matrix  # sparse, with a row of ones for each set and a column for each node
    weights: Floats

    @cached_property
    def _sizes(self) -> Array:
        return np.asarray(np.diff(self.sets.indptr))

    @cached_property
    def _diagonal(self) -> Floats:
        return np.asarray(self.sets.T @ self.weights)

    def apply(self, values: Floats) -> Floats:
        means = self.sets @ values / self._sizes
        return np.asarray(self._diagonal * values - self.sets.T @ (self.weights * means))

    def deviations(self, values: Floats) -> Floats:
        """For each set, the squared error that averaging it removes."""
        means = self.sets @ values / self._sizes
        squares = (values[self.sets.indices] - np.repeat(means, self._sizes)) ** 2
        return np.asarray(np.add.reduceat(squares, self.sets.indptr[:-1]))

    def dense(self) -> Floats:
        coupling = self.sets.T @ (sparse.diags_array(self.weights / self._sizes) @ self.sets)
        return np.asarray(np.diag(self._diagonal) - coupling.toarray())


def node_sets(members: Array, set_of_member: Array, count: int, size: int) -> Matrix:
    """The sparse rows of `count` sets. Repeated members count once."""
    places = set_of_member.astype(np.int32), members.astype(np.int32)
    sets = sparse.csr_array((np.ones(len(members)), places), shape=(count, size))
    sets.data[:] = 1
    return sets


def stack(parts: Sequence[Matrix]) -> Matrix:
    return sparse.vstack(parts, format="csr")


def sampled_components(graph: Graph, ids: Array, offsets: Array) -> tuple[Matrix, Array]:
    """The components of many samples of edges, as node sets, and the sample that each is from."""
    sample_of_edge = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    # Every sample gets its own copy of the nodes that it touches, so one search serves them all.
    copies, ends = np.unique(
        graph.edges[ids] + graph.size * sample_of_edge[:, None], return_inverse=True
    )
    links = sparse.csr_array((np.ones(len(ids)), ends.reshape(-1, 2).T), shape=(len(copies),) * 2)
    count, component_of_copy = connected_components(links, directed=False)
    sample_of_copy, node_of_copy = np.divmod(copies, graph.size)
    sample_of_component = np.empty(count, np.int64)
    sample_of_component[component_of_copy] = sample_of_copy
    return node_sets(node_of_copy, component_of_copy, count, graph.size), sample_of_component
