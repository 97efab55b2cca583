"""Sets a method up on a graph that has a node for each rank."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.engine.setup import Setup
from mpigossip.exchange.interface import Exchange, make_exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import METHODS, method_for
from mpigossip.options.table import Settings
from mpigossip.support.errors import InputError, announce
from mpigossip.training.iterating import Iterations

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem

_USUAL_WIDTH = 1000  # for the step sizes that depend on a width, which is not yet known


def connect(world: World, options: dict[str, Any]) -> tuple[Exchange, Iterations]:
    """Collective. The caller must free the exchange."""
    made: Exchange | None = None
    try:
        with world.guard():
            problem, settings = world.on_root(lambda: _prepare(options, world.size)) or (None, None)
            settings, setup = world.share(settings), Setup(world, problem, "auto", options)
            made = make_exchange(world, settings.exchange)
            iterations = Iterations(setup.method(settings), setup.topology(made, settings))
    except BaseException:
        if made:
            made.free()
        raise
    announce(problem.graph.notes if problem else (), verbose=False)
    return made, iterations


def _prepare(options: dict[str, Any], ranks: int) -> tuple[Problem, Settings]:
    from mpigossip.engine.checks import resolve
    from mpigossip.problem.graph import load_graph
    from mpigossip.problem.graphs.normalise import fold
    from mpigossip.problem.problem import Problem

    settings, source = Settings.of(options), options["graph"]
    if method_for(settings).follow_x is None:
        suitable = ", ".join(name for name, kind in METHODS.items() if kind.follow_x is not None)
        raise InputError(
            f"{settings.method} keeps duals or weights that a change of the arrays would falsify; "
            f"use one of {suitable}, or your own"
        )
    graph = load_graph(f"ring:{ranks}" if source is None else source, seed=settings.seed)
    if graph.size != ranks:
        raise InputError(
            f"{graph.name} has {graph.size} nodes and the communicator has {ranks} ranks; "
            "give a graph with one node for each rank"
        )
    if graph.labels is not None and graph.labels.dtype.kind == "i":
        rank_of = np.argsort(np.argsort(graph.labels))
        graph = replace(
            fold(graph.name, ranks, rank_of[graph.edges], weights=graph.weights), notes=graph.notes
        )
    problem = Problem(graph, np.zeros((ranks, 1)), {})
    if settings.mixing:
        problem.mixing(settings.mixing, options["mixing"])
    return problem, resolve(
        settings, replace(problem, initial=np.broadcast_to(0.0, (ranks, _USUAL_WIDTH)))
    )
