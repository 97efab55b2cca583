"""A table with a link in each row, as text or as a DataFrame. Either may turn out a matrix."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from mpigossip.links.readers import matrices
from mpigossip.links.readers.listing import (
    Column,
    Listing,
    choose_columns,
    measure_by_header_unit,
    named_measure,
)
from mpigossip.links.units import GivenUnits, quantity
from mpigossip.problem.readers import headers, nodes
from mpigossip.problem.readers.objects import key_labels
from mpigossip.problem.readers.source import Origin, Source
from mpigossip.problem.readers.table import Table, read_table, tables

_EXAMPLE = "write rows such as A,B,20,100 under the header from,to,latency_ms,mbit_per_second"
_MATRIX = "or a square matrix with 0 on its diagonal"


def from_text(source: Source, given: GivenUnits) -> Listing:
    table = read_table(source)
    if table.cells.separator == " ":
        table = tables(source, _with_units_joined(source.text.decode()).encode())[0](None)
    header = headers.first_row_that(table, _is_header)
    listing = matrices.from_table(table) if header is None else None
    listing = listing or _text_rows(table, header, given)
    return replace(listing, has_decimal_commas=table.cells.separator == ";")


def _with_units_joined(text: str) -> str:
    """Where spaces separate the cells, `20 ms` and `latency (ms)` are one cell all the same."""

    def joined(match: re.Match[str]) -> str:
        has_unit = quantity(match[0]) and match[2][0].isalpha()
        return match[1] + match[2] if has_unit else match[0]

    text = re.sub(r"(?<=[a-zA-Z]) +(?=[(\[])", "", text)
    return re.sub(r"(?<!\S)([\d.,]+) ([^\s\d]+)(?!\S)", joined, text)


def _is_unit(text: str) -> bool:
    return not text[0].isdigit() and quantity(f"1 {text.strip('()[]')}") is not None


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
    titles = table[: start - has_header]
    for title in range(len(titles) if header is None else 0):
        if len(row := titles.row(title)) > 1 and all(map(quantity, row[1:])):
            raise titles.error(
                title, f"{titles.shown_row(title)} is no link; {_EXAMPLE}, {_MATRIX}"
            )
    headers.note_titles(titles)
    names = table.row(start - 1) if has_header else [""] * rows.usual_width()
    if has_header and rows.widths.min() == len(names) + 1 and rows.columns(0).count_up():
        names = ["", *names]  # R writes no name over its row numbers
    if len(rows) > 1 and all(not cell or _is_unit(cell) for cell in rows.row(0)):
        names = [*map(" ".join, zip_longest(names, rows.row(0), fillvalue=""))]
        rows = rows[1:]
    rows.require(
        rows.widths <= len(names),
        f"has more than {len(names)} cells; remove the rest, or quote a cell that has a comma",
    )
    columns = [Column(name, rows.columns(i).texts()) for i, name in enumerate(names)]
    return _rows(table.source, columns, given, rows.line)


def _rows(
    origin: Origin, columns: list[Column], given: GivenUnits, line: Callable[[int], int | None]
) -> Listing:
    columns = [column for column in columns if column.name or any(map(_place_name, column.cells))]
    names = [column.name for column in columns]
    plain = [i for i in range(len(names)) if not _holds_figures(columns[i])]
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
    texts = [_place_name(cell) for pair in pairs for cell in pair]
    if "" in texts:
        row = texts.index("") // 2
        raise origin.error(f"link {row + 1} lacks one of its two places; name both", line(row))
    positions = {text: position for position, text in enumerate(dict.fromkeys(texts))}
    places, numbers = nodes.label_array([*positions]), np.array([positions[t] for t in texts])
    nodes.note_case_twins(origin, [*positions])
    if places.dtype.kind == "i":
        places, numbers = nodes.number_integers(places[numbers])
    return Listing(origin, places, numbers.reshape(-1, 2), chosen, line)


def _holds_figures(column: Column) -> bool:
    """`s` and `t` may head the two places, though `s` is a unit."""
    has_unit = len(column.name) > 1 and _is_unit(column.name)
    return bool(
        has_unit or named_measure(column.name) or measure_by_header_unit(column) == "bandwidth"
    )


def _place_name(cell: object) -> str:
    """pandas and spreadsheets may write the place 12 as 12.0."""
    return "" if cell is None else re.sub(r"^(\d+)\.0+$", r"\1", nodes.label_text(cell))


def from_frame(origin: Origin, frame: Any, given: GivenUnits) -> Listing:
    frame = frame.astype(object).where(frame.notna(), None)
    names, index = (
        [nodes.label_text(key) for key in axis] for axis in (frame.columns, frame.index)
    )
    if sorted(names) == sorted(index):
        cells = frame.to_numpy()[:, [names.index(label) for label in index]]
        labels = key_labels(origin, [*frame.index])
        listing = matrices.from_cells(origin, cells, labels, str(frame.index.name or ""))
        return replace(listing, is_unlabelled=type(frame.index).__name__ == "RangeIndex")
    if headers.count_up(names, 0):
        names = [""] * len(names)
    columns = [Column(name, frame.iloc[:, i].tolist()) for i, name in enumerate(names)]
    return _rows(origin, columns, given, lambda link: None)
