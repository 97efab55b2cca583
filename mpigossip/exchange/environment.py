"""What a job runs on: its hosts, cores and versions, and the time that its messages take."""

import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mpigossip.exchange.library import library_name, thread_level
from mpigossip.exchange.world import World
from mpigossip.support import __version__

OVERSUBSCRIBED = (
    "there are more ranks than cores, so the times measure the operating system's scheduler; "
    "the counts of calls, messages and bytes still hold"
)
_WARM_UPS = 3  # the first messages open the connection and fault in the buffers
_FEWEST_TRIPS, _MOST_TRIPS = 5, 2000


class Environment(NamedTuple):
    host_of_rank: list[str]
    description: dict[str, Any]  # as it is reported with the timings


def survey(world: World) -> Environment:
    """Collective. The answer is complete on rank 0 alone."""
    import mpi4py

    sites = world.collect(_site())
    host_cores, machine_cores = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
    for host, machine, cores in sites:
        host_cores[host] |= cores
        machine_cores[machine] |= cores
    hosts, machines = [site[0] for site in sites], [site[1] for site in sites]
    description = {
        "mpi": library_name(),
        "thread_level": thread_level(),
        "versions": {
            "mpigossip": __version__,
            "python": sys.version.split()[0],
            "numpy": np.__version__,
            "mpi4py": mpi4py.__version__,
        },
        "hosts": [
            {"name": host, "ranks": ranks, "cores": len(host_cores[host])}
            for host, ranks in Counter(hosts).items()
        ],
        "cores": sum(map(len, machine_cores.values())),
        "oversubscribed": any(
            machines.count(machine) > len(cores) for machine, cores in machine_cores.items()
        ),
    }
    return Environment(hosts, description)


def _site() -> tuple[str, str, set[int]]:
    """This rank's host, its machine, and the cores that it may run on."""
    host = machine = os.uname().nodename
    # Containers and network namespaces have names of their own, yet share a machine's cores.
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as file:
        machine = file.read()
    if hasattr(os, "sched_getaffinity"):
        return host, machine, os.sched_getaffinity(0)
    return host, machine, set(range(os.cpu_count() or 1))


def one_way_seconds(
    world: World, first: int, second: int, size: int = 8, seconds: float = 0.1
) -> float:
    """Collective. Half the median round trip of `size` bytes between two ranks, on every rank.

    The two send it back and forth for about `seconds`, while the others sleep.
    """
    if first == second or not (0 <= first < world.size and 0 <= second < world.size):
        raise ValueError(f"ranks {first} and {second} are not two of the job's {world.size}")
    comm, median = world.comm, 0.0
    world.rest_until_all_arrive()
    if world.rank in (first, second):
        message, partner = np.ones(size, np.uint8), first + second - world.rank
        begin, end = (comm.Send, comm.Recv) if world.rank == first else (comm.Recv, comm.Send)

        def round_trip() -> None:
            begin(message, partner)
            end(message, partner)

        # A few trips tell how many fit in the time, and the two agree on the lower count.
        median = _median_seconds(round_trip, _FEWEST_TRIPS)
        trips = min(int(seconds / median), _MOST_TRIPS)
        trips = min(trips, comm.sendrecv(trips, partner, source=partner))
        if trips > _FEWEST_TRIPS:
            median = _median_seconds(round_trip, trips)
    world.rest_until_all_arrive()
    return float(comm.bcast(median, root=first)) / 2


def allreduce_seconds(world: World) -> float:
    """Collective. The median time of a small allreduce, in a series of them."""
    numbers = np.zeros(8)
    return world.share(
        _median_seconds(lambda: world.comm.Allreduce(world.mpi.IN_PLACE, numbers), 9)
    )


def _median_seconds(call: Callable[[], None], repeats: int) -> float:
    """The median time of so many calls, after a few that are not counted."""
    moments = []
    for _ in range(_WARM_UPS + repeats):
        call()
        moments.append(time.perf_counter())
    return float(np.median(np.diff(moments[_WARM_UPS - 1 :])))
