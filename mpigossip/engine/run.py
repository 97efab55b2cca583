"""The three parts of a run: its shared facts, the driver that iterates, and the observers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from mpigossip.engine.job import Job
from mpigossip.engine.method_state import MethodState
from mpigossip.engine.monitor import Monitor
from mpigossip.engine.watchdog import Watchdog
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats, Offsets, Summary

if TYPE_CHECKING:
    from mpigossip.engine.units import Units
    from mpigossip.problem.problem import Problem
    from mpigossip.results.checkpoint import Checkpoint


@dataclass(eq=False)
class Run:
    """One run of a method on a job, as one rank sees it. Building it is collective."""

    job: Job
    settings: Settings
    exchange: Exchange
    watchdog: Watchdog
    should_stop: Callable[[], bool]
    verbose: bool  # whether this rank prints the progress
    check_every_step: bool  # of a user's method, and not only the first
    resumed: Checkpoint | None  # on rank 0

    # The driver keeps these up to date.
    state: MethodState = field(init=False)
    monitor: Monitor = field(init=False)
    error: float = 0.0
    survivors: tuple[Problem, Units] | None = None  # what is left of the job, if ranks may be lost

    def __post_init__(self) -> None:
        self.world, self.meter = self.job.world, self.exchange.meter
        self.spec, self.reference = spec_for(self.settings), self.job.reference(self.settings)
        self.resumed_at: int | None = self.world.share(
            self.resumed.iteration if self.resumed else None
        )
        self.iteration = self.resumed_at or 0
        self.observers: list[Observer] = []
        # As the run ends, the driver and the observers add their parts of the result on rank 0.
        self.summary: Summary = {}
        self.trace: dict[str, Array] = {}
        self.tables: dict[str, Any] = {}  # further attributes of the Result
        self.notes: list[str] = []

    def notify(self, window: Window) -> None:
        """Collective, while the meter is stopped."""
        for observer in self.observers:
            observer.after_window(window)

    @contextmanager
    def rank_0_at_work(self) -> Iterator[None]:
        """Collective. The others wait for it after this block, so that their wait is not timed."""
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
    """A stretch of iterations that is over. The first window of a run is empty."""

    iterations: range
    copies: list[Copy] = field(default_factory=list)  # that the observers have asked for
    is_due: bool = False  # some observer's time has come, on some rank
    seconds: float = 0.0
    bytes_sent: float = 0.0  # by all the ranks, in this job so far
    # These have a column for each iteration.
    sums: Floats = field(init=False)  # the squared error, and then any rise of the dual objective
    node_bytes: Offsets = field(init=False)  # that this rank's nodes had sent by then


class Observer:
    """Follows a run from outside the meter. Every rank has one, and its calls are collective."""

    needs_log = False  # whether the topology must log the method's calls
    longest_seconds = math.inf  # that it can bear a window to take

    def __init__(self, run: Run) -> None:
        self.run = run

    def longest_window(self) -> float:
        """The most iterations that the next window may have."""
        return math.inf

    def wanted_copies(self, iterations: range) -> list[int]:
        """The counts of iterations, within this window, after which it needs the values."""
        return []

    def is_due(self) -> bool:
        """The ranks' clocks differ, so they vote. The window tells if any rank has said yes."""
        return False

    def after_window(self, window: Window) -> None:
        pass

    def save(self) -> Summary:
        """Its fields of a `Checkpoint`. It finds them again in `run.resumed`."""
        return {}

    def finish(self, world: World) -> None:
        """Adds its part of the result to the run, on the root of the ranks that are left."""


class Driver(ABC):
    """Takes a run through its iterations. Building one gives each rank its values."""

    outlives_ranks = False  # then each call gets the world of the ranks that are still alive

    def __init__(self, run: Run) -> None:
        self.run = run

    def pulse(self) -> object:
        """A value that changes as long as the run makes progress. Another thread calls it."""
        return self.run.iteration

    @abstractmethod
    def iterate(self, world: World) -> str | None:
        """Collective. Returns why the run ended, or None if it must go on with fewer ranks."""

    @abstractmethod
    def gather(self, world: World) -> dict[str, Array]:
        """Collective. On the root, it returns the whole final state."""
