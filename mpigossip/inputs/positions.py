"""A table of node coordinates. Two nodes are joined if they lie within the radius of each other."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mpigossip.inputs.cells import (
    Table,
    are_row_numbers,
    are_whole,
    finite_numbers,
    header_of,
    holds_numbers,
    label_array,
    require,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import LATITUDE, LONGITUDE, NAME, endpoint_columns, find_column, fits
from mpigossip.inputs.listing import Column, Listing
from mpigossip.inputs.matrices import only_array
from mpigossip.inputs.source import Source
from mpigossip.inputs.table import read_table
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

# The names of the x, y and z columns, such as x, pos_x, x_km or easting.
_AXES = [
    rf"(pos(ition)?_?|coord_?|point_?|utm_?|p)?({axis})(_?(pos|coord\w*|k?m))?"
    for axis in ("x|east(ing)?", "y|north(ing)?", "z|up")
]


def read_positions(source: Source, radius: float) -> Listing:
    """Reads the coordinates, and lists each pair of nodes that are at most `radius` apart."""
    if source.is_numpy():
        with source.parsing_as("rows of coordinates"):
            table = pd.DataFrame(only_array(source))
    else:
        table = read_table(source, _axes)
        if source.separator != " " and source.search(rb"\A0.1(.2)?\n-?\d+[.,]\d+[,;\t]"):
            table = table[1:]  # pandas numbers the columns, and writes a point in each coordinate
    header = header_of(table)
    label = _label_column(source, table, header)
    axes = _axes(header) or [column for column in range(table.shape[1]) if column != label]
    # Under other names, a third column is as likely a population as a height.
    most = 3 if _axes(header) or are_row_numbers(header[-len(axes) :]) else 2
    if not 0 < len(axes) <= most or endpoint_columns(header):
        raise source.error(
            f"{option('radius')} needs to know the coordinates; name their columns x, y and z"
        )
    if header and fits(header[axes[0]], LATITUDE):
        source.note("latitude and longitude are read as flat coordinates, the radius as degrees")
    points = finite_numbers(source, table.iloc[:, axes])
    with source.parsing_as("node coordinates"):
        tree = KDTree(points)
        require_graph_fits(len(points), tree.count_neighbors(tree, radius) // 2, source.name)
    listing = Listing(len(points), tree.query_pairs(radius, output_type="ndarray"), directed=False)
    if label is not None:
        require(source, table, table.iloc[:, label].notna(), "names no node; give it a label")
        listing.labels = label_array(source, to_texts(table.iloc[:, label]))
    listing.form = "graph"
    listing.node_columns = [Column(name, table[name].to_numpy()) for name in header]
    return listing


def _axes(header: list[str]) -> list[int]:
    """The columns that are named as coordinates, or none."""
    for patterns in (_AXES, [LATITUDE, LONGITUDE]):
        found = [find_column(header, pattern) for pattern in patterns]
        if None not in found[:2]:
            return [column for column in found if column is not None]
    return []


def _label_column(source: Source, table: Table, header: list[str]) -> int | None:
    """The column of the nodes' labels: one that is named so, or a first one of words or of ids."""
    named, first = find_column(header, NAME, r".*_id|index|"), table.iloc[:, 0]
    if named is not None or 0 in _axes(header):
        return named
    if not holds_numbers(first):
        return 0
    if table.shape[1] < 3 or not (are_whole(to_numbers(first)) and first.is_unique):
        return None
    if header or table.shape[1] > 3:
        return 0
    # Unless the points lie apart without it, the first column is x, whatever it looks like.
    stands_out = first.dtype.kind != "f" and not are_whole(to_numbers(table))
    counts_rows = are_row_numbers(to_texts(np.sort(to_numbers(first))))
    if (stands_out or counts_rows) and table.duplicated([1, 2]).mean() < 0.1:
        source.note("the first column is read as node ids; if it is x, use the header x,y,z")
        return 0
    if source.is_numpy():
        return None
    raise source.error(
        "the first column could be node ids or a coordinate; add the header node,x,y or x,y,z"
    )
