"""The convergence rate ρ of block gossip, and what follows from it."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from mpigossip.network.sampling.samplers import choose_tau, has_probabilities, make_sampler
from mpigossip.problem.graph import load_graph
from mpigossip.problem.weights import load_probabilities
from mpigossip.support.errors import InputError
from mpigossip.theory import closed_forms
from mpigossip.theory.checks import require_fraction, require_seed, require_whole
from mpigossip.theory.connected_sets import connected_sets_gap
from mpigossip.theory.enumeration import enumerated_gap
from mpigossip.theory.gossip import SampledGraph
from mpigossip.theory.monte_carlo import bracket_gap

# Cheapest first. Each returns the gap, or None if the case is not one that it can do.
_EXACT_METHODS: dict[str, Callable[[SampledGraph, int], float | None]] = {
    "one step": closed_forms.whole_graph_gap,
    "ring formula": closed_forms.ring_gap,
    "complete-graph formula": closed_forms.complete_gap,
    "Laplacian eigenvalue": closed_forms.single_edge_gap,
    "neighbourhood formula": closed_forms.neighbourhood_gap,
    "connected node sets": connected_sets_gap,
    "enumeration": enumerated_gap,
}
_ROUNDING = 1e-14
# Below this, the reciprocals in a Rate would overflow.
_SMALLEST_GAP = 1e-300


@dataclass(frozen=True)
class Rate:
    """E‖x^k − x*‖² ≤ ρ^k ‖c − x*‖². Every number is finite."""

    rho: float
    gap: float  # 1 − ρ, found directly, so it keeps its digits when ρ is near 1
    exact: bool
    method: str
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
    require_whole("budget", budget, 1)
    require_seed(seed)
    if tau is not None:
        require_whole("tau", tau, 1)
    loaded = load_graph(graph, seed=seed)
    tau = int(choose_tau(loaded, sampler, tau))
    drawn = sampler
    if has_probabilities(sampler):
        drawn = "weighted" if len(loaded.edges) else "uniform"
        loaded = replace(loaded, weights=load_probabilities(sampler, loaded))
    make_sampler(loaded, drawn, tau, seed, drop)  # refuses whatever a run would refuse
    gossip = SampledGraph(loaded, drawn, float(drop))

    def find_gap(tau: int) -> tuple[float, str, float | None, int]:
        for method, exact_gap in _EXACT_METHODS.items():
            if (gap := exact_gap(gossip, tau)) is not None:
                return 1.0 if gap > 1 - _ROUNDING else gap, method, None, 0
        bracket = bracket_gap(gossip, tau, precision=precision, budget=int(budget), seed=seed)
        return bracket.middle, "Monte Carlo", bracket.half_width, bracket.samples

    at_one = find_gap(1)
    if at_one[0] < _SMALLEST_GAP:
        raise InputError("1 − ρ is too small for float64; make the edge weights less extreme")
    gap, method, uncertainty, samples = find_gap(tau) if tau > 1 else at_one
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
        speedup=gap / at_one[0],
        tau=tau,
        sampler=sampler,
        drop=gossip.drop,
        tol=float(tol),
    )
