"""Puts the nodes of a graph on the network that --links describes.

A *place* is a point of that network, such as a machine, a city or a router. Each node gets a place
of its own, and the other places only forward messages.
"""

import math
import os
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.inputs.source import is_path, reading, shown
from mpigossip.inputs.values import UNKNOWN, Roster, read_values
from mpigossip.links.description import Description, ListedLinks, UniformLinks
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import LinkMap
from mpigossip.support.arrays import Floats, Indices
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import option_quantity, parse_quantity


def place_nodes(
    links: Description,
    graph: Graph,
    access: str | float | None = None,
    compute: Any = None,
    *,
    roster: Roster | None = None,
    encoding: str | None = None,
) -> LinkMap:
    """Joins a description and a graph into the map that the link model runs on.

    Args:
        access: The rate of all that a node sends, and of all that it receives. None is no limit.
        compute: One time for all the nodes, or a file or object with a time for each.
        roster: The nodes that `compute` may list, if `graph` has only a part of those.
        encoding: That of the file of times.
    """
    notes = list(links.notes)
    rate = math.inf if access is None else option_quantity("access", access, "rate")
    rates = np.full((graph.size, 2), rate)  # for sending, and for receiving
    # A text such as 25ms is one time for all the nodes, unless a file has that name.
    if compute is None or (parse_quantity(compute) and not os.path.lexists(str(compute))):
        times = np.full(graph.size, option_quantity("compute", compute or 0, "time"))
    else:
        times = _compute_times(compute, roster or Roster(graph.node_labels()), encoding, notes)
    if isinstance(links, UniformLinks):
        return _uniform_map(links, graph, rates, times)
    place_of = _match(links, graph, notes)
    require_routes(links, place_of)
    return LinkMap(
        links.name,
        links.places,
        links.ends,
        links.latency,
        links.bandwidth,
        place_of,
        access=np.minimum(rates, links.access[place_of]),
        compute=times,
        coordinates=links.coordinates,
        notes=tuple(notes),
    )


def _uniform_map(links: UniformLinks, graph: Graph, access: Floats, compute: Floats) -> LinkMap:
    """A map of equal links: one along each edge, or one from each node to a switch.

    The switch is one more place, the last. A message through it crosses two links, so each has half
    of the latency.
    """
    places, place_of = graph.node_labels()[:], np.arange(graph.size, dtype=np.int32)
    if links.is_switch:
        if places.dtype.kind in "iu":  # numpy would pad each to 21 letters
            places = places.astype(f"U{max(len(str(places.min())), len(str(places.max())))}")
        places = np.append(places, "(switch)" if "switch" in places else "switch")
        pairs = np.column_stack([place_of, np.full_like(place_of, graph.size)])
    else:
        pairs = graph.edges[:]
    ends = np.concatenate([pairs, pairs[:, ::-1]])
    return LinkMap(
        links.name,
        places,
        ends,
        np.full(len(ends), links.latency / 2 if links.is_switch else links.latency),
        np.full(len(ends), links.bandwidth),
        place_of,
        access,
        compute,
        notes=tuple(links.notes),
        is_switch=links.is_switch,
    )


def _match(links: ListedLinks, graph: Graph, notes: list[str]) -> Indices:
    """Finds the place of each node by its label.

    A description may label its places in several ways. The way that leaves the fewest nodes without
    a place is used.
    """
    labels = graph.node_labels()[:]
    attempts = [Roster(labelling).find(labels) for labelling in links.labellings]
    found = min(attempts, key=lambda attempt: np.count_nonzero(attempt == UNKNOWN))
    if len(lost := labels[found == UNKNOWN]):
        if links.is_unlabelled and graph.size == len(links.places):
            notes.append(f"{links.name}: it has no labels, so its rows are the nodes in order")
            return np.arange(graph.size, dtype=np.int32)
        raise InputError(
            f"node {shown(lost[0])} of {graph.name} has no place in {links.name} ({len(lost):,} "
            f"have none); label the nodes as the places are, such as {shown(links.places[0])}, or "
            f"leave out {option('graph')} to make the places the nodes"
        )
    if np.bincount(found).max() > 1:
        place = shown(links.places[np.bincount(found).argmax()])
        raise InputError(f"two nodes of {graph.name} are at the place {place}; relabel one")
    return found.astype(np.int32)


def require_routes(links: ListedLinks, place_of: Indices) -> None:
    """Refuses links on which some node cannot reach another."""
    roots = core.component_roots(len(links.places), links.ends)[place_of]
    if (is_apart := roots != roots[0]).any():
        here, there = map(shown, links.places[place_of[[0, is_apart.argmax()]]])
        raise InputError(
            f"{links.name} has no route between {here} and {there}; add a link that joins them, "
            f"give a {option('graph')} without one of them, or run on the largest part of the "
            f"links with {option('largest_component', True)}"
        )


def _compute_times(compute: Any, roster: Roster, encoding: str | None, notes: list[str]) -> Floats:
    """Reads each node's seconds of computing, from a file or a Python object."""
    if is_path(compute) and not os.path.lexists(compute):
        raise InputError(
            f"{option('compute', compute)} is neither a time nor a file; give a time such as "
            "25ms, or a file with a time for each node"
        )
    with reading(compute, "compute", notes, encoding=encoding, measure="time") as source:
        times = read_values(source, compute, roster)
    if times.shape[1] != 1:
        raise InputError(f"{option('compute')} has {times.shape[1]} numbers a node; give it one")
    if times.min() < 0:
        node = shown(roster.labels[roster.kept[times.argmin()]])
        raise InputError(f"{option('compute')} gives node {node} a negative time; correct it")
    return times.ravel()
