"""Matrix Market, coordinate or array.

scipy's reader is not used: it refuses the one-% banners, comments between entries and extra
columns that public collections have.
"""

import re

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import matrices
from mpigossip.problem.readers.cells import is_count, is_number
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table, read_words
from mpigossip.support.arrays import Floats
from mpigossip.support.memory import require_graph_fits

_BANNER = re.compile(rb"^[ \t]*%+ ?MatrixMarket([^\n]*)", re.IGNORECASE | re.MULTILINE)


def read(source: Source) -> Graph:
    banner = _BANNER.search(source.text)
    words = banner[1].decode().lower().split() if banner else []
    start = banner.start() if banner else 0
    table = read_words(source, source.text[start:], source.line_at(start))
    is_array, is_complex = "array" in words, "complex" in words
    symmetry = next((w for w in words if w.endswith(("symmetric", "hermitian"))), None)

    counts = table.row(0) if len(table) else []
    if len(counts) != 3 - is_array or not all(map(is_count, counts)):
        raise source.error(
            f"expected the size line `rows columns{' entries' * (not is_array)}`; add it",
            table.line(0) if counts else None,
        )
    size = int(counts[0])
    matrices.require_square(source, (size, int(counts[1])), table.line(0))
    skew = symmetry == "skew-symmetric"
    stored = size * (size + (-1 if skew else 1)) // 2 if symmetry else size * size
    declared = stored if is_array else int(counts[2])
    require_graph_fits(size, declared, source.name)
    rows = table[1:]
    first_value = 0 if is_array else 2
    rows.require(rows.widths >= max(first_value, 1), "is not `row column [value]`; correct it")
    if len(rows) != declared:
        raise table.error(
            0,
            f"the size line promises {declared:,} entries, but {len(rows):,} follow; "
            "the file may be cut short, so fetch it again or correct the count",
        )

    entries = None
    if "pattern" not in words and len(rows) and rows.widths.max() > first_value:
        rows.require(rows.widths > first_value, "has no value, unlike other entries; add it")
        entries = _entries(rows, first_value, is_complex)
    if not is_array:
        tails, heads = rows.columns(0, 1).node_numbers(size).reshape(-1, 2).T
    else:
        # Arrays are stored column by column, a symmetric one from the diagonal down.
        everywhere = np.triu_indices(size, int(skew)) if symmetry else np.indices((size, size))
        present = np.flatnonzero(entries) if entries is not None else np.arange(0)
        heads, tails = (axis.ravel()[present] for axis in everywhere)
        entries = None if entries is None else entries[present]
    return matrices.from_entries(
        source, size, tails, heads, entries, symmetric=symmetry is not None
    )


def _entries(rows: Table, column: int, is_complex: bool) -> Floats:
    cells = rows.columns(column)
    values = cells.numbers()
    odd = cells[np.isnan(values)]
    odd.require(np.array([*map(is_number, odd.texts())], bool), "is not a number; correct it")
    return np.hypot(values, rows.columns(column + 1).numbers()) if is_complex else values
