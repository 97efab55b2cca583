"""The checks. Each takes facts, and yields the problems that they show."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mpigossip.cli.diagnosis.facts import PACKAGES, Mpiexec, family_of
from mpigossip.exchange.environment import HostSummary
from mpigossip.exchange.library import HOW_TO_GET_MPI, own_mpiexec
from mpigossip.results.reports.doctor import PingSummary
from mpigossip.results.reports.text import format_seconds, plural

Versions = Mapping[str, str | None]
_SLOW_SHARED_MEMORY_SECONDS = 100e-6  # some fifty times what it takes


@dataclass(frozen=True)
class Finding:
    """An error stops a run or may change its answer. A warning spoils only its timings or reach."""

    severity: Literal["error", "warning"]
    problem: str
    cure: str


def check_installation(versions: Versions) -> Iterator[Finding]:
    if missing := [package for package in PACKAGES if versions[package] is None]:
        yield Finding(
            "error", f"rank 0 lacks {', '.join(missing)}", f"pip install {' '.join(missing)}"
        )


def check_launcher_to_come(library: str | None, mpiexec: Mpiexec | None) -> Iterator[Finding]:
    """For a process that no launcher started: would `mpiexec` work?"""
    cure = f"launch with {own_mpiexec()}, or with launch/local.sh"
    if library is None:
        yield Finding("warning", "there is no MPI library, so runs have one rank", HOW_TO_GET_MPI)
    elif mpiexec is None:
        yield Finding("warning", "there is no mpiexec on the PATH", cure)
    elif mpiexec.family and family_of(library) not in (None, mpiexec.family):
        yield Finding(
            "warning",
            f"the first mpiexec on the PATH, {mpiexec.path}, belongs to {mpiexec.family}, "
            f"but mpi4py loads {library}",
            cure,
        )


def check_versions(by_rank: Sequence[Versions], host_of_rank: Sequence[str]) -> Iterator[Finding]:
    for name in by_rank[0]:
        holders: dict[str | None, list[int]] = defaultdict(list)
        for rank, versions in enumerate(by_rank):
            holders[versions.get(name)].append(rank)
        if len(holders) > 1:
            spread = "; ".join(
                f"{version or 'none'} on {plural(len(ranks), 'rank')}, "
                f"from rank {ranks[0]} on {host_of_rank[ranks[0]]}"
                for version, ranks in holders.items()
            )
            # Only rank 0 imports the other packages.
            on_every_rank = name in ("mpi", "mpigossip", "python", "mpi4py", "numpy")
            yield Finding(
                "error" if on_every_rank else "warning",
                f"{name} differs between ranks: {spread}",
                "install the same versions at the same path on every host",
            )


def check_cores(hosts: Sequence[HostSummary], oversubscribed: bool) -> Iterator[Finding]:
    if oversubscribed:
        crowded = [
            f"{host['name']} has {host['ranks']} ranks on {plural(host['cores'], 'core')}"
            for host in hosts
            if host["ranks"] > host["cores"]
        ]
        yield Finding(
            "warning",
            "there are more ranks than cores, so times measure the operating system's scheduler: "
            + (crowded[0] if crowded else "the hosts share one machine's cores"),
            "to take timings, start fewer ranks or ask for more cores; counts hold as they are",
        )


def check_allocation(slurm: Mapping[str, str], ranks: int, hosts: int) -> Iterator[Finding]:
    counts = [("SLURM_JOB_NUM_NODES", hosts, "host")]
    # Within a step this counts the step's tasks, which may be mpiexec's daemons.
    if "SLURM_STEP_NUM_TASKS" not in slurm:
        counts.append(("SLURM_NTASKS", ranks, "rank"))
    for name, used, noun in counts:
        if slurm.get(name, "").isdecimal() and int(slurm[name]) != used:
            yield Finding(
                "warning",
                f"Slurm's {name} is {slurm[name]}, but this job has {plural(used, noun)}",
                "let srun or mpiexec take the counts from the allocation, as launch/slurm.sh does",
            )


def check_pings(pings: Sequence[PingSummary], oversubscribed: bool) -> Iterator[Finding]:
    for ping in pings:
        within_host = ping["hosts"][0] == ping["hosts"][1]
        if within_host and not oversubscribed and ping["seconds"] > _SLOW_SHARED_MEMORY_SECONDS:
            yield Finding(
                "warning",
                f"a message within {ping['hosts'][0]} takes {format_seconds(ping['seconds'])}, "
                "where shared memory needs a few µs at most",
                "stop other work on that host, and bind ranks with `mpiexec --bind-to core`",
            )
