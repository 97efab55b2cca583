"""Counts and times what the ranks would send in a run, window by window.

The method first runs in this one process, to show which primitives it calls. Those primitives then
tell a `Listener` what the ranks would send for them.

The run is followed twice: to count as the meter does, and then to time, which takes longer. If a
pass cannot afford all of the run, it takes a sample of windows that are spread over it. The work of
a pass is counted and not timed, so that this machine's load changes no forecast. The unit of that
`effort` is the listing of one message.
"""

import math
from collections.abc import Iterable
from itertools import chain, pairwise, starmap
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.method_state import MethodState
from mpigossip.engine.windows import Windows, monitored_numbers
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import AVERAGE, BYTES, CALLS, COMMUNICATORS, MESSAGES, MONITOR
from mpigossip.links.libraries import joined
from mpigossip.links.messages import ITERATION, SIZE, one_step
from mpigossip.methods.registry import spec_for
from mpigossip.network.plan import edges_per_rank
from mpigossip.network.primitives.base import Call, spans
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.studies.forecast.cluster import GRADIENTS, TOTAL, Cluster, Hosts
from mpigossip.support.arrays import Array, Offsets

# The counts have the meter's columns, and then this last one: the fewest messages that could be
# sent inside the collectives.
INNER_MESSAGES = -1
_CALL_EFFORT, _WINDOW_EFFORT = 500, 1000
_CLOCK_EFFORT = 10  # timing takes so many times as long as listing
_LEAST_PLAN_EFFORT = 524_288  # that one window may take, whatever the budget
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, however many are taken

Step = tuple[Call, ...]  # the calls of one iteration, in their order


class Calls(NamedTuple):
    """What a method asks of the network."""

    start: Step  # the calls of the method's `start`
    steps: list[Step]  # of the first iterations. The later ones are taken to repeat them.
    are_exact: bool = True  # they are all of the run's, or are known to repeat
    python_seconds: float | None = None  # of a step on the whole graph, unless it is compiled

    def uses(self, primitive: type) -> bool:
        return any(call.primitive is primitive for call in chain(*self.steps))


def record_calls(job: Job, run: Settings, iterations: int, most: int) -> Calls:
    """Starts the method in this process, and notes its calls in a run of so many `iterations`.

    A compiled method declares its one call. A method in Python is stepped, at most `most` times.
    """
    topology, x = job.topology(Exchange(job.world), run), job.units(run).enter(job.problem.initial)
    state, topology.log = MethodState(job.method(run), topology, x), []

    def take_calls() -> Step:
        return tuple(call for call, _ in topology.take_log())

    with state.calling(), np.errstate(all="ignore"):
        state.start()
        start, steps, seconds = take_calls(), [], []
        if state.fast_path(x[0], x[0]):
            return Calls(start, [(state.compiled_call(),)])
        for iteration in range(max(1, min(iterations, most))):
            topology.begin_window(iteration, 1)
            began = perf_counter()
            state.step(iteration)
            seconds.append(perf_counter() - began)
            steps.append(take_calls())
    distinct = steps[:1] if len(set(steps)) == 1 else steps
    return Calls(start, distinct, len(steps) >= iterations, median(seconds))


