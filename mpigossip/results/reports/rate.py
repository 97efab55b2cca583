"""The summary of a rate."""

import math
from typing import TypedDict

from mpigossip.problem.graphs.graph import GraphSummary
from mpigossip.results.reports.run import describe_graph
from mpigossip.results.reports.text import format_count, labelled, plural

_MOST_DECIMALS = 15


class RateSummary(TypedDict, total=False):
    """A method that samples edges has ρ, and one that mixes has a contraction."""

    format: int
    graph: GraphSummary
    method: str
    tol: float
    gap: float
    seed: int
    notes: list[str]
    environment: object

    tau: int
    sampler: str
    drop: float
    rho: float
    exact: bool
    uncertainty: float | None
    samples: int
    relaxation_time: float
    averaging_time_bound: float
    speedup: float
    superlinear: str | None

    mixing: str | None
    contraction: float
    asymptotic_factor: float
    iterations_bound: int


def format_gap(gap: float, uncertainty: float | None) -> str:
    return f"{gap:.4g}" if uncertainty is None else f"{gap:.3g} ± {uncertainty / gap:.1%}"


def _format_rho(rate: RateSummary) -> str:
    gap, uncertainty = rate["gap"], rate["uncertainty"]
    if gap < 1e-9:  # ρ itself would show little but nines
        return f"1 − {gap:.6g}" if rate["exact"] else f"1 − ({gap:.3g} ± {uncertainty:.2g})"
    if not uncertainty:
        return f"{rate['rho']:.12g}"
    decimals = min(_MOST_DECIMALS, 1 - math.floor(math.log10(uncertainty)))
    return f"{rate['rho']:.{decimals}f} ± {uncertainty:.{decimals}f}"


def summarise(rate: RateSummary) -> str:
    if "contraction" in rate:
        return labelled(
            {
                "graph": describe_graph(rate["graph"]),
                "method": f"{rate['method']}, {rate['mixing']} weights",
                "contraction": f"{rate['contraction']:.12g}, which is ‖W − 11ᵀ/n‖₂",
                "error": (
                    f"falls in the long run by a factor of {rate['asymptotic_factor']:.6g} an "
                    "iteration"
                ),
                "iterations": (
                    f"at most {rate['iterations_bound']:,} (a bound), for ε = {rate['tol']:g}"
                ),
            }
        )
    about = "" if rate["exact"] else "about "
    source = (
        f"exact: {rate['method']}"
        if rate["exact"]
        else f"an estimate from {plural(rate['samples'], 'sample')}, with 95% confidence"
    )
    verdict = {
        None: "",
        "yes": ": superlinear",
        "no": ": not superlinear",
    }.get(rate["superlinear"], ": not distinguishable from linear")
    bound = math.ceil(rate["averaging_time_bound"])
    lines = {
        "graph": describe_graph(rate["graph"]),
        "sampling": f"τ = {rate['tau']:,} ({rate['sampler']})"
        + (f", drop {rate['drop']:g}" if rate["drop"] else ""),
        "ρ": f"{_format_rho(rate)} ({source})",
        "1 − ρ": format_gap(rate["gap"], rate["uncertainty"]),
        "1/(1 − ρ)": about + format_count(rate["relaxation_time"]),
        "averaging time": f"at most {about}{plural(bound, 'iteration')}, for ε = {rate['tol']:g}",
        "speedup": f"{about}{rate['speedup']:,.{3 if rate['exact'] else 1}f} over τ = 1{verdict}",
    }
    return labelled(lines)
