"""Two closer looks at each call of the loop, for a run that asks for them.

The timeline records when each rank was in each phase, on a clock that all hosts share. The audit
reads Open MPI's own count of the messages that it sends, those inside collectives too.
"""

import ctypes
import os
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mpigossip.exchange import library
from mpigossip.exchange.library import MONITORING, TRANSPORTS
from mpigossip.exchange.meter import AUDITED_MESSAGES, LOOP, WINDOW_END, WINDOW_START, Meter
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.support.arrays import Floats, Offsets
from mpigossip.support.errors import InputError, option

# The most calls that a timeline records, on all ranks together. With the computing between them,
# they make a file of some 30 MB.
MOST_CALLS = 150_000
_ROUND_TRIPS = 12  # between two hosts, of which the quickest gives the offset of their clocks

# Open MPI's counters of the messages and of the bytes that were sent to each rank.
_VARIABLES = (b"pml_monitoring_messages_count", b"pml_monitoring_messages_size")
_CLASS_SIZE = 2  # MPI_T_PVAR_CLASS_SIZE
_NAME_IT = f"list it after your transport, as in {TRANSPORTS}=ob1,monitoring"


class RankTimeline(NamedTuple):
    """One rank's events: a row of kind, start and end for each. LOOP stands for computing."""

    events: Floats
    cut: bool  # whether later events found no room


def _now() -> float:
    return time.clock_gettime(time.CLOCK_MONOTONIC)  # the meter's clock


