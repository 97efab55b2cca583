"""What the steps and the bindings of one Gossip share."""

from __future__ import annotations

import atexit
import numbers
import sys
import time
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

from mpigossip.engine.watchdog import watch
from mpigossip.exchange.library import thread_level
from mpigossip.exchange.meter import MESSAGES, MONITOR, SCHEDULE, chain_neighbours
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, announce
from mpigossip.training.arrays import Arrays
from mpigossip.training.attendance import CLOSING, Attendance, CountingWorld
from mpigossip.training.chunks import Row
from mpigossip.training.connecting import Connection
from mpigossip.training.iterating import ScheduledCourse

if TYPE_CHECKING:
    import _mpigossip as core

    from mpigossip.training.tracks import Track

_RANKS_NAMED = 4
_DIGEST_BYTES = 16


class Request(NamedTuple):
    """What one rank asks to have averaged."""

    forms: list[str]
    iterations: str = "1"
    cure: str | None = None  # if it cannot be done, whatever the others ask
    extremes: int = 0  # a checksum of the entries that the method sets aside

    @classmethod
    def of(cls, arrays: Arrays, iterations: object, with_extremes: bool) -> Request:
        if not is_count(iterations):
            return cls(arrays.forms, repr(iterations), "give a whole number, 0 or more")
        checksum = 0
        for row in (Row([chunk]) for chunk in arrays.chunks if with_extremes):
            checksum = zlib.crc32(b"." if row.extreme is None else row.extreme.data, checksum)
        return cls(arrays.forms, str(iterations), None, checksum)


def is_count(iterations: object) -> bool:
    return isinstance(iterations, numbers.Integral) and int(iterations) >= 0


class Channel:
    """Building one is collective. Steps that were started run in order, on one thread."""

    def __init__(self, world: CountingWorld, connection: Connection) -> None:
        self.world, self.course, self.closed = world, connection.course, False
        self.meter, self.identity = connection.exchange.meter, connection.identity
        self.attendance = Attendance(world, self.course.in_lockstep)
        self.may_overlap = world.alone or thread_level() == "multiple"
        self.last_started: Future[None] | None = None
        self.unfinished: dict[object, Callable[[], None]] = {}  # what closing must do, by binding
        if isinstance(self.course, ScheduledCourse):
            self.course.topology.confirm_samples = self._confirm_samples
        self._worker = ThreadPoolExecutor(1, "mpigossip")
        self._resources = resources = ExitStack()
        for free in (world.free, connection.exchange.free, self.attendance.free):
            resources.callback(free)
        if not world.alone:
            resources.enter_context(watch(world, connection.timeout, self._pulse, self._stall))
        resources.callback(self._worker.shutdown)
        # `python -m mpi4py` ends a job that has failed only after the exit handlers have returned.
        if not world.alone and "mpi4py.run" not in sys.modules:
            atexit.register(self._close_at_exit)
            resources.callback(atexit.unregister, self._close_at_exit)

    def _close_at_exit(self) -> None:
        """A rank whose program ends with its Gossip open has left it, and the others must know."""
        if not self.world.mpi.Is_finalized():
            self.close()

    def _pulse(self) -> object:
        """It stands still only while this rank waits inside a call, and nothing moves."""
        if self.course.waiting or self.attendance.waiting_in:
            counts = self.meter.counts
            moved = counts if self.course.in_lockstep else counts[:, MESSAGES]
            return self.world.standing(), self.course.done, int(moved.sum())
        return time.monotonic()

    def _stall(self) -> str:
        return (
            f"in the {self.attendance.waiting_in or 'step'} of a Gossip; another rank has stopped, "
            "or waits in a call of its own: look there, or raise timeout"
        )

    def _confirm_samples(self, digest: int) -> bool:
        began = time.perf_counter()
        fault = "the sampler gave different edges on different ranks; draw only from its rng"
        agreed = self.attendance.agree_soon(digest, fault)
        self._charge_comparison(MONITOR, began)
        return agreed

    def _charge_comparison(self, phase: int, began: float) -> None:
        if not self.world.alone:
            neighbours = chain_neighbours(range(self.world.size), self.world.rank)
            self.meter.charge_collective(phase, began, _DIGEST_BYTES, neighbours)

    def require_open(self) -> None:
        if self.closed:
            raise InputError("this Gossip is closed; use it inside its `with` block")

    def require_agreement(self, call: str, request: Request) -> None:
        """Collective. Raises on every rank unless all ask for the same, and that can be done."""
        self.catch_up()
        began = time.perf_counter()
        requests = self.attendance.meet(call, request)
        self._charge_comparison(SCHEDULE, began)
        if len(requests) > 1 or request.cure:
            raise_on_every_rank(InputError(describe_refusal(requests)))

    def common_to_all(self, call: str, arrays: list[Array]) -> list[Array]:
        """Collective. Those that have the same numbers on every rank."""
        began = time.perf_counter()
        checksums = self.attendance.meet(call, [zlib.crc32(array.tobytes()) for array in arrays])
        self._charge_comparison(SCHEDULE, began)
        rows = zip(arrays, *checksums, strict=True)
        return [array for array, *theirs in rows if len(set(theirs)) == 1]

    def start(self, track: Track, chunks: list[core.Chunk], count: int) -> Future[None] | None:
        """Below the thread level "multiple", the step is run at once, by the caller's thread."""

        def run() -> None:
            with self.world.guard():
                track.run(chunks, count, True)

        if not self.may_overlap:
            run()
            return None
        # Many libraries move no data outside their calls, so a thread stays inside one.
        self.last_started = self._worker.submit(run)
        return self.last_started

    def catch_up(self) -> None:
        """Waits for the steps that were started."""
        started, self.last_started = self.last_started, None
        if started:
            started.result()

    def close(self) -> None:
        """Collective. The ranks meet first, as a started step may be one that can never end."""
        self.attendance.meet(CLOSING, None)
        self.attendance.waiting_in = CLOSING
        try:
            with self.world.guard():
                for finish in list(self.unfinished.values()):
                    finish()
        finally:
            self.closed = True
            self.unfinished.clear()
            self._resources.close()
        announce(self.course.notes() if self.world.is_root else (), verbose=False)


def describe_refusal(requests: list[Request], first_rank: int = 0) -> str:
    """What some ranks gave, at the first place where they differ, and the cure."""
    lists = [request.forms for request in requests]
    rows = enumerate(zip_longest(*lists))
    place = next((place for place, forms in rows if len(set(forms)) > 1), 0)
    givers: dict[str, int] = {}
    for rank, (forms, iterations, _, _) in enumerate(requests, first_rank):
        form = forms[place] if place < len(forms) else "nothing"
        among = f" as number {place + 1} of {len(forms)}" if len(forms) > 1 or place else ""
        givers.setdefault(f"{form}{among} for {iterations} iterations", rank)
    cure = next((request.cure for request in requests if request.cure), None)
    if len(givers) == 1 and not cure:
        other = next(rank for rank, request in enumerate(requests) if request != requests[0])
        return (
            f"ranks 0 and {other} have infinite, NaN or nearly overflowing entries in different "
            "places, and this method can keep only those that all ranks share; look for a rank "
            "that has diverged, or leave those arrays out"
        )
    gave = [f"rank {rank} gave {text}" for text, rank in givers.items()][:_RANKS_NAMED]
    same = "every rank must give the same keys, shapes, types and count"
    return f"{', and '.join(gave)}; {cure or same}"
