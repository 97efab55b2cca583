"""The `predict` command's answer. It runs in one process, whatever the ranks that it describes."""

import math
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.summary import describe_task
from mpigossip.exchange.meter import AVERAGE, BYTES, DUAL, MESSAGES, MONITOR
from mpigossip.exchange.world import World
from mpigossip.links.description import ListedLinks, read_links
from mpigossip.links.overlay import overlay_graph
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.total import Total
from mpigossip.options.forecast import MOST_RANKS
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import Writer, claim_folder, csv_writer, json_writer
from mpigossip.problem.problem import Problem
from mpigossip.results.cost import describe_counts
from mpigossip.results.forecast import Forecast
from mpigossip.results.links import described_links
from mpigossip.results.study import Study, study_columns
from mpigossip.studies.forecast.cluster import Cluster, Hosts
from mpigossip.studies.forecast.following import Cost, follow
from mpigossip.studies.forecast.iterations import Count, Counter
from mpigossip.studies.forecast.network import Link, read_calibration
from mpigossip.studies.forecast.workload import Speed, Workload, probe
from mpigossip.studies.method_list import contenders
from mpigossip.studies.plan import default_taus, has_tau, parse_taus
from mpigossip.support.errors import InputError, announce, option

FORMAT = 1
_FILES = ("prediction.json", "prediction.csv")
_MODEL = (
    "This is a model, not a measurement: the seconds are those of the link model for all that the "
    "ranks send, with {}."
)
# Shared among the rows: seconds of serial running, and the effort of following.
_SERIAL_BUDGET, _FOLLOWING_BUDGET = 2.2, 8_000_000
_FIRST_STEPS = 60  # that show which primitives a user's method calls
_TRUSTED_SPREAD = 1.15
_MODEL_SPREAD = 1.3  # of the seconds: a rule of thumb
_USUAL_SPEED = Speed(5e-5, 2e-8, 1e-9)  # only to tell whether leaving computing out matters
_PYTHON_STEP_SECONDS = 2e-5  # that a step in Python takes on a shard of any size


class _Run(NamedTuple):
    name: str
    settings: Settings


def predict(options: Keywords, alone: World, verbose: bool) -> tuple[Study, dict[str, Writer]]:
    request = Request.parse("predict", options)
    calibration, settings = request.cluster.calibration, request.settings
    measured, speed = ({}, None) if calibration is None else read_calibration(calibration)
    problem, cluster = _place_ranks(request, measured, speed)
    job = Job(alone, problem, "auto", options)
    counter = Counter(job, options)
    runs = _runs(job, counter, request, options)
    if settings.out:
        claim_folder(settings.out, _FILES, "out")
    announce(problem.notes, verbose)

    rows, budget = [], _SERIAL_BUDGET / len(runs)
    for run in runs:
        count = counter.count(run.settings, budget)
        work = probe(job, run.settings, count.iterations, counter.affordable(run.settings, budget))
        effort = _FOLLOWING_BUDGET // len(runs)
        cost = follow(job, run.settings, work, cluster, count.iterations, effort)
        each = _computing(problem, run.settings, work, cluster, cost, speed or _USUAL_SPEED)
        busy = cost.windows * (speed or _USUAL_SPEED).window + count.iterations * each
        is_given = request.inputs.compute is not None and speed is None
        rows.append(_row(run, work, count, cost, 0 if is_given else busy, speed is not None))
    whole = [row for row in rows if not row["lower_bound"]] or rows
    best = min(whole, key=lambda row: row["seconds"])
    leanest = min(whole, key=lambda row: row["bytes"])
    computing = "no computing" if request.inputs.compute is None else "the given computing"
    summary = {
        "format": FORMAT,
        "model": _MODEL.format("computing as calibrated" if speed else computing),
        **describe_task(problem, runs[rows.index(best)].settings),
        "ranks": cluster.ranks,
        "partition": {"method": cluster.partition, "cut_edges": cluster.cut_edges},
        **_describe_network(cluster),
        **best,
        "best_tau": best["tau"],
        "fewest_bytes_tau": leanest["tau"],
        "best": best["name"],
        "fewest_bytes": leanest["name"],
        "rows": sorted(rows, key=lambda row: row["seconds"]) if request.study.methods else rows,
        "notes": [str(note) for note in problem.notes],
    }
    study = Study("prediction", summary)
    writers = json_writer(summary), csv_writer(study_columns(study))
    return study, dict(zip(_FILES, writers, strict=True))


def _place_ranks(
    request: Request, measured: dict[str, Link], speed: Speed | None
) -> tuple[Problem, Cluster]:
    """The problem has no links of its own, as it is the ranks that are at the places."""
    inputs, asked, settings = request.inputs, request.cluster, request.settings
    links, bare, most = None, replace(inputs, links=None), MOST_RANKS
    if inputs.links is not None:
        clashes = [name for name in ("latency", "bandwidth") if getattr(asked, name)]
        clashes += ["ranks_per_host"] * ((asked.ranks_per_host or 1) > 1)
        for name in clashes + ["calibration"] * bool(measured and not speed):
            raise InputError(
                f"{option(name)} describes hosts on a switch, and {option('links')} another "
                "network, with one rank at a place; give one of them"
            )
        links = read_links(inputs.links, inputs.link_units, inputs.encoding)
        most = len(links.places) if isinstance(links, ListedLinks) else most
        if inputs.graph is None:
            bare = replace(bare, graph=overlay_graph(links, inputs.overlay), overlay=None)
    problem = load_problem(bare, settings.seed, asked.ranks or 1)
    ranks = asked.ranks or max(2, min(problem.graph.size, most))
    network = links or Hosts.of(asked, measured, ranks)
    cluster = Cluster(problem.graph, settings.partition, ranks, network, inputs)
    if not isinstance(cluster.network, Hosts):
        problem.notes.extend(cluster.network.notes)
    if isinstance(links, ListedLinks) and ranks != problem.graph.size:
        problem.notes.append(
            f"the {ranks:,} ranks take the places of {links.name} in their order, and share out "
            f"the {problem.graph.size:,} nodes"
        )
    return problem, cluster


