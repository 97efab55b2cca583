"""The `predict` command's answer. It runs in one process, whatever the ranks that it describes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.engine.loading import load_problem
from mpigossip.engine.summary import describe_task
from mpigossip.exchange.library import library_name
from mpigossip.exchange.meter import AVERAGE, BYTES, COLLECTIVES, DUAL, MESSAGES, MONITOR
from mpigossip.exchange.world import World
from mpigossip.links.description import ListedLinks, read_links
from mpigossip.links.libraries import library_named
from mpigossip.links.overlay import overlay_graph
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.average import Average
from mpigossip.options.forecast import MOST_RANKS
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import Writer, claim_folder, csv_writer, json_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.cost import describe_counts
from mpigossip.results.study import Study, study_columns
from mpigossip.studies.forecast.calibration import Calibration, Speed, read_calibration
from mpigossip.studies.forecast.cluster import Cluster, choose_hosts
from mpigossip.studies.forecast.iterations import Count, Counter
from mpigossip.studies.forecast.serial import Calls, Serial
from mpigossip.studies.forecast.traffic import Cost, follow
from mpigossip.studies.method_list import contenders
from mpigossip.studies.plan import default_taus, has_tau, parse_taus
from mpigossip.support.errors import InputError, announce, option

FORMAT = 1
_FILES = ("prediction.json", "prediction.csv")
# The rows share these: seconds for running in one process, and the effort for following traffic.
SERIAL_BUDGET, TRAFFIC_BUDGET = 2.2, 8_000_000
_TRUSTED_SPREAD = 1.15
_MODEL_SPREAD = 1.3  # of the seconds: a rule of thumb
_USUAL_SPEED = Speed(window=5e-5, edge=2e-8, value=1e-9)  # to tell whether computing would matter
_PYTHON_STEP_SECONDS = 2e-5  # that a step in Python takes on a shard of any size


def predict(options: Keywords, alone: World, verbose: bool) -> tuple[Study, dict[str, Writer]]:
    """The forecast, and a writer for each of its files."""
    request = Request.parse("predict", options)
    file, folder = request.cluster.calibration, request.settings.out
    calibration = Calibration({}) if file is None else read_calibration(file)
    problem, cluster = _set_up(request, calibration)
    serial = Serial(alone, problem, options)
    runs = _list_runs(serial, request, options)
    if folder:
        claim_folder(folder, _FILES, "out")
    announce(problem.notes, verbose)

    speed: Speed | None = _USUAL_SPEED
    computing = "no computing"
    if calibration.speed:
        speed, computing = calibration.speed, "computing as calibrated"
    elif request.inputs.compute is not None:
        speed, computing = None, "the given computing"
    counter, budget = Counter(serial, SERIAL_BUDGET / len(runs)), TRAFFIC_BUDGET // len(runs)
    rows = []
    for name, run in runs:
        count = counter.count(run)
        calls = serial.record_calls(run, count.iterations, counter.affordable(run, problem.dim))
        cost = follow(serial, run, calls, cluster, count.iterations, budget)
        busy = 0.0
        if speed:
            each = _computing(problem, run, calls, cluster, cost, speed)
            busy = cost.windows * speed.window + count.iterations * each
        rows.append({"name": name} | _row(run, count, calls, cost, busy, bool(calibration.speed)))

    complete = [row for row in rows if not row["lower_bound"]] or rows
    best = min(complete, key=lambda row: row["seconds"])
    leanest = min(complete, key=lambda row: row["bytes"])
    summary = {
        "format": FORMAT,
        "model": "This is a model, not a measurement: the seconds are those of the link model for "
        f"all that the ranks send, with {computing}.",
        **describe_task(problem, runs[rows.index(best)][1]),
        **cluster.summary(),
        **best,
        "best_tau": best["tau"],
        "fewest_bytes_tau": leanest["tau"],
        "best": best["name"],
        "fewest_bytes": leanest["name"],
        "rows": sorted(rows, key=lambda row: row["seconds"]) if request.study.methods else rows,
        "notes": list(map(str, problem.notes)),
    }
    study = Study("prediction", summary)
    return study, {_FILES[0]: json_writer(summary), _FILES[1]: csv_writer(study_columns(study))}


def _set_up(request: Request, calibration: Calibration) -> tuple[Problem, Cluster]:
    """The problem gets no links of its own, as it is the ranks that are at the places."""
    inputs, asked = request.inputs, request.cluster
    links, most = None, MOST_RANKS
    if inputs.links is not None:
        about_hosts = {
            "latency": asked.latency,
            "bandwidth": asked.bandwidth,
            "ranks_per_host": asked.ranks_per_host not in (None, 1),
            "calibration": calibration.links and not calibration.speed,
        }
        if clashes := [name for name, is_given in about_hosts.items() if is_given]:
            raise InputError(
                f"{option(clashes[0])} describes hosts on a switch, and {option('links')} another "
                "network, with one rank at a place; give one of them"
            )
        links = read_links(inputs.links, inputs.link_units, inputs.encoding)
        most = len(links.places) if isinstance(links, ListedLinks) else most
        if inputs.graph is None:
            inputs = replace(inputs, graph=overlay_graph(links, inputs.overlay), overlay=None)
    problem = load_problem(replace(inputs, links=None), request.settings.seed, asked.ranks or 1)
    ranks = asked.ranks or max(2, min(problem.graph.size, most))
    network = links or choose_hosts(asked, calibration.links, ranks)
    library = library_named(str(calibration.mpi or library_name()), calibration.piece_bytes)
    if asked.mpi not in (None, library.name):
        library = library_named(str(asked.mpi))
    return problem, Cluster(problem, request, ranks, network, library)


def _list_runs(serial: Serial, request: Request, options: Keywords) -> list[tuple[str, Settings]]:
    """The name and the resolved settings of each row."""
    asked, listed, runs = request.settings, request.study.methods, []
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
        taus = _taus(own, request, serial.problem)
        resolved = [serial.resolve(replace(own, tau=tau, out=None)) for tau in taus]
        if spec.own:  # only its first steps show whether it samples, and so has a τ
            most = Counter(serial, budget=0.5).affordable(resolved[0], serial.problem.dim)
            calls = serial.record_calls(resolved[0], 60, most)
            if not calls.uses(Average):
                exchange = "subcomm" if calls.uses(Total) else "p2p"
                runs.append((label, replace(resolved[0], exchange=exchange)))
                continue
        runs += [(f"{label}, τ = {run.tau}" if run.tau else label, run) for run in resolved]
    return runs


def _taus(own: Settings, request: Request, problem: Problem) -> Sequence[int | None]:
    sampler, takes_tau = own.sampler or "uniform", spec_for(own).takes("tau")
    is_alone, given = request.study.methods is None, request.study.tau
    if own.tau is None and given is not None and (is_alone or takes_tau):
        return parse_taus(
            given, problem.graph, "uniform" if isinstance(sampler, UserCode) else sampler
        )
    if own.tau is None and is_alone and takes_tau and has_tau(sampler):
        return default_taus(problem.graph, sampler)
    return [own.tau]


def _computing(
    problem: Problem, run: Settings, calls: Calls, cluster: Cluster, cost: Cost, speed: Speed
) -> float:
    """The busiest rank's seconds outside MPI, in an iteration."""
    nodes, edges = cluster.shard_nodes, cost.planned_edges if calls.uses(Average) else 0
    if (whole := calls.python_seconds) is not None:
        updating = min(whole, _PYTHON_STEP_SECONDS) + whole * nodes / problem.graph.size
    elif spec_for(run).sparse:
        updating = min(nodes, 2 * edges) * problem.dim * speed.value
    else:
        updating = (2 * nodes if edges else cluster.shard_rows) * problem.dim * speed.value
    return updating + edges * speed.edge


def _row(
    run: Settings, count: Count, calls: Calls, cost: Cost, busy: float, is_calibrated: bool
) -> dict[str, Any]:
    """docs/forecasts.md explains the keys. `busy` is the seconds of computing, or else a guess."""
    counts, parts, spread, averages = (
        cost.counts.astype(np.int64),
        cost.seconds,
        count.spread,
        calls.uses(Average),
    )
    wire = counts[:, MESSAGES] + counts[:, -1]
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
