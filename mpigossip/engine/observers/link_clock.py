"""Gives what a run's nodes send and compute to the clock of the link model, on rank 0."""

from dataclasses import replace

import numpy as np

from mpigossip.engine.observers.trace import MOST_ROWS, stride_at
from mpigossip.engine.run import Observer, Run, Window
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.network.layout import Layout
from mpigossip.network.primitives.gradient import Gradient
from mpigossip.network.primitives.send import unpack_mask
from mpigossip.network.python_samplers import OwnSampler
from mpigossip.network.schedule import AnySampler
from mpigossip.network.topology import Log, Topology
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array

# The nodes that took gradients, by how many collective calls came before and in which iteration.
Work = dict[tuple[int, int], list[Array]]
# The columns of the clock's history: the iterations that are over, and the seconds and bytes then.
_DONE, _SECONDS, _BYTES = range(3)


class LinkClock(Observer):
    """After each window, it takes the log of the method's calls, and replays it on the clock.

    It must come after the trace among the observers, as it adds the model's seconds to that.
    """

    needs_log = True

    def after_window(self, window: Window) -> None:
        world = self.run.world
        with self.run.rank_0_at_work():
            log, work = _gather_log(self.run.state.topology)
            if not window.iterations:
                world.on_root(self._set_up)
            world.on_root(lambda: self._replay(log, work, window))

    def _set_up(self) -> None:
        from mpigossip.links.clock import Clock

        problem, settings = self.run.job.problem, self.run.settings
        assert problem.links is not None
        scale = settings.byte_scale(problem.dim)
        self._clock = Clock(problem.links, scale, per_gradient=problem.objective is not None)
        self._whole = _whole_topology(self.run)
        self._history = [np.zeros((1, 3))]  # in blocks of rows
        self._held = 0  # about how many rows and blocks those are
        self._copied: list[int] = []  # with an objective, the trace has these iterations

    def _replay(self, log: Log, work: Work, window: Window) -> None:
        """On rank 0. Gives the clock each call's messages, and the work between, in their order."""
        pending = sorted(work, reverse=True)
        for place in range(len(log) + 1):
            while pending and pending[-1][0] == place:
                _, iteration = pending.pop()
                self._clock.work(iteration, np.concatenate(work[place, iteration]))
            if place < len(log):
                call, iterations = log[place]
                self._whole[call.primitive].tell(self._clock, call, iterations)
        self._copied += [copy.iteration for copy in window.copies]
        self._take_history()

    def _take_history(self) -> None:
        """Moves the clock's new rows into the history, and thins that out if it has grown long."""
        rows = self._clock.take_history()
        rows[:, _DONE] += 1  # the clock counts iterations from 0
        self._history.append(rows)
        self._held += 1 + len(rows)
        if self._held > 2 * MOST_ROWS:  # keep only the last row before each row of the trace
            history, iteration = np.concatenate(self._history), self.run.iteration
            traced = np.union1d(np.arange(0, iteration, stride_at(iteration)), self._copied)
            kept = np.diff(np.searchsorted(traced, history[:, _DONE]), append=-1) != 0
            self._history, self._held = [history[kept]], int(kept.sum())

    def finish(self, world: World) -> None:
        world.on_root(self._report)

    def _report(self) -> None:
        from mpigossip.engine.summary import add_timing

        run, timing = self.run, self._clock.finish()
        self._take_history()
        history = np.concatenate(self._history)
        # An iteration that sent nothing has no row, so it takes the last one before it.
        rows = history[np.searchsorted(history[:, _DONE], run.trace["iteration"], "right") - 1]
        rows[-1] = history[-1]  # which has the method's `start`, even if no iteration followed
        run.trace["model_seconds"] = rows[:, _SECONDS]
        # The meter counts an allreduce as a tree, which sends the least. The clock knows better.
        scale = run.settings.byte_scale(run.job.problem.dim)
        run.trace["node_bytes"] = np.maximum(run.trace["node_bytes"], rows[:, _BYTES] / scale)
        add_timing(run, timing)


def _gather_log(topology: Topology) -> tuple[Log, Work]:
    """Collective. Empties the ranks' logs. On rank 0, it returns them for the whole graph.

    All ranks make the same collective calls, so rank 0's stand for all, once they have the whole
    masks. A gradient is no collective, so each rank may take its own number between two calls.
    """
    log: Log = []
    gradients = []
    for call, iterations in topology.take_log():
        if call.primitive is Gradient:
            gradients.append(((len(log), iterations.start), topology[Gradient].workers(call)))
        else:
            log.append((call, iterations))
    if not topology.world.alone:
        _join_masks(log, topology.layout)
    work: Work = {}
    for of_rank in topology.world.collect(gradients):
        for moment, nodes in of_rank:
            work.setdefault(moment, []).append(nodes)
    return log, work


def _join_masks(log: Log, layout: Layout) -> None:
    """Collective. In rank 0's log, each mask of its own arcs becomes one of all the arcs."""
    masked = {place: call.where for place, (call, _) in enumerate(log) if call.where is not None}
    if not masked:
        return
    masks = np.column_stack([unpack_mask(bits, layout.arcs) for bits in masked.values()])
    if whole := layout.gather({"arc_masks": masks}):
        for place, mask in zip(masked, whole["arc_masks"].T, strict=True):
            call, iterations = log[place]
            log[place] = call._replace(where=np.packbits(mask).tobytes()), iterations


def _whole_topology(run: Run) -> Topology:
    """On rank 0. The topology that the run would have on one rank.

    It never runs. Its primitives only list the messages between nodes that a logged call stands
    for. A failed link takes time too, so they also need the `attempts`: the samples as they would
    be if no link failed.
    """
    from mpigossip.network.samplers import run_sampler

    def new_sampler(settings: Settings) -> AnySampler:
        factory = run_sampler(run.job.problem, settings)
        assert factory
        return factory()

    job, settings, sampler = run.job, run.settings, run.state.topology.sampler
    attempts = None
    # A user's sampler remembers its last window, so it can be asked again. A compiled one may
    # draw only for rank 0's shard, so a new one is made.
    if isinstance(sampler, OwnSampler):
        attempts = sampler.attempts
    elif sampler is not None:
        sampler = new_sampler(settings)
        if settings.drop:
            attempts = new_sampler(replace(settings, drop=0.0, drop_length=1)).draw
    exchange, tables = Exchange(run.world.of_this_rank()), job.tables(settings)
    whole = Topology(exchange, job.whole_layout, settings, run.spec.primitives, tables, sampler)
    whole.attempts = attempts
    return whole
