"""One rank's account of the iteration loop.

Bytes are charged to the sender. A collective is charged the least that any implementation must
move, along the simplest route that achieves it.
"""

import time
from collections.abc import Sequence

import numpy as np
from _mpigossip import COUNTS, PEER_COUNTS, PHASES, MeterBase

from mpigossip.support.arrays import Array

# The phases, which are the rows of `Meter.counts` and `Meter.wire`.
SCHEDULE, COMMUNICATORS, AVERAGE, DUAL, MONITOR = range(len(PHASES))
# `Meter.seconds` has an entry for each phase, and then two more. LOOP is the whole loop, with its
# phases, sleep and computing. SLEEP is the time slept. The last two here only mark timeline events.
LOOP, SLEEP, WINDOW_START, WINDOW_END = range(len(PHASES), len(PHASES) + 4)
# The columns of `Meter.counts`.
CALLS, COLLECTIVES, MESSAGES, BYTES = range(len(COUNTS))
# The columns of `Meter.peers`, which has a row for each rank that this one may send to.
PEER_MESSAGES, PEER_BYTES, PEER_COLLECTIVE_BYTES = range(len(PEER_COUNTS))
# The columns of `Meter.wire` and `Meter.peer_wire`.
COLLECTIVE_MESSAGES, AUDITED_MESSAGES, AUDITED_BYTES = _WIRE_COUNTS = range(3)

_MONITOR_SAMPLE = 1024  # the most calls of the monitor whose seconds are kept one by one
# The arrays that the compiled base class writes to, in the order of its arguments.
_COMPILED = ("counts", "peers", "wire", "peer_wire", "node_traffic", "seconds")
_TOTALS = (*_COMPILED, "gradients")


class Meter(MeterBase):
    """The totals, as arrays. The methods that charge them are compiled, in core/exchange/meter.pxi.

    The loop calls `start_window` and `end_window`. Between them, each MPI call is followed by
    `charge_collective` or `charge_messages` unless the transport made it, and each pause is made by
    `sleep`.
    """

    def __init__(self, ranks: int) -> None:
        self.counts = np.zeros((len(PHASES), len(COUNTS)), np.int64)
        self.peers = np.zeros((ranks, len(PEER_COUNTS)), np.int64)
        # The fewest messages that the collectives can have sent, and what an audit measured.
        self.wire = np.zeros((len(PHASES), len(_WIRE_COUNTS)), np.int64)
        self.peer_wire = np.zeros((ranks, len(_WIRE_COUNTS)), np.int64)
        self.node_traffic = np.zeros(2, np.int64)  # messages and bytes, were each node a machine
        self.gradients = np.zeros((), np.int64)  # that this rank's nodes have evaluated
        self.seconds = np.zeros(SLEEP + 1)
        self._monitor_sample = np.zeros(_MONITOR_SAMPLE, np.float32)
        super().__init__(*[getattr(self, name) for name in (*_COMPILED, "_monitor_sample")])

    @property
    def audited(self) -> bool:
        return self.auditor is not None

    def sleep(self, seconds: float) -> None:
        """Sleeps as a slow rank does, and charges that apart from the phases."""
        began = time.perf_counter()
        time.sleep(seconds)
        self.charge_since(SLEEP, began)

    def monitor_sample(self) -> Array:
        """The seconds of the monitor's calls: of all, or in a long run of evenly spaced ones."""
        kept = -(-self.counts[MONITOR, CALLS] // self.monitor_stride)  # rounded up
        return self._monitor_sample[:kept]

    def copy(self) -> "Meter":
        twin = Meter(len(self.peers))
        twin.add(self)
        twin.event_count = self.event_count
        return twin

    def add(self, other: "Meter", sign: int = 1) -> None:
        for name in _TOTALS:
            getattr(self, name)[...] += sign * getattr(other, name)

    def move_since(self, earlier: "Meter", destination: "Meter") -> None:
        """Goes back to an earlier copy, and charges the difference to `destination`."""
        destination.add(self)
        destination.add(earlier, -1)
        for name in _TOTALS:
            getattr(self, name)[...] = getattr(earlier, name)
        self.event_count = earlier.event_count


def chain_neighbours(ranks: Sequence[int], rank: int) -> list[int]:
    """The ranks just before and after `rank` in the list.

    An allreduce is charged as if it passed along its ranks in order and back, so these are the ones
    that `rank` is taken to send to.
    """
    place = ranks.index(rank)
    return [ranks[i] for i in (place - 1, place + 1) if 0 <= i < len(ranks)]
