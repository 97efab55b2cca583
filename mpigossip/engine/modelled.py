"""The asynchronous loop on the clock of the link model, where the seed repeats it."""

from time import perf_counter
from typing import TYPE_CHECKING

import _mpigossip as core
import numpy as np

from mpigossip.engine.loop import Controls, Loop
from mpigossip.engine.monitor import Monitor
from mpigossip.engine.setup import Setup
from mpigossip.engine.trace import with_dual_objective
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import LOOP
from mpigossip.exchange.world import World
from mpigossip.links.messages import whole_bytes
from mpigossip.options.table import Settings
from mpigossip.results.cost import Reading
from mpigossip.support.arrays import Floats

if TYPE_CHECKING:
    from mpigossip.engine.assemble import Ending

_CHECKS = 256  # of the error, while the updates grow by a factor of e
_SLICE_SECONDS = 0.1  # after which the other ranks hear of the progress, and may stop the run


class ModelledLoop(Loop):
    """Rank 0 plays every node. It checks the error at counts of updates that no timing changes."""

    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, controls: Controls
    ) -> None:
        super().__init__(setup, exchange, settings, controls)
        patience = 100 + 20 * setup.layout.overview.edges / (1 - settings.drop) ** 2
        self._monitor, self._updates = Monitor(self.reference, settings, patience), 0
        # The columns of the trace but the dual objective, and then the model's seconds.
        self._rows = [[0, self._monitor.error, 0, 0, 0, 0]]
        self.world.on_root(self._begin)

    def _begin(self) -> None:
        from mpigossip.links.asynchronous import dual_turns

        root, settings = self.setup.root, self.settings
        assert root.problem.links is not None
        self._links, self._edges = root.problem.links, root.problem.graph.edges
        self._initial = root.units(self.spec).enter(root.problem.initial)
        self._turns = dual_turns(self._links, self._edges, self._initial, settings)

    def pulse(self) -> object:
        return self._updates

    def whereabouts(self) -> str:
        return f"after update {self._updates:,}"

    def iterate(self, world: World) -> str:
        verdict = self._monitor.verdict(0)
        self.report(0, self._monitor.error)
        while verdict is None:
            verdict, self._updates = world.from_root(self._run_slice)
            if any(world.collect_everywhere(self.controls.should_stop())):
                verdict = verdict or "signal"
        return verdict

    def _run_slice(self) -> tuple[str | None, int]:
        turns, monitor, reference = self._turns, self._monitor, self.reference
        meter, due, verdict = self.exchange.meter, perf_counter() + _SLICE_SECONDS, None
        while verdict is None and perf_counter() < due:
            meter.start_window()
            pause = max(1, len(self._edges) // 8, turns.updates // _CHECKS)
            turns.run_until(min(turns.updates + pause, turns.most_updates))
            x = self._estimates()
            squared = core.squared_error(x, reference.origins, reference.targets, reference.scale)
            monitor.accept(turns.updates, np.array([squared]))
            meter.end_window()
            meter.node_traffic[:] = turns.messages, turns.messages * x[0].nbytes
            costs = meter.seconds[LOOP], 0, meter.node_traffic[1], turns.last_arrival
            self._rows.append([turns.updates, monitor.error, *costs])
            verdict = monitor.verdict(turns.updates)
        self.report(turns.updates, monitor.error)
        return verdict, turns.updates

    def _estimates(self) -> Floats:
        x = self._initial.copy()
        core.add_advice(self._edges, np.ascontiguousarray(self._turns.flows_owned), x)
        return x

    def gather(self, world: World) -> None:
        """Rank 0 has it all."""

    def end(self, reason: str, readings: list[Reading]) -> "Ending":
        from mpigossip.engine.assemble import Ending
        from mpigossip.engine.pricing import Priced
        from mpigossip.links.clock import ModelTiming

        root, turns, rows = self.setup.root, self._turns, np.array(self._rows)
        carried, no_waits = whole_bytes(turns.link_bytes()), np.zeros(len(self._initial))
        timing = ModelTiming(self._links, turns.last_arrival, turns.messages, carried, no_waits)
        scale = self.settings.byte_scale(root.problem.dim)
        note = "on the model's clock, rank 0 plays every node, so nothing was sent between ranks"
        return Ending(
            root.scene(),
            root.problem,
            root.units(self.spec),
            self.settings,
            reason,
            turns.updates,
            self._monitor.error,
            {"x": self._estimates(), "duals": turns.flows_owned.copy()},
            with_dual_objective(rows[:, :-1], self.reference.initial_error),
            [] if self.world.alone else [note],
            priced=Priced(timing, rows[:, [0, -1, -2]] * (1, 1, scale)),
        )
