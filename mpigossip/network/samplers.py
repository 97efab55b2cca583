"""The distributions that an iteration's edges are drawn from."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import _mpigossip as core
import numpy as np

from mpigossip.network.python_samplers import LastingOutages
from mpigossip.options.checks import fraction
from mpigossip.options.table import Settings
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Indices, Offsets
from mpigossip.support.errors import InputError, option

# Builds a sampler when called. It holds only what that sampler needs, and can be sent to a rank.
SamplerFactory = Callable[[], core.Sampler]
RunSamplerFactory = Callable[[], core.Sampler | LastingOutages]
_NEGLIGIBLE = 1e-15  # no run is long enough to draw an edge that is this unlikely


def _edges_out(graph: Graph) -> tuple[Offsets, Indices]:
    """The edges that lead out of node i are edges[starts[i]:starts[i + 1]], in ascending order."""
    ends = np.arange(graph.edges.size) if graph.arcs is None else np.flatnonzero(graph.arcs)
    tails = graph.edges.ravel()[ends]
    starts = np.append(0, np.cumsum(np.bincount(tails, minlength=graph.size)))
    return starts, (ends[np.argsort(tails, kind="stable")] // 2).astype(np.int32)


def _require_connecting(graph: Graph, edges: Indices, what: str, cure: str) -> None:
    """Refuses edges that do not connect all the nodes. `what` names them in the message."""
    parts = len(np.unique(core.component_roots(graph.size, edges)))
    if parts > 1:
        raise InputError(
            f"{what} leave {graph.name} in {parts:,} parts that could never agree; {cure}"
        )


def _uniform(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    return partial(core.UniformSampler, len(graph.edges), tau, seed, drop)


def _path(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    longest = min(tau, graph.size - 1)
    return partial(core.PathSampler, graph.edges, *_edges_out(graph), longest, seed, drop)


def _matching(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    return partial(core.MatchingSampler, graph.size, graph.edges, tau, seed, drop)


def _neighbourhood(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    starts, incident = _edges_out(graph)
    most = int(np.diff(starts).max())
    return partial(core.NeighbourhoodSampler, graph.edges, starts, incident, most, seed, drop)


def _weighted(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    weights = graph.weights
    if weights is None:
        raise InputError(
            f"{option('sampler', 'weighted')} needs edge weights, and {graph.name} has none; "
            "give each edge a column or an attribute named `weight`, or use "
            f"{option('sampler', 'uniform')}"
            f"{graph.reading_notes()}"
        )
    unusable = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if unusable.size:
        a, b = graph.node_labels()[graph.edges[unusable[0]]]
        raise InputError(
            f"edge {a} – {b} of {graph.name} has the weight {weights[unusable[0]]}; "
            "the weighted sampler needs finite weights that are not negative"
        )
    weights = weights / (weights.max() or 1)
    usable = graph.edges[weights > 0]
    _require_connecting(
        graph, usable, "the edges of positive weight", "raise the weights that are 0"
    )
    likely = graph.edges[weights > _NEGLIGIBLE * weights.sum()]
    if tau <= len(likely) < len(usable):
        what = f"the edges with more than {_NEGLIGIBLE:g} of the total weight"
        _require_connecting(graph, likely, what, "raise the smallest weights")
    if tau > len(usable):
        raise InputError(
            f"{option('tau', tau)} is more than the {len(usable):,} edges of positive weight; "
            "lower it"
        )
    return partial(core.WeightedSampler, weights, tau, seed, drop)


def _optimal(graph: Graph, tau: int, seed: int, drop: float) -> SamplerFactory:
    from mpigossip.problem.graphs.mixing import optimal_probabilities

    return _weighted(replace(graph, weights=optimal_probabilities(graph)), tau, seed, drop)


class Distribution(NamedTuple):
    """A built-in sampler. Its factory takes the graph, τ, the seed and the chance of a drop."""

    meaning: str
    factory: Callable[[Graph, int, int, float], SamplerFactory]
    takes_tau: bool = True


SAMPLERS = {
    "uniform": Distribution("any τ edges, all subsets alike", _uniform),
    "path": Distribution("a random path of up to τ edges", _path),
    "matching": Distribution("up to τ random disjoint pairs", _matching),
    "neighbourhood": Distribution("a random node with all its edges", _neighbourhood, False),
    "weighted": Distribution("τ edges, each as likely as its weight", _weighted),
    "optimal": Distribution("one edge, with the probabilities that minimise ρ", _optimal, False),
}


def _distribution(name: str) -> Distribution:
    if isinstance(name, str) and name.endswith(".npz"):  # the probabilities that a run saved
        return SAMPLERS["optimal"]
    if not isinstance(name, str) or name not in SAMPLERS:
        raise InputError(f"there is no sampler {name!r}; choose from {', '.join(SAMPLERS)}")
    return SAMPLERS[name]


def has_probabilities(name: str | None) -> bool:
    """Whether this sampler draws one edge by probabilities that were solved for, now or earlier."""
    return name is not None and (name == "optimal" or name.endswith(".npz"))


def choose_tau(graph: Graph, name: str, tau: int | None) -> int:
    """The τ that was asked for, checked, or else a quarter of the edges."""
    edges, distribution = len(graph.edges), _distribution(name)
    if not distribution.takes_tau:
        if tau not in (None, 1):
            raise InputError(
                f"{option('sampler', name)} takes {distribution.meaning}, so {option('tau', tau)} "
                "has no meaning; leave it out"
            )
        return 1
    if tau is None:
        # The quarter is rounded up.
        return -(-edges // 4)
    if not min(1, edges) <= tau <= max(1, edges):
        raise InputError(
            f"{option('tau', tau)} is out of range: {graph.name} has {edges:,} edges, "
            f"so choose from 1 to {max(1, edges)}"
        )
    return tau


def _factory(graph: Graph, name: str, tau: int, seed: int, drop: float = 0.0) -> SamplerFactory:
    drop, tau = fraction("drop", drop), choose_tau(graph, name, tau)
    if not len(graph.edges):
        return _uniform(graph, 0, seed, drop)
    return _distribution(name).factory(graph, tau, seed, drop)


def make_sampler(graph: Graph, name: str, tau: int, seed: int, drop: float = 0.0) -> core.Sampler:
    return _factory(graph, name, tau, seed, drop)()


def run_sampler(problem: Problem, settings: Settings) -> RunSamplerFactory | None:
    """The factory of a run's sampler, from resolved settings. None if it has no built-in one."""
    graph, name, seed, drop = problem.graph, settings.sampler, settings.seed, settings.drop
    if name is None and settings.record:  # with no sampler, only pushes can be recorded
        pushes = graph.size if len(graph.edges) else 0
        factory = partial(core.PushSampler, graph.edges, *_edges_out(graph), pushes, seed, 0)
        return partial(LastingOutages, factory, settings) if drop else factory
    if settings.drop_length > 1:
        # A sampler's own `drop` cannot make an outage last, so a wrapper leaves the edges out.
        plain = run_sampler(problem, replace(settings, drop=0.0, drop_length=1))
        return plain and partial(LastingOutages, cast(SamplerFactory, plain), settings)
    if problem.replay is not None:
        return partial(core.ReplaySampler, *problem.replay, seed, drop)
    if name is None or settings.tau is None:
        return None
    if has_probabilities(name) and len(graph.edges):
        graph, name = replace(graph, weights=problem.probabilities(name)), "weighted"
    return _factory(graph, name, settings.tau, seed, drop)
