"""Node coordinates. Two nodes are joined if they lie within the radius of each other."""

import re
from collections.abc import Iterator

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import headers, nodes
from mpigossip.problem.readers.cells import is_number
from mpigossip.problem.readers.guessing import Guess, TableReading
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

_AXES = [
    re.compile(
        rf"(?:pos(?:ition)?_?|coord_?|point_?|utm_?|p)?(?:{axis})(?:_?(?:pos|coord\w*|k?m))?"
    )
    for axis in ("x|east(?:ing)?", "y|north(?:ing)?", "z|up")
]
_DEGREES = [
    re.compile(rf"(?:\w+_)?(?:{axis})") for axis in ("lat|latitude", "lon|lng|long|longitude")
]


def read(source: Source) -> Graph:
    from scipy.spatial import KDTree

    guess = Guess(source, [_readings])
    labels, points = _from_array(source) if is_npy(source) else guess.read(source.text)
    with source.parsing_as("node coordinates"):
        tree = KDTree(points)
        count = (int(tree.count_neighbors(tree, source.radius)) - len(points)) // 2
    require_graph_fits(len(points), count, f"{source.name} with {option('radius', source.radius)}")
    pairs = tree.query_pairs(source.radius, output_type="ndarray")
    return source.fold(len(points), pairs, labels, directed=False)


def holds_coordinates(table: Table) -> bool:
    """Whether the table holds coordinates, going by their names or their fractions."""
    is_named = headers.first_row_that(table, _axes) is not None
    points = _from_table(table)[1]
    return is_named or (points.shape[1] > 1 and bool((points % 1 > 0).any(axis=0).all()))


def _readings(table: Table) -> Iterator[TableReading]:
    found = _from_table(table)
    yield TableReading("coordinates", lambda: found)


def _from_array(source: Source) -> tuple[Array | None, Floats]:
    array = load_npy(source)
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not np.isfinite(array).all():
        raise source.error(
            f"{option('radius')} needs rows of 1 to 3 finite coordinates; correct the array"
        )
    if array.shape[1] == 3 and _starts_with_ids(source, array):
        return array[:, 0].astype(np.int64), array[:, 1:].astype(np.float64)
    return None, array.astype(np.float64)


def _starts_with_ids(source: Source, rows: Array, *, stand_out: bool = False) -> bool:
    """Unless the points lie apart without it, the first column is x, whatever it looks like."""
    ids = np.sort(rows[:, 0])
    number_rows = ids[0] in (0, 1) and (np.diff(ids) == 1).all()
    if (stand_out or number_rows) and len(np.unique(rows[:, 1:], axis=0)) > 0.9 * len(rows):
        source.note("the first column is read as node ids; if it is x, use the header x,y,z")
        return True
    return False


def _from_table(table: Table) -> tuple[Array | None, Floats]:
    start = headers.first_row_that(table, lambda row: _axes(row) and headers.has_no_numbers(row))
    is_header = start is not None
    start = (
        start
        if is_header
        else headers.first_row_that(table, lambda row: any(map(is_number, row[1:] or row)))
    )
    if start is None:
        raise table.error(
            0, f"{option('radius')} needs a table of node coordinates; drop it, or pass one"
        )
    titles, header, rows = headers.split_heading(
        table, start + (is_header or _is_unnamed_header(table[start:]))
    )
    headers.note_titles(titles)
    width = len(header) if header else rows.usual_width()
    rows.require(rows.widths <= width, f"has more than the {width} cells of other rows; correct it")

    if header and all(re.fullmatch(r"[VXx]\d", name) for name in header):
        header = None  # these say nothing of the columns
    label = _label_column(rows, header)
    axes = _axes(header or []) or [column for column in range(width) if column != label]
    # Under other names, a third column is as likely a population as a height.
    is_named = header and not _axes(header) and not headers.is_numbering(header)
    if not 1 <= len(axes) <= 3 - bool(is_named) or (header and headers.endpoint_columns(header)):
        raise rows.error(
            0,
            f"{option('radius')} needs to know the coordinates; name their columns x, y and "
            "z, or drop it",
        )
    if header and headers.fits(header[axes[0]], *_DEGREES):
        rows.source.note(
            f"latitude and longitude are read as flat coordinates, {option('radius')} as degrees"
        )
    points = rows.columns(*axes).finite_numbers().reshape(len(rows), -1)
    if label is None:
        return None, points
    cells = rows.columns(label)
    labels = nodes.distinct_labels(cells)
    ids, whole = nodes.integer_ids(cells)
    return ids if whole.all() and len(set(ids.tolist())) == len(ids) else labels, points


def _is_unnamed_header(table: Table) -> bool:
    """pandas numbers the columns, and writes a point in every coordinate."""
    row = table.row(0)
    is_numbering = len(table) > 1 and table.cells.separator != " " and headers.is_numbering(row)
    if is_numbering and row[0] and table[1:].ragged()[0].contain(".").all():
        table.source.note(f"line {table.line(0)} is read as the numbers of the columns")
        return True
    return not row[0]


def _axes(header: list[str]) -> list[int]:
    for patterns in (_AXES, _DEGREES):
        found = [headers.find_column(header, pattern) for pattern in patterns]
        if None not in found[:2]:
            return [column for column in found if column is not None]
    return []


def _label_column(rows: Table, header: list[str] | None) -> int | None:
    first = rows.columns(0)
    if header:
        named = headers.find_column(header, headers.NODE, re.compile(r".*_id|index|"))
        if named is not None or 0 in _axes(header):
            return named
    if not first.are_numbers():
        return 0
    if rows.usual_width() < 3 or not (nodes.integer_ids(first)[1].all() and first.are_distinct()):
        return None
    numbers = rows.columns(0, 1, 2).numbers().reshape(-1, 3)
    stand_out = not first.contain(".").any() and (numbers[:, 1:] % 1 > 0).mean() > 0.5
    if (
        header
        or rows.usual_width() > 3
        or _starts_with_ids(rows.source, numbers, stand_out=stand_out)
    ):
        return 0
    raise rows.source.error(
        "the first column could be node ids or a coordinate; add the header node,x,y or x,y,z"
    )
