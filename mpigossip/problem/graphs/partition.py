"""Which rank owns which node."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Indices

# Both count edges. METIS takes about 150 bytes and a microsecond an edge. On a LARGE graph it is
# worth that only if contiguous blocks, which are quicker to sample, would cut over 1% of the edges.
LARGE, TOO_LARGE_FOR_METIS = 1_000_000, 5_000_000


def partition(graph: Graph, ranks: int, how: str) -> tuple[Indices, str]:
    """Each node's owner, and the name of the way that chose them. `how` is --partition."""
    if ranks == 1:
        return np.zeros(graph.size, np.int32), "whole"
    if graph.size <= ranks:
        return np.arange(graph.size, dtype=np.int32), "nodes"
    bounds = np.arange(ranks + 1) * graph.size // ranks
    blocks = np.arange(ranks, dtype=np.int32).repeat(np.diff(bounds))
    edges = len(graph.edges)
    if how == "auto" and edges > LARGE:
        will_do = edges > TOO_LARGE_FOR_METIS or np.not_equal(*blocks[graph.edges.T]).mean() < 0.01
        how = "blocks" if will_do else "metis"
    return (blocks, how) if how == "blocks" else (_metis(graph, ranks), "metis")


def _metis(graph: Graph, ranks: int) -> Indices:
    import pymetis

    index = pymetis.zero_copy_dtype()
    ends = graph.edges.ravel()
    # The two ends of an edge stand side by side, so ^ 1 leads from either to the other.
    neighbours = ends[ends.argsort(kind="stable") ^ 1].astype(index)
    starts = np.append(0, graph.degrees().cumsum()).astype(index)
    # The k-way method leaves parts of a few nodes badly balanced.
    recursive = ranks <= 8 or graph.size < 50 * ranks
    with _c_stdout_silenced():
        parts = pymetis.part_graph(
            ranks, pymetis.CSRAdjacency(starts, neighbours), recursive=recursive
        )
    owner = np.array(parts.vertex_part, np.int32)
    # With few nodes a rank, METIS can leave a rank none. Such a rank takes one from the fullest.
    sizes = np.bincount(owner, minlength=ranks)
    for rank in np.flatnonzero(sizes == 0):
        fullest = sizes.argmax()
        owner[np.flatnonzero(owner == fullest)[-1]] = rank
        sizes[fullest] -= 1
    return owner


@contextmanager
def _c_stdout_silenced() -> Iterator[None]:
    """Discards what C code prints. METIS complains to stdout, which would corrupt --json."""
    flush = ctypes.CDLL(None).fflush
    flush(None)
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(saved, 1)
        os.close(saved)
