"""Notices that the ranks of a Gossip make different calls, and ends the job before it hangs.

Each collective call of a Gossip, closing too, is a *meeting*. A rank that waits at one can never
be joined by a rank that has gone further without it, in this Gossip or in another that they share.

A step only counts itself. A rank that has waited a second at a meeting tells the others how far it
has got, and there a thread compares that with their own counts, even while they are blocked inside
MPI. Where MPI allows no second thread, the rank that waits reads their counts through a *window*,
which in this file is MPI's: memory that other ranks can read without its owner's call.
"""

import atexit
import hashlib
import os
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mpigossip.exchange.library import thread_level
from mpigossip.exchange.world import World
from mpigossip.support.errors import describe_failure

MEETINGS, ITERATIONS, STEPS = range(3)  # the places in `CountingWorld.counts`
CLOSING = "close"
_SPIN_SECONDS, _LONGEST_NAP = 0.01, 0.01
_PATIENCE_SECONDS = 1.0  # at a meeting, before a rank asks where the others are
_LISTEN_SECONDS = 0.25
# MPI moves a long message only inside its calls. Between asynchronous steps, listening makes them.
_PROGRESS_SECONDS = 0.001
_SHORT_WAIT_SECONDS = 0.05
_PROCESS = os.urandom(8)  # names this process in every communicator
_open: dict[bytes, "MismatchCheck"] = {}  # by a name that is the same on all the Gossip's ranks


class Progress(NamedTuple):
    """How far a rank has got. Each count includes what it has begun and not ended."""

    rank: int
    meetings: int
    iterations: int
    steps: int

    def __str__(self) -> str:
        steps = "1 step" if self.steps == 1 else f"{self.steps} steps"
        return steps if self.iterations == self.steps else f"{steps} ({self.iterations} iterations)"


ByGossip = dict[bytes, Progress]  # of one process, in each Gossip that it has open


class CountingWorld(World):
    """It counts this rank's meetings, iterations and steps, and gives the steps if it aborts."""

    def __init__(self, comm: object) -> None:
        super().__init__(comm)
        # Three int64, in a buffer that a window's memory can take the place of.
        self.counts = memoryview(bytearray(24)).cast("q")

    def count_step(self, iterations: int) -> None:
        self.counts[STEPS] += 1
        self.counts[ITERATIONS] += iterations

    def progress(self) -> Progress:
        return Progress(self.rank, *self.counts)

    def abort(self, message: str, status: int = 1) -> NoReturn:
        stopped = f"mpigossip: rank {self.rank} stopped after {self.progress()}"
        super().abort(f"{message}\n{stopped}", status)


class _Comparison:
    """An allreduce that does not block, and finds whether all ranks have the same number."""

    def __init__(self, comm: Any, mpi: Any, number: int) -> None:
        # One MAX finds both the largest number and, negated, the smallest.
        self._largest = np.array([number, -number], np.int64)
        self.is_done = comm.Iallreduce(mpi.IN_PLACE, self._largest, mpi.MAX).Test

    def agreed(self) -> bool:
        return bool(self._largest.sum() == 0)


