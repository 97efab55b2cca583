"""Runs a study's trials: the warm-up, the tuning, and then the rounds that are reported.

A *row* of a study is one method at one point, in one way to talk to other ranks. It has a `Run` for
each *choice* of tuned values. The tuning picks one of those by a *race*, and only that one is
repeated for the report.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from mpigossip.engine.job import Job
from mpigossip.engine.progress import ProgressLines
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.world import World
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import UserCode
from mpigossip.results.tables import COSTS, measure_called, name_at
from mpigossip.studies.plan import Run, common_options, plan
from mpigossip.studies.spreading import Dealer, failing_together
from mpigossip.studies.trials import Interrupted, Journal, Trial, run_trial
from mpigossip.support.errors import InputError, option

# The later trials of a large study keep no curve, since each can take 30 kB.
_MOST_CURVES = 2000
_TASKS_TO_A_RANK = 8  # with fewer, some ranks would idle at the end

# Enough to load the code, and to open the connections that MPI makes on first use. The settings
# share both, so they share these iterations too.
_WARM_UP_ITERATIONS = 256
_WARM_UP_VALUES = 2**24  # the most that a built-in method updates in its warm-up

# The tuning is a race of several heats, each on a seed of its own.
_MOST_HEATS = 3
_HEAT_SEEDS = 2**32  # from the study's seed to that of the first heat, far past any reported trial
_SLACK = 1.5  # before the last heat, a choice that has cost this many times the leader has lost


class Call(NamedTuple):
    """A call of a study. Only rank 0's keywords are read, except to find a user's own code."""

    command: str
    world: World
    keywords: Keywords
    verbose: bool
    should_stop: Callable[[], bool]


class Measurement:
    """The runs of a study, and the trials that have ended.

    Building one is collective: it plans the runs and warms them up. `measure` is collective too.
    With `spread`, every rank builds the whole of it for itself, and a `Dealer` hands out the
    trials.

    Attributes:
        asked: The settings that were given for all the runs, at the first point.
        team: The ranks that share each trial.
        sources: On rank 0, the study's problems.
        jobs: The first trial's problems, laid out on the team.
        runs: After `measure`, one for each row of the study.
        measures: The names of the figures of a trial.
        by: The measure to rank and to tune by. The highest is best if `maximise`.
        heats: A line of tuning.csv for each trial of the tuning.
        journal: On rank 0, where any trial that ends is to be written.
    """

    journal: Journal | None = None
    interrupted = False
    _doing = ""

    def __init__(self, call: Call) -> None:
        command, world, keywords, *_ = self.call = call
        self.asked, self.options = world.from_root(lambda: common_options(command, keywords))
        self.trials, self.out = self.options.trials, self.asked.out or ""
        self.heats: dict[str, Any] = {}
        self._known: dict[str, Trial] = {}  # the trials that have ended, by `_key`
        self._progress = ProgressLines()
        self._drawn_job = lru_cache(_MOST_HEATS)(self._job)  # a tuning comes back to its seeds
        self.dealer = Dealer(world, self._keep) if self.options.spread and not world.alone else None
        self.team = team = world.of_this_rank() if self.dealer else world
        with failing_together(world) if self.dealer else nullcontext():
            with watch(team, self.asked.timeout):
                planned = team.on_root(lambda: plan(command, keywords, team.size))
            runs, self.sources = planned or ([], [])
            self.runs = team.share(runs)
            problems = {run.problem: run.asked for run in self.runs}
            self.jobs = [
                self._job(index, each.seed, each.partition) for index, each in problems.items()
            ]
            # A study is "fixed" if all its runs stop at a number of iterations, and none at `tol`.
            self._is_fixed = all(run.asked.iterations is not None for run in self.runs)
            self.measures = self._warm_up()
            self.by, self.maximise = team.from_root(self._ranking)

    def _job(self, problem: int, seed: int, partition: str) -> Job:
        """Collective in the team. Draws the problem with this index for a seed, and lays it out."""
        with watch(self.team, self.asked.timeout):
            drawn = self.team.on_root(lambda: self.sources[problem].draw(seed))
            return Job(self.team, drawn, partition, self.call.keywords)

    def _warm_up(self) -> list[str]:
        """Runs each row briefly, and returns the names of the study's measures.

        Only a run shows those, and whether a user's method samples edges. If it does not, its runs
        that differ only in their sampling are merged.
        """
        rows, measures = _rows(self.runs), [*COSTS, "relative_error"]
        if not any("links" in job.inputs for job in self.jobs):
            measures.remove("model_seconds")
        sizes = self.team.share([source.first.initial.size for source in self.sources])
        try:
            for choices in reversed(rows):
                run, limit = choices[0], 1 + _WARM_UP_ITERATIONS // len(rows)
                # A user's method has its whole share of the iterations, to show what it calls.
                if not isinstance(run.asked.method, UserCode):
                    limit = min(limit, 2 + _WARM_UP_VALUES // sizes[run.problem])
                trial = self._run(run, run.asked.seed, limit, "warm-up")
                measures += trial.figures
                if run.settings.sampler and not trial.used.get("sampler"):
                    choices[:] = map(Run.without_sampling, choices)
        except Interrupted:
            self.interrupted = True
            measures.append((self.options.by or "iterations").removeprefix("max:"))
        distinct = {name_at(run.name, run.point | run.tuned): run for row in rows for run in row}
        self.runs = list(distinct.values())
        return list(dict.fromkeys(measures))

    def _ranking(self) -> tuple[str, bool]:
        """The measure to rank by, and whether its highest is the best."""
        given, alone, measures = self.options.by, self.team.alone, self.measures
        if given is None:
            # The default is the first of these that applies, or else the seconds.
            applies = {
                "relative_error": self._is_fixed,
                "model_seconds": "model_seconds" in measures,
                "node_bytes": alone,
            }
            return next(filter(applies.get, applies), "seconds"), False
        by = given if given in measures else str(given).removeprefix("max:")
        if by not in measures:
            choices = f"choose from {', '.join(measures)}"
            cure = f"add {option('links')}" if by == "model_seconds" else choices
            raise InputError(f"this study does not measure {by}; {cure}")
        if by != given and by in COSTS:
            raise InputError(f"max: is for a metric, and {by} is a cost; give {option('by', by)}")
        if measure_called(by).needs_ranks and (self.options.spread or (alone and by != "seconds")):
            raise InputError(
                f"{option('by', by)} measures ranks that share a trial; launch with mpiexec and "
                f"without {option('spread')}, or rank by iterations or node_bytes"
            )
        return by, by != given

    def measure(self) -> None:
        """Tunes each row, and runs its trials. After a signal, the finished trials are kept."""
        world, rows = self.call.world, _rows(self.runs)
        known = self.journal.trials if self.journal else {}
        self._known = world.share({key: known[key]._replace(curve=None) for key in known}) | known
        self.runs = [choices[0] for choices in rows]
        try:
            if any(world.collect_everywhere(self.interrupted)):
                raise Interrupted
            if self.dealer:  # sizes are listed rising, and a long race should start early
                self.dealer.run(self._tune, rows[::-1])
            # If the races were dealt out, rank 0 knows all their trials, and runs none again.
            winners = list(map(self._tune, rows)) if world.is_root or not self.dealer else None
            self.runs = world.share(winners)
            if self.dealer:
                self.dealer.run(self._repeat, self._rounds())
            else:
                for batch in self._rounds():
                    self._repeat(batch)
        except Interrupted:
            self.interrupted = True

    def notes(self) -> list[str]:
        """On rank 0: what the user should be told of the problems."""
        return list(dict.fromkeys(note for job in self.jobs for note in job.notes))

    def trials_of(self, run: Run) -> list[Trial]:
        """On rank 0: those that are reported, and have ended."""
        keys = (self._key(run, number) for number in range(self.trials))
        return list(filter(None, map(self._known.get, keys)))

    def _rounds(self) -> list[tuple[int, list[Run]]]:
        """The reported trials in batches. A batch is a trial's number, and the runs to try on it.

        Each round reverses the order, so that a drift in the machine's speed favours no setting.
        """
        runs, batches = sorted(self.runs, key=lambda run: run.problem), []
        # A rank that takes all the trials on one drawn problem spares the others drawing it.
        is_plenty = self.trials * len(self.jobs) >= _TASKS_TO_A_RANK * self.call.world.size
        together = self.options.redraw and is_plenty
        for number in range(self.trials):
            for _, batch in groupby(runs, lambda run: run.problem if together else run):
                batches.append((number, list(batch)))
            runs.reverse()
        return batches

    def _repeat(self, batch: tuple[int, list[Run]]) -> None:
        number, runs = batch
        for run in runs:
            self._trial(run, number, None, f"trial {number + 1:,} of {self.trials:,}")

    def _tune(self, choices: list[Run]) -> Run:
        """The best of one row's choices."""
        asked, measure, sign = choices[0].asked, self.by, -1 if self.maximise else 1
        # Beside runs to `tol`, a fixed number of iterations counts only if it gets there too.
        if asked.iterations is not None and not self._is_fixed and measure in COSTS:
            measure = "relative_error"

        def attempt(heat: int, index: int, limit: int | None) -> tuple[Trial, float]:
            """Runs a choice in a heat, and notes it for tuning.csv. Gives the trial and score."""
            run, number = choices[index], _HEAT_SEEDS + heat
            trial = self._trial(run, number, limit, "tuning")
            line = {"name": run.name, **run.point, **run.tuned, "seed": trial.seed}
            figures = {name: trial.figures.get(name) for name in ("iterations", measure)}
            key = self._key(run, number, limit)
            self.heats.setdefault(key, line | {"reason": trial.reason} | figures)
            return trial, _score(trial, measure, sign)

        can_pause = measure in COSTS and asked.iterations is None
        heats, most = min(self.trials, _MOST_HEATS), asked.max_iterations or math.inf
        return choices[_race(attempt, len(choices), heats, can_pause, most)]

    def _trial(self, run: Run, number: int, limit: int | None, doing: str) -> Trial:
        """Runs the seed that is `number` after the study's, unless that has been done."""
        key = self._key(run, number, limit)
        if key not in self._known:
            trial = self._run(run, run.seed(number), limit, doing)
            curve = trial.curve if number * len(self.runs) < _MOST_CURVES else None
            self._keep(key, trial._replace(curve=curve, traffic=None if number else trial.traffic))
        return self._known[key]

    def _run(self, run: Run, seed: int, limit: int | None, doing: str) -> Trial:
        """Collective in the team. The trial ends after any `limit` of iterations."""
        job, settings = self.jobs[run.problem], run.settings
        self._doing = f"{doing}, {name_at(run.name, run.point | run.tuned)}"
        # A run of one window ends before it can heed a signal.
        if any(self.team.collect_everywhere(self._should_stop())):
            raise Interrupted
        if self.options.redraw and seed != settings.seed:
            job = self._drawn_job(run.problem, seed, settings.partition)
            try:
                settings = job.resolve(run.asked)
            except InputError as error:  # such as a τ above the edges of the graph that was drawn
                return Trial(seed, "failed", failure=str(error))
        changes: dict[str, Any] = {"seed": seed}
        name = "max_iterations" if settings.iterations is None else "iterations"
        if limit and ((own := getattr(settings, name)) is None or limit < own):
            changes[name] = limit
        return run_trial(job, replace(settings, **changes), self._should_stop)

    def _key(self, run: Run, number: int, limit: int | None = None) -> str:
        """The name of a trial in the journal. A trial whose name is known is not run again.

        A method's ways to talk share their trials in one process. They also share those of the
        tuning, if the measure that it ranks by does not depend on the ranks.
        """
        is_shared = number >= _HEAT_SEEDS and not measure_called(self.by).needs_ranks
        name = run.label if self.team.alone or is_shared else run.name
        key = f"{name_at(name, run.point | run.tuned)}, seed {run.seed(number)}"
        return f"{key}, up to {limit}" if limit else key

    def _keep(self, key: str, trial: Trial) -> None:
        """Records a trial that has ended. With `spread`, the other ranks send theirs to rank 0."""
        self._known[key] = trial
        if self.journal:
            self.journal.write({"key": key} | trial._asdict())
        elif self.dealer and not self.call.world.is_root:
            self.dealer.send((key, trial), 0)

    def _should_stop(self) -> bool:
        """A run calls this between its windows, so it also does what cannot wait for the end."""
        if self.call.verbose and self.call.world.is_root and self._progress.is_due():
            self._progress.tell(self._doing)
        if self.dealer:
            self.dealer.poll()
        return self.call.should_stop()


