"""Optimal edge weights, as semidefinite programs. cvxpy and scipy are loaded only to solve one.

The programs are those of Xiao and Boyd (2004), of Boyd, Diaconis and Xiao (2004), and of Boyd,
Ghosh, Prabhakar and Shah (2006). Each maximises λ₂ of the Laplacian L with the weights w.
"""

import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.spectrum import highest_eigenvalue, lowest_eigenvalue
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError, option

# The solver's time grows as the sixth power of the nodes on a graph without narrow separators.
MOST_NODES = 128
# The share of the solver's optimum that the cleaned weights must reach.
_ACCEPTED = 0.999

_solved: WeakKeyDictionary[Graph, dict[str, Floats]] = WeakKeyDictionary()


def fastest_weights(graph: Graph) -> Floats:
    """The edge weights of the symmetric W with the least contraction."""
    return _once(graph, "fastest", _mixing_program)


def fastest_chain(graph: Graph) -> Floats:
    """The same among those W that have no negative entry."""
    return _once(graph, "fastest-chain", _mixing_program)


def optimal_probabilities(graph: Graph) -> Floats:
    """The probability of each edge that minimises ρ of pairwise gossip."""
    return _once(graph, "optimal", _gossip_program)


def _once(graph: Graph, name: str, solve: Callable[["_Program"], Floats]) -> Floats:
    if graph.size <= 2:
        return np.full(len(graph.edges), 1.0 if name == "optimal" else 0.5)
    known = _solved.setdefault(graph, {})
    if name not in known:
        known[name] = solve(_Program(graph, name))
    return known[name].copy()


def _mixing_program(program: "_Program") -> Floats:
    """The eigenvalues of W = I − L, apart from its 1, lie between gap − 1 and 1 − gap."""
    graph, is_chain = program.graph, program.name == "fastest-chain"
    at_nodes = abs(program.incidence).T
    constraints = [program.form(program.incidence) << (2 - program.gap) * np.eye(graph.size)]
    if is_chain:
        constraints += [program.weights >= 0, at_nodes @ program.weights <= 1]
    weights = program.solve(constraints)
    if is_chain:
        weights = np.maximum(weights, 0)
        weights /= max(1, (at_nodes @ weights).max() * (1 + 1e-13))
    laplacian = graph.size, graph.edges, weights
    program.require_optimum(min(lowest_eigenvalue(*laplacian), 2 - highest_eigenvalue(*laplacian)))
    return weights


def _gossip_program(program: "_Program") -> Floats:
    """E[W] = I − L/2. The weights sum to n, not 1, which keeps the solver's numbers near 1."""
    graph = program.graph
    weights = np.maximum(
        program.solve([program.weights >= 0, program.weights.sum() == graph.size]), 0
    )
    program.require_optimum(lowest_eigenvalue(graph.size, graph.edges, weights))
    return np.asarray(weights / weights.sum())


class _Program:
    """Maximise `gap` over `weights`, with λ₂(L) ≥ gap and the constraints given to `solve`."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name
        key, simpler = ("sampler", "uniform") if name == "optimal" else ("mixing", "best-constant")
        self._asked, self._instead = option(key, name), option(key, simpler)
        if graph.size > MOST_NODES:
            raise InputError(
                f"{self._asked} solves a semidefinite program, which is limited to {MOST_NODES} "
                f"nodes, and {graph.name} has {graph.size:,}; use {self._instead}, or give "
                f"{option(key)} a file of weights that you have solved for elsewhere"
            )
        try:
            import cvxpy
        except ImportError:
            raise InputError(
                f"{self._asked} needs cvxpy; install it with `pip install 'mpigossip[optimal]'`, "
                f"or use {self._instead}"
            ) from None
        from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix

        self._cvxpy: Any = cvxpy
        self.incidence = incidence_matrix(graph.size, graph.edges)
        self.weights = self._cvxpy.Variable(len(graph.edges))
        self.gap = self._cvxpy.Variable()

    def form(self, rows: Matrix) -> Any:
        """The matrix Σ weight × rowᵀ·row over the edges, as a cvxpy expression."""
        from scipy import sparse

        ones = np.ones((1, rows.shape[1]))
        products = sparse.kron(rows, ones, "csr").multiply(sparse.kron(ones, rows, "csr"))
        return (products.T @ self.weights).reshape((rows.shape[1],) * 2, order="C")

    def solve(self, constraints: list[Any]) -> Floats:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        cvxpy, incidence = self._cvxpy, self.incidence
        order = reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
        rows = incidence @ _haar_basis(order).T
        spread = self.form(rows) >> self.gap * np.eye(self.graph.size - 1)
        problem = cvxpy.Problem(cvxpy.Maximize(self.gap), [spread, *constraints])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # `require_optimum` judges the accuracy
                problem.solve(solver="CLARABEL")
        except cvxpy.SolverError:
            raise self._failure() from None
        if problem.status not in ("optimal", "optimal_inaccurate"):
            raise self._failure()
        return np.array(self.weights.value, np.float64)

    def require_optimum(self, reached: float) -> None:
        if not reached >= _ACCEPTED * self.gap.value > 0:
            raise self._failure()

    def _failure(self) -> InputError:
        return InputError(
            f"the solver could not find {self._asked} accurately on {self.graph.name}; "
            f"use {self._instead}"
        )


def _haar_basis(order: Array) -> Matrix:
    """Orthonormal rows that span the vectors of zero mean, each a contrast of two runs of nodes.

    The usual term 11ᵀ/n would make the program dense. In this basis it stays sparse, and the
    solver splits it into small blocks.
    """
    from scipy import sparse

    basis, runs = np.zeros((len(order) - 1, len(order))), [order]
    for row in basis:
        halves = np.array_split(runs.pop(), 2)
        row[halves[0]], row[halves[1]] = 1 / len(halves[0]), -1 / len(halves[1])
        row /= np.linalg.norm(row)
        runs += [half for half in halves if len(half) > 1]
    return sparse.csr_array(basis)
