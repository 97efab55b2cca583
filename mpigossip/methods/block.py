"""Methods in which the connected components of the sampled edges take their averages."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import _mpigossip as core

from mpigossip.methods.base import BuiltIn, FastPath, Spec, State
from mpigossip.network.interface import Network
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem

# The largest ratio between two nodes' weights that `Newton` takes.
_WIDEST_WEIGHTS = 1e8


class Block(BuiltIn):
    """The paper's method. Every connected component of the sampled edges takes its mean."""

    spec = Spec(
        "randomized block Kaczmarz: each sampled component averages",
        "only averages the sampled components",
        (Average,),
        options=("momentum",),
        presets={"momentum": {"momentum": 0.4}},
        usual=True,
        sparse=True,
        diffuses=True,
    )

    @classmethod
    def variant(cls, settings: Settings) -> type[BuiltIn]:
        return Momentum if settings.momentum and cls.spec.takes("momentum") else cls

    def step(self, state: State, network: Network) -> None:
        state["x"] = network.average(state["x"])

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        average = topology[Average]
        plan, schedule = average.plan, average.plan.schedule
        pairwise = (schedule.max_edges, schedule.fixed_size, state["x"].shape[1]) == (1, True, 1)
        # The kernel for pairs knows nothing of dual weights, node weights or a slow rank.
        extras = self.spec.dual or topology.node_weights is not None or topology.is_slow
        if not pairwise or not topology.world.alone or extras:
            kernel = core.BlockKernel(tracker, plan.averaging, state.get("duals"))
            return FastPath(kernel, average.planned, plan.components.touched)
        # One pair of scalars at a time, in one process, needs no plan of components.
        pairs = core.PairKernel(tracker, topology.exchange.transport, topology.layout.ends)

        def load() -> None:
            pairs.load(schedule.samples(topology.window.start, len(topology.window))[0])

        return FastPath(pairs, load, pairs.touched)

    def chunk_step(self, topology: Topology) -> core.ChunkStep:
        return core.ChunkAveraging(topology[Average].plan.averaging)


class Newton(Block):
    """Randomized Newton on the dual problem, which has the same iterates as `Block`.

    Only the fast path updates the edges' dual weights, by the least-norm step.
    """

    spec = Spec(
        "randomized Newton: the same iterates, from dual weights on the edges",
        "takes exact dual steps on the sampled edges",
        (Average,),
        usual=True,
        edge_state=("duals",),
        dual="duals",
        follow_x=None,
        sparse=True,
        diffuses=True,
        needs_whole_graph=True,
    )

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        # A light node's value is the small difference of its edges' large dual weights.
        weights = problem.weights
        if weights is not None and weights.max() / _WIDEST_WEIGHTS > weights.min():
            raise InputError(
                f"{option('weights')} run from {weights.min():g} to {weights.max():g}, and in "
                f"float64 the dual weights of rnm cannot carry a ratio above {_WIDEST_WEIGHTS:g}; "
                f"use {option('method', 'rbk')}, which has the same iterates"
            )
        return settings


class Momentum(BuiltIn):
    """x⁺ = average(x) + β(x − x⁻), where x⁻ is the iterate before."""

    spec = Spec(
        "rbk with a heavy ball",
        Block.spec.reason,
        (Average,),
        options=("momentum",),
        follow_x=("previous",),
        lazy=True,
        may_diverge=True,
    )

    def __init__(self, momentum: float) -> None:
        self.beta = momentum

    def start(self, state: State, network: Network) -> None:
        state["previous"] = state["x"].copy()

    def step(self, state: State, network: Network) -> None:
        x = state["x"]
        state["x"], state["previous"] = network.average(x) + self.beta * (x - state["previous"]), x

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        average, previous = topology[Average], state["previous"]
        kernel = core.MomentumKernel(tracker, average.plan.averaging, previous, mu=self.beta)
        return FastPath(kernel, average.planned)


class Accelerated(BuiltIn):
    """Accelerated randomized Kaczmarz on the edges. Its steps follow from the graph's λ₂."""

    spec = Spec(
        "pairwise gossip with Nesterov's acceleration",
        "has step sizes made for plain averages of one uniformly sampled pair at a time",
        (Average,),
        refuses=("weights", *OUTAGES),
        fixed={"tau": 1, "sampler": "uniform"},
        parameters=("alpha", "beta", "gamma"),
        usual=True,
        follow_x=("v",),
        lazy=True,
        needs_whole_graph=True,
        may_diverge=True,
    )

    def __init__(self, alpha: float, beta: float, gamma: float) -> None:
        self.alpha, self.beta, self.gamma = alpha, beta, gamma

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        from mpigossip.problem.graphs.spectrum import algebraic_connectivity

        given, steps = settings.params or {}, {"alpha": 0.0, "beta": 0.0, "gamma": 0.0}
        if (nu := len(problem.graph.edges)) and given.keys() != steps.keys():
            # ν is the number of edges, and λ₂ the second smallest eigenvalue of the Laplacian.
            mu = algebraic_connectivity(problem.graph) / (2 * nu)
            gamma = 1 / math.sqrt(mu * nu)
            steps = {"alpha": 1 / (1 + gamma * nu), "beta": 1 - math.sqrt(mu / nu), "gamma": gamma}
        return replace(settings, params=steps | given)

    def start(self, state: State, network: Network) -> None:
        state["v"] = state["x"].copy()

    def step(self, state: State, network: Network) -> None:
        # Written as differences, so that coefficients which round cannot leak mass.
        x, v = state["x"], state["v"]
        z = x + self.alpha * (v - x)
        state["x"] = x = network.average(z)
        state["v"] = z + (self.beta * (v - z) - self.gamma * (z - x))

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        average = topology[Average]
        steps = {"alpha": self.alpha, "beta": self.beta, "gamma": self.gamma}
        kernel = core.MomentumKernel(tracker, average.plan.averaging, state["v"], **steps)
        return FastPath(kernel, average.planned)
