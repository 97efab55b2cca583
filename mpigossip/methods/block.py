"""Methods in which the connected components of the sampled edges take their averages."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import _mpigossip as core

from mpigossip.methods.base import BuiltIn, FastPath, State
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.network.primitives import Network
    from mpigossip.network.topology import Topology
    from mpigossip.options.table import Settings
    from mpigossip.problem.problem import Problem

_WIDEST_WEIGHTS = 1e8


class Block(BuiltIn):
    meaning = "randomized block Kaczmarz: each sampled component averages"
    primitives = ("average",)
    because = "only averages the sampled components"

    def step(self, state: State, network: Network) -> None:
        state["x"] = network.average(state["x"])

    @classmethod
    def operations(cls, shard_rows: int, sampled_edges: int) -> int:
        return sampled_edges

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        plan, schedule = topology.plan, topology.plan.schedule
        pairwise = (schedule.max_edges, schedule.fixed_size, state["x"].shape[1]) == (1, True, 1)
        extras = self.has_duals or topology.node_weights is not None or topology.is_slow
        if pairwise and topology.exchange.world.alone and not extras:
            pairs = core.PairKernel(tracker, topology.exchange.transport, topology.layout.ends)
            return FastPath(
                pairs, lambda *window: pairs.load(schedule.samples(*window)[0]), pairs.touched
            )
        kernel = core.BlockKernel(tracker, plan.averaging, state.get("duals"))
        return FastPath(kernel, lambda *_: topology.averaging(), plan.components.touched)


class Newton(Block):
    """Block's iterates. The fast path also takes the least-norm step of the dual weights."""

    meaning = "randomized Newton: the same iterates, from dual weights on the edges"
    because = "takes exact dual steps on the sampled edges"
    has_duals, follow_x = True, None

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
    meaning = "rbk with a heavy ball"
    primitives, because = Block.primitives, Block.because
    follow_x = ("previous",)
    may_diverge = True

    def __init__(self, beta: float) -> None:
        self.beta = beta

    @classmethod
    def make(cls, settings: Settings) -> Momentum:
        return cls(settings.momentum)

    def start(self, state: State, network: Network) -> None:
        state["previous"] = state["x"].copy()

    def step(self, state: State, network: Network) -> None:
        x = state["x"]
        state["x"], state["previous"] = network.average(x) + self.beta * (x - state["previous"]), x

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        kernel = core.MomentumKernel(tracker, topology.plan.averaging, state["previous"], self.beta)
        return FastPath(kernel, lambda *_: topology.averaging())


class Accelerated(BuiltIn):
    meaning = "pairwise gossip with Nesterov's acceleration"
    primitives = ("average",)
    fixed: ClassVar[dict[str, Any]] = {"tau": 1, "sampler": "uniform"}
    because = "has step sizes made for plain averages of one uniformly sampled pair at a time"
    follow_x = ("v",)
    may_diverge = True

    def __init__(self, alpha: float, beta: float, gamma: float) -> None:
        self.alpha, self.beta, self.gamma = alpha, beta, gamma

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        from mpigossip.problem.graphs.spectrum import algebraic_connectivity

        given, steps = settings.params or {}, {"alpha": 0.0, "beta": 0.0, "gamma": 0.0}
        if (nu := len(problem.graph.edges)) and given.keys() != steps.keys():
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
        steps = self.alpha, self.beta, self.gamma
        kernel = core.AcceleratedKernel(tracker, topology.plan.averaging, state["v"], *steps)
        return FastPath(kernel, lambda *_: topology.averaging())
