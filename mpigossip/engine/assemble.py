"""From the state that rank 0 gathered to the figures of a result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np

from mpigossip.engine.root import Scene
from mpigossip.engine.trace import COLUMNS, ERROR
from mpigossip.engine.units import Units, weighted_mean
from mpigossip.exchange.timeline import RankTimeline
from mpigossip.links.messages import whole_bytes
from mpigossip.methods.base import State
from mpigossip.methods.registry import spec_for
from mpigossip.options.checks import OBJECTIVE_CURVES
from mpigossip.options.table import Settings
from mpigossip.problem.problem import Problem
from mpigossip.results import cost
from mpigossip.results.links import link_summary, link_table
from mpigossip.results.result import FORMAT, Result, make_result
from mpigossip.results.summary import Extras, Part, Reported, RunSummary, TaskSummary
from mpigossip.results.timeline import timeline_table
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import option
from mpigossip.support.streams import mapped

if TYPE_CHECKING:
    from mpigossip.engine.pricing import Priced

# Of the initial error: one rounding is more than this if that error is a millionth of the values.
_CLOSE_START = 1e-10

_NOISE = "that is expected, as a constant step leaves the noise of the batches; lower the step"


@dataclass(frozen=True, eq=False)
class Ending:
    """How a loop ended, as rank 0 knows it."""

    scene: Scene
    problem: Problem  # of the survivors, if ranks were lost
    units: Units
    settings: Settings
    reason: str
    iterations: int
    error: float
    state: State
    trace: Floats
    notes: list[str] = field(default_factory=list)  # of what only the run has shown
    window: int | None = None  # the longest
    resumed_at: int | None = None
    carried: dict[str, Array] | None = None  # the totals of earlier jobs
    left_the_graph: bool = False  # it called a primitive that ignores the graph
    metrics: dict[str, Array] | None = None
    priced: Priced | None = None
    lost_ranks: list[int] = field(default_factory=list)
    parts: list[Part] | None = None  # of the survivors, if they are disconnected


def assemble(
    ending: Ending, readings: list[cost.Reading], tracks: dict[int, RankTimeline]
) -> Result:
    """`tracks` are the ranks' timelines, if there are any."""
    scene, problem, units, settings = ending.scene, ending.problem, ending.units, ending.settings
    spec, hosts, whole = spec_for(settings), scene.environment.host_of_rank, scene.overview
    x, y = ending.state["x"], ending.state[spec.dual] if spec.dual else None
    traffic, totals = cost.traffic_table(readings, hosts), cost.add_up(readings, ending.carried)
    enough = settings.tol if units.reference.initial_error else units.reference.standstill
    extras = describe_goal(problem, units, x, totals)
    if y is not None:
        extras |= describe_duals(problem, units, x, y)
    trace = trace_columns(ending, y is not None)
    totals["node_traffic"] = np.rint(totals["node_traffic"] * (1, settings.byte_scale(problem.dim)))
    if ending.priced:
        timing = ending.priced.timing
        totals["node_traffic"] = np.array([timing.messages, trace["node_bytes"][-1]])
        extras |= {"model_seconds": timing.seconds, "links": link_summary(timing)}
    if shortfall := _NOISE if settings.batch else spec.shortfall:
        extras["shortfall"] = shortfall
    if not spec.scheduled:
        extras["lost_nodes"] = whole.nodes - problem.graph.size
    if ending.parts is not None:
        extras["parts"] = ending.parts
    if tracks:
        extras["timeline_cut_ranks"] = [rank for rank, track in tracks.items() if track.cut]
    summary: RunSummary = {
        "format": FORMAT,
        **describe_run(problem, settings),
        "graph": problem.graph.summary() | {"nodes": whole.nodes, "edges": whole.edges},
        "ignores_graph": spec.ignores_graph or ending.left_the_graph,
        "window": ending.window,
        "ranks": len(hosts),
        "lost_ranks": ending.lost_ranks,
        "partition": whole.partition,
        "iterations": ending.iterations,
        "resumed_at": ending.resumed_at,
        "repeatable": spec.scheduled or ending.priced is not None,
        "converged": ending.error <= enough and ending.parts is None,
        "reason": ending.reason,
        "relative_error": ending.error,
        "average": units.leave(units.average).tolist(),
        "mass_drift": mass_drift(units, ending.state[spec.conserved]),
        **extras,
        **cost.describe_cost(totals),
        "traffic_by_link": cost.traffic_by_link(traffic),
        "environment": scene.environment.description,
        "notes": [*scene.notes, *_late_notes(ending)],
    }
    return make_result(
        summary,
        nodes=problem.graph.node_labels(),
        edges=problem.graph.edges,
        initial=problem.initial,
        values=mapped(units.leave, x),
        duals=None if y is None else units.leave_duals(y),
        trace=trace,
        metrics=ending.metrics,
        per_rank=cost.rank_table(readings, hosts, whole.node_counts),
        traffic=traffic,
        timeline=timeline_table(tracks) if tracks else None,
        links=ending.priced and link_table(ending.priced.timing),
        _timing=ending.priced and ending.priced.timing,
    )


