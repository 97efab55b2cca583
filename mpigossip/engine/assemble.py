"""From the state that rank 0 gathered to the figures of a result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpigossip.engine.setup import Scene
from mpigossip.engine.trace import COLUMNS
from mpigossip.engine.units import Units, weighted_mean
from mpigossip.exchange.timeline import Track
from mpigossip.methods.base import State
from mpigossip.methods.registry import method_for
from mpigossip.options.table import Settings
from mpigossip.problem.problem import Problem
from mpigossip.results import cost
from mpigossip.results.result import FORMAT
from mpigossip.results.timeline import timeline_table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.streams import mapped


@dataclass(frozen=True, eq=False)
class Ending:
    """How a loop ended, as rank 0 knows it."""

    problem: Problem
    units: Units
    settings: Settings
    reason: str
    iterations: int
    error: float
    state: State
    trace: Floats
    readings: list[cost.Reading]
    tracks: dict[int, Track]  # by rank, if there is a timeline
    carried: dict[str, Array] | None = None  # the totals of earlier jobs


def assemble(scene: Scene, ending: Ending) -> tuple[dict[str, Any], dict[str, Any]]:
    """The result's summary, and its arrays."""
    problem, units, settings = ending.problem, ending.units, ending.settings
    kind, readings, hosts = method_for(settings), ending.readings, scene.environment.host_of_rank
    x, y = ending.state["x"], ending.state["duals"] if kind.has_duals else None
    traffic = cost.traffic_table(readings, hosts)
    summary = {
        "format": FORMAT,
        **describe_run(problem, settings),
        "window": None,
        "ranks": len(hosts),
        "lost_ranks": [],
        "partition": scene.overview.partition,
        "iterations": ending.iterations,
        "resumed_at": None,
        "converged": ending.error <= settings.tol,
        "reason": ending.reason,
        "relative_error": ending.error,
        "average": units.leave(units.reference.targets).tolist(),
        "mass_drift": mass_drift(units, ending.state[kind.conserved]),
        **({} if y is None else describe_duals(problem, units, x, y)),
        **cost.describe_cost(cost.add_up(readings, ending.carried)),
        "traffic_by_link": cost.traffic_by_link(traffic),
        "environment": scene.environment.description,
        "notes": scene.notes,
    }
    if ending.tracks:
        summary["timeline_cut_ranks"] = [rank for rank, track in ending.tracks.items() if track.cut]
    arrays = {
        "nodes": problem.graph.node_labels(),
        "edges": problem.graph.edges,
        "initial": problem.initial,
        "values": mapped(units.leave, x),
        "duals": None if y is None else units.leave_duals(y),
        "trace": trace_columns(ending.trace, units, y is not None),
        "per_rank": cost.rank_table(readings, hosts, scene.overview.node_counts),
        "traffic": traffic,
        "timeline": timeline_table(ending.tracks) if ending.tracks else None,
    }
    return summary, arrays


def describe_run(problem: Problem, settings: Settings) -> dict[str, Any]:
    graph = problem.graph
    return {
        "graph": {"name": graph.name, "nodes": graph.size, "edges": len(graph.edges)},
        "dim": problem.dim,
        "weighted": problem.weights is not None,
        "directed": graph.arcs is not None,
        **settings.select("reported"),
        "ignores_graph": method_for(settings).ignores_graph,
    }


def mass_drift(units: Units, conserved: Floats) -> float:
    """How far the mean has moved, relative to the largest initial value."""
    targets = units.reference.targets
    moved = np.abs(weighted_mean(conserved, units.weights)[: len(targets)] - targets).max()
    fraction, exponent = np.frexp(units.largest or 1)
    return float(np.ldexp(float(moved) / fraction, -units.exponent - exponent))


def describe_duals(problem: Problem, units: Units, x: Floats, y: Floats) -> dict[str, float]:
    """From the dual weights themselves, so that a fault in them would show."""
    edges, targets = problem.graph.edges, units.reference.targets
    weights = np.ones((1, 1)) if units.weights is None else units.weights[:, None]
    deviation = units.enter(problem.initial) - targets
    optimum = np.sum(weights * deviation**2) / 2
    advice = np.zeros_like(x)
    np.add.at(advice, edges[:, 0], y)
    np.subtract.at(advice, edges[:, 1], y)
    deviation += advice / weights
    # D(y*) − D(y) = ½‖c + Aᵀy − x*‖², which keeps its digits where the difference would not.
    gap = np.sum(weights * deviation**2) / 2
    mismatch = np.linalg.norm(deviation - (x - targets)) / (units.reference.initial_error or 1)
    objective, gap = units.leave_objective(np.array([optimum - gap, gap])).tolist()
    return {"dual_objective": objective, "dual_gap": gap, "dual_mismatch": float(mismatch)}


def trace_columns(rows: Floats, units: Units, with_duals: bool) -> dict[str, Array]:
    columns: dict[str, Array] = dict(zip(COLUMNS, rows.T, strict=True))
    columns["iteration"] = columns["iteration"].astype(np.int64)
    columns["dual_objective"] = units.leave_objective(columns["dual_objective"])
    return {
        name: column for name, column in columns.items() if with_duals or name != "dual_objective"
    }
