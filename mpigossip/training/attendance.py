"""Notices that the ranks of a Gossip have parted ways, and ends the job before it hangs.

Each collective call of a Gossip, closing too, is a *meeting*. A rank that waits at one can never
be joined by a rank that has gone further without it, in this Gossip or in another that they share.
A step only counts itself, and all the looking is done by the ranks that wait, and by a thread that
is nearly always asleep.
"""

import atexit
import hashlib
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from mpigossip.exchange.library import thread_level
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Array
from mpigossip.support.errors import describe_failure

T = TypeVar("T")
MEETINGS, ITERATIONS, STEPS = range(3)
CLOSING = "close"
_SPIN_SECONDS, _LONGEST_NAP = 0.01, 0.01
_PATIENCE_SECONDS = 1.0  # at a meeting, before a rank asks where the others are
_LISTEN_SECONDS = 0.25
# MPI moves a long message only inside its calls. Between asynchronous steps, listening makes them.
_PROGRESS_SECONDS = 0.001
_SHORT_WAIT_SECONDS = 0.05
_PROCESS = os.urandom(8)  # names this process in every communicator
_open: dict[bytes, "Attendance"] = {}  # by a name that is the same on all its ranks


class Standing(NamedTuple):
    """How far a rank has got. Each count includes what it has begun and not ended."""

    rank: int
    meetings: int
    iterations: int
    steps: int

    def describe_steps(self) -> str:
        steps = f"{self.steps} step{'s' * (self.steps != 1)}"
        return steps if self.iterations == self.steps else f"{steps} ({self.iterations} iterations)"


Standings = dict[bytes, Standing]  # of one process, in each open Gossip
_Notice = tuple[str, Standings]  # the call in which a process waits, and how far it has got


class CountingWorld(World):
    """A rank that ends the job also says how many steps it had taken."""

    def __init__(self, comm: object) -> None:
        super().__init__(comm)
        self.counts = memoryview(bytearray(24)).cast("q")  # each step adds at STEPS and ITERATIONS

    def standing(self) -> Standing:
        return Standing(self.rank, *self.counts.tolist())

    def abort(self, message: str, status: int = 1) -> NoReturn:
        steps = self.standing().describe_steps()
        super().abort(f"{message}\nmpigossip: rank {self.rank} stopped after {steps}", status)


