"""Gathers the facts of a job, and the problems that they show, into one report."""

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict

from mpigossip.cli.diagnosis import facts, problems
from mpigossip.cli.diagnosis.problems import Finding
from mpigossip.exchange.environment import HostSummary, survey
from mpigossip.exchange.library import fault_tolerance, find_launcher, thread_level
from mpigossip.exchange.ping import one_way_seconds
from mpigossip.exchange.world import World
from mpigossip.results.reports.doctor import DoctorReport, PingSummary, UnjoinedHost
from mpigossip.support.errors import InputError

FORMAT = 1
LARGE_MESSAGE = 2**20
_MOST_PINGS = 16


def examine(world: World) -> DoctorReport | None:
    """Collective. The report, on rank 0."""
    environment, by_rank = survey(world), world.collect(facts.versions())
    host_of_rank = world.share(environment.host_of_rank)
    pings = [_ping(world, pair, host_of_rank) for pair in pairs_to_ping(host_of_rank)]
    if not world.is_root:
        return None
    hosts, crowded = environment.description["hosts"], environment.description["oversubscribed"]
    found = [
        *problems.check_versions(by_rank, host_of_rank),
        *problems.check_cores(hosts, crowded),
        *problems.check_allocation(facts.slurm_variables(), world.size, len(hosts)),
        *problems.check_pings(pings, crowded),
    ]
    if world.mpi is None or (world.alone and find_launcher() is None):
        found += problems.check_launcher_to_come(by_rank[0]["mpi"], facts.mpiexec_on_path())
    return _report(by_rank[0], found, ranks=world.size, hosts=hosts, pings=pings)


def examine_failed_launch(error: InputError) -> DoctorReport:
    """What rank 0 can tell alone, when the processes could not be joined into a job."""
    problem, _, cure = str(error).partition("; ")
    hosts = [UnjoinedHost(name=os.uname().nodename, ranks=None, cores=os.cpu_count())]
    found = [Finding("error", problem, cure)]
    return _report(facts.versions(), found, ranks=None, hosts=hosts, pings=[])


def pairs_to_ping(host_of_rank: Sequence[str]) -> list[tuple[int, int]]:
    """One pair that shares a host, then rank 0 with the first rank of each other host."""
    first_on: dict[str, int] = {}
    neighbours = [
        (first_on[host], rank)
        for rank, host in enumerate(host_of_rank)
        if first_on.setdefault(host, rank) != rank
    ]
    return [*neighbours[:1], *((0, rank) for rank in first_on.values() if rank)][:_MOST_PINGS]


def _ping(world: World, pair: tuple[int, int], host_of_rank: Sequence[str]) -> PingSummary:
    return {
        "ranks": list(pair),
        "hosts": [host_of_rank[rank] for rank in pair],
        "seconds": one_way_seconds(world, *pair),
        "bytes_per_second": LARGE_MESSAGE / one_way_seconds(world, *pair, LARGE_MESSAGE),
    }


def _report(
    versions: problems.Versions,
    found: Iterable[Finding],
    ranks: int | None,
    hosts: Sequence[HostSummary | UnjoinedHost],
    pings: Sequence[PingSummary],
) -> DoctorReport:
    launcher = find_launcher()
    findings = sorted([*found, *problems.check_installation(versions)], key=lambda f: f.severity)
    return {
        "format": FORMAT,
        "ok": all(finding.severity != "error" for finding in findings),
        "mpi": versions["mpi"],
        "thread_level": thread_level(),
        "fault_tolerance": fault_tolerance()._asdict(),
        "launcher": {"name": launcher.name, "processes": launcher.size} if launcher else None,
        "slurm": facts.slurm_variables(),
        "executable": sys.executable,
        "versions": {name: version for name, version in versions.items() if name != "mpi"},
        "ranks": ranks,
        "hosts": hosts,
        "pings": pings,
        "problems": [asdict(finding) for finding in findings],
    }
