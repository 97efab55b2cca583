"""A table with a link in each row, or a square matrix of latencies: as text or from Python."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.links.readers.listing import Column, Listing, choose_columns, named_measure
from mpigossip.links.units import GivenUnits, quantity, unit_in
from mpigossip.problem.readers import headers, nodes
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.problem.readers.table import Table, read_table, tables
from mpigossip.support.arrays import Array

_EXAMPLE = "write rows such as A,B,20,100 under the header from,to,latency_ms,mbit_per_second"


def from_text(source: Source, given: GivenUnits) -> Listing:
    table = read_table(source)
    if table.cells.separator == " ":
        table = tables(source, _with_units_joined(source.text.decode()).encode())[0](None)
    header = headers.first_row_that(table, _is_header)
    listing = _text_matrix(table) if header is None else None
    listing = listing or _text_rows(table, header, given)
    return replace(listing, has_decimal_commas=table.cells.separator == ";")


def _with_units_joined(text: str) -> str:
    """Where spaces separate the cells, `20 ms` and `latency (ms)` are one cell all the same."""

    def joined(match: re.Match[str]) -> str:
        has_unit = quantity(match[0]) and match[2][0].isalpha()
        return match[1] + match[2] if has_unit else match[0]

    text = re.sub(r"(?<=[a-zA-Z]) +(?=[(\[])", "", text)
    return re.sub(r"(?<!\S)([\d.,]+) ([^\s\d]+)(?!\S)", joined, text)


def _is_entry(text: str) -> bool:
    return not text or headers.is_entry(text) or quantity(text) is not None


def _is_header(row: Sequence[str]) -> bool:
    """A matrix may name its unit too, but only in its corner."""
    names_latency = any(named_measure(name) == "latency" for name in row[1:])
    return len(row) > 2 and names_latency and not any(map(quantity, row))


def _text_rows(table: Table, header: int | None, given: GivenUnits) -> Listing:
    width = table.usual_width()

    def is_link(row: list[str]) -> bool:
        return min(width, 3) <= len(row) and any(map(quantity, row[2:]))

    start = headers.first_row_that(table, is_link) if header is None else header + 1
    if start is None or start == len(table):
        raise table.source.error(f"it lists no link with a latency; {_EXAMPLE}")
    rows = table[start:]
    has_header = header is not None or (start > 0 and table.widths[start - 1] >= width)
    headers.note_titles(table[: start - has_header])
    names = table.row(start - 1) if has_header else [""] * rows.usual_width()
    if has_header and rows.widths.min() == len(names) + 1 and rows.columns(0).count_up():
        names = ["", *names]  # R writes no name over its row numbers
    rows.require(
        rows.widths <= len(names),
        f"has more than {len(names)} cells; remove the rest, or quote a cell that has a comma",
    )
    columns = [Column(name, rows.columns(i).texts()) for i, name in enumerate(names)]
    return _rows(table.source, columns, given, rows.line)


def _rows(
    origin: Origin, columns: list[Column], given: GivenUnits, line: Callable[[int], int | None]
) -> Listing:
    names = [column.name for column in columns]
    plain = [i for i, name in enumerate(names) if not named_measure(name)]
    likely = [i for i in plain if not headers.fits(names[i], *headers.NO_NODES[:2])]
    ends = headers.endpoint_columns(names) or (likely if len(likely) > 1 else plain)[:2]
    if len(ends) < 2 or not len(columns[0].cells):
        raise origin.error(f"it lists no link between two places; {_EXAMPLE}")
    rest = [c for i, c in enumerate(columns) if i not in ends and (i > min(ends) or c.name)]
    chosen = choose_columns(origin, rest)
    # Columns that say nothing of themselves go by their order.
    spare = [column for column in rest if column not in chosen.values()]
    order = [*given.sizes] if any(names) or len(given.sizes) > 1 else ["latency", "bandwidth"]
    missing = [measure for measure in order if measure not in chosen]
    if not any(names) or len(spare) == len(missing):
        chosen.update(zip(missing, spare, strict=False))  # type: ignore[arg-type]
    if "latency" not in chosen:
        raise origin.error(f"no column is named as a latency, a delay or an rtt; {_EXAMPLE}")

    pairs = zip(columns[ends[0]].cells, columns[ends[1]].cells, strict=True)
    texts = ["" if cell is None else nodes.label_text(cell) for pair in pairs for cell in pair]
    if "" in texts:
        row = texts.index("") // 2
        raise origin.error(f"link {row + 1} lacks one of its two places; name both", line(row))
    positions = {text: position for position, text in enumerate(dict.fromkeys(texts))}
    places, numbers = nodes.label_array([*positions]), np.array([positions[t] for t in texts])
    if places.dtype.kind == "i":
        places, numbers = nodes.number_integers(places[numbers])
    return Listing(origin, places, numbers.reshape(-1, 2), chosen, line)


def _text_matrix(table: Table) -> Listing | None:
    """The matrix, if the rows below some titles make one. Its labels are optional."""
    last = table.row(-1)
    labelled = table.columns(0).texts()
    for start in range(min(len(table) - 1, headers.MOST_TITLES)):
        rows, size = table[start:], len(table) - start
        above = table.row(start - 1) if start else []
        is_headed = len(above) in (size, size + 1)
        if is_headed and sorted(above[-size:]) == sorted(labelled[start:]):
            skip, labels = 1, above[-size:]
        elif not all(map(_is_entry, rows.row(0)[1:] + last[1:])):
            continue
        elif rows.widths.max() == size + 1 and not _is_entry(last[0]) and rows.widths[0] > 1:
            if is_headed:
                raise rows.error(0, "the rows and the columns name different places; match them")
            skip, labels = 1, labelled[start:]
        elif rows.widths.max() == size and _is_entry(labelled[start]):
            skip, labels = 0, above if len(above) == size else []
        else:
            continue
        rows.require(rows.widths <= size + skip, f"has more than {size} latencies; remove the rest")
        cells = np.array(rows.columns(*range(skip, size + skip)).texts(), object).reshape(size, -1)
        is_full = size > 4 and (cells != "").all()
        if not skip and not is_full and any(map(_is_measured, cells.diagonal())):
            continue  # a short table of numbered places may be square too
        is_headed = is_headed and labels == above[-size:]
        headers.note_titles(table[: start - is_headed])
        corner = above[0] if is_headed and len(above) > size else ""
        if skip:
            nodes.distinct_labels(rows.columns(0))
            cells = cells[:, [labels.index(label) for label in labelled[start:]]]
        listing = matrix(table.source, cells, labelled[start:] if skip else labels, corner)
        return replace(listing, line=lambda link: rows.line(int(listing.pairs[link, 0])))  # noqa: B023
    if len(last) > 4 and all(map(_is_entry, last[1:])) and len(last) > len(table) / 2:
        raise table.error(
            -1, f"a matrix must be square, and this has {len(table)} lines and {len(last)} columns"
        )
    return None


def _is_measured(text: str) -> bool:
    found = quantity(text)
    return found is not None and found.number > 0


def matrix(origin: Origin, cells: Array, labels: Sequence[object] = (), name: str = "") -> Listing:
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


def from_frame(origin: Origin, frame: Any, given: GivenUnits) -> Listing:
    frame = frame.astype(object).where(frame.notna(), None)
    names, index = (
        [nodes.label_text(key) for key in axis] for axis in (frame.columns, frame.index)
    )
    if sorted(names) == sorted(index):
        cells = frame.to_numpy()[:, [names.index(label) for label in index]]
        listing = matrix(origin, cells, index, str(frame.index.name or ""))
        return replace(listing, is_unlabelled=type(frame.index).__name__ == "RangeIndex")
    if headers.count_up(names, 0):
        names = [""] * len(names)
    columns = [Column(name, frame.iloc[:, i].tolist()) for i, name in enumerate(names)]
    return _rows(origin, columns, given, lambda link: None)
