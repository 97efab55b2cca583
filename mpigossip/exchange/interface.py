"""The exchange: all the MPI that the iteration loop does, metered.

`Exchange` is the interface, and `make_exchange` picks one of the three classes behind it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import ClassVar

import _mpigossip as core
import numpy as np

from mpigossip.exchange import world as world_module
from mpigossip.exchange.communicators import Communicators
from mpigossip.exchange.meter import MONITOR, SCHEDULE, Meter, chain_neighbours
from mpigossip.exchange.world import World, as_bytes
from mpigossip.support.arrays import Array, Floats

Mark = tuple[Meter, int]
_TRADE_TAG = 1


class Exchange(ABC):
    """What a rank does with the others during a run. Its methods are collective."""

    # The part of the plan that says how the sums of components travel between ranks.
    routes: ClassVar[type[core.Routes]]

    def __init__(self, world: World) -> None:
        self.world = world
        self.meter, self.undone = Meter(world.size), Meter(world.size)
        self.transport = core.Transport(self.meter, world_module.LARGEST_MESSAGE)

    @abstractmethod
    def broadcast_schedule(self, array: Array) -> None:
        """Overwrites the array with rank 0's."""

    @abstractmethod
    def trade(
        self, phase: int, outgoing: Mapping[int, bytes], sources: Iterable[int]
    ) -> list[bytes]:
        """Sends each peer its message, and returns one from each source, of any length.

        Only the ranks that send or receive take part.
        """

    @abstractmethod
    def sum_for_monitor(self, log: Floats) -> None:
        """Replaces the array by its sum over the ranks."""

    @abstractmethod
    def all_agree(self, digest: int, phase: int) -> bool:
        """Whether every rank gave the same non-negative 63-bit number."""

    def mark(self) -> Mark:
        """The point to which `undo` goes back."""
        return self.meter.copy(), 0

    def undo(self, mark: Mark) -> None:
        """Moves all that was charged since the mark from `meter` to `undone`."""
        self.meter.move_since(mark[0], self.undone)

    @abstractmethod
    def free(self) -> None:
        """Releases what the exchange holds of MPI. The meters can still be read."""


class OneProcess(Exchange):
    """A single rank, which makes no MPI call."""

    routes = core.Routes

    def broadcast_schedule(self, array: Array) -> None:
        pass

    def trade(
        self, phase: int, outgoing: Mapping[int, bytes], sources: Iterable[int]
    ) -> list[bytes]:
        return []

    def sum_for_monitor(self, log: Floats) -> None:
        pass

    def all_agree(self, digest: int, phase: int) -> bool:
        return True

    def free(self) -> None:
        pass


class SeveralRanks(Exchange):
    """What the two exchanges between ranks have in common."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._receivers = range(1, world.size) if world.is_root else range(0)
        self._neighbours = chain_neighbours(range(world.size), world.rank)
        self._communicators = Communicators(world, self.meter)
        self.transport.connect(world.comm, world.mpi, self._communicators)

    def broadcast_schedule(self, array: Array) -> None:
        data, largest = as_bytes(array), world_module.LARGEST_MESSAGE
        for low in range(0, len(data), largest):
            part = data[low : low + largest]
            began = perf_counter()
            self.world.comm.Bcast(part)
            self.meter.charge_collective(SCHEDULE, began, len(part), self._receivers)

    def trade(
        self, phase: int, outgoing: Mapping[int, bytes], sources: Iterable[int]
    ) -> list[bytes]:
        comm, mpi, largest = self.world.comm, self.world.mpi, world_module.LARGEST_MESSAGE
        began, status = perf_counter(), mpi.Status()
        # A message that is too long for one call goes in parts, of which only the last is short.
        parts = [
            (peer, message[low : low + largest])
            for peer, message in outgoing.items()
            for low in range(0, len(message) + 1, largest)
        ]
        requests = [comm.Isend(part, peer, _TRADE_TAG) for peer, part in parts]
        incoming, receives = [], 0
        for source in sources:
            arrived: list[bytearray] = []
            while not arrived or len(arrived[-1]) == largest:
                comm.Probe(source, _TRADE_TAG, status)
                arrived.append(bytearray(status.Get_count()))
                comm.Recv(arrived[-1], source, _TRADE_TAG)
            incoming.append(b"".join(arrived))
            receives += len(arrived)
        if requests:
            mpi.Request.Waitall(requests)
        sent = [(peer, len(part)) for peer, part in parts]
        self.meter.charge_messages(phase, began, sent, core.calls_in_trade(len(parts), receives))
        return incoming

    def sum_for_monitor(self, log: Floats) -> None:
        began = perf_counter()
        self.world.comm.Allreduce(self.world.mpi.IN_PLACE, log)
        self.meter.charge_collective(MONITOR, began, log.nbytes, self._neighbours)

    def all_agree(self, digest: int, phase: int) -> bool:
        mpi, extremes = self.world.mpi, np.array([digest, -digest], np.int64)
        began = perf_counter()
        self.world.comm.Allreduce(mpi.IN_PLACE, extremes, mpi.MAX)
        self.meter.charge_collective(phase, began, extremes.nbytes, self._neighbours)
        return bool(extremes[0] == -extremes[1])

    def free(self) -> None:
        self._communicators.free()


class PointToPoint(SeveralRanks):
    """A component's sum goes up a spanning tree of its sampled edges, and the total comes down."""

    routes = core.TreeRoutes


class Subcommunicators(SeveralRanks):
    """A component is summed by an allreduce on a sub-communicator of the ranks that it spans."""

    routes = core.GroupRoutes

    def mark(self) -> Mark:
        return self.meter.copy(), len(self._communicators)

    def undo(self, mark: Mark) -> None:
        # The iterations that count are run again, and must pay for their own communicators.
        super().undo(mark)
        self._communicators.keep_first(mark[1])


def exchange_class(name: str | None, ranks: int) -> type[Exchange]:
    """The class for an `exchange` option. A method that samples no edges has the name None."""
    if ranks == 1:
        return OneProcess
    return Subcommunicators if name == "subcomm" else PointToPoint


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
