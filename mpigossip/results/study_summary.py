"""The JSON of a study, and the measures that it has statistics of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np

from mpigossip.options.lists import Scalar
from mpigossip.problem.graphs.graph import GraphSummary
from mpigossip.results.links import DescribedLinks
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    from mpigossip.problem.objectives.posed import ObjectiveSummary

Point = dict[str, Scalar]  # a value for each key that is varied, or tuned
Curve = dict[str, Array]  # the columns of a trace, by name
Cost = dict[str, dict[str, float | None]]  # by phase, and then by count
YES, NO, UNCLEAR, TOO_FEW = VERDICTS = "yes", "no", "not distinguishable", "too few trials"
FAILED = "failed"  # the reason of a trial that a user's code, or a drawn graph, made impossible
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Measure:
    title: str  # of its axis
    unit: str = ""
    least: str = ""  # how the report calls its winner; empty if none is named
    needs_ranks: bool = False  # it depends on the ranks, and on how they talk


MEASURES = {
    "iterations": Measure("iterations", "", "fewest iterations"),
    "seconds": Measure("time", "s", "least time", needs_ranks=True),
    "bytes": Measure("bytes sent", "B", "fewest bytes", needs_ranks=True),
    "messages": Measure("messages sent", needs_ranks=True),
    "calls": Measure("MPI calls", needs_ranks=True),
    "gossip_bytes": Measure("gossip bytes", "B", "fewest gossip bytes", needs_ranks=True),
    "node_messages": Measure("messages between nodes", "", "fewest node messages"),
    "node_bytes": Measure("bytes between nodes", "B", "fewest node bytes"),
    "bookkeeping_bytes": Measure("bookkeeping bytes", "B", needs_ranks=True),
    "wire_messages": Measure("messages on the wire", needs_ranks=True),
    "wire_bytes": Measure("bytes on the wire", "B", needs_ranks=True),
    "model_seconds": Measure("time, as modelled", "s", "least model time"),
    "relative_error": Measure("relative error", "", "least error"),
}


class StudyRow(TypedDict, total=False):
    """One setting. It also has the varied keys, and for each measure what `statistic` reads."""

    name: str
    label: str
    method: str
    tau: int | None
    exchange: str | None
    ignores_graph: bool | None
    asynchronous: bool
    repeatable: bool | None
    allreduce: str | None  # the way that the model of the links priced it
    shortfall: str | None  # why its error is expected to stop falling
    trials: int
    stopped_short: dict[str, int]
    failure: str | None
    cost: Cost | None
    ran_without: list[str]
    tuned: Point
    tuned_at_end: list[str]
    # Of a sweep.
    iterations_linear: float | None
    gap: float | None
    rho_uncertainty: float | None
    averaging_time: int | None
    averaging_time_bound: float | None
    averaging_time_enough_trials: bool


class Winner(TypedDict, total=False):
    best: str | int  # a row's name, or in a sweep its τ
    ties: list[str | int]
    too_few_trials: list[str | int]


Cheapest = Mapping[str, Winner | None]  # by measure


class Instance(TypedDict):
    """The problem at one point of a study. If it is redrawn, this is the first trial's."""

    point: Point
    graph: GraphSummary
    links: DescribedLinks | None
    objective: "ObjectiveSummary | None"


class StudySummary(TypedDict, total=False):
    """A folder from an earlier release lacks the entries from `by` on."""

    format: int
    graph: GraphSummary
    dim: int
    weighted: bool
    seed: int
    tol: float
    trials: int
    interrupted: bool
    ranks: int
    partition: Mapping[str, object]
    environment: Mapping[str, object]
    notes: list[str]
    wire: str
    slow: dict[str, float] | None
    rows: list[StudyRow]
    cheapest: Cheapest | list[Cheapest]  # a list has an entry for each of `points`
    cheapest_on_graph: Cheapest | list[Cheapest]
    # Of a sweep, beside the settings of its method.
    baseline_tau: int
    averaging_time_trials_needed: int
    theory_missing: str | None

    by: str
    iterations: int | None
    measures: list[str]
    varied: list[str]
    points: list[Instance]
    redrawn: list[str]
    spread: int | None


class PaperSummary(TypedDict, total=False):
    format: int
    ranks: int
    trials: int
    environment: Mapping[str, object]
    interrupted: bool
    experiments: dict[str, StudySummary]
    files: list[str]


def measure_called(name: str) -> Measure:
    """One of MEASURES, or else the last value of a metric."""
    return MEASURES.get(name) or Measure(name.replace("_", " "), "", f"least {name}")


def number(row: StudyRow, field: str) -> float | None:
    """A field whose name is made at run time."""
    return cast("float | None", row.get(field))


def statistic(row: StudyRow, measure: str, name: str = "mean") -> float | None:
    return number(row, f"{measure}_{name}")


def point_of(study: StudySummary, row: StudyRow) -> Point:
    return {key: cast(Scalar, row.get(key)) for key in study.get("varied", ())}


def rows_at(study: StudySummary, point: Point) -> list[StudyRow]:
    """Those that have these values, whatever their other varied keys."""
    return [row for row in study["rows"] if point.items() <= point_of(study, row).items()]


def name_point(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def curve_key(name: str, point: Point) -> str:
    return f"{name} at {name_point(point)}" if point else name


def curve_of(study: StudySummary, row: StudyRow) -> str | int:
    """The key of a comparison's or a sweep's row in `Study.curves`."""
    return curve_key(row["name"], point_of(study, row)) if "name" in row else row["tau"] or 1


def with_metrics(trace: Mapping[str, Array], metrics: Mapping[str, Array]) -> Curve:
    """One table, at the metrics' iterations. A long run's trace may skip some of those."""
    at = metrics["iteration"]
    curve = {name: np.interp(at, trace["iteration"], column) for name, column in trace.items()}
    numbers = {name: each for name, each in metrics.items() if name not in trace}
    return curve | numbers | {"iteration": at}


def in_order(rows: list[StudyRow], measure: str) -> list[StudyRow]:
    """The cheapest first, and last those that have no mean."""

    def cost(row: StudyRow) -> tuple[bool, float]:
        mean = statistic(row, measure)
        return mean is None, (
            statistic(row, "relative_error", "max") or 0
        ) if mean is None else mean

    return sorted(rows, key=cost)


def cheapest_ways(rows: list[StudyRow], measure: str) -> list[StudyRow]:
    """Of the rows of one point: each method in its cheapest exchange and schedule."""
    ways: dict[str, list[StudyRow]] = {}
    for row in rows:
        ways.setdefault(row.get("label", row["name"]), []).append(row)
    return [in_order(each, measure)[0] for each in ways.values()]
