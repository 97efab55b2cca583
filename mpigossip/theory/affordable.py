"""The rate ρ beside a measurement: where it applies, and at a modest cost."""

from collections.abc import Callable, Sequence
from time import monotonic

from mpigossip import theory
from mpigossip.network.samplers import has_probabilities
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.problem import Problem
from mpigossip.support.errors import InputError

MOST_EDGES = 200_000
ALLOWANCE_SECONDS = 15.0
_CURE = "the `rate` command takes the time"


def why_no_rate(problem: Problem, settings: Settings) -> str | None:
    """Why ρ is not given beside a run with these settings, or None if it is."""
    if settings.drop_length > 1:
        return "ρ does not apply to outages that last"
    if settings.method not in ("rbk", "rnm") or settings.momentum:
        return f"ρ does not apply to {'momentum' if settings.momentum else settings.method}"
    if problem.weights is not None:
        return "ρ does not apply to a weighted average"
    if problem.counted is not None or not isinstance(problem.target, str | None):
        return "ρ applies only to all the nodes' distance from their average"
    if problem.replay is not None:
        return "ρ does not apply to a replayed schedule"
    if isinstance(settings.sampler, UserCode):
        return "ρ is not known for a sampler of your own"
    if has_probabilities(settings.sampler):
        return f"ρ is left out for these probabilities; {_CURE}"
    if len(problem.graph.edges) > MOST_EDGES:
        return f"ρ is left out above {MOST_EDGES:,} edges; {_CURE}"
    return None


def affordable_rates(
    problem: Problem, runs: Sequence[Settings], should_stop: Callable[[], bool] = lambda: False
) -> "tuple[list[theory.Rate], str | None]":
    """The rates of the first of `runs`, which differ in τ alone, and why any others are missing."""
    if reason := why_no_rate(problem, runs[0]):
        return [], reason
    # The sampled edges for one estimate: its share of the whole, within limits.
    budget = min(max(8_000_000 // len(runs), 200_000), 2_000_000)
    deadline = monotonic() + ALLOWANCE_SECONDS
    rates: list[theory.Rate] = []
    for run in runs:
        missing = f"ρ is left out from τ = {run.tau:,}" if rates else "ρ is left out"
        if should_stop():
            return rates, f"{missing}, as a signal asked the job to stop"
        if monotonic() > deadline:
            return rates, f"{missing}, after {ALLOWANCE_SECONDS:g} s spent on it; {_CURE}"
        try:
            found = theory.rate(
                problem.graph,
                tau=run.tau or None,
                sampler=run.sampler or "uniform",
                drop=run.drop,
                tol=run.tol,
                seed=run.seed,
                precision=0.02,
                budget=budget,
            )
        except (InputError, ArithmeticError, MemoryError, RuntimeError, ValueError) as error:
            # The measurement is done, and must not be lost to a failed eigenvalue search.
            return rates, f"{missing}: {error}"
        rates.append(found)
    return rates, None
