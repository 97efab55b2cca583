"""The one form that every description of a network takes."""

from dataclasses import dataclass

from mpigossip.support.arrays import Array, Floats, Indices


@dataclass(frozen=True, eq=False)
class LinkMap:
    """Places, the one-way links between them, and the place of each node of the graph.

    A place that is no node only forwards. A switch is such a place, with a link to and from every
    node. Times are in seconds, and rates in bytes a second, with infinity for no limit.
    """

    name: str
    places: Array  # their labels
    ends: Indices  # L×2: each link runs from its first place to its second, and no pair repeats
    latency: Floats  # of each link
    bandwidth: Floats  # of each link
    place_of: Indices  # each node; no two nodes share a place, and each can reach every other
    access: Floats  # n×2: the rate of all that a node sends, and that of all that it receives
    compute: Floats  # of each node, before each iteration in which it sends or receives
    coordinates: Floats | None = None  # each place's longitude and latitude, if they are known
    notes: tuple[str, ...] = ()
    is_switch: bool = False  # then the hub is the last place, and each link has half the latency
