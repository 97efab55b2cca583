"""The measures of a study, and its rows as a table for the reports and the figures.

A run imports this module too, so pandas is imported only when a table is made.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpigossip.support.arrays import Summary

Table = Any  # a pandas DataFrame
Point = dict[str, Any]  # a value for each key that is varied, or tuned
Columns = Mapping[str, Any]  # arrays of one length, by name, such as a run's trace

YES, NO, UNCLEAR, TOO_FEW = VERDICTS = "yes", "no", "not distinguishable", "too few trials"
CONFIDENCE = 0.95


class Measure(NamedTuple):
    """A figure of one trial."""

    title: str  # of its axis
    unit: str = ""
    winner: str = ""  # how a report calls the cheapest setting; empty if none is named
    needs_ranks: bool = False  # it depends on the ranks, and on how they talk


# These only grow as a run goes on. The other measures are the error and the metrics.
COSTS = {
    "iterations": Measure("iterations", winner="fewest iterations"),
    "model_seconds": Measure("model time", "s", "least model time"),
    "seconds": Measure("time", "s", "least time", needs_ranks=True),
    "bytes": Measure("bytes", "B", "fewest bytes", needs_ranks=True),
    "gossip_bytes": Measure("gossip", "B", "fewest gossip bytes", needs_ranks=True),
    "bookkeeping_bytes": Measure("bookkeeping", "B", needs_ranks=True),
    "messages": Measure("point-to-point messages", needs_ranks=True),
    "wire_messages": Measure("messages", needs_ranks=True),
    "wire_bytes": Measure("bytes on the wire", "B", needs_ranks=True),
    "calls": Measure("MPI calls", needs_ranks=True),
    "node_messages": Measure("node messages", winner="fewest node messages"),
    "node_bytes": Measure("node bytes", "B", "fewest node bytes"),
}


def measure_called(name: str) -> Measure:
    """A cost, the error or a metric. A trace calls the iterations `iteration`."""
    return COSTS.get(name) or Measure(name.replace("_", " "))


def name_point(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def name_at(name: str, point: Point) -> str:
    """Tells a setting from the same one at the other points, as in "chebyshev at n=20"."""
    return f"{name} at {name_point(point)}" if point else name


def data_frame(cells: Any, **options: Any) -> Table:
    import pandas

    return pandas.DataFrame(cells, **options)


def rows_table(study: Summary) -> Table:
    """A study's rows, with every cell as the JSON has it, and the name of its `point`."""
    keys, rows = study["varied"], study["rows"]
    points = [name_point({key: row[key] for key in keys}) for row in rows]
    return data_frame(rows, dtype=object).assign(point=points)


def best_first(study: Summary, rows: Table, measure: str) -> Table:
    """Last come the rows that cannot be ranked, in the order of their errors.

    A method that ended at its floor has not paid for the tolerance, so its costs do not count.
    """
    scores = rows[f"{measure}_mean"].astype(float)
    if measure in COSTS:
        scores = scores.where(rows["floor"].isna())
    elif study["maximise"] and measure == study["by"]:
        scores = -scores
    return rows.iloc[np.lexsort([rows["relative_error_max"].astype(float), scores])]


def with_metrics(trace: Columns, metrics: Columns) -> Columns:
    """One table, at the metrics' iterations. A long run's trace may skip some of those."""
    at = metrics["iteration"]
    curve = {name: np.interp(at, trace["iteration"], column) for name, column in trace.items()}
    return {**curve, **metrics}


def columns_of(rows: Sequence[Summary]) -> dict[str, list[Any]]:
    """For a CSV file. `stopped_short` becomes a count, and `cost` and an interval several cells."""
    lines = []
    for row in rows:
        cells: Summary = {}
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
