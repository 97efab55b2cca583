"""Graph families without chance, written straight into sorted edge arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.lattice import Axis, Lattice
from mpigossip.support.errors import InputError
from mpigossip.support.memory import MOST_INDICES, require_graph_fits


def _line(length: int) -> Axis:
    return Axis(length, [1] if length > 1 else [])


def _circle(length: int, hops: Sequence[int] = (1,)) -> Axis:
    # An edge that wraps around is, seen from its smaller end, a long step forward.
    return Axis(length, sorted({step % length for hop in hops for step in (hop, -hop)} - {0}))


def _product(name: str, *axes: Axis) -> Graph:
    """Its edges are a stream, until it is `built`."""
    edges: Any = Lattice(*axes)
    return Graph(name, edges.nodes, edges)


def built(graph: Graph) -> Graph:
    edges: Any = graph.edges
    if not isinstance(edges, Lattice):
        return graph
    require_graph_fits(graph.size, edges.shape[0], graph.name)
    return replace(graph, edges=edges[:])


def ring(name: str, size: int) -> Graph:
    return _product(name, _circle(size))


def path(name: str, size: int) -> Graph:
    return _product(name, _line(size))


def grid(name: str, rows: int, columns: int) -> Graph:
    return _product(name, _line(rows), _line(columns))


def torus(name: str, rows: int, columns: int) -> Graph:
    return _product(name, _circle(rows), _circle(columns))


def exponential(name: str, size: int) -> Graph:
    return _product(name, _circle(size, [2**power for power in range((size - 1).bit_length())]))


def hypercube(name: str, dimension: int) -> Graph:
    # Checked on the exponent, because 2**dimension may itself be too large to compute.
    if dimension >= MOST_INDICES.bit_length():
        raise InputError(
            f"{name} (2^{dimension} nodes) is past the limit of {MOST_INDICES:,} nodes; "
            "use a smaller graph: the parameter is the dimension, not the number of nodes"
        )
    return _product(name, *[_line(2)] * dimension)


def complete(name: str, size: int) -> Graph:
    require_graph_fits(size, math.comb(size, 2), name)
    return built(_product(name, Axis(size, range(1, size))))


def star(name: str, size: int) -> Graph:
    require_graph_fits(size, size - 1, name)
    edges = np.zeros((size - 1, 2), np.int32)
    edges[:, 1] = np.arange(1, size, dtype=np.int32)
    return Graph(name, size, edges)


def barbell(name: str, clique: int, bridge: int = 0) -> Graph:
    size = 2 * clique + bridge
    require_graph_fits(size, 2 * math.comb(clique, 2) + bridge + 1, name)
    bell, bar = complete(name, clique).edges, built(path(name, bridge + 2)).edges
    return Graph(name, size, np.vstack([bell, bar + (clique - 1), bell + (clique + bridge)]))
