"""Work that outlives the death of a rank, under Open MPI's ULFM extension.

The survivors keep their communicator, and leave the dead out of it. MPI_Comm_shrink would be
simpler, but Open MPI 5.0.10 and 5.0.11 crash if another rank dies during that call.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np

from mpigossip.exchange.library import fault_tolerance, finalize_without_waiting
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Array, Offsets

T = TypeVar("T")
_NAP_SECONDS = 1e-4
_NEWS_SECONDS = 2.0  # for the news of a death to arrive
_OBJECT_TAG, _TAGS_AN_ATTEMPT = 20, 32
_COUNT_BITS = 15  # a count and its complement fit in the flag of an agreement
# Sends that a death cut short: MPI may still read their buffers.
_unfinished: list[Any] = []


class Survivors(World):
    """A world's living ranks, renumbered in order, until the next death.

    MPI's collectives fail on a communicator with a dead rank. So those that the survivors need
    are messages to and from the lowest of them.
    """

    def __init__(self, world: World, dead: list[int]) -> None:
        from mpi4py.util import pkl5

        self.mpi, self.comm, self.dead = world.mpi, world.comm, dead
        self._objects = pkl5.Intracomm(world.comm)
        self._alive = sorted(set(range(world.size)) - set(dead))
        self.rank, self.size = self._alive.index(world.rank), len(self._alive)
        self.is_root, self.alone = self.rank == 0, self.size == 1
        # Messages of an earlier attempt may still arrive, and must match nothing.
        self.first_tag = _TAGS_AN_ATTEMPT * len(dead)

    def has_lost_a_rank(self) -> bool:
        return len(self.known_dead()) > len(self.dead)

    def collect(self, value: T, meanwhile: Callable[[], None] | None = None) -> list[T]:
        if self.is_root:
            return [value, *(self._receive(rank, meanwhile) for rank in self._alive[1:])]
        self._send(value, self._alive[:1], meanwhile)
        return []

    def share(self, value: T | None, meanwhile: Callable[[], None] | None = None) -> T:
        if not self.is_root:
            return cast(T, self._receive(self._alive[0], meanwhile))
        self._send(value, self._alive[1:], meanwhile)
        return cast(T, value)

    def collect_everywhere(self, value: T) -> list[T]:
        return self.share(self.collect(value))

    def gather_rows(self, mine: Array, counts: Offsets) -> Array | None:
        parts = self.collect(mine)
        return np.concatenate(parts) if parts else None

    def rest_until_all_arrive(self, meanwhile: Callable[[], None] | None = None) -> None:
        self.collect(None, meanwhile)
        self.share(None, meanwhile)

    def _announce(self, message: Any) -> Any:
        return self.share(message)

    def _send(self, value: object, ranks: list[int], meanwhile: Callable[[], None] | None) -> None:
        for rank in ranks:
            request = self._objects.isend(value, rank, self.first_tag + _OBJECT_TAG)
            _unfinished.append(request)
            while not request.test()[0]:
                self._rest(meanwhile)
            _unfinished.pop()

    def _receive(self, rank: int, meanwhile: Callable[[], None] | None) -> Any:
        tag = self.first_tag + _OBJECT_TAG
        while not self.comm.Iprobe(rank, tag):
            self._rest(meanwhile)
        return self._objects.recv(None, rank, tag)

    def _rest(self, meanwhile: Callable[[], None] | None) -> None:
        self.require_all_alive()
        meanwhile() if meanwhile else time.sleep(_NAP_SECONDS)

    def require_all_alive(self) -> None:
        if self.has_lost_a_rank():
            raise self.mpi.Exception(self.mpi.ERR_PROC_FAILED)


def until_survivors_succeed(world: World, attempt: Callable[[World], T]) -> T:
    """Collective. Under ULFM, the survivors make a new attempt after each death.

    The lowest of them is the world's root from then on.
    """
    if world.alone or not fault_tolerance().enabled:
        return attempt(world)
    finalize_without_waiting()
    dead = _agree_on_the_dead(world)
    while True:
        survivors = Survivors(world, dead)
        world.is_root = survivors.is_root
        try:
            outcome = attempt(survivors)
        except world.mpi.Exception:
            if not _hears_of_a_death(survivors):
                raise
        if len(dead := _agree_on_the_dead(world)) == len(survivors.dead):
            return outcome


def _agree_on_the_dead(world: World) -> list[int]:
    """Collective among the living."""
    while True:
        dead = world.known_dead()
        world.comm.Ack_failed(len(dead))
        # An agreement is a bitwise AND, which keeps this flag only if all have the same count.
        flag = len(dead) << _COUNT_BITS | ~len(dead) % 2**_COUNT_BITS
        with suppress(world.mpi.Exception):  # on every rank, for a death that one had not heard of
            if world.comm.Agree(flag) == flag:
                return dead


def _hears_of_a_death(survivors: Survivors) -> bool:
    deadline = time.monotonic() + _NEWS_SECONDS
    while not survivors.has_lost_a_rank():
        if time.monotonic() > deadline:
            return False
        survivors.mpi.COMM_SELF.Iprobe()  # the library hears nothing outside its calls
        time.sleep(_NAP_SECONDS)
    return True
