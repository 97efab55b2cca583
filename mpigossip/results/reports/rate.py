"""The report of `rate`."""

import math

from mpigossip.results.run_report import describe_graph
from mpigossip.results.tables import NO, UNCLEAR, YES
from mpigossip.results.text import format_count, labelled, plural
from mpigossip.support.arrays import Summary

_SPEEDUPS = {None: "", YES: ": superlinear", NO: ": not superlinear", UNCLEAR: ": about linear"}


def summarise(rate: Summary) -> str:
    lines = _contraction_lines(rate) if "contraction" in rate else _rho_lines(rate)
    return labelled({"graph": describe_graph(rate["graph"])} | lines)


def _contraction_lines(rate: Summary) -> dict[str, str]:
    """For a method that mixes with a matrix W."""
    return {
        "method": f"{rate['method']}, {rate['mixing']} weights",
        "contraction": f"{rate['contraction']:.12g}, which is ‖W − 11ᵀ/n‖₂",
        "error": f"falls in the end by a factor of {rate['asymptotic_factor']:.6g} an iteration",
        "iterations": f"at most {rate['iterations_bound']:,} (a bound), for ε = {rate['tol']:g}",
    }


def _rho_lines(rate: Summary) -> dict[str, str]:
    """For a method that samples edges."""
    about, rho = "", f"{rate['rho']:.12g} (exact: {rate['method']})"
    if not rate["exact"]:
        about, uncertainty = "about ", rate["uncertainty"]
        decimals = 1 - math.floor(math.log10(max(uncertainty, 1e-14)))
        rho = (
            f"{rate['rho']:.{decimals}f} ± {uncertainty:.{decimals}f} (an estimate from "
            f"{plural(rate['samples'], 'sample')}, with 95% confidence)"
        )
    drop = f", drop {rate['drop']:g}" if rate["drop"] else ""
    bound = plural(math.ceil(rate["averaging_time_bound"]), "iteration")
    digits, verdict = 1 if about else 3, _SPEEDUPS[rate["superlinear"]]
    return {
        "sampling": f"τ = {rate['tau']:,} ({rate['sampler']}){drop}",
        "ρ": rho,
        "1 − ρ": format_gap(rate["gap"], rate["uncertainty"]),
        "1/(1 − ρ)": about + format_count(rate["relaxation_time"]),
        "averaging time": f"at most {about}{bound}, for ε = {rate['tol']:g}",
        "speedup": f"{about}{rate['speedup']:,.{digits}f} over τ = 1{verdict}",
    }


def format_gap(gap: float, uncertainty: float | None) -> str:
    return f"{gap:.4g}" if uncertainty is None else f"{gap:.3g} ± {uncertainty / gap:.1%}"
