"""What the link model says of a run, as its part of the JSON and as links.csv."""

import math

from mpigossip.links.clock import ModelTiming
from mpigossip.problem.problem import LinkMap
from mpigossip.support.arrays import Array, Floats, Summary


def _span(figures: Floats) -> Summary:
    """The least and the greatest of the figures. None stands for a rate with no limit."""
    low, high = (float(figures.min()), float(figures.max())) if len(figures) else (0.0, 0.0)
    return {"min": low if low < math.inf else None, "max": high if high < math.inf else None}


def described_links(links: LinkMap) -> Summary:
    """The network as it was read, for the JSON, in seconds and bytes a second."""
    return {
        "name": links.name,
        "places": len(links.places),
        "routers": len(links.places) - len(links.place_of) - links.is_switch,
        "links": len(links.ends),
        # A switch was described by the latency between two nodes, which is that of two links.
        "latency": _span(links.latency * (2 if links.is_switch else 1)),
        "bandwidth": _span(links.bandwidth),
        "access": _span(links.access),
        "compute": _span(links.compute),
    }


def link_summary(timing: ModelTiming) -> Summary:
    """The entry `links` of a run's JSON: the network, and where the model found its bottlenecks."""
    links = timing.links
    busiest = awaited = None
    if (link := timing.busiest_link) is not None:
        source, target = links.places[links.ends[link]]
        busiest = {
            "source": str(source),
            "target": str(target),
            "bytes": int(timing.link_bytes[link]),
            "busy_share": float(timing.busy_share[link]),
        }
    if (node := timing.most_awaited_node) is not None:
        place = links.places[links.place_of[node]]
        awaited = {"node": str(place), "seconds": float(timing.waited_for[node])}
    return {
        **described_links(links),
        "busiest_link": busiest,
        "most_awaited_node": awaited,
        "allreduce": timing.allreduce,
    }


def link_table(timing: ModelTiming) -> dict[str, Array]:
    """A row for each direction of each link. `links=` can read it again."""
    links = timing.links
    return {
        "source": links.places[links.ends[:, 0]],
        "target": links.places[links.ends[:, 1]],
        "latency_seconds": links.latency,
        "bytes_per_second": links.bandwidth,
        "bytes": timing.link_bytes,
        "busy_share": timing.busy_share,
    }
