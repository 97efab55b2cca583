"""Finds the latency and the bandwidth of each listed link, and the rates of the places.

A *figure* is a latency or a bandwidth. A *place* is a point of the described network, such as a
machine, a city or a router. A link with no latency takes it from its length, or from the
coordinates of its two places.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpigossip.inputs.cells import is_blank, to_figures, to_numbers
from mpigossip.inputs.columns import (
    LATITUDE,
    LONGITUDE,
    NO_FIGURE,
    ROUND_TRIP,
    figure_named,
    find_column,
    fits,
)
from mpigossip.inputs.listing import Column, Listing
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option
from mpigossip.support.quantities import (
    KM_PER_SECOND,
    Measure,
    Unit,
    parse_quantity,
    parse_unit,
    unit_in,
    words_of,
)

MEASURES: dict[str, Measure] = {"latency": "time", "bandwidth": "rate"}
# Of several columns for one figure, such as rtt_min and rtt_avg, one with such a word is taken.
_TYPICAL = r"(?i)avg|average|mean|median|p50"
# With one of these words, a column in bits or bytes is an amount of data, and no bandwidth.
_COUNT = (
    r"(?i)sent|received|total|transferred|lost|dropped|volume|\b([rt]x|bits)\b|bytes?\b|(?-i:B)\b"
)
# A column with one of these words may be a bandwidth, so a note says if it is not read.
_HINTS = r"(?i)rate\b|\b([kmg]?(bits?|bytes?|b)|capacity|bw|speed)\b"
# What holds no figure, and the Topology Zoo's own attributes, which are read by their names.
_OTHERS = (
    rf"{NO_FIGURE}|^((?-i:Link (Speed|Label|Note|Type).*)|source|target|from|to|id|key|label)$"
)
# In Mbit/s. SONET's OC-n and SDH's STM-n are n times these.
_CARRIERS = {"OC": 51.84, "STM": 155.52}
# The names of standard lines, and their rates in a form that _LABELLED_RATE reads.
_LINES = {
    r"\b(T|DS)-?1\b": "1.544M",
    r"\b(T|DS)-?3\b": "44.736M",
    r"\bE-?1\b": "2.048M",
    r"\bE-?3\b": "34.368M",
    r"Fast Ethernet": "100M",
    r"(?<!\d)(?<!\d )\b(GigE|Gb?E|Gigabit)\b": "1G",
}
_LABELLED_RATE = re.compile(
    r"(?:(\d+) ?[x*] ?)?"  # 2x
    r"(?:(?<![\d,.])(\d+\.?\d*) ?([kMG])(?:iga|ega)?(?:bit|b)?(?:ps|s?/s|E)?\b"  # 155 Mbps
    r"|\b(OC|STM)[- ]?(\d+))"  # or OC-192
    r"(?: ?x ?(\d+))?",  # x2
    re.IGNORECASE,
)
# A label gives no rate if it has bytes, which the Zoo may mean as bits, or a bound, or a range.
_UNCLEAR_RATE = r"(?i)(?-i:B(ps|/s))|[<>]|\d ?(-|/|to) ?\d|less|below|more|up to|\bN ?[x*]"
_EARTH_RADIUS_KM = 6371.0088


class GivenUnits(NamedTuple):
    """What the option `link_units` says. The units are by figure, in its order."""

    units: dict[str, Unit]
    is_round_trip: bool


def given_units(text: str | None) -> GivenUnits:
    """Parses the option `link_units`, such as "ms,mbit" or "rtt_s"."""
    units = {}
    for word in text.split(",") if text is not None else []:
        unit = parse_unit(re.sub(ROUND_TRIP, "", word.replace("_", " ")))
        if unit is None or figure_of(unit) in units:
            raise InputError(
                f"{option('link_units', text)} is not understood at {shown(word)}; give a unit of "
                "time, a unit of rate, or one of each, such as ms, rtt_s or ms,mbit"
            )
        units[figure_of(unit)] = unit
    return GivenUnits(units, bool(re.search(ROUND_TRIP, words_of(text))))


def figure_of(unit: Unit) -> str:
    return "latency" if unit.measure == "time" else "bandwidth"


def _header_unit(column: Column) -> Unit | None:
    return unit_in(re.sub(r"(?i)\bmin\b", "", words_of(column.name)))  # a minimum, not minutes


def _figure_by_header(column: Column) -> str | None:
    """The figure that the unit in the column's name gives away, if any.

    Bytes with no "per second" are a count, and so are bits that were sent.
    """
    unit = _header_unit(column)
    is_count = unit and unit.measure == "size" and re.search(_COUNT, words_of(column.name))
    return figure_of(unit) if unit and not is_count else None


def _figure_by_cells(column: Column) -> str | None:
    """The figure that a unit in the column's first cells gives away, if any."""
    found = map(parse_quantity, column.cells[~is_blank(column.cells)][:20])
    return next((figure_of(each.unit) for each in found if each and each.unit), None)


