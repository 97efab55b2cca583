"""Mixing matrices W for the iteration x ← Wx: the named ones, and how fast any of them contracts.

W is held as an m×2 array of weights. The row of edge (a, b) is (W[a, b], W[b, a]), and the
diagonal of W is whatever makes each of its rows sum to 1.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.spectrum import (
    MOST_DENSE_NODES,
    highest_eigenvalue,
    is_connected,
    lowest_eigenvalue,
)
from mpigossip.support.arrays import Array, Floats, Matrix
from mpigossip.support.errors import InputError, option

# The semidefinite solver's time grows as n⁶ on a graph without narrow separators.
MOST_SOLVED_NODES = 128


class MixingRule(NamedTuple):
    meaning: str
    # A weight for each edge, or one for all. Every named W is symmetric.
    edge_weights: Callable[[Graph], Floats | float]


def _best_constant(graph: Graph) -> float:
    """2 / (λ₂ + λₙ) of the Laplacian, which is the single weight that contracts fastest."""
    laplacian = graph.size, graph.edges, np.ones(len(graph.edges))
    return 2 / (lowest_eigenvalue(*laplacian) + highest_eigenvalue(*laplacian))


def _solved(name: str, graph: Graph) -> Floats:
    return _solve_program(name, graph).copy()  # for the caller to keep or change


# The probability of each edge that minimises ρ, the rate of convergence of pairwise gossip.
optimal_probabilities = partial(_solved, "optimal")

MIXINGS = {
    "metropolis": MixingRule(
        "1 / (1 + the larger degree of the edge's ends)",
        lambda graph: 1 / (1 + graph.degrees()[graph.edges].max(axis=1)),
    ),
    "max-degree": MixingRule(
        "1 / the graph's largest degree", lambda graph: 1 / graph.degrees().max()
    ),
    "best-constant": MixingRule("the best single weight for all edges", _best_constant),
    "fastest-chain": MixingRule(
        "the best symmetric W with no negative entry", partial(_solved, "fastest-chain")
    ),
    "fastest": MixingRule("the best symmetric W", partial(_solved, "fastest")),
}


def named_mixing(name: str, graph: Graph) -> Floats:
    """The weights of one of MIXINGS on a connected graph."""
    weights = np.empty((len(graph.edges), 2))
    if graph.size == 1:
        return weights
    weights.T[:] = MIXINGS[name].edge_weights(graph)
    if name == "max-degree":  # the others contract on every connected graph
        cure = f"use {option('mixing', 'metropolis')}"
        require_contraction(graph, weights, option("mixing", name), cure)
    return weights


def diagonal(graph: Graph, weights: Floats) -> Array:
    """The weight that each node gives to its own value."""
    return 1.0 - np.bincount(graph.edges.ravel(), weights.ravel(), graph.size)


def sum_rounding(graph: Graph) -> Matrix:
    """For each node, the error that float64 may leave in the sum of its row of W."""
    return 2.0**-51 * (graph.degrees() + 2)


def is_nearly_symmetric(weights: Floats) -> bool:
    """Whether W is symmetric, up to the rounding of a matrix that was computed or written down."""
    return bool(np.all(abs(np.diff(weights)) <= 1e-12))


def spectrum_bounds(graph: Graph, weights: Floats) -> tuple[float, float]:
    """The lowest and highest eigenvalue of a symmetric W, apart from the constant vector's 1.

    Above 500 nodes they are close outer bounds. They are equal where W has only one other
    eigenvalue, as on two nodes, and both are 0 for a single node.
    """
    if graph.size == 1:
        return 0.0, 0.0
    laplacian = graph.size, graph.edges, weights[:, 0]
    gap = lowest_eigenvalue(*laplacian)
    if graph.size > MOST_DENSE_NODES:
        gap *= 1 - 1e-6  # the accuracy that the sparse search guarantees
    return 1 - max(gap, highest_eigenvalue(*laplacian)), 1 - gap


def contraction_gap(graph: Graph, weights: Floats) -> float:
    """1 − ‖W − 11ᵀ/n‖₂, found directly, so that it keeps its digits on a slow graph.

    That norm is the *contraction*: the most that one iteration leaves of the error. W must keep
    the mean.
    """
    return min(1.0, lowest_eigenvalue(2 * graph.size, *_double_cover(graph, weights)))


def require_contraction(
    graph: Graph, weights: Floats, what: str, cure: str, rounding: Floats | float = 0.0
) -> None:
    """Refuses a W whose contraction is 1 or more. Diagonal entries within `rounding` count as 0.

    The message calls the matrix `what`, and ends with the `cure`.
    """
    edges, entries = _double_cover(graph, weights, rounding)
    if not is_connected(graph.size, graph.edges[weights.any(axis=1)]):
        reason = "the edges that it gives a weight do not connect the graph"
    elif not is_connected(2 * graph.size, edges[entries != 0]):
        reason = (
            "the nodes form groups that pass on their values and keep no share of them, so "
            "‖W − 11ᵀ/n‖₂ is not below 1"
        )
    elif (entries >= 0).all() or (gap := contraction_gap(graph, weights)) > 1e-13:
        return
    else:
        reason = f"‖W − 11ᵀ/n‖₂ is at least {1 - gap:.6g}, and must be below 1"
    raise InputError(f"{what} does not contract on {graph.name}: {reason}; {cure}")


def _double_cover(
    graph: Graph, weights: Floats, rounding: Floats | float = 0.0
) -> tuple[Array, Floats]:
    """The weighted graph on 2n nodes that joins i to n + j with the weight W[i, j].

    Its Laplacian has the eigenvalues 1 ± each singular value of W. So its λ₂ is 1 − contraction,
    whether W is symmetric or not, and whichever end of W's spectrum decides.
    """
    own, nodes = diagonal(graph, weights), np.arange(graph.size)
    own[abs(own) <= sum_rounding(graph) + rounding] = 0
    rows, columns = np.r_[graph.edges.ravel(), nodes], np.r_[graph.edges[:, ::-1].ravel(), nodes]
    return np.column_stack((rows, columns + graph.size)), np.r_[weights.ravel(), own]


@cache
def _solve_program(name: str, graph: Graph) -> Floats:
    """An optimal weight for each edge, from a semidefinite program.

    The programs are those of Xiao and Boyd (2004), of Boyd, Diaconis and Xiao (2004), and of Boyd,
    Ghosh, Prabhakar and Shah (2006). Each maximises a gap below λ₂ of the weighted Laplacian L.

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
    if size > MOST_SOLVED_NODES:
        raise InputError(
            f"{asked} solves a semidefinite program, which is limited to {MOST_SOLVED_NODES} "
            f"nodes, and {graph.name} has {size:,}; use {instead}, or give {option(key)} a file of "
            "weights that you have solved for elsewhere"
        )
    try:
        import cvxpy
    except ImportError:
        raise InputError(
            f"{asked} needs cvxpy; install it with `pip install 'mpigossip[optimal]'`, or use "
            f"{instead}"
        ) from None
    from mpigossip.problem.graphs.sparse_laplacian import incidence_matrix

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
        found: Floats = weights.value if name == "fastest" else np.maximum(weights.value, 0)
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
    left, right = divmod(np.arange(width**2), width)  # the two indices of each entry
    products = rows[:, left] * rows[:, right]
    return (products.T @ weights).reshape((width, width), order="C")


def _haar_basis(incidence: Matrix) -> Matrix:
    """Orthonormal rows that span the vectors of zero mean, each a contrast of two runs of nodes.

    The usual term 11ᵀ/n would make the program dense. In this basis it stays sparse, and the
    solver splits it into small blocks.
    """
    from scipy import sparse

    order = sparse.csgraph.reverse_cuthill_mckee(
        (incidence.T @ incidence).tocsr(), symmetric_mode=True
    )
    basis, runs = np.zeros((len(order) - 1, len(order))), [order]
    for row in basis:
        left, right = np.array_split(runs.pop(), 2)
        row[left], row[right] = 1 / len(left), -1 / len(right)
        row /= np.linalg.norm(row)
        runs += [half for half in (left, right) if len(half) > 1]
    return sparse.csr_array(basis)
