"""An optimiser's default step, from the objective's curvature and W's spectrum. For rank 0."""

from collections.abc import Callable

import numpy as np

from mpigossip.methods.base import Spec
from mpigossip.network.samplers import run_sampler
from mpigossip.options.table import SAMPLED, Settings
from mpigossip.problem.graphs.mixing import contraction_gap, is_nearly_symmetric, spectrum_bounds
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Floats
from mpigossip.support.errors import InputError, option


def default_step(
    settings: Settings,
    problem: Problem,
    spec: Spec,
    limit: Callable[[float], float],
    balance: Callable[[float, float, float], float],
) -> float:
    """An optimiser's default step: a safe share of the largest stable one.

    Args:
        limit: Takes the lowest eigenvalue of the mixing matrix W. It returns the product of step
            and smoothness from which the optimiser may diverge.
        balance: Takes W's spectral gap, and the least and greatest curvature. It returns the step
            above which the nodes take longer to agree than to descend.
    """
    assert problem.objective is not None
    least, greatest, smoothness, is_bound = problem.objective.curvature
    if not min(greatest, smoothness) > 0:
        raise InputError(
            "the objective is flat at 0 and at its solution, so no step follows from it; give "
            f"{option('params', {'step': 0.01})}, or another"
        )
    least = max(least, 1e-9 * greatest)
    # The gradient of a batch can change faster than the whole gradient, which lowers the limit.
    noise = problem.objective.batch_curvature(settings.batch) if settings.batch else 0
    is_random = settings.mixing == SAMPLED or settings.drop > 0
    # Gradient descent is quickest at this share of its limit. A margin covers what is not known.
    share = min(0.9, greatest / (greatest + least))
    if noise or is_random or spec.shortfall or not is_bound:
        share = 0.5
    if spec.ignores_graph:
        return share * limit(0) / (greatest + noise / problem.graph.size)
    lowest, gap = _spectrum(settings, problem)
    step = share * limit(lowest) / (smoothness + noise)
    if spec.shortfall:  # a biased method never quite agrees, so there is nothing to balance
        return step
    # A node that waits long for an exchange must not run far meanwhile.
    waiting = 4 * gap / smoothness if is_random else step
    return min(step, waiting, balance(gap, least, greatest))


def _spectrum(settings: Settings, problem: Problem) -> tuple[float, float]:
    """A bound on W's lowest eigenvalue, and its spectral gap, which is rough if W is random."""
    graph, is_sampled = problem.graph, settings.mixing == SAMPLED
    if graph.size == 1:
        return 1, 1
    weights = _mean_weights(settings, problem) if is_sampled else problem.mixing(settings.mixing)
    if is_nearly_symmetric(weights):
        lowest, highest = spectrum_bounds(graph, weights[:, [0, 0]])
    else:
        highest = 1 - contraction_gap(graph, weights)
        lowest = -highest
    # Links that fail shrink the gap, and the more so the longer each outage lasts.
    working = (1 - settings.drop) / (settings.drop_length if settings.drop else 1)
    # Block averaging is a projection, whose eigenvalues are 0 and 1.
    return 0 if is_sampled else lowest, min(1 - highest, 1) * working


def _mean_weights(settings: Settings, problem: Problem) -> Floats:
    """Estimates the mean mixing weights of block averaging, for both ends of each edge.

    An edge that is seldom sampled is mostly alone, so it weighs half of its chance. One that is
    always sampled gets the Metropolis weight. The formula passes smoothly between the two.
    """
    graph, factory = problem.graph, run_sampler(problem, settings)
    drawn = len(factory().draw(0, 16)[0]) / 16 if factory else 1  # edges in a mean sample
    chances = np.full(len(graph.edges), max(drawn, 1) / len(graph.edges))
    if settings.sampler == "weighted" and graph.weights is not None:
        chances = np.minimum(chances * graph.weights / graph.weights.mean(), 1)
    others = graph.degrees()[graph.edges].max(axis=1) - 1  # the other edges at the busier end
    return np.repeat((chances / (2 + chances * others))[:, None], 2, axis=1)
