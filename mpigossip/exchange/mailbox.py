"""Messages that nobody waits for."""

import time
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from mpigossip.exchange.meter import AVERAGE, Meter
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Floats

Letter = tuple[int, int, Floats]  # its sender, its tag and its numbers
_SHORTEST_NAP, _LONGEST_NAP = 2e-5, 1e-3
# A mailbox that a death left open: MPI may still write to its buffers.
_open: list["Mailbox"] = []


class Mailbox:
    """Peers keep their first ranks as names, whoever has died. `own` is this rank's.

    Each send is synchronous: it is done only when the peer has taken it. So a sender that waits
    while a peer is `busy` never fills the queue of a slow peer.
    """

    def __init__(self, world: World, own: int, meter: Meter) -> None:
        self._world, self._meter, self._own = world, meter, own
        self._receives: list[Any] = []
        self._slots: list[Letter] = []
        self._sends: list[tuple[int, int, Any]] = []
        self._to_self: list[Letter] = []
        self._nap = _SHORTEST_NAP
        _open.append(self)

    def listen(self, peer: int, tag: int, length: int) -> None:
        if peer != self._own:
            self._slots.append((peer, tag, np.empty(length)))
            self._receives.append(self._post(self._slots[-1]))

    def _post(self, slot: Letter) -> Any:
        return self._world.comm.Irecv(slot[2], slot[0], self._world.first_tag + slot[1])

    def send(self, phase: int, peer: int, tag: int, numbers: Floats) -> None:
        if peer == self._own:
            return self._to_self.append((peer, tag, numbers))
        began = perf_counter()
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
        began, calls = perf_counter(), len(self._sends)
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
        began = perf_counter()
        time.sleep(self._nap)
        self._nap = min(2 * self._nap, _LONGEST_NAP)
        self._meter.charge_messages(AVERAGE, began, (), 0)

    def close(self, deliver: Callable[[Letter], None] = lambda letter: None) -> None:
        """Collective. Delivers all that is on its way, which by default discards it."""

        def drain() -> None:
            for letter in (letters := self.collect()):
                deliver(letter)
            if not letters:
                self.rest()

        if not self._world.alone:
            while self._sends:
                drain()
            self._world.rest_until_all_arrive(drain)
        for request, slot in zip(self._receives, self._slots, strict=True):
            request.Cancel()
            request.Wait(status := self._world.mpi.Status())
            if not status.Is_cancelled():
                deliver(slot)
        self._receives, self._slots = [], []
        _open.remove(self)
