"""Give nodes their positions and labels."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.labels import text_labels
from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import Cells, is_count, to_number
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.support.arrays import Array, Floats

TOTAL = re.compile(r"(?:grand )?total:?", re.IGNORECASE)


def label_text(key: object) -> str:
    """A node's label as text. numpy's scalars print as Python's do, inside tuples too."""
    return str(_plain_key(key))


def _plain_key(key: object) -> object:
    if isinstance(key, tuple | list):
        return tuple(map(_plain_key, key))
    return key.item() if isinstance(key, np.generic) else key


def label_array(keys: Sequence[object]) -> Array:
    """int64 if every key is an integer or plainly spells one, else text."""
    texts = [key if type(key) is str else label_text(key) for key in keys]
    try:
        integers = [int(text) for text in texts]
        if all(str(number) == text for number, text in zip(integers, texts, strict=True)):
            return np.array(integers, np.int64)
    except (ValueError, OverflowError):
        pass
    return text_labels(texts)


def first_repeat(keys: Iterable[Hashable]) -> int | None:
    seen = set()
    for index, key in enumerate(keys):
        if key in seen:
            return index
        seen.add(key)
    return None


def distinct_labels(cells: Cells) -> Array:
    """The labels of cells that each declare one node."""
    cells.require(~cells.is_empty(), "names no node; give the node a label")
    texts = cells.texts()
    if TOTAL.fullmatch(texts[-1]):
        raise cells.error(len(texts) - 1, f"{shown(texts[-1])} is no node; remove the line")
    if (repeat := first_repeat(texts)) is not None:
        raise cells.error(repeat, f"node {shown(texts[repeat])} is declared twice; rename one")
    return label_array(texts)


def names_or_ids(source: Source, names: Sequence[str | None], ids: Sequence[object]) -> Array:
    """Names make better labels than ids, but only if each node has its own."""
    if all(names) and first_repeat(names) is None:
        return label_array(names)
    if any(names):
        source.note("labels are repeated or missing, so nodes go by their ids", harmless=True)
    return label_array(ids)


def number_integers(ids: Array) -> tuple[Array, Array]:
    """The distinct ids in numeric order, and each id's position among them."""
    low, high = int(ids.min()), int(ids.max())
    if low < 0 or high > 4 * ids.size:
        labels, positions = np.unique(ids, return_inverse=True)
        return labels, positions.reshape(ids.shape)
    used = np.zeros(high + 1, bool)
    used[ids] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[ids]


def integer_ids(cells: Cells) -> tuple[Array, Array]:
    """Each cell's value, and whether it is a whole number, be it written 12, 12.0 or 1.2e1."""
    ids, whole = cells.integers()
    # Names would take long to rule out one by one.
    if not whole.all() and np.isfinite(cells[:100].numbers()).mean() > 0.5:
        pointed = np.flatnonzero(~whole & (cells.contain(".") | cells.contain("+")))
        numbers = cells[pointed].numbers()
        whole[pointed] = (numbers % 1 == 0) & (abs(numbers) <= 2**53)
        ids[pointed] = np.where(whole[pointed], numbers, 0)
    return ids, whole


def number_names(cells: Cells) -> tuple[Array, Array]:
    """The distinct texts by first appearance, and each cell's position among them."""
    firsts, positions = cells.distinct()
    names = cells[firsts].texts()
    labels = label_array(names)
    note_case_twins(cells.source, names)
    # Ids such as 007 keep their zeros, and are still in numeric order.
    if all(map(is_count, names)):
        order = sorted(range(len(names)), key=lambda index: int(names[index]))
        return labels[order], np.argsort(order)[positions]
    return labels, positions


def note_case_twins(origin: Origin, names: Sequence[str]) -> None:
    if (twin := first_repeat(map(str.casefold, names))) is not None:
        first = next(name for name in names if name.casefold() == names[twin].casefold())
        origin.note(
            f"{shown(first)} and {shown(names[twin])} differ only in case, and are two nodes; "
            "if they are one, spell them alike"
        )


def to_weight(value: object) -> float:
    """NaN for what is no number: only a weighted run minds."""
    if isinstance(value, str):
        return to_number(value.strip())
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


