"""What every primitive is, and the record of a call to one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from mpigossip.links.messages import COLUMNS, ITERATION, RECEIVER, SENDER, SIZE, STEP
from mpigossip.support.arrays import Array, Offsets
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.network.topology import Topology

# The options that make links fail.
OUTAGES = ("drop", "drop_length")
TABLE_ROWS = 2**17  # about as many messages are listed at once


class Call(NamedTuple):
    """All that fixes the messages of a call, besides its iteration."""

    primitive: type[Primitive]
    row_bytes: int
    hop: int = 0
    where: bytes | None = None  # a mask of the arcs, with a bit for each


class Listener(Protocol):
    """Takes the stream of messages, in order."""

    def feed(self, table: Offsets, /) -> None: ...

    def allreduce(self, iteration: int, size: int, /) -> None: ...


class Primitive:
    """One rank's part of a primitive. Building it is collective, and is not metered.

    The messages of a call are asked of a primitive whose topology holds the whole graph.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # that a method takes because it calls this
    follows_edges: ClassVar[bool] = True
    ignores_graph: ClassVar[bool] = False

    def __init__(self, topology: Topology) -> None:
        self.topology, self.layout = topology, topology.layout

    def check(self) -> None:
        """Before the first call: refuses a problem that it does not suit."""

    def honours(self) -> tuple[str, ...]:
        """The options that take effect in any call."""
        return self.options

    def takes_part(self) -> bool:
        """Whether this rank has work in the running iteration."""
        return True

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array]:
        """The sender and the receiver of each row that travels, if all travel in one step."""
        raise NotImplementedError

    def most_messages(self) -> int:
        """Between nodes, in one call."""
        return 2 * self.layout.overview.edges

    def between_nodes(self, call: Call, iterations: range) -> Offsets:
        """The table of messages, if this call is made once in each of these iterations."""
        return self._table(call, iterations, None)

    def between_ranks(self, call: Call, iterations: range, owner: Array) -> Offsets:
        """As `between_nodes`, for the ranks that own the nodes."""
        return self._table(call, iterations, owner.astype(np.int64))

    def crossing(self, senders: Array, receivers: Array, owner: Offsets) -> tuple[Array, Array]:
        """Of these rows between nodes, the ranks of those that go from one rank to another."""
        senders, receivers = owner[senders], owner[receivers]
        return senders[senders != receivers], receivers[senders != receivers]

    def _table(self, call: Call, iterations: range, owner: Offsets | None) -> Offsets:
        parts = []
        for iteration in iterations:
            senders, receivers = self.pairs(call, iteration)
            rows: Array | int = 1
            if owner is not None:  # the rows between two ranks share a message
                senders, receivers = self.crossing(senders, receivers, owner)
                keys, rows = np.unique(senders << 32 | receivers, return_counts=True)
                senders, receivers = np.divmod(keys, 2**32)
            table = np.empty((len(senders), len(COLUMNS)), np.int64)
            table[:, ITERATION], table[:, STEP] = iteration, iteration - iterations.start
            table[:, SENDER], table[:, RECEIVER] = senders, receivers
            table[:, SIZE] = rows * call.row_bytes
            parts.append(table)
        return np.concatenate(parts)

    def tell(self, listener: Listener, call: Call, iterations: range) -> None:
        """Gives the listener the messages between nodes, in tables of a bounded size."""
        for span in spans(iterations, TABLE_ROWS // max(1, self.most_messages())):
            listener.feed(self.between_nodes(call, span))

    def require_undirected(self) -> None:
        if self.topology.directed:
            raise InputError(
                f"network.{self.name} sends both ways along an edge; use network.push or "
                f"network.send, or leave {option('directed')} out"
            )


def spans(iterations: range, length: int) -> Iterator[range]:
    length = max(1, length)
    return (iterations[start : start + length] for start in range(0, len(iterations), length))


def flat(rows: Array) -> Array:
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def row_bytes(rows: Array) -> Array:
    return flat(rows).view(np.uint8)
