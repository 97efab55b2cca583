"""A text table of edges: the ways to write one, and the lines that may stand above it."""

import re
from typing import Any

import numpy as np

from mpigossip.inputs import foreign
from mpigossip.inputs.cells import (
    Table,
    are_whole,
    header_of,
    is_number,
    row_texts,
    to_numbers,
)
from mpigossip.inputs.columns import (
    NO_NODES,
    TIME,
    are_paired,
    count_up,
    endpoint_columns,
    figure_named,
    fits,
)
from mpigossip.inputs.edge_columns import from_edge_table
from mpigossip.inputs.line_formats import ATTRIBUTES, unmarked_lists, with_quoted_tuples
from mpigossip.inputs.listing import Listing, columns_of, to_weights
from mpigossip.inputs.matrices import find_square
from mpigossip.inputs.source import Source
from mpigossip.inputs.table import Row, read_table, without_comments, without_empty_columns
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option
from mpigossip.support.memory import require_graph_fits

_ARROW = rb"^([^\s,;]+) +(--|--?>|<->) +(?=[^\t,;|\n]+$)"
_BRACKETED = rb"^[ \t]*[(\[]([^()\[\]\n]*,[^()\[\]\n]*)[)\]],?[ \t]*$"
# KONECT's first comment gives the kind; its second, the counts of edges and of each side's nodes.
_KONECT = rb"\A\s*% *(sym|asym|bip)\b[ \t]*(\w*).*(?:\n% *\d+\s+(\d{1,30})\s+(\d{1,30})\s*$)?"


def read_unmarked(source: Source) -> Listing:
    """A text with no mark of its format."""
    source.refuse_foreign(foreign.GRAPHS, source.text)
    if source.has_suffix("lgl"):
        raise source.error("this file is LGL; load it with igraph, and save it as GraphML")
    return unmarked_lists(source) or read_edgelist(source)


def read_edgelist(source: Source, as_text: bool = False) -> Listing:
    """Unless the format is named, the table may turn out an adjacency matrix."""
    # networkx ends each line with a dict. People type `a -> b`, and Python prints `(1, 2)`.
    text, dicts = _cut(source, with_quoted_tuples(source), ATTRIBUTES, rb"")
    text, arrows = _cut(source, text, _ARROW, rb"\1 ")
    text, _ = _cut(source, text, _BRACKETED, rb"\1")
    text, separator = _if_spaces_separate(source, _if_transposed(source, text))
    table = read_table(source, _is_header, text, separator, as_text)
    if source.format != "edgelist" and (matrix := find_square(source, table)):
        return matrix
    if source.format == "adjacency":
        raise source.error(f"its {table.shape} cells are no square matrix of numbers; correct it")

    size = 0
    if not header_of(table) and len(table) > 1:
        table, size = _without_counts(source, table)
        table = _with_header(source, table)
    listing = from_edge_table(source, table)
    if isinstance(first := listing.labels[0], str) and is_number(first) and not as_text:
        return read_edgelist(source, as_text=True)  # as numbers, 1.10 and 1.1 would be one node
    if len(dicts) == len(table):
        item = r"'([^']+)': (?:np\.\w+\()?'?([^,'})]+)"
        listing.edge_columns = columns_of([dict(re.findall(item, d.decode())) for d in dicts])
        listing.weights = to_weights(source, dict(listing.edge_columns).get("weight", []))
        listing.form = "graph"
    if len(arrows) == len(table):
        listing.directed = np.array([arrow in (b"->", b"-->") for _, arrow in arrows])
    if said := source.search(rb"^# (un)?directed graph"):  # SNAP's
        listing.directed = not said[1]
    _note_lost_edges(source, listing)
    if listing.labels.dtype.kind == "i":
        _declare_nodes(source, table, listing, size)
    return listing


read_adjacency = read_edgelist


def _cut(source: Source, text: bytes, pattern: bytes, rest: bytes) -> tuple[bytes, list[Any]]:
    """The text with the `rest` in place of the pattern, if that is at its top; and the matches."""
    if not source.search(pattern):
        return text, []
    return re.sub(b"(?m)" + pattern, rest, text), re.findall(b"(?m)" + pattern, text)


