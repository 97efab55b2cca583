"""The public calls that run gossip: one run, or a study or a forecast of many."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.runner import never_stop, solve
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.library import fault_tolerance, request_monitoring
from mpigossip.exchange.world import World, open_world
from mpigossip.methods.registry import spec_for
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.result import Result
from mpigossip.support.errors import Caution, InputError, announce

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mpigossip.problem.streaming import Streaming
    from mpigossip.results.study import Study

PathLike = str | os.PathLike[str]
ShouldStop = Callable[[], bool] | None


def run(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: ShouldStop = None,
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
    keywords = _given("run", options | {"graph": graph, "values": values})
    with _open_job(comm, keywords) as world:
        return run_on(world, keywords, verbose, should_stop)


def _spell_out_options(function: Any) -> None:
    """Lists a run's options in the signature, for help() and a notebook's completion."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=row.default)
        for name, row in OPTIONS.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*named, *keywords])


_spell_out_options(run)


def resume(
    folder: PathLike,
    /,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: ShouldStop = None,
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
    with _open_job(comm, changes) as world:
        return run_on(world, changes, verbose, should_stop, resumed_from=folder)


def sweep(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: ShouldStop = None,
    **options: Any,
) -> Study:
    """Measures one method over a range of τ. Every rank of `comm` must call it.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: When it returns true on any rank, the study ends with the finished trials.
        **options: Those of the `sweep` command. `tau` is a list, or a text such as "1-10", and
            `trials` is the number of runs at each τ.

    Example:
        ```python
        study = mpigossip.sweep("ring:12", tau=[1, 3], trials=2)
        print(study.to_dict()["cheapest"])
        ```
    """
    return measure("sweep", comm, verbose, should_stop, graph=graph, values=values, **options)


def compare(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: ShouldStop = None,
    **options: Any,
) -> Study:
    """Measures several methods on one problem. Every rank of `comm` must call it.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `sweep`.
        **options: Those of the `compare` command. `methods` is a list of names, of your own
            methods, or of dicts that have a `method` and its settings. `repeats` is the number of
            runs of each. `vary` and `tune` map keys to lists, as in `vary={"n": [20, 80]}`.
            `by="max:NAME"` ranks and tunes by a metric for which more is better.

    Example:
        ```python
        methods = ["metropolis", "chebyshev", {"method": "choco", "compress": "sign"}]
        print(mpigossip.compare("ring:12", methods=methods, repeats=1).to_frame())
        ```
    """
    return measure("compare", comm, verbose, should_stop, graph=graph, values=values, **options)


def study(
    file: str | os.PathLike[str],
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: ShouldStop = None,
    **options: Any,
) -> Study:
    """Runs the comparison or the sweep that a file describes. Every rank of `comm` must call it.

    Args:
        file: The study.toml that `out` wrote, or one of your own.
        comm: As for `run`.
        verbose: As for `run`.
        should_stop: As for `sweep`.
        **options: Those of the `study` command, such as `out` and `spread`. `allow` lists the files
            whose code the study may run.

    Example:
        ```python
        mpigossip.compare("ring:12", methods=["metropolis"], out="first")
        print(mpigossip.study("first/study.toml").to_frame())
        ```
    """
    return measure("study", comm, verbose, should_stop, file=file, **options)


def predict(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    **options: Any,
) -> Study:
    """Forecasts the cost on ranks that you do not have. Rank 0 of `comm` does all the work.

    Args:
        graph: As for `run`.
        values: As for `run`.
        comm: As for `run`.
        verbose: As for `run`.
        **options: Those of the `predict` command. The network is `links`, a `calibration` file, or
            a `latency` in seconds and a `bandwidth` in bytes a second. `tau` is as for `sweep`, and
            `methods` as for `compare`.

    Example:
        ```python
        forecast = mpigossip.predict("ring:12", tau=[2], latency=1e-3, bandwidth=1e6)
        print(forecast.to_dict()["seconds_interval"])
        ```
    """
    from mpigossip.studies.run_study import deliver

    given = _given("predict", options | {"graph": graph, "values": values})

    def forecast() -> Any:
        from mpigossip.studies.forecast import predict

        return *predict(given, world.of_this_rank(), verbose), {}

    with _open_job(comm, given) as world:
        return deliver(world, world.on_root(forecast), given.get("out"))


def _given(command: str, options: Keywords) -> dict[str, Any]:
    """The options that have a value. A misspelt one is refused."""
    from mpigossip.options.request import require_known

    require_known(command, options)
    return {name: value for name, value in options.items() if value is not None}


def _open_job(comm: Any, keywords: Keywords) -> AbstractContextManager[World]:
    """The world of a public call. An audit's counters must be asked for before MPI starts."""
    require_not_importing()
    if keywords.get("audit"):
        request_monitoring()
    return open_world(comm)


def measure(
    command: str, comm: Any, verbose: bool, should_stop: ShouldStop, **options: Any
) -> Study:
    """Runs the command sweep, compare, paper or study. Among the last one's options is `file`."""
    from mpigossip.studies.measurement import Call
    from mpigossip.studies.run_study import run_study

    file = options.pop("file") if command == "study" else None
    given = _given(command, options)
    with _open_job(comm, given) as world:
        return run_study(Call(command, world, given, verbose, should_stop or never_stop), file)


def run_on(
    world: World,
    keywords: Keywords,
    verbose: bool,
    should_stop: ShouldStop,
    resumed_from: PathLike | None = None,
    may_stream: bool = False,
) -> Result:
    """Collective. Takes one run from its keywords to its files, for a program or a command.

    Args:
        keywords: Only rank 0's are read, except to find a user's code.
        resumed_from: The folder of a checkpoint.
        may_stream: Whether a large lattice may stay in pieces. A command only prints and writes its
            result, so unlike a program it needs no whole arrays.
    """
    streaming = _streaming(world) if may_stream else None
    if world.is_root:  # the other ranks need none of this
        from mpigossip.engine import checks
        from mpigossip.options.request import Request

    @contextmanager
    def watched(doing: str, timeout: float | None) -> Iterator[None]:
        with watch(world, timeout), stage(doing, verbose and world.is_root):
            yield

    # `asked` are the settings as they were given. `resolve` then fills in what the problem decides.
    problem: Any  # on rank 0, and None on the others
    if resumed_from is None:
        request: Any = world.on_root(lambda: Request.parse("run", keywords))
        asked, checkpoint = world.share(request and request.settings), None
        with watched("reading the input", asked.timeout):
            problem = world.on_root(
                lambda: checks.problem_to_run(request, keywords, world.size, streaming)
            )
    else:

        def reopen() -> Any:
            from mpigossip.engine.resumption import reopen

            return reopen(resumed_from, keywords, streaming)

        with watched("reading the checkpoint", None):
            checkpoint, asked = world.on_root(reopen) or (None, None)
        asked, problem = world.share(asked), checkpoint and checkpoint.problem

    def resolve() -> Settings:
        resolved = checks.resolve(asked, problem)
        # Whether the checkpoint goes to the very folder that this run was resumed from.
        is_own = resumed_from is not None and asked.checkpoint == os.path.abspath(resumed_from)
        checks.claim_folders(resolved, problem, is_own)
        return resolved

    with watched("making the shards", asked.timeout):
        settings = world.from_root(resolve)
        job = Job(world, problem, settings.partition, keywords)
    announce(job.notes, verbose)
    result = solve(job, settings, should_stop=should_stop, verbose=verbose, resumed=checkpoint)
    if not spec_for(settings).scheduled and fault_tolerance().enabled:
        world.disband()
    if world.is_root:
        announce(map(Caution, result.notes[len(job.notes) :]), verbose)
    # A run that was stopped to be resumed leaves --out free for the job that finishes it.
    if settings.out and not (result.reason == "signal" and settings.checkpoint):
        with watched("writing the results", settings.timeout):
            _save(job, settings, result)
    return result


def _streaming(world: World) -> Streaming | None:
    """Collective. On rank 0, how a graph that stays in pieces would be spread over the hosts."""
    if world.alone or not (hosts := world.collect(os.uname().nodename)):
        return None
    from mpigossip.problem.streaming import Streaming

    return Streaming(world.size, hosts.count(hosts[0]) / world.size)


def _save(job: Job, settings: Settings, result: Result) -> None:
    """Collective. If the files cannot be written, the error carries the result."""
    sampler = job.sampler_factory(replace(settings, schedule=None)) if settings.record else None

    def write() -> None:
        from mpigossip.results.folder import save_run

        save_run(str(settings.out), result, job.problem, settings, sampler)

    try:
        job.world.on_root(write)
    except InputError as error:
        error.result = result
        raise
