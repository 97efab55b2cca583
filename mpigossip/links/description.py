"""What the option `links` describes, before a graph's nodes are put on it.

A *place* is a point of that network, such as a machine, a city or a router. A *figure* is a link's
latency, in seconds, or its bandwidth, in bytes a second.
"""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpigossip.inputs.formats import read_listing
from mpigossip.inputs.link_figures import MEASURES, GivenUnits, LinkFigures, figure_of, given_units
from mpigossip.inputs.source import is_path, reading
from mpigossip.support.arrays import Array, Floats, Indices
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import Quantity, parse_quantity

_NO_BANDWIDTH = "no bandwidth is given, so the links are unlimited"


@dataclass(frozen=True)
class UniformLinks:
    """`switch:` or `edges:`, whose places are the nodes of any graph."""

    name: str
    is_switch: bool
    latency: float
    bandwidth: float
    notes: list[str]


@dataclass(frozen=True, eq=False)
class ListedLinks:
    """A network that lists its own places. The links are as in a LinkMap; each has a link back."""

    name: str
    # What a graph may call the places. An overlay uses the first, and a report the last.
    labellings: list[Array]
    is_unlabelled: bool
    ends: Indices
    latency: Floats
    bandwidth: Floats
    access: Floats  # P×2: the rates of each place, out and in
    coordinates: Floats | None
    notes: list[str]

    @property
    def places(self) -> Array:
        return self.labellings[-1]


Description = UniformLinks | ListedLinks


def read_links(
    links: Any,
    units: str | None = None,
    encoding: str | None = None,
    format: str | None = None,
    radius: float | None = None,
) -> Description:
    """The description in a spec, or in a file or an object of any form that a graph may have."""
    given = given_units(units)
    if isinstance(links, str) and links.startswith(("switch:", "edges:")):
        return _uniform(links, given)
    if is_path(links) and not os.path.lexists(links):
        raise InputError(
            f"{option('links', links)} is no file and no known form; give switch:5ms,100mbit, "
            "edges:5ms,100mbit, or a file with a table of links, a matrix of latencies or a graph"
        )
    with reading(links, "links", [], encoding=encoding, format=format, for_links=True) as source:
        return _listed(LinkFigures(source, read_listing(source, links, radius), given))


def _uniform(spec: str, given: GivenUnits) -> UniformLinks:
    """Parses a spec such as switch:5ms,100mbit.

    A number's unit tells which figure it is. With no unit, the latency comes first.
    """
    kind, _, rest = spec.partition(":")
    figures: dict[str, float] = {}
    for text in rest.split(","):
        number, unit = parse_quantity(text) or Quantity(math.nan)
        in_turn = "bandwidth" if "latency" in figures else "latency"
        figure = figure_of(unit) if unit else in_turn
        unit = unit or given.units.get(figure)
        # A figure that is given twice, or lacks a unit that it needs, is refused below as NaN.
        if figure in figures or not (unit or number in (0, math.inf)):
            number = math.nan
        figures[figure] = number * (unit.size_as(MEASURES[figure]) if unit else 1)
    latency, bandwidth = figures.get("latency", math.nan), figures.get("bandwidth", math.inf)
    if not (0 <= latency < math.inf and bandwidth > 0):
        raise InputError(
            f"{option('links', spec)} needs a finite latency that is not negative, and a "
            f"bandwidth above 0, each with its unit; write it like {kind}:5ms,100mbit"
        )
    notes = [] if "bandwidth" in figures else [f"{spec}: {_NO_BANDWIDTH}"]
    latency /= 2 if given.is_round_trip else 1
    return UniformLinks(spec, kind == "switch", latency, bandwidth, notes)


