"""Methods that minimise an objective. Row i of g is node i's gradient at its own row of x."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpigossip.methods.base import BuiltIn, Spec, State
from mpigossip.methods.choco import Choco
from mpigossip.methods.mixing import require_symmetry
from mpigossip.network.interface import Network
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.primitives.gradient import Gradient
from mpigossip.network.primitives.mix import Mix
from mpigossip.options.checks import positive_number
from mpigossip.options.table import SAMPLED, Settings
from mpigossip.support.arrays import Floats

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem

# What the optimisers' specs have in common. Each fills in its own meaning.
_SPEC = Spec(
    "",
    "samples edges only when its mixing is sampled, and compresses nothing",
    (Mix, Gradient),
    parameters=("step",),
    usual=True,
    copies=12,
    follow_x=None,
    optimises=True,
    affine=False,
    needs_whole_graph=True,
    may_diverge=True,
    may_not_converge=True,
)
# For those that need the same W in every iteration, so that no link may fail.
_ONE_MATRIX = replace(_SPEC, reason="needs one fixed W, and compresses nothing", refuses=OUTAGES)


def _sampled(spec: Spec) -> Spec:
    """The spec of the variant that averages sampled components in the place of W."""
    reason = "takes plain means of sampled blocks when its mixing is sampled"
    options = ("mixing", *(name for name in spec.options if name != "compress"))
    return replace(
        spec, reason=reason, primitives=(Average, Gradient), options=options, refuses=("weights",)
    )


class Optimiser(BuiltIn):
    """A method with a constant step α. Unless that is given, `limit` and `balance` choose it."""

    needs_symmetry = False  # whether W must be symmetric

    def __init__(self, step: float) -> None:
        self.alpha = step

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        from mpigossip.methods.step_sizes import default_step

        if cls.needs_symmetry:
            require_symmetry(settings, problem, instead="gradient-tracking")
        given = settings.params or {}
        step = given.get("step")
        if step is None:
            step = default_step(settings, problem, cls.spec, cls.limit, cls.balance)
        return replace(settings, params=given | {"step": positive_number("step", step)})

    @staticmethod
    def limit(lowest: float) -> float:
        """The α·L from which it may diverge, for the smoothness L and W's lowest eigenvalue."""
        return 2

    @staticmethod
    def balance(gap: float, least: float, greatest: float) -> float:
        """The α above which agreeing takes longer than descending, for W's spectral gap, and these
        curvatures. It follows from the roots of the iteration on a quadratic.
        """
        return math.sqrt(gap / (least * greatest))

    def mixed(self, rows: Floats, network: Network) -> Floats:
        """W·rows, or in a sampled variant, the means of the sampled components."""
        return network.average(rows) if Average in self.spec.primitives else network.mix(rows)


class Descent(Optimiser):
    """It goes down the gradient, or with momentum β down v⁺ = βv + g, as torch's SGD does."""

    def __init__(self, step: float, momentum: float) -> None:
        self.alpha, self.beta = step, momentum

    def start(self, state: State, network: Network) -> None:
        if self.beta:
            state["v"] = np.zeros_like(state["x"])

    def direction(self, state: State, network: Network) -> Floats:
        gradient = network.gradient(state["x"])
        if self.beta:
            state["v"] = gradient = self.beta * state["v"] + gradient
        return gradient


class Dgd(Descent):
    """x⁺ = Wx − αg."""

    spec = replace(
        _SPEC,
        meaning="decentralised gradient descent; with --compress, CHOCO-SGD",
        reason="samples edges only when its mixing is sampled",
        options=("compress", "momentum"),
        shortfall="that is expected, as a constant step leaves this method a bias; lower the step",
    )

    @classmethod
    def variant(cls, settings: Settings) -> type[BuiltIn]:
        if settings.mixing == SAMPLED:
            return SampledDgd
        return ChocoSgd if settings.compress else cls

    @staticmethod
    def limit(lowest: float) -> float:
        return 1 + lowest

    def step(self, state: State, network: Network) -> None:
        direction = self.direction(state, network)
        state["x"] = self.mixed(state["x"], network) - self.alpha * direction


