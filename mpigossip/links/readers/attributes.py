"""Links that are the edges of GraphML, GML or a networkx graph, with figures as attributes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpigossip.links.readers.listing import Column, Listing, choose_columns, measure_of_cells
from mpigossip.links.units import KM_PER_SECOND, GivenUnits, unit_in
from mpigossip.problem.readers import nodes
from mpigossip.problem.readers.formats import gml, graphml
from mpigossip.problem.readers.objects import from_networkx
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.problem.readers.xml_events import Element, parse_xml
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option

EARTH_RADIUS_KM = 6371.0088
Attributes = Mapping[str, object]
# The Topology Zoo's own names. Its other attributes of a link repeat LinkSpeedRaw in words.
_RENAMED = {"linkspeedraw": "LinkSpeedRaw (bit/s)", "distance": "distance (km)"}
_UNREAD = re.compile(r"link(?:speed(?:units)?|label|note|type)|source|target|label|id|key", re.I)


@dataclass
class _Records:
    nodes: dict[object, Attributes] = field(default_factory=dict)  # by id
    edges: list[Attributes] = field(default_factory=list)  # with their source and target
    lines: list[int] = field(default_factory=list)  # of the edges, in a file


def from_gml(source: Source, given: GivenUnits) -> Listing:
    labels, records = gml.read(source).node_labels(), _Records()
    # The reader lowers the keys, and MBps is not Mbps.
    spelling = {key.lower(): key for key in re.findall(r"\w+B\w+", source.text.decode())}
    for kind, fields, line in gml.records(source):
        if kind == "node":
            records.nodes[fields["id"]] = fields
        elif kind == "edge":
            records.edges.append({spelling.get(key, key): text for key, text in fields.items()})
            records.lines.append(line)
    return _listing(source, labels, records, given)


def from_graphml(source: Source, given: GivenUnits) -> Listing:
    labels, records = graphml.read(source).node_labels(), _Records()
    names: dict[str, str] = {}
    defaults: dict[str, str] = {}

    def on_end(element: Element, parent: Element) -> None:
        attributes = element.attributes
        if element.tag in ("data", "default"):
            key = attributes.get("key", element.tag)
            parent.fields[names.get(key, key)] = element.text()
        elif element.tag == "key":
            key = attributes.get("id", "")
            names[key] = attributes.get("attr.name", key)
            if "default" in element.fields and attributes.get("for") != "node":
                defaults[names[key]] = element.fields["default"]
        elif element.tag == "node":
            records.nodes[attributes["id"]] = element.fields
        elif element.tag == "edge":
            records.edges.append(defaults | element.fields | attributes)
            records.lines.append(element.line)

    parse_xml(source, "graphml", lambda element: None, on_end)
    if len(labels) != len(records.nodes):
        raise source.error("it has groups of nodes, which are no places; ungroup them")
    return _listing(source, labels, records, given)


def from_network(origin: Origin, network: Any, given: GivenUnits) -> Listing:
    labels = from_networkx(Origin(origin.name), network).node_labels()
    records = _Records(dict(network.nodes(data=True)))
    for source, target, data in network.edges(data=True):
        records.edges.append({**data, "source": source, "target": target})
    return _listing(origin, labels, records, given)


def _listing(origin: Origin, labels: Array, records: _Records, given: GivenUnits) -> Listing:
    """`labels` are those that the nodes would have if this were read as the graph."""
    positions = {key: position for position, key in enumerate(records.nodes)}
    ends = [positions[edge[end]] for edge in records.edges for end in ("source", "target")]
    pairs = np.array(ends, int).reshape(-1, 2)
    keys = dict.fromkeys(str(key) for edge in records.edges for key in edge)
    columns = {
        key.lower(): Column(_RENAMED.get(key.lower(), key), [e.get(key) for e in records.edges])
        for key in keys
        if not _UNREAD.fullmatch(key)
    }
    capacity = columns.pop("capacity", None)
    chosen = choose_columns(origin, [*columns.values()])
    if capacity and "bandwidth" not in chosen:
        if "bandwidth" in given.sizes or measure_of_cells(capacity):
            chosen["bandwidth"] = capacity
        else:
            cure = option("link_units", "bit")
            origin.note(f"`capacity` has no unit, and is not read; if it is in bit/s, add {cure}")

    coordinates = _coordinates([*records.nodes.values()])
    if "latency" not in chosen and np.isnan(coordinates).all():
        raise origin.error(
            "its edges have no `latency` and no `distance`, and its nodes no `Latitude` and "
            "`Longitude`; add one of these"
        )
    km = great_circle(coordinates[pairs[:, 0]], coordinates[pairs[:, 1]])
    latency = chosen.get("latency", Column("distance (km)", [None] * len(pairs)))
    unit = unit_in(latency.name)
    if unit and unit.size == 1 / KM_PER_SECOND:
        cells = [far if cell is None else cell for cell, far in zip(latency.cells, km, strict=True)]
        chosen["latency"] = replace(latency, cells=cells)

    titles = [_attribute(node, "label", "name") for node in records.nodes.values()]
    is_titled = None not in titles and nodes.first_repeat(map(str, titles)) is None
    listing = Listing(
        origin,
        nodes.label_array(titles) if is_titled else labels,
        pairs,
        chosen,
        line=lambda link: records.lines[link] if records.lines else None,
        form="graph",
        aliases=[labels, nodes.label_array([*records.nodes])],
        coordinates=None if np.isnan(coordinates).any() else coordinates,
    )
    if (wrong := (abs(coordinates) > (360, 90)).any(axis=1)).any():
        place = shown(listing.places[wrong.argmax()])
        raise origin.error(f"place {place} is not on Earth; give its coordinates in degrees")
    return listing


def _attribute(attributes: Attributes, *names: str) -> object:
    return next((value for key, value in attributes.items() if str(key).lower() in names), None)


def _coordinates(places: list[Attributes]) -> Floats:
    axes = ("longitude", "lon", "lng"), ("latitude", "lat")
    return np.array([[nodes.to_weight(_attribute(p, *axis)) for axis in axes] for p in places])


def great_circle(here: Floats, there: Floats) -> Floats:
    """The kilometres between rows of longitude and latitude, by the haversine formula."""
    here, there = np.radians(here), np.radians(there)
    across, up = np.sin((there - here) / 2).T ** 2
    haversine = up + np.cos(here[:, 1]) * np.cos(there[:, 1]) * across
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))
