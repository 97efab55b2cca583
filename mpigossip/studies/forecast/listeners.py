"""Two listeners to the messages between ranks: one counts as the meter does, and one times."""

import _mpigossip as core
import numpy as np

from mpigossip.exchange.meter import AVERAGE, BYTES, CALLS, COMMUNICATORS, MESSAGES
from mpigossip.links.messages import ITERATION, SIZE, STEP, one_step
from mpigossip.studies.forecast import collectives
from mpigossip.studies.forecast.cluster import EVERYONE, Cluster, Hosts
from mpigossip.support.arrays import Array, Floats, Offsets

_ALLREDUCES_TO_CREATE = 3  # a sub-communicator: MPI agrees on its id, and our ranks on its slot
_NO_MESSAGES = one_step(0, [], [], 0)


class Tally:
    """`counts` is as the meter's, with a last column for the fewest messages in collectives."""

    def __init__(self, cluster: Cluster) -> None:
        self.owner, self.ranks, self.lacks_solves = cluster.owner, cluster.ranks, False
        self.counts = np.zeros((len(core.PHASES), len(core.COUNTS) + 1))
        self._calls = core.CallCounter(cluster.ranks)

    def feed(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        counts = self._calls.count(table, is_trade), len(table), table[:, SIZE].sum()
        self.counts[phase, [CALLS, MESSAGES, BYTES]] += counts

    def broadcast(self, phase: int, size: int) -> None:
        self.counts[phase] += (self.ranks, self.ranks, 0, (self.ranks - 1) * size, self.ranks - 1)

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        _, _, ranks, sizes, calls = sums.T
        messages = 2 * (ranks - 1)
        self.counts[phase] += (ranks @ calls, ranks @ calls, 0, messages @ sizes, messages.sum())

    def totals(self, iterations: range, size: float, phase: int = AVERAGE) -> None:
        calls, messages = self.ranks * len(iterations), 2 * (self.ranks - 1) * len(iterations)
        self.counts[phase] += (calls, calls, 0, messages * size, messages)


class Timer:
    """The monitor holds all ranks between windows, so each window begins on an idle network."""

    def __init__(self, cluster: Cluster) -> None:
        self.owner, self.ranks, self.lacks_solves = cluster.owner, cluster.ranks, False
        self.effort = 0
        self.allreduce: str | None = None  # the algorithm that the clock chose for a total
        self._cluster, self._planning = cluster, 0.0
        self._tables: list[Offsets] = []
        self._windows: list[Offsets] = []
        self._seconds: list[float] = []

    def feed(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        if len(table) and table[0, ITERATION] < 0:
            self._planning += self.seconds_of(table)
        elif len(table):
            table[:, STEP] += self._tables[-1][-1, STEP] + 1 if self._tables else 0
            self._tables.append(table)

    def broadcast(self, phase: int, size: int) -> None:
        self._planning += self.seconds_of(collectives.broadcast(self.ranks, size))

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        if len(sums):
            sums = sums.repeat(_ALLREDUCES_TO_CREATE if phase == COMMUNICATORS else 1, axis=0)
            self.feed(phase, collectives.allreduces(sums, members, self._cluster.allreduce_rounds))

    def totals(self, iterations: range, size: int) -> None:
        """On described links it is the quickest algorithm, as in a run. Else it is MPI's usual."""
        numbers = np.array(iterations)
        if isinstance(self._cluster.network, Hosts):
            sums = np.column_stack(np.broadcast_arrays(numbers, 0, self.ranks, size, 1))
            self.allreduces(AVERAGE, sums, np.arange(self.ranks))
        else:
            self.feed(AVERAGE, one_step(numbers, EVERYONE, EVERYONE, size))

    def end_window(self) -> Floats:
        """The seconds of its iterations, and those of its planning."""
        table = np.concatenate([_NO_MESSAGES, *self._tables])
        self._windows.append(table[np.argsort(table[:, ITERATION], kind="stable")])
        self._seconds.append(self.seconds_of(self._windows[-1], computing=True))
        planning, self._planning, self._tables = self._planning, 0.0, []
        return np.array([self._seconds[-1], planning])

    def unheld_share(self) -> float:
        """Of the windows' seconds, what they would take if no rank waited for the monitor."""
        if len(self._windows) < 2 or not any(self._seconds):
            return 1.0
        return self.seconds_of(np.concatenate(self._windows), computing=True) / sum(self._seconds)

    def seconds_of(self, table: Offsets, computing: bool = False) -> float:
        clock = self._cluster.clock_after(table, computing)
        timing = clock.finish()
        self.effort += clock.effort
        self.allreduce = timing.allreduce or self.allreduce
        return timing.seconds