def _is_header(row: Row) -> bool:
    # `a b` and `n1 n2` are too likely an edge.
    is_wordy = re.match(r"[^\W\d]{2,}\w*,|u,v|i,j", ",".join(row))
    is_paired = is_wordy and (are_paired(row[:2]) or are_paired(row[1:3]))
    is_named = is_paired or any(map(figure_named, row[2:30])) or endpoint_columns(row)
    return bool(is_named) and not any(map(is_number, row[1:30]))


def _if_transposed(source: Source, text: bytes) -> bytes:
    """Two long rows are the sources and the targets."""
    if text.count(b"\n") > 30 or b'"' in text:
        return text
    lines = without_comments(text).split(b"\n")
    rows = [re.split(rb"\s*[,;|\t]\s*|\s+(?=[-\d])", line.strip()) for line in lines if line]
    is_long = len(rows) == 2 and len(rows[0]) == len(rows[1]) > 4
    if not is_long or _is_header([cell.decode() for cell in rows[0]]):
        return text
    source.note("read as edges, column by column")
    return b"\n".join(map(b"\t".join, zip(*rows, strict=True)))


def _if_spaces_separate(source: Source, text: bytes) -> tuple[bytes, str]:
    """Lines that end in numbers after spaces, though their first word has a comma."""
    lines = without_comments(text[:4096]).strip().split(b"\n")[:20]
    are_names = all(re.fullmatch(rb'[^\s"]*[^\s,] +[^\s,]\S* +[\d.]+ *', line) for line in lines)
    if not are_names or not source.search(rb"^[^\s,#%]+,\D"):
        return text, ""
    source.note("read as edges, split at ' '")
    # The comma is in a name, as in `Aby,+North Bro,+North 4`, or between two, as in `A,B 1 0`.
    is_between = all(re.match(rb"\S+ +[\d.]+ ", line) for line in lines)
    return text.replace(b",", b" ") if is_between else text, " "


def _without_counts(source: Source, table: Table) -> tuple[Table, int]:
    """A list may open with `nodes`, `nodes edges` or `nodes nodes edges`. This gives the nodes."""
    first, second, last = (row_texts(table, row) for row in (0, 1, -1))
    stands_out = len(first) != len(last)
    # Network simulators write counts, then the ids of the switches, and then the links.
    is_listed = len(second) != len(last) or str(len(second)) in first
    counts_links = stands_out and min(len(first), len(last)) > 2 and str(len(table) - 2) in first
    if counts_links and is_listed and "".join(first[:3] + second).isdecimal():
        raise source.error(
            f"lines {table.index[0]} and {table.index[1]} hold counts and a list of nodes, not "
            "edges; put # before those two lines"
        )
    lines = 2 if len(first) == len(second) == 1 else 1
    texts, rest = first + second[: lines - 1], table[lines:]
    if not (len(rest) and re.fullmatch(r"(\d{1,30})(( \1)? \d{1,30})?", " ".join(texts))):
        return table, 0
    size, count = int(texts[0]), int(texts[-1]) if texts[1:] else len(rest)
    if stands_out and 0 < count == len(rest) - size and rest.iloc[:size, 0].is_unique:
        rest = rest[size:]  # below a section that lists the nodes
    if count != len(rest):
        if lines == 2 or (len(first) == 3 and stands_out and count > len(rest)):
            problem = f"it declares {count:,} edges, but {len(rest):,} follow; is it cut short?"
            raise source.error(problem, table.index[lines - 1])
        return table, 0
    ids = to_numbers(rest.iloc[:, :2])
    spare = size - ids.max() - (ids.min() == 0)
    if not (ids.min() >= 0 and spare >= 0):
        return table, 0
    if stands_out or len(first) == 3 or count > size:
        source.note(f"read line {table.index[0]} as the numbers of nodes and edges")
        return without_empty_columns(rest), size
    if source.format or count < 2 or (count < 4 and (spare or ids.min())):
        return table, 0
    raise source.error(
        f"line {table.index[0]} could be an edge, or the numbers of nodes and edges; put # before "
        f"that line, or pass {option('format', 'edgelist')} if it is an edge"
    )


