"""Puts the nodes of a graph at the places of a description."""

import math
import os
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.links.description import Description, ListedLinks, UniformLinks
from mpigossip.links.units import Measure, quantity, unit_in
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.link_map import LinkMap
from mpigossip.problem.readers import headers
from mpigossip.problem.readers.json_text import is_json
from mpigossip.problem.readers.npy_array import is_npy
from mpigossip.problem.readers.roster import UNKNOWN, Roster
from mpigossip.problem.readers.source import Source, reading, shown
from mpigossip.problem.readers.table import read_table
from mpigossip.problem.readers.value_table import read_value_table
from mpigossip.problem.readers.values import read_value_object, read_values
from mpigossip.support.arrays import Array, Floats, Indices
from mpigossip.support.errors import InputError, option

_WITH_UNIT = re.compile(r'(?<![^\s,;|"])([-\d.]+) ?([mnuµμ]?s(?:ec)?)(?![^\s,;|"])')


def place_nodes(
    description: Description,
    graph: Graph,
    access: str | float | None = None,
    compute: Any = None,
    *,
    whole: Graph | None = None,
    kept: Array | None = None,
    encoding: str | None = None,
) -> LinkMap:
    """If `graph` is the part `kept` of a `whole`, then `compute` may list the nodes of either."""
    notes = list(description.notes)
    rate = math.inf if access is None else _one_figure("access", access, "bandwidth")
    rates = np.full((graph.size, 2), rate)
    if compute is None or isinstance(compute, Real) or _is_time(compute):
        times = np.full(graph.size, _one_figure("compute", compute or 0, "latency"))
    else:
        times = _compute_times(compute, whole or graph, kept, encoding, notes)
    if isinstance(description, UniformLinks):
        return _uniform_map(description, graph, rates, times, tuple(notes))
    place_of = _match(description, graph, notes)
    require_routes(description, place_of)
    return LinkMap(
        description.name,
        description.places,
        description.ends,
        description.latency,
        description.bandwidth,
        place_of,
        rates,
        times,
        description.coordinates,
        tuple(notes),
    )


def _uniform_map(
    links: UniformLinks, graph: Graph, access: Floats, compute: Floats, notes: tuple[str, ...]
) -> LinkMap:
    places, place_of = graph.node_labels()[:], np.arange(graph.size, dtype=np.int32)
    if links.is_switch:
        if places.dtype.kind in "iu":  # numpy would pad each to 21 letters
            places = places.astype(f"U{max(len(str(places.min())), len(str(places.max())))}")
        places = np.append(places, "(switch)" if "switch" in places else "switch")
        pairs = np.column_stack([place_of, np.full_like(place_of, graph.size)])
    else:
        pairs = graph.edges[:]
    ends = np.concatenate([pairs, pairs[:, ::-1]])
    latency = np.full(len(ends), links.latency / 2 if links.is_switch else links.latency)
    bandwidth = np.full(len(ends), links.bandwidth)
    return LinkMap(
        links.name,
        places,
        ends,
        latency,
        bandwidth,
        place_of,
        access,
        compute,
        notes=notes,
        is_switch=links.is_switch,
    )


def _match(links: ListedLinks, graph: Graph, notes: list[str]) -> Indices:
    """The place of each node."""
    labels = graph.node_labels()[:]
    texts, size = [str(label) for label in labels.tolist()], len(links.places)
    attempts = []
    for labelling in links.labellings:
        places = Graph(links.name, size, links.ends, labelling)
        attempts.append(Roster(places, None, links.name, "links").find(texts))
    found = min(attempts, key=lambda attempt: np.count_nonzero(attempt == UNKNOWN))
    lost = np.flatnonzero(found == UNKNOWN)
    if len(lost) and links.is_unlabelled and graph.size == size:
        notes.append(f"{links.name}: it has no labels, so its rows are the nodes in their order")
        return np.arange(size, dtype=np.int32)
    if len(lost):
        others = f", nor do {len(lost) - 1:,} more" * (len(lost) > 1)
        examples = ", ".join(map(shown, links.places[:3])) + ", …" * (size > 3)
        raise InputError(
            f"node {shown(texts[lost[0]])} of {graph.name} has no place in {links.name}{others}; "
            f"label the nodes as the places are ({examples}), or leave out {option('graph')} "
            "to make the places the nodes"
        )
    if np.bincount(found).max() > 1:
        place = shown(links.places[np.bincount(found).argmax()])
        raise InputError(f"two nodes of {graph.name} are at the place {place}; relabel one")
    return found.astype(np.int32)