class MismatchCheck:
    """Building one is collective. Ranks that are not `in_lockstep` may take any number of steps."""

    waiting_in: str | None = None  # the collective call that this rank is in
    failure: BaseException | None = None  # with which this rank is leaving
    _listener: threading.Thread | None = None
    _window: Any = None

    def __init__(self, world: CountingWorld, in_lockstep: bool) -> None:
        self._world, self._in_lockstep = world, in_lockstep
        self._users_thread = threading.get_ident()
        if world.alone:
            return
        self._comm = world.comm.Dup()  # a meeting must not match a collective inside a step
        self._name = self._comm.bcast(os.urandom(8))
        _open[self._name] = self
        if thread_level() == "multiple":
            self._start_listener()
        else:
            with suppress(world.mpi.Exception):  # some transports have no windows
                self._share_counts()

    def meet(self, call: str, request: object) -> list[Any]:
        """Collective. Holds a meeting, at which the ranks compare their requests by `repr`.

        If all are alike it returns a list of just this one, and otherwise a list of every rank's.
        It ends the job unless all ranks make the same call, at the same iteration.
        """
        world = self._world
        world.counts[MEETINGS] += 1
        if world.alone:
            return [request]
        own = world.progress()
        # Places sort by how far a rank has got. At one iteration, a rank that closes comes first.
        place = own.iterations if self._in_lockstep else 0, call != CLOSING, call
        digest = hashlib.blake2b(repr((place, request)).encode(), digest_size=7).hexdigest()
        comparison = _Comparison(self._comm, world.mpi, int(digest, 16))
        self._wait(comparison, call)
        if comparison.agreed():
            return [request]
        everyone = self._comm.allgather((place, call, own, request))
        (earliest, its_call, behind, _), *_, (latest, other_call, ahead, _) = sorted(everyone)
        if earliest != latest:
            if world.rank != behind.rank:
                time.sleep(10)  # one rank speaks for all
            self._end_job(_describe(its_call, behind, ahead, f"called {other_call} after"))
        return [theirs[-1] for theirs in everyone]

    def _wait(self, meeting: _Comparison, call: str) -> None:
        """Waits for the others to reach the meeting. If they are late, it looks for a mismatch."""
        began, patience, self.waiting_in = time.monotonic(), _PATIENCE_SECONDS, call
        while not any(meeting.is_done() for _ in range(4)):
            waited = time.monotonic() - began
            if waited < _SPIN_SECONDS:
                os.sched_yield()
            else:
                time.sleep(min(_LONGEST_NAP, waited / 20))
            if waited > patience:
                if self._window:
                    self._read_others(call)
                elif self._listener and patience == _PATIENCE_SECONDS:
                    self._tell_others(call)
                patience = waited + _PATIENCE_SECONDS
        self.waiting_in = None

    def _own_progress(self) -> ByGossip:
        """This process's progress in each open Gossip that the same thread of the user's made.

        A thread that waits for one Gossip holds up all its others.
        """
        own = {
            name: each._world.progress()
            for name, each in list(_open.items())
            if each._users_thread == self._users_thread
        }
        own[self._name] = self._world.progress()  # read last, so that no meeting is missed
        return own

    def _mismatch(self, call: str, waiting: ByGossip, other: ByGossip) -> str | None:
        """The message, if the other process will never join one that waits at this meeting."""
        if other[self._name].meetings >= waiting[self._name].meetings:
            return None
        for name in waiting.keys() & other.keys():
            behind, ahead = waiting[name], other[name]
            more_steps = ahead.iterations > behind.iterations and _open[name]._in_lockstep
            if more_steps or ahead.meetings > behind.meetings:
                return _describe(call, behind, ahead, "has gone on, and has begun")
        return None

    def _end_job(self, message: str) -> NoReturn:
        if self.failure:
            self._world.abort(f"{describe_failure(self.failure, self._world.rank)}\n{message}")
        World.abort(self._world, message, 2)  # the message has the steps already

    def agree_soon(self, digest: int, fault: str) -> bool:
        """Whether all ranks give this number, as far as is known after a short wait.

        If a late rank turns out to differ, the job ends with the `fault`.
        """
        if self._world.alone:
            return True
        comparison = _Comparison(self._world.comm, self._world.mpi, digest)
        deadline = time.monotonic() + _SHORT_WAIT_SECONDS
        while not comparison.is_done():
            if self._listener and (self._late or time.monotonic() > deadline):
                self._late.append((comparison, fault))
                return True
            os.sched_yield()
        return comparison.agreed()

    def free(self) -> None:
        """Collective, after the last meeting."""
        if self._listener:
            self._close_listener()
        if self._window:
            self._world.counts = memoryview(bytearray(self._world.counts)).cast("q")
            self._window.Free()
        if not self._world.alone:
            self._comm.Free()
            del _open[self._name]

    # With one thread: the counts are in a window, which the others can read.

    def _share_counts(self) -> None:
        world = self._world
        self._window = world.mpi.Win.Allocate(world.counts.nbytes, comm=self._comm)
        world.counts = memoryview(self._window.tomemory())[: world.counts.nbytes].cast("q")
        np.asarray(world.counts)[:] = 0
        self._rank_of = {name: rank for rank, name in enumerate(self._comm.allgather(_PROCESS))}

    def _read_others(self, call: str) -> None:
        """Reads each process's counts, and ends the job if one will never join this meeting."""
        # This Gossip's counts are read last, so that no meeting is missed.
        gossips = [each for each in list(_open.values()) if each._window and each is not self]
        for process in self._rank_of:
            shared = [each for each in (*gossips, self) if process in each._rank_of]
            other = {each._name: each._read(each._rank_of[process]) for each in shared}
            if message := self._mismatch(call, self._own_progress(), other):
                self._end_job(message)

    def _read(self, rank: int) -> Progress:
        counts = np.empty(3, np.int64)
        self._window.Lock(rank, self._world.mpi.LOCK_SHARED)
        self._window.Get(counts.view(np.uint8), rank)
        self._window.Unlock(rank)
        return Progress(rank, *counts.tolist())

    # With a second thread: it listens for the notices of ranks that wait.

    def _start_listener(self) -> None:
        mpi = self._world.mpi
        self._late: list[tuple[_Comparison, str]] = []  # that a rank has yet to join
        self._sends: list[Any] = []
        self._stopping = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="mpigossip", daemon=True)
        self._listener.start()
        # If the Gossip is never closed, the thread must still stop before MPI does. MPI_Finalize
        # first deletes the attributes of COMM_SELF, but at exit it runs after Python has ended.
        atexit.register(self._stop_listener)
        self._key = mpi.Comm.Create_keyval(delete_fn=self._stop_listener)
        mpi.COMM_SELF.Set_attr(self._key, None)

    def _tell_others(self, call: str) -> None:
        """Sends the other ranks' listeners a notice: the call that waits, and the progress here."""
        notice = call, self._own_progress()
        others = set(range(self._world.size)) - {self._world.rank}
        self._sends = [send for send in self._sends if not send.Test()]
        self._sends += [self._comm.issend(notice, rank) for rank in others]

    def _listen(self) -> None:
        """The thread's loop. It ends the job if a rank waits at a meeting that this one skipped."""
        notices: dict[int, tuple[str, ByGossip]] = {}  # the last of each rank
        status = self._world.mpi.Status()
        while not self._stopping.wait(_LISTEN_SECONDS if self._in_lockstep else _PROGRESS_SECONDS):
            while any(self._comm.Iprobe(status=status) for _ in range(2)):
                notices[status.source] = self._comm.recv(source=status.source)
            self._check_late()
            for call, waiting in sorted(notices.values(), key=lambda notice: notice[0] != CLOSING):
                if message := self._mismatch(call, waiting, self._own_progress()):
                    # Ranks take turns, so that as a rule only one speaks, and of a rank that left.
                    turn = min(self._world.rank, 3) + (0 if call == CLOSING else 4)
                    if not self._stopping.wait(turn * 2 * _LISTEN_SECONDS):
                        World.abort(self._world, message, 2)

    def _check_late(self) -> None:
        """Ends the job if a comparison that `agree_soon` left unfinished has found a difference."""
        while self._late and self._late[0][0].is_done():
            comparison, fault = self._late.pop(0)
            if not comparison.agreed():
                self._world.abort(f"mpigossip: error: {fault}", 2)

    def _stop_listener(self, *_: object) -> None:
        assert self._listener
        self._stopping.set()
        self._listener.join()

    def _close_listener(self) -> None:
        """Collective. A notice that was left unread could reach a later communicator."""
        mpi = self._world.mpi
        mpi.Request.Waitall(self._sends)  # each ends only when its listener has taken it
        self._comm.Barrier()
        atexit.unregister(self._stop_listener)
        mpi.COMM_SELF.Delete_attr(self._key)  # which stops the thread
        mpi.Comm.Free_keyval(self._key)
        while self._late:
            self._check_late()


def _describe(call: str, behind: Progress, ahead: Progress, doing: str) -> str:
    did = "left its Gossip" if call == CLOSING else f"called {call}"
    return (
        f"mpigossip: error: rank {behind.rank} {did} after {behind}, but rank {ahead.rank} {doing} "
        f"{ahead}; every rank must make the same calls, and take the same steps unless the method "
        "is asynchronous"
    )
