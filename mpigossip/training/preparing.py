"""From a Gossip's options to a graph that has a node for each rank, on rank 0."""

import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.engine.checks import resolve
from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.problem.graph import connected_part, open_graph
from mpigossip.problem.graphs.mixing import MIXINGS
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option

_USUAL_WIDTH = 1000  # for the step sizes that depend on a width, which is not yet known


def prepare(options: Keywords, weights: list[float | str | None]) -> tuple[Problem, Settings]:
    """Takes each rank's weight, which is a text if it was no number."""
    settings, ranks = Request.parse("run", options).settings, len(weights)
    _require_suitable(settings, weighted=weights != [None] * ranks)
    source = f"ring:{ranks}" if options["graph"] is None else options["graph"]
    graph = open_graph(source, seed=settings.seed, directed=options["directed"])
    if graph.size != ranks:
        raise InputError(
            f"{graph.name} has {graph.size} nodes and the communicator has {ranks} ranks; "
            "give a graph with one node for each rank"
        )
    connected_part(graph, largest_component=False)
    by_label = graph.labels is not None and graph.labels.dtype.kind == "i"
    rank_of = np.argsort(np.argsort(graph.node_labels())) if by_label else np.arange(ranks)
    by_rank = _checked_weights(weights)
    # A matrix is in the graph's own order, so it is read before the nodes are put in the ranks'.
    values = np.broadcast_to(0.0, (ranks, _USUAL_WIDTH))
    problem = Problem(graph, values, weights=None if by_rank is None else by_rank[rank_of])
    if settings.mixing:
        problem.mixing(settings.mixing, options["mixing"])
    settings = resolve(settings, problem)
    problem = replace(problem, initial=np.zeros((ranks, 1)), weights=by_rank)
    return _renumbered(problem, rank_of) if by_label else problem, settings


def _require_suitable(settings: Settings, weighted: bool) -> None:
    specs = {name: kind.spec for name, kind in METHODS.items()}
    suitable = [name for name, s in specs.items() if s.follow_x is not None and not s.optimises]
    if not (spec_for(settings).own or settings.method in suitable):
        raise InputError(
            f"{settings.method} cannot follow arrays that your own code changes between steps; "
            f"use one of {', '.join(suitable)}, or your own"
        )
    if weighted and not spec_for(settings).takes("weights"):
        raise InputError(
            f"{option('method', settings.method)} finds only the plain mean, so it cannot honour "
            "a weight; leave that out, or use the default method"
        )


def _checked_weights(weights: list[float | str | None]) -> Floats | None:
    if weights == [None] * len(weights):
        return None
    usable = [weight for weight in weights if isinstance(weight, float) and math.isfinite(weight)]
    least = 1e-100 * max([0.0, *usable])
    for rank, weight in enumerate(weights):
        if not (isinstance(weight, float) and least < weight < math.inf):
            raise InputError(
                f"rank {rank} gave weight={weight}; give every rank one positive number, at least "
                "1e-100 of the largest"
            )
    return np.array(weights)


def _renumbered(problem: Problem, rank_of: Array) -> Problem:
    """Node i becomes node rank_of[i], in the graph and in every table of its edges."""
    graph = problem.graph
    ends = rank_of[graph.edges]
    turned = ends[:, 0] > ends[:, 1]
    order = np.lexsort((ends.max(axis=1), ends.min(axis=1)))

    def moved(table: Any) -> Any:
        if table is not None and table.ndim == 2:
            table = np.where(turned[:, None], table[:, ::-1], table)
        return None if table is None else np.ascontiguousarray(table[order])

    graph = replace(
        graph,
        edges=moved(ends).astype(np.int32),
        labels=None,
        weights=moved(graph.weights),
        arcs=moved(graph.arcs),
    )
    tables = {key: moved(table) for key, table in problem.edge_tables.items()}
    return replace(problem, graph=graph, edge_tables=tables)


def identity_of(problem: Problem, settings: Settings) -> dict[str, str]:
    """The options that decide the iterates, as a saved state holds them."""

    def checksum(*tables: Any) -> str:
        data = b"".join(np.asarray(table, "<f8").tobytes() for table in tables if table is not None)
        return f"{zlib.crc32(data):08x}"

    def text(value: object) -> str:  # computed parameters may differ in their last digits
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    graph, fixed = problem.graph, settings.select("fixed").items()
    chosen = {name: value for name, value in fixed if value != OPTIONS[name].default}
    chosen["method"] = settings.method
    chosen |= {f"params[{name!r}]": value for name, value in chosen.pop("params", {}).items()}
    chosen["graph"] = f"<checksum {checksum(graph.edges, graph.arcs, graph.weights)}>"
    if problem.weights is not None:
        chosen["weight"] = f"<checksum {checksum(problem.weights)}>"
    if settings.mixing and settings.mixing not in MIXINGS:
        chosen["mixing"] = f"<checksum {checksum(problem.mixing(settings.mixing).round(6))}>"
    return {name: text(value) for name, value in chosen.items()}
