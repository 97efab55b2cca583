"""GEXF, Gephi's own format. Time spans are ignored."""

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.nodes import Declarations
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.xml_events import DIRECTED, Element, parse_xml


def read(source: Source) -> Graph:
    declared = Declarations(source)
    # Older Gephi versions keep the weight among an edge's attribute values.
    titles = {"weight": "weight"}  # of the edges' attributes, by id
    attribute_class, in_edge = None, False

    def on_start(element: Element) -> None:
        nonlocal attribute_class, in_edge
        attribute, line = element.attributes.get, element.line
        if element.tag in ("node", "edge"):
            in_edge = element.tag == "edge"
        if element.tag == "node":
            declared.add_node(attribute("id"), attribute("label"), line)
        elif element.tag == "edge":
            ends = attribute("source"), attribute("target")
            declared.add_edge(*ends, attribute("weight"), line, DIRECTED.get(attribute("type")))
        elif element.tag == "attributes":
            attribute_class = attribute("class")
        elif element.tag == "attribute" and attribute_class == "edge":
            titles.setdefault(attribute("id", ""), attribute("title", "").lower())
        elif element.tag == "attvalue" and in_edge and declared.weights[-1] is None:
            title = titles.get(attribute("for", attribute("id", "")), "")
            if title == "weight":
                declared.weights[-1] = attribute("value")
            declared.add_attributes({title: attribute("value")})
        elif element.tag == "graph":
            declared.directed = attribute("defaultedgetype") == "directed"

    def on_end(element: Element, parent: Element) -> None:
        if element.tag == "default" and attribute_class == "edge":
            if titles.get(parent.attributes.get("id", "")) == "weight":
                declared.default_weight = element.text()
        elif element.tag == "nodes" and parent.tag == "node":
            declared.groups.add(parent.attributes["id"])

    parse_xml(source, "gexf", on_start, on_end)
    return declared.graph(prefer_names=True)
