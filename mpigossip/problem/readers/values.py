"""A number or a vector for each node, from a file or from a Python object."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import headers
from mpigossip.problem.readers.json_text import is_json, load_json
from mpigossip.problem.readers.nodes import label_text
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.roster import UNKNOWN, Roster
from mpigossip.problem.readers.source import Origin, Source, reading, shown
from mpigossip.problem.readers.value_table import read_value_table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError
from mpigossip.support.errors import option as written

LAYOUTS = ("labelled", "rows", "columns", "headed-columns", "lines")


def read_values(
    path: str | os.PathLike[str],
    graph: Graph,
    *,
    kept: Array | None = None,
    layout: str | None = None,
    encoding: str | None = None,
    option: str = "values",
) -> tuple[Floats, tuple[str, ...]]:
    """One row for each node, or for each of the `kept` positions, and notes for the user."""
    if layout is not None and layout not in LAYOUTS:
        raise InputError(
            f"{written('values_layout', layout)} is not known; choose from {', '.join(LAYOUTS)}"
        )
    with reading(path):
        source = Source(path, encoding)
        roster = Roster(graph, kept, source.name, written(option))
        if source.data.startswith(b"PK\x03\x04"):
            source.open_zip()
            raise source.error("this is an .npz archive; save the one array with numpy.save")
        if source.data.startswith(b"node,value") and _is_utf8(source.data):
            # A run's own values.csv, whatever encoding its graph came in.
            source.encoding = None
        if is_npy(source):
            values = _from_array(load_npy(source), roster, layout, may_transpose=True)
        elif is_json(source):
            values = _from_json(load_json(source), roster, layout)
        else:
            values = read_value_table(source, roster, layout)
    return np.ascontiguousarray(values), tuple(source.notes)


def read_value_object(
    obj: Any, graph: Graph, *, kept: Array | None = None, option: str = "values"
) -> tuple[Floats, tuple[str, ...]]:
    """As `read_values`, from n or n×D numbers, a mapping from labels, or a pandas object."""
    origin = Origin(option)
    with reading(option):
        roster = Roster(graph, kept, option, option)
        if isinstance(obj, Mapping):
            values = _from_items(list(obj.items()), roster)
        elif hasattr(obj, "iloc"):
            values = _from_pandas(obj, roster, origin)
        else:
            values = _from_array(obj, roster)
    return np.ascontiguousarray(values), tuple(origin.notes)


def _is_utf8(data: bytes) -> bool:
    return data.isascii() or data.decode(errors="replace").encode() == data


def _from_pandas(table: Any, roster: Roster, origin: Origin) -> Floats:
    """Rows go by a column called `node`, or by the index, unless that may only count the rows."""
    if table.ndim == 2 and list(table.columns).count("node") == 1:
        table = table.set_index("node")
    texts = [label_text(key) for key in table.index]
    cells = table.to_numpy()
    # The cells of a Series may be vectors.
    values = _finite_array(cells.tolist() if cells.dtype == object else cells, roster)
    found = roster.find(texts)
    cure = "; to go by node order, pass an array"
    by_label = partial(roster.by_label, found, values, lambda row: shown(texts[row]), cure)
    may_count_rows = type(table.index).__name__ == "RangeIndex" and headers.count_up(texts, 0)
    if not may_count_rows or (table.index.name and (found != UNKNOWN).all()):
        return by_label()
    by_position = roster.in_order(values)
    # pandas 3 gives Series({0: …, 1: …}) the same index as a Series that has no labels.
    with suppress(InputError):
        if not np.array_equal(by_label(), by_position):
            origin.note(
                "the index 0, 1, 2, … may count the rows or name the nodes, and the two readings "
                "differ; the rows were taken by position. To go by label, pass "
                "table.rename_axis('node'); to go by position, pass table.values.tolist()"
            )
    return by_position


def _from_json(document: Any, roster: Roster, layout: str | None) -> Floats:
    if isinstance(document, dict) and len(document) == 1 and roster.find([*document])[0] < 0:
        # A wrapper, such as {"values": …}.
        (inner,) = document.values()
        document = inner if isinstance(inner, list | dict) else document
    if isinstance(document, dict):
        return _from_items(list(document.items()), roster)
    if document and all(isinstance(record, dict) for record in document):
        return _from_items([_record_item(record, roster) for record in document], roster)
    return _from_array(document, roster, layout, may_transpose=True)


def _record_item(record: dict[str, object], roster: Roster) -> tuple[Any, Any]:
    keys = list(record)
    node = headers.find_column(keys, re.compile("node|id"), headers.NODE)
    value = headers.find_column(keys, re.compile("values?"))
    if node is None or (value is None and len(keys) != 2):
        raise roster.error(f'{shown(record)} is unclear; write {{"node": …, "value": …}}')
    return record[keys[node]], record[keys[1 - node if value is None else value]]


def _from_items(items: list[tuple[Any, Any]], roster: Roster) -> Floats:
    texts = [label_text(key) for key, _ in items]
    rows = [np.atleast_1d(_real(value, roster, f"node {shown(key)}")) for key, value in items]
    for text, row in zip(texts, rows, strict=True):
        if row.ndim != 1 or not len(row) or row.shape != rows[0].shape:
            raise roster.error(
                f"node {shown(text)} has a value of shape {row.shape}; "
                "give every node one number, or a vector of one length"
            )
        if not np.isfinite(row).all():
            raise roster.error(f"node {shown(text)} has NaN or infinity; give finite numbers")
    return roster.by_label(roster.find(texts), np.array(rows), lambda row: shown(texts[row]))


def _from_array(
    obj: Any, roster: Roster, layout: str | None = None, *, may_transpose: bool = False
) -> Floats:
    is_rows = isinstance(obj, list) and all(isinstance(row, list) and row for row in obj)
    if layout == "labelled" or (may_transpose and is_rows and obj and isinstance(obj[0][0], str)):
        if not (is_rows or np.ndim(obj) == 2):
            raise roster.error(
                f"{written('values_layout', 'labelled')} needs rows of a node and its values"
            )
        return _from_items([(row[0], row[1:]) for row in obj], roster)
    array = _finite_array(obj, roster)
    if np.ndim(obj) == 1:
        return roster.in_order(array)
    if layout == "headed-columns":
        raise roster.error(
            f"an array has no header; pass {written('values_layout', 'columns')} or rows"
        )
    only_columns_fit = len(array) not in roster.counts and array.shape[1] in roster.counts
    if layout == "columns" or (layout is None and may_transpose and only_columns_fit):
        array = array.T
    elif layout is None and may_transpose and array.shape[1] > 1:
        _require_no_label_column(array, roster)
    return roster.in_order(array)


def _finite_array(obj: Any, roster: Roster) -> Floats:
    array = _real(obj, roster, "it")
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise roster.wrong_count(f"shape {array.shape}")
    if not (finite := np.isfinite(array)).all():
        place = np.argwhere(~finite)[0].tolist()
        raise roster.error(f"entry {place} is {array[tuple(place)]}; give finite numbers")
    return array.reshape(len(array), -1)


def _require_no_label_column(array: Floats, roster: Roster) -> None:
    first = array[:, 0]
    if not roster.has_names and np.array_equal(np.sort(first), np.sort(roster.labels)):
        raise roster.error(
            "the first column could be the nodes' labels or part of their values; "
            f"pass {written('values_layout', 'labelled')} or {written('values_layout', 'rows')}"
        )


def _real(obj: Any, roster: Roster, owner: str) -> Floats:
    """A float64 copy. numpy alone would turn None into NaN, and drop masks and imaginary parts."""
    try:
        array = np.asarray(obj)
        if array.dtype.kind == "O":
            return np.array([float(item) for item in array.flat]).reshape(array.shape)
        if array.dtype.kind in "biuf" and not np.ma.is_masked(obj):
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise roster.error(
        f"{owner} holds text, gaps, complex numbers or rows of unequal length; "
        "give every node one real number, or a vector of one length"
    )
