"""The one form that every graph takes, and the way to it from any list of node pairs."""

from dataclasses import dataclass

import numpy as np

from mpigossip.support.arrays import Array, Floats, Indices, Summary, counting
from mpigossip.support.errors import Caution


@dataclass(frozen=True, eq=False)
class Graph:
    """A simple undirected graph on the nodes 0 … size − 1.

    `edges` is m×2 and C-contiguous. Each row has its smaller node first and the rows are sorted,
    so one seed picks the same edges whatever form the graph came in, and a sorted sample walks
    memory in order.
    """

    name: str
    size: int
    edges: Indices
    labels: Array | None = None  # int64 or text, all distinct; None stands for 1 … size
    weights: Floats | None = None  # one for each edge, where the source had them
    notes: tuple[str, ...] = ()  # what the user should be told about how it was read
    # For a directed graph, m×2: whether each edge runs from its first node, and from its second.
    arcs: Array | None = None
    radius: float | None = None  # of a random geometric graph

    def summary(self) -> Summary:
        """The `graph` entry of a result's JSON."""
        summary = {"name": self.name, "nodes": self.size, "edges": len(self.edges)}
        return summary if self.radius is None else summary | {"radius": self.radius}

    def node_labels(self) -> Array:
        """Each node's label. A streamed graph gives a lazy stream, which `[:]` makes an array."""
        if self.labels is not None:
            return self.labels
        labels: Array = counting(self.size, np.int64)
        return labels if self.is_streamed else labels[:]

    @property
    def is_streamed(self) -> bool:
        """Whether `edges` is a Lattice, from which each rank builds its own shard."""
        return not isinstance(self.edges, np.ndarray)

    def degrees(self) -> Array:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def reading_notes(self) -> str:
        """For the end of a refusal, which a misunderstood file may explain."""
        return "".join(f" (note: {note})" for note in self.notes)


def fold(
    name: str,
    size: int,
    pairs: Array,
    labels: Array | None = None,
    weights: Floats | None = None,
    *,
    directed: Array | bool | None = None,
    keep_direction: bool = False,
) -> Graph:
    """Drop direction, repeats and self-loops from `pairs`, a k×2 array of nodes below `size`.

    `directed` is what the source says of its pairs, of all or of each: True if a pair runs only
    from its first node, False if it runs both ways, and None if the source does not say. With
    `keep_direction`, pairs run one way unless it says otherwise, and the graph gets `arcs`.

    An edge weighs the mean of its pairs, so storing it twice does not double it. The graph gets a
    note if pairs were dropped, or a direction that the source states.
    """
    is_proper = pairs[:, 0] != pairs[:, 1]
    keys = _arc_keys(pairs)
    # The edges that a source with both kinds of pair calls undirected, as keys without direction.
    two_way = keys[is_proper & ~directed] >> 1 if isinstance(directed, np.ndarray) else []
    keys = keys[is_proper]
    if weights is None:
        keys.sort()
    else:
        order = keys.argsort()
        keys, weights = keys[order], weights[is_proper][order]
        del order

    loops = len(pairs) - len(keys)
    distinct_arcs = np.count_nonzero(_starts_of_runs(keys))
    parallel = len(keys) - distinct_arcs  # pairs that repeat another, in the same direction
    is_backward = keys.astype(np.uint8) & 1  # 1 if a pair runs from its larger node
    keys >>= 1  # now both directions of an edge have one key
    is_first = _starts_of_runs(keys)
    keys = keys[is_first]
    edges = np.empty((len(keys), 2), np.int32)
    edges[:, 0] = keys >> 31
    edges[:, 1] = keys & (2**31 - 1)
    if weights is not None and not is_first.all():
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=len(weights))
        with np.errstate(all="ignore"):  # odd weights pass: only the weighted sampler minds them
            weights = np.add.reduceat(weights / counts.repeat(counts), starts)

    lost = f"{parallel:,} parallel, {loops:,} self-loop{'' if loops == 1 else 's'}"
    arcs, notes = None, list[str]()
    if keep_direction and directed is not False:
        arcs = np.zeros(edges.shape, bool)
        edge_of_pair = is_first.cumsum() - 1
        arcs[edge_of_pair, is_backward] = True
        arcs[keys.searchsorted(two_way)] = True
        if parallel or loops:
            notes.append(Caution(f"{name}: dropped arcs: {lost}"))
    else:
        reverse = distinct_arcs - len(edges)  # the edges that are stored in both directions
        is_directed = np.any(directed) and len(edges) > 0
        note = (
            f"{name}: folded {len(pairs):,} {'directed ' if is_directed else ''}pairs into "
            f"{len(edges):,} undirected edges (dropped: {reverse:,} in the reverse direction, "
            f"{lost})"
        )
        # Direction matters if the source says so, or if it stores any edge both ways.
        loses_direction = (is_directed or reverse > 0) and reverse < len(edges)
        if parallel or loops or loses_direction:
            notes.append(Caution(note))
        elif reverse:  # every edge is stored in both directions, so nothing is lost
            notes.append(note)
    return Graph(name, size, edges, labels, weights, tuple(notes), arcs)


def _starts_of_runs(ordered: Array) -> Array:
    """True where an entry differs from the one before it."""
    starts = np.ones(len(ordered), bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    return starts


def _arc_keys(pairs: Array) -> Array:
    """Packs each pair into one integer, so that one sort finds the repeats.

    From the top, 31 bits hold the smaller node and 31 the larger. The lowest bit is 1 if the pair
    runs from the larger node.
    """
    tails, heads = pairs.T
    keys: Array = np.minimum(tails, heads).astype(np.int64)
    keys <<= 31  # in place, as there may be 10⁸ of them
    keys |= np.maximum(tails, heads).astype(np.int32)
    keys <<= 1
    keys |= tails > heads
    return keys
