"""What the reports and plots of all studies share."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from mpigossip.results.reports.links import describe_links
from mpigossip.results.reports.run import BOOKKEEPING, GOSSIP, describe_graph, describe_objective
from mpigossip.results.reports.text import format_count, format_seconds, labelled, plural, table
from mpigossip.results.study_summary import (
    FAILED,
    MEASURES,
    TOO_FEW,
    UNCLEAR,
    Cheapest,
    Instance,
    StudyRow,
    StudySummary,
    measure_called,
    statistic,
)
from mpigossip.support.errors import option
from mpigossip.support.memory import format_bytes

UNFINISHED = "unfinished study"
_HEADINGS = {
    "seconds": "time",
    "model_seconds": "model time",
    "relative_error": "error",
    "gossip_bytes": "gossip",
    "bookkeeping_bytes": "bookkeeping",
    "wire_messages": "messages",
}


def describe_method(run: Mapping[str, object], with_way: bool = True) -> str:
    """Of a run, a sweep or a row of a comparison."""
    tuned = cast(Mapping[str, object], run.get("tuned") or {})
    shown = {key: value for key, value in run.items() if key not in tuned}
    parts = [
        run.get("label", run.get("method")),
        run.get("weighted") and "weighted",
        shown.get("momentum") and f"{'β =' if 'label' in run else 'momentum'} {run['momentum']:g}",
        shown.get("tau") and run.get("sampler") and f"τ = {run['tau']:,}",
        shown.get("sampler") not in (None, "uniform") and f"{run['sampler']} sampler",
        run.get("drop") and not run.get("ran_without") and f"drop {run['drop']:g}",
        run.get("drop_length") not in (None, 1)
        and not run.get("ran_without")
        and f"outages of {run['drop_length']:,} iterations",
        tuned and "tuned " + ", ".join(f"{key} = {value}" for key, value in tuned.items()),
        run.get("allreduce") and f"as {run['allreduce']}",
        with_way and run.get("exchange"),
        with_way
        and run.get("sampler")
        and run.get("schedule") not in (None, "coordinator")
        and run["schedule"],
    ]
    return ", ".join(str(part) for part in parts if part)


def handicap(row: StudyRow) -> str:
    """The mark of a method that was spared a condition which its rivals ran under."""
    return f" (without {', '.join(row['ran_without'])})" if row.get("ran_without") else ""


def caption(run: Mapping[str, Any]) -> str:
    """How the captions of a run's or a study's plots begin."""
    crowded = " (more than the cores)" if run["environment"]["oversubscribed"] else ""
    graphs = dict.fromkeys(each["graph"]["name"] for each in run.get("points") or [run])
    place = f"{', '.join(graphs)} on {plural(run['ranks'], 'rank')}{crowded}"
    unfinished = (
        f"an {UNFINISHED}, with the trials that had ended" if run.get("interrupted") else ""
    )
    return "; ".join(filter(None, (place, describe_method(run), unfinished)))


def describe_draws(study: StudySummary) -> str:
    if redrawn := study.get("redrawn"):
        return f"each trial has its own {' and '.join(redrawn)}, the same for all methods"
    return "all trials have the same graph and data, and differ only in what a method draws"


def describe_problem(instance: Instance) -> dict[str, str]:
    lines = {"graph": describe_graph(instance["graph"])}
    if objective := instance["objective"]:
        lines["problem"] = describe_objective(objective)
    return lines | ({"links": describe_links(links)} if (links := instance["links"]) else {})


def common_problem(study: StudySummary) -> dict[str, str]:
    """The lines that hold at every point."""
    first, *others = map(describe_problem, study["points"])
    return {
        key: text for key, text in first.items() if all(each.get(key) == text for each in others)
    }


def heading(study: StudySummary) -> str:
    ranks = str(study["ranks"])
    if study["spread"]:
        ranks = f"{study['spread']}, each with whole trials, so nothing is sent"
    elif study["ranks"] == 1:
        ranks += ", so nothing is sent; launch with mpiexec to measure communication"
    goal = f"to a relative error of {study['tol']:g}"
    if study["iterations"] is not None:
        goal = f"of {plural(study['iterations'], 'iteration')}"
    if {"tol", "iterations"} & set(study["varied"]):
        goal = "to each point's own goal"
    most = "up to " if study["interrupted"] else ""
    lines = {
        **common_problem(study),
        "ranks": ranks,
        "method": describe_method(study),
        "trials": f"{most}{study['trials']:,} each, from seed {study['seed']}, {goal}",
        "redrawn": ("" if study["redrawn"] else "nothing: ") + describe_draws(study),
    }
    return labelled({name: text for name, text in lines.items() if text})


def _columns(study: StudySummary) -> list[str]:
    sent = ["gossip_bytes", "bookkeeping_bytes", "bytes", "wire_messages"]
    sent = ["node_messages", "node_bytes"] if study["ranks"] == 1 else sent
    modelled = [name for name in study["measures"] if name == "model_seconds"]
    return list(dict.fromkeys(["iterations", *modelled, "seconds", *sent, study["by"]]))


def cost_table(study: StudySummary, first: str, rows: Mapping[str, StudyRow]) -> str:
    """`first` heads the column of the rows' names."""
    columns = _columns(study)
    headings = {name: _HEADINGS.get(name, name.replace("_", " ")) for name in columns}
    if study["ranks"] == 1:
        headings["seconds"] = "CPU time"
    lines = []
    for name, row in rows.items():
        if statistic(row, "iterations") is None:
            stops = ", ".join(f"{count} {why}" for why, count in row["stopped_short"].items())
            lines.append([name, stops or "not run", *[""] * (len(columns) - 1)])
        else:
            lines.append([name, *(_cell(study, row, measure) for measure in columns)])
    failures = [f"{name} failed: {row['failure']}" for name, row in rows.items() if row["failure"]]
    return "\n".join([table([first, *headings.values()], lines), *failures])


