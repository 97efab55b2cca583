"""The `calibrate` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.cli.entry import DONE
from mpigossip.exchange.environment import OVERSUBSCRIBED
from mpigossip.exchange.world import World
from mpigossip.problem.files import claim_folder, json_writer, strict_json, write_files
from mpigossip.studies.forecast.network import NAME, calibrate, calibration_path
from mpigossip.support.errors import InputError, tell

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "mpiexec -n 2 python -m mpigossip calibrate",
    "mpiexec -n 4 -ppn 2 -f two_hosts python -m mpigossip calibrate --out cluster.json",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options, option

    out = option("FILE.json|DIR", f"where to save it (default: {NAME})")
    add_options(parser, "calibrate", EXAMPLES).add_argument("--out", **out)


def main(options: dict[str, Any], world: World) -> int:
    if world.alone:
        raise InputError(
            "calibrate times messages between ranks, and there is only one; launch it as "
            "`mpiexec -n 2 python -m mpigossip calibrate`, or with two ranks on each of two hosts"
        )
    path = calibration_path(options.get("out", NAME))
    cure = "give --out another name, "
    world.on_root(lambda: claim_folder(path.parent, [path.name], "the folder", cure))
    calibration = calibrate(world)

    def report() -> None:
        from mpigossip.results.reports.forecast import summarise_calibration

        if calibration["environment"]["oversubscribed"]:
            tell(f"note: {OVERSUBSCRIBED.partition(';')[0]}")
        print(strict_json(calibration) if "json" in options else summarise_calibration(calibration))
        write_files(path.parent, {path.name: json_writer(calibration)})
        tell(f"saved {path}; give it to `predict --calibration`")

    world.on_root(report)
    return DONE