def _rows(runs: list[Run]) -> list[list[Run]]:
    """For each row of the study, its choices of tuned values."""
    return [list(choices) for _, choices in groupby(runs, Run.curve)]


def _score(trial: Trial, measure: str, sign: int = 1) -> float:
    """The trial's figure times `sign`, so that the least is best. Infinite if it is not finite."""
    figure = trial.figures.get(measure)
    return sign * figure if figure is not None and math.isfinite(figure) else math.inf


@dataclass(eq=False)
class _Choice:
    """One choice of tuned values, in one heat of the race."""

    index: int
    limit: int | None = 64  # the iterations after which it is paused
    earlier: float = 0  # its total score in the heats that it has finished
    total: float = 0  # that plus its score in this heat, which is a lower bound until it finishes
    error: float = math.inf  # its relative error when it was last paused or stopped


def _race(attempt: Callable[..., Any], count: int, heats: int, can_pause: bool, most: float) -> int:
    """Which of `count` choices has the least score. If none finishes, the one that came nearest.

    Scores add up over the heats. `attempt` takes a heat, a choice and a limit of iterations, and
    gives the trial and its score.

    If the score is a cost, which only grows during a run, a choice `can_pause`: it is stopped at
    its limit, and may later run again from the start with a longer one, up to the user's `most`.
    The cheapest so far always goes next. So a choice that would never converge costs only a few
    times what the best does.
    """
    field = list(map(_Choice, range(count)))
    for heat in range(heats):
        if len(field) == 1:
            break
        # A choice whose total exceeds the bar is out of the race.
        running, finishers, bar = field, list[_Choice](), math.inf
        while running := [each for each in running if each.total <= bar]:
            choice = min(running, key=lambda each: each.total)
            limit, error = choice.limit if can_pause else None, choice.error
            trial, score = attempt(heat, choice.index, limit)
            choice.total, choice.error = choice.earlier + score, _score(trial, "relative_error")
            if trial.reason == "max-iterations" and limit and limit < most:
                # Once another has finished, the limit is just enough to settle it at this pace.
                pace = (bar - choice.earlier) / score if score else math.inf
                choice.limit = math.ceil(limit * min(max(1.25, 1.05 * pace), 4))
                if choice.error >= error and not finishers:
                    choice.limit = None  # only a run without a limit can tell that it is stuck
                continue
            running.remove(choice)
            if trial.is_complete():
                limit = 2 * trial.figures["iterations"] + 1
                finishers.append(_Choice(choice.index, limit, choice.total, choice.total))
                if can_pause:
                    bar = min(bar, choice.total * (_SLACK if heat + 1 < heats else 1))
        if not finishers:
            return min(field, key=lambda each: each.error).index
        field = [choice for choice in finishers if choice.total <= bar]
    return min(field, key=lambda each: (each.total, each.index)).index
