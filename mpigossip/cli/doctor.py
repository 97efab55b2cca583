"""The `doctor` command, and its report as text."""

import json
from argparse import ArgumentParser

from mpigossip.cli.diagnosis import Report, examine, examine_failed_launch
from mpigossip.cli.entry import BAD_INPUT, DONE
from mpigossip.exchange.world import World
from mpigossip.results.text import format_count, format_seconds, labelled, plural, table
from mpigossip.support.errors import InputError


def describe(parser: ArgumentParser) -> None:
    parser.epilog = """\
examples:
  python -m mpigossip doctor
  mpiexec -n 4 python -m mpigossip doctor
  launch/ssh.sh hostfiles/localhost doctor --json

exit status: 0 nothing worse than a warning, 2 an error was found"""


def main(options: dict[str, object], world: World) -> int:
    if report := examine(world):
        _show(report, as_json="json" in options)
    return DONE if world.share(report and report["ok"]) else BAD_INPUT


def report_failed_launch(error: InputError, as_json: bool) -> None:
    _show(examine_failed_launch(error), as_json)


def _show(report: Report, as_json: bool) -> None:
    print(json.dumps(report, indent=2) if as_json else _as_text(report), flush=True)


def _as_text(report: Report) -> str:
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
