"""The three parts of a run: its shared facts, the driver that iterates, and the observers.

Every rank has a `Run`, a `Driver` and some `Observer`s. The driver works through the iterations in
stretches, called windows. After each it stops the meter, and shows the `Window` to the observers. A
call is "collective" if all the ranks must make it together. runner.py puts the parts together.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from mpigossip.engine.job import Job
from mpigossip.engine.method_state import MethodState
from mpigossip.engine.monitor import History, Monitor, Reference
from mpigossip.engine.watchdog import Watchdog
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings
from mpigossip.results.cost import Reading
from mpigossip.support.arrays import Array, Floats, Offsets, Summary

if TYPE_CHECKING:
    from mpigossip.engine.units import Units
    from mpigossip.problem.problem import Problem
    from mpigossip.results.checkpoint import Checkpoint


@dataclass(eq=False)
class Run:
    """One run of a method on a job, as one rank sees it. Building it is collective.

    The fields from `should_stop` to `resumed` are the arguments of `solve`.

    Attributes:
        reference: What the error is measured against.
        monitor: It says when the run must end.
        iteration: How many iterations are done. The driver keeps it up to date.
        error: The relative error after those. The driver keeps it up to date too.
        resumed_at: The iteration of the checkpoint, on every rank. It is None for a new run.
        earlier_totals: On rank 0, what the meters had counted before the checkpoint.
    """

    job: Job
    settings: Settings
    exchange: Exchange
    watchdog: Watchdog
    should_stop: Callable[[], bool]
    verbose: bool
    check_every_step: bool
    resumed: Checkpoint | None

    state: MethodState = field(init=False)  # only the lockstep driver has one
    # A driver that may lose ranks sets this to the problem of the nodes that are left.
    survivors: tuple[Problem, Units] | None = None

    def __post_init__(self) -> None:
        self.world, self.meter = self.job.world, self.exchange.meter
        self.spec = spec_for(self.settings)
        self.measure_from(self.world.from_root(lambda: self.job.units(self.settings).reference))
        resumed = self.resumed
        self.earlier_totals = resumed.totals if resumed else {}
        self.resumed_at: int | None = None
        if stored := self.world.share(resumed and (resumed.iteration, resumed.monitor)):
            self.resumed_at, history = stored
            self.monitor.history = History(**history)
        self.iteration = self.resumed_at or 0
        self.error = self.monitor.history.error
        self.observers: list[Observer] = []
        # As the run ends, the driver and the observers add their parts of the result on rank 0.
        self.summary: Summary = {}
        self.trace: dict[str, Array] = {}
        self.tables: Summary = {}  # further attributes of the Result
        self.notes: list[str] = []

    def measure_from(self, reference: Reference) -> None:
        """Starts a new monitor, which measures the error against this reference."""
        self.reference = reference
        self.monitor = Monitor(reference, self.settings, self._patience())

    def _patience(self) -> float:
        """For how many iterations the error of a sound method may stand still."""
        settings, graph = self.settings, self.job.layout.overview
        success = 1 - settings.drop  # the chance that an update gets through
        if not self.spec.scheduled and "links" in self.job.inputs:
            success **= 2  # in the model, both the offer and the answer may be lost
        patience = 100.0 * settings.drop_length
        if settings.sampler or not self.spec.scheduled:  # the time to try each edge 20 times
            patience += 20 * (graph.edges / (settings.tau or 1)) / success
        if self.spec.may_not_converge and self.reference.agreement:
            patience += graph.nodes  # such a method may wake one node at a time
        if settings.compress and settings.params:  # a step goes only this share of the way
            patience /= min(1, settings.params["gamma"])
        return patience

    def read_meters(self, world: World) -> list[Reading]:
        """Collective. On the root of `world`, it returns what each of its ranks has metered."""
        return world.collect(Reading.of(self.world.rank, self.meter, self.exchange.undone))

    def notify(self, window: Window) -> None:
        """Collective. Shows the observers a window that is over. The meter must be stopped."""
        for observer in self.observers:
            observer.after_window(window)

    @contextmanager
    def rank_0_at_work(self) -> Iterator[None]:
        """Collective. A block in which rank 0 may work alone for long, without a timeout.

        The other ranks wait for it at the end of the block. Otherwise they would wait inside the
        next window, where the wait would be timed.
        """
        with self.watchdog.relaxed():
            yield
            self.world.barrier()


class Copy(NamedTuple):
    """A rank's values after some iterations, and the gradients that it had taken by then."""

    iteration: int
    x: Floats
    gradients: int


@dataclass
class Window:
    """A stretch of iterations that is over, as the observers see it.

    Before the first step, the lockstep driver shows them a window with no iterations. The drivers
    of events fill in only `iterations`.

    Attributes:
        copies: This rank's values, after the iterations in the observers' `wanted_copies`.
        is_due: Whether `is_due` was true of some observer on some rank, as the window began.
        seconds: How long the window took on this rank.
        bytes_sent: What all the ranks have sent since this job began, without the monitor.
        sums: A column for each iteration, summed over the ranks. The first row is the squared
            error. For a dual method, a second row is the rise of the dual objective.
        node_bytes: After each iteration, the bytes that this rank's nodes had sent in all.
    """

    iterations: range
    copies: list[Copy] = field(default_factory=list)
    is_due: bool = False
    seconds: float = 0.0
    bytes_sent: float = 0.0
    sums: Floats = field(init=False)
    node_bytes: Offsets = field(init=False)


class Observer:
    """Follows a run between its windows, so that its work is not metered.

    Every rank has the same observers, so `after_window`, `save` and `finish` may be collective. A
    subclass overrides only what it needs.
    """

    needs_log = False  # whether the topology must log the method's calls
    longest_seconds = math.inf  # windows shrink until they take no longer than this

    def __init__(self, run: Run) -> None:
        self.run = run

    def longest_window(self) -> float:
        """The most iterations that the next window may have."""
        return math.inf

    def wanted_copies(self, iterations: range) -> list[int]:
        """After which iterations of the coming window it needs a copy of the values.

        Each is a count of iterations done: above `iterations.start`, and `iterations.stop` at most.
        """
        return []

    def is_due(self) -> bool:
        """Whether, by this rank's clock, it is time for it to act after the coming window.

        The ranks' clocks differ, so it must act on `Window.is_due`, which is alike on all.
        """
        return False

    def after_window(self, window: Window) -> None:
        """Takes note of a window. `run.iteration` and `run.error` are those at its end."""

    def save(self) -> Summary:
        """Returns its fields of a `Checkpoint`. After a resume, they are in `run.resumed`."""
        return {}

    def finish(self, world: World) -> None:
        """Adds its part of the result to the run. `world` has the ranks that are still alive."""


class Driver(ABC):
    """Takes a run through its iterations. Building one gives each rank its values."""

    outlives_ranks = False  # if it does, each call gets the world of the ranks still alive

    def __init__(self, run: Run) -> None:
        self.run = run

    def pulse(self) -> object:
        """A value that keeps changing while the run makes progress. The watchdog reads it."""
        return self.run.iteration

    @abstractmethod
    def iterate(self, world: World) -> str | None:
        """Collective. Returns why the run ended, or None if it must go on with fewer ranks."""

    @abstractmethod
    def gather(self, world: World) -> dict[str, Array]:
        """Collective. On the root, it returns the method's final arrays for the whole graph."""
