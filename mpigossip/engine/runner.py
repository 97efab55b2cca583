"""The life of a run: it picks the driver and the observers, iterates, and makes the result."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.run import Driver, Run
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.interface import open_exchange
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.options.table import Settings
from mpigossip.results.result import Result, make_result
from mpigossip.support.errors import InputError, option, resume_command

if TYPE_CHECKING:
    from mpigossip.results.checkpoint import Checkpoint


def never_stop() -> bool:
    return False


def solve(
    job: Job,
    settings: Settings,
    *,
    should_stop: Callable[[], bool] | None = None,
    verbose: bool = False,
    check_every_step: bool = False,
    resumed: Checkpoint | None = None,
) -> Result:
    """Collective. Runs a method on the job's problem.

    Args:
        settings: With every open choice made, as `Job.resolve` returns them.
        should_stop: When it returns true on any rank, the run ends after its window.
        verbose: Whether rank 0 prints the progress.
        check_every_step: Whether an error of a user's method on one rank is raised on them all.
            That adds a collective to each of its calls.
        resumed: On rank 0, the checkpoint to go on from.
    """
    world = job.world
    verbose = verbose and world.is_root
    _require_ranks(job, settings)
    with (
        watch(world, settings.timeout) as watchdog,
        open_exchange(world, settings.exchange) as exchange,
    ):
        with stage("dealing out the values", verbose):
            if settings.audit:
                from mpigossip.exchange.tracing import audit

                audit(world, exchange.meter)
            should_stop = should_stop or never_stop
            run = Run(
                job, settings, exchange, watchdog, should_stop, verbose, check_every_step, resumed
            )
            run.observers = [_load(name)(run) for name in _observers_of(run)]
            driver: Driver = _load(_driver_of(run))(run)
        with watchdog.following(driver.pulse, partial(_describe_timeout, run)):
            if not driver.outlives_ranks:
                return _drive(driver, world)
            from mpigossip.exchange.asynchronous import until_survivors_succeed

            return until_survivors_succeed(world, partial(_drive, driver))


def _require_ranks(job: Job, settings: Settings) -> None:
    """The ranks that `fail` and `slow` name must exist, and some rank with nodes must survive."""
    for name in ("slow", "fail"):
        highest = max(getattr(settings, name) or [0])
        if highest >= job.world.size:
            fault = (
                f"{option(name)} names rank {highest}, and the job's ranks are 0 to "
                f"{job.world.size - 1}; name one of those, or launch more"
            )
            raise_on_every_rank(InputError(fault))
    ranks_with_nodes = job.layout.overview.node_counts.nonzero()[0]
    if set(ranks_with_nodes).issubset(settings.fail or ()):
        fault = f"{option('fail')} names every rank that has nodes; let one survive"
        raise_on_every_rank(InputError(fault))


def _driver_of(run: Run) -> str:
    """The name of the run's driver, as `_load` takes it."""
    if run.spec.scheduled:
        return "lockstep.Lockstep"
    return "modelled_events.ModelledEvents" if "links" in run.job.inputs else "events.Events"


def _observers_of(run: Run) -> list[str]:
    """The names of the run's observers, in the order in which they are called.

    A driver of events keeps its own trace, and has its own clock of the links.
    """
    inputs, in_lockstep = run.job.inputs, run.spec.scheduled
    wanted = {
        "observers.trace.Trace": in_lockstep,
        "observers.link_clock.LinkClock": in_lockstep and "links" in inputs,
        "observers.metrics.Metrics": "metrics" in inputs or "objective" in inputs,
        "observers.trace.Timeline": run.settings.timeline,
        "observers.trace.Progress": run.verbose,
        "observers.checkpointer.Checkpointer": run.settings.checkpoint,
    }
    return [name for name in wanted if wanted[name]]


def _load(name: str) -> Any:
    """The class with a name such as "lockstep.Lockstep", from that module of the engine.

    Every rank pays for each import at every launch, so a run imports only the parts that it uses.
    """
    module, _, kind = name.rpartition(".")
    return getattr(import_module(f"mpigossip.engine.{module}"), kind)


def _drive(driver: Driver, world: World) -> Result:
    """Collective. Iterates to the end, and makes the result. Only the root's has the arrays.

    If a rank dies meanwhile, and the driver outlives that, the survivors call this again.
    """
    run, reason = driver.run, None
    while reason is None:
        reason = driver.iterate(world)
    state = driver.gather(world)
    readings = run.read_meters(world)

    def sum_up() -> Result:
        from mpigossip.engine.summary import make_run_result

        return make_run_result(run, reason, state, readings)

    with run.watchdog.relaxed():
        for observer in run.observers:
            observer.finish(world)
        whole = world.on_root(sum_up)
        summary = world.share(whole._summary if whole else None)
    return whole or make_result(summary)


def _describe_timeout(run: Run) -> str:
    """The end of the watchdog's message, which says where the run stood and what to do."""
    folder = run.settings.checkpoint
    then = f", then use {resume_command(folder)}" if folder else ""
    return (
        f"after iteration {run.iteration:,}; a rank has stopped or a link is down: check the hosts "
        f"or raise {option('timeout')}{then}"
    )