class LinkFigures:
    """Chooses the columns of a listing that hold the latency and the bandwidth, and reads them.

    A column is chosen by its name, or else by the unit in its name, by the unit in its cells, or
    by its order.

    Attributes:
        labellings: The ways in which the places are labelled. Messages use the last.
        degrees: Each place's longitude and latitude, or NaN.
        is_kept: Whether each place stays. `latencies` may leave out some that lack coordinates.
        chosen: The column of each figure that has one.
        unread: The other columns that could hold a figure.
    """

    def __init__(self, source: Source, listing: Listing, given: GivenUnits) -> None:
        self.source, self.listing, self.given = source, listing, given
        # As for graphs, a file counts its places from 1, and Python from 0.
        numbers = np.arange(listing.size) + source.is_file
        self.labellings = [numbers if listing.labels is None else listing.labels, *listing.aliases]
        self.degrees = coordinates_of(source, listing)
        self.is_kept = np.ones(listing.size, bool)
        self._no_cells = np.full(len(listing.pairs), np.nan)
        columns = listing.edge_columns
        if not columns and listing.weights is not None:
            columns = [Column("", listing.weights)]
        self.unread = [
            column for column in columns if not re.search(_OTHERS, words_of(column.name))
        ]
        self.chosen: dict[str, Column] = {}
        if listing.form == "matrix" and columns:  # its corner may name the unit, or anything
            corner, cells = columns[0]
            self.chosen["latency"], self.unread = Column(corner if corner[1:] else "", cells), []
        for rule in (self._figure_by_name, _figure_by_header, _figure_by_cells):
            self._choose_by(rule)
        self._choose_by_order(has_names=any(column.name for column in columns))

    def _figure_by_name(self, column: Column) -> str | None:
        # `capacity` is seldom in bytes a second, and Mininet's `bw` is in Mbit/s.
        is_vague = self.listing.form == "graph" and column.name.lower() in ("capacity", "bw")
        has_unit = "bandwidth" in self.given.units or self._stated_units(column.name)
        return None if is_vague and not has_unit else figure_named(column.name)

    def _choose_by(self, rule: Callable[[Column], str | None]) -> None:
        """Gives each figure that still lacks a column the one that the rule finds for it."""
        for figure in [figure for figure in MEASURES if figure not in self.chosen]:
            fitting = [column for column in self.unread if rule(column) == figure]
            fitting = [column for column in fitting if re.search(_TYPICAL, column.name)] or fitting
            if len(fitting) > 1:
                names = " and ".join(shown(column.name) for column in fitting[:2])
                raise self.source.error(f"both {names} could be the {figure}; keep only one")
            if fitting:
                self.chosen[figure] = fitting[0]
                self.unread = [column for column in self.unread if column is not fitting[0]]

    def _choose_by_order(self, has_names: bool) -> None:
        """Takes columns in their order, if they have no names or `link_units` leaves no choice."""
        order = self.given.units if has_names or len(self.given.units) > 1 else MEASURES
        missing = [figure for figure in order if figure not in self.chosen]
        spare = [column for column in self.unread if not is_blank(column.cells).all()]
        if self.listing.form == "graph":
            missing = [figure for figure in missing if figure == "latency"]
            spare = [column for column in spare if fits(column.name, "weight|value")]
        if not has_names or len(spare) == len(missing):
            self.chosen.update(zip(missing, spare, strict=False))

    def _cells(self, name: str) -> Any:
        """The cells of the column whose whole name fits this pattern, or else empty ones."""
        columns = self.listing.edge_columns
        found = (cells for own, cells in columns if re.fullmatch(name, own, re.IGNORECASE))
        return next(found, self._no_cells)

    def _stated_units(self, name: str) -> list[Any]:
        """The units that a column of their own, such as `delay_unit`, gives for column `name`."""
        cells = self._cells(f"{re.escape(name)}_units?")
        units = [parse_unit(text) for text in set(map(str, cells[~is_blank(cells)]))]
        if None in units:
            raise self.source.error(f"the unit of {shown(name)} is not known; use ms, km or mbit")
        return units

    def error(self, link: int, problem: str) -> InputError:
        tail, head = map(shown, self.labellings[-1][self.listing.pairs[link]])
        line = None if self.listing.lines is None else self.listing.lines[link]
        return self.source.error(f"the link from {tail} to {head} {problem}", line)

    def _read(self, figure: str, column: Column, unit: Unit | None) -> Floats:
        def refuse(link: int, problem: str) -> InputError:
            return self.error(
                link, f"has the {figure} {shown(column.cells[link])}, which {problem}"
            )

        return to_figures(self.source, column.cells, MEASURES[figure], unit, refuse)

    def _read_chosen(self, figure: str) -> Floats:
        """In seconds, or in bytes a second. NaN for a link that has none."""
        column = self.chosen.get(figure, Column("", self._no_cells))
        stated = self._stated_units(column.name) or self._stated_units(MEASURES[figure])
        named = [_header_unit(column), *stated, self.given.units.get(figure)]
        units = [unit for unit in named if unit]
        if any(unit.size_as(MEASURES[figure]) != units[0].size for unit in units):
            raise self.source.error(
                f"{shown(column.name)} names another unit than a {figure} has, or than "
                f"{option('link_units')} does; rename it, or leave that unit out of the option"
            )
        # In Python, plain numbers are seconds and bytes a second.
        plain = None if self.source.is_file else Unit(MEASURES[figure], 1)
        return self._read(figure, column, units[0] if units else plain)

    def latencies(self) -> Floats:
        """Each link's seconds one way. An edge with none goes by its length or its places."""
        pairs, latency = self.listing.pairs, self._read_chosen("latency")
        name = self.chosen["latency"].name if "latency" in self.chosen else None
        if self.given.is_round_trip or re.search(ROUND_TRIP, words_of(name)):
            latency /= 2
        if self.listing.form == "graph":
            lengths = Column("distance", self._cells("dist(ance)?"))
            if np.isnan(latency).any():
                stated = self._stated_units("distance") or self._stated_units("dist")
                unit = stated[0] if stated else parse_unit("km")
                latency = _or_else(latency, self._read("latency", lengths, unit))
        is_timed = ~np.isnan(latency)
        has_places = not np.isnan(self.degrees).all()
        if name is None and ("latency" in self.given.units or not (is_timed.any() or has_places)):
            raise self.source.error(
                "no column is named as a latency, a delay or an rtt; add one such as `latency_ms`, "
                "or give a graph's edges a `distance`, or its nodes a `Latitude` and `Longitude`, "
                f"and then no unit of time in {option('link_units')}"
            )
        if not has_places or is_timed.all():
            return latency
        self.is_kept = place_junctions(
            self.source, self.degrees, pairs, is_timed, self.labellings[-1]
        )
        return _or_else(latency, great_circle(*self.degrees[pairs.T]) / KM_PER_SECOND)

    def bandwidths(self) -> Floats:
        """Each link's bytes a second, or NaN.

        The Topology Zoo has bit/s in LinkSpeedRaw, and for some links only a LinkLabel.
        """
        rates = _or_else(
            self._read_chosen("bandwidth"), to_numbers(self._cells("LinkSpeedRaw")) / 8
        )
        labels = self._cells("LinkLabel")
        if labels.dtype == object:
            rates = _or_else(rates, [_rate_in(str(label)) for label in labels])
        unread = [shown(name) for name, _ in self.unread if re.search(_HINTS, words_of(name))]
        if unread and np.isnan(rates).all():
            self._note_unread(", ".join(unread))
        return rates

    def _note_unread(self, names: str) -> None:
        self.source.note(
            f"{names} has no unit of rate, or is not clearly a bandwidth, so it is not read; if it "
            f"is one, name its unit, as in `bandwidth_mbit` or {option('link_units', 'mbit')}"
        )

    def access(self) -> Floats:
        """P×2: each place's rate out and in, from attributes such as `host_bandwidth_up`."""

        def refuse(place: int, problem: str) -> InputError:
            return self.source.error(f"the rate of {shown(self.labellings[-1][place])} {problem}")

        rates = np.full((self.listing.size, 2), np.inf)
        for column in self.listing.node_columns:
            # The first group matches only for the way out.
            way = re.search(r"(?i)(up|out\b|tx)|down|in\b|rx", words_of(column.name))
            if "bandwidth" not in (figure_named(column.name), _figure_by_header(column)):
                continue
            unit = _header_unit(column) or self.given.units.get("bandwidth")
            if not (way and (unit or _figure_by_cells(column))):
                self._note_unread(shown(column.name))
                continue
            found = to_figures(self.source, column.cells, "rate", unit, refuse)
            rates[:, 0 if way[1] else 1] = _or_else(found, np.inf)
        if rates.min() <= 0:
            raise refuse(rates.min(axis=1).argmin(), "is not above 0; correct it")
        return rates


