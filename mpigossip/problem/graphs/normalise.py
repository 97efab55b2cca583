"""Fold any list of node pairs into a simple undirected graph."""

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import Caution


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
    proper = pairs[:, 0] != pairs[:, 1]
    loops = len(pairs) - int(np.count_nonzero(proper))
    keys = _arc_keys(pairs)
    two_way = keys[proper & ~directed] >> 1 if isinstance(directed, np.ndarray) else keys[:0]
    if loops:
        keys = keys[proper]
        weights = None if weights is None else weights[proper]
    if weights is None:
        keys.sort()
    else:
        order = np.argsort(keys)
        keys, weights = keys[order], weights[order]
        del order

    distinct = int(np.count_nonzero(starts_of_runs(keys)))
    parallel = len(keys) - distinct
    keep_direction = keep_direction and directed is not False
    is_backward = (keys & 1).astype(bool) if keep_direction else None
    keys >>= 1
    is_first = starts_of_runs(keys)
    if not is_first.all():
        keys = keys[is_first]
        weights = None if weights is None else _mean_of_runs(weights, np.flatnonzero(is_first))

    edges = np.empty((len(keys), 2), np.int32)
    np.right_shift(keys, 31, out=edges[:, 0], casting="unsafe")
    np.bitwise_and(keys, 2**31 - 1, out=edges[:, 1], casting="unsafe")
    reverse = distinct - len(edges)
    lost = f"{parallel:,} parallel, {loops:,} self-loop{'s' * (loops != 1)}"
    if is_backward is not None:
        arcs = np.zeros((len(edges), 2), bool)
        arcs[np.cumsum(is_first) - 1, is_backward.view(np.uint8)] = True
        arcs[np.searchsorted(keys, two_way)] = True
        notes = (Caution(f"{name}: dropped arcs: {lost}"),) if parallel or loops else ()
        return Graph(name, size, edges, labels, weights, notes, arcs)

    is_directed = bool(np.any(directed)) and len(edges) > 0
    note = (
        f"{name}: folded {len(pairs):,} {'directed ' * is_directed}pairs into {len(edges):,} "
        f"undirected edges (dropped: {reverse:,} in the reverse direction, {lost})"
    )
    if parallel or loops or ((is_directed or reverse) and reverse < len(edges)):
        return Graph(name, size, edges, labels, weights, (Caution(note),))
    # Nothing is lost where every edge is stored in both directions.
    return Graph(name, size, edges, labels, weights, (note,) if reverse else ())


def starts_of_runs(ordered: Array) -> Array:
    """True where an entry differs from the one before it."""
    starts = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return starts


def _arc_keys(pairs: Array) -> Array:
    """Smaller node, larger node and direction in one integer, so that one sort finds repeats."""
    tails, heads = pairs.T
    keys: Array = np.minimum(tails, heads).astype(np.int64, copy=False)
    keys <<= 31
    keys |= np.maximum(tails, heads).astype(np.int32, copy=False)
    keys <<= 1
    keys |= tails > heads
    return keys


def _mean_of_runs(weights: Floats, starts: Array) -> Floats:
    counts = np.diff(starts, append=len(weights))
    # Odd weights pass through: only the weighted sampler minds them.
    with np.errstate(all="ignore"):
        return np.add.reduceat(weights / np.repeat(counts, counts), starts)
