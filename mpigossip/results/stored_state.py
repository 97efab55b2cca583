"""A method's state as a checkpoint holds it."""

from collections.abc import Sequence
from typing import NamedTuple

from mpigossip.options.checks import Parameters
from mpigossip.support.arrays import Array


class StoredState(NamedTuple):
    arrays: dict[str, Array]  # whole, with `node_`, `edge_` or `arc_` before each name
    # The rest is about a user's method.
    kept: Sequence[str] = ()  # entries that its steps never replaced
    views: Sequence[dict[str, list[int]]] = ()  # see engine/views.py
    arguments: Parameters | None = None  # of its constructor; None in formats 1 and 2
