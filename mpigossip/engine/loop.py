"""What the life cycle of a run asks of its loop, and what it gives it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from mpigossip.engine.progress import Progress
from mpigossip.engine.setup import Setup
from mpigossip.engine.watchdog import Watchdog
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.world import World
from mpigossip.methods.registry import spec_for
from mpigossip.options.table import Settings

if TYPE_CHECKING:
    from mpigossip.engine.assemble import Ending
    from mpigossip.results.checkpoint import Checkpoint
    from mpigossip.results.cost import Reading

T = TypeVar("T")


@dataclass(frozen=True)
class Controls:
    """How the caller steers a run."""

    watchdog: Watchdog
    should_stop: Callable[[], bool]
    progress: bool  # whether to print it
    checked: bool  # whether every step of a user's method is checked, and not only the first
    resumed: Checkpoint | None  # on rank 0


class Loop(ABC):
    """Building one is collective, and gives each rank its values."""

    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, controls: Controls
    ) -> None:
        self.setup, self.exchange, self.settings = setup, exchange, settings
        self.world, self.controls, self.spec = setup.world, controls, spec_for(settings)
        self.reference = setup.reference(settings)
        self._progress: Progress | None = None

    @abstractmethod
    def pulse(self) -> object:
        """A value that changes as long as the run makes progress. Another thread calls it."""

    @abstractmethod
    def whereabouts(self) -> str:
        """Where the run is, for the message of a timeout."""

    def persevere(self, attempt: Callable[[World], T]) -> T:
        """Collective. A loop that outlives the death of a rank tries again on the survivors."""
        return attempt(self.world)

    @abstractmethod
    def iterate(self, world: World) -> str | None:
        """Collective. Returns why the run ended, or None if it must go on with fewer ranks."""

    @abstractmethod
    def gather(self, world: World) -> None:
        """Collective. Brings the final state to the world's root."""

    @abstractmethod
    def end(self, reason: str, readings: list[Reading]) -> Ending:
        """On that root."""

    def report(self, iteration: int, error: float) -> None:
        if self.controls.progress and self.world.is_root:
            self._progress = self._progress or Progress(self.settings, iteration, error)
            self._progress.update(iteration, error)
