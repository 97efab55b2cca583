"""The ways to sum a row over all the nodes of a described network, as steps of messages."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpigossip.links.overlay import short_tour
from mpigossip.problem.link_map import LinkMap
from mpigossip.support.arrays import Array, Matrix, Offsets

_ROOTS_TIMES_LINKS = 2**20  # the effort that goes into finding the best root
_FEWEST_ROOTS = 8
_MOST_FOR_A_GOOD_TOUR = 128  # places


@dataclass(frozen=True, eq=False)
class Algorithm:
    name: str
    steps: list[tuple[Offsets, Offsets]]  # the senders and the receivers of each
    share: float = 1.0  # of the row, in each message

    @property
    def messages(self) -> int:
        return sum(len(senders) for senders, _ in self.steps)


def algorithms(links: LinkMap) -> Iterator[Algorithm]:
    """The trees first, as they are the quickest to price."""
    count = len(links.places)
    # scipy takes a latency of 0 for no link. The tiny one also prefers fewer hops.
    ends = tuple(links.ends.T.astype(np.int32))
    latency = sparse.csr_array((links.latency + 1e-15, ends), shape=(count, count))
    yield from _trees(links, latency)
    given, tour = np.arange(len(links.place_of)), _short_tour(links, latency)
    orders = [given] if np.array_equal(given, tour) else [tour, given]
    yield from map(recursive_doubling, orders)
    yield from map(_ring, orders)


def recursive_doubling(nodes: Offsets) -> Algorithm:
    """Nodes beyond a power of two hand their rows to a partner first, and are told last."""
    doublings = len(nodes).bit_length() - 1
    paired = 2 * (len(nodes) - 2**doublings)
    spare, partners = nodes[:paired:2], nodes[1:paired:2]
    active = np.concatenate((partners, nodes[paired:]))
    swaps = [(active, active[np.arange(len(active)) ^ 2**bit]) for bit in range(doublings)]
    return Algorithm("recursive doubling", [(spare, partners), *swaps, (partners, spare)])


def _ring(nodes: Offsets) -> Algorithm:
    """Each of n parts of the row goes round once to be summed, and once more to be spread."""
    return Algorithm("ring", [(nodes, np.roll(nodes, -1))] * (2 * len(nodes) - 2), 1 / len(nodes))


def _short_tour(links: LinkMap, latency: Matrix) -> Offsets:
    """On many places it is the walk round a minimum spanning tree: at most twice the shortest."""
    if len(links.places) <= _MOST_FOR_A_GOOD_TOUR and not links.is_switch:
        reached = csgraph.breadth_first_order(latency, links.place_of[0], False, False)
        places = reached[short_tour((latency + latency.T)[reached][:, reached])]
    else:
        tree, start = csgraph.minimum_spanning_tree(latency), links.place_of[0]
        places = csgraph.depth_first_order(tree, start, False, return_predecessors=False)
    nodes: Offsets = _node_at(links)[places]
    return nodes[nodes >= 0]


def _trees(links: LinkMap, latency: Matrix) -> Iterator[Algorithm]:
    """From every root, or on a large network from the slowest node and the most central ones."""
    nodes = len(links.place_of)
    reach = np.zeros(nodes)  # a lower bound on the latency from each node to its farthest
    root = int(links.compute.argmax())
    for _ in range(min(nodes, max(_FEWEST_ROOTS, _ROOTS_TIMES_LINKS // (latency.nnz + nodes)))):
        distance, before = csgraph.dijkstra(
            latency, indices=links.place_of[root], return_predecessors=True
        )
        yield _tree(links, before)
        farthest = links.place_of[distance[links.place_of].argmax()]
        reach = np.maximum(reach, csgraph.dijkstra(latency, indices=farthest)[links.place_of])
        reach[root] = np.inf
        root = int(reach.argmin())


def _tree(links: LinkMap, before: Array) -> Algorithm:
    """Sums go up, and the total comes down. `before` is each place's last stop from the root."""
    node_at, above = _node_at(links), before[links.place_of]
    children = np.flatnonzero(above >= 0)
    above = above[children]
    while (forwards := node_at[above] < 0).any():
        above[forwards] = before[above[forwards]]
    parent = np.full(len(links.place_of), -1)
    parent[children] = node_at[above]
    level, down = np.flatnonzero(parent < 0), []
    while len(level := np.flatnonzero(np.isin(parent, level, kind="table"))):
        down.append((parent[level], level))
    return Algorithm("tree", [(lower, upper) for upper, lower in reversed(down)] + down)


def _node_at(links: LinkMap) -> Offsets:
    """The node of each place, or −1."""
    nodes = np.full(len(links.places), -1)
    nodes[links.place_of] = np.arange(len(links.place_of))
    return nodes
