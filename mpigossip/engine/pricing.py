"""Gives a run's messages to the clock of the link model, on rank 0."""

from dataclasses import dataclass

import numpy as np

from mpigossip.engine.root import Root
from mpigossip.engine.trace import MOST_ROWS, Trace
from mpigossip.exchange.interface import make_exchange
from mpigossip.links.clock import Clock
from mpigossip.links.timing import ModelTiming
from mpigossip.methods.registry import spec_for
from mpigossip.network.sampling.own import OwnSampler
from mpigossip.network.sampling.samplers import run_sampler
from mpigossip.network.stream import replay
from mpigossip.network.topology import Log, Supplies, Topology
from mpigossip.support.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Priced:
    """What the model says of a run, with its seconds after some numbers of iterations."""

    timing: ModelTiming
    iterations: Array
    seconds: Floats

    def seconds_after(self, iterations: Array) -> Floats:
        """Of the trace's rows. The last one has any messages of a run with no iterations."""
        seconds = np.append(0.0, self.seconds)[
            np.searchsorted(self.iterations, iterations, "right")
        ]
        seconds[-1] = self.timing.seconds
        return seconds


class Pricing:
    def __init__(self, root: Root, topology: Topology, trace: Trace) -> None:
        assert root.problem.links is not None
        self._clock, self._trace = Clock(root.problem.links), trace
        self._whole = topology if topology.world.alone else _whole_topology(root, topology)
        self._iterations: list[Array] = []
        self._seconds: list[Floats] = []
        self._held = 0

    def price(self, log: Log) -> None:
        replay(log, self._whole, self._clock)
        self._take_times()

    def _take_times(self) -> None:
        iterations, seconds = self._clock.take_times()
        self._iterations.append(iterations + 1)
        self._seconds.append(seconds)
        self._held += 1 + len(seconds)
        if self._held > 2 * MOST_ROWS:  # keep only the last time before each row of the trace
            iterations, seconds = np.concatenate(self._iterations), np.concatenate(self._seconds)
            kept = np.diff(self._trace.next_kept(iterations), append=-1) != 0
            self._iterations, self._seconds = [iterations[kept]], [seconds[kept]]
            self._held = int(kept.sum())

    def finish(self) -> Priced:
        timing = self._clock.finish()
        self._take_times()
        return Priced(timing, np.concatenate(self._iterations), np.concatenate(self._seconds))


def _whole_topology(root: Root, topology: Topology) -> Topology:
    """The same run on one rank, which is never run: it only names the messages."""
    settings, sampler = topology.settings, topology.supplies.sampler
    spec = spec_for(settings)
    # A user's sampler remembers its last window. A compiled one may have focused on a shard.
    if sampler is not None and not isinstance(sampler, OwnSampler):
        factory = run_sampler(root.problem, settings)
        sampler = factory() if factory else None
    supplies = Supplies(root.tables(settings, spec), sampler)
    exchange = make_exchange(root.alone, None)
    return Topology(exchange, root.whole_layout, settings, spec.primitives, supplies)
