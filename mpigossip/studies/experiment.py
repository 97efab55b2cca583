"""Runs a study's trials: the warm-up, the tuning, and then the rounds that are reported."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.rows import Keywords
from mpigossip.options.study import StudyOptions
from mpigossip.problem.files import Writer
from mpigossip.results.study import Study
from mpigossip.results.study_summary import MEASURES, Point, curve_key, measure_called, name_point
from mpigossip.studies import points, tuning
from mpigossip.studies.bench import Bench, Plan
from mpigossip.studies.progress import StudyProgress
from mpigossip.studies.redrawing import random_parts
from mpigossip.studies.saved.journal import Journal
from mpigossip.studies.series import Series
from mpigossip.studies.spreading import Dealer, Interrupted, Task, raise_together
from mpigossip.studies.trial import Trial
from mpigossip.support.errors import InputError, announce, option

# Enough to load the code, and to open the connections that MPI makes on first use. The settings
# share both, so they share these iterations too.
_WARM_UP_ITERATIONS = 256
_WARM_UP_VALUES = 2**24  # the most that one setting updates in it
_MOST_CURVES = 2000  # of up to 30 kB each
_TASKS_TO_A_RANK = 8  # with fewer, some ranks would idle at the end


@dataclass(frozen=True)
class StudyCall:
    """A call of a study. Only rank 0's keywords are read, except to find a user's own code."""

    command: str
    world: World
    keywords: Keywords
    verbose: bool
    should_stop: Callable[[], bool]


@dataclass(frozen=True)
class Findings:
    """What a study gives back, on rank 0. The last of `files` is its JSON."""

    study: Study
    files: Mapping[str, Writer] = field(default_factory=dict)
    plots: Mapping[str, Writer] = field(default_factory=dict)


@dataclass(frozen=True)
class Design:
    """What tells one kind of study from another."""

    prepare: Callable[[StudyCall], "Experiment"]  # collective
    defaults: Callable[["Experiment"], Keywords]  # the options that it chose, for study.toml
    names: Callable[["Experiment"], list[str]]  # of the files that `conclude` may give
    conclude: Callable[["Experiment"], Findings]


class Experiment:
    """Building one is collective, and refuses bad input. So is `measure`.

    `trials` is their default number. With `spread`, every rank builds the whole of it for itself.
    """

    def __init__(self, call: StudyCall, trials: int, plan: Plan) -> None:
        world = call.world
        self.call, self.interrupted = call, False
        self.options, groups = world.from_root(lambda: _design(call.command, call.keywords))
        self.trials = self.options.trials or trials
        self.spread = self.options.spread and not world.alone
        self.team = world.of_this_rank() if self.spread else world  # that runs each trial
        self.journal: Journal | None = None
        self.known: dict[str, Trial] = {}
        self.heats: list[Mapping[str, object]] = []  # a line for each run that tuned
        self.measures, self.redrawn = list(MEASURES), list[str]()
        self._dealer = Dealer(world, self._keep, call.should_stop) if self.spread else None
        self._progress = StudyProgress(self.trials) if call.verbose and world.is_root else None
        self._job_for = lru_cache(tuning.MOST_HEATS)(Bench.job_for)

        failure = None
        try:
            self.benches = [
                Bench(self.team, call.command, call.keywords, group, plan) for group in groups
            ]
            self.redrawn = self.team.from_root(self._check)
            self._warm_up()
            self.by = self.team.from_root(self._ranking)
        except Exception as error:
            if not self.spread:
                raise
            failure = error
        if self.spread:
            raise_together(world, failure)

    @property
    def series(self) -> list[Series]:
        """Point by point."""
        order = {name_point(point): i for i, point in enumerate(self.points)}
        every = [series for bench in self.benches for series in bench.series]
        return sorted(every, key=lambda series: order[name_point(series.point)])

    @property
    def points(self) -> list[Point]:
        return points.combinations(self.options.vary or {})

    def notes(self) -> list[str]:
        """On rank 0."""
        return list(
            dict.fromkeys(note for bench in self.benches for note in bench.job.root.notes())
        )

    def announce(self, *notes: str) -> None:
        """On rank 0."""
        announce(notes, self.call.verbose)

    def _check(self) -> list[str]:
        """Returns what is redrawn."""
        points.require_room(self.trials * sum(len(bench.series) for bench in self.benches))
        if not self.options.redraw:
            return []
        parts = [
            part
            for bench in self.benches
            for part in random_parts(bench.request.inputs, bench.problem)
        ]
        if not parts:
            raise InputError(
                f"{option('redraw')} has nothing to draw; use a random graph or "
                f"{option('values', 'random')}, or leave it out"
            )
        return list(dict.fromkeys(parts))

    def _warm_up(self) -> None:
        """It also shows which measures there are, and which settings a user's method has."""
        found: dict[str, float | None] = {}
        try:
            for bench in self.benches:
                tried: dict[str, Trial] = {}
                for series in reversed(bench.series):
                    self._begin(f"warm-up, {curve_key(series.name, series.point)}")
                    if (key := self._key(series, 0, bench.asked.seed)) not in tried:
                        changes = {"seed": bench.asked.seed} | _limit(
                            series, _warm_up_length(bench, series)
                        )
                        tried[key] = bench.run(
                            bench.job, series.candidates[0], changes, self._heed_signal
                        )
                    series.warm_up = trial = tried[key]
                    found |= trial.figures
                    if series.settings.sampler and not trial.used.get("sampler"):
                        series.drop_sampling()
                names = {(each.name, name_point(each.point)): each for each in bench.series[::-1]}
                bench.series = [each for each in bench.series if each in names.values()]
        except Interrupted:
            self.interrupted = True
        has_links = any(bench.job.outline.links for bench in self.benches)
        usual = [name for name in MEASURES if has_links or name != "model_seconds"]
        self.measures = list(dict.fromkeys([*usual, *found]))

    def _ranking(self) -> str:
        """The measure to rank and to tune by."""
        alone, by = self.team.alone, self.options.by
        if by is None:
            if all(series.settings.iterations is not None for series in self.series):
                return "relative_error"
            return (
                "model_seconds"
                if "model_seconds" in self.measures
                else "node_bytes"
                if alone
                else "seconds"
            )
        if by not in self.measures and not self.interrupted:
            cure = (
                f"add {option('links')}"
                if by == "model_seconds"
                else f"choose from {', '.join(self.measures)}"
            )
            raise InputError(f"this study does not measure {by}; {cure}")
        if measure_called(by).needs_ranks and (self.options.spread or (alone and by != "seconds")):
            raise InputError(
                f"{option('by', by)} measures ranks that share a trial; launch with mpiexec and "
                f"without {option('spread')}, or rank by iterations or node_bytes"
            )
        return by

    def measure(self) -> None:
        """Fills the series on rank 0. A signal ends it early, and the finished trials are kept."""
        world = self.call.world
        known = self.journal.trials if self.journal else {}
        elsewhere = world.share({key: replace(trial, curve=None) for key, trial in known.items()})
        self.known = known if world.is_root else elsewhere
        try:
            if any(world.collect_everywhere(self.interrupted)):
                raise Interrupted
            self._tune()
            self._perform(list(self._rounds()))
        except Interrupted:
            self.interrupted = True
        for bench in self.benches:
            for series in bench.series:
                seeds = (_seed(bench, trial) for trial in range(self.trials))
                keys = (self._key(series, series.chosen, seed) for seed in seeds)
                series.trials = [self.known[key] for key in keys if key in self.known]

    def _perform(self, tasks: Sequence[Task]) -> None:
        if self._dealer:
            return self._dealer.run(tasks)
        for task in tasks:
            task()

    def _tune(self) -> None:
        """A method's ways to talk share one race, unless the measure tells them apart."""
        apart = measure_called(self.by).needs_ranks and not self.team.alone
        races: dict[tuple[str, str], tuple[Bench, list[Series]]] = {}
        for bench in self.benches:
            for series in bench.series:
                if len(series.candidates) > 1:
                    key = series.name if apart else series.label, name_point(series.point)
                    races.setdefault(key, (bench, []))[1].append(series)
        if not races:
            return
        tasks = [partial(self._race, bench, ways[0]) for bench, ways in races.values()]
        self._perform(tasks[::-1])  # sizes are listed rising, and a long race should start early
        self.heats.clear()
        # Rank 0 now knows every run of every race, so to repeat them runs nothing.
        winners = self.call.world.from_root(lambda: [task() for task in tasks])
        for (_, ways), winner in zip(races.values(), winners, strict=True):
            for series in ways:
                series.chosen = winner

    def _race(self, bench: Bench, series: Series) -> int:
        def attempt(heat: int, index: int, limit: int | None) -> Trial:
            tuned = series.candidates[index].tuned
            self._begin(f"tuning {curve_key(series.name, series.point)}, {name_point(tuned)}")
            trial = self._trial(
                bench, series, index, _seed(bench, tuning.SEED_OFFSET + heat), limit
            )
            figures = {name: trial.figures.get(name) for name in ("iterations", measure)}
            setting = {"name": series.name, **series.point, **tuned}
            self.heats.append(setting | {"seed": trial.seed, "reason": trial.reason} | figures)
            return trial

        is_fixed = series.settings.iterations is not None
        measure = "relative_error" if is_fixed and self.options.by is None else self.by
        is_cost = measure in MEASURES and measure != "relative_error"
        heats = min(self.trials, tuning.MOST_HEATS)
        return tuning.race(attempt, series.candidates, heats, measure, is_cost)

    def _rounds(self) -> Iterator[Task]:
        """There and back again, so that a drift in the machine's speed favours no setting."""
        ranks = self.call.world.size
        # A rank that takes all the trials on one drawn problem spares the others drawing it.
        whole = self.options.redraw and self.trials * len(self.benches) >= _TASKS_TO_A_RANK * ranks
        count = sum(len(bench.series) for bench in self.benches)
        for trial in range(self.trials):
            way = -1 if trial % 2 else 1
            keep = ["curve"] * (trial * count < _MOST_CURVES) + ["traffic"] * (trial == 0)
            for bench in self.benches[::way]:
                unlike = {self._key(each, each.chosen, 0): each for each in bench.series}
                ordered = list(unlike.values())[::way]
                for batch in [ordered] if whole else zip(ordered):
                    yield partial(self._report, bench, batch, trial, keep)

    def _report(self, bench: Bench, batch: Sequence[Series], trial: int, keep: list[str]) -> None:
        for series in batch:
            self._begin(
                f"trial {trial + 1:,} of {self.trials:,}, {curve_key(series.name, series.point)}",
                trial,
            )
            self._trial(bench, series, series.chosen, _seed(bench, trial), keep=keep)

    def _trial(
        self,
        bench: Bench,
        series: Series,
        index: int,
        seed: int,
        limit: int | None = None,
        keep: Sequence[str] = (),
    ) -> Trial:
        """Runs a candidate, unless that has been done."""
        key = self._key(series, index, seed, limit)
        if key not in self.known:
            changes = {"seed": seed} | ({} if limit is None else _limit(series, limit))
            job, candidate = self._job_for(bench, seed), series.candidates[index]
            self._keep(key, bench.run(job, candidate, changes, self._between_windows, keep))
        return self.known[key]

    def _key(self, series: Series, index: int, seed: int, limit: int | None = None) -> str:
        """One rank sends nothing, so there a method's ways to talk are one and the same run."""
        name = series.label if self.team.alone else series.name
        setting = curve_key(name, series.point | series.candidates[index].tuned)
        return f"{setting}, seed {seed}" + ("" if limit is None else f", up to {limit}")

    def _keep(self, key: str, trial: Trial) -> None:
        self.known[key] = trial
        if self.journal:
            self.journal.add(key, trial)
        if self._dealer and not self.call.world.is_root:
            self._dealer.report(key, trial)

    def _begin(self, doing: str, trial: int | None = None) -> None:
        if self._progress:
            self._progress.begin(doing, trial)

    def _heed_signal(self) -> bool:
        if self._progress:
            self._progress.update()
        return self.call.should_stop()

    def _between_windows(self) -> bool:
        stop = self._heed_signal()
        return self._dealer.should_stop() if self._dealer else stop


