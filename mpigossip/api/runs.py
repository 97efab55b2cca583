"""The two calls that run gossip from start to finish."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.library import fault_tolerance, request_monitoring
from mpigossip.exchange.world import World, open_world
from mpigossip.methods.registry import spec_for
from mpigossip.options.request import Request, require_known, signature_with_options
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Inputs, Settings
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.result import Result
from mpigossip.support.errors import Caution, InputError, announce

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
            `(edges, rng, iteration)` that returns row numbers of `edges`. `metrics` is a dict of
            functions, each of which takes all the values and returns a number.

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
    with open_job(comm, options) as world:
        keywords = options | {"graph": graph, "values": values}
        return run_on(Caller(world, keywords, verbose, should_stop))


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
            loads code, so a `method`, `sampler`, `objective` or `metrics` of your own must be
            given again.

    Example:
        ```python
        mpigossip.run("ring:30", checkpoint="saved", max_iterations=100)
        result = mpigossip.resume("saved", tol=1e-6)
        ```
    """
    require_not_importing()
    with open_job(comm, changes) as world:
        return resume_on(Caller(world, changes, verbose, should_stop), folder)


def open_job(comm: Any, keywords: Keywords) -> AbstractContextManager[World]:
    if keywords.get("audit"):
        request_monitoring()
    return open_world(comm)


@dataclass(frozen=True)
class Caller:
    """One rank's call of a run. Only rank 0's keywords are read, except to find a user's code."""

    world: World
    keywords: Keywords
    verbose: bool
    should_stop: Callable[[], bool] | None
    # A command prints and writes its result, so unlike a program it needs no whole arrays.
    may_stream: bool = False

    def streaming(self) -> Streaming | None:
        """Collective. The answer is on rank 0."""
        world = self.world
        if world.alone or not self.may_stream or not (hosts := world.collect(os.uname().nodename)):
            return None
        from mpigossip.problem.streaming import Streaming

        return Streaming(world.size, hosts.count(hosts[0]) / world.size)

    @contextmanager
    def stage(self, doing: str, timeout: float | None) -> Iterator[None]:
        with watch_set_up(self.world, timeout), stage(doing, self.verbose and self.world.is_root):
            yield


def run_on(caller: Caller) -> Result:
    world, keywords = caller.world, caller.keywords
    request = world.on_root(lambda: Request.parse("run", keywords))
    settings, streaming = world.share(request.settings if request else None), caller.streaming()

    def load(inputs: Inputs) -> Problem:
        from mpigossip.engine.loading import describe_inputs, load_problem, streamed_graph
        from mpigossip.problem.problem import default_graph

        streamed = streamed_graph(keywords, streaming)
        problem = load_problem(inputs, settings.seed, world.size, streamed)
        if settings.checkpoint:
            usual = {"graph": default_graph(world.size), "values": "index"}
            problem = replace(problem, inputs=usual | describe_inputs(keywords))
        return replace(problem, host_share=streaming.host_share if streaming and streamed else 1)

    with caller.stage("reading the input", settings.timeout):
        problem = world.on_root(lambda: load(request.inputs) if request else None)
    return _execute(caller, problem, settings)


def resume_on(caller: Caller, folder: PathLike) -> Result:
    world, streaming = caller.world, caller.streaming()

    def reopen() -> tuple[Checkpoint, Settings]:
        from mpigossip.engine.resumption import reopen

        return reopen(folder, caller.keywords, streaming)

    with caller.stage("reading the checkpoint", None):
        resumed, settings = world.on_root(reopen) or (None, None)
    moved = settings is not None and settings.checkpoint != os.path.abspath(folder)
    return _execute(
        caller, resumed.problem if resumed else None, world.share(settings), resumed, moved
    )


def _execute(
    caller: Caller,
    problem: Problem | None,
    asked: Settings,
    resumed: Checkpoint | None = None,
    new_checkpoint_folder: bool = True,
) -> Result:
    world, verbose = caller.world, caller.verbose

    def check() -> Settings:
        from mpigossip.engine.checks import claim_folders, resolve

        assert problem is not None
        settings = resolve(asked, problem)
        claim_folders(settings, problem, new_checkpoint_folder)
        return settings

    with caller.stage("making the shards", asked.timeout):
        settings = world.from_root(check)
        job = Job(world, problem, settings.partition, caller.keywords)
    notes = job.root.notes() if problem else []
    announce(notes, verbose)
    result = job.solve(settings, resumed=resumed, progress=verbose, should_stop=caller.should_stop)
    if not spec_for(settings).scheduled and fault_tolerance().enabled:
        world.disband()
    announce(map(Caution, result.notes[len(notes) :] if problem else ()), verbose)
    recorded = settings.record and job.sampler_factory(replace(settings, schedule=None))

    def save() -> None:
        from mpigossip.results.folder import save_run

        save_run(str(settings.out), result, problem, settings, recorded or None)

    # A run that was stopped to be resumed leaves --out free for the job that finishes it.
    if settings.out and not (result.reason == "signal" and settings.checkpoint):
        try:
            with caller.stage("writing the results", settings.timeout):
                world.on_root(save)
        except InputError as error:
            error.result = result
            raise
    return result
