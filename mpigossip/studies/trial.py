"""What a study keeps of one run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from mpigossip.results.reports.run import BOOKKEEPING, GOSSIP
from mpigossip.results.result import Result
from mpigossip.results.study_summary import Cost, Curve, with_metrics

# The settings that a run reports as it used them.
_SETTINGS_USED = (
    *("method", "tau", "sampler", "drop", "momentum", "exchange", "schedule"),
    *(
        "mixing",
        "compress",
        "params",
        "ignores_graph",
        "drop_length",
        "batch",
        "repeatable",
        "shortfall",
    ),
)
_COST_KEYS = ("calls", "messages", "bytes", "seconds", "wire_messages", "wire_bytes")
_POINTS_KEPT = 400


@dataclass(frozen=True, eq=False)
class Trial:
    seed: int
    reason: str
    figures: dict[str, float | None] = field(default_factory=dict)  # by measure
    cost: Cost = field(default_factory=dict)
    used: Mapping[str, object] = field(default_factory=dict)
    failure: str | None = None  # what went wrong, if the reason is FAILED
    curve: Curve | None = None
    traffic: Curve | None = None

    @property
    def complete(self) -> bool:
        """Whether the run did what was asked."""
        return self.reason in ("tolerance", "iterations")

    @classmethod
    def of(cls, result: Result, with_curve: bool, with_traffic: bool) -> "Trial":
        """Only rank 0 has the metrics, the curve and the traffic."""
        run = result._summary
        # The monitor is an observer, so what it sends is not the algorithm's cost.
        phases = [part for phase, part in result.cost.items() if phase != "monitor"]
        sends = sum(link["messages"] for link in run["traffic_by_link"].values())
        hidden = any(part["messages"] is None for part in phases)
        figures: dict[str, float | None] = {
            "relative_error": result.relative_error,
            "iterations": result.iterations,
            "seconds": result.seconds,
            "bytes": sum(part["bytes"] for part in phases),
            "messages": None if hidden and not sends else sends,
            "calls": sum(part["calls"] for part in phases),
            "gossip_bytes": sum(result.cost[phase]["bytes"] for phase in GOSSIP),
            "bookkeeping_bytes": sum(result.cost[phase]["bytes"] for phase in BOOKKEEPING),
            "wire_messages": sum(part["wire_messages"] for part in phases),
            "wire_bytes": sum(part["wire_bytes"] for part in phases),
            "node_messages": run["node_traffic"]["messages"],
            "node_bytes": run["node_traffic"]["bytes"],
        }
        if result.model_seconds is not None:
            figures["model_seconds"] = result.model_seconds
        for name, column in (result.metrics or {}).items():
            if name != "iteration":
                figures.setdefault(name, float(column[-1]))
        parts = cast(Cost, {**result.cost, "compute": run["compute"]})
        return cls(
            run["seed"],
            result.reason,
            figures,
            {phase: {k: part[k] for k in _COST_KEYS if k in part} for phase, part in parts.items()},
            {name: run.get(name) for name in _SETTINGS_USED}
            | {"allreduce": run.get("links", {}).get("allreduce")},
            curve=_curve(result) if with_curve else None,
            traffic=result.traffic if with_traffic else None,
        )


def _curve(result: Result) -> Curve | None:
    """Enough rows for a smooth line on a linear or a logarithmic axis."""
    if result.trace is None:
        return None
    trace = {name: column for name, column in result.trace.items() if name != "dual_objective"}
    if result.metrics:
        return with_metrics(trace, result.metrics)
    if (rows := len(trace["iteration"])) <= _POINTS_KEPT:
        return trace
    places = np.r_[np.linspace(1, rows, _POINTS_KEPT), np.geomspace(1, rows, _POINTS_KEPT)]
    kept = np.unique(places.round().astype(int)) - 1
    return {name: column[kept] for name, column in trace.items()}
