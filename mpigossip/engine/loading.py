"""From a request's inputs to its problem, on rank 0."""

from __future__ import annotations

import contextlib
import hashlib
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.inputs.source import is_path, reading
from mpigossip.inputs.values import Roster, read_values
from mpigossip.methods.registry import names_where
from mpigossip.options.rows import FILE, Keywords
from mpigossip.options.table import AN_OBJECT, INPUTS, OPTIONS, Inputs
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.problem.goal import counted_nodes, read_samples, read_target
from mpigossip.problem.graph import connected_part, open_graph
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.problem import COPIES_OF_VALUES, Problem, default_graph
from mpigossip.problem.streaming import Streaming, normal_values
from mpigossip.support.arrays import Floats, counting
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_memory

if TYPE_CHECKING:
    from mpigossip.links.description import Description
    from mpigossip.problem.objectives.objective import Objective


def streamed_graph(keywords: Keywords, streaming: Streaming | None) -> Graph | None:
    """The graph with its edges as a stream, if the run can do without the whole of it.

    A stream makes its rows block by block as they are read, so a huge lattice never lies on one
    rank.
    """
    given = (name for name, value in keywords.items() if value is not None and value is not False)
    needs_whole = keywords.get("method") in names_where("needs_whole_graph") or any(
        OPTIONS[name].whole_graph for name in given if name in OPTIONS
    )
    return streaming.graph(keywords) if streaming and not needs_whole else None


def load_problem(inputs: Inputs, seed: int, ranks: int, streamed: Graph | None = None) -> Problem:
    """Reads or generates the graph, the values and every other input.

    Args:
        ranks: It only chooses the default graph.
        streamed: If it is given, it stands for the graph of the inputs.
    """
    links, inputs = open_links(inputs)
    whole = streamed or open_graph(
        default_graph(ranks) if inputs.graph is None else inputs.graph,
        seed=seed,
        format=inputs.format,
        radius=inputs.radius,
        encoding=inputs.encoding,
        directed=inputs.directed,
    )
    graph, kept = (whole, None) if streamed else connected_part(whole, inputs.largest_component)
    notes = list(graph.notes)

    def node_table(name: str) -> Floats:
        """The input of this name, which has a row of numbers for each node."""
        given = getattr(inputs, name)
        with reading(given, name, notes, encoding=inputs.encoding) as source:
            roster = Roster(whole.node_labels(), kept)
            return read_values(source, given, roster, inputs.values_layout)

    if inputs.objective is None:
        initial = _generated_values(inputs, graph, seed)
        problem = Problem(graph, node_table("values") if initial is None else initial, notes=notes)
        if inputs.dim not in (None, problem.dim):
            raise InputError(
                f"{option('dim', inputs.dim)} sets the length of random values, but these values "
                f"have length {problem.dim}; add {option('values', 'random')}, or leave it out"
            )
    else:
        problem = _with_objective(inputs, graph, seed, notes)
    found: dict[str, Any] = {"metrics": inputs.metrics or {}}
    if inputs.weights is not None:
        found["weights"] = _checked_weights(node_table("weights"), graph)
    if inputs.replay is not None:
        found["replay"] = read_samples(inputs.replay, graph)
    if links is not None:
        from mpigossip.links.placing import place_nodes

        roster = None if kept is None else Roster(whole.node_labels(), kept)
        found["links"] = place_nodes(
            links, graph, inputs.access, inputs.compute, roster=roster, encoding=inputs.encoding
        )
        notes.extend(found["links"].notes)
    matrix = inputs.mixing_source
    if matrix is not None and (not isinstance(matrix, str) or inputs.encoding):
        # The problem keeps the matrix, for which the settings have only a name.
        problem.mixing(OPTIONS["mixing"].kind.check("mixing", matrix), matrix, inputs.encoding)
    if inputs.target is not None:
        found["target"] = read_target(inputs.target, problem.dim, inputs.encoding, notes)
    if inputs.ignore is not None:
        found["counted"] = counted_nodes(inputs.ignore, graph)
    return replace(problem, **found)


