"""A forecast as the text that `predict` prints."""

import textwrap
from typing import Any

from mpigossip.results.run_report import describe_graph, describe_links
from mpigossip.results.text import format_count, format_seconds, labelled, table
from mpigossip.studies.calibration import describe_link
from mpigossip.support.memory import format_bytes

_HEADINGS = ("iterations", "interval", "messages", "bytes", "time", "monitor", "interval", "")
_MARKS = {
    "≥": "≥ marks a lower bound: the fewest messages that the collectives can send.",
    "~": "A figure marked ~ is estimated from a part of the run, and so are those right of it.",
    ">": "A row marked > lacks the dual step's solves on cycles that span ranks, which can be\n"
    "most of its cost. It is not named the best; measure it with `sweep`.",
}


def summarise(found: dict[str, Any]) -> str:
    rows = found["rows"]
    links = [describe_link(name, link) for name, link in found["network"].items() if link]
    facts = {
        "graph": describe_graph(found["graph"]),
        "ranks": f"{found['ranks']:,}, {found['ranks_per_host']:,} to a host, on {found['mpi']}",
        "network": "; ".join(links) or describe_links(found["links"]),
    }
    figures = list(map(_figures, rows))
    lines = [[row["name"], _way(row), *cells] for row, cells in zip(rows, figures, strict=True)]
    remarks = [
        "The time includes the monitor, whose share of it stands beside it.",
        "Messages are those of the average and dual phases, and bytes leave out the monitor.",
        *(meaning for mark, meaning in _MARKS.items() if mark in str(figures)),
        *dict.fromkeys(f"Not to be trusted: {row['doubts']}." for row in rows if row["doubts"]),
        textwrap.fill(found["model"], 90),
    ]
    if len(rows) > 1 and not found["lower_bound"]:
        best = f"The best is {found['best']} by time, and {found['fewest_bytes']} by bytes."
        remarks.insert(0, best)
    listing = table(("method", "exchange", *_HEADINGS), lines)
    return "\n\n".join([labelled(facts), listing, "\n".join(remarks)])


def _way(row: dict[str, Any]) -> str:
    """The cell under "exchange": the row's exchange, schedule and allreduce, where it has them."""
    return ", ".join(filter(None, (row["exchange"], row["schedule"], row["allreduce"])))


def _figures(row: dict[str, Any]) -> list[str]:
    """The cells under _HEADINGS."""
    bound, is_known = ">" if row["lower_bound"] else "", row["iterations_from"] in ("given", "run")
    if row["messages"] is None and not bound:
        messages = f"≥ {_count(row['wire_messages'], is_known)}"
    else:
        messages = _count(row["wire_messages"], row["exact_counts"], bound or "~")
    sampled = "~" if row["seconds_from"] == "sample" else ""
    return [
        _count(row["iterations"], is_known),
        "exact" if is_known else " … ".join(map(format_count, row["iterations_interval"])),
        messages,
        bound + format_bytes(row["bytes"]),
        (bound or sampled) + format_seconds(row["seconds"]),
        f"{row['monitor_seconds'] / (row['seconds'] or 1):.0%}",
        " … ".join(map(format_seconds, row["seconds_interval"])),
        "" if row["trusted"] else "untrusted",
    ]


def _count(count: int, is_exact: bool, mark: str = "~") -> str:
    return format_count(count) if is_exact else f"{mark}{count:.3g}"
