"""What the steps and the bindings of one Gossip share."""

import atexit
import numbers
import sys
import time
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import _mpigossip as core

from mpigossip.engine.setup import Setup
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.interface import make_exchange
from mpigossip.exchange.library import thread_level
from mpigossip.exchange.meter import MESSAGES, MONITOR, SCHEDULE, chain_neighbours
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.registry import spec_for
from mpigossip.options.arguments import arguments_of
from mpigossip.options.rows import Keywords
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, announce
from mpigossip.training.asynchronous import AsynchronousCourse
from mpigossip.training.attendance import CLOSING, Attendance, CountingWorld
from mpigossip.training.iterating import ScheduledCourse
from mpigossip.training.proposals import Proposal, describe_refusal
from mpigossip.training.tracks import Course, Track

_DIGEST_BYTES = 16


def _as_number(weight: Any) -> float | str | None:
    """Anything else becomes the text for a message. A tensor of one number counts as a number."""
    if getattr(weight, "shape", None) == ():
        weight = weight.item()
    if isinstance(weight, numbers.Real) and not isinstance(weight, bool):
        return float(weight)
    return None if weight is None else repr(weight)[:60]


class Channel:
    """Building one is collective. Steps that were started run in order, on one thread."""

    course: Course

    def __init__(self, comm: object, options: Keywords, weight: object) -> None:
        self.world = world = CountingWorld(comm)
        self.closed, self.may_overlap = False, world.alone or thread_level() == "multiple"
        self.last_started: Future[None] | None = None
        self.unfinished: dict[object, Callable[[], None]] = {}  # what closing must do, by binding
        with ExitStack() as resources:
            resources.callback(world.free)
            with world.guard():
                self._connect(options, weight, resources)
            self._worker = resources.enter_context(ThreadPoolExecutor(1, "mpigossip"))
            # `python -m mpi4py` ends a job that has failed only after the exit handlers return.
            if not world.alone and "mpi4py.run" not in sys.modules:
                atexit.register(self._close_at_exit)
                resources.callback(atexit.unregister, self._close_at_exit)
            self._resources = resources.pop_all()
        announce(self._notes, verbose=False)

    def _connect(self, options: Keywords, weight: object, resources: ExitStack) -> None:
        def prepare() -> tuple[Any, Any]:
            from mpigossip.training.preparing import identity_of, prepare

            problem, settings = prepare(options, weights)
            return problem, (settings, identity_of(problem, settings))

        world, weights = self.world, self.world.collect(_as_number(weight))
        problem, shared = world.on_root(prepare) or (None, None)
        settings, self.identity = world.share(shared)
        self._notes = problem.graph.notes if problem else ()
        setup, spec = Setup(world, problem, "auto", options), spec_for(settings)
        exchange = make_exchange(world, settings.exchange)
        resources.callback(exchange.free)
        self.meter = exchange.meter
        if spec.scheduled:
            method, topology = setup.method(settings), setup.topology(exchange, settings)
            self.course = ScheduledCourse(method, topology)
            topology.confirm_samples = self._confirm_samples
            for name, value in arguments_of(method).items() if spec.own else ():
                self.identity[f"params[{name!r}]"] = repr(value)
        else:
            self.course = AsynchronousCourse(exchange, setup.layout, settings)
        self.attendance = Attendance(world, spec.scheduled)
        resources.callback(self.attendance.free)
        if not world.alone:
            resources.enter_context(watch(world, settings.timeout, self._pulse, self._stall))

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

    def require_agreement(self, call: str, proposal: Proposal) -> None:
        """Collective. Raises on every rank unless all ask for the same, and that can be done."""
        self.catch_up()
        began = time.perf_counter()
        proposals = self.attendance.meet(call, proposal)
        self._charge_comparison(SCHEDULE, began)
        if len(proposals) > 1 or proposal.cure:
            raise_on_every_rank(InputError(describe_refusal(proposals)))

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
