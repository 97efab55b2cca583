"""A row of what `predict` answers. docs/forecasts.md has the meaning of each key."""

from typing import TypedDict

from mpigossip.support.arrays import Summary


class Forecast(TypedDict):
    name: str
    method: str
    tau: int | None
    exchange: str | None
    schedule: str | None
    allreduce: str | None
    iterations: int
    iterations_from: str
    iterations_interval: list[int]
    messages: int | None
    wire_messages: int
    bytes: int
    cost: dict[str, Summary]
    exact_counts: bool
    lower_bound: bool
    seconds: float
    seconds_from: str
    seconds_interval: list[float]
    gossip_seconds: float
    planning_seconds: float
    monitor_seconds: float
    compute_seconds: float | None
    trusted: bool
    doubts: str
