"""Pajek: *Vertices, then any of *Edges, *Arcs, *Edgeslist, *Arcslist and *Matrix."""

import re
from collections.abc import Iterator

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import nodes
from mpigossip.problem.readers.cells import is_count
from mpigossip.problem.readers.source import Source, shown
from mpigossip.problem.readers.table import Table, read_words
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

_SECTION = re.compile(rb"^[ \t]*\*(\w+)([^\n]*)", re.MULTILINE)
_VERTEX = re.compile(r'\s*(\S+)\s*(?:"(.*?)"(?=\s|$)|(\S*))')
# A project file goes on to data that has *Vertices lines of its own.
_OTHER_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")

# Pairs of nodes, their weights, and whether they are arcs.
_Edges = tuple[Array, Floats | None, bool]


def read(source: Source) -> Graph:
    size, first_mode, labels, in_network = None, 0, None, True
    parts: list[_Edges] = []
    for keyword, counts, text, line in _sections(source):
        if keyword in ("network", *_OTHER_DATA):
            in_network = keyword == "network"
        elif not in_network:
            continue
        elif keyword == "vertices" and size is not None:
            source.note(f"only the first network is read; another starts on line {line}")
            break
        elif keyword == "vertices" and counts and is_count(counts[0]):
            size = int(counts[0])
            first_mode = int(counts[1]) if len(counts) > 1 and is_count(counts[1]) else 0
            require_graph_fits(size, 0, source.name)
            labels = _labels(source, text, line, size)
        elif size is None:
            raise source.error("expected `*Vertices COUNT` first; add it", line)
        elif keyword in ("edges", "arcs"):
            # `2:3 4` is an edge of the second relation.
            text = re.sub(rb"\n[ \t]*\d+ ?:", b"\n", text) if b":" in text else text
            parts.append((*_pairs(read_words(source, text, line), size), keyword == "arcs"))
        elif keyword in ("edgeslist", "arcslist"):
            # A minus sign may stand before an id.
            table = read_words(source, text.replace(b"-", b" "), line)
            parts.append((_lists(table, size), None, keyword == "arcslist"))
        elif keyword == "matrix":
            parts.append(_matrix(read_words(source, text, line), size, first_mode, line))
        else:
            raise source.error(f"*{keyword} is not a known section; correct or remove it", line)
    if size is None:
        raise source.error(
            f"a Pajek file has a line `*Vertices COUNT`; add it or change {option('format')}"
        )

    pairs = np.concatenate([np.empty((0, 2), np.int32), *(part[0] for part in parts)])
    weights = None
    if any(part[1] is not None for part in parts):
        weights = np.concatenate([np.ones(len(p)) if w is None else w for p, w, _ in parts])
    directed = np.array([part[2] for part in parts], bool).repeat([len(part[0]) for part in parts])
    return source.fold(size, pairs, labels, weights, directed=directed)


def _sections(source: Source) -> Iterator[tuple[str, list[str], bytes, int]]:
    """Each section's keyword, the words after it, its text and its line."""
    text = source.text
    marks = list(_SECTION.finditer(text))
    line, counted = 1, 0
    for mark, following in zip(marks, [*marks[1:], None], strict=False):
        line += text.count(b"\n", counted, mark.start())
        counted = mark.start()
        body = text[mark.end() : following.start() if following else None]
        yield mark[1].decode().lower(), mark[2].decode().split(), body, line


def _labels(source: Source, text: bytes, first_line: int, size: int) -> Array | None:
    names: dict[int, str] = {}
    for line, row in enumerate(text.decode().split("\n"), first_line):
        vertex = _VERTEX.match(row)
        if vertex is None or vertex[1].startswith(("%", "#", "```")):
            continue
        number = int(vertex[1]) if is_count(vertex[1]) else 0
        if not 1 <= number <= size or number in names:
            raise source.error(
                f"{shown(vertex[1])} is not a new vertex number from 1 to {size:,}; "
                "correct it or the count",
                line,
            )
        names[number] = vertex[2] or vertex[3]
    if not any(names.values()):
        return None
    numbers = range(1, size + 1)
    return nodes.names_or_ids(source, [names.get(n) or str(n) for n in numbers], numbers)


def _pairs(table: Table, size: int) -> tuple[Array, Floats | None]:
    table.require(table.widths >= 2, "is not an edge, which needs two vertices; correct it")
    cells = table.columns(2)
    weights = cells.weights()
    if weights is not None:
        # Drawing options may follow an edge that has no weight.
        weights[np.isnan(weights) & ~cells.equal("nan")] = 1
    return table.columns(0, 1).node_numbers(size).reshape(-1, 2), weights


def _lists(table: Table, size: int) -> Array:
    neighbours, rows = table.ragged(skip=1)
    owners = table.columns(0).node_numbers(size)
    return np.stack([owners[rows], neighbours.node_numbers(size)], axis=1)


def _matrix(table: Table, size: int, first_mode: int, line: int) -> _Edges:
    """A two-mode matrix has a row for each node of the first mode, and a column for the others."""
    shape = (first_mode, size - first_mode) if 0 < first_mode < size else (size, size)
    entries = table.ragged()[0].finite_numbers()
    if len(entries) != shape[0] * shape[1]:
        raise table.source.error(
            f"the matrix has {len(entries):,} numbers, not {shape[0]}×{shape[1]}; complete it", line
        )
    matrix = entries.reshape(shape)
    is_symmetric = shape[1] == size and np.array_equal(matrix, matrix.T)
    rows, columns = np.nonzero(np.triu(matrix) if is_symmetric else matrix)
    pairs = np.stack([rows, columns + size - shape[1]], axis=1)
    return pairs, matrix[rows, columns], shape[1] == size and not is_symmetric
