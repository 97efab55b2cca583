"""Discrete probabilities, without the second that importing scipy.stats takes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, softmax, xlog1py, xlogy

from mpigossip.support.arrays import Floats


def log_choose(total: ArrayLike, chosen: ArrayLike) -> Floats:
    """log C(total, chosen) for total ≥ 0; −∞ where there is no such choice."""
    rest = np.subtract(total, chosen)
    return np.asarray(gammaln(np.add(total, 1)) - gammaln(np.add(chosen, 1)) - gammaln(rest + 1))


def survivor_chances(edges: int, drop: float) -> Floats:
    """The probabilities that 0, 1, … `edges` of the edges survive."""
    alive = np.arange(edges + 1)
    logs = log_choose(edges, alive) + xlog1py(alive, -drop) + xlogy(edges - alive, drop)
    return np.asarray(softmax(logs))


def chance_none_alive(watched: int, edges: int, tau: int, drop: float) -> float:
    """That none of `watched` given edges is both in a uniform τ-subset and survives."""
    hit = np.arange(min(watched, tau) + 1)
    ways = log_choose(watched, hit) + log_choose(edges - watched, tau - hit)
    return float(softmax(ways) @ drop**hit)
