"""From a Gossip's options to a graph that has a node for each rank, on rank 0."""

import numbers
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.engine.checks import resolve
from mpigossip.engine.loading import load_problem
from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.problem.graphs.mixing import MIXINGS
from mpigossip.problem.problem import Problem
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option

_USUAL_WIDTH = 1000  # for the step sizes that depend on a width, which is not yet known


def prepare(options: Keywords, weights: list[Any]) -> tuple[Problem, object]:
    """Loads the graph and resolves the options. `weights` has what each rank gave, or None.

    It returns the problem, in which node i is rank i, and a tuple to share with every rank. That
    has the resolved settings, the options as a saved state holds them, and the names of the
    method's parameters that the user has set.
    """
    request = Request.parse("run", options)
    settings, inputs = request.settings, request.inputs
    ranks = len(weights)
    by_rank = _checked_weights(weights)
    _require_suitable(settings, weighted=by_rank is not None)
    if inputs.graph is None:
        inputs = replace(inputs, graph=f"ring:{ranks}")
    problem = load_problem(inputs, settings.seed, ranks)
    graph = problem.graph
    if graph.size != ranks:
        raise InputError(
            f"{graph.name} has {graph.size} nodes and the communicator has {ranks} ranks; "
            "give a graph with one node for each rank"
        )
    # If the labels are integers, the node with the r-th lowest label goes to rank r. Otherwise the
    # nodes go to the ranks in the graph's own order.
    by_label = graph.labels is not None and graph.labels.dtype.kind == "i"
    rank_of = np.argsort(np.argsort(graph.node_labels())) if by_label else np.arange(ranks)
    # A user's mixing matrix is in the graph's own order. So `resolve`, which reads it, must come
    # before the renumbering, and needs the weights in that order too.
    by_node = None if by_rank is None else by_rank[rank_of]
    rows = np.broadcast_to(0.0, (ranks, _USUAL_WIDTH))
    resolved = resolve(settings, replace(problem, initial=rows, weights=by_node))
    problem = replace(problem, weights=by_rank)
    if by_label:
        problem = _renumbered(problem, rank_of)
    return problem, (resolved, _describe_options(problem, resolved), set(settings.params or ()))


def _require_suitable(settings: Settings, weighted: bool) -> None:
    """Refuses a method that cannot average changing arrays, or cannot honour the weights."""
    spec = spec_for(settings)
    suitable = [
        name
        for name, kind in METHODS.items()
        if kind.spec.follow_x is not None and not kind.spec.optimises
    ]
    if not (spec.own or settings.method in suitable):
        raise InputError(
            f"{settings.method} cannot follow arrays that your own code changes between steps; "
            f"use one of {', '.join(suitable)}, or your own"
        )
    if weighted and not spec.takes("weights"):
        raise InputError(
            f"{option('method', settings.method)} finds only the plain mean, so it cannot honour "
            "a weight; leave that out, or use the default method"
        )


def _checked_weights(weights: list[Any]) -> Floats | None:
    """The ranks' weights as an array, or None if no rank gave one."""
    if all(weight is None for weight in weights):
        return None
    # Whatever is no finite number becomes 0, and so is refused below.
    values = np.array([float(w) if isinstance(w, numbers.Real) else 0 for w in weights])
    values[~np.isfinite(values)] = 0
    for rank, weight in enumerate(weights):
        if isinstance(weight, bool) or values[rank] <= max(0, 1e-100 * values.max()):
            raise InputError(
                f"rank {rank} gave weight={weight!r:.60}; give every rank one positive number, at "
                "least 1e-100 of the largest"
            )
    return values


def _renumbered(problem: Problem, rank_of: Array) -> Problem:
    """Node i becomes node rank_of[i], in the graph and in every table of its edges."""
    graph = problem.graph
    ends = rank_of[graph.edges]
    # A Graph has the smaller node of each edge first, and its edges sorted. Both must hold again.
    turned = ends[:, 0] > ends[:, 1]
    order = np.lexsort((ends.max(axis=1), ends.min(axis=1)))

    def moved(table: Any) -> Any:
        """Sorts a table's rows anew. If it has a column for each end, a turned edge swaps them."""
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


def _describe_options(problem: Problem, settings: Settings) -> dict[str, str]:
    """The options that decide the iterates, as a saved state holds them."""

    def checksum(*tables: Any) -> str:
        data = b"".join(np.asarray(table, "<f8").tobytes() for table in tables if table is not None)
        return f"{zlib.crc32(data):08x}"

    def text(value: object) -> str:  # computed parameters may differ in their last digits
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    graph, fixed = problem.graph, settings.select("fixed").items()
    chosen: dict[str, Any] = {"method": settings.method}  # first, as the first to be compared
    chosen |= {name: value for name, value in fixed if value != OPTIONS[name].default}
    chosen |= {f"params[{name!r}]": value for name, value in chosen.pop("params", {}).items()}
    chosen["graph"] = f"<checksum {checksum(graph.edges, graph.arcs, graph.weights)}>"
    if problem.weights is not None:
        chosen["weight"] = f"<checksum {checksum(problem.weights)}>"
    if settings.mixing and settings.mixing not in MIXINGS:
        chosen["mixing"] = f"<checksum {checksum(problem.mixing(settings.mixing).round(6))}>"
    return {name: text(value) for name, value in chosen.items()}
