"""A graph with its sampler, and I − E[W] as a quadratic form. Every way to find the gap uses them.

W is the matrix of one iteration, and the gap 1 − ρ is the least value of I − E[W] on unit vectors
of zero mean.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, softmax, xlog1py, xlogy

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.sparse_laplacian import Mode, Operator, SparseLaplacian
from mpigossip.problem.graphs.spectrum import MOST_DENSE_NODES, dense_slowest_vector
from mpigossip.support.arrays import Array, Floats, Matrix


class DeviationForm:
    """The form Σ weight × (the squared deviations of x from its mean on the set), over node sets.

    A set of s nodes costs s numbers here, where the matrix would take s².

    Args:
        sets: A sparse row of ones for each set, with a column for each node.
        weights: One for each set, such as its chance to be a component of the sample.
    """

    def __init__(self, sets: Matrix, weights: Floats) -> None:
        self.sets, self.weights = sets, weights
        self._sizes, self._diagonal = np.diff(sets.indptr), weights @ sets

    def apply(self, values: Floats) -> Matrix:
        """The product of the form's matrix with a vector that has a value for each node."""
        means = self.sets @ values / self._sizes
        return self._diagonal * values - self.sets.T @ (self.weights * means)

    def deviations(self, values: Floats) -> Floats:
        """For each set, the squared error that averaging it removes."""
        means = self.sets @ values / self._sizes
        squares = (values[self.sets.indices] - means.repeat(self._sizes)) ** 2
        return np.add.reduceat(squares, self.sets.indptr[:-1])

    def dense(self) -> Matrix:
        coupling = self.sets.T @ (diags_array(self.weights / self._sizes) @ self.sets)
        return np.diag(self._diagonal) - coupling.toarray()


class SampledGraph:
    """One gossip process, apart from its τ. `sampler` and `drop` are those of a run."""

    def __init__(self, graph: Graph, sampler: str, drop: float) -> None:
        self.graph, self.sampler, self.drop = graph, sampler, drop
        self.size, self.edges, self.degrees = graph.size, graph.edges, graph.degrees()

    @cached_property
    def first_edge_chances(self) -> Matrix:
        """The probability of each edge to be the first that the sampler picks."""
        if self.sampler in ("path", "neighbourhood"):
            return (1 / self.degrees)[self.edges].sum(axis=1) / self.size
        weights = self.graph.weights
        if self.sampler != "weighted" or weights is None:
            weights = np.ones(len(self.edges))
        weights = weights / weights.max()  # or their sum might overflow
        return weights / weights.sum()

    @cached_property
    def pairwise(self) -> SparseLaplacian:
        """I − E[W] if only that first edge were used."""
        return SparseLaplacian(self.size, self.edges, self.first_edge_chances * (1 - self.drop) / 2)

    @cached_property
    def pairwise_mode(self) -> Mode:
        """The slowest eigenvector of `pairwise`, with its eigenvalue, which is the gap at τ = 1."""
        if self.size <= MOST_DENSE_NODES:
            vector = dense_slowest_vector(self.pairwise.matrix().toarray())
        else:
            vector = self.pairwise.slowest_vector()
        return Mode(self.pairwise.energy(vector), vector)

    def preconditioner(self, apply: Operator) -> Operator:
        """A rough inverse of I − E[W], which `apply` multiplies by.

        That matrix is near a multiple of `pairwise` on the slow modes, and is at most 1 on any.
        """
        value, vector, _ = self.pairwise_mode
        gain = max(float(vector @ apply(vector)) / value, 1)
        return lambda values: values + self.pairwise.rough_inverse(values) / gain

    def gap_of(self, sets: Matrix, weights: Floats) -> float:
        """The gap, if I − E[W] is the `DeviationForm` of these."""
        form = DeviationForm(sets, weights)
        if self.size <= MOST_DENSE_NODES:
            vector = dense_slowest_vector(form.dense())
        else:
            vector = self.pairwise.slowest_vector(form.apply, self.preconditioner(form.apply))
        return float(weights @ form.deviations(vector))

    def node_sets(self, set_of_member: Array, members: Array) -> Matrix:
        """A sparse matrix with a row of ones for each set of nodes, as `DeviationForm` takes it.

        The node `members[i]` is in the set `set_of_member[i]`, and the sets are numbered from 0.
        """
        places = set_of_member.astype(np.int32), members.astype(np.int32)
        shape = set_of_member.max(initial=-1) + 1, self.size
        return csr_array((np.ones(len(members)), places), shape)

    def components(self, ids: Array, offsets: Array) -> tuple[Matrix, Array]:
        """The components of many samples, as node sets, and the sample that each is from.

        Sample k has the edges `ids[offsets[k]:offsets[k + 1]]`.
        """
        sample_of_edge = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
        # Every sample gets its own copy of the nodes that it touches, so one search serves all.
        copies, ends = np.unique_inverse(self.edges[ids] + self.size * sample_of_edge[:, None])
        links = csr_array((np.ones(len(ids)), ends.T), (len(copies),) * 2)
        count, component_of_copy = connected_components(links, directed=False)
        sample_of_copy, node_of_copy = divmod(copies, self.size)
        sample_of_component = np.empty(count, int)
        sample_of_component[component_of_copy] = sample_of_copy
        return self.node_sets(component_of_copy, node_of_copy), sample_of_component

    def survivor_chances(self, edges: int) -> Matrix:
        """The probabilities that 0, 1, … `edges` of so many edges survive the drop."""
        alive = np.arange(edges + 1)
        return softmax(
            log_choose(edges, alive) + xlog1py(alive, -self.drop) + xlogy(edges - alive, self.drop)
        )


def log_choose(total: int, chosen: Array) -> Matrix:
    """log C(total, chosen), or −∞ where there is no such choice. scipy.stats is slow to import."""
    return gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)
