"""What `doctor` finds out about an installation and a job, and the problems that this shows."""

import os
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import Any

from mpigossip.exchange import library
from mpigossip.exchange.environment import one_way_seconds, survey
from mpigossip.exchange.world import World
from mpigossip.results.text import format_count, format_seconds, labelled, plural, table
from mpigossip.support import __version__
from mpigossip.support.errors import InputError

Report = dict[str, Any]  # as --json prints it
Versions = dict[str, str | None]  # None stands for what is not installed
# Its severity, what is wrong, and the cure. An "error" stops a run or may change its answer. A
# "warning" spoils only its timings or its reach.
Problem = tuple[str, str, str]

FORMAT = 1
_ONLY_ON_RANK_0 = ("scipy", "pandas", "networkx", "pymetis", "matplotlib")
_PACKAGES = ("mpi4py", "numpy", *_ONLY_ON_RANK_0)
_SLURM_VARIABLES = (
    "SLURM_JOB_ID",
    "SLURM_JOB_NUM_NODES",
    "SLURM_JOB_CPUS_PER_NODE",
    "SLURM_NTASKS",
    "SLURM_CPUS_PER_TASK",
    "SLURM_STEP_NUM_TASKS",
    "SLURM_MPI_TYPE",
)
_LARGE_MESSAGE = 2**20  # bytes
_MOST_PINGS = 16
_SLOW_SHARED_MEMORY_SECONDS = 100e-6  # some fifty times what it takes


def examine(world: World) -> Report | None:
    """Collective. The report, on rank 0."""
    environment, by_rank = survey(world), world.collect(_versions())
    host_of = world.share(environment.host_of_rank)
    pings = [
        {
            "ranks": pair,
            "hosts": [host_of[rank] for rank in pair],
            "seconds": one_way_seconds(world, *pair),
            "bytes_per_second": _LARGE_MESSAGE / one_way_seconds(world, *pair, _LARGE_MESSAGE),
        }
        for pair in pairs_to_ping(host_of)
    ]
    if not world.is_root:
        return None
    report = _facts(world.size, environment.description["hosts"], pings)
    problems = [
        *_check_versions(by_rank, host_of),
        *_check_cores(report, environment.description["oversubscribed"]),
        *_check_allocation(report),
    ]
    if world.mpi is None or (world.alone and not report["launcher"]):
        problems += _check_mpiexec(report["mpi"])
    return _with_problems(report, problems)


def examine_failed_launch(error: InputError) -> Report:
    """What rank 0 can tell alone, when the processes could not be joined into a job."""
    problem, _, cure = str(error).partition("; ")
    host = {"name": os.uname().nodename, "ranks": None, "cores": os.cpu_count()}
    return _with_problems(_facts(None, [host], []), [("error", problem, cure)])


def pairs_to_ping(host_of_rank: list[str]) -> list[tuple[int, int]]:
    """One pair that shares a host, then rank 0 with the first rank of each other host."""
    first_on: dict[str, int] = {}
    within_hosts = []
    for rank, host in enumerate(host_of_rank):
        if first_on.setdefault(host, rank) != rank:
            within_hosts.append((first_on[host], rank))
    between_hosts = [(0, rank) for rank in first_on.values() if rank]
    return (within_hosts[:1] + between_hosts)[:_MOST_PINGS]


def _versions() -> Versions:
    """The versions on this rank. No package is imported for this, as that is slow on many ranks."""
    python = sys.version.split()[0]
    versions = {"mpi": library.library_name(), "mpigossip": __version__, "python": python}
    for package in _PACKAGES:
        versions[package] = None
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _facts(ranks: int | None, hosts: list[Any], pings: list[Any]) -> Report:
    """The report without its problems. Rank 0 adds what it can find out alone."""
    versions, launcher = _versions(), library.find_launcher()
    return {
        "format": FORMAT,
        "mpi": versions.pop("mpi"),
        "thread_level": library.thread_level(),
        "fault_tolerance": library.fault_tolerance()._asdict(),
        "launcher": launcher and {"name": launcher.name, "processes": launcher.size},
        "slurm": {name: os.environ[name] for name in _SLURM_VARIABLES if name in os.environ},
        "executable": sys.executable,
        "versions": versions,
        "ranks": ranks,
        "hosts": hosts,
        "pings": pings,
    }


def _with_problems(report: Report, problems: list[Problem]) -> Report:
    if missing := " ".join(name for name, version in report["versions"].items() if not version):
        problems.append(("error", f"rank 0 lacks {missing}", f"pip install {missing}"))
    keys = "severity", "problem", "cure"
    return report | {
        "ok": all(severity != "error" for severity, _, _ in problems),
        "problems": [dict(zip(keys, problem, strict=True)) for problem in sorted(problems)],
    }


def _check_mpiexec(loaded_library: str | None) -> Iterator[Problem]:
    """For a process that no launcher started: would `mpiexec` work?"""
    cure = f"launch with {library.own_mpiexec()}, or with launch/local.sh"
    if loaded_library is None:
        yield "warning", "there is no MPI library, so runs have one rank", library.HOW_TO_GET_MPI
    elif (path := shutil.which("mpiexec")) is None:
        yield "warning", "there is no mpiexec on the PATH", cure
    else:
        with suppress(OSError, subprocess.SubprocessError):
            answer = subprocess.check_output([path, "--version"], input=b"", timeout=10)
            family = _family_of(answer.decode(errors="replace"))
            if family and _family_of(loaded_library) not in (None, family):
                first = f"the first mpiexec on the PATH, {path},"
                yield "warning", f"{first} is {family}'s, but mpi4py loads {loaded_library}", cure