def _describe_network(cluster: Cluster) -> dict[str, object]:
    if not isinstance(hosts := cluster.network, Hosts):
        unused = dict.fromkeys(("within_host", "between_hosts"))
        return {"ranks_per_host": 1, "network": unused, "links": described_links(hosts)}
    network = {
        "within_host": asdict(hosts.near) if hosts.ranks_each > 1 else None,
        "between_hosts": asdict(hosts.far) if hosts.ranks_each < cluster.ranks else None,
    }
    return {"ranks_per_host": hosts.ranks_each, "network": network}


def _runs(job: Job, counter: Counter, request: Request, options: Keywords) -> list[_Run]:
    graph, asked, runs = job.problem.graph, request.settings, []
    listed, given_taus = request.study.methods, request.study.taus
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
        sampler, taus = own.sampler or "uniform", list[int | None]([own.tau])
        if own.tau is None and (listed is None or spec.takes("tau")):
            if given_taus is not None:
                kind = "uniform" if isinstance(sampler, UserCode) else sampler
                taus = [*parse_taus(given_taus, graph, kind)]
            elif listed is None and spec.takes("tau") and has_tau(sampler):
                taus = [*default_taus(graph, sampler)]
        resolved = [job.resolve(replace(own, tau=tau, out=None)) for tau in taus]
        first = resolved[0]
        work = probe(job, first, _FIRST_STEPS, counter.affordable(first, 0.5)) if spec.own else None
        if work and not work.uses(Average):
            exchange = "subcomm" if work.uses(Total) else "p2p"
            runs.append(_Run(label, replace(first, exchange=exchange)))
        else:
            runs += [_Run(f"{label}, τ = {run.tau}" if run.tau else label, run) for run in resolved]
    return runs


def _computing(
    problem: Problem, run: Settings, work: Workload, cluster: Cluster, cost: Cost, speed: Speed
) -> float:
    """The busiest rank's seconds outside MPI, in an iteration."""
    shard, edges = cluster.shard_nodes, cost.planned_edges * work.uses(Average)
    rows = 2 * shard if edges else cluster.shard_rows
    each = (min(shard, 2 * edges) if spec_for(run).sparse else rows) * problem.dim * speed.value
    if (whole := work.python_seconds) is not None:
        each = min(whole, _PYTHON_STEP_SECONDS) + whole * shard / problem.graph.size
    return each + edges * speed.edge


def _row(
    run: _Run, work: Workload, count: Count, cost: Cost, busy: float, calibrated: bool
) -> Forecast:
    wire = np.column_stack((cost.counts[:, [MESSAGES, -1]].sum(axis=1), cost.counts[:, BYTES]))
    phases = describe_counts(cost.counts.astype(int), wire.astype(int))
    messages = [phases[phase]["messages"] for phase in ("average", "dual")]
    sending, spread = cost.gossip + cost.planning + cost.monitor, count.spread
    seconds, settings, averages = sending + busy * calibrated, run.settings, work.uses(Average)
    is_counted = cost.followed and work.is_exact and not cost.lacks_solves
    doubts = [
        count.doubt
        or (
            spread > _TRUSTED_SPREAD and f"the iterations are uncertain by a factor of {spread:.2g}"
        ),
        cost.lacks_solves and "the dual step's solves on cycles that span ranks are left out",
        not work.is_exact
        and len(work.steps) > 1
        and f"the method's calls vary, and its first {len(work.steps):,} steps stand for them all",
        not calibrated
        and busy > (_TRUSTED_SPREAD - 1) * seconds
        and "computing would matter here, and only a calibration measures it",
    ]
    return {
        "tau": settings.tau if averages else None,
        "iterations": count.iterations,
        "iterations_from": count.source,
        "exact_counts": is_counted and count.source in ("given", "run") and None not in messages,
        "lower_bound": cost.lacks_solves,
        "messages": None if None in messages else sum(filter(None, messages)),
        "bytes": int(cost.counts[:MONITOR, BYTES].sum()),
        "seconds": seconds,
        "cost": phases,
        "wire_messages": int(wire[[AVERAGE, DUAL], 0].sum()),
        "compute_seconds": busy if calibrated else None,
        "iterations_interval": [
            math.floor(count.iterations / spread),
            math.ceil(count.iterations * spread),
        ],
        "seconds_interval": [
            seconds / spread / _MODEL_SPREAD,
            (sending + busy) * spread * _MODEL_SPREAD,
        ],
        "trusted": not any(doubts),
        "doubts": "; ".join(doubt for doubt in doubts if doubt),
        "name": run.name,
        "method": str(settings.method),
        "exchange": settings.exchange,
        "schedule": settings.schedule if averages else None,
        "allreduce": cost.allreduce,
        "seconds_from": "all" if cost.timed else "sample",
        "gossip_seconds": cost.gossip,
        "planning_seconds": cost.planning,
        "monitor_seconds": cost.monitor,
    }
