"""From the state that rank 0 has gathered to the figures of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mpigossip.engine.run import Run
from mpigossip.engine.units import Units, weighted_mean
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings
from mpigossip.problem.problem import Problem
from mpigossip.results import cost
from mpigossip.results.result import FORMAT, Result, make_result
from mpigossip.support.arrays import Array, Floats, Summary, mapped
from mpigossip.support.errors import option

if TYPE_CHECKING:
    from mpigossip.links.clock import ModelTiming

# If one rounding is more than this share of the initial error, the nodes started within about a
# millionth of their target.
_CLOSE_START = 1e-10
_NOISE = "that is expected, as a constant step leaves the noise of the batches; lower the step"


def make_run_result(
    run: Run, reason: str, state: dict[str, Array], readings: list[cost.Reading]
) -> Result:
    """On rank 0. The entries of the driver and the observers in `run.summary` take precedence.

    Args:
        reason: Why the run ended.
        state: The method's final arrays, for the whole graph.
        readings: Each rank's meters.
    """
    job, settings, spec, trace = run.job, run.settings, run.spec, run.trace
    problem, units = run.survivors or (job.problem, job.units(settings))
    hosts, whole = job.environment.host_of_rank, job.layout.overview
    totals = cost.add_up(readings, run.earlier_totals)
    traffic = cost.traffic_table(readings, hosts)

    trace["iteration"] = trace["iteration"].astype(np.int64)
    # The nodes' bytes were counted as they were sent. `payload` makes a row stand for more or less.
    scale = settings.byte_scale(problem.dim)
    trace["node_bytes"] = _whole_bytes(trace["node_bytes"] * scale)
    if timing := run.tables.get("_timing"):  # the link model has counted the messages itself
        totals["node_traffic"] = np.array([timing.messages, trace["node_bytes"][-1]])
    else:
        totals["node_traffic"] = np.rint(totals["node_traffic"] * (1, scale))
    x, duals = state["x"], None
    if spec.dual:
        duals = units.leave_duals(state[spec.dual])
        trace["dual_objective"] = units.leave_objective(trace["dual_objective"])
        run.summary |= _describe_duals(problem, units, x, state[spec.dual])
    else:
        del trace["dual_objective"]
    if problem.objective:
        run.summary["objective"] = problem.objective.describe()
        run.summary["gradient_evaluations"] = int(totals["gradients"])
    if shortfall := _NOISE if settings.batch else spec.shortfall:
        run.summary["shortfall"] = shortfall

    enough = settings.tol if units.reference.initial_error else units.reference.standstill
    summary = {
        "format": FORMAT,
        **describe_task(problem, settings),
        "graph": problem.graph.summary() | {"nodes": whole.nodes, "edges": whole.edges},
        "window": None,
        "ranks": len(hosts),
        "lost_ranks": [],
        "partition": whole.partition,
        "iterations": run.iteration,
        "resumed_at": run.resumed_at,
        "repeatable": True,
        "converged": run.error <= enough and reason != "disconnected",
        "reason": reason,
        "relative_error": run.error,
        "average": units.leave(units.average).tolist(),
        "mass_drift": _mass_drift(units, state[spec.conserved]),
        **_describe_target(problem, units, x),
        **run.summary,
        **cost.describe_cost(totals),
        "traffic_by_link": cost.traffic_by_link(traffic),
        "environment": job.environment.description,
        "notes": list(map(str, job.notes + run.notes + _notes_on_scale(run, units, reason))),
    }
    return make_result(
        summary,
        nodes=problem.graph.node_labels(),
        edges=problem.graph.edges,
        initial=problem.initial,
        values=mapped(units.leave, x),
        duals=duals,
        trace=trace,
        per_rank=cost.rank_table(readings, hosts, whole.node_counts),
        traffic=traffic,
        **run.tables,
    )


def describe_task(problem: Problem, settings: Settings) -> Summary:
    """What was asked for, as the JSON of a run or a forecast says it."""
    return {
        "graph": problem.graph.summary(),
        "dim": problem.dim,
        "weighted": problem.weights is not None,
        "directed": problem.graph.arcs is not None,
        **settings.select("reported"),
        "ignores_graph": spec_for(settings).ignores_graph,
    }


def add_timing(run: Run, timing: ModelTiming) -> None:
    """Adds what the link model says of the run to its result."""
    from mpigossip.results.links import link_summary, link_table

    run.summary |= {"model_seconds": timing.seconds, "links": link_summary(timing)}
    table = link_table(timing) | {"bytes": _whole_bytes(timing.link_bytes)}
    run.tables |= {"links": table, "_timing": timing}
    run.notes += timing.notes


def _whole_bytes(counts: Floats) -> Array:
    """The counts as integers.

    They stay floats if some are NaN, as after an old checkpoint, or if `payload` has made them
    huge.
    """
    return np.rint(counts).astype(np.int64) if counts.max(initial=0) < 2**63 else counts


def _notes_on_scale(run: Run, units: Units, reason: str) -> list[str]:
    """Warns if the nodes started so near their target that the relative error misleads."""
    reference, cure = units.reference, f"give {option('target')} to measure it from another point"
    if not (reference.initial_error or run.trace["relative_error"].max() <= reference.standstill):
        return [
            "the error has no scale, since every node started at what it is measured from, so it "
            f"is absolute; {cure}"
        ]
    if reason == "diverged" and reference.rounding > _CLOSE_START:
        return [
            "the nodes started almost at what the error is measured from, so a small move counts "
            f"as divergence; {cure}"
        ]
    return []


def _describe_target(problem: Problem, units: Units, x: Floats) -> Summary:
    """The entries of a run with `target` or `ignore`. `bias` is its mean's miss of the average."""
    found: Summary = {}
    weights = units.weights
    if (goal := problem.goal) is not None:
        found["target"] = goal if isinstance(goal, str) else goal.tolist()
    if (counted := problem.counted) is not None:
        found["ignore"] = problem.graph.node_labels()[~counted].tolist()
        x, weights = x[counted], None if weights is None else weights[counted]
    if found and not problem.objective:
        with np.errstate(all="ignore"):
            gap = weighted_mean(x, weights) - units.average
            found["bias"] = float(np.ldexp(np.hypot.reduce(abs(gap)), -units.exponent))
    return found


