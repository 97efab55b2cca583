"""The rate of the run that some options describe."""

import math
from typing import cast

from mpigossip.engine.checks import refuse_unused, resolve
from mpigossip.engine.loading import load_problem
from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.network.sampling.samplers import choose_tau
from mpigossip.options.checks import one_of
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.problem.graphs.mixing import contraction_gap
from mpigossip.problem.problem import Problem
from mpigossip.results.reports.rate import RateSummary
from mpigossip.results.result import FORMAT
from mpigossip.studies.verdicts import rate_is_superlinear
from mpigossip.support.errors import InputError, announce, option
from mpigossip.theory import rate
from mpigossip.theory.affordable import MOST_EDGES


def methods_with_rates() -> list[str]:
    """The paper's methods, and the polynomials in W."""
    return [
        name
        for name, kind in METHODS.items()
        if kind.spec.sparse or kind.decay is not BuiltIn.decay
    ]


def find_rate(keywords: Keywords, ranks: int) -> RateSummary:
    """Serial. `ranks` only chooses the default graph, as it does in a run."""
    request = Request.parse("rate", keywords)
    asked, study = request.settings, request.study
    one_of("method", asked.method, methods_with_rates())
    for name, value in {"tol": asked.tol, "precision": study.precision}.items():
        if value is not None and not 0 < value < 1:
            raise InputError(
                f"{option(name, value)} is out of range; give a number between 0 and 1"
            )
    effort = {name: keywords[name] for name in request.given & {"precision", "budget"}}
    problem = load_problem(request.inputs, asked.seed, ranks)
    graph = problem.graph
    refuse_unused(asked, problem.given())
    heading = RateSummary(format=FORMAT, graph=graph.summary())
    if not spec_for(asked).sparse:
        if asked.drop:
            raise InputError(
                f"the rate of {asked.method} is that of one fixed W; leave {option('drop')} out"
            )
        found = _contraction(problem, asked)
        announce(problem.notes, verbose=True)
        return heading | found | {"seed": asked.seed, "notes": list(problem.notes)}
    sampler = asked.sampler or "uniform"
    tau = choose_tau(graph, sampler, asked.tau)
    slow = [f"ρ on {len(graph.edges):,} edges can take minutes"] * (len(graph.edges) > MOST_EDGES)
    announce((*graph.notes, *slow), verbose=True)
    rates = rate(
        graph,
        tau=tau or None,
        sampler=sampler,
        drop=asked.drop,
        tol=asked.tol,
        seed=asked.seed,
        **effort,
    )
    return {
        **heading,
        **cast(RateSummary, rates.to_dict()),
        "superlinear": rate_is_superlinear(rates),
        "seed": asked.seed,
        "notes": list(graph.notes),
    }


def _contraction(problem: Problem, asked: Settings) -> RateSummary:
    """‖W − 11ᵀ/n‖₂, and from it a bound on the iterations, for any values."""
    settings = resolve(asked, problem)
    gap = min(1.0, contraction_gap(problem.graph, problem.mixing(settings.mixing)))
    decay = METHODS[settings.method].make(settings).decay(gap, settings.tol)
    assert decay is not None
    fall, goal = decay
    return {
        "method": settings.method,
        "mixing": settings.mixing,
        "contraction": 1 - gap,
        "gap": gap,
        "asymptotic_factor": math.exp(-fall),
        "iterations_bound": max(1, math.ceil(goal / fall)),
        "tol": settings.tol,
    }
