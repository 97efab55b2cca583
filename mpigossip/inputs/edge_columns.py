"""Picks the nodes and the weights from a table of edges, and refuses the likely slips."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd

from mpigossip.inputs.cells import (
    Table,
    are_distinct,
    are_row_numbers,
    header_of,
    holds_numbers,
    is_entry,
    is_number,
    number_nodes,
    require,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import (
    NO_NODES,
    WEIGHTS,
    are_paired,
    endpoint_columns,
    figure_named,
    find_column,
    fits,
)
from mpigossip.inputs.listing import Column, Listing, to_weights, unnamed_weights
from mpigossip.inputs.source import Source
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import unit_in

_SAMPLE = 10_000  # the rows by which the columns are judged


def from_edge_table(source: Source, table: Table) -> Listing:
    header, width = header_of(table), table.shape[1]
    sample = [to_texts(table.iloc[:_SAMPLE, column]) for column in range(min(width, 30))]
    if width < 2 or not len(table):
        raise source.error("it lists no edge, which needs two nodes; write one on each row")
    ends = endpoint_columns(header) or _unnamed_ends(source, header, sample)
    nodes = table.iloc[:, ends]
    if header and not endpoint_columns(header) and source.is_file and not source.for_links:
        source.note(f"read as edges in the columns {header_of(nodes)}")
    if not source.format:
        _refuse_other_tables(source, table, sample, ends)
    problem = "is not an edge, which needs two nodes; if this is a matrix, put 0 on its diagonal"
    require(source, table, nodes.notna().all(axis=1), problem)
    labels, pairs = _number_ends(source, nodes)
    if labels.dtype.kind != "i" and source.is_file:
        _check_names(source, nodes, labels, pairs)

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
    if len(free) < 3 or source.format:
        return free[:2]
    tags, tails, heads = (sample[column] for column in free[:3])
    counts_rows = are_row_numbers(tags)
    if header and counts_rows and not any(map(is_number, tails + heads)):
        return free[1:3]
    # Whole weights may equal some nodes too, but then also the node beside them.
    shared = _overlap(tails, heads) if len(tags) > 3 else 0
    is_apart = _overlap(tags, tails) < shared / 2 and all(map(str.__ne__, tails, heads))
    is_tag = (shared >= 0.2 and is_apart) or (shared and counts_rows and not are_distinct(tails))
    if paired or is_tag:
        raise _doubt(
            source,
            "two columns of nodes are not named, and the first may hold each edge's number or time",
        )
    return free[:2]


def _refuse_other_tables(
    source: Source, table: Table, sample: list[list[str]], ends: list[int]
) -> None:
    """Tables that would pass for edges: of nodes, of neighbours, and matrices cut short."""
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
    # Such edges could at best form separate stars.
    is_keyed = any(table.iloc[:, end].is_unique for end in ends)
    is_apart = not _overlap(tails, heads) and min(len(set(tails)), len(set(heads))) > 1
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
    arcs = {arc for cells in sample[1:] for arc in zip(tails, cells, strict=True)}
    is_mutual = is_keyed and arcs == {arc[::-1] for arc in arcs}
    if is_mutual or (has_words and _overlap(tails, sample[2])):
        raise _doubt(source, f"the third column seems to hold nodes too; {lists}")


def _number_ends(source: Source, nodes: Table) -> tuple[Array, Array]:
    """As `number_nodes`, which then has to look at each name only once."""
    tails, heads = (nodes.iloc[:, end].array for end in (0, 1))
    if "O" not in (tails.dtype.kind, heads.dtype.kind):
        return number_nodes(source, nodes.to_numpy())
    # The categories of a file's two columns are from one list.
    if source.is_file and tails.dtype.name == heads.dtype.name == "category":
        positions, used = pd.factorize(np.column_stack([tails.codes, heads.codes]).ravel())
        names = tails.categories.to_numpy()[used]
    else:
        positions, names = pd.factorize(nodes.to_numpy().ravel())
    labels, order = number_nodes(source, names)
    return labels, order.astype(np.int32)[positions].reshape(-1, 2)


def _check_names(source: Source, nodes: Table, labels: Array, pairs: Array) -> None:
    """Refuses a row that is no edge, and notes one that may be a header."""
    header, uses = header_of(nodes), np.bincount(pairs.ravel())
    if header and np.isin(header, labels).all():
        require(source, nodes, (labels[pairs] != header).any(axis=1), "repeats the header")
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
        is_whole = np.array([name.removeprefix("-").isdecimal() for name in labels])[pairs]
        if is_whole.all(axis=1).mean() >= 0.5:
            problem = "is not a whole number like the other ids; correct the line, or pass "
            require(source, nodes, is_whole, f"{problem}{option('format', 'edgelist')} for a name")
