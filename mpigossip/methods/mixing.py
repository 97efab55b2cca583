"""Methods in which every node hears from all its neighbours in every iteration."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import _mpigossip as core

from mpigossip.methods.base import BuiltIn, FastPath, Spec, State
from mpigossip.network.interface import Network
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.primitives.mix import Mix
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem


def require_symmetry(settings: Settings, problem: Problem, instead: str) -> None:
    """Refuses a mixing matrix that is not symmetric, and suggests the method `instead`."""
    from mpigossip.problem.graphs.mixing import is_nearly_symmetric

    if not is_nearly_symmetric(problem.mixing(settings.mixing)):
        raise InputError(
            f"{option('method', settings.method)} needs a symmetric W, and "
            f"{option('mixing', settings.mixing)} is not; give (W + Wᵀ)/2, or use "
            f"{option('method', instead)}"
        )


class Linear(BuiltIn):
    """x⁺ = Wx. The mixing matrix W has an entry for each direction of each edge."""

    spec = Spec(
        "x ← Wx, with the matrix W of --mixing",
        "sends along every edge in every iteration, and samples nothing",
        (Mix,),
        diffuses=True,
    )

    def step(self, state: State, network: Network) -> None:
        state["x"] = network.mix(state["x"])

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        return FastPath(core.LinearKernel(tracker, topology[Mix].mixing))

    def chunk_step(self, topology: Topology) -> core.ChunkStep:
        return core.ChunkMixing(topology[Mix].mixing)

    def decay(self, gap: float, tol: float) -> tuple[float, float]:
        return -math.log1p(-gap) if gap < 1 else math.inf, -math.log(tol)


class Metropolis(Linear):
    spec = replace(
        Linear.spec,
        meaning="all neighbours average at once, with Metropolis weights",
        reason="mixes plain values along every edge with its own weights, and samples nothing",
        fixed={"mixing": "metropolis"},
        usual=True,
    )


class Chebyshev(BuiltIn):
    """x^k = Tₖ(V/ρ)c / Tₖ(1/ρ), for the Chebyshev polynomial Tₖ.

    W's eigenvalues, but for the 1 of the mean, lie from `lowest` to `highest`. V is W shifted and
    scaled to keep that 1 and put the rest from −ρ to ρ.
    """

    spec = Spec(
        "linear, with Chebyshev acceleration",
        "needs one fixed W, sends along every edge in every iteration, and samples nothing",
        (Mix,),
        refuses=OUTAGES,
        parameters=("lowest", "highest"),
        usual=True,
        copies=9,
        follow_x=("previous",),
        needs_whole_graph=True,
        may_diverge=True,
    )

    def __init__(self, lowest: float, highest: float) -> None:
        self.centre = (lowest + highest) / 2
        rho = (highest - lowest) / 2 / (1 - self.centre)
        self.factor = rho / (1 + math.sqrt(1 - rho**2))  # by which the error falls, in the end

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        from mpigossip.problem.graphs.mixing import spectrum_bounds

        require_symmetry(settings, problem, instead="linear")
        weights, given = problem.mixing(settings.mixing), settings.params or {}
        if not given.keys() >= {"lowest", "highest"}:
            lowest, highest = map(float, spectrum_bounds(problem.graph, weights))
            given = {"lowest": min(lowest, highest), "highest": highest} | given
        ends = given["lowest"], given["highest"]
        if not ends[0] <= ends[1] < 1:
            raise InputError(
                f"lowest and highest are {ends}; give bounds on W's other eigenvalues, in "
                "order and below 1"
            )
        return replace(settings, params=given)

    def start(self, state: State, network: Network) -> None:
        state["previous"] = state["x"].copy()

    def step(self, state: State, network: Network) -> None:
        # The weight 2Tₖ(1/ρ) / ρTₖ₊₁(1/ρ), in a form that cannot overflow.
        k, q = network.iteration, self.factor**2
        weight = (1 + q) * (1 + q**k) / (1 + q ** (k + 1)) if k else 1
        x, previous = state["x"], state["previous"]
        # This is Vx.
        mixed = x + (network.mix(x) - x) / (1 - self.centre)
        state["x"], state["previous"] = previous + weight * (mixed - previous), x

    def decay(self, gap: float, tol: float) -> tuple[float, float]:
        # After k iterations the error is at most 1 / cosh(k · fall), for the fall −log(factor).
        return -math.log(self.factor) if self.factor else math.inf, math.acosh(1 / tol)
