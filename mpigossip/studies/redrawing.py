"""The problem of one trial, in a study that draws a new one for each."""

from dataclasses import replace

from mpigossip.engine.loading import load_problem
from mpigossip.options.table import Inputs
from mpigossip.problem.graph import open_graph
from mpigossip.problem.graphs.families import FAMILIES
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.spectrum import is_connected
from mpigossip.problem.problem import Problem

_MOST_DRAWS = 100
_STRIDE = 2**40  # between the seeds of a graph's draws, so that no other trial has them


def random_parts(inputs: Inputs, problem: Problem) -> list[str]:
    """What another seed changes."""
    split = problem.objective.describe().get("split") if problem.objective else None
    parts = {
        "graph": _is_random(inputs.graph),
        "values": isinstance(inputs.values, str) and inputs.values == "random",
        "data": split is not None and isinstance(inputs.objective, str) and inputs.data is None,
        "split": split not in (None, "sorted", "given"),
    }
    return [part for part, is_random in parts.items() if is_random]


def _is_random(graph: object) -> bool:
    name, colon, _ = graph.partition(":") if isinstance(graph, str) else ("", "", "")
    return bool(colon) and name in FAMILIES and FAMILIES[name].random


def redrawn(inputs: Inputs, seed: int, ranks: int, first: Problem | None = None) -> Problem:
    """What `run` would load with this seed. `first`, of another seed, spares work where it can."""
    if _is_random(inputs.graph):
        graph = inputs.graph if inputs.largest_component else _connected_draw(inputs.graph, seed)
        return load_problem(replace(inputs, graph=graph), seed, ranks)
    if first is None:
        return load_problem(inputs, seed, ranks)
    if first.objective and random_parts(inputs, first) == ["split"]:
        return replace(first, objective=first.objective.redrawn(seed))
    return replace(
        load_problem(inputs, seed, ranks), graph=first.graph, edge_tables=first.edge_tables
    )


def _connected_draw(spec: str, seed: int) -> Graph:
    """If none is connected, the last is returned, for the usual refusal."""
    for draw in range(_MOST_DRAWS):
        graph = open_graph(spec, seed=(seed + draw * _STRIDE) % 2**64)
        if is_connected(graph.size, graph.edges):
            break
    return graph
