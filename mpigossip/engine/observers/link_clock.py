"""Gives what a run's nodes send and compute to the clock of the link model, on rank 0."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mpigossip.engine.observers.trace import MOST_ROWS, stride_at
from mpigossip.engine.run import Observer, Run, Window
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.network.primitives.send import unpack_mask
from mpigossip.network.python_samplers import OwnSampler
from mpigossip.network.topology import Log, Topology, Work
from mpigossip.support.arrays import Offsets


class LinkClock(Observer):
    """It must follow the trace, to which it adds the model's seconds."""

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
        # Rows of the iterations done, their seconds and their bytes.
        self._history, self._held = [np.zeros((1, 3))], 0
        self._copied: list[int] = []  # the iterations that the trace has besides its multiples

    def _replay(self, log: Log, work: list[Work], window: Window) -> None:
        # A gradient is no collective, so each rank may have taken its own number between two calls.
        workers: dict[int, dict[int, list[Offsets]]] = defaultdict(lambda: defaultdict(list))
        for calls_before, iteration, nodes in work:
            workers[calls_before][iteration].append(nodes)
        for place in range(len(log) + 1):
            for iteration, groups in sorted(workers.pop(place, {}).items()):
                self._clock.work(iteration, np.concatenate(groups))
            if place < len(log):
                call, iterations = log[place]
                self._whole[call.primitive].tell(self._clock, call, iterations)
        self._copied += [copy.iteration for copy in window.copies]
        self._take_history()

    def _take_history(self) -> None:
        rows = self._clock.take_history()
        rows[:, 0] += 1
        self._history.append(rows)
        self._held += 1 + len(rows)
        if self._held > 2 * MOST_ROWS:  # keep only the last row before each row of the trace
            history, iteration = np.concatenate(self._history), self.run.iteration
            traced = np.union1d(np.arange(0, iteration, stride_at(iteration)), self._copied)
            kept = np.diff(np.searchsorted(traced, history[:, 0]), append=-1) != 0
            self._history, self._held = [history[kept]], int(kept.sum())

    def finish(self, world: World) -> None:
        world.on_root(self._report)

    def _report(self) -> None:
        from mpigossip.engine.summary import add_timing

        run, timing = self.run, self._clock.finish()
        self._take_history()
        history = np.concatenate(self._history)
        rows = history[np.searchsorted(history[:, 0], run.trace["iteration"], "right") - 1]
        rows[-1] = history[-1]  # which has the method's `start`, even if no iteration followed
        run.trace["model_seconds"] = rows[:, 1]
        # The meter counts an allreduce as a tree, which sends the least. The clock knows better.
        scale = run.settings.byte_scale(run.job.problem.dim)
        run.trace["node_bytes"] = np.maximum(run.trace["node_bytes"], rows[:, 2] / scale)
        add_timing(run, timing)


def _gather_log(topology: Topology) -> tuple[Log, list[Work]]:
    """Collective. Empties the ranks' logs. On rank 0, those returned cover the whole graph."""
    log, work, layout = topology.log or [], topology.work, topology.layout
    topology.clear_log()
    masked = {place: call.where for place, (call, _) in enumerate(log) if call.where is not None}
    if masked and not topology.world.alone:
        masks = np.column_stack([unpack_mask(bits, layout.arcs) for bits in masked.values()])
        whole = layout.gather({"arc_masks": masks}).get("arc_masks")
        for place, mask in zip(masked, () if whole is None else whole.T, strict=False):
            call, iterations = log[place]
            log[place] = call._replace(where=np.packbits(mask).tobytes()), iterations
    return log, [each for of_rank in topology.world.collect(work) for each in of_rank]


def _whole_topology(run: Run) -> Topology:
    """The same run on one rank. It never runs, but only names the messages."""
    from mpigossip.network.samplers import run_sampler

    job, settings, sampler = run.job, run.settings, run.state.topology.sampler
    attempts = None
    # A user's sampler remembers its last window. A compiled one may have focused on a shard.
    if isinstance(sampler, OwnSampler):
        attempts = sampler.attempts
    elif sampler is not None:
        reliable = replace(settings, drop=0.0, drop_length=1)
        failing, working = (run_sampler(job.problem, each) for each in (settings, reliable))
        assert failing and working
        sampler, attempts = failing(), working().draw
    exchange, tables = Exchange(run.world.of_this_rank()), job.tables(settings)
    whole = Topology(exchange, job.whole_layout, settings, run.spec.primitives, tables, sampler)
    whole.attempts = attempts
    return whole
