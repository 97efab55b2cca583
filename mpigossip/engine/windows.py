"""How many iterations are sampled, planned and monitored together."""

from typing import NamedTuple

# The bounds on a window. The usual ones hold unless the user asks for a size of window.
# Its buffers take about 60 bytes for each sampled edge that a rank holds, in all its iterations.
USUAL_EDGES = 2**18
MOST_EDGES = 2**22
# The usual number of updated values takes a fraction of a second, so signals are heeded soon.
USUAL_OPERATIONS = 2**26
MOST_OPERATIONS = 2**30


class Tally(NamedTuple):
    """What the ranks sum after a window besides its errors, and in the same collective."""

    bytes_sent: float
    stop_votes: float  # how many ranks ask to stop
    due_votes: float  # on how many an observer is due
    seconds_each: float  # that an iteration of the window before took, as a mean over the ranks


def monitored_numbers(count: int, with_duals: bool) -> int:
    """How many numbers the ranks sum after a window of `count` iterations."""
    return (2 if with_duals else 1) * count + len(Tally._fields)


class Windows(NamedTuple):
    """The sizes depend on the iteration alone, so the counts of calls can be reproduced.

    The window that overshoots is wasted, so a window is never much longer than the run so far:
    they double from `first` up to `worthwhile`, and then grow as a quarter of the run.
    """

    first: int
    worthwhile: int
    longest: int

    @classmethod
    def choose(
        cls, asked: int | None, edges: int, sampled: int, held: int, operations: int, ranks: int
    ) -> "Windows":
        """The sizes for a run.

        Args:
            asked: The size that the user has given, if any.
            edges: How many the graph has.
            sampled: The most edges that an iteration draws.
            held: The most of those that any one rank holds.
            operations: The most values that any one rank updates in an iteration.
        """
        held, operations = max(1, held), max(1, operations)
        if asked is not None:
            size = max(1, min(asked, MOST_EDGES // held, MOST_OPERATIONS // operations))
            return cls(size, size, size)
        longest = min(
            32768 if ranks == 1 else 2048, USUAL_EDGES // held, USUAL_OPERATIONS // operations
        )
        worthwhile = max(1, min(64, longest // 8))
        # A run is seldom over before it has had the time to sample each edge once.
        first = min(worthwhile, edges // sampled) if sampled else 1
        return cls(max(1, first), worthwhile, max(1, longest))

    def at(self, iteration: int, last: int | None = None, most: int | None = None) -> range:
        """The window that begins at this iteration. It ends by `last`, and has `most` at most."""
        usual = max(self.first, min(iteration, self.worthwhile), iteration // 4)
        stop = iteration + min(usual, self.longest, most or self.longest)
        return range(iteration, stop if last is None else min(stop, last))
