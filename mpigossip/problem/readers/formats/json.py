"""Node-link JSON, as networkx, d3 and Cytoscape write it."""

from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import matrices, nodes
from mpigossip.problem.readers.json_text import load_json
from mpigossip.problem.readers.source import Source, shown


def read(source: Source) -> Graph:
    document = load_json(source)
    if _is_square(document):
        with source.parsing_as("a matrix"):
            matrix = np.array(document, float)
        if matrices.is_adjacency(source, matrix) is not False:
            return matrices.from_dense(source, matrix)
    for wrapper in ("elements", "graph"):
        if isinstance(document, dict) and _edge_records(document) is None:
            document = document.get(wrapper, document)
    if isinstance(document, list):
        # Cytoscape.js lists nodes among the edges.
        listed = [record for record in document if _is_node(record)]
        document = {"nodes": listed or None, "edges": [r for r in document if not _is_node(r)]}
    records = _edge_records(document) if isinstance(document, dict) else None
    if records is None:
        raise source.error('there is no list "links" or "edges"; save the graph as node-link')
    edges = [_edge(source, record) for record in records]
    ends = [end for edge in edges for end in edge[:2]]

    declared = nodes.Declarations(source)
    declared.directed = flag if isinstance(flag := document.get("directed"), bool) else None
    ids = _node_ids(source, document.get("nodes"), ends)
    # Older d3 and networkx files point at nodes by their place in the list.
    are_places = all(nodes.is_integer(end) and 0 <= end < len(ids) for end in ends)
    by_place = are_places and (
        document.get("graph") == [] or not {*map(str, ends)} <= {*map(str, ids)}
    )
    if by_place and any(map(nodes.is_integer, ids)):
        source.note("the links are read as places in the list of nodes, not as ids")
    for place, node_id in enumerate(ids):
        name = None if node_id is None else nodes.label_text(node_id)
        declared.add_node(place if by_place else node_id, name)
    for edge, record in zip(edges, records, strict=True):
        declared.add_edge(*edge)
        if isinstance(record, dict):
            declared.add_attributes(_fields(record))
    return declared.graph(prefer_names=by_place)


def _is_node(record: Any) -> bool:
    return (
        isinstance(record, dict)
        and "data" in record
        and not {"source", "from"} & {*_fields(record)}
    )


def _is_square(rows: Any) -> bool:
    return (
        isinstance(rows, list)
        and len(rows) > 2
        and all(
            isinstance(row, list)
            and len(row) == len(rows)
            and all(isinstance(entry, int | float) for entry in row)
            for row in rows
        )
    )


def _edge_records(document: dict[str, object]) -> list[Any] | None:
    lists = [found for key in ("links", "edges") if isinstance(found := document.get(key), list)]
    return max(lists, key=len, default=None)


def _fields(record: dict[str, object]) -> dict[str, object]:
    """Cytoscape keeps an element's fields under "data"."""
    inner = record.get("data")
    return inner | record if isinstance(inner, dict) else record


def _edge(source: Source, record: Any) -> tuple[Any, Any, Any]:
    if isinstance(record, dict):
        fields = _fields(record)
        ends = fields.get("source", fields.get("from")), fields.get("target", fields.get("to"))
        tail, head = (_id_of(end) for end in ends)
        return tail, head, fields.get("weight", fields.get("value"))
    if isinstance(record, list) and len(record) == 2:
        return record[0], record[1], None
    if isinstance(record, list) and len(record) == 3 and not isinstance(record[2], str | list):
        tail, head, data = record
        return tail, head, data.get("weight") if isinstance(data, dict) else data
    raise source.error(
        f'{shown(record)} is not an edge; write {{"source": …, "target": …}} or a pair of nodes'
    )


def _id_of(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    fields = _fields(node)
    return next((fields[key] for key in ("id", "key", "name", "label") if key in fields), None)


def _node_ids(source: Source, records: Any, ends: list[Any]) -> list[Any]:
    if records is None:
        if all(map(nodes.is_integer, ends)):
            return sorted(set(ends))
        return list(dict.fromkeys(map(nodes.label_text, ends)))
    if not isinstance(records, list | dict):
        raise source.error('"nodes" is not a list; save the graph as node-link')
    return [_id_of(record) for record in records]