def _cell(study: StudySummary, row: StudyRow, measure: str) -> str:
    mean, deviation = statistic(row, measure), statistic(row, measure, "std")
    if mean is None:
        return format_count(None)
    formats: dict[str, Callable[[float], str]] = {"s": format_seconds, "B": format_bytes}
    show = formats.get(measure_called(measure).unit, format_count)
    if measure == "wire_messages" and study["wire"] == "least" and (cost := row["cost"]):
        hidden = any(cost[phase]["messages"] is None for phase in (*GOSSIP, *BOOKKEEPING))
        return "≥ " * hidden + show(mean)
    varies = deviation and deviation > 1e-12 * abs(mean)
    if varies and deviation and measure in ("iterations", "seconds", "model_seconds", study["by"]):
        return f"{show(mean)} ± {show(deviation)}"
    return show(mean)


def table_remarks(study: StudySummary) -> str:
    remarks = ["Means ± standard deviations."]
    if "model_seconds" in study["measures"]:
        remarks.append("Model time is a model: the time on the links that were described.")
    if study["ranks"] == 1:
        remarks.append(
            "Node messages and bytes are what a method would send if each node were a machine."
        )
    else:
        remarks.append(
            "Gossip is the bytes of the average and dual phases, and bookkeeping those of the "
            "schedule and the communicators. Counts are summed over the ranks, and leave out the "
            "monitor, which is an observer; times include it. ≥ marks the least that collectives "
            "can send."
        )
    return textwrap.fill(" ".join(remarks), 95)


def cheapest_lines(
    study: StudySummary, cheapest: Cheapest, name: Callable[[Sequence[str | int]], str]
) -> dict[str, str]:
    """The measure that the study ranks by comes first."""
    alone, lines = study["ranks"] == 1, {}
    for measure in dict.fromkeys([study["by"], *study["measures"]]):
        winner = cheapest.get(measure)
        # One process's time says nothing of a network, and ranks have truer counts than nodes.
        beside_the_point = measure == "seconds" if alone else measure.startswith("node_")
        beside_the_point |= measure == "iterations" and study["iterations"] is not None
        if not winner or (beside_the_point and measure != study["by"]):
            continue
        best, untested = name([winner["best"]]), winner.get("too_few_trials", [])
        others = [tie for tie in winner["ties"] if name([tie]) != best]
        ties = [tie for tie in others if tie not in untested]
        untested = [tie for tie in others if tie in untested]
        line = best + (f"; {UNCLEAR} from {name(ties)}" if ties else "")
        if untested:
            rivals = name(untested) if len(untested) < 4 else f"{len(untested)} others"
            line += f"; {TOO_FEW} to test it against {rivals}"
        lines[measure_called(measure).least or f"least {MEASURES[measure].title}"] = line
    return lines


def shortfalls(rows: Sequence[StudyRow], name: Callable[[Sequence[StudyRow]], str]) -> list[str]:
    """A line for each way in which trials stopped short."""
    cures = {
        "max-iterations": f"raise {option('max_iterations')}",
        "stalled": f"float64 cannot reach this {option('tol')}, so raise it",
        "diverged": f"lower {option('momentum')}, or the method's step",
        "no-progress": "check that the method can reach this tolerance, and every node",
    }
    lines = []
    causes: dict[tuple[str, str | None], list[StudyRow]] = {}
    for row in rows:
        for reason in row["stopped_short"]:
            advice = row["failure"] if reason == FAILED else cures.get(reason)
            if reason in ("stalled", "no-progress"):
                advice = row.get("shortfall") or advice
            causes.setdefault((reason, advice), []).append(row)
    for (reason, advice), struck in causes.items():
        count = sum(row["stopped_short"][reason] for row in struck)
        lines.append(
            f"{plural(count, 'trial')} stopped short ({reason}), so there are no means for "
            + "; ".join(filter(None, (name(struck), advice)))
        )
    return lines
