"""The driver of events on the clock of the link model, where the seed repeats a run exactly.

Rank 0 plays every node, and the other ranks only wait for it. It checks the error at counts of
updates that are fixed beforehand, so this machine's speed changes nothing in the result.
"""

from time import perf_counter

import _mpigossip as core
import numpy as np

from mpigossip.engine.events import trace_of
from mpigossip.engine.run import Driver, Run, Window
from mpigossip.engine.turns import TraceRow
from mpigossip.exchange.meter import LOOP
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option

_CHECKS = 256  # the error is checked whenever the updates have grown by one part in so many
_SLICE_SECONDS = 0.1  # after which the other ranks hear of the progress, and may stop the run


class ModelledEvents(Driver):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._rows = [TraceRow(0, run.error)]
        self._model_seconds = [0.0]  # at each of those rows
        run.world.on_root(self._set_up)

    def _set_up(self) -> None:
        """On rank 0. Builds the compiled simulation of the nodes' turns."""
        from _mpigossip_links import DualTurns, Router

        problem, settings = self.run.job.problem, self.run.settings
        assert problem.links is not None
        self._links = links = problem.links
        self._edges = edges = problem.graph.edges
        self._initial = initial = self.run.job.units(settings).enter(problem.initial)
        size = settings.payload or initial[0].nbytes
        random = np.random.default_rng(settings.seed)
        self._turns = DualTurns(links, Router(links), edges, initial, size, settings.drop, random)
        is_limited = np.isfinite(links.bandwidth).all() or np.isfinite(links.access).all()
        if len(edges) and not (self._turns.has_latency or is_limited or links.compute.all()):
            raise InputError(
                f"on {links.name} a message takes no time, so the clock of {settings.method} would "
                f"stand still; give the links a latency, or the nodes {option('compute', 'TIME')}"
            )
        if settings.max_iterations is not None:
            self._turns.most_updates = settings.max_iterations

    def iterate(self, world: World) -> str:
        run, verdict = self.run, self.run.monitor.verdict(0)
        while verdict is None:
            before = run.iteration
            verdict, run.iteration = world.from_root(self._run_slice)
            run.notify(Window(range(before, run.iteration)))
            if any(world.collect_everywhere(run.should_stop())):
                verdict = verdict or "signal"
        return verdict

    def _run_slice(self) -> tuple[str | None, int]:
        """On rank 0. Simulates for a moment. Returns any verdict, and the updates so far."""
        run, turns, meter = self.run, self._turns, self.run.meter
        due, verdict = perf_counter() + _SLICE_SECONDS, None
        while verdict is None and perf_counter() < due:
            meter.start_window()
            until_check = max(1, len(self._edges) // 8, turns.updates // _CHECKS)
            turns.run_until(min(turns.updates + until_check, turns.most_updates))
            squared = run.reference.squared_error(self._estimates())
            run.error = run.monitor.accept(turns.updates, np.array([squared]))
            meter.end_window()
            node_bytes = turns.messages * self._initial[0].nbytes
            row = TraceRow(turns.updates, run.error, meter.seconds[LOOP], node_bytes=node_bytes)
            self._rows.append(row)
            self._model_seconds.append(turns.last_arrival)
            verdict = run.monitor.verdict(turns.updates)
        return verdict, turns.updates

    def _estimates(self) -> Floats:
        """The nodes' values, as the flows that the edges' owners hold would make them."""
        x = self._initial.copy()
        core.add_advice(self._edges, np.ascontiguousarray(self._turns.flows_owned), x)
        return x

    def gather(self, world: World) -> dict[str, Array]:
        if not world.is_root:
            return {}
        from mpigossip.engine.summary import add_timing
        from mpigossip.links.clock import ModelTiming

        run, turns = self.run, self._turns
        run.trace = trace_of(self._rows, run.reference)
        run.trace["model_seconds"] = np.array(self._model_seconds)
        run.summary["lost_nodes"] = 0
        if not world.alone:
            run.notes.append(
                "on the model's clock, rank 0 plays every node, so nothing was sent between ranks"
            )
        carried = np.rint(turns.link_bytes())
        no_waits = np.zeros(len(self._initial))  # no node ever waits for another
        add_timing(
            run, ModelTiming(self._links, turns.last_arrival, turns.messages, carried, no_waits)
        )
        return {"x": self._estimates(), "duals": turns.flows_owned.copy()}
