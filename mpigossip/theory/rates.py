"""The convergence rate ρ of block gossip: on request, and at a modest cost beside a measurement."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from time import monotonic
from typing import Any

from mpigossip.network.samplers import choose_tau, has_probabilities, make_sampler
from mpigossip.options.checks import whole_number
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.graph import load_graph
from mpigossip.problem.problem import Problem
from mpigossip.problem.weights import load_probabilities
from mpigossip.support.errors import InputError
from mpigossip.theory.dual_ascent import require_fraction
from mpigossip.theory.exact_gaps import EXACT_METHODS
from mpigossip.theory.monte_carlo import estimate_gap
from mpigossip.theory.sampled_graph import SampledGraph


@dataclass(frozen=True)
class Rate:
    """E‖x^k − x*‖² ≤ ρ^k ‖c − x*‖². Every number is finite."""

    rho: float
    gap: float  # 1 − ρ, found directly, so it keeps its digits when ρ is near 1
    exact: bool
    method: str  # how the gap was found: a name in EXACT_METHODS, or "Monte Carlo"
    # Half the width of an interval that holds the true gap (and ρ) with at least 95% confidence.
    # It covers bias as well as noise. None if exact.
    uncertainty: float | None
    samples: int  # drawn for the estimate; 0 if exact
    relaxation_time: float  # 1/(1 − ρ)
    averaging_time_bound: float  # 3 log(1/tol) / log(1/ρ), and at least 1
    speedup: float  # the gap over the gap at τ = 1, with the same sampler and drop
    tau: int
    sampler: str
    drop: float
    tol: float

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values, fit for strict JSON."""
        return asdict(self)


def rate(
    graph: Any,
    *,
    tau: int | None = None,
    sampler: str = "uniform",
    drop: float = 0.0,
    tol: float = 0.01,
    seed: int = 0,
    precision: float = 0.01,
    budget: int = 12_000_000,
) -> Rate:
    """The rate of block gossip on a connected graph: exact where feasible, else an estimate.

    `tau`, `sampler`, `drop` and `seed` mean what they do in a run, and `tol` is the ε of the
    averaging time. An estimate stops when its uncertainty is within `precision` × gap, or when
    it has sampled `budget` edges.
    """
    require_fraction("tol", tol)
    require_fraction("precision", precision)
    budget = whole_number("budget", budget, 1)
    whole_number("seed", seed, 0, 2**64 - 1)
    if tau is not None:
        tau = whole_number("tau", tau, 1)
    graph = load_graph(graph, seed=seed)
    tau = choose_tau(graph, sampler, tau)
    drawn = sampler
    if has_probabilities(sampler):
        drawn = "weighted" if len(graph.edges) else "uniform"
        graph = replace(graph, weights=load_probabilities(sampler, graph))
    make_sampler(graph, drawn, tau, seed, drop)  # refuses whatever a run would refuse
    gossip = SampledGraph(graph, drawn, float(drop))

    def find_gap(tau: int) -> tuple[str, float, float | None, int]:
        """The method, the gap, its uncertainty and the number of samples."""
        for method, exact_gap in EXACT_METHODS.items():
            gap = exact_gap(gossip, tau)
            if gap is not None:
                return method, 1.0 if gap > 1 - 1e-14 else gap, None, 0
        return "Monte Carlo", *estimate_gap(gossip, tau, precision, budget, seed)

    method, gap, uncertainty, samples = find_gap(1)
    gap_at_one = gap
    if gap < 1e-300:  # its reciprocals would overflow
        raise InputError("1 − ρ is too small for float64; make the edge weights less extreme")
    if tau > 1:
        method, gap, uncertainty, samples = find_gap(tau)
    iterations = 3 * math.log(tol) / math.log1p(-gap) if gap < 1 else 0.0
    return Rate(
        rho=1 - gap,
        gap=gap,
        exact=uncertainty is None,
        method=method,
        uncertainty=uncertainty,
        samples=samples,
        relaxation_time=1 / gap,
        averaging_time_bound=max(1.0, iterations),
        speedup=gap / gap_at_one,
        tau=tau,
        sampler=sampler,
        drop=gossip.drop,
        tol=float(tol),
    )


# Beside a measurement, ρ is left out for a larger graph, and no further ρ is begun after this long.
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
) -> tuple[list[Rate], str | None]:
    """The rates of as many of the `runs` as there is time for, from the first on.

    The runs differ in τ alone. The second result says why any rates are missing, or is None.
    """
    if reason := why_no_rate(problem, runs[0]):
        return [], reason
    # The sampled edges for one estimate: its share of the whole, within limits.
    budget = min(max(8_000_000 // len(runs), 200_000), 2_000_000)
    deadline = monotonic() + ALLOWANCE_SECONDS
    rates: list[Rate] = []
    for run in runs:
        missing = f"ρ is left out from τ = {run.tau:,}" if rates else "ρ is left out"
        if should_stop():
            return rates, f"{missing}, as a signal asked the job to stop"
        if monotonic() > deadline:
            return rates, f"{missing}, after {ALLOWANCE_SECONDS:g} s spent on it; {_CURE}"
        try:
            found = rate(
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