class Recorder:
    """Has the meter record its events. Building one is collective, and so is `track`."""

    def __init__(self, world: World, meter: Meter) -> None:
        self._world, self._meter = world, meter
        self._events = np.empty((max(16, MOST_CALLS // world.size), 3))
        self._earlier = _now(), clock_offset(world)
        meter.record_into(self._events)

    def track(self) -> RankTimeline:
        """This rank's events so far, on rank 0's clock."""
        # Clocks drift, so the offset is measured again, unless rank 0 and its clock may be gone.
        later = self._earlier
        if not library.fault_tolerance().enabled:
            later = _now(), clock_offset(self._world)
        moments, offsets = zip(self._earlier, later, strict=True)
        events = _with_computing(self._events[: self._meter.event_count])
        events[:, 1:] += np.interp(events[:, 1:], moments, offsets)
        return RankTimeline(events, self._meter.event_count > len(self._events))


def _with_computing(recorded: Floats) -> Floats:
    """Adds a LOOP event for each gap between the calls of a window, as that time is computing.

    The events that only mark a window's start and end are dropped.
    """
    kinds, starts, ends = recorded.T
    starts = np.where(kinds == WINDOW_END, ends, starts)
    gaps = np.column_stack((np.full(len(kinds), LOOP)[1:], ends[:-1], starts[1:]))
    gaps = gaps[(kinds[1:] != WINDOW_START) & (gaps[:, 2] > gaps[:, 1])]
    events = np.concatenate((recorded[kinds < WINDOW_START], gaps))
    return events[np.argsort(events[:, 1], kind="stable")]


def clock_offset(world: World) -> float:
    """Collective. What to add to this rank's clock to get rank 0's, to within half a round trip."""
    hosts = world.collect_everywhere(os.uname().nodename)
    first_on = {host: hosts.index(host) for host in dict.fromkeys(hosts)}  # a rank for each host
    reading, quickest, offset = np.zeros(1), np.inf, 0.0
    for rank in list(first_on.values())[1:]:
        for _ in range(_ROUND_TRIPS):
            if world.is_root:
                world.comm.Recv(reading, rank)
                world.comm.Send(np.array([_now()]), rank)
            elif world.rank == rank:
                asked = _now()
                world.comm.Send(reading, 0)
                world.comm.Recv(reading, 0)
                trip = _now() - asked
                if trip < quickest:
                    quickest, offset = trip, float(reading[0]) - asked - trip / 2
    return world.collect_everywhere(offset)[first_on[hosts[world.rank]]]


def audit(world: World, meter: Meter) -> None:
    """Collective. From now on the meter also books what the library counts."""
    mpi = world.mpi
    if mpi is None or mpi.get_vendor()[0] != "Open MPI":
        raise_on_every_rank(
            InputError(
                f"{option('audit')} reads Open MPI's counters, and this job has "
                f"{library.library_name() or 'no MPI library'}; install Open MPI 5.0 or later "
                '(`pip install ".[openmpi]"`, in an environment of its own), or leave it out'
            )
        )
    if world.alone:
        return
    read = None if library.fault_tolerance().enabled else _open_counters(mpi)
    causes = world.collect_everywhere(None if read else _why_off(mpi))
    if read is None or any(causes):
        fault = f"{option('audit')} needs Open MPI's monitoring, which {max(filter(None, causes))}"
        raise_on_every_rank(InputError(fault))
    # The counters go by the ranks of COMM_WORLD, which may differ from this world's.
    in_world = world.collect_everywhere(mpi.COMM_WORLD.rank)
    totals = read()

    def book(kind: int) -> None:
        """Charges what was sent since the last event to this one, if that is a phase's call."""
        nonlocal totals
        earlier, totals = totals, read()
        if kind < LOOP:
            sent = (totals - earlier).T[in_world]
            meter.peer_wire[:, AUDITED_MESSAGES:] += sent
            meter.wire[kind, AUDITED_MESSAGES:] += sent.sum(axis=0)

    meter.auditor = book


def _why_off(mpi: Any) -> str:
    """Why the counters cannot be read, and the cure, as the end of a sentence."""
    if mpi.get_vendor()[1][0] < 5:
        return f"{library.library_name()} does not let a program read; use Open MPI 5.0 or later"
    if library.fault_tolerance().enabled:
        return "cannot be used with `--with-ft ulfm`; leave one of the two out"
    if library.transports_omit_monitoring():
        return f"{TRANSPORTS}={os.environ[TRANSPORTS]} leaves out; {_NAME_IT}"
    if os.environ.get(MONITORING) != "1":
        return (
            f"was not at level 1 when MPI started; set {MONITORING}=1 for every rank, "
            f"as with `mpiexec -x {MONITORING}=1`"
        )
    return f"this library did not load, perhaps as a file of its settings chooses `pml`; {_NAME_IT}"


@cache
def _open_counters(mpi: Any) -> Callable[[], Offsets] | None:
    """A function that gives two rows: the messages and the bytes sent to each rank of COMM_WORLD.

    It reads them by MPI's tool interface, MPI_T, in a session that lasts as long as the process.
    """
    native, byref = library.native_library(), ctypes.byref
    number, session = ctypes.c_int(), ctypes.c_void_p()
    comm, handles = ctypes.c_void_p(mpi.COMM_WORLD.handle), (ctypes.c_void_p(), ctypes.c_void_p())

    def call(name: str, *arguments: Any) -> None:
        if getattr(native, f"MPI_T_{name}")(*arguments):
            raise RuntimeError(f"Open MPI's MPI_T_{name} failed")

    def read() -> Offsets:
        totals = np.empty((2, mpi.COMM_WORLD.size), np.int64)
        for handle, row in zip(handles, totals, strict=True):
            call("pvar_read", session, handle, row.ctypes)
        return totals

    try:
        call("init_thread", mpi.Query_thread(), byref(number))
        call("pvar_session_create", byref(session))
        for name, handle in zip(_VARIABLES, handles, strict=True):
            call("pvar_get_index", name, _CLASS_SIZE, byref(number))
            call("pvar_handle_alloc", session, number, byref(comm), byref(handle), byref(number))
            call("pvar_start", session, handle)
    except RuntimeError:
        return None
    # At level 2 the library keeps the messages inside collectives out of these counters.
    return read if os.environ.get(MONITORING, "1") == "1" else None
