"""Edge lists: two nodes on each line, and perhaps a weight, a time or named columns."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import dialect, headers, matrices, nodes
from mpigossip.problem.readers.cells import Cells, is_count, is_number
from mpigossip.problem.readers.edge_evidence import column_pairs, raise_objections, share_nodes
from mpigossip.problem.readers.edge_layouts import EdgeLayout, layouts
from mpigossip.problem.readers.formats import npy
from mpigossip.problem.readers.guessing import Guess, TableReading
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.source import Source, shown
from mpigossip.problem.readers.table import Table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

_ATTRIBUTES = re.compile(rb"(?<=[ \t,;])\{(?:'[^\n]*)?\}[ \t]*$", re.MULTILINE)
_WEIGHT_ATTRIBUTE = re.compile(rb"'weight': (?:np\.\w+\()?([^,})\s]+)")
# KONECT's first comment gives the kind; its second, the counts of edges and of each side's nodes.
_KONECT = re.compile(
    r"%\s*(sym|asym|bip)\b[ \t]*(\w*).*(?:\n%\s*(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})$)?",
    re.MULTILINE | re.ASCII,
)
_SNAP_COUNT = re.compile(r"Nodes: \d+ Edges: (\d{1,20})")
# Edges as people type them, `a -> b`, and as Python prints them, `(1, 2)`.
_ARROW = re.compile(rb"^([^\s,;]+) +(--|--?>|<->) +(?=\S)", re.MULTILINE)
_BRACKETED = re.compile(rb"^[ \t]*[(\[]([^()\[\]\n]*,[^()\[\]\n]*)[)\]],?[ \t]*$", re.MULTILINE)


def read(source: Source) -> Graph:
    if is_npy(source):
        return npy.from_edge_rows(source, load_npy(source))
    graph: Graph = Guess(source, [readings], "format", "edgelist").read(plain_text(source))
    return graph


def plain_text(source: Source) -> bytes:
    """The file without arrows or brackets, and with networkx's attributes cut to weights."""

    def weight_of(attributes: re.Match[bytes]) -> bytes:
        weight = _WEIGHT_ATTRIBUTE.search(attributes[0])
        return weight[1] if weight else b"1"

    text = source.text
    if b"{" in text:
        text = _ATTRIBUTES.sub(weight_of if _WEIGHT_ATTRIBUTE.search(text) else b"", text)
    if _BRACKETED.match(dialect.last_line(text)):
        text = _BRACKETED.sub(rb"\1", text)
    elif _has_arrows(text):
        text = _ARROW.sub(rb"\1 ", text)
    return dialect.truths_as_bits(dialect.quote_tuples(text))


def _has_arrows(text: bytes) -> bool:
    line = dialect.last_line(text)
    return bool(_ARROW.match(line)) and not re.search(rb"[\t,;|]", line)


def readings(table: Table) -> Iterator[TableReading]:
    is_marked = _konect(table) or _ATTRIBUTES.search(table.source.text[:4096])
    is_doubted = False
    for heading in layouts(table):
        header, sample = heading.header, heading.rows[:10_000]
        is_named = header and headers.endpoint_columns(header)
        pairs = [((0, 1), 0)] if is_marked and not header else column_pairs(heading, sample)
        for ends, cost in pairs:
            layout = replace(heading, ends=ends)
            tail, head = (repr(header[c]) if header and c < len(header) else c + 1 for c in ends)
            columns = f" in the columns {tail} and {head}" * (sample.usual_width() > 2)
            what = f"edges{columns} {layout.what}".strip()
            what += f", split at {table.cells.separator!r}" * table.is_unusual
            is_guess = layout.what or table.is_unusual or (header and not is_named)
            reading = TableReading(
                what,
                partial(_graph, layout, what if is_guess else ""),
                ("edgelist",),
                layout.cost + cost,
                layout.cure or "head these two columns of nodes source and target",
            )
            raise_objections(reading, layout, sample)
            if (sample.cells is not table.cells or table.is_unusual) and not is_named:
                reading.on_request = not share_nodes(sample, ends)
            # A doubt about the columns is no reason to drop the first line.
            reading.on_request |= is_doubted and layout.cost > 0
            is_doubted |= reading.objection.weight > 0
            yield reading


def _graph(layout: EdgeLayout, guess: str) -> Graph:
    rows, source = layout.rows, layout.rows.source
    rows.require(rows.widths > max(layout.ends), "is not an edge, which needs two nodes; fix it")
    headers.note_titles(layout.titles)
    if guess:
        source.note(f"read as {guess}")
    konect = _konect(rows)
    kind, sizes = (konect[1], [int(konect[i] or 0) for i in (4, 5)]) if konect else (None, [0, 0])
    _note_lost_rows(rows, konect[3] if konect else None)
    weights, ends = _weights(layout), rows.columns(*layout.ends)
    ends.require(~ends.is_empty(), "stands where a node should; an edge needs two")
    ids, whole = nodes.integer_ids(ends)
    if not whole.all():
        del ids
        labels, pairs = _number_names(layout, ends, whole)
    elif kind == "bip":
        labels, pairs = _number_two_sides(source, ids, sizes)
    else:
        labels, pairs = _number_integers(source, ids, layout.size or max(sizes))
        del ids
    if konect and konect[2] == "dynamic" and weights is not None:
        pairs, weights = _remaining(rows, pairs.reshape(-1, 2), weights, kind == "asym"), None
    directed = kind == "asym" if kind else _direction(layout)
    return source.fold(len(labels), pairs, labels, weights, directed=directed)


