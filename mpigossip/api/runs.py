"""The two calls that run gossip from start to finish."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.library import fault_tolerance, request_monitoring
from mpigossip.exchange.world import World, open_world
from mpigossip.options.table import Settings, require_known, signature_with_options
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.result import Result
from mpigossip.support.errors import InputError, announce, on_command_line

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mpigossip.problem.problem import Problem
    from mpigossip.problem.streaming import Streaming
    from mpigossip.results.checkpoint import Checkpoint

PathLike = str | os.PathLike[str]


def run(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Result:
    """Averages `values` over `graph` by gossip, and meters what that costs.

    Every rank of `comm` must call it. Only rank 0's graph, values and options are read.

    Args:
        graph: A family such as "ring:30", a file, a networkx graph, an adjacency matrix, or a list
            of edges. By default it is a ring with a node for each rank.
        values: An array with a row for each node, a mapping from nodes, a file, "index" or
            "random".
        comm: An mpi4py communicator; by default `COMM_WORLD`.
        verbose: Whether to print notes and progress to stderr.
        should_stop: When it returns true on any rank, the run ends after its current window.
        **options: Those of `python -m mpigossip run`, such as `tau=4` or `max_iterations=100`.
            `method` may also be a `Method` or its class, and `sampler` a function
            `(edges, rng, iteration)` that returns row numbers of `edges`.

    Returns:
        The result. Its figures are on every rank, and its arrays on rank 0.

    Raises:
        InputError: On every rank, if the input is bad.
        TimeoutError: If a single process makes no progress for `timeout` seconds.

    Example:
        ```python
        result = mpigossip.run("grid:4x5", tau=4, tol=1e-6)
        print(result.iterations, result.values[0])
        ```
    """
    require_known("run", options)
    require_not_importing()
    options |= {"graph": graph, "values": values}

    def load() -> Problem:
        from mpigossip.problem.problem import load_problem

        return load_problem(options, settings.seed, world.size, streaming)

    with open_job(comm, options) as world:
        settings, streaming = world.from_root(lambda: Settings.of(options)), _streaming(world)
        with (
            watch_set_up(world, settings.timeout),
            stage("reading the input", verbose and world.is_root),
        ):
            problem = world.on_root(load)
        return _execute(world, problem, settings, options, None, verbose, should_stop)


run.__signature__ = signature_with_options(run)  # type: ignore[attr-defined]


def resume(
    folder: PathLike,
    /,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
    **changes: Any,
) -> Result:
    """Continues the run checkpointed in `folder`, on any number of ranks.

    Args:
        folder: The folder that was given to `run` as `checkpoint`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `run`.
        **changes: Options of `run`. Those that fix the iterates cannot change. A checkpoint never
            loads code, so a `method` or `sampler` of your own must be given again.

    Example:
        ```python
        mpigossip.run("ring:30", checkpoint="saved", max_iterations=100)
        result = mpigossip.resume("saved", tol=1e-6)
        ```
    """
    require_not_importing()

    def reopen() -> tuple[Checkpoint, Settings]:
        from mpigossip.engine.resumption import reopen

        return reopen(folder, changes, streaming)

    with open_job(comm, changes) as world:
        streaming = _streaming(world)
        with stage("reading the checkpoint", verbose and world.is_root):
            resumed, settings = world.on_root(reopen) or (None, None)
        problem = resumed.problem if resumed else None
        moved = settings is not None and settings.checkpoint != os.path.abspath(folder)
        settings = world.share(settings)
        return _execute(world, problem, settings, changes, resumed, verbose, should_stop, moved)


def open_job(comm: Any, options: dict[str, Any]) -> AbstractContextManager[World]:
    if options.get("audit"):
        request_monitoring()
    return open_world(comm)


def _streaming(world: World) -> Streaming | None:
    """Only the command line can do without whole arrays: a Result in Python has them."""
    if world.alone or not on_command_line() or not (hosts := world.collect(os.uname().nodename)):
        return None
    from mpigossip.problem.streaming import Streaming

    return Streaming(world.size, hosts.count(hosts[0]) / world.size)


def _execute(
    world: World,
    problem: Problem | None,
    asked: Settings,
    options: dict[str, Any],
    resumed: Checkpoint | None,
    verbose: bool,
    should_stop: Callable[[], bool] | None,
    new_checkpoint_folder: bool = True,
) -> Result:
    def check() -> Settings:
        from mpigossip.engine.checks import claim_folders, resolve

        assert problem is not None
        settings = resolve(asked, problem)
        claim_folders(settings, new_checkpoint_folder)
        return settings

    with watch_set_up(world, asked.timeout), stage("making the shards", verbose and world.is_root):
        settings = world.from_root(check)
        job = Job(world, problem, settings.partition, options)
    if world.is_root:
        announce(job.notes(), verbose)
    result = job.solve(settings, resumed=resumed, progress=verbose, should_stop=should_stop)
    if settings.method == "async" and fault_tolerance().enabled:
        world.disband()
    recorded = settings.record and job.sampler_factory(replace(settings, schedule=None))

    def save() -> None:
        from mpigossip.results.folder import save_run

        assert settings.out
        save_run(settings.out, result, problem, settings, recorded or None)

    # A run that was stopped to be resumed leaves --out free for the job that finishes it.
    if settings.out and not (result.reason == "signal" and settings.checkpoint):
        try:
            with (
                watch_set_up(world, settings.timeout),
                stage("writing the results", verbose and world.is_root),
            ):
                world.on_root(save)
        except InputError as error:
            error.result = result
            raise
    return result
