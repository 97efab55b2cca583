"""The `rate` command's figures for the run that some options describe, and their report."""

import math

from mpigossip.engine.checks import resolve
from mpigossip.engine.loading import load_problem
from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import METHODS
from mpigossip.options.checks import one_of
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.problem.graphs.mixing import contraction_gap
from mpigossip.results.result import FORMAT
from mpigossip.results.run_report import describe_graph
from mpigossip.results.tables import NO, UNCLEAR, YES, is_superlinear
from mpigossip.results.text import format_count, format_gap, labelled, plural
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import InputError, announce, option
from mpigossip.theory.dual_ascent import require_fraction
from mpigossip.theory.rates import MOST_EDGES, rate

# The methods that have a known rate: the paper's block gossip, and those that apply a polynomial in
# the mixing matrix W, which override `decay`.
RATED = [name for name, kind in METHODS.items() if kind.spec.sparse or kind.decay != BuiltIn.decay]


def find_rate(keywords: Keywords, ranks: int) -> Summary:
    """Computes, in one process, the JSON object of the `rate` command.

    Block gossip gets its rate ρ, and a method that mixes with a matrix W gets the contraction of W.
    `ranks` only chooses the default graph, as it does in a run.
    """
    request = Request.parse("rate", keywords)
    kind = METHODS[one_of("method", request.settings.method, RATED)]
    for name in keywords.keys() & {"tol", "precision"}:
        require_fraction(name, keywords[name])
    problem = load_problem(request.inputs, request.settings.seed, ranks)
    graph, settings = problem.graph, resolve(request.settings, problem)
    announce(problem.notes, verbose=True)
    found = {
        "format": FORMAT,
        "graph": graph.summary(),
        "seed": settings.seed,
        "notes": problem.notes,
    }
    if kind.spec.sparse:
        if len(graph.edges) > MOST_EDGES:
            announce([f"ρ on {len(graph.edges):,} edges can take minutes"], verbose=True)
        given = {"sampler", "drop", "tol", "seed", "precision", "budget"} & keywords.keys()
        rates = rate(graph, tau=settings.tau or None, **{name: keywords[name] for name in given})
        # A linear speedup would give this gap: τ times the gap at τ = 1, which is always exact.
        linear = rates.tau * rates.gap / rates.speedup
        verdict = is_superlinear(rates.gap, linear, rates.uncertainty or 0)
        return found | rates.to_dict() | {"superlinear": verdict if rates.tau > 1 else None}
    if settings.drop:
        raise InputError(
            f"the rate of {settings.method} is that of one W; leave out {option('drop')}"
        )
    gap = contraction_gap(graph, problem.mixing(settings.mixing))
    decay = kind.make(settings).decay(gap, settings.tol)
    assert decay is not None
    # The logarithm of the error drops by `fall` in an iteration, and must drop by `goal`.
    fall, goal = decay
    return found | {
        "method": settings.method,
        "mixing": settings.mixing,
        "contraction": 1 - gap,
        "gap": gap,
        "asymptotic_factor": math.exp(-fall),
        "iterations_bound": max(1, math.ceil(goal / fall)),
        "tol": settings.tol,
    }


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
        # This shows the uncertainty to two significant digits.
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
