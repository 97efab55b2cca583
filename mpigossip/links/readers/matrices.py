"""A square matrix of latencies, with or without labels on its rows and its columns."""

from dataclasses import replace

import numpy as np

from mpigossip.links.readers.listing import Column, Listing, named_measure
from mpigossip.links.units import quantity, unit_in
from mpigossip.problem.readers import headers
from mpigossip.problem.readers.formats.adjacency import Square, labelled, square_of
from mpigossip.problem.readers.source import Origin, Source
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Array


def from_cells(
    origin: Origin, cells: Array, labels: Array | None = None, corner: str = ""
) -> Listing:
    """The text in the corner may give the unit."""
    size = len(cells)
    if cells.shape != (size, size):
        raise origin.error(f"a matrix of latencies must be square, and this has {cells.shape}")
    # As for graphs, a file counts from 1 and an array from 0.
    places = np.arange(size) + isinstance(origin, Source) if labels is None else labels
    pairs = np.argwhere(~np.eye(size, dtype=bool))
    name = corner if named_measure(corner) or (unit_in(corner) and len(corner) > 1) else ""
    column = Column(name, cells[pairs[:, 0], pairs[:, 1]].tolist())
    return Listing(
        origin, places, pairs, {"latency": column}, form="matrix", is_unlabelled=labels is None
    )


def from_table(table: Table) -> Listing | None:
    """The matrix, if the rows below some titles make one."""
    for start in range(min(len(table) - 1, headers.MOST_TITLES)):
        first = table.row(start)
        if (square := square_of(table[start:], _is_entry)) and _holds_latencies(square):
            above = table.row(start - 1) if start and not square.top else []
            if square.side and 2 * len({*above} & {*square.side.texts()}) >= len(square.side):
                raise table.error(start - 1, "the columns are not labelled as the rows; correct it")
            headers.note_titles(table[:start])
            return _from_square(square, corner=first[0] if len(first) > len(square.rows) else "")
        if len(first) > 2 and all(map(_is_entry, first[1:])):
            break
    last = table.row(-1)
    if len(last) > max(4, len(table) / 2) and all(map(_is_entry, last[1:])):
        raise table.source.error(
            f"its {len(table):,} lines, the last of {len(last):,} cells, make no square matrix; "
            "give each place one row and one column, with 0 on the diagonal"
        )
    return None


def _holds_latencies(square: Square) -> bool:
    """A short table of links may be square too. A host's ping to itself may be above 0."""
    size, texts = len(square.rows), square.entries.texts()
    if square.top and square.side:
        return True
    timed = sum(
        found is not None and found.number > 0 for found in map(quantity, texts[:: size + 1])
    )
    is_likely = timed == 0 or (size > 4 and (2 * timed < size or all(texts)))
    return is_likely and all(map(_is_entry, texts[:size] + texts[-size:]))


def _from_square(square: Square, corner: str) -> Listing:
    rows = square.rows
    cells = np.array(square.entries.texts(), object).reshape(len(rows), -1)
    top, is_bare = cells[0, 1:], not (square.top or square.side)
    if (
        is_bare
        and not cells[0, 0]
        and (top == cells[1:, 0]).all()
        and square.entries[1 : len(rows)].count_up()
    ):
        rows.source.note("the first row is read as latencies; if it has labels, fill its corner")
    listing = from_cells(rows.source, *labelled(cells, square.top, square.side), corner)
    return replace(listing, line=lambda link: rows.line(int(listing.pairs[link, 0])))


def _is_entry(text: str) -> bool:
    return not text or headers.is_entry(text) or quantity(text) is not None
