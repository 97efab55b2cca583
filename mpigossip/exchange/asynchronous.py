"""What a run with no common steps needs: messages that nobody waits for, and outliving a death.

Ranks can outlive another only under Open MPI's ULFM extension. The survivors keep their
communicator, and leave the dead out of it. MPI_Comm_shrink would be simpler, but Open MPI 5.0.10
and 5.0.11 crash if another rank dies during that call.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import numpy as np

from mpigossip.exchange.library import fault_tolerance, finalize_without_waiting
from mpigossip.exchange.meter import AVERAGE, Meter
from mpigossip.exchange.world import Meanwhile, T, World
from mpigossip.support.arrays import Array, Floats, Offsets

Letter = tuple[int, int, Floats]  # its sender, its tag and its numbers
_SHORTEST_NAP, _LONGEST_NAP = 2e-5, 1e-3
_NAP_SECONDS = 1e-4
_NEWS_SECONDS = 2.0  # for the news of a death to arrive
# Each attempt of the survivors has a block of tags to itself, one of which is for Python objects.
_OBJECT_TAG, _TAGS_AN_ATTEMPT = 20, 32
_COUNT_BITS = 15  # a count and its complement fit in the flag of an agreement
# The mailboxes and sends that are not done. If a death cuts them short they stay here, since MPI
# may still use their buffers.
_unfinished: list[Any] = []


class Mailbox:
    """Messages that nobody waits for. A rank is known by its number at the start, whoever has died.

    `own` is this rank's number.

    Each send is synchronous: it is done only when the peer has taken it. So a sender that waits
    while a peer is `busy` never fills the queue of a slow peer.
    """

    def __init__(self, world: World, own: int, meter: Meter) -> None:
        self._world, self._meter, self._own = world, meter, own
        # Each of `_receives` is an MPI request that fills the buffer of the same one of `_slots`.
        self._receives: list[Any] = []
        self._slots: list[Letter] = []
        self._sends: list[tuple[int, int, Any]] = []  # the peer, tag and request of those not done
        self._to_self: list[Letter] = []
        self._nap = _SHORTEST_NAP
        _unfinished.append(self)

    def listen(self, peer: int, tag: int, length: int) -> None:
        """From now on, `collect` takes the peer's messages with this tag, of so many numbers."""
        if peer != self._own:
            self._slots.append((peer, tag, np.empty(length)))
            self._receives.append(self._post(self._slots[-1]))

    def _post(self, slot: Letter) -> Any:
        """Starts a receive into the slot's buffer, from its sender and with its tag."""
        return self._world.comm.Irecv(slot[2], slot[0], self._world.first_tag + slot[1])

    def send(self, phase: int, peer: int, tag: int, numbers: Floats) -> None:
        if peer == self._own:
            return self._to_self.append((peer, tag, numbers))
        began = time.perf_counter()
        request = self._world.comm.Issend(numbers, peer, self._world.first_tag + tag)
        self._sends.append((peer, tag, request))
        self._meter.charge_messages(phase, began, ((peer, numbers.nbytes),), 1)

    def busy(self, tag: int) -> set[int]:
        """The peers that have not yet taken a message with this tag, as of the last `collect`."""
        return {peer for peer, its_tag, _ in self._sends if its_tag == tag}

    def collect(self) -> list[Letter]:
        """What has arrived. It never waits."""
        letters, self._to_self = self._to_self, []
        if not self._receives:
            return letters
        self._world.require_all_alive()
        began, calls = time.perf_counter(), len(self._sends)
        self._sends = [send for send in self._sends if not send[2].Test()]
        # A library may move only one message at a call, and a slow rank comes seldom.
        for _ in range(2):
            for index in self._world.mpi.Request.Testsome(self._receives) or ():
                peer, tag, numbers = slot = self._slots[index]
                letters.append((peer, tag, numbers.copy()))
                self._receives[index] = self._post(slot)
                calls += 1
        self._meter.charge_messages(AVERAGE, began, (), calls + 2)
        if letters:
            self._nap = _SHORTEST_NAP
        return letters

    def rest(self) -> None:
        """Yields the core, for longer each time that nothing has come."""
        began = time.perf_counter()
        time.sleep(self._nap)
        self._nap = min(2 * self._nap, _LONGEST_NAP)
        self._meter.charge_messages(AVERAGE, began, (), 0)

    def close(self, deliver: Callable[[Letter], None] = lambda letter: None) -> None:
        """Collective. Delivers all that is on its way, which by default discards it."""

        def drain() -> None:
            letters = self.collect()
            for letter in letters:
                deliver(letter)
            if not letters:
                self.rest()

        if not self._world.alone:
            while self._sends:
                drain()
            self._world.rest_until_all_arrive(drain)
        for request, slot in zip(self._receives, self._slots, strict=True):
            # A receive that has already matched a message cannot be cancelled, and is delivered.
            request.Cancel()
            status = self._world.mpi.Status()
            request.Wait(status)
            if not status.Is_cancelled():
                deliver(slot)
        self._receives, self._slots = [], []
        _unfinished.remove(self)


