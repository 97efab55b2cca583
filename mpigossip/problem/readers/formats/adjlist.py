"""Adjacency lists: a node, then its neighbours, on each line."""

import re

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import dialect, headers, nodes
from mpigossip.problem.readers.cells import is_count
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table, tables

# With no space after it, a colon may be part of a name, unless only numbers are around it.
_COLON = re.compile(rb"^([^\s#%/:,;]+ ?(?=:(?!\S))|\d+(?=:[\d, ]+$)):", re.MULTILINE)
_ATTRIBUTES = re.compile(rb"[ \t,;]\{(?:'.*)?\}$", re.MULTILINE)


def has_colons(source: Source) -> bool:
    """Whether the last lines, which are no titles, are of the form `node: neighbours`."""
    lines = source.text[-65536:].rstrip().splitlines()[-2:]
    return len(lines) == 2 and all(map(_COLON.match, lines))


def read(source: Source) -> Graph:
    text = source.text
    if attributes := _ATTRIBUTES.search(text):
        raise source.error(
            "edge attributes have no place in an adjacency list; save the graph with "
            "networkx's write_edgelist or write_adjlist, not write_multiline_adjlist",
            source.line_at(attributes.start()),
        )
    if has_colons(source):
        text = _COLON.sub(rb"\1 ", text).translate(bytes.maketrans(b",[]", b"   "))
    table = _without_titles(tables(source, dialect.quote_tuples(text), ragged=True)[0](None))
    cells, rows = table.ragged()
    cells.require(~cells.is_empty(), "stands where a node should; remove the extra separator")
    ids, whole = nodes.integer_ids(cells)
    labels, positions = nodes.number_integers(ids) if whole.all() else nodes.number_names(cells)
    owners = np.cumsum(table.widths) - table.widths
    pairs = np.stack([positions[owners][rows], positions], axis=1)
    return source.fold(len(labels), np.delete(pairs, owners, axis=0), labels)


def _without_titles(table: Table) -> Table:
    """Lines of words above lines that hold only integer ids are titles or a header."""
    start = headers.first_row_that(table, lambda row: all(map(is_count, row)))
    if not start or start > len(table) - start:
        return table
    is_title = not any(map(is_count, table[:start].columns(0).texts()))
    if is_title and table[start:].ragged()[0].integers()[1].all():
        headers.note_titles(table[:start])
        return table[start:]
    return table
