"""How many iterations are sampled, planned and monitored together."""

from typing import NamedTuple

# A window's buffers take about 60 bytes for each edge that a rank holds, so these bound them.
USUAL_EDGES = 2**18
MOST_EDGES = 2**22
USUAL_OPERATIONS = 2**26  # a fraction of a second, so that progress and signals are heeded
MOST_OPERATIONS = 2**30


class Tally(NamedTuple):
    """What the ranks sum after a window besides its errors, and in the same collective."""

    bytes_sent: float
    stop_votes: float
    due_votes: float
    seconds_each: float  # of the last window's iterations, as a mean over the ranks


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
        """An iteration draws `sampled` of the graph's `edges` at most. The busiest rank holds
        `held` of those, and updates `operations` values.
        """
        if asked is not None:
            size = max(
                1, min(asked, MOST_EDGES // max(1, held), MOST_OPERATIONS // max(1, operations))
            )
            return cls(size, size, size)
        longest = min(
            32768 if ranks == 1 else 2048,
            USUAL_EDGES // max(1, held),
            USUAL_OPERATIONS // max(1, operations),
        )
        worthwhile = max(1, min(64, longest // 8))
        # A run is seldom over before it has had the time to sample each edge once.
        first = min(worthwhile, edges // sampled) if sampled else 1
        return cls(max(1, first), worthwhile, max(1, longest))

    def at(self, iteration: int, last: int | None = None, most: int | None = None) -> range:
        """The window that begins there. It goes no further than `last`, nor `most` iterations."""
        usual = max(self.first, min(iteration, self.worthwhile), iteration // 4)
        stop = iteration + min(usual, self.longest, most or self.longest)
        return range(iteration, stop if last is None else min(stop, last))
