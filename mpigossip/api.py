"""The public calls that run gossip: one run, or a study or a forecast of many."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.runner import solve
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.library import fault_tolerance, request_monitoring
from mpigossip.exchange.world import World, open_world
from mpigossip.methods.registry import spec_for
from mpigossip.options.request import Request, require_known, signature_with_options
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import require_not_importing
from mpigossip.results.result import Result
from mpigossip.support.errors import Caution, InputError, announce

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mpigossip.problem.problem import Problem
    from mpigossip.problem.streaming import Streaming
    from mpigossip.results.checkpoint import Checkpoint
    from mpigossip.results.study import Study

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
    with open_job(comm, options) as world:
        keywords = options | {"graph": graph, "values": values}
        return RunCall(world, keywords, verbose, should_stop).start()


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
    with open_job(comm, changes) as world:
        return RunCall(world, changes, verbose, should_stop).resume(folder)


def open_job(comm: Any, keywords: Keywords) -> AbstractContextManager[World]:
    require_not_importing()
    if keywords.get("audit"):
        request_monitoring()
    return open_world(comm)


@dataclass(frozen=True)
class RunCall:
    """One rank's call of a run, from its keywords to its files. The command line uses it too."""

    world: World
    keywords: Keywords  # only rank 0's are read, except to find a user's code
    verbose: bool
    should_stop: Callable[[], bool] | None
    # A command prints and writes its result, so unlike a program it needs no whole arrays.
    may_stream: bool = False

    def start(self) -> Result:
        world, streaming = self.world, self._streaming()
        request = world.on_root(lambda: Request.parse("run", self.keywords))
        settings = world.share(request.settings if request else None)

        def load() -> Problem:
            from mpigossip.engine.checks import problem_to_run

            assert request
            return problem_to_run(request, self.keywords, world.size, streaming)

        with self._stage("reading the input", settings.timeout):
            problem = world.on_root(load)
        return self._execute(problem, settings, None, is_own_checkpoint=False)

    def resume(self, folder: PathLike) -> Result:
        streaming = self._streaming()

        def load() -> tuple[Checkpoint, Settings]:
            from mpigossip.engine.resumption import reopen

            return reopen(folder, self.keywords, streaming)

        with self._stage("reading the checkpoint", None):
            resumed, settings = self.world.on_root(load) or (None, None)
        settings, problem = self.world.share(settings), resumed.problem if resumed else None
        is_own = resumed is not None and settings.checkpoint == os.path.abspath(folder)
        return self._execute(problem, settings, resumed, is_own)

    def _execute(
        self,
        problem: Problem | None,
        asked: Settings,
        resumed: Checkpoint | None,
        is_own_checkpoint: bool,
    ) -> Result:
        world, verbose = self.world, self.verbose

        def check() -> Settings:
            from mpigossip.engine.checks import claim_folders, resolve

            assert problem
            settings = resolve(asked, problem)
            claim_folders(settings, problem, is_own_checkpoint)
            return settings

        with self._stage("making the shards", asked.timeout):
            settings = world.from_root(check)
            job = Job(world, problem, settings.partition, self.keywords)
        notes = job.notes
        announce(notes, verbose)
        result = solve(
            job, settings, should_stop=self.should_stop, verbose=verbose, resumed=resumed
        )
        if not spec_for(settings).scheduled and fault_tolerance().enabled:
            world.disband()
        announce(map(Caution, result.notes[len(notes) :] if problem else ()), verbose)
        factory = job.sampler_factory(replace(settings, schedule=None)) if settings.record else None

        def save() -> None:
            from mpigossip.results.folder import save_run

            save_run(str(settings.out), result, problem, settings, factory)

        # A run that was stopped to be resumed leaves --out free for the job that finishes it.
        if settings.out and not (result.reason == "signal" and settings.checkpoint):
            try:
                with self._stage("writing the results", settings.timeout):
                    world.on_root(save)
            except InputError as error:
                error.result = result
                raise
        return result

    def _streaming(self) -> Streaming | None:
        """Collective. The answer is on rank 0."""
        world = self.world
        if world.alone or not self.may_stream or not (hosts := world.collect(os.uname().nodename)):
            return None
        from mpigossip.problem.streaming import Streaming

        return Streaming(world.size, hosts.count(hosts[0]) / world.size)

    @contextmanager
    def _stage(self, doing: str, timeout: float | None) -> Iterator[None]:
        with watch(self.world, timeout), stage(doing, self.verbose and self.world.is_root):
            yield


def sweep(
    graph: object = None,
    values: object = None,
    *,
    comm: Intracomm | None = None,
    verbose: bool = False,
    should_stop: Callable[[], bool] | None = None,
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
    should_stop: Callable[[], bool] | None = None,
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
    should_stop: Callable[[], bool] | None = None,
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
        from mpigossip.studies.forecast.prediction import predict

        return *predict(given, world.of_this_rank(), verbose), {}

    with open_job(comm, given) as world:
        return deliver(world, world.on_root(forecast), given.get("out"))


def _given(command: str, options: Any) -> Any:
    """The options that have a value. A misspelt one is refused."""
    require_known(command, options)
    require_not_importing()
    return {name: value for name, value in options.items() if value is not None}


def measure(command: str, comm: Any, verbose: bool, should_stop: Any, **options: Any) -> Study:
    """Any command that runs trials. Among the options of `study` is its `file`."""
    from mpigossip.studies.measurement import Call
    from mpigossip.studies.run_study import run_study

    file = options.pop("file") if command == "study" else None
    given = _given(command, options)
    with open_job(comm, given) as world:
        return run_study(Call(command, world, given, verbose, should_stop or (lambda: False)), file)
