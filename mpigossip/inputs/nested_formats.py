"""Formats that give each node and edge its attributes: GML, GraphML, GEXF and JSON. And graph6."""

import re
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

import networkx as nx
import numpy as np

from mpigossip.inputs.cells import label_text, to_numbers
from mpigossip.inputs.columns import count_up, endpoint_columns
from mpigossip.inputs.listing import Attributes, Listing, from_networkx, from_records
from mpigossip.inputs.matrices import from_matrix, is_matrix
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array
from mpigossip.support.memory import require_memory

# A comment, or else a key and its value, which are the two groups.
_GML_VALUE = r'#.*|([^\s"\[\]]+)\s+("[^"]*"|[^\s"\[\]]+)'


def read_gml(source: Source) -> Listing:
    """Reads GML through networkx, after quoting every value so that it stays a text.

    networkx alone would refuse parallel edges, and read 1e-05 as 1.
    """

    def quoted(pair: re.Match[str]) -> str:
        if not pair[1] or pair[1] in ("multigraph", "key"):
            return ""
        key = "is_directed" if pair[1] == "directed" else re.sub(r"(?a)^[_\d]|\W", "x", pair[1])
        return '{} "{}"'.format(key, pair[2].strip('"').replace("\n", "&#10;"))

    text = source.text.decode().replace("```", "#")
    text = text[opening.start() :] if (opening := re.search(r"\bgraph\s*\[", text)) else text
    # As arcs, the edges keep their two ends in the file's order.
    text = re.sub(_GML_VALUE, quoted, text).replace("[", "[ multigraph 1 directed 1", 1)
    with source.parsing_as("GML"):
        network = nx.parse_gml(text, label=None)
    listing = from_networkx(source, network, True)
    listing.directed = network.graph.get("is_directed") == "1"
    return listing


def _parse_xml(source: Source) -> ElementTree.Element:
    """The tree, without namespaces."""
    if b"<!ENTITY" in source.text:  # it could expand without bound
        raise source.error("it declares an XML entity, which is refused; remove the DOCTYPE")
    text = re.sub(
        r'(?<=[</])\w+:(?=\w+[\s/>])|\sxmlns=("[^"]*"|\'[^\']*\')', "", source.text.decode()
    )
    with source.parsing_as("well-formed XML"):
        return ElementTree.fromstring(text.lstrip())


def _directions(graph: Any, edges: list[Any], default: str, own: str) -> Array:
    """Whether each edge is an arc, by its attribute `own` or by the graph's `default`."""
    kinds = [edge.attrib.pop(own, graph.get(default)) for edge in edges]
    return np.array([kind in ("directed", "true", "1") for kind in kinds], bool)


def _without_groups(source: Source, nodes: list[Any], edges: list[Any]) -> list[Any]:
    """Drops the nodes that only group other nodes. One that has edges of its own stays."""
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    kept = [node for node in nodes if node.get("id") in ends or node.find(".//node") is None]
    if len(kept) < len(nodes):
        source.note(f"{len(nodes) - len(kept):,} groups of nodes are no nodes themselves")
    return kept


def read_graphml(source: Source) -> Listing:
    """Reads GraphML through networkx, once the tree is rid of what that would refuse or skip."""
    root = _parse_xml(source)
    graphs, nodes, edges = (root.findall(path) for path in ("graph", ".//node", ".//edge"))
    if len(graphs) != 1 or root.find(".//hyperedge") is not None:
        raise source.error("GraphML must hold one graph, and no hyperedges; split it")
    directed = _directions(graphs[0], edges, "edgedefault", "directed")
    nodes = _without_groups(source, nodes, edges)
    # yEd keeps a node's label in its drawing.
    drawn = {node.get("id"): node.findtext("data//NodeLabel", "").strip() for node in nodes}
    # Undeclared keys are declared, and every attribute is read as a text.
    keys = {key.get("id") for key in root.iter("key")}
    for name in {data.get("key", "") for data in root.iter("data")} - keys:
        ElementTree.SubElement(root, "key", id=name)
    for key in root.iter("key"):
        key.attrib = {"attr.name": key.get("id", ""), **key.attrib, "attr.type": "string"}
        key.attrib.pop("yfiles.type", None)
        key.set("for", key.get("for", "all").replace("all", "edge"))
    for position, edge in enumerate(edges):
        edge.set("id", str(position))  # which becomes its key
    # Nested graphs are flattened. As arcs, the edges keep their two ends in the file's order.
    graphs[0][:] = graphs[0].findall("data") + nodes + edges
    graphs[0].set("edgedefault", "directed")
    for node in nodes:
        node.attrib.pop("yfiles.foldertype", None)
    for data in root.iter("data"):
        data.text = (data.text or "").strip() or None
    reader = nx.GraphMLReader(force_multigraph=True)
    reader.NS_GRAPHML = ""
    with source.parsing_as("GraphML"):
        network = reader.make_graph(graphs[0], *reader.find_graphml_keys(root))
    ids = [node.get("id") for node in nodes]
    records = [(key, {"label": drawn[key], **network.nodes[str(key)]}) for key in ids]
    arcs = sorted(network.edges(keys=True, data=True), key=lambda arc: arc[2])
    # igraph and yEd make up the ids n0, n1, …, and keep the user's own in an attribute.
    by_name = count_up(ids, 0, "n") or any(drawn.values())
    defaults = network.graph | network.graph["edge_default"]
    links = [(tail, head, fields) for tail, head, _, fields in arcs]
    return from_records(source, records, links, directed, by_name=by_name, defaults=defaults)


