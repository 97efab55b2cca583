"""Runs a list of settings on one problem, over and over, so that their costs can be compared."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.methods.contenders import label_of
from mpigossip.options.checks import whole_number
from mpigossip.options.table import Inputs, Settings
from mpigossip.problem.files import Writer, csv_writer, json_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.result import FORMAT
from mpigossip.results.study import Study, study_columns
from mpigossip.results.tables import columns_of
from mpigossip.studies.progress import StudyProgress
from mpigossip.studies.series import Series
from mpigossip.support.errors import InputError, announce

# Enough to load the code, and to open the connections that MPI makes on first use. The settings
# share both, so they share these iterations too.
_WARM_UP_ITERATIONS = 256
_MOST_TRACES = 2000  # of up to 30 kB each

Plan = Callable[[Settings, Problem], Mapping[str, Settings]]


@dataclass(frozen=True)
class Findings:
    """What a study gives back, on rank 0."""

    study: Study
    files: dict[str, Writer] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """A call of a study. Only rank 0's options are read, except to find a user's own code."""

    world: World
    options: Mapping[str, Any]
    verbose: bool
    should_stop: Callable[[], bool]


class Bench:
    """Building one is collective, and refuses bad input. So is `measure`.

    `plan` runs on rank 0, and names the settings to measure. `trials` is their default number.
    """

    def __init__(self, request: Request, trials: int, plan: Plan) -> None:
        world, options = request.world, request.options

        def check() -> tuple[Settings, int]:
            given = [
                options[name] for name in ("trials", "repeats") if options.get(name) is not None
            ]
            if len(given) > 1:
                raise InputError("trials and repeats are one option; give one of them")
            return Settings.of(options), whole_number("trials", given[0] if given else trials, 1)

        def resolve_all() -> list[Series]:
            from mpigossip.engine.checks import resolve

            assert problem is not None
            planned = plan(asked, problem)
            return [Series(name, resolve(each, problem)) for name, each in planned.items()]

        self.world, self._request, self.interrupted = world, request, False
        asked, self.trials = world.from_root(check)
        self.asked = asked
        with watch_set_up(world, asked.timeout):
            problem = world.on_root(
                lambda: load_problem(Inputs.of(options), asked.seed, world.size)
            )
            self.series = world.from_root(resolve_all)
            self.job = Job(world, problem, asked.partition, options)

    def claim(self, names: Sequence[str]) -> None:
        from mpigossip.problem.files import claim_folder

        if folder := self.asked.out:
            self.world.on_root(lambda: claim_folder(folder, names, "out"))

    def announce(self, *more: str) -> None:
        if self.world.is_root:
            announce((*self.job.root.notes(), *more), self._request.verbose)

    def measure(self) -> None:
        """Fills `series` on rank 0. A signal ends it early, and the finished trials are kept."""
        world, problem, size = self.world, self.job.problem, self.world.size
        verbose, should_stop = self._request.verbose, self._request.should_stop
        progress = StudyProgress(problem.graph.name, self.trials) if problem and verbose else None

        def between_windows() -> bool:
            if progress:
                progress.update()
            return should_stop()

        for trial in range(-1, self.trials):
            # There and back again, so that a drift in the machine's speed favours no setting.
            for series in self.series[:: -1 if trial % 2 else 1]:
                if progress:
                    progress.begin(trial, series.name)
                # A run of one window ends before it can heed a signal.
                self.interrupted = any(world.collect_everywhere(should_stop()))
                if self.interrupted:
                    return
                result = self.job.solve(
                    self._for_trial(series.settings, trial),
                    progress=verbose and trial == 0 and series is self.series[0],
                    should_stop=between_windows,
                )
                self.interrupted = result.reason == "signal"
                if self.interrupted:
                    return
                if world.size < size:
                    raise_on_every_rank(
                        InputError(
                            "a rank has died, so the trials can no longer be compared; start "
                            "the study again"
                        )
                    )
                if trial < 0:
                    series.used = result.to_dict()
                elif world.is_root:
                    series.add(result, keep_trace=trial * len(self.series) < _MOST_TRACES)
            if trial < 0:
                self._drop_needless_ways()

    def _drop_needless_ways(self) -> None:
        """Only running shows that a user's method samples nothing, and so has one way to talk."""
        kept: dict[str, Series] = {}
        for series in self.series:
            if series.settings.sampler and not series.used["sampler"]:
                series.name = label_of(series.name)
            kept.setdefault(series.name, series)
        self.series = list(kept.values())

    def describe(self) -> dict[str, Any]:
        """The entries that every study's summary starts with, on rank 0."""
        job, problem = self.job, self.job.problem
        assert problem is not None
        graph = problem.graph
        return {
            "format": FORMAT,
            "graph": {"name": graph.name, "nodes": graph.size, "edges": len(graph.edges)},
            "dim": problem.initial.shape[1],
            "weighted": problem.weights is not None,
            "seed": self.asked.seed,
            "tol": self.asked.tol,
            "trials": self.trials,
            "interrupted": self.interrupted,
            "ranks": self.world.size,
            "partition": job.layout.overview.partition,
            "environment": job.environment.description,
            "notes": job.root.scene().notes,
            "wire": "measured" if self.asked.audit else "least",
            "slow": self.asked.select("reported")["slow"],
        }

    def _for_trial(self, settings: Settings, trial: int) -> Settings:
        """Trial −1 is the warm-up."""
        if trial >= 0:
            return replace(settings, seed=(settings.seed + trial) % 2**64)
        share, limit = -(-_WARM_UP_ITERATIONS // len(self.series)), settings.max_iterations
        return replace(settings, max_iterations=share if limit is None else min(limit, share))


def study_files(study: Study, key: str, named: Mapping[Any, Series]) -> dict[str, Writer]:
    """The tables of a sweep or a comparison. `key` heads the column that names the settings."""
    trials = [{key: name, **trial} for name, series in named.items() for trial in series.trials]
    points = [
        dict(zip((key, *curve), (name, *point), strict=True))
        for name, curve in study.curves.items()
        for point in zip(*(column.tolist() for column in curve.values()), strict=True)
    ]
    return {
        f"{study.kind}.json": json_writer(study.to_dict()),
        f"{study.kind}.csv": csv_writer(study_columns(study)),
        "trials.csv": csv_writer(columns_of(trials)),
        "curves.csv": csv_writer(columns_of(points)),
    }
