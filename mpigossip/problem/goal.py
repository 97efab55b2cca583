"""Reads what a run is held to: its target, the nodes that count, and a schedule to replay."""

import os
import re
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpigossip.inputs.cells import to_numbers
from mpigossip.inputs.source import is_path, reading
from mpigossip.inputs.values import Roster, load_structured, value_columns
from mpigossip.problem.files import read_npz
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import AGREEMENT
from mpigossip.support.arrays import Array, Floats, Indices, Offsets
from mpigossip.support.errors import InputError, option

_SAMPLES_FORMAT = 1  # of samples.npz
_LAYOUT = "iteration k uses the graph's edges numbered edges[offsets[k]:offsets[k+1]]"


def read_target(given: Any, dim: int, encoding: str | None, notes: list[str]) -> Floats | str:
    """The target from which the error is measured: AGREEMENT, or a row of `dim` numbers.

    A single number stands for every column.
    """
    if isinstance(given, str) and given == AGREEMENT:
        return AGREEMENT
    row = given.split(",") if isinstance(given, str) else given
    if is_path(given) and os.path.exists(given):
        from mpigossip.inputs.table import read_table

        with reading(given, "target", notes, encoding=encoding) as source:
            if (row := load_structured(source)) is None:
                row = value_columns(source, read_table(source))
    row = to_numbers(np.array(row, object))
    if not np.isfinite(row).all():
        raise InputError(
            f"{option('target')} cannot be {repr(given)[:60]}; give {AGREEMENT}, finite numbers, "
            "or a file that exists"
        )
    if row.size not in (1, dim) or row.squeeze().ndim > 1:
        raise InputError(
            f"{option('target')} has {row.size:,} numbers, so it does not hold {dim:,} numbers in "
            "one row or one column; give one for each of a node's values"
        )
    return np.broadcast_to(row.ravel(), dim).copy()


def counted_nodes(ignore: Any, graph: Graph) -> Array | None:
    """Whether each node counts in the error, or None if all do. `ignore` lists labels."""
    roster = Roster(graph.node_labels())
    if isinstance(ignore, str):
        is_label = roster.has_names and ignore in roster.labels
        ignore = [ignore] if is_label else re.split(r"\s*,\s*", ignore.strip())
    texts = [str(node) for node in (ignore if isinstance(ignore, Iterable) else [ignore])]
    if not texts:
        return None
    positions = roster.find(texts)
    if positions.min() < 0:
        raise InputError(
            f"{option('ignore')} names {texts[positions.argmin()]}, which is no node of "
            f"{graph.name}; name nodes by their labels, of which the first is {roster.labels[0]}"
        )
    counted = ~np.isin(roster.kept, positions)
    if not counted.any():
        raise InputError(f"{option('ignore')} names every node; let one count")
    return counted


def fingerprint(graph: Graph) -> int:
    """A checksum of the edges, by which a schedule knows the graph that it was recorded on."""
    return zlib.crc32(np.ascontiguousarray(graph.edges, "<i4").tobytes())


def read_samples(path: object, graph: Graph) -> tuple[Indices, Offsets]:
    """Reads the edges of every iteration from samples.npz, laid out as _LAYOUT says.

    Those of each iteration come back sorted, and once each.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{option('replay')} takes the name of an .npz file, not {path!r}")
    arrays = read_npz(os.fspath(path), "the schedule", "record it again, or write it with np.savez")

    def refuse(fault: str, cure: str = _LAYOUT) -> InputError:
        return InputError(f"the schedule {path} {fault}; {cure}")

    if not np.array_equal(arrays.get("format", _SAMPLES_FORMAT), _SAMPLES_FORMAT):
        raise refuse(f"has format {arrays['format']}, not {_SAMPLES_FORMAT}", "upgrade mpigossip")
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
    # A key is an iteration and an edge in one number, so one sort orders all the iterations.
    keys = np.repeat(np.arange(len(sizes)), sizes) * edges + ids
    if (np.diff(keys) <= 0).any():
        keys = np.unique(keys)
    offsets = np.searchsorted(keys, np.arange(len(offsets)) * edges)
    return (keys % max(1, edges)).astype(np.int32), offsets.astype(np.int64)
