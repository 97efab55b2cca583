"""Asynchronous dual gossip with a machine for each node, on a described network."""

import _mpigossip_links as core
import numpy as np

from mpigossip.options.table import Settings
from mpigossip.problem.link_map import LinkMap
from mpigossip.support.arrays import Floats, Indices
from mpigossip.support.errors import InputError, option


def dual_turns(
    links: LinkMap, edges: Indices, initial: Floats, settings: Settings
) -> core.DualTurns:
    random = np.random.default_rng(settings.seed)
    size = settings.payload or initial[0].nbytes
    turns = core.DualTurns(links, core.Router(links), edges, initial, size, settings.drop, random)
    is_limited = np.isfinite(links.bandwidth).all() or np.isfinite(links.access).all()
    if len(edges) and not (turns.has_latency or is_limited or links.compute.all()):
        raise InputError(
            f"on {links.name} a message takes no time, so the clock of {settings.method} would "
            f"stand still; give the links a latency, or the nodes {option('compute', 'TIME')}"
        )
    if settings.max_iterations is not None:
        turns.most_updates = settings.max_iterations
    return turns
