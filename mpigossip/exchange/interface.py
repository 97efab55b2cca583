"""The exchange: all the MPI that the iteration loop does, metered."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.exchange import library
from mpigossip.exchange.meter import COMMUNICATORS, MONITOR, SCHEDULE, Meter, chain_neighbours
from mpigossip.exchange.world import World, as_bytes
from mpigossip.support.arrays import Array, Floats

Mark = tuple[Meter, int]  # a copy of the meter, and the number of sub-communicators
SLOTS = 512  # for the sub-communicators that a process keeps
_TRADE_TAG = 1


def routes_class(name: str | None, ranks: int) -> type[core.Routes]:
    """How the sums of components travel, under this `exchange` option.

    With "subcomm", a component is summed by an allreduce among the ranks that it spans. Otherwise
    its sums go up a spanning tree of the sampled edges, and the total comes down.
    """
    return core.GroupRoutes if name == "subcomm" and ranks > 1 else core.Routes


class Exchange:
    """What a rank does with the others during a run. Building one and its methods are collective.

    The rows of values travel by the compiled `transport`. A single rank makes no MPI call.
    Whoever builds one must `free` it.
    """

    def __init__(self, world: World, name: str | None = None) -> None:
        self.world, self.routes = world, routes_class(name, world.size)
        self.meter, self.undone = Meter(world.size), Meter(world.size)
        self.transport = core.Transport(self.meter)
        self._communicators = Communicators(world, self.meter)
        self._neighbours = chain_neighbours(range(world.size), world.rank)
        if world.size > 1:
            self._longest = _longest_messages(world)
            symbols = library.find_symbols(world.mpi)
            self.transport.connect(world, symbols, self._communicators, self._longest)

    def broadcast_schedule(self, array: Array) -> None:
        """Overwrites the array with rank 0's. It needs several ranks."""
        data, world = as_bytes(array), self.world
        receivers = range(1, world.size if world.is_root else 0)
        for low in range(0, len(data), library.LARGEST_MESSAGE):
            part = data[low : low + library.LARGEST_MESSAGE]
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
        # That piece is empty if the others hold the whole message.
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
        # One MAX finds both the largest number and, negated, the smallest.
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


@contextmanager
def open_exchange(world: World, name: str | None) -> Iterator[Exchange]:
    """An exchange that is freed after the block, in which an error on one rank ends the job."""
    exchange = Exchange(world, name)
    try:
        with world.guard():
            yield exchange
    finally:
        exchange.free()


def _longest_messages(world: World) -> list[int]:
    """Collective. For each rank, the bytes at which this one cuts a message to it or from it.

    Messages are cut into pieces only between hosts, as within one a handshake costs little.
    """
    if world.mpi.get_vendor()[0] != "Open MPI":  # then no rank cuts, and none need be asked
        return [library.LARGEST_MESSAGE] * world.size
    sites = world.collect_everywhere((os.uname().nodename, library.piece_bytes()))
    hosts, pieces = zip(*sites, strict=True)
    piece = min(library.LARGEST_MESSAGE, *pieces)
    return [library.LARGEST_MESSAGE if host == hosts[world.rank] else piece for host in hosts]


class Communicators:
    """The bounded cache of sub-communicators. Its key for a set of ranks is their ascending int32.

    MPICH has 2046 communicator ids, and a new communicator takes the lowest id that is free on all
    its members. So counting each rank's communicators would not do: a large set could find every
    id taken by one member or another. The members instead agree on the lowest of SLOTS slots that
    is free on all of them, which bounds the ids in use as well. A set that finds none is freed
    after each use. Nothing is ever evicted: samples are independent, so the sets that came first
    are as likely to return as any, and no member can free what another still holds.
    """

    _free_slots = (1 << SLOTS) - 1  # a bit for each; all the caches of a process share them

    def __init__(self, world: World, meter: Meter) -> None:
        self._world, self._meter = world, meter
        self.cached: dict[bytes, Any] = {}  # the transport calls `open` for a set that is not here
        self._slots: list[int] = []  # of those, in their order

    def open(self, key: bytes) -> Any:
        """Collective over the set. Its communicator, to `release` after use unless it is cached."""
        world, ranks = self._world, memoryview(key).cast("i").tolist()
        # After the allreduce below, this has a bit for each slot that is free on every member.
        common = bytearray(self._free_slots.to_bytes(SLOTS // 8, "little"))
        began = perf_counter()
        everyone = world.comm.Get_group()
        group = everyone.Incl(ranks)
        comm = world.comm.Create_group(group)
        group.Free()
        everyone.Free()
        comm.Allreduce(world.mpi.IN_PLACE, [common, world.mpi.UINT64_T], world.mpi.BAND)
        neighbours = chain_neighbours(ranks, world.rank)
        self._meter.charge_collective(COMMUNICATORS, began, len(common), neighbours, calls=4)
        if free := int.from_bytes(common, "little"):
            self._slots.append(free & -free)  # the lowest bit
            Communicators._free_slots ^= self._slots[-1]
            self.cached[key] = comm
        return comm

    def release(self, comm: Any) -> None:
        began = perf_counter()
        comm.Free()
        self._meter.charge_collective(COMMUNICATORS, began)

    def keep_first(self, count: int) -> None:
        """Frees all that were opened after the cache had this length."""
        while len(self.cached) > count:
            self.cached.popitem()[1].Free()
            Communicators._free_slots |= self._slots.pop()
