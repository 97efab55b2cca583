"""Runs a study's trials: the warm-up, the tuning, and then the rounds that are reported."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from mpigossip.engine.progress import ProgressLines
from mpigossip.exchange.world import World
from mpigossip.options.rows import Keywords
from mpigossip.results.tables import COSTS, measure_called, name_at
from mpigossip.studies import plan
from mpigossip.studies.spreading import Dealer, failing_together
from mpigossip.studies.trials import Interrupted, Journal, Run, Runner, Trial
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import InputError, option

_MOST_CURVES = 2000  # of up to 30 kB each
_TASKS_TO_A_RANK = 8  # with fewer, some ranks would idle at the end
_SAMPLING = ("tau", "sampler", "exchange", "schedule")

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
    directory: str = os.curdir  # that its paths start from


class Measurement:
    """Building one is collective, and plans the runs and warms them up. So is `measure`.

    With `spread`, every rank builds the whole of it for itself.

    Attributes:
        asked: The settings that were given for all the runs, at the first point.
        runs: After `measure`, one for each row of the study.
        by: The measure to rank and to tune by. The highest is best if `maximise`.
        heats: A line of tuning.csv for each trial of the tuning.
    """

    def __init__(self, call: Call, usual_trials: int) -> None:
        world, command, keywords = call.world, call.command, call.keywords
        self.asked, options = world.from_root(lambda: plan.common_options(command, keywords))
        self.call, self.options, self.trials = call, options, options.trials or usual_trials
        self.interrupted = False
        self.heats: dict[str, Summary] = {}
        self.journal: Journal | None = None  # on rank 0
        self._known: dict[str, Trial] = {}
        self._progress, self._doing = ProgressLines(), ""
        self._verbose = call.verbose and world.is_root
        self.dealer = Dealer(world, self._keep) if options.spread and not world.alone else None
        self.team = team = world.of_this_rank() if self.dealer else world  # that runs each trial
        self.runner = runner = Runner(team, keywords, options.redraw)
        with failing_together(world) if self.dealer else nullcontext():
            planning = partial(plan.plan, command, keywords, runner, self.trials)
            self.runs = runner.set_up(planning, self.asked.timeout)
            self.is_fixed = all(run.asked.iterations is not None for run in self.runs)
            self.measures = self._warm_up()
            self.by, self.maximise = team.from_root(self._ranking)

    def _warm_up(self) -> list[str]:
        """Returns the study's measures. Only a run shows those, and whether a method samples."""
        rows, measures = _rows(self.runs), [*COSTS, "relative_error"]
        try:
            for choices in reversed(rows):
                run = choices[0]
                self._doing = f"warm-up, {name_at(run.name, run.point)}"
                limit = self.runner.warm_up_length(run, len(rows))
                trial = self.runner.trial(run, run.asked.seed, limit, self._should_stop)
                measures += trial.figures
                if run.settings.sampler and not trial.used.get("sampler"):
                    choices[:] = map(_without_sampling, choices)
        except Interrupted:
            self.interrupted = True
            measures.append((self.options.by or "iterations").removeprefix("max:"))
        unlike = {name_at(run.name, run.point | run.tuned): run for row in rows for run in row}
        self.runs = list(unlike.values())
        has_links = self.runner.has_links
        return [name for name in dict.fromkeys(measures) if has_links or name != "model_seconds"]

    def _ranking(self) -> tuple[str, bool]:
        given, alone, measures = self.options.by, self.team.alone, self.measures
        if given is None:
            usual = "model_seconds" if self.runner.has_links else "seconds"
            usual = "node_bytes" if alone and usual == "seconds" else usual
            return "relative_error" if self.is_fixed else usual, False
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
        """A signal ends it early, and the finished trials are kept."""
        world, rows = self.call.world, _rows(self.runs)
        known = self.journal.trials if self.journal else {}
        self._known = world.share({key: known[key]._replace(curve=None) for key in known}) | known
        self.runs = [choices[0] for choices in rows]
        try:
            if any(world.collect_everywhere(self.interrupted)):
                raise Interrupted
            races = [partial(self._tune, choices) for choices in rows]
            self._perform(
                races[::-1]
            )  # sizes are listed rising, and a long race should start early
            # Rank 0 now knows every trial of every race, so to repeat them runs nothing.
            winners = world.from_root(lambda: [race() for race in races])
            self.runs = [choices[winner] for choices, winner in zip(rows, winners, strict=True)]
            self._perform(list(self._rounds()))
        except Interrupted:
            self.interrupted = True

    def trials_of(self, run: Run) -> list[Trial]:
        """On rank 0: those that are reported, and have ended."""
        keys = (self._key(run, number) for number in range(self.trials))
        return [self._known[key] for key in keys if key in self._known]

    def _perform(self, tasks: list[Any]) -> None:
        if self.dealer:
            return self.dealer.run(tasks)
        for task in tasks:
            task()

    def _rounds(self) -> Iterator[Callable[[], object]]:
        """There and back again, so that a drift in the machine's speed favours no setting."""
        runs = sorted(self.runs, key=lambda run: run.problem)
        # A rank that takes all the trials on one drawn problem spares the others drawing it.
        is_plenty = self.trials * (runs[-1].problem + 1) >= _TASKS_TO_A_RANK * self.call.world.size
        together = self.options.redraw and is_plenty
        for number in range(self.trials):
            for _, batch in groupby(runs, lambda run: run.problem if together else run):
                yield partial(self._repeat, list(batch), number)
            runs.reverse()

    def _repeat(self, runs: list[Run], number: int) -> None:
        for run in runs:
            self._trial(run, number, f"trial {number + 1:,} of {self.trials:,}")

    def _tune(self, choices: list[Run]) -> int:
        """Which of one row's choices is the best."""
        asked, measure = choices[0].asked, self.by
        if asked.iterations is not None and not self.is_fixed and measure in COSTS:
            measure = (
                "relative_error"  # beside runs to `tol`, its cost counts only if it gets there
            )

        def attempt(heat: int, index: int, limit: int | None) -> tuple[Trial, float]:
            run, number = choices[index], _HEAT_SEEDS + heat
            trial = self._trial(run, number, "tuning", limit)
            line = {"name": run.name, **run.point, **run.tuned, "seed": trial.seed}
            figures = {name: trial.figures.get(name) for name in ("iterations", measure)}
            line |= {"reason": trial.reason} | figures
            self.heats.setdefault(self._key(run, number, limit), line)
            return trial, _score(trial, measure, -1 if self.maximise else 1)

        can_pause = measure in COSTS and asked.iterations is None
        heats = min(self.trials, _MOST_HEATS)
        return _race(attempt, len(choices), heats, can_pause, asked.max_iterations or math.inf)

    def _trial(self, run: Run, number: int, doing: str, limit: int | None = None) -> Trial:
        """Runs the seed that is `number` after the study's, unless that has been done."""
        key = self._key(run, number, limit)
        if key not in self._known:
            self._doing = f"{doing}, {name_at(run.name, run.point | run.tuned)}"
            trial = self.runner.trial(run, _seed(run, number), limit, self._should_stop)
            curve = trial.curve if number * len(self.runs) < _MOST_CURVES else None
            self._keep(key, trial._replace(curve=curve, traffic=None if number else trial.traffic))
        return self._known[key]

    def _key(self, run: Run, number: int, limit: int | None = None) -> str:
        """What the journal calls a trial. A method's ways to talk share a race, if they can."""
        is_shared = number >= _HEAT_SEEDS and not measure_called(self.by).needs_ranks
        name = run.label if self.team.alone or is_shared else run.name
        key = f"{name_at(name, run.point | run.tuned)}, seed {_seed(run, number)}"
        return f"{key}, up to {limit}" if limit else key

    def _keep(self, key: str, trial: Trial) -> None:
        self._known[key] = trial
        if self.journal:
            self.journal.add(key, trial)
        elif self.dealer and not self.call.world.is_root:
            self.dealer.send((key, trial), 0)

    def _should_stop(self) -> bool:
        """A run calls this between its windows."""
        if self._verbose and self._progress.is_due():
            self._progress.tell(self._doing)
        if self.dealer:
            self.dealer.poll()
        return self.call.should_stop()


