"""The `predict` command's answer. It runs in one process, whatever the ranks that it describes."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from _mpigossip import PHASES

from mpigossip.engine.assemble import describe_run
from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.exchange.meter import AVERAGE, BYTES, DUAL, MESSAGES, MONITOR
from mpigossip.exchange.world import World
from mpigossip.methods.contenders import contenders
from mpigossip.methods.registry import spec_for
from mpigossip.network.sampling.taus import default_taus, has_tau, parse_taus
from mpigossip.options.checks import positive_number, whole_number
from mpigossip.options.table import Inputs, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.files import Writer, claim_folder, csv_writer, json_writer
from mpigossip.results.cost import describe_counts, describe_wire
from mpigossip.results.study import Study, study_columns
from mpigossip.studies.forecast.critical_path import Cluster, Cost, computing, follow
from mpigossip.studies.forecast.iterations import Count, Counter
from mpigossip.studies.forecast.network import LINKS, Link, read_calibration
from mpigossip.studies.forecast.workload import Speed, Workload, probe
from mpigossip.support.errors import InputError, announce, option

FORMAT = 1
MOST_RANKS = 10_000_000
_FILES = ("prediction.json", "prediction.csv")
_MODEL = (
    "This is a model, not a measurement: the seconds are the critical path of the communication, "
    "with {}, and no contention inside the network."
)
# Shared among the rows: seconds of serial running, and sampled edges to follow.
_SERIAL_BUDGET, _FOLLOWING_BUDGET = 12.0, 30_000_000
_TRUSTED_SPREAD = 1.15
_MODEL_SPREAD = 1.3  # of the seconds, as found on the test cluster
_USUAL_SPEED = Speed(5e-5, 2e-8, 1e-9)  # only to tell whether leaving computing out matters


def predict(
    options: Mapping[str, Any], alone: World, verbose: bool
) -> tuple[Study, dict[str, Writer]]:
    settings = Settings.of({**options, "tau": None})
    links, speed = _links(options)
    asked = options.get("ranks")
    ranks = None if asked is None else whole_number("ranks", asked, 2, MOST_RANKS)
    problem = load_problem(Inputs.of(options), settings.seed, ranks or 1)
    ranks = ranks or min(max(2, problem.graph.size), MOST_RANKS)
    per_host, near, far = _place(options, links, ranks)
    job = Job(alone, problem, "auto", options)
    runs = _runs(job, settings, options)
    if settings.out:
        claim_folder(settings.out, _FILES, "out")
    announce(problem.notes, verbose)
    cluster = Cluster(problem, settings.partition, ranks, per_host, near, far)

    rows, counter = [], Counter(job, options)
    for name, run, work in runs:
        count = counter.count(run, _SERIAL_BUDGET / len(runs))
        cost = follow(job, run, work, cluster, count.iterations, _FOLLOWING_BUDGET // len(runs))
        busy = computing(problem, run, work, cluster, cost, count.iterations, speed or _USUAL_SPEED)
        rows.append(
            _row(run, work, count, cost, busy, speed is not None)
            | {"name": name, "method": str(run.method)}
        )
    whole = [row for row in rows if not row["lower_bound"]] or rows
    best, leanest = (min(whole, key=lambda row: row[key]) for key in ("seconds", "bytes"))
    summary = {
        "format": FORMAT,
        "model": _MODEL.format("computing as calibrated" if speed else "no computing"),
        **describe_run(problem, runs[rows.index(best)][1]),
        "ranks": ranks,
        "ranks_per_host": per_host,
        "partition": {"method": cluster.partition, "cut_edges": cluster.cut_edges},
        "network": {
            "within_host": asdict(near) if per_host > 1 else None,
            "between_hosts": asdict(far) if cluster.several_hosts else None,
        },
        **best,
        "best_tau": best["tau"],
        "fewest_bytes_tau": leanest["tau"],
        "best": best["name"],
        "fewest_bytes": leanest["name"],
        "rows": sorted(rows, key=lambda row: row["seconds"]) if "methods" in options else rows,
        "notes": [str(note) for note in problem.notes],
    }
    study = Study("prediction", summary)
    return study, dict(
        zip(_FILES, (json_writer(summary), csv_writer(study_columns(study))), strict=True)
    )


def _runs(
    job: Job, asked: Settings, options: Mapping[str, Any]
) -> list[tuple[str, Settings, Workload]]:
    assert job.problem is not None
    graph, listed, runs = job.problem.graph, options.get("methods"), []
    if listed is not None and "method" in options:
        raise InputError(
            f"{option('method')} and {option('methods')} exclude each other; give one of them"
        )
    for label, own in (
        {str(asked.method): asked} if listed is None else contenders(listed, asked, options)
    ).items():
        if not (spec := spec_for(own)).scheduled:
            raise InputError(
                f"predict follows a schedule, and {label} has none; measure it with `compare`"
            )
        sampler, taus = own.sampler or "uniform", list[int | None]([own.tau])
        if own.tau is None and (listed is None or spec.takes("tau")):
            if "tau" in options:
                taus = [
                    *parse_taus(
                        options["tau"],
                        graph,
                        "uniform" if isinstance(sampler, UserCode) else sampler,
                    )
                ]
            elif listed is None and spec.takes("tau") and has_tau(sampler):
                taus = [*default_taus(graph, sampler)]
        resolved = [job.resolve(replace(own, tau=tau, out=None)) for tau in taus]
        work = probe(job, resolved[0])
        if not work.uses("average"):
            resolved = [replace(resolved[0], exchange="subcomm" if work.uses("total") else "p2p")]
        runs += [
            (f"{label}, τ = {run.tau}" if run.tau and work.uses("average") else label, run, work)
            for run in resolved
        ]
    return runs


def _row(
    run: Settings, work: Workload, count: Count, cost: Cost, busy: float, calibrated: bool
) -> dict[str, Any]:
    wire = cost.counts[:, [MESSAGES, BYTES]]
    wire[:, 0] += cost.counts[:, -1]
    phases = {
        phase: describe_counts(cost.counts[i]) | describe_wire(wire[i])
        for i, phase in enumerate(PHASES)
    }
    messages = [phases[phase]["messages"] for phase in ("average", "dual")]
    seconds, spread = cost.seconds + busy * calibrated, count.spread
    seen = count.iterations <= len(work.calls) or all(step == work.calls[0] for step in work.calls)
    doubts = [
        count.doubt
        or (
            spread > _TRUSTED_SPREAD and f"the iterations are uncertain by a factor of {spread:.2g}"
        ),
        cost.lacks_solves and "rnm's solves on cycles that span ranks are left out",
        not calibrated
        and busy > (_TRUSTED_SPREAD - 1) * seconds
        and "computing would matter here, and only a calibration measures it",
    ]
    return {
        "tau": run.tau if work.uses("average") else None,
        "iterations": count.iterations,
        "iterations_from": count.source,
        "exact_counts": cost.followed
        and seen
        and not work.uses("send")
        and not cost.lacks_solves
        and count.source in ("given", "run")
        and run.exchange == "p2p",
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
            (cost.seconds + busy) * spread * _MODEL_SPREAD,
        ],
        "trusted": not any(doubts),
        "doubts": "; ".join(doubt for doubt in doubts if doubt),
    }


def _links(options: Mapping[str, Any]) -> tuple[dict[str, Link], Speed | None]:
    given = {
        name: positive_number(name, options[name])
        for name in ("latency", "bandwidth")
        if name in options
    }
    links, speed = (
        read_calibration(options["calibration"]) if "calibration" in options else ({}, None)
    )
    both = f"both {option('latency', 'SECONDS')} and {option('bandwidth', 'BYTES_PER_SECOND')}"
    if given and "between_hosts" in links:
        links["between_hosts"] = replace(links["between_hosts"], **given)
    elif len(given) == 2:
        links = dict.fromkeys(LINKS, Link(**given)) | links
    elif given and links:
        raise InputError(
            f"the calibration has no link between hosts to complete; give {both}, or neither"
        )
    elif not links:
        raise InputError(
            f"predict needs a network: give {option('calibration', 'FILE')}, as `calibrate` "
            f"saves it, or {both}"
        )
    return links, speed


def _place(
    options: Mapping[str, Any], links: dict[str, Link], ranks: int
) -> tuple[int, Link, Link]:
    """Ranks to a host, and the links within and between hosts."""
    per_host = options.get("ranks_per_host", 1 if "between_hosts" in links else ranks)
    per_host = min(ranks, whole_number("ranks_per_host", per_host, 1))
    for name, needed in zip(LINKS, (per_host > 1, per_host < ranks), strict=True):
        if needed and name not in links:
            raise InputError(
                f"{option('ranks_per_host', per_host)} needs the {name} link, and the "
                "calibration has "
                "none; calibrate with two ranks on each of two hosts"
            )
    spare = next(iter(links.values()))
    return per_host, links.get("within_host", spare), links.get("between_hosts", spare)
