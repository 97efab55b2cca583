"""What the reports and plots of all studies share."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpigossip.results.reports.run import BOOKKEEPING, GOSSIP, describe_graph
from mpigossip.results.reports.text import format_count, format_seconds, plural, table
from mpigossip.support.errors import option
from mpigossip.support.memory import format_bytes

Row = Mapping[str, Any]
YES, NO, UNCLEAR, TOO_FEW = VERDICTS = "yes", "no", "not distinguishable", "too few trials"
CONFIDENCE = 0.95
_TITLES = {
    "iterations": "fewest iterations",
    "seconds": "least time",
    "bytes": "fewest bytes",
    "gossip_bytes": "fewest gossip bytes",
    "node_messages": "fewest node messages",
    "node_bytes": "fewest node bytes",
}


def describe_method(run: Row) -> str:
    parts = [
        run.get("label", run.get("method")),
        run.get("weighted") and "weighted",
        run.get("momentum") and f"{'β =' if 'label' in run else 'momentum'} {run['momentum']:g}",
        run.get("tau") and f"τ = {run['tau']:,}",
        run.get("sampler") not in (None, "uniform") and f"{run['sampler']} sampler",
        run.get("drop") and f"drop {run['drop']:g}",
        run.get("exchange"),
        run.get("sampler") and run.get("schedule") != "coordinator" and run.get("schedule"),
    ]
    return ", ".join(part for part in parts if part)


def caption(run: Row) -> str:
    """How the captions of its plots begin."""
    crowded = " (more than the cores)" if run["environment"]["oversubscribed"] else ""
    place = f"{run['graph']['name']} on {plural(run['ranks'], 'rank')}{crowded}"
    return "; ".join(filter(None, (place, describe_method(run))))


def labelled(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{name:{width}}  {text}" for name, text in lines.items())


def heading(study: Row) -> str:
    alone = ", so nothing is sent; launch with mpiexec to measure communication"
    lines = {
        "graph": describe_graph(study["graph"]),
        "ranks": f"{study['ranks']}{alone if study['ranks'] == 1 else ''}",
        "method": describe_method(study),
        "trials": ("up to " if study["interrupted"] else "")
        + f"{study['trials']:,} each, from seed {study['seed']}, "
        f"to a relative error of {study['tol']:g}",
    }
    return labelled({name: text for name, text in lines.items() if text})


def cost_table(study: Row, first: str, name: Callable[[Row], str]) -> str:
    alone = study["ranks"] == 1
    sent = (
        ("node messages", "node bytes") if alone else ("gossip", "bookkeeping", "bytes", "messages")
    )
    headings = (first, "iterations", "time", *sent)
    rows = [
        ([name(row), *_cost_cells(study, row)] + [""] * len(headings))[: len(headings)]
        for row in study["rows"]
    ]
    remarks = (
        "Node messages and bytes are what a method would send if each node were a machine."
        if alone
        else "Gossip is the bytes of the average and dual phases, and bookkeeping those of the "
        "schedule and the communicators. Counts are summed over the ranks, and leave out the "
        "monitor, which is an observer; times include it. ≥ marks the least that collectives "
        "can send."
    )
    remarks = textwrap.fill(f"Means ± standard deviations. {remarks}", 95)
    return f"{table(headings, rows)}\n\n{remarks}"


def _cost_cells(study: Row, row: Row) -> list[str]:
    if row["iterations_mean"] is None:
        stops = [f"{count} {reason}" for reason, count in row["stopped_short"].items()]
        return [", ".join(stops) or "not run"]

    def spread(name: str, show: Callable[[float], str]) -> str:
        deviation = row[f"{name}_std"]
        return show(row[f"{name}_mean"]) + (f" ± {show(deviation)}" if deviation else "")

    cells = [spread("iterations", format_count), spread("seconds", format_seconds)]
    if study["ranks"] == 1:
        return [
            *cells,
            format_count(row["node_messages_mean"]),
            format_bytes(row["node_bytes_mean"]),
        ]
    hidden = any(row["cost"][phase]["messages"] is None for phase in (*GOSSIP, *BOOKKEEPING))
    mark = "≥ " if hidden and study["wire"] == "least" else ""
    sizes = [format_bytes(row[f"{kind}bytes_mean"]) for kind in ("gossip_", "bookkeeping_", "")]
    return [*cells, *sizes, mark + format_count(row["wire_messages_mean"])]


def cheapest_lines(study: Row, name: Callable[[Sequence[Any]], str]) -> dict[str, str]:
    lines = {}
    for measure, found in study["cheapest"].items():
        if found and (study["ranks"] == 1 or not measure.startswith("node_")):
            untested = found.get("too_few_trials", [])
            ties = [tie for tie in found["ties"] if tie not in untested]
            lines[_TITLES[measure]] = name([found["best"]]) + (
                f"; {UNCLEAR} from {name(ties)}" if ties else ""
            )
            if untested:
                others = name(untested) if len(untested) < 4 else f"{len(untested)} others"
                lines[_TITLES[measure]] += f"; {TOO_FEW} to test it against {others}"
    return lines


def shortfalls(rows: Sequence[Row], name: Callable[[Sequence[Row]], str]) -> list[str]:
    """A line for each way in which trials stopped short."""
    cures = {
        "max-iterations": f"raise {option('max_iterations')}",
        "stalled": f"float64 cannot reach this {option('tol')}, so raise it",
        "diverged": f"lower {option('momentum')}, or the method's step",
        "no-progress": "check that the method keeps the mean and reaches every node",
    }
    lines = []
    for reason, cure in cures.items():
        if struck := [row for row in rows if reason in row["stopped_short"]]:
            count = sum(row["stopped_short"][reason] for row in struck)
            lines.append(
                f"{plural(count, 'trial')} stopped short ({reason}), so there are no means for "
                f"{name(struck)}; {cure}"
            )
    return lines
