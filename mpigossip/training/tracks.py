"""What scheduled and asynchronous steps have in common."""

from abc import ABC, abstractmethod
from types import MappingProxyType
from typing import TypedDict, cast

import _mpigossip as core

from mpigossip.engine.views import Views
from mpigossip.methods.base import State


class SavedTrack(TypedDict):
    position: int
    state: State
    began: int  # the Gossip's iteration at which the method was started
    initial: State  # what a user's `start` was given
    kept: list[str]  # the entries that are still the arrays that `start` left
    views: list[Views]  # how the others share memory


class Track(ABC):
    """The course of one set of arrays through a Gossip's iterations, with the method's state."""

    position = 0  # the iterations that these arrays have had
    state = cast(State, MappingProxyType({}))  # it stays empty if the method keeps nothing
    depends_on_history = False  # other arrays, given in turn with these, would need their own track

    @abstractmethod
    def run(self, chunks: list[core.Chunk], count: int, bound: bool) -> None:
        """Runs the Gossip's next iterations, in place."""

    def save(self) -> SavedTrack:
        return SavedTrack(
            position=self.position, state=dict(self.state), began=0, initial={}, kept=[], views=[]
        )

    def restore(self, saved: SavedTrack) -> None:
        """Collective. The course must be restored next."""
        self.position = saved["position"]

    def settle(self) -> None:  # noqa: B027
        """Collective. Takes the last messages. The next `run` adds them to the arrays."""


class Course(ABC):
    """The one sequence of iterations that all steps of a Gossip go along."""

    in_lockstep = True  # every rank runs every iteration
    # The method runs on stand-ins for entries such as −inf, so all ranks must have the same ones.
    sets_extremes_aside = False

    def __init__(self) -> None:
        self.done = 0
        self.first = self.stop = 0  # of the iterations that have been planned
        self.waiting = False  # inside a step that may wait for another rank

    @abstractmethod
    def new_track(self, chunks: list[core.Chunk]) -> Track:
        """Not collective, but every rank must make the same tracks in the same order."""

    def restore(self, done: int, first: int, stop: int) -> None:
        """Collective. Goes to this iteration, and plans its window."""
        self.done, self.first, self.stop = done, first, stop

    def notes(self) -> list[str]:
        """What the user should be told at the end."""
        return []
