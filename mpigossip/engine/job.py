"""The life cycle of a run: set up, iterate under a watchdog, gather, and sum up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from mpigossip.engine.loop import Controls, Loop
from mpigossip.engine.progress import stage
from mpigossip.engine.scheduled import ScheduledLoop
from mpigossip.engine.setup import Setup
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.interface import open_exchange
from mpigossip.exchange.timeline import Recorder
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings
from mpigossip.results.cost import Reading
from mpigossip.results.result import Result, make_result
from mpigossip.support.errors import option, resume_command

if TYPE_CHECKING:
    from mpigossip.results.checkpoint import Checkpoint


class Job(Setup):
    """One problem laid out on the ranks, ready to be solved any number of times."""

    def solve(
        self,
        settings: Settings,
        *,
        resumed: Checkpoint | None = None,
        progress: bool = False,
        should_stop: Callable[[], bool] | None = None,
        checked: bool = False,
    ) -> Result:
        """`settings` must be resolved. The keywords are those of `Controls`.

        In a `checked` run, an error of a user's method on one rank is raised on all of them.
        """
        world = self.world
        self.require_ranks(settings)
        with (
            watch_set_up(world, settings.timeout) as watchdog,
            open_exchange(world, settings.exchange) as exchange,
        ):
            controls = Controls(watchdog, should_stop or bool, progress, checked, resumed)
            with stage("dealing out the values", progress and world.is_root):
                if settings.audit:
                    from mpigossip.exchange.audit import audit

                    audit(world, exchange.meter)
                recorder = Recorder(world, exchange.meter) if settings.timeline else None
                loop = self._loop_class(settings)(self, exchange, settings, controls)
            with watchdog.following(loop.pulse, partial(_describe_timeout, loop)):
                while (result := loop.persevere(partial(_attempt, loop, recorder))) is None:
                    pass
            return result

    def _loop_class(self, settings: Settings) -> type[Loop]:
        if spec_for(settings).scheduled:
            return ScheduledLoop
        # Every rank pays for an import, so it is made only if it is needed.
        if self.outline.links:
            from mpigossip.engine.modelled import ModelledLoop

            return ModelledLoop
        from mpigossip.engine.asynchronous import AsynchronousLoop

        return AsynchronousLoop


def _attempt(loop: Loop, recorder: Recorder | None, world: World) -> Result | None:
    if (reason := loop.iterate(world)) is None:
        return None
    loop.gather(world)
    rank, exchange = loop.world.rank, loop.exchange
    readings = world.collect(Reading.of(rank, exchange.meter, exchange.undone))

    def sum_up() -> Result:
        from mpigossip.engine.assemble import assemble

        return assemble(loop.end(reason, readings), readings, tracks)

    with loop.controls.watchdog.relaxed():
        tracks = dict(world.collect((rank, recorder.track()))) if recorder else {}
        whole = world.on_root(sum_up)
        summary = world.share(whole._summary if whole else None)
    return whole or make_result(summary)


def _describe_timeout(loop: Loop) -> str:
    folder = loop.settings.checkpoint
    then = f", then use {resume_command(folder)}" if folder else ""
    return (
        f"{loop.whereabouts()}; a rank has stopped or a link is down: check the hosts or raise "
        f"{option('timeout')}{then}"
    )
