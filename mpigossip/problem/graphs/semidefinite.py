"""Optimal edge weights, as semidefinite programs for cvxpy.

The programs are those of Xiao and Boyd (2004), of Boyd, Diaconis and Xiao (2004), and of Boyd,
Ghosh, Prabhakar and Shah (2006). Each maximises a gap below λ₂ of the weighted Laplacian L.
"""

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix
from mpigossip.problem.graphs.spectrum import highest_eigenvalue, lowest_eigenvalue
from mpigossip.support.arrays import Matrix
from mpigossip.support.errors import InputError, option

# The solver's time grows as the sixth power of the nodes on a graph without narrow separators.
MOST_NODES = 128


@cache
def solve_program(name: str, graph: Graph) -> Any:
    """A weight for each edge. Callers share the array, and must not change it.

    Args:
        name: "fastest" for the symmetric W with the least contraction, "fastest-chain" for the
            same without negative entries, or "optimal" for the edges' probabilities that minimise
            ρ of pairwise gossip.
        graph: A connected graph.
    """
    is_gossip, size = name == "optimal", graph.size
    if size <= 2:
        return np.full(len(graph.edges), 1.0 if is_gossip else 0.5)
    key, simpler = ("sampler", "uniform") if is_gossip else ("mixing", "best-constant")
    asked, instead = option(key, name), option(key, simpler)
    if size > MOST_NODES:
        raise InputError(
            f"{asked} solves a semidefinite program, which is limited to {MOST_NODES} nodes, and "
            f"{graph.name} has {size:,}; use {instead}, or give {option(key)} a file of weights "
            "that you have solved for elsewhere"
        )
    try:
        import cvxpy
    except ImportError:
        raise InputError(
            f"{asked} needs cvxpy; install it with `pip install 'mpigossip[optimal]'`, or use "
            f"{instead}"
        ) from None

    incidence = incidence_matrix(size, graph.edges)
    at_nodes = abs(incidence).T  # sums the weights of each node's edges
    weights: Any = cvxpy.Variable(len(graph.edges))
    gap: Any = cvxpy.Variable()
    constraints = [_form(incidence @ _haar_basis(incidence).T, weights) >> gap * np.eye(size - 1)]
    if is_gossip:
        # E[W] = I − L/2. The weights sum to n, not 1, which keeps the solver's numbers near 1.
        constraints += [weights >= 0, weights.sum() == size]
    else:
        # The eigenvalues of W = I − L, apart from its 1, lie between gap − 1 and 1 − gap.
        constraints.append(_form(incidence, weights) << (2 - gap) * np.eye(size))
    if name == "fastest-chain":
        constraints += [weights >= 0, at_nodes @ weights <= 1]
    program: Any = cvxpy.Problem(cvxpy.Maximize(gap), constraints)
    with suppress(cvxpy.SolverError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the accuracy is judged below
        program.solve(solver="CLARABEL")

    if program.status in ("optimal", "optimal_inaccurate"):
        # The solver meets its constraints only nearly, so the weights are cleaned and tested.
        found = weights.value if name == "fastest" else np.maximum(weights.value, 0)
        if name == "fastest-chain":
            found /= max(1, (at_nodes @ found).max() * (1 + 1e-13))
        reached = lowest_eigenvalue(size, graph.edges, found)
        if not is_gossip:
            reached = min(reached, 2 - highest_eigenvalue(size, graph.edges, found))
        if reached >= 0.999 * gap.value > 0:
            return found / found.sum() if is_gossip else found
    raise InputError(f"the solver could not find {asked} accurately on {graph.name}; use {instead}")


def _form(rows: Matrix, weights: Any) -> Any:
    """The matrix Σ weight × rowᵀ·row over the edges, as a cvxpy expression."""
    width = rows.shape[1]
    ones = np.ones((1, width))
    products = sparse.kron(rows, ones, "csr").multiply(sparse.kron(ones, rows, "csr"))
    return (products.T @ weights).reshape((width, width), order="C")


def _haar_basis(incidence: Matrix) -> Matrix:
    """Orthonormal rows that span the vectors of zero mean, each a contrast of two runs of nodes.

    The usual term 11ᵀ/n would make the program dense. In this basis it stays sparse, and the
    solver splits it into small blocks.
    """
    order = reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
    basis, runs = np.zeros((len(order) - 1, len(order))), [order]
    for row in basis:
        left, right = np.array_split(runs.pop(), 2)
        row[left], row[right] = 1 / len(left), -1 / len(right)
        row /= np.linalg.norm(row)
        runs += [half for half in (left, right) if len(half) > 1]
    return sparse.csr_array(basis)
