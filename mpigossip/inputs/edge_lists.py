"""A table of edges: the ways to write one, which columns hold its nodes, and the likely slips.

`read_edgelist` turns the text into a table, and `from_edge_table` picks the columns of that table
or of a DataFrame.
"""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mpigossip.inputs.cells import (
    Table,
    are_distinct,
    are_row_numbers,
    are_whole,
    header_of,
    holds_numbers,
    is_entry,
    is_number,
    number_nodes,
    require,
    row_texts,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import (
    NO_NODES,
    TIME,
    WEIGHTS,
    are_paired,
    count_up,
    endpoint_columns,
    figure_named,
    find_column,
    fits,
)
from mpigossip.inputs.line_formats import ATTRIBUTES, unmarked_lists, with_quoted_tuples
from mpigossip.inputs.listing import (
    UNIX_TIMES,
    Column,
    Listing,
    columns_of,
    to_weights,
    unnamed_weights,
)
from mpigossip.inputs.matrices import find_square
from mpigossip.inputs.source import FOREIGN_GRAPHS, Source
from mpigossip.inputs.table import Row, read_table, without_comments, without_empty_columns
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_graph_fits
from mpigossip.support.quantities import unit_in

# An edge such as `a -> b`, up to its head. The groups are the tail and the arrow.
_ARROW = rb"^([^\s,;]+) +(--|--?>|<->) +(?=[^\t,;|\n]+$)"
# A line such as `(1, 2),` or `[1, 2]`. The group is what the brackets hold.
_BRACKETED = rb"^[ \t]*[(\[]([^()\[\]\n]*,[^()\[\]\n]*)[)\]],?[ \t]*$"
# The first comment of a KONECT file gives the kind of graph and that of its weights. The second may
# count the edges and each side's nodes. The groups are the two kinds and the two counts of nodes.
_KONECT = rb"\A\s*% *(sym|asym|bip)\b[ \t]*(\w*).*(?:\n% *\d+\s+(\d{1,30})\s+(\d{1,30})\s*$)?"
_SAMPLE = 10_000  # the rows by which the columns are judged


def read_unmarked(source: Source) -> Listing:
    """Reads a text with no mark of its format: lists of neighbours, a matrix, or edges."""
    source.refuse_foreign(FOREIGN_GRAPHS, source.text)
    if source.has_suffix("lgl"):
        raise source.error("this file is LGL; load it with igraph, and save it as GraphML")
    return unmarked_lists(source) or read_edgelist(source)


def read_edgelist(source: Source, as_text: bool = False) -> Listing:
    """Reads a table of edges. Unless the format is named, it may turn out an adjacency matrix."""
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
        # This matches a key and its value, which may be quoted or written as np.float64(…).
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
    """Replaces each match of the pattern by `rest`, if the top of the file has a match.

    Returns the new text, and the matches as `re.findall` gives them.
    """
    if not source.search(pattern):
        return text, []
    return re.sub(b"(?m)" + pattern, rest, text), re.findall(b"(?m)" + pattern, text)


def _is_header(row: Row) -> bool:
    """Whether the row names two columns of nodes, or a latency or a bandwidth."""
    # `a b` and `n1 n2` are too likely an edge.
    is_wordy = re.match(r"[^\W\d]{2,}\w*,|u,v|i,j", ",".join(row))
    is_paired = is_wordy and (are_paired(row[:2]) or are_paired(row[1:3]))
    is_named = is_paired or any(map(figure_named, row[2:30])) or endpoint_columns(row)
    return bool(is_named) and not any(map(is_number, row[1:30]))


def _if_transposed(source: Source, text: bytes) -> bytes:
    """Rewrites two long rows, the sources and the targets, as two columns."""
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
    """Finds lines that are split by spaces though their first word has a comma.

    Gives the text and its separator, which is "" for any other text.
    """
    lines = without_comments(text[:4096]).strip().split(b"\n")[:20]
    # Each line must be two words and then a number, with spaces between them.
    are_names = all(re.fullmatch(rb'[^\s"]*[^\s,] +[^\s,]\S* +[\d.]+ *', line) for line in lines)
    if not are_names or not source.search(rb"^[^\s,#%]+,\D"):
        return text, ""
    source.note("read as edges, split at ' '")
    # The comma is in a name, as in `Aby,+North Bro,+North 4`, or between two, as in `A,B 1 0`.
    is_between = all(re.match(rb"\S+ +[\d.]+ ", line) for line in lines)
    return text.replace(b",", b" ") if is_between else text, " "


def _without_counts(source: Source, table: Table) -> tuple[Table, int]:
    """Takes off a first line `nodes`, `nodes edges` or `nodes nodes edges` that fits the rest.

    Gives the remaining rows, and the declared number of nodes, which is 0 if there is none.
    """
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
    # `spare` is the number of declared nodes beyond the largest id. Ids count from 0 or from 1.
    spare = size - ids.max() - (ids.min() == 0)
    if not (ids.min() >= 0 and spare >= 0):
        return table, 0
    if stands_out or len(first) == 3 or count > size:
        source.note(f"read line {table.index[0]} as the numbers of nodes and edges")
        return without_empty_columns(rest), size
    # The line has the shape of an edge. With so few edges, it may fit as counts by chance.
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
        # A line 0, 1, … is an edge if it is like the lines below, and a header if it is not.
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
    """Warns if a comment declares more edges than there are, or if edges look like comments."""
    count = source.search(rb"(?:Nodes: \d+ Edges: |\A% *(?:a?sym|bip)\b.*\n% *)(\d{1,20})")
    if count and int(count[1]) > len(listing.pairs):
        source.note(f"it declares {int(count[1]):,} edges, and has fewer; is it cut short?")
    # This matches a comment that looks like an edge from a hashtag, such as `#python,code`.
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


def from_edge_table(source: Source, table: Table) -> Listing:
    """Picks the two columns of nodes, and then the weights or the figures of the links."""
    header, width = header_of(table), table.shape[1]
    sample = [to_texts(table.iloc[:_SAMPLE, column]) for column in range(min(width, 30))]
    if width < 2 or not len(table):
        raise source.error("it lists no edge, which needs two nodes; write one on each row")
    ends = endpoint_columns(header) or _unnamed_ends(source, header, sample)
    nodes = table.iloc[:, ends]
    is_guessed = header and source.is_file and not (source.for_links or endpoint_columns(header))
    has_rivals = endpoint_columns([name for name in header if name not in nodes])
    if is_guessed or has_rivals:
        source.note(f"read as edges in the columns {header_of(nodes)}")
    if not source.format:
        _refuse_other_tables(source, table, sample, ends)
    problem = "is not an edge, which needs two nodes; if this is a matrix, put 0 on its diagonal"
    require(source, table, nodes.notna().all(axis=1), problem)
    labels, pairs = _number_ends(source, nodes, is_in_order=ends[0] < ends[1])
    if labels.dtype.kind != "i" and source.is_file:
        _check_names(source, table, nodes, labels, pairs)

    listing = Listing(len(labels), pairs, labels, lines=table.index)
    if source.for_links:
        listing.edge_columns = [
            Column(name, table.iloc[:, column].to_numpy())
            for column, name in enumerate(header or [""] * width)
            if column not in ends and (name or column > max(ends))
        ]
    elif (weight := find_column(header, *WEIGHTS)) not in (None, *ends):
        listing.weights = to_weights(source, table.iloc[:, weight])
    elif width > 2 and not header:
        listing.weights = unnamed_weights(source, table[2])
    kind = find_column(header[:30], "type")  # Gephi's
    if kind is not None and sample[kind][0].lower() in ("directed", "undirected"):
        listing.directed = ~table.iloc[:, kind].isin(["Undirected", "undirected"]).to_numpy()
    return listing


def _overlap(first: Iterable[object], second: Iterable[object]) -> float:
    """Of the cells that either column holds, the share that both do."""
    first, second = set(first), set(second)
    return len(first & second) / len(first | second)


def _doubt(source: Source, cause: str) -> InputError:
    return source.error(f"{cause}; if it lists edges, head two columns source and target")


def _unnamed_ends(source: Source, header: list[str], sample: list[list[str]]) -> list[int]:
    """The two columns of nodes, where the header does not name them. By these rules:

    1. A column that is named as a weight, a time, a figure or a row number holds no nodes.
    2. Two neighbours with paired names, as bus1 and bus2, are the nodes.
    3. Otherwise the first two are, unless the first may number or date the edges.
    """

    def may_hold_nodes(name: str) -> bool:
        is_figure = source.for_links and (figure_named(name) or unit_in(name))
        return not (is_figure and len(name) > 1) and not fits(name, *NO_NODES)

    free = [i for i in range(len(sample)) if not header or may_hold_nodes(header[i])]
    if len(free) < 2:  # then a single letter, such as t, is the name of a column of nodes
        free = [i for i, name in enumerate(header[:30]) if len(name) == 1 or i in free]
    if len(free) < 2:
        raise _doubt(source, "two columns of nodes are not named")
    paired = [[i, j] for i, j in pairwise(free) if header and are_paired([header[i], header[j]])]
    if paired and paired[0][0] in free[:2]:
        return paired[0]
    if header[:1] == [""] and not holds_numbers(sample[0]) and holds_numbers(sample[free[0]]):
        raise _doubt(source, "it seems a matrix, but its rows and columns have different labels")
    if len(free) < 3 or source.format:
        return free[:2]
    # A *tag* is a first column that numbers or dates the edges. If there is one, the nodes are in
    # the next two columns, which then share more cells with each other than with the first.
    tags, tails, heads = (sample[column] for column in free[:3])
    counts_rows = are_row_numbers(tags)
    if header and counts_rows and not any(map(is_number, tails + heads)):
        return free[1:3]
    # Whole weights may equal some nodes too, but then also the node beside them.
    shared = _overlap(tails, heads) if len(tags) > 3 else 0
    is_apart = _overlap(tags, tails) < shared / 2 and all(map(str.__ne__, tails, heads))
    is_tag = (shared >= 0.2 and is_apart) or (shared and counts_rows and not are_distinct(tails))
    is_dated = to_numbers(tags).min() >= UNIX_TIMES > 100 * to_numbers(tails + heads).max()
    if paired or is_tag or is_dated:
        raise _doubt(
            source,
            "two columns of nodes are not named, and the first may hold each edge's number or time",
        )
    return free[:2]


def _refuse_other_tables(
    source: Source, table: Table, sample: list[list[str]], ends: list[int]
) -> None:
    """Refuses what would pass for edges: tables of nodes or of neighbours, and cut matrices.

    `sample` has the first cells of each column, and `ends` are the columns taken for the nodes.
    """
    header, width = header_of(table), table.shape[1]
    tails, heads = (sample[end] for end in ends)
    radius = f"for the positions of nodes, pass {option('radius', 'R')}"
    lists = f"for lists of neighbours, pass {option('format', 'adjlist')}"
    if holds_numbers(tails) and holds_numbers(heads):
        nodes = table.iloc[:_SAMPLE, ends]
        is_fraction = to_numbers(nodes) % 1 > 0
        require(source, nodes, ~is_fraction, f"is not a whole number, as a node id is; {radius}")
    if endpoint_columns(header) or len(table) < 2:
        return
    if width > 2 and not header and set(tails + heads) <= {"0", "1", "NaN"}:
        raise _doubt(source, f"rows of {width:,} numbers are not a square matrix")
    if source.for_links:
        return
    # If one column never repeats, and the two share no node, the edges could at best form stars.
    is_keyed = any(table.iloc[:, end].is_unique for end in ends)
    is_one_star = min(len(set(tails)), len(set(heads))) == 1 and (header or width < 5)
    is_apart = not (_overlap(tails, heads) or is_one_star)
    has_words = not header and width > 2 and not any(map(is_entry, sample[2]))
    if (
        is_keyed
        and is_apart
        and (width > 3 or has_words or is_number(tails[0]) != is_number(heads[0]))
    ):
        raise _doubt(
            source,
            "its first columns share no node, so this seems a table of nodes, a matrix that is not "
            f"square, or labels seem to hold spaces and lack quotes; {radius}",
        )
    if header or width < 3:
        return
    # A fraction cannot be a neighbour, so it is a weight that other edges go without.
    if width > 3 or not (to_numbers(sample[2]) % 1 > 0).any():
        is_full = table[width - 1].notna()
        problem = (
            f"has other cells than most lines; correct it, or quote labels with spaces; {lists}"
        )
        require(source, table, is_full == (is_full.mean() > 0.5), problem)
    # Lists of neighbours have each node first on one line, and each edge at both of its ends.
    arcs = {arc for cells in sample[1:] for arc in zip(tails, cells, strict=True)}
    is_mutual = is_keyed and arcs == {arc[::-1] for arc in arcs}
    if is_mutual or (has_words and _overlap(tails, sample[2])):
        raise _doubt(source, f"the third column seems to hold nodes too; {lists}")


def _number_ends(source: Source, nodes: Table, is_in_order: bool) -> tuple[Array, Array]:
    """The labels of the nodes, and each edge as two positions among them.

    pandas finds the distinct names first, so that Python looks at each of them only once.
    """
    tails, heads = (nodes.iloc[:, end].array for end in (0, 1))
    if "O" not in (tails.dtype.kind, heads.dtype.kind):
        return number_nodes(source, nodes.to_numpy())
    # A file's two columns of names share their categories, in the order of first appearance.
    if source.is_file and is_in_order and tails.dtype.name == heads.dtype.name == "category":
        positions, names = np.column_stack([tails.codes, heads.codes]), tails.categories.to_numpy()
    else:
        positions, names = pd.factorize(nodes.to_numpy().ravel())
    labels, order = number_nodes(source, names)
    return labels, order.astype(np.int32)[positions].reshape(-1, 2)


def _check_names(source: Source, table: Table, nodes: Table, labels: Array, pairs: Array) -> None:
    """Refuses a row that is no edge, and notes one that may be a header."""
    header, uses = header_of(nodes), np.bincount(pairs.ravel())
    if header and np.isin(header, labels).all():
        is_data = table.to_numpy(object) != table.columns.to_numpy(object)
        require(source, table, is_data.any(axis=1), "repeats the header; remove it")
    if not header and len(pairs) > 1 and uses[pairs[0]].max() == 1:
        source.note(
            f"line {nodes.index[0]} is read as an edge, though its nodes have no other; if it is "
            "a header, name the columns source and target"
        )
    if source.format:
        return
    last = pairs[-1, 0]
    if fits(labels[last], "(grand_)?total") and uses[last] == 1:
        raise source.error("this total is no node; remove the line", nodes.index[-1])
    if holds_numbers(nodes.iloc[:, 0]) and holds_numbers(nodes.iloc[:, 1]):
        is_whole = np.array([bool(re.fullmatch("-?[0-9]+", name)) for name in labels])[pairs]
        if is_whole.all(axis=1).mean() >= 0.5:
            problem = "is not a whole number like the other ids; correct the line, or pass "
            require(source, nodes, is_whole, f"{problem}{option('format', 'edgelist')} for a name")
