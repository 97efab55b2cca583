"""Gives a run's messages to the clock of the link model, on rank 0."""

from dataclasses import dataclass, replace

import numpy as np

from mpigossip.engine.root import Root
from mpigossip.engine.trace import MOST_ROWS, Trace
from mpigossip.exchange.interface import make_exchange
from mpigossip.links.clock import Clock, ModelTiming
from mpigossip.methods.registry import spec_for
from mpigossip.network.sampling.own import OwnSampler
from mpigossip.network.sampling.samplers import run_sampler
from mpigossip.network.stream import replay
from mpigossip.network.topology import Log, Supplies, Topology, Work
from mpigossip.support.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Priced:
    """What the model says of a run. `history` has rows of iterations done, seconds and bytes."""

    timing: ModelTiming
    history: Floats

    def after(self, iterations: Array) -> Floats:
        """The seconds and bytes of the trace's rows. The last has all, even with no iterations."""
        history = np.vstack((np.zeros(3), self.history))
        rows = history[np.searchsorted(history[:, 0], iterations, "right") - 1]
        rows[-1] = history[-1]
        return rows[:, 1:].T


class Pricing:
    def __init__(self, root: Root, topology: Topology, trace: Trace) -> None:
        problem = root.problem
        assert problem.links is not None
        scale = topology.settings.byte_scale(problem.dim)
        self._clock = Clock(problem.links, scale, per_gradient=problem.objective is not None)
        self._trace, self._whole = trace, _whole_topology(root, topology)
        self._history, self._held = [np.empty((0, 3))], 0

    def price(self, log: Log, work: list[Work]) -> None:
        replay(log, work, self._whole, self._clock)
        self._take_history()

    def _take_history(self) -> None:
        self._history.append(self._clock.take_history() + np.array([1, 0, 0]))
        self._held += 1 + len(self._history[-1])
        if self._held > 2 * MOST_ROWS:  # keep only the last row before each row of the trace
            history = np.concatenate(self._history)
            kept = np.diff(self._trace.next_kept(history[:, 0].astype(int)), append=-1) != 0
            self._history, self._held = [history[kept]], int(kept.sum())

    def finish(self) -> Priced:
        timing = self._clock.finish()
        self._take_history()
        return Priced(timing, np.concatenate(self._history))


def _whole_topology(root: Root, topology: Topology) -> Topology:
    """The same run on one rank, which is never run: it only names the messages."""
    settings, spec = topology.settings, spec_for(topology.settings)
    sampler, attempts = topology.supplies.sampler, None
    # A user's sampler remembers its last window. A compiled one may have focused on a shard.
    if isinstance(sampler, OwnSampler):
        attempts = sampler.attempts
    elif sampler is not None:
        reliable = replace(settings, drop=0.0, drop_length=1)
        factories = run_sampler(root.problem, settings), run_sampler(root.problem, reliable)
        assert factories[0] and factories[1]
        sampler, attempts = factories[0](), factories[1]().draw
    supplies = Supplies(root.tables(settings, spec), sampler, attempts=attempts)
    exchange = make_exchange(root.alone, None)
    layout = topology.layout if topology.world.alone else root.whole_layout
    return Topology(exchange, layout, settings, spec.primitives, supplies)
