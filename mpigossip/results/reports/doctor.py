"""The `doctor` command's report, as text."""

from collections.abc import Sequence
from typing import TypedDict

from mpigossip.exchange.environment import HostSummary
from mpigossip.results.reports.text import format_count, format_seconds, plural, table


class UnjoinedHost(TypedDict):
    """Rank 0's host, when the processes could not be joined into a job."""

    name: str
    ranks: None
    cores: int | None


class PingSummary(TypedDict):
    ranks: list[int]
    hosts: list[str]
    seconds: float
    bytes_per_second: float


class DoctorReport(TypedDict):
    format: int
    ok: bool
    mpi: str | None
    thread_level: str | None
    fault_tolerance: dict[str, bool]
    launcher: dict[str, str | int] | None
    slurm: dict[str, str]
    executable: str
    versions: dict[str, str | None]
    ranks: int | None
    hosts: Sequence[HostSummary | UnjoinedHost]
    pings: Sequence[PingSummary]
    problems: list[dict[str, str]]


def summarise(report: DoctorReport) -> str:
    versions = (f"{name} {version or 'missing'}" for name, version in report["versions"].items())
    facts = {
        "library": report["mpi"] or "none",
        "launcher": _launcher(report),
        "threads": report["thread_level"],
        "faults": report["mpi"] and _fault_tolerance(**report["fault_tolerance"]),
        "slurm": " ".join(f"{name}={value}" for name, value in report["slurm"].items()),
        "python": report["executable"],
        "versions": ", ".join(versions),
    }
    hosts = [
        [host["name"], format_count(host["ranks"]), format_count(host["cores"])]
        for host in report["hosts"]
    ]
    problems = (
        f"{entry['severity']}: {entry['problem']}\n  cure: {entry['cure']}"
        for entry in report["problems"]
    )
    parts = [
        "\n".join(f"{name:9} {text}" for name, text in facts.items() if text),
        table(["host", "ranks", "cores"], hosts),
        _pings(report),
        "\n".join(problems) or "No problems found.",
    ]
    return "\n\n".join(filter(None, parts))


def _launcher(report: DoctorReport) -> str:
    launcher, ranks = report["launcher"], report["ranks"]
    name = launcher["name"] if launcher else "of an unknown kind"
    if ranks is None:
        return f"{name}, whose processes could not be joined"
    if launcher is None and ranks == 1:
        return "none; start doctor as you would a run, to check the launcher and the hosts"
    return f"{name}, {plural(ranks, 'rank')}" + ("; it matches the library" if ranks > 1 else "")


def _fault_tolerance(supported: bool, enabled: bool) -> str:
    if enabled:
        return "this job can survive a rank's death, as ULFM is on"
    if supported:
        return (
            "the library can survive a rank's death, but ULFM is off; turn it on with "
            "`mpiexec --with-ft ulfm`, or MPIGOSSIP_ULFM=1 for the launch scripts"
        )
    return "the library cannot survive a rank's death; that needs Open MPI 5 or later, with ULFM"


def _pings(report: DoctorReport) -> str:
    rows = [
        [
            " – ".join(map("{} on {}".format, ping["ranks"], ping["hosts"])),
            format_seconds(ping["seconds"]),
            f"{format_count(ping['bytes_per_second'] / 1e6)} MB/s",
        ]
        for ping in report["pings"]
    ]
    return table(["ping-pong between ranks", "8 B, one way", "1 MiB"], rows) if rows else ""
