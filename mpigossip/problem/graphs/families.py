"""The graph families, and the reading of specs such as `grid:4x4`.

The fixed families need only numpy. Most are lattices, any stretch of whose sorted edges can be
computed on its own. The seed fixes a random graph, which may be disconnected.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpigossip.problem.graphs.graph import Graph, fold
from mpigossip.support.arrays import Indices, Stream
from mpigossip.support.errors import InputError
from mpigossip.support.memory import MOST_INDICES, require_graph_fits, require_memory

# Candidate edges looked at in one go: enough to amortise numpy, few enough to stay in cache.
_CHUNK = 1 << 17


class Axis(NamedTuple):
    """Positions 0 … length − 1, where p is joined to p + step whenever that is a position."""

    length: int
    steps: Sequence[int]  # increasing, each below the length


def line(length: int) -> Axis:
    return Axis(length, [1] if length > 1 else [])


def circle(length: int, hops: Sequence[int] = (1,)) -> Axis:
    """An axis that wraps around, on which a position is joined to those `hops` away from it."""
    # An edge that wraps around is, seen from its smaller end, a long step forward.
    return Axis(length, sorted({step % length for hop in hops for step in (hop, -hop)} - {0}))


class Lattice(Stream):
    """The m×2 edges of a product of axes, whose nodes are numbered with the last axis fastest.

    A step along an axis is a *jump* in the nodes' numbers. The nodes repeat their places on that
    axis with some *period*, and node i has an edge to i + jump if that is in the same period.
    """

    def __init__(self, *axes: Axis) -> None:
        self.nodes = 1
        # Taking the fastest axis first makes the jumps increase, so the rows come out sorted.
        self._jumps: list[tuple[int, int]] = []  # each with its period
        for length, steps in reversed(axes):
            self._jumps += [(step * self.nodes, length * self.nodes) for step in steps]
            self.nodes *= length
        super().__init__((self.edges_before(self.nodes), 2), np.int32, self._rows)

    def edges_before(self, node: int) -> int:
        """How many edges have their smaller end below this node."""
        return sum(
            node // period * (period - jump) + min(node % period, period - jump)
            for jump, period in self._jumps
        )

    def edges_from(self, start: int, stop: int) -> Iterator[Indices]:
        """In blocks, the edges whose smaller end is one of these nodes."""
        if not self._jumps:
            return
        jumps, periods = np.array(self._jumps, np.int32).T
        chunk = _CHUNK // len(jumps) + 1
        for first in range(start, stop, chunk):
            nodes = np.arange(first, min(first + chunk, stop), dtype=np.int32)
            is_edge = nodes % periods[:, None] < (periods - jumps)[:, None]
            node, jump = divmod(np.flatnonzero(is_edge.T), len(jumps))
            yield np.column_stack((nodes[node], nodes[node] + jumps[jump]))

    def _rows(self, start: int, stop: int) -> Indices:
        """The edges with these numbers."""
        nodes = range(self.nodes + 1)
        low = bisect_right(nodes, start, key=self.edges_before) - 1
        high = bisect_right(nodes, stop - 1, key=self.edges_before)
        # The edges of the nodes from low to high hold them, with a few more at each end.
        first = self.edges_before(low)
        # Joining the blocks at the end would take twice the memory.
        rows, filled = np.empty((max(self.edges_before(high) - first, 0), 2), np.int32), 0
        for block in self.edges_from(low, high):
            rows[filled : filled + len(block)] = block
            filled += len(block)
        return rows[start - first : stop - first]

    def edges_into(self, start: int, stop: int) -> tuple[Indices, Indices]:
        """The numbers and ends of the edges from nodes below `start` to those in [start, stop)."""
        numbers, edges = [np.empty(0, np.int32)], [np.empty((0, 2), np.int32)]
        searched = 0  # the nodes below this one have been looked at
        for jump, _ in reversed(self._jumps):
            low, high = max(searched, start - jump), min(start, stop - jump)
            number, searched = self.edges_before(low), max(searched, high)
            for block in self.edges_from(low, high):
                rows = np.flatnonzero((start <= block[:, 1]) & (block[:, 1] < stop))
                numbers.append((number + rows).astype(np.int32))
                edges.append(block[rows])
                number += len(block)
        return np.concatenate(numbers), np.concatenate(edges)


def generate(spec: str, seed: int) -> Graph:
    """Builds the graph that `spec` names. `seed` matters only to the random families."""
    graph = describe(spec, seed)
    require_graph_fits(graph.size, graph.edges.shape[0], spec)
    return replace(graph, edges=graph.edges[:])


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
    nx = _networkx(spec, size, degree)
    # Pairing stubs at random all but never finishes a dense graph, so its complement is drawn.
    sparse_degree = min(degree, size - 1 - degree)
    drawn = nx.random_regular_graph(sparse_degree, size, seed)
    return _from_networkx(spec, drawn if sparse_degree == degree else nx.complement(drawn))


def _small_world(spec: str, seed: int, size: int, degree: int = 0, rewiring: float = 0.1) -> Graph:
    if degree % 2 or degree >= size:
        raise InputError(f"{spec}: a node has K/2 neighbours a side; use an even K below N")
    degree = degree or min(4, size)  # networkx takes K = N for the complete graph
    nx = _networkx(spec, size, degree)
    return _from_networkx(spec, nx.watts_strogatz_graph(size, degree, rewiring, seed))


def _networkx(spec: str, size: int, degree: int) -> Any:
    """Imports networkx, if the graph fits: it keeps some 350 bytes for each node and each edge."""
    require_memory(350 * (size + size * degree // 2), f"drawing {spec}", "use a smaller graph")
    import networkx

    return networkx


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
    # This is the chance that two random points of the unit square lie within `reach` of each other.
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
