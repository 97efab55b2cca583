"""What the option `links` describes, before a graph's nodes are put on it."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpigossip.links.readers import attributes, matrices, tables
from mpigossip.links.readers.listing import Listing
from mpigossip.links.units import GivenUnits, Measure, given_units, quantity
from mpigossip.problem.graphs.normalise import starts_of_runs
from mpigossip.problem.readers.formats import gml, graphml
from mpigossip.problem.readers.graphs import marked_format
from mpigossip.problem.readers.npy_array import load_npy
from mpigossip.problem.readers.source import Origin, Source, reading, shown
from mpigossip.support.arrays import Array, Floats, Indices
from mpigossip.support.errors import InputError, option

_FORMS = "a table of links, a square matrix of latencies, GraphML or GML"
_NO_BANDWIDTH = "no bandwidth is given, so the links are unlimited"


@dataclass(frozen=True)
class UniformLinks:
    """`switch:` or `edges:`, whose places are the nodes of any graph."""

    name: str
    is_switch: bool
    latency: float
    bandwidth: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ListedLinks:
    """Places of their own. The links are as in a LinkMap, and each has a link back."""

    name: str
    places: Array
    labellings: list[Array]  # what a graph may call the places; an overlay uses the first
    is_unlabelled: bool
    ends: Indices
    latency: Floats
    bandwidth: Floats
    coordinates: Floats | None
    notes: tuple[str, ...]


Description = UniformLinks | ListedLinks


def read_links(links: Any, units: str | None = None, encoding: str | None = None) -> Description:
    """The description in a spec, a file, a DataFrame, a matrix or a networkx graph."""
    given = given_units(units)
    if isinstance(links, str) and links.startswith(("switch:", "edges:")):
        return _uniform(links, given)
    with reading("links"):
        if isinstance(links, str | os.PathLike):
            return _checked(_from_file(links, given, encoding), given)
        return _checked(_from_object(links, given), given)


def _uniform(spec: str, given: GivenUnits) -> UniformLinks:
    kind, _, rest = spec.partition(":")
    figures: dict[Measure, float] = {}
    for position, text in enumerate(rest.split(",")):
        found = quantity(text.strip())
        measure: Measure = "bandwidth" if "latency" in figures or position > 1 else "latency"
        measure = found.unit.measure if found and found.unit else measure
        size = found.unit.size if found and found.unit else given.sizes.get(measure)
        if not found or measure in figures or (size is None and 0 < found.number < math.inf):
            raise InputError(
                f"{option('links', spec)} needs a latency and a bandwidth, each with its unit, "
                f"and has {shown(text)}; write it like {kind}:5ms,100mbit"
            )
        if found.number < 0:
            raise InputError(f"{option('links', spec)} has a negative {measure}; correct it")
        figures[measure] = found.number * (size or 1)
    latency, bandwidth = figures.get("latency", math.nan), figures.get("bandwidth", math.inf)
    if not (latency < math.inf and bandwidth > 0):
        raise InputError(
            f"{option('links', spec)} needs a finite latency, and a bandwidth above 0; "
            f"write it like {kind}:5ms,100mbit"
        )
    notes = () if "bandwidth" in figures else (f"{spec}: {_NO_BANDWIDTH}",)
    latency /= 2 if given.is_round_trip else 1
    return UniformLinks(spec, kind == "switch", latency, bandwidth, notes)


def _from_file(path: str | os.PathLike[str], given: GivenUnits, encoding: str | None) -> Listing:
    if not os.path.lexists(path):
        raise InputError(
            f"{option('links', path)} is no file and no known form; give switch:5ms,100mbit, "
            f"edges:5ms,100mbit, or a file with {_FORMS}"
        )
    source = Source(path, encoding)
    match marked_format(source):
        case None:
            return tables.from_text(source, given)
        case "gml":
            return attributes.from_file(source, gml.read, given)
        case "graphml":
            return attributes.from_file(source, graphml.read, given)
        case "npy":
            return matrices.from_cells(source, np.atleast_2d(load_npy(source)))
    raise source.error(f"links are not read from this format; save them as {_FORMS}")


def _from_object(links: Any, given: GivenUnits) -> Listing:
    if hasattr(links, "is_multigraph"):
        return attributes.from_network(Origin("networkx graph"), links, given)
    if hasattr(links, "columns") and hasattr(links, "iloc"):
        return tables.from_frame(Origin("DataFrame"), links, given)
    origin = Origin("latency matrix")
    cells = links.toarray() if hasattr(links, "toarray") else links
    cells = np.ma.filled(np.ma.array(cells, object), math.nan)
    if cells.ndim != 2:
        raise InputError(
            f"{option('links')} cannot be this {type(links).__name__}; pass a text such as "
            "'switch:5ms,100mbit', a file, a DataFrame, a square matrix or a networkx graph"
        )
    return matrices.from_cells(origin, cells)


def _checked(listing: Listing, given: GivenUnits) -> ListedLinks:
    origin = listing.origin
    latency = listing.figures("latency", given)
    is_link = listing.pairs[:, 0] != listing.pairs[:, 1]
    if listing.form == "matrix":
        is_link &= np.isfinite(latency) & (latency > 0)
        if missing := np.count_nonzero(~is_link):
            origin.note(f"{missing:,} of {len(is_link):,} pairs have no measurement", harmless=True)
    if not is_link.any():
        raise origin.error("it has no link between two places; check that it is the right one")
    if (bad := is_link & ~np.isfinite(latency)).any():
        cure = "give its places coordinates, or " * (listing.form == "graph")
        raise listing.error(int(bad.argmax()), f"has no latency; {cure}give it one, or remove it")
    bandwidth = _bandwidths(listing, given, is_link)

    links = _without_repeats(listing, np.flatnonzero(is_link), latency, bandwidth)
    # A pair that is listed one way holds both ways. np.unique keeps the first, as listed.
    ends = np.concatenate([listing.pairs[links], listing.pairs[links, ::-1]])
    kept = np.unique(ends @ (len(listing.places), 1), return_index=True)[1]
    links = np.tile(links, 2)[kept]
    return ListedLinks(
        origin.name,
        listing.places,
        [*listing.aliases, listing.places],
        listing.is_unlabelled,
        ends[kept].astype(np.int32),
        latency[links],
        bandwidth[links],
        listing.coordinates,
        tuple(origin.notes),
    )


def _bandwidths(listing: Listing, given: GivenUnits, is_link: Array) -> Floats:
    origin = listing.origin
    if "bandwidth" not in listing.columns:
        if "bandwidth" in given.sizes:
            raise origin.error(
                f"{option('link_units')} names a rate, but there are no bandwidths; leave that "
                f"unit out, and limit the nodes with {option('access', 'RATE')} if you like"
            )
        origin.note(_NO_BANDWIDTH, harmless=True)
        return np.full(len(is_link), np.inf)
    bandwidth = listing.figures("bandwidth", given)
    if (bad := is_link & (bandwidth == 0)).any():
        raise listing.error(int(bad.argmax()), "has the bandwidth 0; correct it, or remove it")
    if missing := np.count_nonzero(is_link & np.isnan(bandwidth)):
        origin.note(f"{missing:,} of the links have no bandwidth, so they are unlimited")
    return np.where(np.isnan(bandwidth), np.inf, bandwidth)


def _without_repeats(listing: Listing, links: Array, latency: Floats, bandwidth: Floats) -> Array:
    """Of parallel edges in a graph, the nearest and then the widest. A table may not differ."""
    keys = listing.pairs[links] @ (len(listing.places), 1)
    order = np.lexsort((-bandwidth[links], latency[links], keys))
    links, is_first = links[order], starts_of_runs(keys[order])
    differs = ~is_first & (starts_of_runs(latency[links]) | starts_of_runs(bandwidth[links]))
    if listing.form == "graph" and not is_first.all():
        listing.origin.note(
            f"left out {np.count_nonzero(~is_first):,} parallel links; a pair keeps the one of "
            "least latency, and then of most bandwidth"
        )
    elif differs.any():
        later = links[differs.argmax() - 1 :][:2].max()
        raise listing.error(int(later), "is listed twice, with different figures; keep one")
    return np.asarray(links[is_first])
