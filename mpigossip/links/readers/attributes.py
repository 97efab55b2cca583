"""Links that are the edges of GraphML, GML or a networkx graph, with figures as attributes."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.links.readers.listing import Column, Listing, choose_columns, measure_of_cells
from mpigossip.links.units import KM_PER_SECOND, GivenUnits, unit_in
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import nodes
from mpigossip.problem.readers.nodes import Records
from mpigossip.problem.readers.objects import from_networkx
from mpigossip.problem.readers.source import Origin, Source, shown
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option

EARTH_RADIUS_KM = 6371.0088
Attributes = Mapping[str, object]
# The Topology Zoo's own names. Its other attributes of a link repeat LinkSpeedRaw in words.
_RENAMED = {"linkspeedraw": "LinkSpeedRaw (bit/s)", "distance": "distance (km)"}
_UNREAD = re.compile(r"link(?:speed(?:units)?|label|note|type)|source|target|label|id|key", re.I)


def from_file(
    source: Source, read: Callable[[Source, Records], Graph], given: GivenUnits
) -> Listing:
    labels = read(source, records := Records()).node_labels()
    if len(labels) != len(records.nodes):
        raise source.error("it has groups of nodes, which are no places; ungroup them")
    return _listing(source, labels, records, given)


def from_network(origin: Origin, network: Any, given: GivenUnits) -> Listing:
    labels = from_networkx(Origin(origin.name), network).node_labels()
    records = Records(dict(network.nodes(data=True)))
    for source, target, data in network.edges(data=True):
        records.edges.append({**data, "source": source, "target": target})
    return _listing(origin, labels, records, given)


def _listing(origin: Origin, labels: Array, records: Records, given: GivenUnits) -> Listing:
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
