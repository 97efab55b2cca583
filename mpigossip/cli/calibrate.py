"""The `calibrate` command."""

from argparse import ArgumentParser
from typing import Any

from mpigossip.cli.entry import DONE
from mpigossip.exchange.environment import OVERSUBSCRIBED
from mpigossip.exchange.world import World
from mpigossip.problem.files import claim_folder, json_writer, strict_json, write_files
from mpigossip.studies.forecast.calibration import (
    FILE_NAME,
    LINK_NAMES,
    calibrate,
    calibration_path,
    describe_link,
)
from mpigossip.support.errors import InputError, tell

EXAMPLES = (
    "mpiexec -n 2 python -m mpigossip calibrate",
    "mpiexec -n 4 -ppn 2 -f two_hosts python -m mpigossip calibrate --out cluster.json",
)


def describe(parser: ArgumentParser) -> None:
    from mpigossip.cli.options import add_options, option

    out = option("FILE.json|DIR", f"where to save it (default: {FILE_NAME})")
    add_options(parser, "calibrate", EXAMPLES).add_argument("--out", **out)


def main(options: dict[str, Any], world: World) -> int:
    if world.alone:
        raise InputError(
            "calibrate times messages between ranks, and there is only one; launch it as "
            "`mpiexec -n 2 python -m mpigossip calibrate`, or with two ranks on each of two hosts"
        )
    path = calibration_path(options.get("out", FILE_NAME))
    cure = "give --out another name, "
    world.on_root(lambda: claim_folder(path.parent, [path.name], "the folder", cure))
    calibration = calibrate(world)

    def report() -> None:
        if calibration["environment"]["oversubscribed"]:
            tell(f"note: {OVERSUBSCRIBED.partition(';')[0]}")
        lines = [describe_link(name, calibration[name]) for name in LINK_NAMES]
        print(strict_json(calibration) if "json" in options else "\n".join(lines))
        write_files(path.parent, {path.name: json_writer(calibration)})
        tell(f"saved {path}; give it to `predict --calibration`")

    world.on_root(report)
    return DONE
