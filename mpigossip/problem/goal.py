"""Reads the options that say what the error is measured from, and at which nodes."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpigossip.inputs.cells import to_numbers
from mpigossip.inputs.source import is_path, reading
from mpigossip.inputs.values import Roster, load_structured
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import AGREEMENT
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option


def read_target(given: Any, dim: int, encoding: str | None, notes: list[str]) -> Floats | str:
    """AGREEMENT, or a row. A single number stands for every column."""
    if isinstance(given, str) and given == AGREEMENT:
        return AGREEMENT
    row = given.split(",") if isinstance(given, str) else given
    if is_path(given) and os.path.exists(given):
        from mpigossip.inputs.table import read_table
        from mpigossip.inputs.value_tables import value_columns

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
    """Whether each node counts, or None if all do. `ignore` lists labels."""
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
