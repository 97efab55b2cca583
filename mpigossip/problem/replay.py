"""Reads samples.npz, the edges of every iteration, for a run to replay."""

import os
import zlib

import numpy as np

from mpigossip.problem.files import read_npz
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Indices, Offsets
from mpigossip.support.errors import InputError, option

FORMAT = 1
_LAYOUT = "iteration k uses the graph's edges numbered edges[offsets[k]:offsets[k+1]]"


def fingerprint(graph: Graph) -> int:
    return zlib.crc32(np.ascontiguousarray(graph.edges, "<i4").tobytes())


def read_samples(path: object, graph: Graph) -> tuple[Indices, Offsets]:
    """Each iteration's edges come back sorted, and once each."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{option('replay')} takes the name of an .npz file, not {path!r}")
    arrays = read_npz(os.fspath(path), "the schedule", "record it again, or write it with np.savez")

    def refuse(fault: str, cure: str = _LAYOUT) -> InputError:
        return InputError(f"the schedule {path} {fault}; {cure}")

    if not np.array_equal(arrays.get("format", FORMAT), FORMAT):
        raise refuse(f"has format {arrays['format']}, not {FORMAT}", "upgrade mpigossip")
    for name in ("edges", "offsets"):
        array = arrays.get(name)
        if array is None or array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise refuse(f"needs a one-dimensional integer array named {name}")
    if "graph_checksum" in arrays and not np.array_equal(
        arrays["graph_checksum"], fingerprint(graph)
    ):
        raise refuse(
            f"was recorded on another graph than {graph.name}", f"give the same {option('graph')}"
        )
    ids, offsets = arrays["edges"].astype(np.int64), arrays["offsets"].astype(np.int64)
    sizes, edges = np.diff(offsets), len(graph.edges)
    if not offsets.size or offsets[0] != 0 or offsets[-1] != len(ids) or (sizes < 0).any():
        raise refuse(f"needs offsets that rise from 0 to {len(ids)}, the length of edges")
    outside = ids[(ids < 0) | (ids >= edges)]
    if outside.size:
        raise refuse(
            f"names edge {outside[0]}, but {graph.name} has edges 0 to {edges - 1}",
            "number them as the rows of `edges` in the state.npz of a run on this graph",
        )
    keys = np.repeat(np.arange(len(sizes)), sizes) * edges + ids
    if (np.diff(keys) <= 0).any():
        keys = np.unique(keys)
    offsets = np.searchsorted(keys, np.arange(len(offsets)) * edges)
    return (keys % max(1, edges)).astype(np.int32), offsets.astype(np.int64)