def read_gexf(source: Source) -> Listing:
    """Reads GEXF. networkx would refuse a file without its namespace, or with mixed directions."""
    root = _parse_xml(source)
    graph, edges = next(root.iter("graph"), root), root.findall(".//edge")
    titles, defaults = {}, {}
    for kind in ("node", "edge"):
        for attribute in root.iterfind(f".//attributes[@class='{kind}']/attribute"):
            title = titles[kind, attribute.get("id")] = attribute.get("title", "")
            if kind == "edge" and attribute.findtext("default"):
                defaults[title.lower()] = attribute.findtext("default")

    def fields(element: Any) -> Attributes:
        """The attributes of a node or an edge: its XML's own, and its `attvalue`s by title."""
        values = element.findall("attvalue") + element.findall("attvalues/attvalue")
        named = {titles.get((element.tag, v.get("for", v.get("id"))), ""): v for v in values}
        own = {re.sub("^Weight$", "weight", title): v.get("value") for title, v in named.items()}
        return {**own, **element.attrib}

    directed = _directions(graph, edges, "defaultedgetype", "type")
    nodes = _without_groups(source, root.findall(".//node"), edges)
    records = [(node.get("id"), fields(node)) for node in nodes]
    links = [(edge.get("source"), edge.get("target"), fields(edge)) for edge in edges]
    return from_records(source, records, links, directed, by_name=True, defaults=defaults)


def read_json(source: Source) -> Listing:
    """Node-link, as networkx, d3 and Cytoscape write it; or a list of edges, or of rows."""
    document = source.json()
    with source.parsing_as('node-link JSON, with a list "links" or "edges"'):
        if isinstance(document, list):
            if all(isinstance(row, list) and len(row) == len(document) > 2 for row in document):
                cells = np.array(document, object)
                is_text = any(isinstance(cell, str | dict) for cell in cells.flat)
                if not is_text and is_matrix(source, to_numbers(cells)):
                    return from_matrix(source, to_numbers(cells))
        else:
            document = document.get("elements", document)
        if isinstance(document, list):  # Cytoscape.js lists the nodes among the edges
            records = [_fields(record) for record in document]
            nodes = [record for record in records if not _end_keys(*record)]
            edges = [record for record in records if _end_keys(*record)]
            document = {"nodes": nodes, "edges": edges}
        elif not {"links", "edges"} & {*document}:
            document = document["graph"]
        records = [_fields(edge) for edge in document.get("links") or document.get("edges", [])]
        ends = [[_id_of(edge[key]) for key in _end_keys(*edge)] for edge in records]
        links = [(tail, head, edge) for (tail, head), edge in zip(ends, records, strict=True)]
        used = [end for pair in ends for end in pair]
        are_integers = all(type(end) is int for end in used)
        listed = document.get("nodes") or (
            sorted({*used}) if are_integers else dict.fromkeys(map(label_text, used))
        )
        nodes = [(_id_of(n), _fields(n) if isinstance(n, dict) else {}) for n in listed]
    # Older d3 and networkx files point at nodes by their place in the list.
    is_by_id = {*map(label_text, used)} <= {label_text(node) for node, _ in nodes}
    are_places = are_integers and all(0 <= end < len(nodes) for end in used)
    by_place = are_places and (document.get("graph") == [] or not is_by_id)
    if by_place:
        if any(type(node) is int for node, _ in nodes):
            source.note("the links are read as places in the list of nodes, not as ids")
        nodes = [(i, {**fields, "label": node}) for i, (node, fields) in enumerate(nodes)]
    directed = flag if isinstance(flag := document.get("directed"), bool) else None
    defaults = document["graph"] if isinstance(document.get("graph"), dict) else {}
    return from_records(source, nodes, links, directed, by_name=by_place, defaults=defaults)


@lru_cache
def _end_keys(*keys: str) -> list[str]:
    """The two keys of a record that name the ends of an edge, or none."""
    return [keys[index] for index in endpoint_columns(keys)]


def _fields(record: Any) -> Any:
    """The fields of a node or an edge, as one dict.

    Cytoscape keeps them under "data". A list has two nodes, and perhaps a weight or a dict.
    """
    if isinstance(record, list):
        tail, head, extra = record if len(record) > 2 else [*record, {}]
        if isinstance(extra, str | list):
            raise ValueError(f"{shown(record)} is not an edge")
        fields = extra if isinstance(extra, dict) else {"weight": extra}
        return fields | {"source": tail, "target": head}
    return record["data"] | record if isinstance(record.get("data"), dict) else record


def _id_of(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    fields = _fields(node)
    return next((fields[key] for key in ("id", "key", "name", "label") if key in fields), None)


def read_graph6(source: Source) -> Listing:
    """graph6 and sparse6, as nauty writes them."""
    with source.parsing_as("graph6"):
        line, *others = re.sub(rb">>\w+<<", b"", source.text).split()
        if others:
            source.note("only the first of the file's graphs is read")
        # The line starts with the number of nodes, in letters whose codes are raised by 63.
        size, _ = nx.readwrite.graph6.data_to_n([code - 63 for code in line.lstrip(b":")[:8]])
        require_memory(500 * size, f"{source.name} ({size:,} nodes)", "use a smaller graph")
        parse = nx.from_sparse6_bytes if line.startswith(b":") else nx.from_graph6_bytes
        return from_networkx(source, parse(line))
