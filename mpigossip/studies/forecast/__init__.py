"""Forecasts, in one process, what a run would cost on ranks that are not there.

For each setting, `iterations` finds how long the run is. Then `traffic` counts and times what the
ranks of a `cluster` would send in it. This file adds their computing, and makes the rows.
"""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.summary import describe_task
from mpigossip.exchange.meter import AVERAGE, BYTES, COLLECTIVES, DUAL, MESSAGES, MONITOR
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.average import Average
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import Writer, claim_folder, csv_writer, json_writer
from mpigossip.results.cost import describe_counts
from mpigossip.results.study import Study, study_columns
from mpigossip.studies.calibration import Calibration, Speed, read_calibration
from mpigossip.studies.forecast.cluster import Cluster
from mpigossip.studies.forecast.iterations import Count, Counter
from mpigossip.studies.forecast.traffic import INNER_MESSAGES, Calls, Cost, follow, record_calls
from mpigossip.studies.method_list import contenders
from mpigossip.studies.plan import default_taus, has_tau, parse_taus
from mpigossip.support.errors import InputError, announce, option

FORMAT = 1
_FILES = ("prediction.json", "prediction.csv")
# The rows share these budgets equally. The first is the seconds for running in one process. The
# second is for following the traffic, in the units of effort that `traffic` defines.
SERIAL_BUDGET, TRAFFIC_BUDGET = 2.2, 8_000_000
_TRUSTED_SPREAD = 1.15  # a row that may be off by a larger factor is not trusted
_MODEL_SPREAD = 1.3  # the factor by which the modelled seconds may be off: a rule of thumb
_USUAL_SPEED = Speed(window=5e-5, edge=2e-8, value=1e-9)  # to tell whether computing would matter
_PYTHON_STEP_SECONDS = 2e-5  # that a step in Python takes on a shard of any size


