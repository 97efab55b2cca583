"""Random graph families. The seed fixes the graph, which may turn out disconnected."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.normalise import fold
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_graph_fits, require_memory

# networkx keeps a dictionary for every node and every edge.
_NETWORKX_BYTES_PER_ITEM = 350


def regular(name: str, size: int, degree: int, *, seed: int) -> Graph:
    if degree >= size:
        raise InputError(f"{name}: a node has at most {size - 1} neighbours; lower DEGREE")
    if size * degree % 2:
        raise InputError(f"{name}: every edge has two ends, so make N or DEGREE even")
    _require_networkx_fits(size, size * degree // 2, name)
    import networkx as nx

    # Pairing stubs at random all but never finishes a dense graph, so draw its complement.
    sparse_degree = min(degree, size - 1 - degree)
    drawn = nx.random_regular_graph(sparse_degree, size, seed=seed)
    return _fold_networkx(name, drawn if sparse_degree == degree else nx.complement(drawn))


def small_world(
    name: str, size: int, neighbours: int | None = None, rewiring: float = 0.1, *, seed: int
) -> Graph:
    if neighbours is None:
        neighbours = min(4, size)  # networkx takes K = N for the complete graph
    elif neighbours % 2 or neighbours >= size:
        raise InputError(f"{name}: a node has K/2 neighbours a side; use an even K below N")
    _require_networkx_fits(size, size * neighbours // 2, name)
    import networkx as nx

    return _fold_networkx(name, nx.watts_strogatz_graph(size, neighbours, rewiring, seed=seed))


def geometric(name: str, size: int, radius: float | None = None, *, seed: int) -> Graph:
    notes: tuple[str, ...] = ()
    if radius is None:
        # Connectivity sets in at πr²n = log n; the margin covers the square's sides and corners.
        radius = math.sqrt((math.log(size) + 4) / size)
        notes = (f"{name} has the default radius, {radius:.6g}",)
    reach = min(radius, 1.0)
    chance_within_reach = math.pi * reach**2 - 8 * reach**3 / 3 + reach**4 / 2
    require_graph_fits(size, round(math.comb(size, 2) * chance_within_reach), name)
    from scipy.spatial import KDTree

    points = np.random.default_rng(seed).random((size, 2))
    graph = fold(name, size, KDTree(points).query_pairs(radius, output_type="ndarray"))
    return replace(graph, radius=radius, notes=(*graph.notes, *notes))


def erdos_renyi(name: str, size: int, chance: float | None = None, *, seed: int) -> Graph:
    if chance is None:
        # At p = (log n + c)/n the graph is disconnected about once in e^c draws.
        chance = min(1.0, (math.log(size) + 7) / size)
    pairs = math.comb(size, 2)
    require_graph_fits(size, round(pairs * chance), name)
    random = np.random.default_rng(seed)
    chosen = random.choice(pairs, random.binomial(pairs, chance), replace=False, shuffle=False)
    # Pair number k joins node k mod n to the one k div n + 1 places further round a circle.
    hop, node = np.divmod(chosen, size)
    return fold(name, size, np.stack([node, (node + hop + 1) % size], axis=1))


def _require_networkx_fits(nodes: int, edges: int, name: str) -> None:
    require_graph_fits(nodes, edges, name)
    needed = (nodes + edges) * _NETWORKX_BYTES_PER_ITEM
    require_memory(needed, f"drawing {name}", "use a smaller graph")


def _fold_networkx(name: str, drawn: Any) -> Graph:
    return fold(name, len(drawn), np.fromiter(drawn.edges, np.dtype((np.int32, 2))))
