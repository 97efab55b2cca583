"""A number or a vector for each node, from a file or an object, matched by label or by order."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mpigossip.inputs.cells import label_text, to_figures, to_numbers, to_texts
from mpigossip.inputs.columns import NAME, count_up, find_column
from mpigossip.inputs.matrices import only_array
from mpigossip.inputs.source import JSON_START, Source, shown, tidy
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import Unit, unit_in, words_of

LAYOUTS = ("labelled", "rows", "columns", "headed-columns", "lines")
UNKNOWN = -1
# A speed, such as steps_per_second, would be read upside down.
_NO_TIME = r"(?i)(/|\bper) ?s(ec|econd)?\b|hz\b|flops|\b(fps|rate|speed|throughput|days?)\b"


def _loose(label: object) -> str:
    """A label as it reads after a trip through values.csv, which may add an apostrophe."""
    return " ".join(tidy(str(label)).split()).strip("' ")


class Roster:
    """`labels` are those of the whole graph, of which a run may keep the positions `kept`."""

    def __init__(self, labels: Array, kept: Array | None = None) -> None:
        self.labels = labels
        self.has_names = labels.dtype.kind not in "iu"
        self.kept = np.arange(len(labels)) if kept is None else kept
        self.counts = {len(labels), len(self.kept)}

    def find(self, cells: Any) -> Array:
        """Each cell's node, or UNKNOWN."""
        numbers = np.asarray(cells) if hasattr(cells, "dtype") else np.array(cells, object)
        if not self.has_names and numbers.dtype.kind in "if":
            order = np.argsort(self.labels, kind="stable")
            found = order.take(np.searchsorted(self.labels[order], numbers), mode="clip")
            return np.where(self.labels[found] == numbers, found, UNKNOWN)
        keys = to_texts(cells)
        found = np.array([self._positions.get(key, UNKNOWN) for key in keys], int)
        lost = np.flatnonzero(found == UNKNOWN)
        if len(lost) and not self.has_names:
            found[lost] = self.find(to_numbers([keys[index] for index in lost]))  # as 007
        elif len(lost):
            loose = [_loose(label) for label in self.labels]
            # A run's own output matches even where labels differ only in their spaces.
            if list(map(_loose, keys)) == [loose[node] for node in self.kept]:
                return self.kept
            positions = {label: position for position, label in enumerate(loose)}
            found[lost] = [positions.get(_loose(keys[i]), UNKNOWN) for i in lost]
        return found

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(label): position for position, label in enumerate(self.labels.tolist())}

    def count(self, cells: Any) -> int:
        """How many different nodes they name."""
        return int(np.count_nonzero(np.bincount(self.find(cells) + 1, minlength=1)[1:]))

    def in_order(self, source: Source, values: Floats) -> Floats:
        """Values without labels: a row for each node of the graph, or of its kept part."""
        if len(values) not in self.counts:
            raise source.error(
                f"it has {len(values):,} values, but the graph has {len(self.labels):,} nodes; "
                "give one number or one row for each node"
            )
        return np.ascontiguousarray(values if len(values) == len(self.kept) else values[self.kept])

    def by_label(self, source: Source, labels: Any, values: Floats, cure: str = "") -> Floats:
        """The rows in the order of the kept nodes. `labels` has one for each row."""
        found, rows = self.find(labels), np.arange(len(values))
        row_of = np.full(len(self.labels) + 1, UNKNOWN)  # the last stands for all unknown labels
        row_of[found] = rows
        given, is_known = np.asarray(labels, object), found != UNKNOWN
        faults = {
            "unknown": given[~is_known],
            "repeated": given[is_known & (row_of[found] != rows)],
            "no value for": self.labels[self.kept[row_of[self.kept] == UNKNOWN]],
        }
        listed = [
            f"{fault} node {', '.join(map(shown, to_texts(nodes[:5])))} ({len(nodes):,} in all)"
            for fault, nodes in faults.items()
            if len(nodes)
        ]
        if listed:
            raise source.error(f"{'; '.join(listed)}. Give each of the graph's nodes once{cure}")
        return values.take(row_of[self.kept], axis=0)


def read_values(source: Source, given: Any, roster: Roster, layout: str | None = None) -> Floats:
    """A new row for each of the roster's nodes. The source's `measure` makes them times or rates.

    An object is n or n×D numbers, a mapping from labels, or a pandas Series or DataFrame.
    """
    if layout not in (None, *LAYOUTS):
        raise InputError(
            f"{option('values_layout', layout)} is not known; choose from {', '.join(LAYOUTS)}"
        )
    name = ""  # of the values, which may give their unit
    if source.is_file:
        if (given := load_structured(source)) is None:
            from mpigossip.inputs.value_tables import read_value_table

            return read_value_table(source, roster, layout)
        with source.parsing_as('values, or records such as {"node": …, "value": …}'):
            given, name = _unwrapped(given, roster)
            given = _arranged(source, given, roster, layout)
    if hasattr(given, "iloc"):
        return _from_pandas(source, given, roster)
    if isinstance(given, Mapping):
        rows = _real_rows(source, [np.atleast_1d(value) for value in given.values()], name)
        return roster.by_label(source, [label_text(key) for key in given], rows)
    return roster.in_order(source, _real_rows(source, given, name))