def _or_else(figures: Floats, others: Any) -> Floats:
    """The figures, with `others` in the place of those that are NaN."""
    return np.where(np.isnan(figures), others, figures)


def _rate_in(label: str) -> float:
    """The one rate that a label such as `OC-192c` or `2x155 Mbps` names, in bytes a second.

    NaN if it names none, several, a range or a bound.
    """
    for line, rate in _LINES.items():
        label = re.sub(line, rate, label, flags=re.IGNORECASE)
    rates = set()
    for times, number, prefix, carrier, multiple, again in _LABELLED_RATE.findall(label):
        if number:
            megabits = float(number) * {"k": 1e-3, "m": 1, "g": 1e3}[prefix.lower()]
        else:
            megabits = _CARRIERS[carrier.upper()] * int(multiple)
        rates.add(megabits * int(times or again or 1) * 1e6 / 8)
    return rates.pop() if len(rates) == 1 and not re.search(_UNCLEAR_RATE, label) else np.nan


def coordinates_of(source: Source, listing: Listing) -> Floats:
    """Each place's longitude and latitude in degrees, or NaN."""
    names = [column.name for column in listing.node_columns]
    axes: Any = [find_column(names, axis) for axis in (LONGITUDE, LATITUDE)]
    if None in axes:
        return np.full((listing.size, 2), np.nan)
    degrees = np.column_stack([to_numbers(listing.node_columns[axis].cells) for axis in axes])
    if (is_wrong := (abs(degrees) > (360, 90)).any(axis=1)).any():
        raise source.error(
            f"{degrees[is_wrong][0]} is not on Earth; give its coordinates in degrees"
        )
    return degrees