def _late_notes(ending: Ending) -> list[str]:
    notes, reference = list(ending.notes), ending.units.reference
    if not reference.initial_error and not ending.trace[:, ERROR].max() <= reference.standstill:
        notes.append(
            "the error has no scale, since every node started at what it is measured from, so it "
            f"is absolute; give {option('target')} to measure it from another point"
        )
    elif ending.reason == "diverged" and reference.rounding > _CLOSE_START:
        notes.append(
            "the nodes started almost at what the error is measured from, so a small move counts "
            f"as divergence; give {option('target')} to measure it from another point"
        )
    return notes + list(ending.priced.timing.notes if ending.priced else ())


def describe_goal(problem: Problem, units: Units, x: Floats, totals: dict[str, Array]) -> Extras:
    """The entries of a run that measures its error otherwise than from the average of all."""
    found: Extras = {}
    if (goal := problem.goal) is not None:
        found["target"] = goal if isinstance(goal, str) else goal.tolist()
    if (counted := problem.counted) is not None:
        found["ignore"] = problem.graph.node_labels()[~counted].tolist()
    if problem.objective:
        found["objective"] = problem.objective.describe()
        found["gradient_evaluations"] = int(totals["gradients"])
    elif found:
        with np.errstate(all="ignore"):
            chosen = slice(None) if counted is None else counted
            weights = None if units.weights is None else units.weights[chosen]
            gap = weighted_mean(x[chosen], weights) - units.average
            found["bias"] = float(np.ldexp(np.hypot.reduce(abs(gap)), -units.exponent))
    return found


def describe_run(problem: Problem, settings: Settings) -> TaskSummary:
    graph = problem.graph
    return {
        "graph": graph.summary(),
        "dim": problem.dim,
        "weighted": problem.weights is not None,
        "directed": graph.arcs is not None,
        **cast(Reported, settings.select("reported")),
        "ignores_graph": spec_for(settings).ignores_graph,
    }


def mass_drift(units: Units, conserved: Floats) -> float:
    """How far the mean has moved, relative to the largest initial value."""
    with np.errstate(all="ignore"):
        mean = weighted_mean(conserved, units.weights)[: len(units.mean)]
    moved = np.abs(mean - units.mean).max()
    fraction, exponent = np.frexp(units.largest or 1)
    return float(np.ldexp(float(moved) / fraction, -units.exponent - exponent))


def describe_duals(problem: Problem, units: Units, x: Floats, y: Floats) -> Extras:
    """From the dual weights themselves, so that a fault in them would show."""
    edges, targets = problem.graph.edges, units.mean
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


def trace_columns(ending: Ending, with_duals: bool) -> dict[str, Array]:
    columns: dict[str, Array] = dict(zip(COLUMNS, ending.trace.T, strict=True))
    columns["iteration"] = columns["iteration"].astype(np.int64)
    columns["node_bytes"] = columns["node_bytes"] * ending.settings.byte_scale(ending.problem.dim)
    columns["dual_objective"] = ending.units.leave_objective(columns["dual_objective"])
    if not with_duals:
        del columns["dual_objective"]
    if ending.priced:
        columns["model_seconds"], priced = ending.priced.after(columns["iteration"])
        columns["node_bytes"] = np.maximum(columns["node_bytes"], priced)
    if not np.isnan(columns["node_bytes"]).any():  # an older checkpoint has no node bytes
        columns["node_bytes"] = whole_bytes(columns["node_bytes"])
    if not (ending.problem.objective and (metrics := ending.metrics)):
        return columns
    _, rows, observed = np.intersect1d(columns["iteration"], metrics["iteration"], True, True)
    curves = {name: metrics[name][observed] for name in OBJECTIVE_CURVES if name in metrics}
    return {name: column[rows] for name, column in columns.items()} | curves
