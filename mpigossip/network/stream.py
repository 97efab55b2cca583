"""Turns the log of a run's calls into the stream of messages and gradients between its nodes."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from mpigossip.network.primitives.send import unpack_mask
from mpigossip.network.topology import Log, Topology, Work
from mpigossip.support.arrays import Offsets

if TYPE_CHECKING:
    from mpigossip.links.clock import Clock


def gather_log(topology: Topology) -> tuple[Log, list[Work]]:
    """Collective. Empties the ranks' logs. On rank 0, those returned cover the whole graph."""
    log, work, layout = topology.log or [], topology.work, topology.layout
    topology.log, topology.work = [], []
    masked = {place: call.where for place, (call, _) in enumerate(log) if call.where is not None}
    if masked and not topology.world.alone:
        masks = np.column_stack([unpack_mask(bits, layout.arcs) for bits in masked.values()])
        whole = layout.gather({"arc_masks": masks}).get("arc_masks")
        for place, mask in zip(masked, () if whole is None else whole.T, strict=False):
            call, iterations = log[place]
            log[place] = call._replace(where=np.packbits(mask).tobytes()), iterations
    return log, [each for of_rank in topology.world.collect(work) for each in of_rank]


def replay(log: Log, work: list[Work], whole: Topology, clock: Clock) -> None:
    """Tells the clock what these calls have done. `whole` holds the whole graph."""
    # A gradient is no collective, so each rank may have taken its own number between two calls.
    workers: dict[int, dict[int, list[Offsets]]] = defaultdict(lambda: defaultdict(list))
    for calls_before, iteration, nodes in work:
        workers[calls_before][iteration].append(nodes)
    for place in range(len(log) + 1):
        for iteration, groups in sorted(workers.pop(place, {}).items()):
            clock.work(iteration, np.concatenate(groups))
        if place < len(log):
            call, iterations = log[place]
            whole[call.primitive].tell(clock, call, iterations)
