"""The nodes that need values, and the matching of given values to them by label or by order."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.cells import Cells, to_number
from mpigossip.problem.readers.decoding import tidy
from mpigossip.problem.readers.nodes import integer_ids
from mpigossip.problem.readers.source import shown
from mpigossip.problem.readers.values_csv import spreadsheet_safe
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError

UNKNOWN = -1
_MOST_NAMED = 5


def _key(label: str) -> str:
    """A label as it reads after a trip through a text file."""
    return tidy(label).replace("\r\n", "\n").replace("\r", "\n").strip(" \t")


class Roster:
    def __init__(self, graph: Graph, kept: Array | None, origin: str, option: str) -> None:
        self.labels = graph.node_labels()
        self.is_unlabelled = graph.labels is None
        self.has_names = self.labels.dtype.kind not in "iu"
        self.kept = np.arange(graph.size) if kept is None else np.asarray(kept)
        self.counts = {graph.size, len(self.kept)}
        self.origin = origin
        self.option = option

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.origin}: {problem}")

    def wrong_count(self, given: str) -> InputError:
        part = f", {len(self.kept):,} of them in its largest component" * (len(self.counts) > 1)
        return self.error(
            f"it has {given}, but the graph has {len(self.labels):,} nodes{part}; "
            f"give {self.option} one number or one row for each node"
        )

    def in_order(self, values: Floats) -> Floats:
        """Values without labels: a row for each node of the graph, or of its kept part."""
        if len(values) not in self.counts:
            what = "values" if values.shape[1] == 1 else f"rows of {values.shape[1]:,} numbers"
            raise self.wrong_count(f"{len(values):,} {what}")
        return values if len(values) == len(self.kept) else values[self.kept]

    def count(self, labels: Cells | Sequence[str]) -> int:
        """How many different nodes they name."""
        found = self.find_cells(labels) if isinstance(labels, Cells) else self.find(labels)
        return int(np.count_nonzero(np.bincount(found[found != UNKNOWN])))

    def find_cells(self, cells: Cells) -> Array:
        """Each cell's node, or UNKNOWN."""
        if self.has_names:
            return self.find(cells.texts())
        ids, whole = integer_ids(cells)
        order = np.argsort(self.labels, kind="stable")
        places = np.searchsorted(self.labels, ids, sorter=order)
        found = order[np.minimum(places, len(order) - 1)]
        found[~whole | (self.labels[found] != ids)] = UNKNOWN
        if not whole.all():
            found[~whole] = self.find(cells[~whole].texts())
        return found

    def find(self, texts: Sequence[str]) -> Array:
        """Each text's node, or UNKNOWN. Texts may carry values.csv's apostrophes."""
        if len(texts) in self.counts and self.has_names:
            # A run's own output matches even where labels differ only in their spaces.
            nodes = self.kept if len(texts) == len(self.kept) else np.arange(len(texts))
            written = (_key(spreadsheet_safe(label)) for label in self.labels[nodes].tolist())
            if all(a == b for a, b in zip(written, texts, strict=True)):
                return nodes
        return np.array([self._find_one(text) for text in texts], np.int64)

    def _find_one(self, text: str) -> int:
        if not self.has_names:
            number = to_number(text)
            if number.is_integer() and abs(number) < 2**53:
                text = str(int(number))
            elif not text.lstrip("-").isdecimal():
                return UNKNOWN
        for spelling in (text, _key(text), _key(text.removeprefix("'"))):
            if spelling in self._positions:
                return self._positions[spelling]
        return UNKNOWN

    @cached_property
    def _positions(self) -> dict[str, int]:
        texts = [str(label) for label in self.labels.tolist()]
        exact = {text: position for position, text in enumerate(texts)}
        return {_key(text): p for text, p in exact.items() if _key(text) != text} | exact

    def by_label(
        self, found: Array, values: Floats, describe: Callable[[int], str], cure: str = ""
    ) -> Floats:
        """Put the rows in the nodes' order. `describe` names a row's label, for messages."""
        known = np.flatnonzero(found != UNKNOWN)
        row_of = np.full(len(self.labels), UNKNOWN)
        np.maximum.at(row_of, found[known], known)
        faults = [
            _listing("unknown", np.flatnonzero(found == UNKNOWN), describe),
            _listing("repeated", known[row_of[found[known]] != known], describe),
            _listing(
                "no value for",
                self.kept[row_of[self.kept] == UNKNOWN],
                lambda node: shown(self.labels[node]),
            ),
        ]
        if any(faults):
            raise self.error(
                f"{'; '.join(filter(None, faults))}. {self.option} needs each of the graph's "
                f"nodes once{cure}"
            )
        return values.take(row_of[self.kept], axis=0)


def _listing(fault: str, items: Array, describe: Callable[[int], str]) -> str:
    if not len(items):
        return ""
    names = ", ".join(describe(int(item)) for item in items[:_MOST_NAMED])
    more = f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
    return f"{fault} node{'s' * (len(items) > 1)} {names}{more}"