class SampledDgd(Dgd):
    spec = _sampled(Dgd.spec)


class ChocoSgd(Dgd):
    """A gradient step, and then one iteration of CHOCO-Gossip."""

    spec = replace(
        Dgd.spec,
        reason="needs every neighbour to hear every compressed message, and samples nothing",
        refuses=OUTAGES,
        parameters=("step", "gamma"),
        copies=Choco.spec.copies + 1,
    )

    def __init__(self, step: float, gamma: float, momentum: float, compress: str) -> None:
        super().__init__(step, momentum)
        self.gossip = Choco(compress, gamma)

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        return super().complete(Choco.complete(settings, problem), problem)

    def start(self, state: State, network: Network) -> None:
        super().start(state, network)
        self.gossip.start(state, network)

    def step(self, state: State, network: Network) -> None:
        state["x"] -= self.alpha * self.direction(state, network)
        self.gossip.step(state, network)


class Extra(Optimiser):
    """x⁺ = (I + W)x − ½(I + W)x⁻ − α(g − g⁻), where ⁻ marks the iteration before.

    The step uses the sum of that recursion over all iterations so far, which rounds less.
    """

    spec = replace(_ONE_MATRIX, meaning="EXTRA: dgd with a correction that removes its bias")
    needs_symmetry = True

    @staticmethod
    def limit(lowest: float) -> float:
        return (5 + 3 * lowest) / 4

    def start(self, state: State, network: Network) -> None:
        state["correction"] = np.zeros_like(state["x"])

    def step(self, state: State, network: Network) -> None:
        x, mixed = state["x"], network.mix(state["x"])
        state["x"] = mixed - self.alpha * network.gradient(x) + state["correction"]
        state["correction"] += (mixed - x) / 2


class Nids(Optimiser):
    """x⁺ = ½(I + W)(2x − x⁻ − α(g − g⁻)), summed over the iterations as in `Extra`.

    The first iteration sends nothing.
    """

    spec = replace(_ONE_MATRIX, meaning="NIDS: exact, and stable for the same steps on any graph")
    needs_symmetry = True

    def start(self, state: State, network: Network) -> None:
        state["correction"] = np.zeros_like(state["x"])

    def step(self, state: State, network: Network) -> None:
        x = state["x"] - self.alpha * network.gradient(state["x"]) + state["correction"]
        pull = (network.mix(x) - x) / 2 if network.iteration else 0
        state["x"] = x + pull
        state["correction"] += pull


class GradientTracking(Optimiser):
    """x⁺ = Wx − αy, and y⁺ = Wy + g⁺ − g. One message carries both x and y."""

    spec = replace(_SPEC, meaning="each node descends along its estimate of the mean gradient")

    @classmethod
    def variant(cls, settings: Settings) -> type[BuiltIn]:
        return SampledTracking if settings.mixing == SAMPLED else cls

    @staticmethod
    def limit(lowest: float) -> float:
        return (1 + lowest) ** 2 / 2

    @staticmethod
    def balance(gap: float, least: float, greatest: float) -> float:
        return gap / (least + math.sqrt(least * greatest))

    def start(self, state: State, network: Network) -> None:
        state["g"] = network.gradient(state["x"])
        state["y"] = state["g"].copy()

    def step(self, state: State, network: Network) -> None:
        x, y, dim = state["x"], state["y"], state["x"].shape[1]
        mixed = self.mixed(np.concatenate((x, y), axis=1), network)
        state["x"] = mixed[:, :dim] - self.alpha * y
        g = network.gradient(state["x"])
        state["y"], state["g"] = mixed[:, dim:] + (g - state["g"]), g


class SampledTracking(GradientTracking):
    spec = _sampled(GradientTracking.spec)


class Gd(Descent):
    """x⁺ = x − α·mean(g), so all the nodes keep the same row."""

    spec = replace(
        _SPEC,
        meaning="gradient descent with an allreduce, as a baseline",
        reason="sums the gradients by an allreduce, whatever the graph",
        primitives=(Total, Gradient),
        options=("momentum",),
        copies=7,
    )

    def step(self, state: State, network: Network) -> None:
        state["x"] -= self.alpha / network.size * network.total(self.direction(state, network))