def load_structured(source: Source) -> Any:
    """What an .npy or a JSON file holds, or None for a table."""
    if source.is_numpy():
        return only_array(source)
    # A run's own values.csv is in UTF-8, whatever encoding its graph came in.
    is_own = source.encoding and source.data.startswith(b"node,value")
    if is_own and "\ufffd" not in source.data.decode(errors="replace"):
        source.encoding = None
    return source.json() if source.search(JSON_START) else None


def ambiguous(source: Source, doubt: str, *layouts: str) -> InputError:
    choices = " or ".join(option("values_layout", layout) for layout in layouts)
    return source.error(f"{doubt}; pass {choices}")


def _unwrapped(held: Any, roster: Roster) -> tuple[Any, str]:
    """The values inside a wrapper such as {"values": …} or inside records, and their key."""
    name = ""
    if isinstance(held, dict) and len(held) == 1 < len(roster.labels):
        ((name, held),) = held.items()
    if isinstance(held, list) and isinstance(held[0], dict):
        keys: Any = list(held[0])
        node = keys.pop(find_column(keys, "node|id", NAME))
        value = keys[find_column(keys, "values?") if keys[1:] else 0]
        rows = [[label_text(record[node]), *np.ravel(record[value])] for record in held]
        return rows, f"{name} {value}"
    return held, name


def _arranged(source: Source, held: Any, roster: Roster, layout: str | None) -> Any:
    """What JSON or an .npy file holds, as a mapping from labels or as a row for each node."""
    if isinstance(held, dict) or not isinstance(held[0], list | np.ndarray):
        return held
    firsts = [row[0] for row in held]
    if layout == "labelled" or isinstance(firsts[0], str):
        source.require_distinct(firsts, "is repeated; give each node once")
        return {row[0]: row[1:] for row in held}
    only_columns_fit = len(held) not in roster.counts and len(held[0]) in roster.counts
    if layout == "columns" or (only_columns_fit and not layout):
        return np.transpose(held)
    if layout != "rows" and len(held[0]) > 1 and roster.count(firsts) == len(roster.labels):
        raise ambiguous(source, "the first column could be labels or values", "labelled", "rows")
    return held


def _from_pandas(source: Source, table: Any, roster: Roster) -> Floats:
    """Rows go by a column called `node`, or by the index, unless that may only count the rows."""
    if table.ndim == 2 and "node" in table:
        table = table.set_index("node")
    labels, cells = [label_text(key) for key in table.index], table.to_numpy()
    unit = table.name if table.ndim == 1 else " ".join(map(str, table.columns))
    # The cells of a Series may be vectors.
    rows = _real_rows(source, cells.tolist() if cells.dtype == object else cells, unit)
    found = roster.find(labels)
    may_count_rows = type(table.index).__name__ == "RangeIndex" and count_up(labels)
    could_name = found.min() >= 0 and np.isin(roster.kept, found).all()
    if not may_count_rows or (table.index.name and could_name):
        return roster.by_label(source, labels, rows, "; to go by node order, pass an array")
    by_position = roster.in_order(source, rows)
    # pandas 3 gives Series({0: …, 1: …}) the same index as a Series that has no labels.
    if could_name and not np.array_equal(roster.by_label(source, labels, rows), by_position):
        source.note(
            "the index 0, 1, 2, … may count the rows or name the nodes, and the two readings "
            "differ; the rows were taken by position. To go by label, pass "
            "table.rename_axis('node'); to go by position, pass table.values.tolist()"
        )
    return by_position


def _real_rows(source: Source, given: Any, name: object = "") -> Floats:
    """As n×D finite numbers. numpy alone would drop masks and imaginary parts."""
    try:
        cells = np.asarray(given)
        if cells.ndim not in (1, 2) or not cells.size or np.ma.is_masked(given):
            raise TypeError
        if source.measure:
            rows = measured(source, cells.ravel(), name)
        else:
            rows = cells.astype(float, casting="unsafe" if cells.dtype == object else "same_kind")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise source.error(
            "it holds text, gaps, complex numbers or rows of unequal length; give every node one "
            "real number, or a vector of one length"
        ) from None
    rows = rows.reshape(len(cells), -1)
    if not (is_finite := np.isfinite(rows).all(axis=1)).all():
        raise source.error(
            f"entry {is_finite.argmin()} has gaps, NaN or infinity; give finite numbers"
        )
    return rows


def measured(source: Source, cells: Any, name: object) -> Floats:
    """Times or rates, in the unit of each cell, or of the column's `name`, or else in SI units."""
    measure = source.measure or "time"
    unit = unit_in(name)
    is_unknown = np.isnan(unit.size_as(measure)) if unit else "(" in str(name)
    if is_unknown or re.search(_NO_TIME, words_of(name)):
        raise source.error(f"{shown(name)} names no known unit of {measure}; rename it")

    def refuse(index: int, problem: str) -> InputError:
        line = cells.index[index] if hasattr(cells, "index") else None
        return source.error(f"{shown(np.asarray(cells)[index])} {problem}", line)

    return to_figures(source, np.asarray(cells), measure, unit or Unit(measure, 1), refuse)
