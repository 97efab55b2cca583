"""The measures of a study, and its rows as a table for the reports and the figures.

A run imports this module too, so pandas is imported only when a table is made.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

Table = Any  # a pandas DataFrame
Point = dict[str, Any]  # a value for each key that is varied, or tuned
Columns = Mapping[str, Any]  # arrays or figures by name, such as a run's trace

# The answers that a statistical test can give.
YES, NO, UNCLEAR, TOO_FEW = VERDICTS = "yes", "no", "not distinguishable", "too few trials"
CONFIDENCE = 0.95


class Measure(NamedTuple):
    """How to present one of the numbers that a trial yields, such as its seconds."""

    title: str  # of its axis
    unit: str = ""
    winner: str = ""  # how a report calls the cheapest setting; empty if none is named
    needs_ranks: bool = True  # it depends on the ranks, and on how they talk


# These only grow as a run goes on. The other measures are the error and the metrics.
COSTS = {
    "iterations": Measure("iterations", "", "fewest iterations", needs_ranks=False),
    "model_seconds": Measure("model time", "s", "least model time", needs_ranks=False),
    "seconds": Measure("time", "s", "least time"),
    "bytes": Measure("bytes", "B", "fewest bytes"),
    "gossip_bytes": Measure("gossip", "B", "fewest gossip bytes"),
    "bookkeeping_bytes": Measure("bookkeeping", "B"),
    "messages": Measure("point-to-point messages"),
    "wire_messages": Measure("messages"),
    "wire_bytes": Measure("bytes on the wire", "B"),
    "calls": Measure("MPI calls"),
    "node_messages": Measure("node messages", "", "fewest node messages", needs_ranks=False),
    "node_bytes": Measure("node bytes", "B", "fewest node bytes", needs_ranks=False),
}


def measure_called(name: str) -> Measure:
    """The `Measure` of a cost, or a plain one for any other name, such as a metric's."""
    return COSTS.get(name) or Measure(name.replace("_", " "), needs_ranks=False)


def sent_by_algorithm(run: Columns) -> dict[str, int]:
    """A run's counts, summed over its phases. The monitor is an observer, and is left out."""
    cost = run["cost"]
    sent = {
        count: sum(cost[phase][count] for phase in cost if phase != "monitor")
        for count in ("bytes", "calls", "wire_messages", "wire_bytes")
    }
    gossip = cost["average"]["bytes"] + cost["dual"]["bytes"]
    return sent | {"gossip_bytes": gossip, "bookkeeping_bytes": sent["bytes"] - gossip}


def judge(excess: float, margin: float) -> str:
    """The verdict on whether an `excess` that is known to within a `margin` is above 0."""
    if excess > margin:
        return YES
    return NO if excess <= -margin else UNCLEAR


def is_superlinear(gap: float, linear_gap: float, uncertainty: float) -> str:
    """The verdict on whether a gap 1 − ρ exceeds the one that a linear speedup would give.

    An estimate counts only if its whole interval, the gap ± `uncertainty`, agrees.
    """
    return judge(gap - linear_gap * (1 + 1e-9), uncertainty)  # rounding must not say yes


def name_point(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def name_at(name: str, point: Point) -> str:
    """Tells a setting from the same one at the other points, as in "chebyshev at n=20"."""
    return f"{name} at {name_point(point)}" if point else name


def data_frame(cells: Any, **options: Any) -> Table:
    import pandas

    return pandas.DataFrame(cells, **options)


def html_table(title: str, rows: Iterable[Columns]) -> str:
    """For a notebook. Every text is escaped."""
    from html import escape

    page = f"<p>{escape(title)}</p>{data_frame(rows).to_html(index=False, border=0)}"
    return page.replace("$", "<span>$</span>")  # a notebook would typeset $…$


def rows_table(study: Columns) -> Table:
    """A study's rows, with every cell as the JSON has it, and the name of its `point`."""
    keys, rows = study["varied"], study["rows"]
    points = [name_point({key: row[key] for key in keys}) for row in rows]
    return data_frame(rows, dtype=object).assign(point=points)


def best_first(study: Columns, rows: Table, measure: str) -> Table:
    """Sorts the rows by their mean `measure`. Those that have none come last, by their errors.

    A row with a `floor` levelled off above the tolerance. It has not paid for the tolerance, so its
    costs do not count.
    """
    scores = rows[f"{measure}_mean"].astype(float)
    if measure in COSTS:
        scores = scores.where(rows["floor"].isna())
    elif study["maximise"] and measure == study["by"]:
        scores = -scores
    return rows.iloc[np.lexsort([rows["relative_error_max"].astype(float), scores])]


def with_metrics(trace: Columns, metrics: Columns) -> Columns:
    """One table, at the metrics' iterations. A long run's trace may skip some of those."""
    curve = {
        name: np.interp(metrics["iteration"], trace["iteration"], trace[name]) for name in trace
    }
    return {**curve, **metrics}


def columns_of(rows: Iterable[Columns]) -> dict[str, list[Any]]:
    """Turns rows into the columns of a CSV file.

    `stopped_short` becomes a count, and `cost` and an interval become several cells. Any other list
    or dictionary is written as JSON.
    """
    lines = []
    for row in rows:
        cells: Point = {}
        for name, value in row.items():
            if name == "cost" and isinstance(value, dict | None):
                for phase, figures in (value or {}).items():
                    cells |= {f"{phase}_{key}": figures[key] for key in figures}
            elif name.endswith("_interval") and isinstance(value, list):
                cells[f"{name}_low"], cells[f"{name}_high"] = value
            elif name == "stopped_short":
                cells[name] = sum(value.values())
            else:
                cells[name] = json.dumps(value) if isinstance(value, dict | list) else value
        lines.append(cells)
    names = dict.fromkeys(name for cells in lines for name in cells)
    return {name: [cells.get(name) for cells in lines] for name in names}
