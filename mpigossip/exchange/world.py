"""The ranks of one job, and what they do together outside the iteration loop.

Every method here is collective. Unless a rank fails, all use collectives alone, so that an audit of
point-to-point traffic sees nothing but the loop.
"""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import prod
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np

from mpigossip.exchange import library
from mpigossip.support.arrays import Array, Offsets, Stream, block_bounds
from mpigossip.support.errors import InputError, describe_failure, is_users_fault, users_fault

T = TypeVar("T")
Meanwhile = Callable[[], None] | None  # what a rank does while it waits, in place of sleeping

_SHARED_MARK = "_raised_on_every_rank"  # the attribute that marks such an exception
FAILURE_TAG = 32767  # the largest that every library allows
_GRACE_SECONDS = 3.0  # how long a rank that has failed waits to hear that the others have too


def as_bytes(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


class _Fetch(NamedTuple):
    """Rank 0's request for some of the rows that the ranks have offered under a name."""

    name: str
    start: int
    stop: int


def _overlap(sizes: Offsets, rank: int, low: int, high: int) -> tuple[slice, Offsets]:
    """Lays the ranks' items end to end, sizes[r] from rank r, and takes those from low to high.

    Returns which of this rank's items are taken, and how many of each rank's.
    """
    stops = np.cumsum(sizes)
    starts = stops - sizes
    counts = np.clip(stops, low, high) - np.clip(starts, low, high)
    done = max(0, low - starts[rank])
    return slice(done, done + counts[rank]), counts


def raised_on_every_rank(error: BaseException) -> bool:
    return hasattr(error, _SHARED_MARK)


def raise_on_every_rank(error: BaseException) -> NoReturn:
    """For an error that every rank is about to raise, so that none is left waiting."""
    setattr(error, _SHARED_MARK, True)
    raise error


class World:
    """A private duplicate of a communicator. With one rank it makes no MPI call at all."""

    first_tag = 0  # added to the tags of a `Mailbox`; `Survivors` raise it after each death
    # True under the command line, where a timeout may end the process even if it is the only one.
    owns_process = False

    def __init__(self, comm: Any = None) -> None:
        self.mpi = mpi = library.load_mpi()
        if comm is None:
            comm = library.default_communicator()
        elif not (isinstance(comm, mpi.Intracomm) and comm):
            raise InputError(f"comm must be a live mpi4py intracommunicator, not {comm!r}")
        elif not (comm == mpi.COMM_SELF and mpi.Is_initialized()):
            # This refuses a wrong launcher. COMM_SELF means this process alone under any.
            library.default_communicator()
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.is_root = self.rank == 0
        self.alone = self.size == 1
        self.comm: Any = comm if self.alone else comm.Dup()
        self._offered: dict[str, tuple[Array, Offsets]] = {}

    def known_dead(self) -> list[int]:
        """Not collective: the ranks whose death this one has heard of. It needs ULFM."""
        failed, everyone = self.comm.Get_failed(), self.comm.Get_group()
        ranks = failed.Translate_ranks(None, everyone) if failed.size else []
        failed.free()
        everyone.free()
        return cast(list[int], ranks)

    def require_all_alive(self) -> None:
        """Not collective. Only `Survivors` need to look: here a death ends the job."""

    def disband(self) -> None:
        """Not collective. No rank waits for another from now on, so a death harms nobody."""
        self.alone = True

    def of_this_rank(self) -> "World":
        """Not collective: a world for work that one rank does by itself."""
        world = self if self.alone else World(self.mpi.COMM_SELF)
        world.owns_process = self.owns_process
        return world

    def free(self) -> None:
        if not self.alone:
            self.comm.Free()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Ends the job on an error that some ranks do not have: they would wait forever.

        An error that every rank has at about the same time is raised as usual.
        """
        try:
            yield
        except BaseException as error:
            self.end_job_unless_all_have(error)
            raise

    def end_job_unless_all_have(self, error: BaseException) -> None:
        """Not collective. Ends the job with this error, unless every rank has an error too."""
        if self.alone or raised_on_every_rank(error):
            return
        others: set[int] = set()
        with suppress(self.mpi.Exception):  # under ULFM, some may be dead
            others = self._others_that_failed()
        if len(others) == self.size - 1:
            setattr(error, _SHARED_MARK, True)
            return
        dead = self.known_dead() if library.fault_tolerance().enabled else []
        if dead:
            others = set(range(self.size)) - set(dead)
        if others and min(others) < self.rank:
            # The lowest speaks for all. Several aborts at once can also hang Open MPI's launcher.
            time.sleep(3 * _GRACE_SECONDS)
        if dead and isinstance(error, self.mpi.Exception):
            self.abort("mpigossip: a rank has died, and only an asynchronous `run` outlives that")
        status = 2 if isinstance(error, InputError | MemoryError) else 1
        self.abort(describe_failure(error, self.rank), status)

    def _others_that_failed(self) -> set[int]:
        """Not collective: tells the others that this rank has failed, and listens for a while."""
        nothing, others = bytearray(), set(range(self.size)) - {self.rank}
        deadline, heard = time.monotonic() + _GRACE_SECONDS, set[int]()
        for rank in others:
            if time.monotonic() < deadline:
                self.comm.Isend(nothing, rank, FAILURE_TAG).Free()
        while heard != others and time.monotonic() < deadline:
            # One message from each: a quick rank may already have told of its next failure.
            news = {rank for rank in others - heard if self.comm.Iprobe(rank, FAILURE_TAG)}
            for rank in news:
                self.comm.Recv(nothing, rank, FAILURE_TAG)
            heard |= news
            time.sleep(0 if news else 0.002)
        return heard

    def abort(self, message: str, status: int = 1) -> NoReturn:
        """Not collective: one rank ends them all."""
        print(message, file=sys.stderr, flush=True)
        if not self.alone:
            time.sleep(0.2)  # a launcher drops output that is still on its way
            signal.alarm(3)  # MPI_Abort itself can block on a dead link
            self.mpi.COMM_WORLD.Abort(status)
        os._exit(status)

    def on_root(self, work: Callable[[], T]) -> T | None:
        """Runs `work` on rank 0 and returns its result there. If it raises, every rank does."""
        if self.alone:
            return work() if self.is_root else None
        outcome = None
        failure: Any = None
        report: Any = None
        try:
            outcome = work() if self.is_root else None
        except (InputError, MemoryError) as error:
            kind = InputError if isinstance(error, InputError) else MemoryError
            failure, report = error, (kind, str(error), is_users_fault(error))
        except Exception as error:
            failure = RuntimeError(f"rank 0 failed: {error!r}")
            failure.__cause__ = error
            report = RuntimeError, str(failure), is_users_fault(error)
        # While rank 0 works, it may ask for rows. Its last word is how the work ended.
        while isinstance(heard := self._announce(report), _Fetch):
            self._send_rows(heard)
        if heard:
            kind, message, by_user = heard
            failure = failure or kind(message)
            raise_on_every_rank(users_fault(failure) if by_user else failure)
        return outcome

    def _announce(self, message: Any) -> Any:
        """Rank 0's small object, for which the others wait without spinning."""
        self.rest_until_all_arrive()
        return self.comm.bcast(message)

    def offer(self, name: str, mine: Array, counts: Offsets) -> Stream:
        """As `gather_rows`, but the rows come only when rank 0 reads them, inside `on_root`."""
        self._offered[name] = mine, counts

        def fetch(start: int, stop: int) -> Array:
            return cast(Array, self._send_rows(self._announce(_Fetch(name, start, stop))))

        return Stream((int(counts.sum()), *mine.shape[1:]), mine.dtype, fetch)

    def _send_rows(self, fetch: _Fetch) -> Array | None:
        """Gathers on rank 0 the offered rows that it has asked for."""
        mine, counts = self._offered[fetch.name]
        own, shares = _overlap(counts, self.rank, fetch.start, fetch.stop)
        return self.gather_rows(mine[own], shares)

    def from_root(self, work: Callable[[], T]) -> T:
        """As `on_root`, but every rank gets the result."""
        return self.share(self.on_root(work))

    def rest_until_all_arrive(self, meanwhile: Meanwhile = None) -> None:
        """A barrier at which a rank sleeps, or calls `meanwhile`, while it waits.

        A blocking barrier spins, and on a laptop would take the cores of those at work.
        """
        request, began = self.comm.Ibarrier(), time.monotonic()
        while not any(request.Test() for _ in range(4)):
            if meanwhile:
                meanwhile()
            else:
                time.sleep(min(0.01, (time.monotonic() - began) / 20))

    def barrier(self) -> None:
        if not self.alone:
            self.comm.Barrier()

    def share(self, value: T | None) -> T:
        """Rank 0's object, of any size."""
        return cast(T, value if self.alone else self._objects().bcast(value))

    def deal(self, values: list[T] | None) -> T:
        """Rank 0's objects, of any size: one to each rank."""
        return cast(list[T], values)[0] if self.alone else cast(T, self._objects().scatter(values))

    def _objects(self) -> Any:
        """The communicator, wrapped so that it can carry objects of more than 2 GB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def collect(self, value: T) -> list[T]:
        """Every rank's small object, on rank 0; elsewhere an empty list."""
        return [value] if self.alone else self.comm.gather(value) or []

    def collect_everywhere(self, value: T) -> list[T]:
        """Every rank's small object, on every rank."""
        return [value] if self.alone else cast(list[T], self.comm.allgather(value))

    def add_up(self, numbers: Array) -> Array:
        """The sum of the ranks' arrays, on rank 0."""
        total = numbers.copy()
        if not self.alone:
            self.comm.Reduce(numbers.copy(), total)
        return total

    def scatter_rows(self, rows: Array | Stream | None, counts: Offsets) -> Array:
        """Deals out rank 0's rows in order, counts[r] of them to rank r."""
        if self.alone:
            return cast(Array, rows)
        form = None if rows is None else (rows.shape, rows.dtype, isinstance(rows, Stream))
        (total, *shape), dtype, streamed = self.comm.bcast(form)
        mine = np.empty((counts[self.rank], *shape), dtype)
        if streamed:
            # A stream is dealt out block by block. The broadcast array only lends its shape.
            for start, stop in block_bounds(np.broadcast_to(mine.dtype.type(), (total, *shape))):
                own, shares = _overlap(counts, self.rank, start, stop)
                block = None if rows is None else rows[start:stop]
                self.rest_until_all_arrive()
                mine[own] = self.scatter_rows(block, shares)
            return mine
        for own, whole in self._in_calls(mine, cast("Array | None", rows), counts):
            self.comm.Scatterv(whole, own)
        return mine

    def trade_rows(self, rows: Array, counts: Offsets) -> Array:
        """Sends counts[r] rows to each rank r in order, and returns as many from each."""
        if self.alone:
            return rows
        theirs, sizes = np.empty_like(rows), counts * prod(rows.shape[1:])
        self.comm.Alltoallv([rows, sizes], [theirs, sizes])
        return theirs

    def gather_rows(self, mine: Array, counts: Offsets) -> Array | None:
        """The reverse of `scatter_rows`."""
        if self.alone:
            return mine
        rows = np.empty((counts.sum(), *mine.shape[1:]), mine.dtype) if self.is_root else None
        for own, whole in self._in_calls(mine, rows, counts):
            self.comm.Gatherv(own, whole)
        return rows

    def _in_calls(self, mine: Array, rows: Array | None, counts: Offsets) -> Iterator[Any]:
        """Splits a gather or a scatter into calls that are small enough for MPI's counts.

        For each call it yields this rank's bytes, and rank 0's with their count for each rank.
        """
        sizes = counts * mine.itemsize * prod(mine.shape[1:])
        for low in range(0, sizes.sum(), library.LARGEST_MESSAGE):
            high = low + library.LARGEST_MESSAGE
            own, shares = _overlap(sizes, self.rank, low, high)
            yield as_bytes(mine)[own], None if rows is None else [as_bytes(rows)[low:high], shares]


@contextmanager
def open_world(comm: Any = None) -> Iterator[World]:
    """A guarded World on a communicator, freed afterwards. A World that is given is not freed."""
    world = comm if isinstance(comm, World) else World(comm)
    try:
        with world.guard():
            yield world
    finally:
        if world is not comm:
            world.free()
