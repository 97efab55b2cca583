"""Records when each rank was in each phase, on a clock that all hosts share."""

import os
import time
from dataclasses import dataclass

import numpy as np

from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.meter import LOOP, WINDOW_END, WINDOW_START, Meter
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Floats

# Of all ranks together. With the computing between them, they make a file of some 30 MB.
MOST_CALLS = 150_000
_ROUND_TRIPS = 12


@dataclass(frozen=True, eq=False)
class RankTimeline:
    """One rank's events: a row of kind, start and end for each. LOOP stands for computing."""

    events: Floats
    cut: bool


def _now() -> float:
    return time.clock_gettime(time.CLOCK_MONOTONIC)  # the meter's clock


class Recorder:
    """Building one is collective, and so is `track`."""

    def __init__(self, world: World, meter: Meter) -> None:
        self._world, self._meter = world, meter
        self._events = np.empty((max(16, MOST_CALLS // world.size), 3))
        self._earlier = _now(), clock_offset(world)
        meter.record_into(self._events)

    def track(self) -> RankTimeline:
        # Clocks drift, so the offset is measured again, unless rank 0 and its clock may be gone.
        later = self._earlier if fault_tolerance().enabled else (_now(), clock_offset(self._world))
        moments, offsets = zip(self._earlier, later, strict=True)
        events = _with_computing(self._events[: self._meter.event_count])
        events[:, 1:] += np.interp(events[:, 1:], moments, offsets)
        return RankTimeline(events, self._meter.event_count > len(self._events))


def _with_computing(recorded: Floats) -> Floats:
    """Inside a window, the time between two calls is computing."""
    kinds, starts, ends = recorded.T
    starts = np.where(kinds == WINDOW_END, ends, starts)
    gaps = np.column_stack((np.full(len(kinds), LOOP)[1:], ends[:-1], starts[1:]))
    gaps = gaps[(kinds[1:] != WINDOW_START) & (gaps[:, 2] > gaps[:, 1])]
    events = np.concatenate((recorded[kinds < WINDOW_START], gaps))
    return events[np.argsort(events[:, 1], kind="stable")]


def clock_offset(world: World) -> float:
    """Collective. What to add to this rank's clock to get rank 0's, to within half a round trip."""
    hosts = world.collect_everywhere(os.uname().nodename)
    first_on = {host: rank for rank, host in reversed(list(enumerate(hosts)))}
    reading, quickest, offset = np.zeros(1), np.inf, 0.0
    for rank in sorted(first_on.values())[1:]:
        for _ in range(_ROUND_TRIPS):
            if world.is_root:
                world.comm.Recv(reading, rank)
                world.comm.Send(np.array([_now()]), rank)
            elif world.rank == rank:
                asked = _now()
                world.comm.Send(reading, 0)
                world.comm.Recv(reading, 0)
                if (trip := _now() - asked) < quickest:
                    quickest, offset = trip, float(reading[0]) - asked - trip / 2
    return world.collect_everywhere(offset)[first_on[hosts[world.rank]]]
