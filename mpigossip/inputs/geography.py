"""The lengths of links, from the longitude and latitude of their places."""

from typing import Any

import numpy as np

from mpigossip.inputs.cells import to_numbers
from mpigossip.inputs.columns import LATITUDE, LONGITUDE, find_column
from mpigossip.inputs.listing import Listing
from mpigossip.inputs.source import Source, shown
from mpigossip.support.arrays import Array, Floats

_EARTH_RADIUS_KM = 6371.0088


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


def complete(
    source: Source, degrees: Floats, pairs: Array, is_timed: Array, labels: Array
) -> Array:
    """Fills in the `degrees` of the junctions that have none, and says which places are kept.

    A junction lies at the mean of its neighbours. A leaf with no coordinates could be anywhere, so
    it is left out, unless its link `is_timed` by a latency of its own.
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