class Listener:
    """A RankListener. It counts what it hears as the meter would.

    Once it `is_timing`, it also times the planning, and keeps the iterations' tables for a clock.
    """

    is_timing = lacks_solves = False
    # When timing, the creations of sub-communicators are thinned to about this many calls an
    # iteration. A sample of windows finds fewer of them cached than the whole run would.
    creation_rate = math.inf
    planning_seconds = 0.0

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.owner, self.ranks = cluster, cluster.owner, cluster.ranks
        self._counter = core.CallCounter(
            self.ranks, cluster.ranks_per_host, cluster.library.piece_bytes
        )
        self.counts = np.zeros((len(core.PHASES), len(core.COUNTS) + 1))
        self.creations = np.zeros_like(self.counts[0])  # of sub-communicators, counted apart
        self.workload = 0  # about as many messages and gradients as a clock would be given
        self.tables: list[Offsets] = []
        self.workers: list[Array] = []  # for the rows of GRADIENTS

    def send(self, phase: int, table: Offsets, is_trade: bool = False) -> None:
        calls, messages = self._counter.count(table, is_trade)
        self.counts[phase, [CALLS, MESSAGES, BYTES]] += calls, messages, table[:, SIZE].sum()
        self.workload += len(table)
        if self.is_timing and len(table):
            # The messages that plan a window have the iteration −1.
            if table[0, ITERATION] < 0:
                self.planning_seconds += self.cluster.time(table).seconds
            else:
                self.tables.append(table)

    def broadcast(self, phase: int, size: int) -> None:
        self.counts[phase] += _collective_counts(self.ranks, self.ranks - 1, size)
        if self.is_timing:
            self.planning_seconds += self.cluster.seconds_of("broadcast", size)

    def allreduces(self, phase: int, sums: Offsets, members: Array) -> None:
        iterations, _, ranks, sizes, calls = sums.T
        is_creation = phase == COMMUNICATORS
        counts = self.creations if is_creation else self.counts[phase]
        counts += np.sum(_collective_counts(ranks * calls, 2 * ranks - 2, sizes), axis=1)
        self.workload += 8 * ranks.sum()
        if self.is_timing and len(sums):
            if is_creation:
                share = self.creation_rate * (np.ptp(iterations) + 1) / (ranks @ calls)
                sums = sums[np.arange(1, len(sums) + 1) * _GOLDEN % 1 < share]
            table = self.cluster.table_of("creation" if is_creation else "allreduce", sums, members)
            self.tables.append(table)

    def totals(self, iterations: range, size: int) -> None:
        """Takes a sum of `size` bytes over all the ranks, in each of the iterations.

        On described links it is timed with the quickest algorithm, as it is in a run.
        """
        if self.is_timing and not isinstance(self.cluster.network, Hosts):
            self.tables.append(one_step(iterations, TOTAL, 0, size))
        else:
            sums = np.column_stack(np.broadcast_arrays(iterations, 0, self.ranks, size, 1))
            self.allreduces(AVERAGE, sums, np.arange(self.ranks))

    def gradients(self, iterations: range, nodes: Offsets) -> None:
        if self.cluster.times_gradients:
            self.workload += len(iterations) * (len(nodes) + _CALL_EFFORT // _CLOCK_EFFORT)
            if self.is_timing:
                self.tables.append(one_step(iterations, GRADIENTS, 0, len(self.workers)))
                self.workers.append(self.owner[nodes].astype(np.int64))


def _collective_counts(calls: Any, messages: Any, size: Any) -> tuple[Any, ...]:
    """A row of counts, for a collective that must send its `size` bytes in so many `messages`.

    Its places are the calls, the collective calls, the point-to-point messages, the bytes and the
    inner messages. The arguments may be arrays.
    """
    return calls, calls, 0 * calls, messages * size, messages


class Seconds(NamedTuple):
    """The modelled time of a run, by its parts. The fields are keys of a forecast's row."""

    gossip_seconds: float = 0.0
    planning_seconds: float = 0.0
    monitor_seconds: float = 0.0  # its allreduces, and the waiting for them
    seconds_from: str = "all"  # or "sample", if only some of the run was timed
    allreduce: str | None = None  # the algorithm that the link model chose for a total


class Cost(NamedTuple):
    """What `follow` finds out about a run."""

    counts: Array  # for each phase, the meter's columns and INNER_MESSAGES
    windows: int = 0
    planned_edges: int = 0  # that the busiest rank holds for an iteration
    all_counted: bool = True  # false if the counts are scaled up from a sample of windows
    lacks_solves: bool = False  # the dual step's solves on cycles across ranks are left out
    seconds: Seconds = Seconds()


class _Windows:
    """The windows that a run on the cluster would have, or a sample if they are too many.

    `budget` is the effort that a pass may take, and `effort` is that of listing one iteration.
    """

    def __init__(
        self, topology: Topology, cluster: Cluster, iterations: int, budget: int, effort: int
    ) -> None:
        run, edges, held = topology.settings, topology.layout.overview.edges, 0
        if sampler := topology.sampler:
            has_one_node = cluster.partition == "nodes"
            held = edges_per_rank(sampler, run.schedule, edges, cluster.shard_edges, has_one_node)
        operations = cluster.problem.dim * spec_for(run).rows_updated(held, cluster.shard_rows)
        sizes = edges, topology.sampled_edges, held, operations
        windows, growing, start = Windows.choose(run.window, *sizes, cluster.ranks), [], 0
        # The first windows grow, and from then on all have the longest length.
        while start < iterations and len(window := windows.at(start)) < windows.longest:
            growing.append(start)
            start = window.stop
        steady = range(start, iterations, windows.longest)
        self._bounds, self.number = (growing, steady, [iterations]), len(growing) + len(steady)
        self.iterations, self.budget, self.planned_edges = iterations, budget, held
        self.mean_length = round(iterations / self.number)
        affordable = max(budget // 2, _LEAST_PLAN_EFFORT) // effort
        self._length, self._taken = max(1, min(self.mean_length, affordable)), 0  # for a sample

    def choose(self, each: int, per_window: int) -> tuple[Iterable[range], bool]:
        """The windows that a pass can afford, and whether they are all of the run's.

        `each` is the effort of an iteration, and `per_window` is what a window adds. A second
        sample goes on where the first ended in the sequence of starts, and does not repeat it.
        """
        if self.iterations * each + self.number * per_window <= self.budget or self.iterations <= 2:
            return starmap(range, pairwise(chain(*self._bounds))), True
        first, length = self._taken, self._length
        self._taken += max(1, self.budget // (length * each + per_window))
        room = self.iterations - length + 1
        starts = [int(number * _GOLDEN % 1 * room) for number in range(first, self._taken)]
        return [range(start, start + length) for start in starts], False


def follow(
    job: Job, run: Settings, calls: Calls, cluster: Cluster, iterations: int, budget: int
) -> Cost:
    """Counts and then times a run's traffic. Each pass may take about the effort `budget`."""
    topology, listener = job.topology(Exchange(job.world), run), Listener(cluster)
    if not iterations:
        return Cost(listener.counts.astype(np.int64))
    effort = _listing_effort(calls, topology)
    windows = _Windows(topology, cluster, iterations, budget, effort)

    chosen, all_counted = windows.choose(effort, _WINDOW_EFFORT)
    # `created` has the calls that have made sub-communicators so far, after each half window.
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
    counts = scale * listener.counts
    counts[COMMUNICATORS] += scale**power * listener.creations
    mean_size = 8 * monitored_numbers(iterations / windows.number, topology.with_duals)  # type: ignore[arg-type]
    counts[MONITOR] = _collective_counts(cluster.ranks, 2 * cluster.ranks - 2, mean_size)
    counts[MONITOR] *= windows.number

    effort += int(_CLOCK_EFFORT * listener.workload / done)
    if all_counted:  # begin again, with no sub-communicator cached
        topology = job.topology(Exchange(job.world), run)
    listener.is_timing, listener.creation_rate = True, scale**power * created[-1] / iterations
    seconds = _time(listener, topology, calls, windows, effort)
    return Cost(
        np.rint(counts).astype(np.int64),
        windows.number,
        windows.planned_edges,
        all_counted,
        listener.lacks_solves,
        seconds,
    )


def _time(
    listener: Listener, topology: Topology, calls: Calls, windows: _Windows, effort: int
) -> Seconds:
    """The second pass, which times the windows in the link model and scales that to the whole run.

    The monitor holds all the ranks between windows, so each window begins on an idle network.
    """
    cluster, tables, done = listener.cluster, [], 0
    cluster.effort = 0
    chosen, is_whole = windows.choose(effort, _CLOCK_EFFORT * _WINDOW_EFFORT)
    if is_whole:  # only a sample finds too few sub-communicators cached
        listener.creation_rate = math.inf
    # These are the seconds of the iterations that were modelled, of those that were extrapolated
    # from them, and of the monitor's allreduces.
    timed = extended = summing = 0.0
    for window in chosen:
        length = len(window) if is_whole else windows.mean_length  # that it stands for
        part = window if is_whole else window[: max(2, windows.budget // effort)]
        topology.begin_window(window.start, len(window))
        _tell(listener, topology, calls, part)
        table, listener.tables = joined(listener.tables), []
        table = table[np.argsort(table[:, ITERATION], kind="stable")]
        tables.append(table)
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
    # If all the steps make the same calls, they are told at once, and otherwise one by one.
    for stretch in spans(iterations, len(iterations) if len(steps) == 1 else 1):
        for call in calls.start if stretch.start == 0 else ():
            topology[call.primitive].tell_ranks(listener, call, range(1))
        for call in steps[stretch.start % len(steps)]:
            topology[call.primitive].tell_ranks(listener, call, stretch)


def _listing_effort(calls: Calls, topology: Topology) -> int:
    """The mean effort of listing the messages of one iteration."""
    effort = 0
    for call in chain(*calls.steps):
        primitive = topology[call.primitive]
        effort += primitive.listing_effort(call)
        if len(calls.steps) > 1:  # then each iteration is listed by itself
            effort += _CALL_EFFORT + primitive.most_messages()
    return 1 + effort // len(calls.steps)