def _konect(rows: Table) -> re.Match[str] | None:
    return _KONECT.match("\n".join(list(rows.comments.values())[:2]))


def _remaining(rows: Table, pairs: Array, signs: Floats, directed: bool) -> Array:
    """A dynamic network adds an edge with +1 and removes it with −1, in the order of time."""
    latest_first = np.argsort(rows.columns(3).numbers(), kind="stable")[::-1]
    pairs = (pairs if directed else np.sort(pairs))[latest_first]
    pairs, last = np.unique(pairs, axis=0, return_index=True)
    remain = signs[latest_first[last]] > 0
    rows.source.note(f"this is the last state, without {np.sum(~remain):,} removed edges")
    return pairs[remain]


def _direction(layout: EdgeLayout) -> Array | bool | None:
    """What SNAP's heading, arrows, or Gephi's column `Type` say of the edges."""
    rows, text = layout.rows, layout.rows.source.text
    if said := re.search(r"(?im)^# (un)?directed graph", "\n".join(rows.comments.values())):
        return not said[1]
    if _has_arrows(text):
        one_way = np.isin([arrow for _, arrow in _ARROW.findall(text)], [b"->", b"-->"])
        return one_way if len(one_way) == len(rows) else bool(one_way.any())
    if (column := headers.find_column(layout.header or [], re.compile("type"))) is not None:
        types = rows.columns(column)
        if types.at(0).lower() in ("directed", "undirected"):
            return ~(types.equal("Undirected") | types.equal("undirected"))
    return None


def _weights(layout: EdgeLayout) -> Floats | None:
    header, rows = layout.header, layout.rows
    column = headers.find_column(header, *headers.WEIGHTS) if header else max(layout.ends) + 1
    if column is None or column in layout.ends or column >= rows.widths.max():
        return None
    cells = rows.columns(column)
    if header is None:
        sample = cells[~cells.is_empty()][:1000].numbers()
        if np.isnan(sample).all():
            rows.source.note("the text after each edge's two nodes is ignored")
        if np.isnan(sample).all() or not matrices.may_be_weights(rows.source, sample):
            return None
    return cells.weights()


def _number_integers(source: Source, ids: Array, declared: int) -> tuple[Array, Array]:
    base = 0 if ids.min() == 0 else 1
    if declared and ids.min() >= 0 and int(ids.max()) < declared + base:
        require_graph_fits(declared, len(ids) // 2, source.name)
        return np.arange(base, declared + base), ids - base
    return nodes.number_integers(ids)


def _number_two_sides(source: Source, ids: Array, sizes: list[int]) -> tuple[Array, Array]:
    """A bipartite KONECT file numbers each side from 1, so equal ids are different nodes."""
    (left, tails), (right, heads) = (_number_integers(source, ids[i::2], sizes[i]) for i in (0, 1))
    source.note("the graph is bipartite, with the sides L1, L2, … and R1, R2, …", harmless=True)
    names = [f"L{n}" for n in left.tolist()] + [f"R{n}" for n in right.tolist()]
    return np.array(names), np.stack([tails, heads + len(left)], axis=1)


def _number_names(layout: EdgeLayout, ends: Cells, whole: Array) -> tuple[Array, Array]:
    source, last = ends.source, len(ends) - 2
    labels, positions = nodes.number_names(ends)
    uses = np.bincount(positions)
    if not source.format_is_given:
        if nodes.TOTAL.fullmatch(ends.at(last)) and uses[positions[last]] == 1:
            raise ends.error(last, f"{shown(ends.at(last))} is no node; remove the line")
        if 2 * np.count_nonzero(whole[0::2] & whole[1::2]) >= len(ends) // 2:
            odd = np.flatnonzero(~whole)
            whole[odd] = [is_count(text.removeprefix("-")) for text in ends[odd].texts()]
            is_name = not headers.is_entry(ends.at(int(np.argmin(whole))))
            cure = f", or pass {option('format', 'edgelist')} if it is a name" * is_name
            ends.require(whole, f"is not a whole number like the other ids; correct the line{cure}")
    if layout.header:
        tails, heads = (ends[i::2].equal(layout.header[layout.ends[i]]) for i in (0, 1))
        layout.rows.require(~(tails & heads), "repeats the header; remove the line")
    elif len(ends) > 2 and uses[positions[:2]].max() == 1:
        source.note(
            f"line {ends.line(0)} is read as an edge, though its nodes have no other; "
            "if it is a header, name the columns source and target"
        )
    return labels, positions


def _note_lost_rows(rows: Table, count: str | None) -> None:
    """Labels such as hashtags start as comments do, and their edges must not vanish unseen."""
    separator = None if rows.cells.separator == " " else rows.cells.separator
    width = rows.usual_width()
    lines = [
        line
        for line, text in rows.comments.items()
        if re.match(r"[#%][^\W\d]", text) and len(text.split(separator)) == width
    ]
    if lines and not is_number(rows.row(0)[0]):
        rows.source.note(
            f"lines that start with # or % are comments, though {len(lines):,} could be edges, "
            f"first line {lines[0]}; put a label that starts so in double quotes"
        )
    snap = _SNAP_COUNT.search("\n".join(list(rows.comments.values())[:10]))
    if (declared := int(snap[1] if snap else count or 0)) > len(rows):
        rows.source.note(f"it declares {declared:,} edges, but has {len(rows):,}; is it cut short?")
