"""What scheduled and asynchronous steps have in common."""

from abc import ABC, abstractmethod

import _mpigossip as core

from mpigossip.methods.base import State


class Track(ABC):
    """The course of one set of arrays through a Gossip's iterations, with the method's state."""

    position = 0  # the iterations that these arrays have had
    began = 0  # the Gossip's iteration at which the method was started on them

    @property
    @abstractmethod
    def state(self) -> State:
        """What the method keeps between steps. It is empty if the method keeps nothing."""

    @property
    def depends_on_history(self) -> bool:
        """Whether other arrays, given in turn with these, would need a track of their own."""
        return True

    @abstractmethod
    def run(self, chunks: list[core.Chunk], count: int, bound: bool) -> None:
        """Runs the Gossip's next iterations, in place."""

    @abstractmethod
    def restore(self, chunks: list[core.Chunk], state: State) -> None:
        """Collective. Takes a saved state, and leaves the chunks. The course is restored next."""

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
        """Collective."""
        self.done, self.first, self.stop = done, first, stop
