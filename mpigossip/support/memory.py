"""Refuses a request that cannot fit in memory, before any of it is allocated."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from mpigossip.support.errors import InputError

# Node and edge numbers are 32-bit everywhere, which halves the memory and the broadcasts.
MOST_INDICES = 2**31 - 1
# Peak use on rank 0 in a scalar run: the graph, its shards on their way out, and the results.
BYTES_PER_NODE = 72
BYTES_PER_EDGE = 40


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or less under a ulimit or a cgroup."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroup_limits()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    return min(limits)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits in bytes of the process's control group, and of each group above it.

    Schedulers and containers may cap memory at any of those levels.
    """
    limits = []
    with suppress(OSError):
        for line in os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines():
            controllers, _, path = line.partition(":")[2].partition(":")
            if not controllers:  # version 2
                name = "memory.max"
            elif "memory" in controllers.split(","):  # version 1
                name = "memory.limit_in_bytes"
            else:
                continue
            # A container mounts only its own part of the tree, so some levels are missing.
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):
                    file = root / "sys/fs/cgroup" / controllers / level / name
                    limits.append(int(file.read_text()))
    return limits


def require_memory(needed: int, what: str, cure: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need about {format_bytes(min(needed, 10**300))} of memory, "
            f"and this process can have {format_bytes(limit)}; {cure}"
        )


def require_graph_fits(nodes: int, edges: int, name: str, share: float = 1) -> None:
    """Refuses a graph that is too large for the memory, or for 32-bit numbers.

    `share` is the part of rank 0's usual need that falls on this host.
    """
    what = f"{name} ({nodes:,} nodes, {edges:,} edges)"
    require_memory(
        int(share * (nodes * BYTES_PER_NODE + edges * BYTES_PER_EDGE)), what, "use a smaller graph"
    )
    if max(nodes, edges) > MOST_INDICES:
        raise InputError(
            f"{what} is past the limit of {MOST_INDICES:,} nodes or edges; use a smaller graph"
        )