def predict(options: Keywords, alone: World, verbose: bool) -> tuple[Study, dict[str, Writer]]:
    """The forecast, and a writer for each of its files."""
    request = Request.parse("predict", options)
    file, folder = request.cluster.calibration, request.settings.out
    calibration = Calibration() if file is None else read_calibration(file)
    cluster = Cluster(request, calibration)
    job = Job(alone, cluster.problem, "auto", options)
    runs = _list_runs(job, request, options)
    if folder:
        claim_folder(folder, _FILES, "out")
    announce(job.problem.notes, verbose)

    speed: Speed | None = _USUAL_SPEED
    computing = "no computing"
    if calibration.compute:
        speed, computing = calibration.compute, "computing as calibrated"
    elif request.inputs.compute is not None:
        speed, computing = None, "the given computing"
    counter, rows = Counter(job, options, SERIAL_BUDGET / len(runs)), []
    for name, run in runs.items():
        count = counter.count(run)
        calls = record_calls(job, run, count.iterations, counter.affordable(run, job.problem.dim))
        cost = follow(job, run, calls, cluster, count.iterations, TRAFFIC_BUDGET // len(runs))
        busy = 0.0
        if speed:
            each = _computing(run, calls, cluster, cost.planned_edges, speed)
            busy = cost.windows * speed.window + count.iterations * each
        rows.append({"name": name} | _row(run, count, calls, cost, busy, bool(calibration.compute)))

    ranked = sorted(rows, key=itemgetter("seconds"))
    # A row whose seconds are only a lower bound can be the best only if all the rows are such.
    complete = [row for row in ranked if not row["lower_bound"]] or ranked
    best, leanest = complete[0], min(complete, key=itemgetter("bytes"))
    summary = {
        "format": FORMAT,
        "model": "This is a model, not a measurement: the seconds are those of the link model for "
        f"all that the ranks send, with {computing}.",
        **describe_task(job.problem, runs[best["name"]]),
        **cluster.summary,
        **best,
        "best_tau": best["tau"],
        "fewest_bytes_tau": leanest["tau"],
        "best": best["name"],
        "fewest_bytes": leanest["name"],
        "rows": ranked if request.study.methods else rows,
        "notes": list(map(str, job.problem.notes)),
    }
    study = Study("prediction", summary)
    return study, {_FILES[0]: json_writer(summary), _FILES[1]: csv_writer(study_columns(study))}


def _list_runs(job: Job, request: Request, options: Keywords) -> dict[str, Settings]:
    """The resolved settings of each row, by its name."""
    asked, listed, runs = request.settings, request.study.methods, {}
    if listed is not None and "method" in request.given:
        raise InputError(
            f"{option('method')} and {option('methods')} exclude each other; give one of them"
        )
    methods = {str(asked.method): asked} if listed is None else contenders(listed, asked, options)
    for label, own in methods.items():
        if not (spec := spec_for(own)).scheduled:
            raise InputError(
                f"predict follows a schedule, and {label} has none; give {option('links')} to "
                "`run` or `compare` for its seconds in the model"
            )
        sampler, given = own.sampler or "uniform", request.study.tau
        taus: list[Any] = [own.tau]
        if own.tau is None and given is not None and (listed is None or spec.takes("tau")):
            sampler = "uniform" if isinstance(sampler, UserCode) else sampler
            taus = parse_taus(given, job.problem.graph, sampler)
        elif own.tau is None and listed is None and spec.takes("tau") and has_tau(sampler):
            taus = default_taus(job.problem.graph, sampler)
        resolved = [job.resolve(replace(own, tau=tau, out=None)) for tau in taus]
        if spec.own:  # only its first steps show whether it samples, and so has a τ
            run = resolved[0]
            most = Counter(job, options, budget=0.5).affordable(run, job.problem.dim)
            if not (calls := record_calls(job, run, 60, most)).uses(Average):
                runs[label] = replace(run, exchange="subcomm" if calls.uses(Total) else "p2p")
                continue
        runs |= {f"{label}, τ = {run.tau}" if run.tau else label: run for run in resolved}
    return runs


def _computing(run: Settings, calls: Calls, cluster: Cluster, edges: int, speed: Speed) -> float:
    """The busiest rank's seconds outside MPI, in an iteration for which it plans so many edges."""
    nodes, problem, edges = cluster.shard_nodes, cluster.problem, edges * calls.uses(Average)
    rows = cluster.shard_rows
    if edges:  # only the sampled nodes are touched, and momentum makes that dearer
        rows = min(nodes, 2 * edges) if spec_for(run).sparse else 2 * min(nodes, 8 * edges)
    updating = rows * problem.dim * speed.value
    if whole := calls.python_seconds:
        updating = min(whole, _PYTHON_STEP_SECONDS) + whole * nodes / problem.graph.size
    return updating + edges * speed.edge


def _row(
    run: Settings, count: Count, calls: Calls, cost: Cost, busy: float, is_calibrated: bool
) -> dict[str, Any]:
    """A row of the forecast, whose keys docs/forecasts.md explains.

    `busy` is the seconds of computing. Unless it `is_calibrated` it is a guess, which is left out
    of the seconds, and only widens their interval and may raise a doubt.
    """
    counts, parts = cost.counts, cost.seconds
    spread, averages = count.spread, calls.uses(Average)
    wire = counts[:, MESSAGES] + counts[:, INNER_MESSAGES]
    messages, has_collectives = int(wire[AVERAGE] + wire[DUAL]), counts[AVERAGE, COLLECTIVES] > 0
    sending = parts.gossip_seconds + parts.planning_seconds + parts.monitor_seconds
    seconds = sending + busy if is_calibrated else sending
    doubts = []
    if count.doubt or spread > _TRUSTED_SPREAD:
        doubts.append(count.doubt or f"the iterations are uncertain by a factor of {spread:.2g}")
    if cost.lacks_solves:
        doubts.append("the dual step's solves on cycles that span ranks are left out")
    if not calls.are_exact and (steps := len(calls.steps)) > 1:
        doubts.append(f"the method's calls vary, and its first {steps:,} steps stand for them all")
    if sending + busy > _TRUSTED_SPREAD * seconds:
        doubts.append("computing would matter here, and only a calibration measures it")
    is_followed = cost.all_counted and calls.are_exact and count.source in ("given", "run")
    return {
        "method": str(run.method),
        "tau": run.tau if averages else None,
        "exchange": run.exchange,
        "schedule": run.schedule if averages else None,
        "iterations": count.iterations,
        "iterations_from": count.source,
        "iterations_interval": [
            math.floor(count.iterations / spread),
            math.ceil(count.iterations * spread),
        ],
        "messages": None if has_collectives else messages,
        "wire_messages": messages,
        "bytes": int(counts[:MONITOR, BYTES].sum()),
        "cost": describe_counts(counts, np.column_stack((wire, counts[:, BYTES]))),
        "exact_counts": is_followed and not (cost.lacks_solves or has_collectives),
        "lower_bound": cost.lacks_solves,
        "seconds": seconds,
        "seconds_interval": [
            seconds / spread / _MODEL_SPREAD,
            (sending + busy) * spread * _MODEL_SPREAD,
        ],
        **parts._asdict(),
        "compute_seconds": busy if is_calibrated else None,
        "trusted": not doubts,
        "doubts": "; ".join(doubts),
    }
