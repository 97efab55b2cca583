"""The trials of one setting, and their statistics."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpigossip.options.table import Settings
from mpigossip.results.reports.run import BOOKKEEPING, GOSSIP
from mpigossip.results.result import Result
from mpigossip.support.arrays import Array, Floats

MEASURES = ("iterations", "seconds", "bytes")
RANKED = (*MEASURES, "gossip_bytes", "node_messages", "node_bytes")
_COUNTS = ("messages", "calls", *RANKED[3:], "bookkeeping_bytes", "wire_messages", "wire_bytes")
_POINTS_KEPT = 400


@dataclass(eq=False)
class Series:
    name: str
    settings: Settings
    trials: list[dict[str, Any]] = field(default_factory=list)
    costs: list[dict[str, dict[str, Any]]] = field(default_factory=list)
    traces: list[dict[str, Array]] = field(default_factory=list)  # of the first trials
    traffic: dict[str, Array] | None = None  # of the first trial
    used: dict[str, Any] = field(default_factory=dict)  # the result of the warm-up

    def add(self, result: Result, keep_trace: bool) -> None:
        run = result.to_dict()
        # The monitor is an observer, so what it sends is not the algorithm's cost.
        phases = [part for phase, part in result.cost.items() if phase != "monitor"]
        sends = sum(link["messages"] for link in run["traffic_by_link"].values())
        hidden = any(part["messages"] is None for part in phases)
        self.trials.append(
            {
                "seed": run["seed"],
                "reason": result.reason,
                "relative_error": result.relative_error,
                "iterations": result.iterations,
                "seconds": result.seconds,
                "bytes": sum(part["bytes"] for part in phases),
                "messages": None if hidden and not sends else sends,
                "calls": sum(part["calls"] for part in phases),
                "gossip_bytes": sum(result.cost[phase]["bytes"] for phase in GOSSIP),
                "bookkeeping_bytes": sum(result.cost[phase]["bytes"] for phase in BOOKKEEPING),
                **{
                    key: sum(part[key] for part in phases)
                    for key in ("wire_messages", "wire_bytes")
                },
                **{f"node_{key}": count for key, count in run["node_traffic"].items()},
            }
        )
        self.costs.append({**run["cost"], "compute": run["compute"]})
        self.traffic = self.traffic or result.traffic
        if keep_trace and result.trace is not None:
            trace = _thinned(result.trace)
            done = trace["iteration"] / max(1, result.iterations)
            self.traces.append(trace | {"node_bytes": done * run["node_traffic"]["bytes"]})

    def median_trace(self, column: str) -> dict[str, Array] | None:
        """One pause of the machine can spoil any given trial's curve."""
        ranked = sorted(self.traces, key=lambda trace: trace[column][-1])
        return ranked[(len(ranked) - 1) // 2] if ranked else None

    def stopped_short(self) -> dict[str, int]:
        return dict(Counter(t["reason"] for t in self.trials if t["reason"] != "tolerance"))

    @property
    def complete(self) -> bool:
        """Without this there are no means: the trials that did finish are the lucky ones."""
        return bool(self.trials) and not self.stopped_short()

    def sample(self, measure: str) -> Floats:
        return np.array([trial[measure] for trial in self.trials], float)

    def figures(self) -> dict[str, Any]:
        row: dict[str, Any] = {"trials": len(self.trials), "stopped_short": self.stopped_short()}
        for measure in MEASURES:
            sample = self.sample(measure) if self.complete else np.empty(0)
            row[f"{measure}_mean"] = float(sample.mean()) if len(sample) else None
            row[f"{measure}_std"] = float(sample.std(ddof=1)) if len(sample) > 1 else None
            for name, statistic in (("min", np.min), ("median", np.median), ("max", np.max)):
                row[f"{measure}_{name}"] = float(statistic(sample)) if len(sample) else None
        for count in _COUNTS:
            row[f"{count}_mean"] = _mean([t[count] for t in self.trials]) if self.complete else None
        errors = self.sample("relative_error")
        row["relative_error_max"] = float(errors.max()) if len(errors) else None
        row["cost"] = self._mean_cost() if self.complete else None
        return row

    def _mean_cost(self) -> dict[str, dict[str, float | None]]:
        return {
            phase: {
                key: _mean([cost[phase][key] for cost in self.costs])
                for key in ("calls", "messages", "bytes", "seconds", "wire_messages", "wire_bytes")
                if key in part
            }
            for phase, part in self.costs[0].items()
        }


def _mean(amounts: list[float | None]) -> float | None:
    """None is a count that only MPI knows, and must never turn into 0."""
    total = sum(amount or 0 for amount in amounts)
    return None if None in amounts and not total else total / len(amounts)


def _thinned(trace: dict[str, Array]) -> dict[str, Array]:
    """Enough rows for a smooth curve on a linear or a logarithmic axis."""
    rows = len(trace["iteration"])
    places = np.r_[np.linspace(1, rows, _POINTS_KEPT), np.geomspace(1, rows, _POINTS_KEPT)]
    kept = np.unique(places.round().astype(int)) - 1
    return {name: column[kept] for name, column in trace.items() if name != "dual_objective"}
