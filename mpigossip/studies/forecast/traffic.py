"""Counts and times what the ranks would send in a run, window by window.

The run is followed twice: to count as the meter does, and then to time, which takes longer. If a
pass cannot afford all of the run, it takes a sample of windows that are spread over it.

The work of a pass is counted and not timed, so that this machine's load changes no forecast. The
unit of that `effort` is the listing of one message.
"""

import math
from collections.abc import Iterable
from itertools import chain, count, islice, pairwise, starmap
from typing import Any, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.engine.windows import monitored_numbers
from mpigossip.exchange.meter import AVERAGE, BYTES, CALLS, COMMUNICATORS, MESSAGES, MONITOR
from mpigossip.links.libraries import Kind, joined, sums_table
from mpigossip.links.messages import ITERATION, SIZE, one_step
from mpigossip.network.primitives.base import spans
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.studies.forecast.cluster import GRADIENTS, TOTAL, Cluster, Hosts
from mpigossip.studies.forecast.serial import Calls, Serial, plan_windows
from mpigossip.support.arrays import Array, Offsets

_CALL_EFFORT, _WINDOW_EFFORT = 500, 1000
_CLOCK_EFFORT = 10  # timing takes so many times as long as listing
_LEAST_PLAN_EFFORT = 2**19  # that one window may take, whatever the budget
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, however many are taken


class Seconds(NamedTuple):
    """The fields are keys of a forecast's row."""

    gossip_seconds: float = 0.0
    planning_seconds: float = 0.0
    monitor_seconds: float = 0.0  # its allreduces, and the waiting for them
    seconds_from: str = "all"
    allreduce: str | None = None  # the algorithm that the link model chose for a total


class Cost(NamedTuple):
    counts: Array  # as a Listener has them
    windows: int = 0
    planned_edges: int = 0  # that the busiest rank holds for an iteration
    all_counted: bool = True
    lacks_solves: bool = False  # of a dual step on cycles that span ranks
    seconds: Seconds = Seconds()


