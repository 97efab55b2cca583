"""The graph families, and the reading of specs such as `grid:4x4`.

The fixed families need only numpy. The seed fixes a random graph, which may be disconnected.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.lattice import Axis, Lattice, circle, line
from mpigossip.problem.graphs.normalise import fold
from mpigossip.support.arrays import whole
from mpigossip.support.errors import InputError
from mpigossip.support.memory import MOST_INDICES, require_graph_fits, require_memory


def generate(spec: str, seed: int) -> Graph:
    """Builds the graph that `spec` names. `seed` matters only to the random families."""
    graph = describe(spec, seed)
    require_graph_fits(graph.size, graph.edges.shape[0], spec)
    return replace(graph, edges=whole(graph.edges))


def describe(spec: str, seed: int) -> Graph:
    """As `generate`, but the edges of a lattice are left as a stream."""
    name, _, parameters = spec.partition(":")
    if name not in FAMILIES:
        usages = ", ".join(family.usage for family in FAMILIES.values())
        raise InputError(f"{spec}: there is no graph family {name!r}; use one of {usages}")
    usage, _, build, is_random = FAMILIES[name]
    names = re.findall("[A-Z]+", usage)
    texts = re.split("[,:xX×]", parameters) if parameters else []
    if not len(names) - usage.count("[") <= len(texts) <= len(names):
        raise InputError(f"{spec}: wrong number of parameters; write {usage}")
    values = [_parameter(spec, usage, *given) for given in zip(names, texts, strict=False)]
    return build(spec, seed, *values) if is_random else build(spec, *values)


# A parameter's type, its least and its greatest value, and those in words.
_COUNT = int, 1, math.inf, "a whole number, 1 or more"
_RANGES = {
    **dict.fromkeys(["BRIDGE", "DEGREE", "DIM"], (int, 0, math.inf, "a whole number, 0 or more")),
    "RADIUS": (float, 0, math.inf, "a distance, 0 or more"),
    "P": (float, 0, 1, "a probability from 0 to 1"),
}


def _parameter(spec: str, usage: str, name: str, text: str) -> Any:
    convert, least, most, wording = _RANGES.get(name, _COUNT)
    try:
        value = convert(text)
    except ValueError:
        value = math.nan
    if not least <= value <= most:
        raise InputError(f"{spec}: {name} is {text!r}; in {usage} make it {wording}")
    # This is far past any graph that fits, and keeps the estimates of memory from overflowing.
    if value > 1e30:
        raise InputError(f"{spec}: {name} is far too large; use a smaller graph")
    return value


def _product(spec: str, *axes: Axis) -> Graph:
    edges: Any = Lattice(*axes)
    return Graph(spec, edges.nodes, edges)


def _lattice_of(axis: Callable[[int], Axis]) -> Callable[..., Graph]:
    """The family whose parameters are the lengths of such axes."""
    return lambda spec, *lengths: _product(spec, *map(axis, lengths))


def _exponential(spec: str, size: int) -> Graph:
    hops = [2**power for power in range((size - 1).bit_length())]
    return _product(spec, circle(size, hops))


def _hypercube(spec: str, dimension: int) -> Graph:
    # The exponent is checked, because 2**dimension may itself be too large to compute.
    if dimension >= MOST_INDICES.bit_length():
        raise InputError(
            f"{spec} (2^{dimension} nodes) is past the limit of {MOST_INDICES:,} nodes; "
            "use a smaller graph: the parameter is the dimension, not the number of nodes"
        )
    return _product(spec, *[line(2)] * dimension)


def _complete(spec: str, size: int) -> Graph:
    require_graph_fits(size, math.comb(size, 2), spec)
    return _product(spec, Axis(size, range(1, size)))


def _star(spec: str, size: int) -> Graph:
    require_graph_fits(size, size - 1, spec)
    edges = np.zeros((size - 1, 2), np.int32)
    edges[:, 1] = np.arange(1, size)
    return Graph(spec, size, edges)


def _barbell(spec: str, clique: int, bridge: int = 0) -> Graph:
    size = 2 * clique + bridge
    require_graph_fits(size, 2 * math.comb(clique, 2) + bridge + 1, spec)
    bell, bar = _complete(spec, clique).edges[:], Lattice(line(bridge + 2))[:]
    return Graph(spec, size, np.vstack([bell, bar + (clique - 1), bell + (clique + bridge)]))


def _regular(spec: str, seed: int, size: int, degree: int) -> Graph:
    if degree >= size:
        raise InputError(f"{spec}: a node has at most {size - 1} neighbours; lower DEGREE")
    if size * degree % 2:
        raise InputError(f"{spec}: every edge has two ends, so make N or DEGREE even")
    _require_networkx_fits(spec, size, degree)
    import networkx as nx

    # Pairing stubs at random all but never finishes a dense graph, so its complement is drawn.
    sparse_degree = min(degree, size - 1 - degree)
    drawn = nx.random_regular_graph(sparse_degree, size, seed)
    return _from_networkx(spec, drawn if sparse_degree == degree else nx.complement(drawn))


def _small_world(spec: str, seed: int, size: int, degree: int = 0, rewiring: float = 0.1) -> Graph:
    if degree % 2 or degree >= size:
        raise InputError(f"{spec}: a node has K/2 neighbours a side; use an even K below N")
    degree = degree or min(4, size)  # networkx takes K = N for the complete graph
    _require_networkx_fits(spec, size, degree)
    import networkx as nx

    return _from_networkx(spec, nx.watts_strogatz_graph(size, degree, rewiring, seed))


def _require_networkx_fits(spec: str, size: int, degree: int) -> None:
    # It keeps a dictionary of some 350 bytes for every node and every edge.
    require_memory(350 * (size + size * degree // 2), f"drawing {spec}", "use a smaller graph")


def _from_networkx(spec: str, drawn: Any) -> Graph:
    return fold(spec, len(drawn), np.fromiter(drawn.edges, (np.int32, 2)))


def _geometric(spec: str, seed: int, size: int, radius: float | None = None) -> Graph:
    from scipy.spatial import KDTree

    notes = []
    if radius is None:
        # Connectivity sets in at πr²n = log n. The margin covers the square's sides and corners.
        radius = math.sqrt((math.log(size) + 4) / size)
        notes.append(f"{spec} has the default radius, {radius:.6g}")
    reach = min(radius, 1)
    chance_within_reach = math.pi * reach**2 - 8 * reach**3 / 3 + reach**4 / 2
    require_graph_fits(size, round(math.comb(size, 2) * chance_within_reach), spec)
    points = np.random.default_rng(seed).random((size, 2))
    graph = fold(spec, size, KDTree(points).query_pairs(radius, output_type="ndarray"))
    return replace(graph, radius=radius, notes=tuple(notes))


def _erdos_renyi(spec: str, seed: int, size: int, chance: float | None = None) -> Graph:
    if chance is None:
        # At p = (log n + c)/n the graph is disconnected about once in e^c draws.
        chance = min(1, (math.log(size) + 7) / size)
    pairs = math.comb(size, 2)
    require_graph_fits(size, round(pairs * chance), spec)
    random = np.random.default_rng(seed)
    chosen = random.choice(pairs, random.binomial(pairs, chance), replace=False, shuffle=False)
    # Pair number k joins node k mod n to the one k div n + 1 places further round a circle.
    hop, node = divmod(chosen, size)
    return fold(spec, size, np.column_stack([node, (node + hop + 1) % size]))


class Family(NamedTuple):
    usage: str  # also the grammar: it names the parameters, with the optional ones in brackets
    meaning: str
    build: Callable[..., Graph]  # takes the spec, the seed if it is random, and the parameters
    random: bool = False


FAMILIES = {
    family.usage.partition(":")[0]: family
    for family in (
        Family("ring:N", "a cycle", _lattice_of(circle)),
        Family("path:N", "a line", _lattice_of(line)),
        Family("star:N", "a hub and N-1 leaves", _star),
        Family("complete:N", "every pair joined", _complete),
        Family("grid:RxC", "R rows of C nodes", _lattice_of(line)),
        Family("torus:RxC", "a grid that wraps around", _lattice_of(circle)),
        Family("hypercube:DIM", "2^DIM nodes", _hypercube),
        Family("exponential:N", "a ring with hops of 1, 2, 4, ...", _exponential),
        Family("barbell:CLIQUE[,BRIDGE]", "two cliques, BRIDGE nodes between", _barbell),
        Family("regular:N,DEGREE", "random, all degrees equal", _regular, random=True),
        Family("geometric:N[,RADIUS]", "random points in a unit square", _geometric, random=True),
        Family("erdos-renyi:N[,P]", "each pair with probability P", _erdos_renyi, random=True),
        Family("small-world:N[,K[,P]]", "a ring of degree K, rewired", _small_world, random=True),
    )
}
