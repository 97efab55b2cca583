"""The rate of the run that some options describe."""

import math
from collections.abc import Mapping
from typing import Any

from mpigossip.engine.checks import refuse_unused, resolve
from mpigossip.methods.mixing import Chebyshev
from mpigossip.network.sampling.samplers import choose_tau
from mpigossip.options.checks import one_of, whole_number
from mpigossip.options.table import Settings
from mpigossip.problem.graphs.mixing import contraction_gap
from mpigossip.problem.problem import Problem, load_problem
from mpigossip.results.result import FORMAT
from mpigossip.studies.verdicts import rate_is_superlinear
from mpigossip.support.errors import InputError, announce
from mpigossip.theory import rate
from mpigossip.theory.affordable import MOST_EDGES

_MIXING = ("linear", "metropolis", "chebyshev")


def find_rate(options: Mapping[str, Any], ranks: int) -> dict[str, Any]:
    """Serial. `ranks` only chooses the default graph, as it does in a run."""
    asked = Settings.of(options)
    one_of("method", asked.method, ("rbk", "rnm", *_MIXING))
    for name in ("tol", "precision"):
        if name in options and not 0 < options[name] < 1:
            raise InputError(
                f"--{name} {options[name]:g} is out of range; give a number between 0 and 1"
            )
    effort = {name: options[name] for name in ("precision", "budget") if name in options}
    if "budget" in effort:
        whole_number("budget", effort["budget"], 1)
    problem = load_problem(options, asked.seed, ranks)
    graph = problem.graph
    refuse_unused(asked, problem.given())
    heading = {
        "format": FORMAT,
        "graph": {"name": graph.name, "nodes": graph.size, "edges": len(graph.edges)},
    }
    if asked.method in _MIXING:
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
        **rates.to_dict(),
        "superlinear": rate_is_superlinear(rates),
        "seed": asked.seed,
        "notes": list(graph.notes),
    }


def _contraction(problem: Problem, asked: Settings) -> dict[str, Any]:
    """‖W − 11ᵀ/n‖₂, and from it a bound on the iterations, for any values."""
    settings = resolve(asked, problem)
    gap = min(1.0, contraction_gap(problem.graph, problem.mixing(settings.mixing)))
    fall, goal = -math.log1p(-gap) if gap < 1 else math.inf, -math.log(settings.tol)
    if settings.method == "chebyshev":  # the error is at most 1 / cosh(k · fall)
        factor = Chebyshev(**settings.params or {}).factor
        fall, goal = -math.log(factor) if factor else math.inf, math.acosh(1 / settings.tol)
    return {
        "method": settings.method,
        "mixing": settings.mixing,
        "contraction": 1 - gap,
        "gap": gap,
        "asymptotic_factor": math.exp(-fall),
        "iterations_bound": max(1, math.ceil(goal / fall)),
        "tol": settings.tol,
    }