def _family_of(version_text: str) -> str | None:
    """Tells "Open MPI" from "MPICH" by a library's or launcher's version. The two do not mix."""
    if "Open MPI" in version_text or "OpenRTE" in version_text:
        return "Open MPI"
    is_mpich = any(name in version_text for name in ("MPICH", "HYDRA", "Intel(R) MPI"))
    return "MPICH" if is_mpich else None


def _check_versions(by_rank: list[Versions], host_of_rank: list[str]) -> Iterator[Problem]:
    for name in by_rank[0]:
        ranks_with = defaultdict(list)
        for rank, versions in enumerate(by_rank):
            ranks_with[versions.get(name)].append(rank)
        if len(ranks_with) > 1:
            spread = "; ".join(
                f"{version or 'none'} on {plural(len(ranks), 'rank')}, "
                f"from rank {ranks[0]} on {host_of_rank[ranks[0]]}"
                for version, ranks in ranks_with.items()
            )
            yield (
                "warning" if name in _ONLY_ON_RANK_0 else "error",
                f"{name} differs between ranks: {spread}",
                "install the same versions at the same path on every host",
            )


def _check_cores(report: Report, oversubscribed: bool) -> Iterator[Problem]:
    if oversubscribed:
        crowded = (
            f"{host['name']} has {host['ranks']} ranks on {plural(host['cores'], 'core')}"
            for host in report["hosts"]
            if host["ranks"] > host["cores"]
        )
        yield (
            "warning",
            "there are more ranks than cores, so times measure the operating system's scheduler: "
            + next(crowded, "the hosts share one machine's cores"),
            "to take timings, start fewer ranks or ask for more cores; counts hold as they are",
        )
        return
    for ping in report["pings"]:
        host, other_host = ping["hosts"]
        if host == other_host and ping["seconds"] > _SLOW_SHARED_MEMORY_SECONDS:
            yield (
                "warning",
                f"a message within {host} takes {format_seconds(ping['seconds'])}, where shared "
                "memory needs a few µs at most",
                "stop other work on that host, and bind ranks with `mpiexec --bind-to core`",
            )


def _check_allocation(report: Report) -> Iterator[Problem]:
    """Warns if the job has other numbers of hosts or ranks than Slurm has allocated."""
    slurm = report["slurm"]
    counts = [("SLURM_JOB_NUM_NODES", len(report["hosts"]), "host")]
    # Within a step this counts the step's tasks, which may be mpiexec's daemons.
    if "SLURM_STEP_NUM_TASKS" not in slurm:
        counts.append(("SLURM_NTASKS", report["ranks"], "rank"))
    for name, used, noun in counts:
        if name in slurm and slurm[name] != str(used):
            yield (
                "warning",
                f"Slurm's {name} is {slurm[name]}, but this job has {plural(used, noun)}",
                "let srun or mpiexec take the counts from the allocation, as launch/slurm.sh does",
            )


def summarise(report: Report) -> str:
    """The report as text."""
    versions = (f"{name} {version or 'missing'}" for name, version in report["versions"].items())
    facts = {
        "library": report["mpi"] or "none",
        "launcher": _describe_launcher(report),
        "threads": report["thread_level"],
        "faults": report["mpi"] and _describe_fault_tolerance(**report["fault_tolerance"]),
        "slurm": " ".join(f"{name}={value}" for name, value in report["slurm"].items()),
        "python": report["executable"],
        "versions": ", ".join(versions),
    }
    parts = [labelled({name: text for name, text in facts.items() if text})]
    hosts = [
        [host["name"], format_count(host["ranks"]), format_count(host["cores"])]
        for host in report["hosts"]
    ]
    parts.append(table(["host", "ranks", "cores"], hosts))
    pings = [
        [
            "{ranks[0]} on {hosts[0]} – {ranks[1]} on {hosts[1]}".format(**ping),
            format_seconds(ping["seconds"]),
            f"{format_count(ping['bytes_per_second'] / 1e6)} MB/s",
        ]
        for ping in report["pings"]
    ]
    if pings:
        parts.append(table(["ping-pong between ranks", "8 B, one way", "1 MiB"], pings))
    problems = map("{severity}: {problem}\n  cure: {cure}".format_map, report["problems"])
    return "\n\n".join([*parts, "\n".join(problems) or "No problems found."])


def _describe_launcher(report: Report) -> str:
    launcher, ranks = report["launcher"], report["ranks"]
    name = launcher["name"] if launcher else "of an unknown kind"
    if ranks is None:
        return f"{name}, whose processes could not be joined"
    if launcher is None and ranks == 1:
        return "none; start doctor as you would a run, to check the launcher and the hosts"
    return f"{name}, {plural(ranks, 'rank')}" + ("; it matches the library" if ranks > 1 else "")


def _describe_fault_tolerance(supported: bool, enabled: bool) -> str:
    if enabled:
        return "this job can survive a rank's death, as ULFM is on"
    if supported:
        return (
            "the library can survive a rank's death, but ULFM is off; turn it on with "
            "`mpiexec --with-ft ulfm`, or MPIGOSSIP_ULFM=1 for the launch scripts"
        )
    return "the library cannot survive a rank's death; that needs Open MPI 5 or later, with ULFM"