def _mass_drift(units: Units, conserved: Floats) -> float:
    """How far the mean has moved, relative to the largest initial value."""
    with np.errstate(all="ignore"):
        mean = weighted_mean(conserved, units.weights)[: len(units.mean)]
    moved = np.abs(mean - units.mean).max()
    # Dividing by the fraction and the power of two in turn avoids an overflow.
    fraction, exponent = np.frexp(units.largest or 1)
    return float(np.ldexp(float(moved) / fraction, -units.exponent - exponent))


def _describe_duals(problem: Problem, units: Units, x: Floats, y: Floats) -> Summary:
    """The dual objective D(y), its gap to the optimum, and how far x is from c + Aᵀy.

    Here c is the initial values, and A the incidence matrix. All three figures come from the dual
    weights y themselves, so that a fault in those would show.
    """
    edges, targets = problem.graph.edges, units.mean
    weights = np.ones((1, 1)) if units.weights is None else units.weights[:, None]
    deviation = units.enter(problem.initial) - targets
    optimum = np.sum(weights * deviation**2) / 2
    advice = np.zeros_like(x)  # Aᵀy, which the paper calls the advice
    np.add.at(advice, edges[:, 0], y)
    np.subtract.at(advice, edges[:, 1], y)
    deviation += advice / weights
    # D(y*) − D(y) = ½‖c + Aᵀy − x*‖², which keeps its digits where the difference would not.
    gap = np.sum(weights * deviation**2) / 2
    mismatch = np.linalg.norm(deviation - (x - targets)) / (units.reference.initial_error or 1)
    objective, gap = units.leave_objective(np.array([optimum - gap, gap])).tolist()
    return {"dual_objective": objective, "dual_gap": gap, "dual_mismatch": float(mismatch)}