def _rows(runs: list[Run]) -> list[list[Run]]:
    """For each row of the study, its choices of tuned values."""
    return [list(choices) for _, choices in groupby(runs, lambda run: (run.name, run.point))]


def _without_sampling(run: Run) -> Run:
    """A user's method that samples nothing has one way to talk, and no τ to tune."""
    params = run.asked.params or {}
    tuned = {key: run.tuned[key] for key in run.tuned if key in params or key not in _SAMPLING}
    return replace(run, name=run.label, tuned=tuned)


def _seed(run: Run, number: int) -> int:
    return (run.asked.seed + number) % 2**64


def _score(trial: Trial, measure: str, sign: int = 1) -> float:
    """The least is the best. What is not a finite number is the worst."""
    figure = trial.figures.get(measure)
    return sign * figure if figure is not None and math.isfinite(figure) else math.inf


@dataclass(eq=False)
class _Choice:
    index: int
    limit: int | None = 64  # the iterations after which it is paused
    total: float = 0  # its score in the heats that it has finished
    spent: float = 0  # in this heat: if it has not finished, that is the least that it will cost
    error: float = math.inf  # when it was last paused or stopped


def _race(attempt: Callable[..., Any], count: int, heats: int, can_pause: bool, most: float) -> int:
    """Which of `count` choices has the least score. If none finishes, the one that came nearest.

    `attempt` takes a heat, a choice and a limit of iterations, and gives the trial and its score.
    If that is a cost, a choice `can_pause`: the cheapest so far always goes next, with a longer
    limit each time, up to the user's `most`. So one that would never converge costs only a few
    times what the best does.
    """
    field = list(map(_Choice, range(count)))
    for heat in range(heats):
        if len(field) == 1:
            break
        running, finishers, bar = list(field), list[_Choice](), math.inf
        while running := [each for each in running if each.total + each.spent <= bar]:
            choice = min(running, key=lambda each: each.total + each.spent)
            limit, error = choice.limit if can_pause else None, choice.error
            trial, choice.spent = attempt(heat, choice.index, limit)
            choice.error = _score(trial, "relative_error")
            if trial.reason == "max-iterations" and limit and limit < most:
                # Once another has finished, the limit is just enough to settle it at this pace.
                pace = (bar - choice.total) / choice.spent if choice.spent else math.inf
                choice.limit = math.ceil(limit * min(max(1.25, 1.05 * pace), 4))
                if choice.error >= error and not finishers:
                    choice.limit = None  # only a run without a limit can tell that it is stuck
                continue
            running.remove(choice)
            if trial.is_complete:
                limit, total = 2 * trial.figures["iterations"] + 1, choice.total + choice.spent
                finishers.append(_Choice(choice.index, limit, total))
                if can_pause:
                    bar = min(bar, total * (_SLACK if heat + 1 < heats else 1))
        if not finishers:
            return min(field, key=lambda each: each.error).index
        field = [choice for choice in finishers if choice.total <= bar]
    return min(field, key=lambda each: (each.total, each.index)).index
