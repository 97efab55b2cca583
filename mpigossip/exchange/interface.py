"""The exchange: all the MPI that the iteration loop does, metered."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter

import _mpigossip as core
import numpy as np

from mpigossip.exchange.communicators import Communicators
from mpigossip.exchange.direct import find_symbols
from mpigossip.exchange.meter import MONITOR, SCHEDULE, Meter, chain_neighbours
from mpigossip.exchange.pieces import longest_messages
from mpigossip.exchange.world import LARGEST_MESSAGE, World, as_bytes
from mpigossip.support.arrays import Array, Floats

Mark = tuple[Meter, int]  # a copy of the meter, and the number of sub-communicators
_TRADE_TAG = 1


class Exchange:
    """What a rank does with the others during a run. Building one and its methods are collective.

    The rows of values travel by the compiled `transport`. A single rank makes no MPI call.
    """

    # The part of the plan that says how the sums of components travel between ranks. Here they go
    # up a spanning tree of the sampled edges, and the total comes down.
    routes = core.Routes

    def __init__(self, world: World) -> None:
        self.world = world
        self.meter, self.undone = Meter(world.size), Meter(world.size)
        self.transport = core.Transport(self.meter)
        self._communicators = Communicators(world, self.meter)
        self._neighbours = chain_neighbours(range(world.size), world.rank)
        if world.size > 1:
            self._longest = longest_messages(world)
            symbols = find_symbols(world.mpi)
            self.transport.connect(world, symbols, self._communicators, self._longest)

    def broadcast_schedule(self, array: Array) -> None:
        """Overwrites the array with rank 0's. It needs several ranks."""
        data, world = as_bytes(array), self.world
        receivers = range(1, world.size if world.is_root else 0)
        for low in range(0, len(data), LARGEST_MESSAGE):
            part = data[low : low + LARGEST_MESSAGE]
            began = perf_counter()
            world.comm.Bcast(part)
            self.meter.charge_collective(SCHEDULE, began, len(part), receivers)

    def trade(
        self, phase: int, outgoing: Mapping[int, bytes], sources: Iterable[int]
    ) -> list[bytes]:
        """Sends each peer its message, and returns one from each source, of any length.

        Only the ranks that send or receive take part.
        """
        if self.world.size == 1:
            return []
        comm, mpi, longest = self.world.comm, self.world.mpi, self._longest
        began, status = perf_counter(), mpi.Status()
        # Only a message's last piece is short, and so tells the receiver that it is the last.
        pieces = [
            (peer, message[low : low + longest[peer]])
            for peer, message in outgoing.items()
            for low in range(0, len(message) + 1, longest[peer])
        ]
        requests = [comm.Isend(piece, peer, _TRADE_TAG) for peer, piece in pieces]
        incoming, receives = [], 0
        for source in sources:
            arrived: list[bytearray] = []
            while not arrived or len(arrived[-1]) == longest[source]:
                comm.Probe(source, _TRADE_TAG, status)
                arrived.append(bytearray(status.Get_count()))
                comm.Recv(arrived[-1], source, _TRADE_TAG)
            incoming.append(b"".join(arrived))
            receives += len(arrived)
        if requests:
            mpi.Request.Waitall(requests)
        sent = [(peer, len(piece)) for peer, piece in pieces]
        self.meter.charge_messages(phase, began, sent, core.calls_in_trade(len(pieces), receives))
        return incoming

    def sum_for_monitor(self, log: Floats) -> None:
        """Replaces the array by its sum over the ranks."""
        self._allreduce(log, "SUM", MONITOR)

    def all_agree(self, digest: int, phase: int) -> bool:
        """Whether every rank gave the same non-negative 63-bit number."""
        extremes = np.array([digest, -digest], np.int64)
        self._allreduce(extremes, "MAX", phase)
        return bool(extremes[0] == -extremes[1])

    def _allreduce(self, array: Array, operation: str, phase: int) -> None:
        if self.world.size > 1:
            mpi, began = self.world.mpi, perf_counter()
            self.world.comm.Allreduce(mpi.IN_PLACE, array, getattr(mpi, operation))
            self.meter.charge_collective(phase, began, array.nbytes, self._neighbours)

    def mark(self) -> Mark:
        """The point to which `undo` goes back."""
        return self.meter.copy(), len(self._communicators.cached)

    def undo(self, mark: Mark) -> None:
        """Moves all that was charged since the mark from `meter` to `undone`.

        It frees the newer sub-communicators, so that the iterations that count pay for their own.
        """
        meter, communicators = mark
        self.meter.move_since(meter, self.undone)
        self._communicators.keep_first(communicators)

    def free(self) -> None:
        """Releases what the exchange holds of MPI. The meters can still be read."""
        self._communicators.keep_first(0)


PointToPoint = Exchange


class Subcommunicators(Exchange):
    """A component is summed by an allreduce on a sub-communicator of the ranks that it spans."""

    routes = core.GroupRoutes


def exchange_class(name: str | None, ranks: int) -> type[Exchange]:
    """The class for an `exchange` option. A method that samples no edges has the name None."""
    return Subcommunicators if name == "subcomm" and ranks > 1 else PointToPoint


def make_exchange(world: World, name: str | None) -> Exchange:
    """Collective. The caller must `free` the exchange."""
    return exchange_class(name, world.size)(world)


@contextmanager
def open_exchange(world: World, name: str | None) -> Iterator[Exchange]:
    """An exchange that is freed after the block, in which an error on one rank ends the job."""
    exchange = make_exchange(world, name)
    try:
        with world.guard():
            yield exchange
    finally:
        exchange.free()
