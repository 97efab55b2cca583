"""Follows a run window by window, while its primitives say what the ranks would send.

A run that is too long for that is sampled: by windows of its mean length, spread over all of it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.windows import Windows, monitored_numbers
from mpigossip.exchange.meter import COMMUNICATORS, MESSAGES, MONITOR, SCHEDULE
from mpigossip.methods.registry import spec_for
from mpigossip.network.plan import edges_per_rank
from mpigossip.options.table import Settings
from mpigossip.studies.forecast.cluster import Cluster
from mpigossip.studies.forecast.collectives import world_allreduce
from mpigossip.studies.forecast.listeners import Tally, Timer
from mpigossip.studies.forecast.workload import Workload, whole_topology
from mpigossip.support.arrays import Floats

# Effort is counted and not timed, so that a forecast does not depend on this machine's load. Its
# unit is the listing of one message.
_WINDOW_EFFORT, _CLOCK_EFFORT = 1000, 10  # the latter for each message
_LEAST_PLAN = 2**19  # that a window may take, whatever the budget
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, however many are taken


@dataclass(frozen=True, eq=False)
class Cost:
    counts: Floats  # as a Tally has them
    windows: int
    planned_edges: int  # that the busiest rank has in an iteration
    followed: bool  # every window was counted
    timed: bool  # and timed
    lacks_solves: bool  # of a dual step on cycles that span ranks, which depend on the values
    gossip: float  # the seconds of the iterations alone
    planning: float
    monitor: float  # its allreduces, and the waiting for them
    allreduce: str | None


def follow(
    job: Job, run: Settings, work: Workload, cluster: Cluster, iterations: int, budget: int
) -> Cost:
    """Counting takes about `budget`, and so does timing."""
    problem, spec = job.problem, spec_for(run)
    topology, tally, timer = whole_topology(job, run), Tally(cluster), Timer(cluster)
    edges, held = len(problem.graph.edges), 0
    if sampler := topology.sampler:
        is_node_each = cluster.partition == "nodes"
        held = edges_per_rank(sampler, run.schedule, edges, cluster.shard_edges, is_node_each)
    operations = (held if spec.sparse else cluster.shard_rows) * problem.dim
    sizes = edges, topology.sampled_edges, held, operations
    windows = Windows.choose(run.window, *sizes, cluster.ranks)
    number = _count_windows(windows, iterations)
    if not number:
        return Cost(tally.counts, 0, 0, True, True, False, 0, 0, 0, None)
    each, mean = work.listing_effort(topology), round(iterations / number)
    length = max(1, min(mean, max(budget // 2, _LEAST_PLAN) // each))
    starts = (int(k * _GOLDEN % 1 * (iterations - length + 1)) for k in count())

    def chosen(each: int, overhead: int) -> tuple[Iterator[range], bool]:
        if iterations * each + number * overhead <= budget or iterations <= 2:
            return _all_windows(windows, iterations), True
        taken = islice(starts, max(1, budget // (length * each + overhead)))
        return (range(start, start + length) for start in taken), False

    spans, followed = chosen(each, _WINDOW_EFFORT)
    done, created = 0, []
    for window in spans:
        topology.begin_window(window.start, len(window))
        for half in window[: len(window) // 2], window[len(window) // 2 :]:
            work.tell(tally, topology, half)
            created.append(tally.creation[-1])
        done += len(window)
    # Sets of ranks recur, so the sub-communicators to be made grow as a power of the iterations.
    earlier, scale = created[len(created) // 2 - 1], iterations / done
    growth = min(1, math.log2(created[-1] / earlier)) if earlier else 1
    tally.counts *= scale
    tally.counts[COMMUNICATORS] += tally.creation * scale**growth

    # A collective that is timed has some four times the messages that it is charged.
    messages = tally.counts[SCHEDULE + 1 :, [MESSAGES, -1]].sum(axis=0) @ (1, 4)
    each += int(_CLOCK_EFFORT * messages / iterations)
    spans, timed = chosen(each, _CLOCK_EFFORT * _WINDOW_EFFORT)
    timer.most_creation = math.inf if timed else tally.counts[COMMUNICATORS, -1] / iterations
    topology, done, seconds = whole_topology(job, run) if followed else topology, 0, np.zeros(2)
    for window in spans:
        part = window if timed else window[: max(2, budget // each)]
        topology.begin_window(window.start, len(window))
        work.tell(timer, topology, part)
        seconds += timer.end_window(window, part) * (1, 1 if timed else length / mean)
        done += len(window)
        if timer.effort > 2 * budget:  # links that many messages share are slow to model
            break
    waiting, planning = seconds * iterations / done

    gossip, with_duals = waiting * timer.unheld_share(), spec.dual is not None
    numbers = monitored_numbers(iterations, with_duals) + (number - 1) * monitored_numbers(0, False)
    tally.totals(range(number), 8 * numbers / number, MONITOR)
    allreduce = world_allreduce(cluster.ranks, 8 * numbers // number, cluster.allreduce_rounds)
    monitor = max(0, waiting - gossip) + number * timer.seconds_of(allreduce)
    counted = np.rint(tally.counts), number, held, followed, timed and done == iterations
    parts = float(gossip), float(planning), float(monitor)
    return Cost(*counted, tally.lacks_solves, *parts, timer.allreduce)


def _all_windows(windows: Windows, iterations: int) -> Iterator[range]:
    window = range(0)
    while window := windows.at(window.stop, iterations):
        yield window


def _count_windows(windows: Windows, iterations: int) -> int:
    number = 0
    for number, window in enumerate(_all_windows(windows, iterations), 1):
        if len(window) == windows.longest:  # and so are all that follow, but the last
            return number + -(-(iterations - window.stop) // len(window))
    return number
