"""The bounded cache of sub-communicators, by rank set.

MPICH has 2046 communicator ids, and a new communicator takes the lowest id that is free on all
its members. So counting each rank's communicators would not do: a large set could find every id
taken by one member or another. The members instead agree on the lowest of SLOTS slots that is
free on all of them, which bounds the ids in use as well. A set that finds none is freed after
each use. Nothing is ever evicted: samples are independent, so the sets that came first are as
likely to return as any, and no member can free what another still holds. All the caches of a
process share its slots.
"""

from time import perf_counter
from typing import Any

from mpigossip.exchange.meter import COMMUNICATORS, Meter, chain_neighbours
from mpigossip.exchange.world import World

SLOTS = 512


class Communicators:
    """A set of ranks is given as the bytes of its ascending int32."""

    _free_slots = (1 << SLOTS) - 1  # a bit for each

    def __init__(self, world: World, meter: Meter) -> None:
        self._world, self._meter = world, meter
        self.cached: dict[bytes, Any] = {}  # the transport calls `open` for a set that is not here
        self._slots: list[int] = []  # of those, in their order

    def open(self, key: bytes) -> Any:
        """Collective over the set. Its communicator, to `release` after use unless it is cached."""
        world, ranks = self._world, memoryview(key).cast("i").tolist()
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
