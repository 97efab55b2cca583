"""What every primitive is, and the record of a call to one.

A *primitive* is one way in which a method can communicate, such as `Mix` for `network.mix`. It runs
a call on real ranks. It can also list the messages that the call stands for, without sending them:
`tell` does that for the link model, and `tell_ranks` for the forecast.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from mpigossip.exchange.meter import AVERAGE
from mpigossip.links.messages import ITERATION, STEP, one_step
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Array, Indices, Offsets
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.links.clock import Clock

# The options that make links fail.
OUTAGES = ("drop", "drop_length")
TABLE_ROWS = 2**17  # about as many messages are listed at once


class Call(NamedTuple):
    """All that fixes the messages of a call, besides its iteration."""

    primitive: type[Primitive]
    row_bytes: int
    hop: int = 0
    where: bytes | None = None  # a mask, with a bit for each arc, or for a gradient each node


class RankListener(Protocol):
    """Is told what the ranks of a forecast would do. A `phase` is one of the meter's.

    It hears of an iteration's calls in their order. What plans a window has the iteration −1.
    """

    owner: Indices  # the rank of each node
    ranks: int
    lacks_solves: bool  # set if a dual step's messages depend on the values, and are left out

    def send(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        """Takes a table of messages. In a trade, the receivers must first learn the lengths."""

    def broadcast(self, phase: int, size: int) -> None:
        """Rank 0 sends `size` bytes to all, before the window."""

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        """Takes sums over some of the ranks.

        A row of `sums` has the iteration, where its ranks start in `members`, how many they are,
        the bytes, and the MPI calls of each rank.
        """

    def totals(self, iterations: range, size: int) -> None:
        """In each iteration, all the ranks sum `size` bytes."""

    def gradients(self, iterations: range, nodes: Offsets) -> None:
        """In each iteration, each of these nodes takes a gradient."""


class Primitive:
    """One rank's part of a primitive. Building it is collective, and is not metered.

    The messages of a call are asked of a primitive whose topology holds the whole graph.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # that a method takes because it calls this
    ignores_graph: ClassVar[bool] = False

    def __init__(self, topology: Topology) -> None:
        self.topology, self.layout = topology, topology.layout
        # The last call whose messages repeat, with its `owner` and one iteration's table.
        self._kept: tuple[Call, Array | None, Offsets] | None = None

    def check(self) -> None:
        """Before the first call: refuses a problem that it does not suit."""

    def honours(self) -> tuple[str, ...]:
        """The options that take effect in any call."""
        return self.options

    def takes_part(self) -> bool:
        """Whether this rank has work in the running iteration."""
        return True

    def log_call(self, row_bytes: int, hop: int, where: Array | None) -> None:
        """Adds a call in the running iteration to the topology's log, if it keeps one."""
        log, iteration = self.topology.log, self.topology.iteration
        if log is not None:
            bits = None if where is None else np.packbits(where).tobytes()
            log.append((Call(type(self), row_bytes, hop, bits), range(iteration, iteration + 1)))

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, Array | None]:
        """For a call of one step: each row's sender and receiver, and whether its link works.

        The last is None if links never fail.
        """
        raise NotImplementedError

    def most_messages(self) -> int:
        """Between nodes, in one call."""
        return 2 * self.layout.overview.edges

    def repeats(self, call: Call) -> bool:
        """Whether its `pairs` are the same in every iteration."""
        return False

    def listing_effort(self, call: Call) -> int:
        """The time to list one iteration's messages, in units of one sampled message."""
        return self.most_messages() // 8 if self.repeats(call) else 500 + self.most_messages()

    def between_nodes(self, call: Call, iterations: range) -> Offsets:
        """The table of messages, if this call is made once in each of these iterations."""
        return self._table(call, iterations, None)

    def between_ranks(self, call: Call, iterations: range, owner: Array) -> Offsets:
        """As `between_nodes`, for the ranks that own the nodes."""
        return self._table(call, iterations, owner)

    def crossing(self, senders: Array, receivers: Array, owner: Offsets) -> tuple[Array, Array]:
        """Of these rows between nodes, the ranks of those that go from one rank to another."""
        senders, receivers = owner[senders], owner[receivers]
        return senders[senders != receivers], receivers[senders != receivers]

    def _table(self, call: Call, iterations: range, owner: Array | None) -> Offsets:
        """The messages of the iterations: between nodes, or between the ranks of an `owner`."""
        if not self.repeats(call):
            parts = [self._step(call, iteration, owner) for iteration in iterations]
        else:
            if self._kept is None or self._kept[0] != call or self._kept[1] is not owner:
                self._kept = call, owner, self._step(call, iterations.start, owner)
            parts = [self._kept[2]] * len(iterations)
        table = np.concatenate(parts)
        table[:, STEP] = np.arange(len(parts)).repeat(list(map(len, parts)))
        table[:, ITERATION] = table[:, STEP] + iterations.start
        return table

    def _step(self, call: Call, iteration: int, owner: Array | None) -> Offsets:
        """The messages of a call in one iteration, with `owner` as in `_table`."""
        senders, receivers, works = self.pairs(call, iteration)
        if owner is None:
            # A failed link takes the time of an empty message, as its ends cannot know sooner.
            sizes = call.row_bytes if works is None else call.row_bytes * works
            return one_step(iteration, senders, receivers, sizes)
        if works is not None:
            senders, receivers = senders[works], receivers[works]
        # The rows between two ranks share a message.
        senders, receivers = self.crossing(senders, receivers, owner.astype(np.int64))
        keys, rows = np.unique(senders << 32 | receivers, return_counts=True)
        return one_step(iteration, *np.divmod(keys, 2**32), rows * call.row_bytes)

    def _table_spans(self, iterations: range) -> Iterator[range]:
        """Cuts the iterations into stretches whose tables of messages have a bounded size."""
        return spans(iterations, TABLE_ROWS // max(1, self.most_messages()))

    def tell(self, clock: Clock, call: Call, iterations: range) -> None:
        """Gives the clock the messages between nodes."""
        for span in self._table_spans(iterations):
            clock.feed(self.between_nodes(call, span))

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        """As `tell`, with all that the meter would charge."""
        for span in self._table_spans(iterations):
            listener.send(AVERAGE, self.between_ranks(call, span, listener.owner))

    def require_undirected(self) -> None:
        if "edge_directions" in self.topology.tables:
            raise InputError(
                f"network.{self.name} sends both ways along an edge; use network.push or "
                f"network.send, or leave {option('directed')} out"
            )


class NeighbourPrimitive(Primitive):
    """One that needs to know the far ends of the cut edges. Learning them is collective."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        self._neighbours = topology.neighbours


def spans(iterations: range, length: int) -> Iterator[range]:
    """Cuts the iterations into stretches of this length, or of 1 if that is less."""
    length = max(1, length)
    return (iterations[start : start + length] for start in range(0, len(iterations), length))


def flat(rows: Array) -> Array:
    """The rows with all their other axes as one."""
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def row_bytes(rows: Array) -> Array:
    """A view of each row as its bytes."""
    return flat(rows).view(np.uint8)