class Survivors(World):
    """A world's living ranks, renumbered in order, until the next death.

    MPI's collectives fail on a communicator with a dead rank. So those that the survivors need
    are messages to and from the lowest of them.
    """

    def __init__(self, world: World, dead: list[int]) -> None:
        self.mpi, self.comm, self.dead = world.mpi, world.comm, dead
        self._alive = sorted(set(range(world.size)) - set(dead))
        self.rank, self.size = self._alive.index(world.rank), len(self._alive)
        self.is_root, self.alone = self.rank == 0, self.size == 1
        # Messages of an earlier attempt may still arrive, and must match nothing.
        self.first_tag = _TAGS_AN_ATTEMPT * len(dead)

    def has_lost_a_rank(self) -> bool:
        return len(self.known_dead()) > len(self.dead)

    def collect(self, value: T, meanwhile: Meanwhile = None) -> list[T]:
        if self.is_root:
            return [value, *(self._receive(rank, meanwhile) for rank in self._alive[1:])]
        self._send(value, self._alive[:1], meanwhile)
        return []

    def share(self, value: T | None, meanwhile: Meanwhile = None) -> T:
        if not self.is_root:
            return cast(T, self._receive(self._alive[0], meanwhile))
        self._send(value, self._alive[1:], meanwhile)
        return cast(T, value)

    def collect_everywhere(self, value: T) -> list[T]:
        return self.share(self.collect(value))

    def gather_rows(self, mine: Array, counts: Offsets) -> Array | None:
        parts = self.collect(mine)
        return np.concatenate(parts) if parts else None

    def rest_until_all_arrive(self, meanwhile: Meanwhile = None) -> None:
        self.collect(None, meanwhile)
        self.share(None, meanwhile)

    def _announce(self, message: Any) -> Any:
        return self.share(message)

    def _send(self, value: object, ranks: list[int], meanwhile: Meanwhile) -> None:
        for rank in ranks:
            request = self._objects().isend(value, rank, self.first_tag + _OBJECT_TAG)
            _unfinished.append(request)
            while not request.test()[0]:
                self._rest(meanwhile)
            _unfinished.pop()

    def _receive(self, rank: int, meanwhile: Meanwhile) -> Any:
        tag = self.first_tag + _OBJECT_TAG
        while not self.comm.Iprobe(rank, tag):
            self._rest(meanwhile)
        return self._objects().recv(None, rank, tag)

    def _rest(self, meanwhile: Meanwhile) -> None:
        self.require_all_alive()
        if meanwhile:
            meanwhile()
        else:
            time.sleep(_NAP_SECONDS)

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
        dead = _agree_on_the_dead(world)
        if len(dead) == len(survivors.dead):
            return outcome


def _agree_on_the_dead(world: World) -> list[int]:
    """Collective among the living. Returns the dead ranks, once all have heard of as many."""
    while True:
        dead = world.known_dead()
        world.comm.Ack_failed(len(dead))
        # An agreement is a bitwise AND, which keeps this flag only if all have the same count.
        # The flag is the count and then its complement, so any other count clears one of its bits.
        flag = len(dead) << _COUNT_BITS | ~len(dead) % 2**_COUNT_BITS
        with suppress(world.mpi.Exception):  # on every rank, for a death that one had not heard of
            if world.comm.Agree(flag) == flag:
                return dead


def _hears_of_a_death(survivors: Survivors) -> bool:
    """Whether a death explains an MPI error. The news of it may come a little later."""
    deadline = time.monotonic() + _NEWS_SECONDS
    while not survivors.has_lost_a_rank():
        if time.monotonic() > deadline:
            return False
        survivors.mpi.COMM_SELF.Iprobe()  # the library hears nothing outside its calls
        time.sleep(_NAP_SECONDS)
    return True
