"""METIS: a header `nodes edges [fmt [ncon]]`, then line i lists the neighbours of node i."""

import re
from collections.abc import Iterator

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.cells import Cells
from mpigossip.problem.readers.guessing import CERTAIN, DOUBTFUL, TableReading, failure
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table, read_words
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_graph_fits

_SUFFIXES = (".graph", ".metis", ".chaco")
_HEADER = re.compile(r"(\d{1,30}) (\d{1,30})(?: 0?([01]{1,3})(?: (\d{1,9}))?)?", re.ASCII)


def readings(table: Table) -> Iterator[TableReading]:
    """Its counts and its symmetry make METIS all but impossible to match by chance."""
    header = table.cells.separator.isspace() and _HEADER.fullmatch(" ".join(table.row(0)))
    if not header:
        return
    size, count, source, rows = int(header[1]), int(header[2]), table.source, table[1:]
    named = source.suffix in _SUFFIXES
    if named or (max(len(rows), 2) <= size <= source.text.count(b"\n") and count):
        try:
            graph = _from_table(table)
            yield TableReading("METIS", lambda: graph, cost=CERTAIN)
        except InputError as error:
            is_ragged = len(rows) == size and rows.widths.max() > max(rows.widths.min(), 3)
            if is_ragged or (named and not _is_edge_list(rows, size, count)):
                yield failure(error, -DOUBTFUL)


def _is_edge_list(rows: Table, size: int, count: int) -> bool:
    """Rows of one width: one for each declared edge, or with ids past the supposed header's."""
    if not len(rows) or not 2 <= rows.widths.min() == rows.widths.max() <= 4:
        return False
    if len(rows) == count != size:
        return True
    ids = rows.columns(0, 1).numbers()
    return bool(ids.min() < 1 or ids.max() > size) and (len(rows) != size or size <= 2)


def read(source: Source) -> Graph:
    return _from_table(read_words(source))


def _from_table(table: Table) -> Graph:
    source = table.source
    header = _HEADER.fullmatch(" ".join(table.row(0))) if len(table) else None
    if header is None:
        raise source.error(
            "a METIS file starts with `nodes edges [fmt [ncon]]`; correct it or change "
            f"{option('format')}",
            table.line(0) if len(table) else None,
        )
    size, count = int(header[1]), int(header[2])
    require_graph_fits(size, count, source.name)
    has_sizes, has_node_weights, has_weights = (d == "1" for d in (header[3] or "").zfill(3))
    skip = has_sizes + has_node_weights * max(int(header[4] or 1), 1)

    rows = table[1:]
    owners = _owners(table, size)
    rows.require(
        (rows.widths >= skip) & ((rows.widths - skip) % (1 + has_weights) == 0),
        f"does not fit fmt {header[3]} in the header; correct the line or the header",
    )
    cells, row_of_cell = rows.ragged(skip)
    step = 1 + has_weights
    neighbours = cells[::step]
    pairs = np.stack([owners[row_of_cell[::step]], neighbours.node_numbers(size)], axis=1)
    _require_symmetry(neighbours, pairs, size)
    once = pairs[:, 0] <= pairs[:, 1]
    weights = cells[1::2][once].weights() if has_weights else None
    graph = source.fold(size, pairs[once], weights=weights, directed=False)
    if count not in (len(graph.edges), np.count_nonzero(once), len(pairs) // 2, len(pairs)):
        problem = f"the METIS header declares {count:,} edges, not {len(graph.edges):,}; correct it"
        raise table.error(0, problem)
    return graph


def _owners(table: Table, size: int) -> Array:
    """The node of each row. A blank line is a node without neighbours; a comment is no node."""
    cells = table.cells
    if len(table) - 1 == size:
        return np.arange(size, dtype=np.int32)
    line_ends = np.flatnonzero(np.frombuffer(cells.text, np.uint8) == ord("\n"))
    lines = np.searchsorted(line_ends, cells.starts[table.firsts]) + 1
    comments = np.array(list(table.comments), np.int64)
    lines -= np.searchsorted(comments, lines)
    owners = lines[1:] - lines[0] - 1
    table[1:].require(owners < size, f"is past the {size:,} nodes of the METIS header; remove it")
    if len(line_ends) - len(comments) - lines[0] < size:
        raise table.error(0, f"the METIS header declares {size:,} nodes; is the file cut short?")
    return np.asarray(owners, np.int32)


def _require_symmetry(neighbours: Cells, pairs: Array, size: int) -> None:
    tails, heads = pairs.T.astype(np.int64)
    forward, backward = tails * size + heads, heads * size + tails
    if np.array_equal(np.sort(forward), np.sort(backward)):
        return
    neighbours.require(
        np.isin(forward, backward),
        "is listed as a neighbour, but does not list this line's node in turn; METIS stores each "
        "edge at both ends, so look for a lost or extra line",
    )
