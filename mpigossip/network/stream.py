"""The one stream of messages between nodes, made from the log of a run's calls."""

import numpy as np

from mpigossip.links.messages import STEP
from mpigossip.network.primitives.base import TABLE_ROWS, Listener
from mpigossip.network.primitives.send import unpack_mask
from mpigossip.network.topology import Log, Topology
from mpigossip.support.arrays import Offsets


def gather_log(topology: Topology) -> Log:
    """Collective. Empties the ranks' logs. On rank 0, the masks then cover the whole graph."""
    log, layout = topology.log or [], topology.layout
    topology.log = []
    masked = {place: call.where for place, (call, _) in enumerate(log) if call.where is not None}
    if masked and not topology.world.alone:
        masks = np.column_stack([unpack_mask(bits, layout.arcs) for bits in masked.values()])
        whole = layout.gather({"arc_masks": masks}).get("arc_masks")
        for place, mask in zip(masked, () if whole is None else whole.T, strict=False):
            call, iterations = log[place]
            log[place] = call._replace(where=np.packbits(mask).tobytes()), iterations
    return log


def replay(log: Log, whole: Topology, listener: Listener) -> None:
    """Tells the listener the messages of these calls. `whole` holds the whole graph."""
    batch = _Batch(listener)
    for call, iterations in log:
        whole[call.primitive].tell(batch, call, iterations)
    batch.flush()


class _Batch:
    """Joins small tables, and numbers their steps in one sequence."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._tables: list[Offsets] = []
        self._rows = self._steps = 0

    def feed(self, table: Offsets, /) -> None:
        if len(table):
            table[:, STEP] += self._steps
            self._tables.append(table)
            self._rows, self._steps = self._rows + len(table), int(table[-1, STEP]) + 1
        if self._rows >= TABLE_ROWS:
            self.flush()

    def allreduce(self, iteration: int, size: int, /) -> None:
        self.flush()
        self._listener.allreduce(iteration, size)

    def flush(self) -> None:
        if self._tables:
            self._listener.feed(np.concatenate(self._tables))
        self._tables, self._rows = [], 0