class Attendance:
    """Building one is collective. Ranks that are not `in_lockstep` may take any number of steps."""

    def __init__(self, world: CountingWorld, in_lockstep: bool) -> None:
        self._world, self._in_lockstep = world, in_lockstep
        self.waiting_in: str | None = None  # the call whose meeting this rank is at
        self.failure: BaseException | None = None  # with which this rank is leaving
        self._listener: _Listener | None = None
        self._window: Any = None
        self._thread = threading.get_ident()
        if world.alone:
            return
        self._comm = world.comm.Dup()  # a meeting must not match a collective inside a step
        self._name = self._comm.bcast(os.urandom(8))
        _open[self._name] = self
        if thread_level() == "multiple":
            period = _LISTEN_SECONDS if in_lockstep else _PROGRESS_SECONDS
            self._listener = _Listener(world, self._comm, period, self._judge_notice)
        else:
            # No thread may listen, so a rank that waits reads the others' counts by itself.
            with suppress(world.mpi.Exception):
                self._window = world.mpi.Win.Allocate(world.counts.nbytes, comm=self._comm)
                shared = memoryview(self._window.tomemory())[: world.counts.nbytes].cast("q")
                shared[:] = world.counts
                world.counts = shared
                self._ranks = {name: r for r, name in enumerate(self._comm.allgather(_PROCESS))}

    def meet(self, call: str, request: T) -> list[T]:
        """Collective. Returns just this request if all ranks' have one repr, and else every rank's.

        It ends the job unless all ranks make the same call, at the same iteration.
        """
        self._world.counts[MEETINGS] += 1
        if self._world.alone:
            return [request]
        own, mpi = self._world.standing(), self._world.mpi
        text = repr((call, self._in_lockstep and own.iterations, request))
        digest = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest(), "big")
        bounds = np.array([digest, -digest], np.int64)
        self.waiting_in = call
        self._wait(self._comm.Iallreduce(mpi.IN_PLACE, bounds, mpi.MAX), call)
        self.waiting_in = None
        if bounds[0] == -bounds[1]:
            return [request]
        calls, standings, requests = zip(*self._comm.allgather((call, own, request)), strict=True)
        self._require_same_place(calls, standings)
        return list(requests)

    def _wait(self, meeting: Any, call: str) -> None:
        began, patience = time.monotonic(), _PATIENCE_SECONDS
        while not any(meeting.Test() for _ in range(4)):
            waited = time.monotonic() - began
            if waited < _SPIN_SECONDS:
                os.sched_yield()
            else:
                time.sleep(min(_LONGEST_NAP, waited / 20))
            if waited > patience:
                if self._window:
                    self._read_others(call)
                elif self._listener and patience == _PATIENCE_SECONDS:
                    self._listener.tell_others((call, _standings(self._thread)))
                patience = waited + _PATIENCE_SECONDS

    def _parting(self, call: str, waiting: Standings, other: Standings) -> str | None:
        """The message, if the other process will never join one that waits at this meeting."""
        if other[self._name].meetings >= waiting[self._name].meetings:
            return None
        for name in waiting.keys() & other.keys():
            behind, ahead = waiting[name], other[name]
            more_steps = ahead.iterations > behind.iterations and _open[name]._in_lockstep
            if more_steps or ahead.meetings > behind.meetings:
                return _describe_parting(call, behind, ahead, "has gone on, and has begun")
        return None

    def _judge_notice(self, notice: _Notice) -> str | None:
        own = _standings(self._thread)
        own[self._name] = self._world.standing()  # read last, so that no meeting is missed
        return self._parting(*notice, own)

    def _read_others(self, call: str) -> None:
        # This Gossip's counts are read last, so that no meeting is missed.
        gossips = [each for each in list(_open.values()) if each._window and each is not self]
        for process in self._ranks:
            shared = [each for each in (*gossips, self) if process in each._ranks]
            other = {each._name: each._read(each._ranks[process]) for each in shared}
            if message := self._parting(call, _standings(self._thread), other):
                self._end_job(message)

    def _read(self, rank: int) -> Standing:
        counts = np.empty(len(self._world.counts), np.int64)
        self._window.Lock(rank, self._world.mpi.LOCK_SHARED)
        self._window.Get(counts.view(np.uint8), rank)
        self._window.Unlock(rank)
        return Standing(rank, *counts.tolist())

    def _require_same_place(self, calls: tuple[str, ...], standings: tuple[Standing, ...]) -> None:
        places = [
            (self._in_lockstep and standing.iterations, call != CLOSING, call)
            for call, standing in zip(calls, standings, strict=True)
        ]
        behind, ahead = places.index(min(places)), places.index(max(places))
        if behind == ahead:
            return
        if self._world.rank != behind:
            time.sleep(10)  # one rank speaks for all
        doing = f"called {calls[ahead]} after"
        self._end_job(_describe_parting(calls[behind], standings[behind], standings[ahead], doing))

    def _end_job(self, message: str) -> NoReturn:
        if self.failure:
            self._world.abort(f"{describe_failure(self.failure, self._world.rank)}\n{message}")
        World.abort(self._world, message, 2)

    def agree_soon(self, digest: int, fault: str) -> bool:
        """Whether all ranks give this number, as far as is known after a short wait.

        If a late rank turns out to differ, the job ends with the `fault`.
        """
        if self._world.alone:
            return True
        mpi, bounds = self._world.mpi, np.array([digest, -digest], np.int64)
        request = self._world.comm.Iallreduce(mpi.IN_PLACE, bounds, mpi.MAX)
        deadline = time.monotonic() + _SHORT_WAIT_SECONDS
        while not request.Test():
            if self._listener and (self._listener.comparisons or time.monotonic() > deadline):
                self._listener.comparisons.append(_Comparison(request, bounds, fault))
                return True
            os.sched_yield()
        return bool(bounds[0] == -bounds[1])

    def free(self) -> None:
        """Collective, after the last meeting."""
        if self._listener:
            self._listener.close()
        if self._window:
            self._world.counts = memoryview(bytearray(self._world.counts)).cast("q")
            self._window.Free()
        if not self._world.alone:
            self._comm.Free()
            del _open[self._name]


