"""One problem laid out on the ranks, ready to be solved any number of times."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpigossip.engine.progress import stage
from mpigossip.engine.run import Run
from mpigossip.engine.setup import Setup
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.interface import open_exchange
from mpigossip.exchange.timeline import Recorder
from mpigossip.options.table import Settings
from mpigossip.results.result import Result

if TYPE_CHECKING:
    from mpigossip.results.checkpoint import Checkpoint


class Job(Setup):
    def solve(
        self,
        settings: Settings,
        *,
        resumed: Checkpoint | None = None,
        progress: bool = False,
        should_stop: Callable[[], bool] | None = None,
    ) -> Result:
        """`settings` must be resolved. `resumed` is given on rank 0."""
        world = self.world
        kind: type[Run | AsynchronousRun] = Run
        if settings.method == "async":  # every rank pays for an import, so only if it is needed
            from mpigossip.engine.asynchronous import AsynchronousRun

            kind = AsynchronousRun
        self.require_ranks(settings)
        with open_exchange(world, settings.exchange) as exchange:
            laying_out = stage("dealing out the values", progress and world.is_root)
            with watch_set_up(world, settings.timeout), laying_out:
                if settings.audit:
                    from mpigossip.exchange.audit import audit

                    audit(world, exchange.meter)
                recorder = Recorder(world, exchange.meter) if settings.timeline else None
                run = kind(self, exchange, settings, resumed)
            return run.complete(recorder, progress, should_stop or (lambda: False))
