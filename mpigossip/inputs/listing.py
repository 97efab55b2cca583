"""The one form in which every reader gives a graph: nodes and edges as the input lists them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpigossip.inputs.cells import (
    DOUBTFUL_COMMA,
    are_distinct,
    are_whole,
    doubtful_commas,
    is_blank,
    label_array,
    label_text,
    number_nodes,
    to_numbers,
)
from mpigossip.inputs.columns import WEIGHTS, find_column, fits
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array, Floats

Attributes = Mapping[Any, Any]
UNIX_TIMES = 1e8  # the seconds from 1970 to 1973; whole numbers above it are rather times


class Column(NamedTuple):
    """A column of a table, or an attribute of a graph, with a cell for each edge or node."""

    name: str
    cells: Array


@dataclass(eq=False)
class Listing:
    """A graph as its input lists it, before loops and repeated edges are removed."""

    size: int
    pairs: Array  # k×2 positions of nodes; they may repeat, and may be loops
    labels: Any = None  # an array, or None where the nodes only have their order
    weights: Floats | None = None
    # Whether all pairs, or each, run only from their first node. None if the input does not say.
    directed: Array | bool | None = None
    form: str = "table"  # or "matrix", or "graph" for a format with attributes
    # The rest serves `--links`.
    edge_columns: Sequence[Column] = ()
    node_columns: Sequence[Column] = ()
    aliases: Sequence[Array] = ()  # other labels of the nodes; the last reads best
    lines: Any = None  # each pair's line in the file, for messages


def from_ends(source: Source, ends: Array) -> Listing:
    """The listing of a k×2 array that has the labels of each edge's two nodes."""
    labels, pairs = number_nodes(source, ends)
    return Listing(len(labels), pairs, labels)


def to_weights(source: Source, cells: Any) -> Floats | None:
    """The weights in these cells, or None if none is a number.

    An empty cell weighs 1. An unreadable one is NaN, which only a weighted run minds.
    """
    weights = to_numbers(cells)
    if np.isnan(weights).all():
        return None
    if (doubts := doubtful_commas(source, cells)).any():
        source.note(f"weights are left out: {shown(np.asarray(cells)[doubts][0])} {DOUBTFUL_COMMA}")
        return None
    if not source.for_links and (zeros := np.count_nonzero(weights == 0)):
        source.note(f"{zeros:,} of the links weigh 0, and are edges all the same")
    return np.where(is_blank(cells) & (not source.for_links), 1, weights)


def unnamed_weights(source: Source, cells: Any) -> Floats | None:
    """The weights in a third column with no header, unless it holds dates, words or Unix times."""
    first = to_numbers(cells[:1000])
    is_unix_time = are_whole(first) and UNIX_TIMES <= first.min() < first.max()
    weights = None if is_unix_time else to_weights(source, cells)
    if weights is None and not source.for_links:
        source.note("the third column holds times or text, so it gives no weights")
    return weights


def columns_of(records: Sequence[Attributes]) -> list[Column]:
    """A column for each attribute. A record that lacks one gets an empty cell there."""
    names = dict.fromkeys(name for record in records for name in record)
    return [
        Column(str(name), np.fromiter((record.get(name, np.nan) for record in records), object))
        for name in names
    ]


def from_records(
    source: Source,
    nodes: Sequence[tuple[Any, Attributes]],
    edges: Sequence[tuple[Any, Any, Attributes]],
    directed: Array | bool | None,
    *,
    by_name: bool = False,
    defaults: Attributes,
) -> Listing:
    """Makes a listing from each node's id and attributes, and each edge's two ids and attributes.

    If `by_name`, the nodes go by their attribute `label` or `name`, provided that those differ.
    `defaults` are the attributes of the edges that lack them.
    """
    key_of = label_text if source.is_file else lambda node: node
    ids = [key_of(node) for node, _ in nodes]
    source.require_distinct(ids, "is declared twice as a node's id; give each its own")
    positions = {key: position for position, key in enumerate(ids)}
    try:
        pairs = [(positions[key_of(tail)], positions[key_of(head)]) for tail, head, _ in edges]
    except KeyError as node:
        raise source.error(f"an edge names node {node}, which is not declared; add it") from None
    labels = label_array(source, positions)
    listing = Listing(len(nodes), np.array(pairs, int).reshape(-1, 2), labels, None, directed)
    listing.form = "graph"

    names = [fields.get("label") or fields.get("name") for _, fields in nodes]
    if all(names) and are_distinct([label_text(name) for name in names]):
        listing.aliases = labels, label_array(source, names)
        listing.labels = listing.aliases[-1] if by_name else labels
    elif by_name and any(names):
        source.note("labels are repeated or missing, so nodes go by their ids", harmless=True)

    records = [{**defaults, **fields} if defaults else fields for _, _, fields in edges]
    if source.for_links:
        listing.edge_columns = columns_of(records)
        listing.node_columns = columns_of([fields for _, fields in nodes])
        return listing
    keys = list(dict.fromkeys(key for record in records for key in record))
    found = find_column(keys, "weight", *WEIGHTS) if source.is_file else find_column(keys, "weight")
    if found is not None:
        cells = (record.get(keys[found]) for record in records)
        listing.weights = to_numbers(np.fromiter((1 if c is None else c for c in cells), object))
        if fits(keys[found], "weight|value"):  # a distance of 0 needs no note
            # This is called only for its note on weights of 0.
            to_weights(source, listing.weights)
    return listing


def from_networkx(source: Source, network: Any, by_name: bool = False) -> Listing:
    # A graph may name the unit of an attribute once, as `delay_unit`.
    units = {name: value for name, value in network.graph.items() if fits(name, ".*units?")}
    nodes, edges = list(network.nodes(data=True)), list(network.edges(data=True))
    return from_records(
        source, nodes, edges, network.is_directed(), by_name=by_name, defaults=units
    )