def _standings(thread: int) -> Standings:
    """A thread that waits for one Gossip holds up all its others."""
    gossips = list(_open.items())
    return {name: each._world.standing() for name, each in gossips if each._thread == thread}


class _Comparison(NamedTuple):
    request: Any
    bounds: Array  # the largest of the ranks' numbers, and the largest of their negatives
    fault: str


class _Listener:
    """A thread that hears where other ranks wait, even while this rank is blocked inside MPI."""

    def __init__(
        self, world: World, comm: Any, period: float, judge: Callable[[_Notice], str | None]
    ) -> None:
        self._world, self._comm, self._period, self._judge = world, comm, period, judge
        self.comparisons: list[_Comparison] = []  # that a late rank has yet to join
        self._sends: list[Any] = []
        self._told = self._heard = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="mpigossip", daemon=True)
        self._thread.start()
        # If the Gossip is never closed, the thread must still stop before MPI does. MPI_Finalize
        # first deletes the attributes of COMM_SELF, but at exit it runs after Python has ended.
        atexit.register(self._stop)
        self._key = world.mpi.Comm.Create_keyval(delete_fn=self._stop)
        world.mpi.COMM_SELF.Set_attr(self._key, None)

    def tell_others(self, notice: _Notice) -> None:
        others = set(range(self._world.size)) - {self._world.rank}
        self._sends = [send for send in self._sends if not send.Test()]
        self._sends += [self._comm.isend(notice, rank) for rank in others]
        self._told += 1

    def _listen(self) -> None:
        notices: dict[int, _Notice] = {}
        status = self._world.mpi.Status()
        while not self._stopping.wait(self._period):
            while any(self._comm.Iprobe(status=status) for _ in range(2)):
                notices[status.source] = self._comm.recv(source=status.source)
                self._heard += 1
            self._judge_comparisons()
            for notice in sorted(notices.values(), key=lambda notice: notice[0] != CLOSING):
                if message := self._judge(notice):
                    # So that as a rule only one rank speaks, and of a rank that has left.
                    turn = min(self._world.rank, 3) + 4 * (notice[0] != CLOSING)
                    if not self._stopping.wait(turn * 2 * _LISTEN_SECONDS):
                        World.abort(self._world, message, 2)

    def _judge_comparisons(self) -> None:
        while self.comparisons and self.comparisons[0].request.Test():
            _, bounds, fault = self.comparisons.pop(0)
            if bounds[0] != -bounds[1]:
                self._world.abort(f"mpigossip: error: {fault}", 2)

    def _stop(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def close(self) -> None:
        """Collective. A message that was left unread could reach a later communicator."""
        mpi = self._world.mpi
        atexit.unregister(self._stop)
        mpi.COMM_SELF.Delete_attr(self._key)  # which stops the thread
        mpi.Comm.Free_keyval(self._key)
        while self.comparisons:
            self._judge_comparisons()
        told = np.array([self._told])
        self._comm.Allreduce(mpi.IN_PLACE, told)
        for _ in range(told[0] - self._told - self._heard):
            self._comm.recv()
        mpi.Request.Waitall(self._sends)


def _describe_parting(call: str, behind: Standing, ahead: Standing, doing: str) -> str:
    did = "left its Gossip" if call == CLOSING else f"called {call}"
    return (
        f"mpigossip: error: rank {behind.rank} {did} after {behind.describe_steps()}, but rank "
        f"{ahead.rank} {doing} {ahead.describe_steps()}; every rank must make the same calls, and "
        "take the same steps unless the method is asynchronous"
    )