def _design(command: str, keywords: Keywords) -> tuple[StudyOptions, list[list[Point]]]:
    """What every rank needs of the options, and the points that share each problem."""
    request = points.parse_first(command, keywords)
    points.check_keys(request, keywords)
    for name in ("slow", "audit"):
        if request.study.spread and getattr(request.settings, name):
            raise InputError(
                f"{option(name)} is about ranks that share a trial, and with {option('spread')} "
                "none do; leave out one"
            )
    groups: dict[str, list[Point]] = {}
    for point in points.combinations(request.study.vary or {}):
        own = points.of_the_methods(point, keywords)
        problem = name_point({key: value for key, value in point.items() if key not in own})
        groups.setdefault(problem, []).append(point)
    return replace(request.study, methods=None, taus=None), list(groups.values())


def _seed(bench: Bench, offset: int) -> int:
    return (bench.asked.seed + offset) % 2**64


def _warm_up_length(bench: Bench, series: Series) -> int:
    """A user's method has its whole share, to show what it calls."""
    share = -(-_WARM_UP_ITERATIONS // len(bench.series))
    is_own = spec_for(series.settings).own
    return share if is_own else min(share, max(2, _WARM_UP_VALUES // bench.value_count))


def _limit(series: Series, most: int) -> dict[str, int]:
    name = "max_iterations" if series.settings.iterations is None else "iterations"
    own = getattr(series.settings, name)
    return {name: most if own is None else min(own, most)}