def place_junctions(
    source: Source, degrees: Floats, pairs: Array, is_timed: Array, labels: Array
) -> Array:
    """Fills in the `degrees` of the junctions that have none, and says which places are kept.

    A *junction* is a place without coordinates that lies between others. It is put at the mean of
    its neighbours. A leaf with no coordinates could be anywhere, so it is left out, unless its link
    `is_timed` by a latency of its own.
    """
    import networkx as nx
    from scipy.sparse.linalg import spsolve

    is_lost: Any = np.isnan(degrees).any(axis=1)
    network = nx.empty_graph(len(labels))
    network.add_edges_from((tail, head) for tail, head in pairs.tolist() if tail != head)
    loose = {*np.flatnonzero(is_lost)} - {*pairs[is_timed].flat}
    while leaves := [place for place in loose if place in network and network.degree[place] < 2]:
        network.remove_nodes_from(leaves)
    is_kept = np.isin(range(len(labels)), list(network))
    # A part in which no place has coordinates stays without them.
    parts = [part for part in nx.connected_components(network) if not is_lost[[*part]].all()]
    places = np.array(sorted(set().union(*parts)), int)
    if (is_junction := is_lost[places]).any():
        # On the unit sphere, so that the mean of two places across the date line lies between them.
        east, north = np.radians(degrees[places[~is_junction]]).T
        known = np.transpose(
            [np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)]
        )
        laplacian = nx.laplacian_matrix(network, places)[is_junction].astype(float)
        means = spsolve(laplacian[:, is_junction], -laplacian[:, ~is_junction] @ known)
        x, y, z = means.reshape(-1, 3).T
        degrees[places[is_junction]] = np.degrees(
            [np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]
        ).T
    fates = {"placed among their neighbours": places[is_junction], "left out": ~is_kept}
    for fate, chosen in fates.items():
        if names := list(map(shown, labels[chosen])):
            source.note(
                f"{len(names):,} places have no coordinates, and are {fate}: {', '.join(names[:5])}"
            )
    return is_kept


def great_circle(here: Floats, there: Floats) -> Floats:
    """The kilometres between rows of longitude and latitude, by the haversine formula."""
    here, there = np.radians(here), np.radians(there)
    across, up = np.sin((there - here) / 2).T ** 2
    haversine = up + np.cos(here[:, 1]) * np.cos(there[:, 1]) * across
    return np.asarray(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))
