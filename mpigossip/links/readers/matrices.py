"""A square matrix of latencies, with or without labels on its rows and its columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpigossip.links.readers.listing import Column, Listing, named_measure
from mpigossip.links.units import quantity, unit_in
from mpigossip.problem.readers import headers, nodes
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Array


def from_cells(
    origin: Origin, cells: Array, labels: Sequence[object] = (), name: str = ""
) -> Listing:
    """`name` is the text in its corner, which may give the unit."""
    size = len(cells)
    if cells.shape != (size, size):
        raise origin.error(f"a matrix of latencies must be square, and this has {cells.shape}")
    if (repeat := nodes.first_repeat(labels)) is not None:
        raise origin.error(f"place {shown(labels[repeat])} is listed twice; rename one")
    # As for graphs, a file counts from 1 and an array from 0.
    numbered = np.arange(size) + isinstance(origin, Source)
    places = nodes.label_array(labels) if len(labels) else numbered
    pairs = np.argwhere(~np.eye(size, dtype=bool))
    name = name if named_measure(name) or (unit_in(name) and len(name) > 1) else ""
    column = Column(name, cells[pairs[:, 0], pairs[:, 1]].tolist())
    return Listing(
        origin, places, pairs, {"latency": column}, form="matrix", is_unlabelled=not len(labels)
    )


def from_table(table: Table) -> Listing | None:
    """The matrix, if the rows below some titles make one."""
    last = table.row(-1)
    for start in range(min(len(table) - 1, headers.MOST_TITLES)):
        rows, size = table[start:], len(table) - start
        above = table.row(start - 1) if start else []
        header = above if len(above) in (size, size + 1) else []
        labels, width = rows.columns(0).texts(), rows.widths.max()
        if sorted(header[-size:]) == sorted(labels):
            return _labelled(table, start, header)
        if not all(map(_is_entry, rows.row(0)[1:] + last[1:])):
            continue
        has_labels = width == size + 1 and rows.widths[0] > 1 and not _is_entry(last[0])
        if has_labels and (header or _is_bare(_square(rows, 1))):
            return _labelled(table, start, header)
        if width == size and _is_entry(labels[0]) and _is_bare(cells := _square(rows, 0)):
            header = header if len(header) == size else []
            headers.note_titles(table[: start - bool(header)])
            return _with_lines(from_cells(table.source, cells, header), rows)
    if len(last) > max(4, len(table) / 2) and all(map(_is_entry, last[1:])):
        raise table.source.error(
            f"its {len(table):,} lines, the last of {len(last):,} cells, make no square matrix; "
            "give each place one row and one column, with 0 on the diagonal"
        )
    return None


def _labelled(table: Table, start: int, header: list[str]) -> Listing:
    """The first column names the rows. The header may name the columns in another order."""
    rows, size = table[start:], len(table) - start
    labels = rows.columns(0).texts()
    columns = header[-size:] or labels
    nodes.distinct_labels(rows.columns(0))
    if unmatched := {*columns} ^ {*labels}:
        raise table.source.error(
            f"{shown(min(unmatched))} must head one row and one column of the matrix; correct it"
        )
    rows.require(rows.widths <= size + 1, f"has more than {size} latencies; remove the rest")
    headers.note_titles(table[: start - bool(header)])
    cells = _square(rows, 1)[:, [columns.index(label) for label in labels]]
    corner = header[0] if len(header) > size else ""
    return _with_lines(from_cells(table.source, cells, labels, corner), rows)


def _square(rows: Table, first_column: int) -> Array:
    cells = rows.columns(*range(first_column, first_column + len(rows)))
    return np.array(cells.texts(), object).reshape(len(rows), -1)


def _with_lines(listing: Listing, rows: Table) -> Listing:
    return replace(listing, line=lambda link: rows.line(int(listing.pairs[link, 0])))


def _is_bare(cells: Array) -> bool:
    """Whether all are latencies. Numbered labels, or a short table of links, may be square too."""
    top, diagonal = cells[0, 1:].tolist(), cells.diagonal().tolist()
    is_numbered = headers.count_up(top, 0) or headers.count_up(top, 1) or any(diagonal)
    if not diagonal[0] and is_numbered and sorted(top) == sorted(cells[1:, 0]):
        return False
    if headers.count_up(cells[0].tolist(), 0) and not any(diagonal[1:]):
        return False
    is_full = len(cells) > 4 and (cells != "").all()
    return is_full or not any(found and found.number > 0 for found in map(quantity, diagonal))


def _is_entry(text: str) -> bool:
    return not text or headers.is_entry(text) or quantity(text) is not None
