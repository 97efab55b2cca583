"""What the steps and the bindings of one Gossip share: its communicators, schedule and meter."""

import atexit
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import zip_longest
from typing import Any

from mpigossip.engine.job import Job
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.library import thread_level
from mpigossip.exchange.meter import MESSAGES, MONITOR, SCHEDULE, chain_neighbours
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.registry import spec_for
from mpigossip.options.checks import as_plain
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import arguments_of
from mpigossip.support.errors import InputError, announce
from mpigossip.training.arrays import Arrays
from mpigossip.training.mismatch_check import CLOSING, CountingWorld, MismatchCheck
from mpigossip.training.steppers import NoSchedule, Schedule

# Something that a rank gave, in words, and the cure if the other ranks gave something else.
Claim = tuple[str, str]
SAME = "every rank must give the same keys, shapes, types and count"
_DIGEST_BYTES = 16


class Session:
    """Building one is collective. It takes the arguments of `Gossip`.

    Attributes:
        options: Those that decide the iterates, as texts, for a saved state.
        in_lockstep: Whether every rank runs every iteration. An asynchronous method's do not.
        last_started: The last step that was given to the thread, until it has been waited for.
        unfinished: What closing must do for the bindings.
    """

    schedule: Schedule

    def __init__(self, comm: object, options: Keywords, weight: Any) -> None:
        self.world = world = CountingWorld(comm)
        self.closed, self.may_overlap = False, world.alone or thread_level() == "multiple"
        self.last_started: Future[None] | None = None
        self.unfinished: list[Callable[[], None]] = []
        with ExitStack() as resources:
            resources.callback(world.disband)  # an error after closing harms no other rank
            resources.callback(world.free)
            with world.guard():
                notes = self._connect(options, weight, resources)
            self.thread = resources.enter_context(ThreadPoolExecutor(1, "mpigossip"))
            # `python -m mpi4py` ends a job that has failed only after the exit handlers return.
            if not world.alone and "mpi4py.run" not in sys.modules:
                atexit.register(self._close_at_exit)
                resources.callback(atexit.unregister, self._close_at_exit)
            self._resources = resources.pop_all()
        announce(notes, verbose=False)

    def _connect(self, options: Keywords, weight: Any, resources: ExitStack) -> Any:
        """Sets up the engine, and returns the notes on the graph."""
        world = self.world
        weights = world.collect(as_plain(weight))

        def prepare() -> Any:
            from mpigossip.training import preparing  # which only rank 0 can afford to import

            return preparing.prepare(options, weights)

        problem, shared = world.on_root(prepare) or (None, None)
        settings, self.options, given_params = world.share(shared)
        job, spec = Job(world, problem, "auto", options), spec_for(settings)
        self.exchange = Exchange(world, settings.exchange)
        resources.callback(self.exchange.free)
        self.in_lockstep, self.compressing = spec.scheduled, settings.compress is not None
        if spec.scheduled:
            method, topology = job.method(settings), job.topology(self.exchange, settings)
            topology.confirm_samples = self._confirm_samples
            self.schedule = Schedule(method, topology, given_params)
            if spec.own:
                for name, value in arguments_of(method).items():
                    self.options[f"params[{name!r}]"] = repr(value)
        else:
            self.schedule = NoSchedule(self.exchange, job.layout, settings)
        # Such a method runs on stand-ins for entries like −inf, so the ranks' must be the same.
        self._sets_extremes_aside = not (spec.own or self.schedule.compiled)
        self.check = MismatchCheck(world, spec.scheduled)
        resources.callback(self.check.free)
        if not world.alone:
            watchdog = resources.enter_context(watch(world, settings.timeout))
            resources.enter_context(watchdog.following(self._pulse, self._stall))
        return problem.graph.notes if problem else ()

    def _close_at_exit(self) -> None:
        """A rank whose program ends with its Gossip open has left it, and the others must know."""
        if not self.world.mpi.Is_finalized():
            self.close()

    def _pulse(self) -> object:
        """A sign of life for the watchdog, which enforces `timeout` when this stops changing.

        While the rank waits in a call, it changes only with progress. In the user's own code it is
        the time, so that long work there never counts as a stall.
        """
        if self.schedule.waiting or self.check.waiting_in:
            counts = self.exchange.meter.counts
            moved = counts if self.in_lockstep else counts[:, MESSAGES]
            return self.world.progress(), self.schedule.done, int(moved.sum())
        return time.monotonic()

    def _stall(self) -> str:
        """The end of the watchdog's message: where this rank is stuck, and what to do."""
        return (
            f"in the {self.check.waiting_in or 'step'} of a Gossip; another rank has stopped, "
            "or waits in a call of its own: look there, or raise timeout"
        )

    def _confirm_samples(self, digest: int) -> bool:
        """Compares a digest of this rank's samples with those of the other ranks."""
        began = time.perf_counter()
        fault = "the sampler gave different edges on different ranks; draw only from its rng"
        agreed = self.check.agree_soon(digest, fault)
        self._charge_comparison(MONITOR, began)
        return agreed

    def _charge_comparison(self, phase: int, began: float) -> None:
        """Charges the meter for a comparison of digests, as one small allreduce."""
        if not self.world.alone:
            neighbours = chain_neighbours(range(self.world.size), self.world.rank)
            self.exchange.meter.charge_collective(phase, began, _DIGEST_BYTES, neighbours)

    def require_open(self) -> None:
        if self.closed:
            raise InputError("this Gossip is closed; use it inside its `with` block")

    def catch_up(self) -> None:
        """Waits for the steps that were started."""
        started, self.last_started = self.last_started, None
        if started:
            started.result()

    def claims_of(self, arrays: Arrays, iterations: object = 1) -> list[Claim]:
        """All that must be the same on every rank, for a step on these arrays."""
        claims = [(form, SAME) for form in (*arrays.forms, f"arrays for {iterations} iterations")]
        for place in sorted(arrays.frozen):
            cure = "every rank must freeze the same parameters, at the same step"
            claims.append((f"frozen {arrays.floats[place].describe()}", cure))
        if self._sets_extremes_aside:
            for place, checksum in arrays.extremes().items():
                given = f"infinite, NaN or nearly overflowing entries (checksum {checksum:x})"
                cure = (
                    "the ranks have them in different places, and this method can keep only those "
                    "that all share: look for a rank that has diverged, or leave those arrays out"
                )
                claims.append((f"{given} among {arrays.floats[place].describe()}", cure))
        return claims

    def require_same(self, call: str, claims: list[Claim], usable: bool = True) -> None:
        """Collective. Raises InputError on every rank unless all make the same claims.

        A rank whose arguments are not `usable` at all says why, as its one claim.
        """
        self.catch_up()
        began = time.perf_counter()
        answers = self.check.meet(call, (claims, usable))
        self._charge_comparison(SCHEDULE, began)
        if usable and len(answers) == 1:  # `meet` gives a single answer if all the ranks agree
            return
        # Row i has every rank's i-th claim. The first row in which they differ is reported.
        rows = list(zip_longest(*(theirs for theirs, _ in answers), fillvalue=("no more", "")))
        row = next((row for row in rows if len(set(row)) > 1), rows[0])
        # The cure for unusable arguments comes first, as those would explain any other difference.
        cures = [theirs[0][1] for theirs, is_usable in answers if not is_usable]
        cures += [cure for _, cure in row if cure]
        # Each distinct claim is told once, with the first rank that made it.
        gave = [f"rank {row.index(claim)} gave {claim[0]}" for claim in dict.fromkeys(row)]
        raise_on_every_rank(InputError(f"{', and '.join(gave[:4])}; {cures[0]}"))

    def close(self) -> None:
        """Collective. The ranks meet first, as a started step may be one that can never end."""
        if self.closed:
            return
        self.check.meet(CLOSING, None)
        self.check.waiting_in = CLOSING
        try:
            with self.world.guard():
                for finish in list(self.unfinished):
                    finish()
        finally:
            self.closed = True
            self.unfinished.clear()
            self._resources.close()
        if self.world.is_root and self.in_lockstep:
            self.schedule.warn_of_unused_options()
