"""A run from its keywords to its files, for the public calls and for the command line."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mpigossip.engine.job import Job
from mpigossip.engine.progress import stage
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Inputs, Settings
from mpigossip.results.result import Result
from mpigossip.support.errors import Caution, InputError, announce

if TYPE_CHECKING:
    from mpigossip.options.request import Request
    from mpigossip.problem.problem import Problem
    from mpigossip.problem.streaming import Streaming
    from mpigossip.results.checkpoint import Checkpoint

PathLike = str | os.PathLike[str]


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

    def parse() -> Request:
        from mpigossip.options.request import Request

        return Request.parse("run", keywords)

    request = world.on_root(parse)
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
