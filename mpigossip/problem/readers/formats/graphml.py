"""GraphML. Nested graphs are flattened.

networkx's reader would invent the nodes of a mistyped edge, and fail on unused attributes.
"""

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.nodes import Declarations, Records
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.xml_events import DIRECTED, Element, parse_xml


def read(source: Source, kept: Records | None = None) -> Graph:
    declared = Declarations(source)
    key_names: dict[str, str] = {}
    spellings: dict[str, str] = {}  # of the names, in which MBps is not Mbps
    defaults: dict[str, str] = {}  # for edges
    open_nodes: list[Element] = []
    graphs, is_drawing = 0, False

    def on_start(element: Element) -> None:
        if element.tag == "node":
            declared.add_node(element.attributes.get("id"), line=element.line)
            open_nodes.append(element)
        elif element.tag == "graph":
            default = DIRECTED.get(element.attributes.get("edgedefault"))
            declared.directed = declared.directed or default
            declared.groups.update(node.attributes["id"] for node in open_nodes)
        elif element.tag == "hyperedge":
            raise source.error("hyperedges are not supported; split it into edges", element.line)

    def on_end(element: Element, parent: Element) -> None:
        nonlocal graphs, is_drawing
        attribute, fields = element.attributes.get, element.fields
        if element.tag in ("data", "default"):
            key = attribute("key", element.tag)
            parent.fields[key_names.get(key, key)] = element.text()
        elif element.tag == "key":
            key = attribute("id", "")
            key_names[key] = attribute("attr.name", key).lower()
            if attribute("for", "all") in ("edge", "all"):
                spellings[key_names[key]] = attribute("attr.name", key)
                if "default" in fields:
                    defaults[key_names[key]] = fields["default"]
                declared.default_weight = defaults.get("weight")
        elif element.tag == "NodeLabel" and open_nodes and element.text():
            open_nodes[-1].fields.setdefault("label", element.text())
            is_drawing = True
        elif element.tag == "node":
            open_nodes.pop()
            position = declared.positions[element.attributes["id"]]
            declared.names[position] = fields.get("name") or fields.get("label")
            if kept:
                kept.nodes[element.attributes["id"]] = fields
        elif element.tag == "edge":
            weight = fields.get("weight", fields.get("value", attribute("weight")))
            ends, directed = (attribute("source"), attribute("target")), attribute("directed")
            declared.add_edge(*ends, weight, element.line, DIRECTED.get(directed))
            declared.add_attributes(fields)
            if kept:
                kept.add_edge(defaults | fields | element.attributes, spellings, element.line)
        elif element.tag == "graph" and parent.tag == "graphml":
            graphs += 1
            if graphs > 1:
                raise source.error("a second graph starts here; keep only one", element.line)

    parse_xml(source, "graphml", on_start, on_end)
    # igraph and yEd make up the ids n0, n1, … and keep the user's own in an attribute.
    made_up = all(key == f"n{position}" for key, position in declared.positions.items())
    return declared.graph(prefer_names=made_up or is_drawing)
