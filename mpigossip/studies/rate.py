"""The rate of the run that some options describe."""

import math
from typing import Any

from mpigossip.engine.checks import resolve
from mpigossip.engine.loading import load_problem
from mpigossip.methods.base import BuiltIn
from mpigossip.methods.registry import METHODS
from mpigossip.options.checks import one_of
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.problem.graphs.mixing import contraction_gap
from mpigossip.results.result import FORMAT
from mpigossip.results.tables import is_superlinear
from mpigossip.support.errors import InputError, announce, option
from mpigossip.theory import rate
from mpigossip.theory.affordable import MOST_EDGES

# The paper's methods, and the polynomials in W.
RATED = [name for name, kind in METHODS.items() if kind.spec.sparse or kind.decay != BuiltIn.decay]


def find_rate(keywords: Keywords, ranks: int) -> dict[str, Any]:
    """Serial. `ranks` only chooses the default graph, as it does in a run."""
    request = Request.parse("rate", keywords)
    kind = METHODS[one_of("method", request.settings.method, RATED)]
    for name in ("tol", "precision"):
        if not 0 < keywords.get(name, 0.5) < 1:
            raise InputError(f"{option(name, keywords[name])} is out of range; give one in (0, 1)")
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
        # The speedup is over τ = 1, whose gap is always exact.
        linear = rates.tau * rates.gap / rates.speedup
        verdict = is_superlinear(rates.gap, linear, rates.uncertainty or 0)
        return found | rates.to_dict() | {"superlinear": verdict if rates.tau > 1 else None}
    if settings.drop:
        raise InputError(
            f"the rate of {settings.method} is that of one W; leave out {option('drop')}"
        )
    gap = min(1.0, contraction_gap(graph, problem.mixing(settings.mixing)))
    decay = kind.make(settings).decay(gap, settings.tol)
    assert decay is not None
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