def require_routes(links: ListedLinks, place_of: Indices) -> None:
    roots = core.component_roots(len(links.places), links.ends)[place_of]
    if (is_apart := roots != roots[0]).any():
        here, there = map(shown, links.places[place_of[[0, is_apart.argmax()]]])
        raise InputError(
            f"{links.name} has no route between {here} and {there}; add a link that joins "
            f"them, or give a {option('graph')} without one of them"
        )


def _is_time(value: object) -> bool:
    return isinstance(value, str) and not os.path.lexists(value) and quantity(value) is not None


def _one_figure(name: str, value: object, measure: Measure) -> float:
    """A plain number is seconds or bytes a second. As text, a rate needs its unit."""
    found = quantity(str(float(value) if isinstance(value, Real) else value))
    is_rate = measure == "bandwidth"
    if found and found.unit:
        figure = found.number * found.unit.size if found.unit.measure == measure else math.nan
    else:
        figure = found.number if found and not (is_rate and isinstance(value, str)) else math.nan
    if isinstance(value, bool) or not (figure > 0 if is_rate else 0 <= figure < math.inf):
        wanted = (
            "a rate above 0 with its unit, such as 100mbit or 400kB/s"
            if is_rate
            else "a finite time that is not negative, such as 25ms"
        )
        raise InputError(f"{option(name, value)} cannot be used; give {wanted}")
    return figure


def _compute_times(
    compute: Any, whole: Graph, kept: Array | None, encoding: str | None, notes: list[str]
) -> Floats:
    def seconds(time: object) -> object:
        return _one_figure("compute", time, "latency") if isinstance(time, str) else time

    if isinstance(compute, str | os.PathLike):
        times, more = _compute_file(compute, whole, kept, encoding)
    else:
        if isinstance(compute, Mapping):
            compute = {node: seconds(time) for node, time in compute.items()}
        elif isinstance(compute, list | tuple):
            compute = [seconds(time) for time in compute]
        times, more = read_value_object(compute, whole, kept=kept, option="compute")
    notes.extend(more)
    if times.shape[1] != 1:
        raise InputError(f"{option('compute')} has {times.shape[1]} numbers a node; give it one")
    if times.min() < 0:
        labels = whole.node_labels()[slice(None) if kept is None else kept]
        node = shown(labels[times.argmin()])
        raise InputError(f"{option('compute')} gives node {node} a negative time; correct it")
    return np.ascontiguousarray(times[:, 0])


def _compute_file(
    path: str | os.PathLike[str], whole: Graph, kept: Array | None, encoding: str | None
) -> tuple[Floats, tuple[str, ...]]:
    if not os.path.lexists(path):
        raise InputError(
            f"{option('compute', path)} is neither a time nor a file; give a time such as 25ms, "
            "or a file with a time for each node"
        )
    with reading(path):
        source = Source(path, encoding)
        if is_npy(source) or is_json(source):
            return read_values(path, whole, kept=kept, encoding=encoding, option="compute")
        roster = Roster(whole, kept, source.name, option("compute"))
        table = read_table(source)

        def names_unit(row: list[str]) -> bool:
            is_header = len(row) == table.usual_width() and not roster.count(row)
            return is_header and not quantity(row[-1]) and unit_in(row[-1]) is not None

        header = headers.first_row_that(table, names_unit)
        named = None if header is None else unit_in(table.row(header)[-1])
        size = named.size if named else 1

        def with_exponent(cell: re.Match[str]) -> str:
            unit = unit_in(cell[2])
            return f"{cell[1]}e{round(math.log10(unit.size / size))}" if unit else cell[0]

        # The reader of values knows no units, so 300 ms becomes 300e-3.
        text, with_units = _WITH_UNIT.subn(with_exponent, source.text.decode())
        source.text = text.encode()
        times = read_value_table(source, roster, None) * size
        if not named and with_units < np.count_nonzero(times):
            source.note("times with no unit are read as seconds", harmless=True)
        return times, tuple(source.notes)
