"""A method's state as a checkpoint holds it."""

from dataclasses import dataclass, field

from mpigossip.options.checks import Parameters
from mpigossip.support.arrays import Array


@dataclass(frozen=True, eq=False)
class StoredState:
    arrays: dict[str, Array]  # whole, with `node_`, `edge_` or `arc_` before each name
    # The rest is about a user's method.
    kept: list[str] = field(default_factory=list)  # entries that its steps never replaced
    views: list[dict[str, list[int]]] = field(default_factory=list)  # see engine/views.py
    arguments: Parameters | None = None  # of its constructor; None in formats 1 and 2
