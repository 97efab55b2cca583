"""The types of a run's JSON object. The manual says what each entry means."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict

if TYPE_CHECKING:
    from mpigossip.exchange.environment import EnvironmentSummary
    from mpigossip.network.layout import PartitionSummary
    from mpigossip.options.checks import Parameters
    from mpigossip.problem.graphs.graph import GraphSummary
    from mpigossip.problem.objectives.posed import ObjectiveSummary
    from mpigossip.results.links import LinkSummary


class Figures(TypedDict, total=False):
    """Of one part of the loop. A phase has them all, and the others have only times."""

    calls: int
    messages: int | None  # None if a collective hides them
    bytes: int
    wire_messages: int
    wire_bytes: int
    seconds: float
    seconds_min: float
    seconds_max: float


class CostSummary(TypedDict):
    """What comes from the meter."""

    seconds: float
    cost: dict[str, Figures]  # by phase
    wire: str
    node_traffic: dict[str, int | None]
    compute: Figures
    sleep: Figures
    idle: Figures
    undone: Figures


class Reported(TypedDict):
    """The settings whose rows are `reported`."""

    method: str
    params: Parameters | None
    tau: int | None
    sampler: str | None
    drop: float
    drop_length: int
    batch: int | None
    momentum: float
    mixing: str | None
    compress: str | None
    payload: float | None
    seed: int
    tol: float
    exchange: str | None
    schedule: str | None
    slow: dict[str, float] | None
    fail: dict[str, float] | None


class TaskSummary(Reported):
    graph: GraphSummary
    dim: int
    weighted: bool
    directed: bool
    ignores_graph: bool


class Part(TypedDict):
    """A connected part of the nodes that have survived."""

    node: int | str  # its lowest
    nodes: int
    ranks: list[int]


class Extras(TypedDict, total=False):
    """The entries that only some runs have."""

    shortfall: str
    target: str | list[float]
    ignore: list[int | str]
    bias: float
    objective: ObjectiveSummary
    gradient_evaluations: int
    dual_objective: float
    dual_gap: float
    dual_mismatch: float
    model_seconds: float
    links: LinkSummary
    lost_nodes: int
    parts: list[Part]
    timeline_cut_ranks: list[int]


class RunSummary(TaskSummary, CostSummary, Extras):
    format: int
    window: int | None
    ranks: int
    lost_ranks: list[int]
    partition: PartitionSummary
    iterations: int
    resumed_at: int | None
    repeatable: bool
    converged: bool
    reason: str
    relative_error: float
    average: list[float]
    mass_drift: float
    traffic_by_link: dict[str, dict[str, int]]
    environment: EnvironmentSummary
    notes: list[str]