class Listener:
    """A RankListener. It counts what it hears as the meter would."""

    def __init__(self, cluster: Cluster) -> None:
        self.owner, self.ranks, self.lacks_solves = cluster.owner, cluster.ranks, False
        self.cluster = cluster
        self._calls = core.CallCounter(
            self.ranks, cluster.ranks_per_host, cluster.library.piece_bytes
        )
        # For each phase: the meter's columns, and then the fewest messages inside its collectives.
        self.counts = np.zeros((len(core.PHASES), len(core.COUNTS) + 1))
        self.creations = np.zeros_like(self.counts[0])  # of sub-communicators, counted apart
        self.workload = 0  # about as many messages and gradients as a clock would be given

        # Once it is `timing`, it times the planning, and keeps the iterations for a clock.
        self.timing = False
        self.creation_rate = math.inf  # the most calls to keep for new sub-communicators
        self.planning_seconds = 0.0
        self.tables: list[Offsets] = []
        self.workers: list[Array] = []  # for the rows of GRADIENTS

    def send(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        calls, messages = self._calls.count(table, is_trade)
        self.counts[phase, [CALLS, MESSAGES, BYTES]] += calls, messages, table[:, SIZE].sum()
        self.workload += len(table)
        if self.timing and len(table):
            if table[0, ITERATION] < 0:
                self.planning_seconds += self.cluster.time(table).seconds
            else:
                self.tables.append(table)

    def broadcast(self, phase: int, size: int) -> None:
        self.counts[phase] += _collective_counts(self.ranks, self.ranks - 1, size)
        if self.timing:
            self.planning_seconds += self.cluster.seconds_of("broadcast", size)

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        iterations, _, ranks, sizes, calls = sums.T
        counts = self.creations if phase == COMMUNICATORS else self.counts[phase]
        counts += np.sum(_collective_counts(ranks * calls, 2 * ranks - 2, sizes), axis=1)
        self.workload += 8 * ranks.sum()
        if self.timing and len(sums):
            cluster = self.cluster
            kind: Kind = "allreduce"
            if phase == COMMUNICATORS:
                share = self.creation_rate * (np.ptp(iterations) + 1) / (ranks @ calls)
                kind, sums = "creation", sums[np.arange(1, len(sums) + 1) * _GOLDEN % 1 < share]
            self.tables.append(
                sums_table(cluster.library, kind, sums, members, cluster.ranks_per_host)
            )

    def totals(self, iterations: range, size: int) -> None:
        """On described links they take the quickest algorithm, as they do in a run."""
        if self.timing and not isinstance(self.cluster.network, Hosts):
            self.tables.append(one_step(iterations, TOTAL, 0, size))
        else:
            sums = np.column_stack(np.broadcast_arrays(iterations, 0, self.ranks, size, 1))
            self.allreduces(AVERAGE, sums, np.arange(self.ranks))

    def gradients(self, iterations: range, nodes: Offsets) -> None:
        if self.cluster.times_gradients:
            self.workload += len(iterations) * (len(nodes) + _CALL_EFFORT // _CLOCK_EFFORT)
            if self.timing:
                self.tables.append(one_step(iterations, GRADIENTS, 0, len(self.workers)))
                self.workers.append(self.owner[nodes].astype(np.int64))


def _collective_counts(calls: Any, messages: Any, size: Any) -> tuple[Any, ...]:
    """A row of counts, for a collective that must send its `size` bytes in so many `messages`."""
    return calls, calls, 0 * calls, messages * size, messages


class _Windows:
    """The windows of a run, from their first iterations. `effort` is that of one iteration."""

    def __init__(self, growing: list[int], steady: range, budget: int, effort: int) -> None:
        self.iterations, self.budget = steady.stop, budget
        self.number, self._starts = len(growing) + len(steady), (growing, steady, [steady.stop])
        self.mean_length = round(self.iterations / self.number)
        affordable = max(budget // 2, _LEAST_PLAN_EFFORT) // effort
        self._length = max(1, min(self.mean_length, affordable))  # of a window in a sample
        room = self.iterations - self._length + 1
        self._samples = (int(k * _GOLDEN % 1 * room) for k in count())

    def choose(self, each: int, per_window: int) -> tuple[Iterable[range], bool]:
        """For these efforts of an iteration and of a window. Also says whether they are all."""
        if self.iterations * each + self.number * per_window <= self.budget or self.iterations <= 2:
            return starmap(range, pairwise(chain(*self._starts))), True
        starts = islice(self._samples, max(1, self.budget // (self._length * each + per_window)))
        return (range(start, start + self._length) for start in starts), False


def follow(
    serial: Serial, run: Settings, calls: Calls, cluster: Cluster, iterations: int, budget: int
) -> Cost:
    """Each of the two passes may take about the effort `budget`."""
    topology, listener = serial.topology(run), Listener(cluster)
    counts = listener.counts
    if not iterations:
        return Cost(counts)
    effort = _listing_effort(calls, topology)
    planned, growing, steady = plan_windows(topology, cluster, serial.problem.dim, iterations)
    windows = _Windows(growing, steady, budget, effort)

    chosen, all_counted = windows.choose(effort, _WINDOW_EFFORT)
    done, created = 0, []
    for window in chosen:
        topology.begin_window(window.start, len(window))
        for half in window[: len(window) // 2], window[len(window) // 2 :]:
            _tell(listener, topology, calls, half)
            created.append(listener.creations[CALLS])
        done += len(window)
    # Sets of ranks recur, so the sub-communicators to be made grow as a power of the iterations.
    halfway, scale = created[len(created) // 2 - 1], iterations / done
    power = min(1, math.log2(created[-1] / halfway)) if halfway else 1
    counts = scale * counts
    counts[COMMUNICATORS] += scale**power * listener.creations
    size = 8 * monitored_numbers(iterations, topology.with_duals)
    size += 8 * monitored_numbers(0, False) * (windows.number - 1)
    counts[MONITOR] = _collective_counts(
        cluster.ranks, 2 * cluster.ranks - 2, size / windows.number
    )
    counts[MONITOR] *= windows.number

    effort += int(_CLOCK_EFFORT * listener.workload / done)
    if all_counted:  # begin again, with no sub-communicator cached
        topology = serial.topology(run)
    listener.timing, listener.creation_rate = True, scale**power * created[-1] / iterations
    seconds = _time(listener, topology, calls, windows, effort)
    return Cost(
        np.rint(counts), windows.number, planned, all_counted, listener.lacks_solves, seconds
    )


def _time(
    listener: Listener, topology: Topology, calls: Calls, windows: _Windows, effort: int
) -> Seconds:
    """The monitor holds all the ranks between windows, so each begins on an idle network."""
    cluster, tables, done = listener.cluster, [], 0
    chosen, is_whole = windows.choose(effort, _CLOCK_EFFORT * _WINDOW_EFFORT)
    if is_whole:  # only a sample finds too few sub-communicators cached
        listener.creation_rate = math.inf
    timed = extended = summing = cluster.effort = 0.0
    for window in chosen:
        length = len(window) if is_whole else windows.mean_length  # that it stands for
        part = window if is_whole else window[: max(2, windows.budget // effort)]
        topology.begin_window(window.start, len(window))
        _tell(listener, topology, calls, part)
        table, listener.tables = joined(listener.tables), []
        tables.append(table := table[np.argsort(table[:, ITERATION], kind="stable")])
        timing = cluster.time(table, listener.workers)
        timed += timing.seconds
        if len(part) < length:  # iterations overlap, so the rest go at the pace of its later half
            later = part[len(part) // 2 :]
            before = cluster.time(table[table[:, ITERATION] < later.start], listener.workers)
            extended += max(0, timing.seconds - before.seconds) * (length - len(part)) / len(later)
        numbers = monitored_numbers(length, topology.with_duals)
        summing += cluster.seconds_of("allreduce", 8 * numbers)
        done += length
        if cluster.effort > 2 * windows.budget:  # links that many messages share are slow to model
            break
    waiting = 0.0  # for the monitor: the time that would be saved if no rank were held
    if len(tables) > 1:
        timing = cluster.time(np.concatenate(tables), listener.workers)
        waiting = (timed - timing.seconds) * (windows.number - 1) / (len(tables) - 1)
    return Seconds(
        gossip_seconds=(timed + extended) * windows.iterations / done - waiting,
        planning_seconds=listener.planning_seconds * windows.number / len(tables),
        monitor_seconds=max(0, waiting) + summing * windows.number / len(tables),
        seconds_from="all" if is_whole and done == windows.iterations else "sample",
        allreduce=timing.allreduce,
    )


def _tell(listener: Listener, topology: Topology, calls: Calls, iterations: range) -> None:
    """Has the primitives tell what they do in these iterations of the topology's window."""
    steps = calls.steps
    for stretch in spans(iterations, len(iterations) if len(steps) == 1 else 1):
        for call in calls.start if stretch.start == 0 else ():
            topology[call.primitive].tell_ranks(listener, call, range(1))
        for call in steps[stretch.start % len(steps)]:
            topology[call.primitive].tell_ranks(listener, call, stretch)


def _listing_effort(calls: Calls, topology: Topology) -> int:
    """The mean of an iteration."""
    effort = 0
    for call in chain(*calls.steps):
        primitive = topology[call.primitive]
        effort += primitive.listing_effort(call)
        if len(calls.steps) > 1:  # then each iteration is listed by itself
            effort += _CALL_EFFORT + primitive.most_messages()
    return 1 + effort // len(calls.steps)
