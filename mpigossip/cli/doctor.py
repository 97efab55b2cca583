"""The `doctor` command."""

import json
from typing import TYPE_CHECKING

from mpigossip.cli.diagnosis.examination import examine, examine_failed_launch
from mpigossip.cli.entry import BAD_INPUT, DONE
from mpigossip.results.reports.doctor import DoctorReport, summarise
from mpigossip.support.errors import InputError

if TYPE_CHECKING:
    from argparse import ArgumentParser

    from mpigossip.exchange.world import World

EPILOG = """\
examples:
  python -m mpigossip doctor
  mpiexec -n 4 python -m mpigossip doctor
  launch/ssh.sh hostfiles/localhost doctor --json

exit status: 0 nothing worse than a warning, 2 an error was found"""


def describe(parser: "ArgumentParser") -> None:
    parser.epilog = EPILOG


def main(options: dict[str, object], world: "World") -> int:
    report = examine(world)
    if report is not None:
        _show(report, bool(options.get("json")))
    return DONE if world.share(report is not None and report["ok"]) else BAD_INPUT


def report_failed_launch(error: InputError, as_json: bool) -> None:
    _show(examine_failed_launch(error), as_json)


def _show(report: DoctorReport, as_json: bool) -> None:
    print(json.dumps(report, indent=2) if as_json else summarise(report), flush=True)
