"""The hosts, cores and library versions of a job, which are reported with its timings."""

import os
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from mpigossip.exchange.library import library_name, thread_level
from mpigossip.exchange.world import World
from mpigossip.support import __version__

OVERSUBSCRIBED = (
    "there are more ranks than cores, so the times measure the operating system's scheduler; "
    "the counts of calls, messages and bytes still hold"
)


class HostSummary(TypedDict):
    name: str
    ranks: int
    cores: int


class EnvironmentSummary(TypedDict):
    mpi: str | None
    thread_level: str | None
    versions: dict[str, str]
    hosts: list[HostSummary]
    cores: int
    oversubscribed: bool


@dataclass(frozen=True)
class Environment:
    host_of_rank: list[str]
    description: EnvironmentSummary


class _RankSite(NamedTuple):
    host: str
    machine: str
    cores: set[int]  # those that the rank may run on


def _site() -> _RankSite:
    host = os.uname().nodename
    try:
        # Containers and network namespaces have names of their own, yet share the cores.
        with open("/proc/sys/kernel/random/boot_id") as file:
            machine = file.read()
    except OSError:
        machine = host
    if hasattr(os, "sched_getaffinity"):
        return _RankSite(host, machine, os.sched_getaffinity(0))
    return _RankSite(host, machine, set(range(os.cpu_count() or 1)))


def survey(world: World) -> Environment:
    """Collective. The answer is complete on rank 0 alone."""
    import mpi4py

    sites = world.collect(_site())
    host_cores: dict[str, set[int]] = defaultdict(set)
    machine_cores: dict[str, set[int]] = defaultdict(set)
    for host, machine, cores in sites:
        host_cores[host] |= cores
        machine_cores[machine] |= cores
    host_ranks = Counter(site.host for site in sites)
    machine_ranks = Counter(site.machine for site in sites)
    description: EnvironmentSummary = {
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
            for host, ranks in host_ranks.items()
        ],
        "cores": sum(map(len, machine_cores.values())),
        "oversubscribed": any(
            ranks > len(machine_cores[machine]) for machine, ranks in machine_ranks.items()
        ),
    }
    return Environment([site.host for site in sites], description)
