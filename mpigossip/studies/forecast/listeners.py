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
        self.creation = np.zeros_like(self.counts[0])  # of sub-communicators, which is kept apart
        self._calls = core.CallCounter(cluster.ranks)

    def feed(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        counts = self._calls.count(table, is_trade), len(table), table[:, SIZE].sum()
        self.counts[phase, [CALLS, MESSAGES, BYTES]] += counts

    def broadcast(self, phase: int, size: int) -> None:
        self.counts[phase] += (self.ranks, self.ranks, 0, (self.ranks - 1) * size, self.ranks - 1)

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        _, _, ranks, sizes, calls = sums.T
        messages = 2 * (ranks - 1)
        counts = self.creation if phase == COMMUNICATORS else self.counts[phase]
        counts += (ranks @ calls, ranks @ calls, 0, messages @ sizes, messages.sum())

    def totals(self, iterations: range, size: float, phase: int = AVERAGE) -> None:
        calls, messages = self.ranks * len(iterations), 2 * (self.ranks - 1) * len(iterations)
        self.counts[phase] += (calls, calls, 0, messages * size, messages)


class Timer:
    """The monitor holds all ranks between windows, so each window begins on an idle network."""

    def __init__(self, cluster: Cluster) -> None:
        self.owner, self.ranks, self.lacks_solves = cluster.owner, cluster.ranks, False
        self.effort = 0
        # A sample makes more sub-communicators than as many iterations of a long run. So it is
        # held to the run's own mean, in the messages of an iteration.
        self.most_creation = np.inf
        self.allreduce: str | None = None  # the algorithm that the clock chose for a total
        self._cluster, self._planning = cluster, 0.0
        self._tables: list[Offsets] = []
        self._windows: list[Offsets] = []
        self._held = 0.0  # the seconds of those

    def feed(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        if len(table) and table[0, ITERATION] < 0:
            self._planning += self.seconds_of(table)
        elif len(table):
            table[:, STEP] += self._tables[-1][-1, STEP] + 1 if self._tables else 0
            self._tables.append(table)

    def broadcast(self, phase: int, size: int) -> None:
        self._planning += self.seconds_of(collectives.broadcast(self.ranks, size))

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        if phase == COMMUNICATORS and len(sums):
            iterations, _, ranks, _, _ = sums.T
            share = self.most_creation * (np.ptp(iterations) + 1) / (2 * (ranks - 1).sum())
            is_kept = np.diff(np.rint(min(1, share) * np.arange(len(sums) + 1))) > 0
            sums = sums[is_kept].repeat(_ALLREDUCES_TO_CREATE, axis=0)
        if len(sums):
            self.feed(phase, collectives.allreduces(sums, members, self._cluster.allreduce_rounds))

    def totals(self, iterations: range, size: int) -> None:
        """On described links it is the quickest algorithm, as in a run. Else it is MPI's usual."""
        numbers = np.array(iterations)
        if isinstance(self._cluster.network, Hosts):
            sums = np.column_stack(np.broadcast_arrays(numbers, 0, self.ranks, size, 1))
            self.allreduces(AVERAGE, sums, np.arange(self.ranks))
        else:
            self.feed(AVERAGE, one_step(numbers, EVERYONE, EVERYONE, size))

    def end_window(self, window: range, part: range) -> Floats:
        """The seconds of its iterations, and those of its planning. Only `part` has been told."""
        table = np.concatenate([_NO_MESSAGES, *self._tables])
        table = table[np.argsort(table[:, ITERATION], kind="stable")]
        seconds = self.seconds_of(table, computing=True)
        if part != window:  # iterations overlap, so the later ones add less than the first did
            half = part[len(part) // 2 :]
            pace = seconds - self.seconds_of(table[table[:, ITERATION] < half[0]], computing=True)
            seconds += max(0, pace) / len(half) * (len(window) - len(part))
        else:
            self._windows.append(table)
            self._held += seconds
        planning, self._planning, self._tables = self._planning, 0.0, []
        return np.array([seconds, planning])

    def unheld_share(self) -> float:
        """Of the windows' seconds, what they would take if no rank waited for the monitor."""
        if len(self._windows) < 2 or not self._held:
            return 1.0
        return self.seconds_of(np.concatenate(self._windows), computing=True) / self._held

    def seconds_of(self, table: Offsets, computing: bool = False) -> float:
        clock = self._cluster.clock_after(table, computing)
        timing = clock.finish()
        self.effort += clock.effort
        self.allreduce = timing.allreduce or self.allreduce
        return timing.seconds
