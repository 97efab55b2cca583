"""Mixing matrices W for the iteration x ← Wx: the named ones, and how fast any of them contracts.

W is held as an m×2 array of weights. The row of edge (a, b) is (W[a, b], W[b, a]), and the
diagonal of W is whatever makes each of its rows sum to 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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


class MixingRule(NamedTuple):
    meaning: str
    # A weight for each edge, or one for all. Every named W is symmetric.
    edge_weights: Callable[[Graph], Floats | float]


def _best_constant(graph: Graph) -> float:
    laplacian = graph.size, graph.edges, np.ones(len(graph.edges))
    return 2 / (lowest_eigenvalue(*laplacian) + highest_eigenvalue(*laplacian))


def _solved(name: str, graph: Graph) -> Floats:
    from mpigossip.problem.graphs.semidefinite import solve_program  # it needs scipy

    return np.array(solve_program(name, graph))  # a copy, for the caller to keep


# The probability of each edge that minimises ρ of pairwise gossip.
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
    """To the rounding of a matrix that was computed or written down."""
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