def _with_header(source: Source, table: Table) -> Table:
    """Drops pandas' default header, or takes one from the last comment, as SNAP and numpy write."""
    first, below = row_texts(table, 0), to_numbers(table[1:10_000])
    if len(first) > 1 and count_up(first):
        # As an edge, the line should be like the others.
        lowest = np.nanmin(below[:, :2], initial=np.inf)
        is_odd = len(below) > 2 and (lowest > 2 or not are_whole(below[:, 2:]))
        if lowest == np.inf or (is_odd and source.separator != " "):
            source.note(f"line {table.index[0]} is read as pandas' default header")
            return table[1:]
    comment = source.search(rb"\A(?:[#%].*\n)*[#%]+ *(.*)")
    names = re.split(r"[\s,;|]+", comment[1].decode().strip()) if comment else []
    if len(names) != table.shape[1] or len(names) < 3:
        return table
    has_tag = fits(names[0], "id", *NO_NODES) and are_paired(names[1:3])
    is_named = has_tag or endpoint_columns(names) or fits(names[2], TIME) or figure_named(names[2])
    return table.set_axis(names, axis=1) if is_named else table


def _note_lost_edges(source: Source, listing: Listing) -> None:
    count = source.search(rb"(?:Nodes: \d+ Edges: |\A% *(?:a?sym|bip)\b.*\n% *)(\d{1,20})")
    if count and int(count[1]) > len(listing.pairs):
        source.note(f"it declares {int(count[1]):,} edges, and has fewer; is it cut short?")
    hashtag = rb"^[#%%][^\W\d]\S*%b\S" % re.escape(source.separator.encode())
    if listing.labels.dtype.kind != "i" and source.search(hashtag):
        source.note(
            "lines that start with # or % are comments, though some could be edges; put a label "
            "that starts so in double quotes"
        )


def _declare_nodes(source: Source, table: Table, listing: Listing, size: int) -> None:
    """Completes the listing to the `size` that a first line gave, or as KONECT's comments say."""
    labels, pairs = listing.labels, listing.pairs
    konect = source.search(_KONECT)
    kind, changes, *sizes = konect.groups(b"0") if konect else (None, None, size, 0)
    if kind == b"bip":  # each side is numbered from 1, so equal ids are different nodes
        left, tails = _declared(source, labels[pairs[:, 0]], int(sizes[0]))
        right, heads = _declared(source, labels[pairs[:, 1]], int(sizes[1]))
        source.note("the graph is bipartite, with the sides L1, L2, … and R1, R2, …", harmless=True)
        labels = np.array([f"L{node}" for node in left] + [f"R{node}" for node in right])
        pairs = np.column_stack([tails, heads + len(left)])
    elif size := max(map(int, sizes)):
        labels, positions = _declared(source, labels, size)
        pairs = positions[pairs]
    if kind:
        listing.directed = kind == b"asym"
    if changes == b"dynamic" and 2 in table:
        # A weight of +1 adds an edge and −1 removes it, in the order of the times beside them.
        log = table.reindex(columns=range(4))
        log[[0, 1]] = pairs if listing.directed else np.sort(pairs)
        last = log.sort_values(3, kind="stable").drop_duplicates([0, 1], keep="last")
        pairs, listing.weights = last[last[2] > 0][[0, 1]].to_numpy(), None
        source.note(f"this is the last state, without {len(last) - len(pairs):,} removed edges")
    listing.size, listing.labels, listing.pairs = len(labels), labels, pairs


def _declared(source: Source, ids: Array, size: int) -> tuple[Array, Array]:
    """The labels of `size` nodes that count from 0 or from 1, and the position of each id."""
    base = int(ids.min() > 0)
    if ids.min() < 0 or ids.max() >= size + base:
        return np.unique(ids, return_inverse=True)
    require_graph_fits(size, 0, source.name)
    return np.arange(base, size + base), ids - base
