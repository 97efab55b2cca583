"""Finds the cheapest of a method's candidate settings, by a race that drops the losers early."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpigossip.results.study_summary import Point
from mpigossip.studies.series import Candidate
from mpigossip.studies.trial import Trial

MOST_HEATS = 3
SEED_OFFSET = 2**32  # from the study's seed to that of the first heat, far past any reported trial
# Before the last heat, a candidate that has cost this many times the leader's total has lost.
_SLACK = 1.5
_FIRST_LIMIT, _GROWTH = 64, 4

# Takes a heat, the index of a candidate, and the iterations after which to give it up.
Attempt = Callable[[int, int, int | None], Trial]


@dataclass(eq=False)
class _Runner:
    index: int
    limit: int = _FIRST_LIMIT
    total: float = 0  # of the heats that it has finished
    spent: float = 0  # in this heat: if it has not finished, that is the least that it will cost
    error: float = math.inf  # when it last stopped

    @property
    def least(self) -> float:
        return self.total + self.spent


def race(
    attempt: Attempt, candidates: Sequence[Candidate], heats: int, measure: str, is_cost: bool
) -> int:
    """The index of the winner. If none gets there, it is the one that came nearest.

    `is_cost` says that the measure only grows as a run goes on, so that a run can be given up.
    """
    field = [_Runner(index) for index in range(len(candidates))]
    settings = candidates[0].settings
    most = settings.max_iterations if settings.max_iterations is not None else 2**62
    limited = is_cost and settings.iterations is None
    for heat in range(heats):
        if len(field) == 1:
            break
        slack = math.inf if not limited else _SLACK if heat + 1 < heats else 1
        finishers = _heat(partial(attempt, heat), field, measure, slack, most if limited else None)
        if not finishers:
            return min(field, key=lambda runner: runner.error).index
        field = finishers
    return min(field, key=lambda runner: (runner.total, runner.index)).index


def _heat(
    attempt: Callable[[int, int | None], Trial],
    field: list[_Runner],
    measure: str,
    slack: float,
    most: int | None,
) -> list[_Runner]:
    """Those that are still in the race. `most` is the last limit, or None for no limits at all.

    The runner that has cost the least so far always goes next, with a longer limit each time. So a
    value that would never converge costs only a few times what the best one does.
    """
    running, finishers, bar = list(field), [], math.inf
    while running and (runner := min(running, key=lambda each: each.least)).least <= bar:
        limit = None if most is None else min(runner.limit, most)
        trial = attempt(runner.index, limit)
        runner.spent = _figure(trial, measure)
        runner.error = _figure(trial, "relative_error")
        if trial.reason == "max-iterations" and limit and limit != most:
            runner.limit = _next_limit(limit, runner.spent, bar - runner.total)
            continue
        running.remove(runner)
        if trial.complete:
            runner.total, runner.spent = runner.least, 0
            runner.limit = 2 * int(_figure(trial, "iterations")) + 1
            bar = bar if most is None else min(bar, slack * runner.total)
            finishers.append(runner)
    return [runner for runner in finishers if runner.total <= bar]


def _next_limit(limit: int, spent: float, allowed: float) -> int:
    """Once another has finished, it is just enough to settle the matter at the pace so far."""
    if allowed == math.inf or not spent:
        return _GROWTH * limit
    return math.ceil(limit * max(1.25, 1.05 * allowed / spent))


def _figure(trial: Trial, measure: str) -> float:
    figure = trial.figures.get(measure)
    return math.inf if figure is None or math.isnan(figure) else figure


def keys_at_an_end(chosen: Point, candidates: Sequence[Candidate]) -> list[str]:
    """Those whose value is the least or the greatest that was tried. Names have no order."""
    ends = []
    for key, value in chosen.items():
        tried = {candidate.tuned[key] for candidate in candidates if key in candidate.tuned}
        numbers = [each for each in tried if not isinstance(each, str | bool)]
        if len(numbers) == len(tried) > 1 and value in (min(numbers), max(numbers)):
            ends.append(key)
    return ends