def open_links(inputs: Inputs) -> tuple[Description | None, Inputs]:
    """What `links` describes, and the inputs with the overlay as their graph if they have none."""
    if inputs.overlay is not None and inputs.graph is not None:
        raise InputError(
            f"{option('overlay')} and {option('graph')} both choose the edges; give one of them"
        )
    if inputs.links is None:
        return None, inputs
    from mpigossip.links.description import read_links

    links_are_file, graph_is_file = (
        is_path(given) and os.path.lexists(given) for given in (inputs.links, inputs.graph)
    )
    format = radius = None
    if links_are_file and not graph_is_file:  # then these two options describe the file of links
        format, radius = inputs.format, inputs.radius
        inputs = replace(inputs, format=None, radius=None)
    links = read_links(inputs.links, inputs.link_units, inputs.encoding, format, radius)
    if inputs.graph is None:
        from mpigossip.links.overlay import overlay_graph

        graph = overlay_graph(links, inputs.overlay, may_be_apart=inputs.largest_component)
        inputs = replace(inputs, graph=graph, overlay=None)
    return links, inputs


def open_objective(inputs: Inputs, nodes: int, seed: int) -> tuple[Objective, UserCode | None]:
    """The objective and, if it is a user's own, the way for the other ranks to find it."""
    from mpigossip.engine.own_code import imported
    from mpigossip.problem.objectives.loading import load_objective
    from mpigossip.problem.objectives.regression import Regression

    given = inputs.objective
    code = name_or_code("objective", given, {})
    if isinstance(code, UserCode) and code.spec:
        given = imported("objective", code, 0)
    objective = load_objective(replace(inputs, objective=given), nodes, seed)
    if isinstance(code, UserCode) and not isinstance(objective, Regression):
        return objective, code
    return objective, None


def _with_objective(inputs: Inputs, graph: Graph, seed: int, notes: list[str]) -> Problem:
    from mpigossip.problem.objectives.partitioned_objective import partition_objective

    for name in ("values", "values_layout", "weights"):
        if getattr(inputs, name) is not None:
            raise InputError(
                f"{option(name)} makes no sense with {option('objective')}, where every node "
                "starts at 0 and has its share of the samples; leave it out"
            )
    objective, code = open_objective(inputs, graph.size, seed)
    notes.extend(getattr(objective, "notes", ()) if code is None else ())
    partitioned = partition_objective(objective, graph.size, seed)
    initial = np.zeros((graph.size, partitioned.dim))
    return Problem(graph, initial, notes=notes, objective=partitioned, objective_code=code)


def describe_inputs(keywords: Keywords) -> dict[str, str]:
    """The inputs that were given, as text, and a digest of each file.

    That is enough to tell whether a resumed run was given the same.
    """
    described = {}
    for name in INPUTS:
        value = keywords.get(name)
        if value is None or value is False or name == "metrics":
            continue
        described[name] = (
            str(value) if is_path(value) or isinstance(value, int | float) else AN_OBJECT
        )
        if is_path(value) and OPTIONS[name].kind is FILE and os.path.isfile(value):
            with contextlib.suppress(OSError):
                described[f"{name}.sha256"] = file_digest(value)
    return described


def file_digest(path: str | os.PathLike[str]) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def _generated_values(inputs: Inputs, graph: Graph, seed: int) -> Any:
    """The values "index" or "random". It returns None if the values are to be read."""
    name, nodes = "index" if inputs.values is None else inputs.values, graph.size
    if not isinstance(name, str) or name not in ("index", "random"):
        return None
    dim = 1 if name == "index" else inputs.dim or 1
    values = counting(nodes, np.float64, 1) if name == "index" else normal_values(nodes, dim, seed)
    if graph.is_streamed:
        return values
    what = f"{nodes:,} vectors of {dim:,} values"
    require_memory(COPIES_OF_VALUES * 8 * nodes * dim, what, f"lower {option('dim')}")
    return values[:]


def _checked_weights(table: Floats, graph: Graph) -> Floats:
    if table.shape[1] != 1:
        raise InputError(
            f"{option('weights')} has {table.shape[1]} numbers for each node; give it one"
        )
    weights = table[:, 0]
    lightest = weights.argmin()
    if not weights[lightest] > 1e-100 * weights.max():
        raise InputError(
            f"{option('weights')} gives node {graph.node_labels()[lightest]} the weight "
            f"{weights[lightest]:g}; every weight must be positive, and at least 1e-100 of "
            "the largest"
        )
    return weights
