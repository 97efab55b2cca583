"""Sets a method up on a graph that has a node for each rank."""

from __future__ import annotations

import math
import numbers
import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.engine.setup import Setup
from mpigossip.exchange.interface import Exchange, make_exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import METHODS, spec_for
from mpigossip.methods.spec import Spec
from mpigossip.options.arguments import arguments_of
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.support.arrays import Floats
from mpigossip.support.errors import InputError, announce, option
from mpigossip.training.asynchronous import AsynchronousCourse
from mpigossip.training.iterating import ScheduledCourse
from mpigossip.training.tracks import Course

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem

_USUAL_WIDTH = 1000  # for the step sizes that depend on a width, which is not yet known


@dataclass(frozen=True)
class Connection:
    exchange: Exchange
    course: Course
    timeout: float | None
    identity: dict[str, str]  # the options that decide the iterates, as a saved state holds them


def connect(world: World, options: Keywords, weight: object) -> Connection:
    """Collective. The caller must free the exchange."""
    exchange: Exchange | None = None
    try:
        with world.guard():
            weights = world.collect(_as_number(weight))
            prepared = world.on_root(lambda: _prepare(options, weights))
            problem = prepared[0] if prepared else None
            settings, identity = world.share(prepared and (prepared[1], _identity(*prepared)))
            setup = Setup(world, problem, "auto", options)
            exchange = make_exchange(world, settings.exchange)
            course: Course
            if spec_for(settings).scheduled:
                method = setup.method(settings)
                course = ScheduledCourse(method, setup.topology(exchange, settings))
                arguments = arguments_of(method) if spec_for(settings).own else {}
                identity |= {f"params[{name!r}]": repr(value) for name, value in arguments.items()}
            else:
                course = AsynchronousCourse(exchange, setup.layout, settings)
    except BaseException:
        if exchange:
            exchange.free()
        raise
    announce(problem.graph.notes if problem else (), verbose=False)
    return Connection(exchange, course, settings.timeout, identity)


def _as_number(weight: Any) -> float | str | None:
    """Anything else becomes the text for a message. A tensor of one number counts as a number."""
    if getattr(weight, "shape", None) == ():
        weight = weight.item()
    if isinstance(weight, numbers.Real) and not isinstance(weight, bool):
        return float(weight)
    return None if weight is None else repr(weight)[:60]


def _prepare(options: Keywords, weights: list[float | str | None]) -> tuple[Problem, Settings]:
    from mpigossip.engine.checks import resolve
    from mpigossip.options.request import Request
    from mpigossip.problem.graph import connected_part, open_graph
    from mpigossip.problem.problem import Problem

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
    problem = Problem(
        graph,
        np.broadcast_to(0.0, (ranks, _USUAL_WIDTH)),
        {},
        None if by_rank is None else by_rank[rank_of],
    )
    if settings.mixing:
        problem.mixing(settings.mixing, options["mixing"])
    settings = resolve(settings, problem)
    problem = replace(problem, initial=np.zeros((ranks, 1)), weights=by_rank)
    return _renumbered(problem, rank_of) if by_label else problem, settings


def _require_suitable(settings: Settings, weighted: bool) -> None:
    def suits(spec: Spec) -> bool:
        return spec.follow_x is not None and not spec.optimises

    if not suits(spec_for(settings)):
        suitable = ", ".join(name for name, kind in METHODS.items() if suits(kind.spec))
        raise InputError(
            f"{settings.method} cannot follow arrays that your own code changes between steps; "
            f"use one of {suitable}, or your own"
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


def _renumbered(problem: Problem, rank_of: np.ndarray) -> Problem:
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


def _identity(problem: Problem, settings: Settings) -> dict[str, str]:
    from mpigossip.problem.graphs.mixing import MIXINGS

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