def weight_array(weights: Sequence[object]) -> Floats | None:
    """None stands for an edge without a weight, which weighs 1 if any other has one."""
    if all(weight is None for weight in weights):
        return None
    return np.array([1.0 if weight is None else to_weight(weight) for weight in weights])


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


@lru_cache
def _may_weigh(attribute: str) -> bool:
    return headers.fits(attribute, *headers.WEIGHTS)


@dataclass
class Records:
    """Every attribute of a graph's nodes and edges, for a reader that wants more than weights."""

    nodes: dict[object, Mapping[str, object]] = field(default_factory=dict)  # by id
    edges: list[Mapping[str, object]] = field(default_factory=list)  # with source and target
    lines: list[int] = field(default_factory=list)  # of the edges, in a file

    def add_edge(self, fields: Mapping[str, str], spellings: Mapping[str, str], line: int) -> None:
        self.edges.append({spellings.get(name, name): text for name, text in fields.items()})
        self.lines.append(line)


class Declarations:
    """Nodes, and edges between their ids, as a structured file lists them in any order."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.directed: bool | None = None  # of the edges that do not say
        self.positions: dict[str, int] = {}
        self.names: list[str | None] = []
        self.weights: list[object] = []
        self.default_weight: object = None
        self.groups: set[str] = set()  # these hold other nodes, and count only if they have edges
        self._stand_ins: dict[str, dict[int, object]] = {}  # by attribute, and then by edge
        self._ends: list[str] = []
        self._lines: list[int | None] = []
        self._directed: list[bool | None] = []

    def add_node(self, node_id: object, name: str | None = None, line: int | None = None) -> None:
        if node_id is None:
            raise self.source.error(f"node {len(self.names) + 1} has no id; give it one", line)
        key = label_text(node_id)
        if key in self.positions:
            raise self.source.error(f"node {shown(key)} is declared twice; remove one", line)
        self.positions[key] = len(self.positions)
        self.names.append(name)

    def add_edge(
        self,
        tail: object,
        head: object,
        weight: object = None,
        line: int | None = None,
        directed: bool | None = None,
    ) -> None:
        if tail is None or head is None:
            problem = f"edge {len(self.weights) + 1} lacks a source or a target; give it both"
            raise self.source.error(problem, line)
        self._ends += label_text(tail), label_text(head)
        self.weights.append(weight)
        self._lines.append(line)
        self._directed.append(directed)

    def add_attributes(self, attributes: Mapping[str, object]) -> None:
        """Of the latest edge. If no edge has a weight, one such as `distance` stands in for it."""
        for name, value in attributes.items():
            if _may_weigh(name):
                self._stand_ins.setdefault(name, {})[len(self.weights) - 1] = value

    def graph(self, *, prefer_names: bool) -> Graph:
        source, names = self.source, dict(zip(self.positions, self.names, strict=True))
        if unused := self.groups and self.groups & names.keys() - set(self._ends):
            source.note(f"{len(unused):,} groups of nodes are no nodes themselves")
            names = {key: name for key, name in names.items() if key not in unused}
        positions = {key: position for position, key in enumerate(names)}
        pairs = np.array([positions.get(end, -1) for end in self._ends], np.int32)
        if (pairs < 0).any():
            end = int(np.argmin(pairs))
            problem = f"edge {end // 2 + 1} names node {shown(self._ends[end])}"
            raise source.error(f"{problem}, which is not declared; add it", self._lines[end // 2])
        labels = names_or_ids(source, [*names.values()] if prefer_names else [None], [*names])
        weights = weight_array([self.default_weight if w is None else w for w in self.weights])
        directed: Array | bool | None = self.directed
        if set(self._directed) - {None}:
            directed = np.array([bool(self.directed) if d is None else d for d in self._directed])
        if weights is not None or not self._stand_ins:
            return source.fold(len(names), pairs, labels, weights, directed=directed)
        given = next(iter(self._stand_ins.values()))
        weights = weight_array([given.get(edge) for edge in range(len(self.weights))])
        with source.notes_set_aside():  # unlike a weight of 0, a distance of 0 needs no note
            return source.fold(len(names), pairs, labels, weights, directed=directed)