def _listed(figures: LinkFigures) -> ListedLinks:
    """Checks the links that were read from a file or an object, and lists each in both ways."""
    source, listing = figures.source, figures.listing
    latency, bandwidth, access = figures.latencies(), figures.bandwidths(), figures.access()
    tails, heads = listing.pairs.T
    is_link = (tails != heads) & figures.is_kept[tails] & figures.is_kept[heads]
    if listing.form == "matrix":
        if negative := np.count_nonzero(latency < 0):
            source.note(f"{negative:,} negative cells are read as no measurement")
        is_link &= (latency > 0) & (latency < math.inf)
        if missing := np.count_nonzero(~is_link):
            source.note(f"{missing:,} of {len(is_link):,} pairs have no measurement", harmless=True)
    if not is_link.any():
        raise source.error("it has no link between two places; check that it is the right one")
    for is_bad, problem in (
        (latency < 0, "has a negative latency"),
        (~np.isfinite(latency), "has no latency, and no coordinates to tell it"),
        (bandwidth <= 0, "has a negative bandwidth, or the bandwidth 0"),
    ):
        if (is_bad := is_bad & is_link).any():
            raise figures.error(is_bad.argmax(), f"{problem}; correct it, or remove it")
    missing = np.count_nonzero(np.isnan(bandwidth[is_link]))
    if missing < is_link.sum():
        if missing:
            source.note(f"{missing:,} of the links have no bandwidth, so they are unlimited")
    elif np.isinf(access).all():
        if "bandwidth" in figures.given.units:
            raise source.error(
                f"{option('link_units')} names a rate, but there are no bandwidths; leave that "
                f"unit out, and limit the nodes with {option('access', 'RATE')} if you like"
            )
        source.note(_NO_BANDWIDTH, harmless=True)

    kept = np.flatnonzero(figures.is_kept)
    # The places that are kept are numbered anew, from 0.
    pairs = (np.cumsum(figures.is_kept) - 1)[listing.pairs[is_link]]
    bandwidth = np.where(np.isnan(bandwidth), math.inf, bandwidth)
    pairs, latency, bandwidth = _merged(figures, pairs, latency[is_link], bandwidth[is_link])
    # A pair that is listed one way holds both ways. np.unique keeps the first, as listed.
    ends = np.concatenate([pairs, pairs[:, ::-1]])
    # The product with (len(kept), 1) gives each ordered pair a number of its own.
    first = np.unique(ends @ (len(kept), 1), return_index=True)[1]
    return ListedLinks(
        source.name,
        [labels[kept] for labels in figures.labellings],
        is_unlabelled=listing.labels is None,
        ends=ends[first].astype(np.int32),
        latency=latency[first % len(pairs)],
        bandwidth=bandwidth[first % len(pairs)],
        access=access[kept],
        coordinates=None if np.isnan(figures.degrees[kept]).any() else figures.degrees[kept],
        notes=source.notes,
    )


def _merged(figures: LinkFigures, pairs: Array, latency: Floats, bandwidth: Floats) -> Any:
    """Returns the pairs, latencies and bandwidths, with each pair once.

    A pair gets the best of a graph's parallel edges, or the median of a table's repeats.
    """
    keys = pairs @ (1 << 31, 1)  # one number for each pair, to sort by
    if (np.diff(keys) > 0).all():
        return pairs, latency, bandwidth
    order = np.lexsort((-bandwidth, latency, keys))
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    best = order[starts]
    if figures.listing.form == "graph":
        if parallel := len(keys) - len(best):
            figures.source.note(
                f"left out {parallel:,} parallel links; a pair keeps the one of least latency, "
                "and then of most bandwidth"
            )
        return pairs[best], latency[best], bandwidth[best]
    medians = []
    for cells in (latency, bandwidth):
        cells = cells[np.lexsort((cells, keys))]
        medians.append((cells[starts + (counts - 1) // 2] + cells[starts + counts // 2]) / 2)
        if (cells[starts] != cells[starts + counts - 1]).any():
            figures.source.note("some pairs are listed with different figures, and get the median")
    return pairs[best], *medians
