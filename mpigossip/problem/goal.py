"""Reads the options that say what the error is measured from, and at which nodes."""

import contextlib
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import AGREEMENT
from mpigossip.problem.readers.roster import Roster
from mpigossip.problem.readers.values import read_values
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option


def read_target(given: Any, dim: int, encoding: str | None, notes: list[str]) -> Floats | str:
    """AGREEMENT, or a row. A single number stands for every column."""
    if isinstance(given, str) and given == AGREEMENT:
        return AGREEMENT
    row = None
    if isinstance(given, str | os.PathLike) and os.path.exists(given):
        row = _read_row(given, dim, encoding, notes)
    else:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            numbers = np.asarray(given.split(",") if isinstance(given, str) else given)
            row = None if numbers.dtype.kind == "c" else numbers.astype(np.float64)
    if row is None or not np.isfinite(row).all():
        raise InputError(
            f"{option('target')} cannot be {repr(given)[:60]}; give {AGREEMENT}, finite numbers, "
            "or a file that exists"
        )
    if row.size not in (1, dim) or row.squeeze().ndim > 1:
        raise InputError(
            f"{option('target')} has {row.size:,} numbers, and a node's values have length "
            f"{dim:,}; give one row of that length"
        )
    return np.broadcast_to(row.ravel(), dim).copy()


def _read_row(
    path: str | os.PathLike[str], dim: int, encoding: str | None, notes: list[str]
) -> Floats:
    """The numbers are read as the values of a graph that has just one node, or one for each."""
    faults = []
    for nodes, layout in ((1, "rows"), (dim, None if dim > 1 else "lines"), (dim, "rows")):
        graph = Graph("the target", nodes, np.empty((0, 2), np.int32))
        try:
            numbers, more = read_values(
                path, graph, layout=layout, encoding=encoding, option="target"
            )
        except InputError as error:
            faults.append(str(error))
            continue
        if numbers.size == dim:
            notes.extend(more)
            return numbers
    # The reader's other messages are about a count of nodes, which a target does not have.
    causes = [fault for fault in faults if "the graph" not in fault]
    raise InputError(
        causes[0]
        if causes
        else f"{option('target', path)} does not hold {dim:,} numbers, one for each of a node's "
        "values; write them in one row or in one column"
    )


def counted_nodes(ignore: Any, graph: Graph) -> Array | None:
    """Whether each node counts, or None if all do. `ignore` lists labels."""
    if isinstance(ignore, str):
        labels = graph.node_labels()
        is_label = labels.dtype.kind in "UO" and ignore in labels
        ignore = [ignore] if is_label else re.split(r"\s*,\s*", ignore.strip())
    texts = [str(node) for node in (ignore if isinstance(ignore, Iterable) else [ignore])]
    if not texts:
        return None
    positions = Roster(graph, None, option("ignore"), "ignore").find(texts)
    if (positions < 0).any():
        raise InputError(
            f"{option('ignore')} names {texts[positions.argmin()]}, which is no node of "
            f"{graph.name}; name nodes by their labels, of which the first is "
            f"{graph.node_labels()[0]}"
        )
    counted = np.ones(graph.size, bool)
    counted[positions] = False
    if not counted.any():
        raise InputError(f"{option('ignore')} names every node; let one count")
    return counted
