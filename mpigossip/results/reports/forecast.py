"""The text of `calibrate` and `predict`."""

import textwrap
from typing import Any

from mpigossip.results.forecast import Forecast
from mpigossip.results.run_report import describe_graph, describe_links
from mpigossip.results.text import format_count, format_seconds, table
from mpigossip.support.memory import format_bytes

_TITLES = {"within_host": "within a host", "between_hosts": "between hosts"}


def _link_cells(link: dict[str, float]) -> list[str]:
    return [format_seconds(link["latency"]), f"{format_bytes(link['bandwidth'])}/s"]


def summarise_calibration(calibration: dict[str, Any]) -> str:
    rows = [
        [title, *(_link_cells(calibration[name]) if calibration[name] else ["no such pair", ""])]
        for name, title in _TITLES.items()
    ]
    return table(("link", "latency", "bandwidth"), rows)


def summarise_prediction(found: dict[str, Any]) -> str:
    network = "; ".join(
        f"{' and '.join(_link_cells(link))} {_TITLES[name]}"
        for name, link in found["network"].items()
        if link
    )
    several = len({row["name"].partition(", τ")[0] for row in found["rows"]}) > 1
    rows = [_row_cells(row, several) for row in found["rows"]]
    doubts = dict.fromkeys(row["doubts"] for row in found["rows"] if row["doubts"])
    best = (
        f"The best is {found['best']} by time, and {found['fewest_bytes']} by bytes."
        if several or found["tau"] is None
        else (
            f"The best τ is {found['best_tau']:,} by time, and {found['fewest_bytes_tau']:,} by "
            "bytes."
        )
    )
    remarks = [
        best if len(rows) > 1 and not all(row["lower_bound"] for row in found["rows"]) else "",
        "The time includes the monitor, whose share of it stands beside it.",
        "Messages are those of the average and dual phases, and bytes leave out the monitor.",
        "≥ marks a lower bound: the fewest messages that the collectives can send."
        if any("≥" in cell for row in rows for cell in row)
        else "",
        "A figure marked ~ is estimated from a part of the run, and so are those right of it."
        if any("~" in cell for row in rows for cell in row)
        else "",
        "A row marked > lacks the dual step's solves on cycles that span ranks, which can be\n"
        "most of its cost. It is not named the best; measure it with `sweep`."
        if any(row["lower_bound"] for row in found["rows"])
        else "",
        *(f"Not to be trusted: {doubt}." for doubt in doubts),
    ]
    way = [
        found["method"],
        f"{found['exchange']} exchange",
        found["schedule"] and f"{found['schedule']} schedule",
        found["allreduce"] and f"the allreduce as {found['allreduce']}",
    ]
    headings = (
        *(("method", "exchange") if several else ("τ",)),
        "iterations",
        "interval",
        "messages",
        "bytes",
        "time",
        "monitor",
        "interval",
        "",
    )
    return "\n".join(
        [
            f"graph    {describe_graph(found['graph'])}",
            f"ranks    {found['ranks']:,}, {found['ranks_per_host']:,} to a host",
            *([] if several else [f"method   {', '.join(filter(None, way))}"]),
            f"network  {network or describe_links(found['links'])}",
            "",
            table(headings, rows),
            "",
            *filter(None, remarks),
            textwrap.fill(found["model"], 90),
        ]
    )


def _row_cells(row: Forecast, named: bool) -> list[str]:
    mark, known = ">" * row["lower_bound"], row["iterations_from"] in ("given", "run")
    if row["messages"] is None and not mark:
        messages = f"≥ {_large(row['wire_messages'], known)}"
    else:
        messages = _large(row["wire_messages"], row["exact_counts"])
    way = ", ".join(filter(None, (row["exchange"], row["schedule"], row["allreduce"])))
    return [
        *((row["name"], way) if named else (f"{row['tau']:,}" if row["tau"] else row["name"],)),
        _large(row["iterations"], known),
        "exact" if known else " … ".join(map(format_count, row["iterations_interval"])),
        messages.replace("~", mark or "~"),
        mark + format_bytes(row["bytes"]),
        (mark or "~" * (row["seconds_from"] == "sample")) + format_seconds(row["seconds"]),
        f"{row['monitor_seconds'] / (row['seconds'] or 1):.0%}",
        " … ".join(map(format_seconds, row["seconds_interval"])),
        "" if row["trusted"] else "untrusted",
    ]


def _large(count: int, exact: bool) -> str:
    return format_count(count) if exact else f"~{count:.3g}"
