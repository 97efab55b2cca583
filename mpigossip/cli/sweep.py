"""The `sweep` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import sweep
from mpigossip.cli.presenting import measuring, present, trials_help
from mpigossip.exchange.world import World
from mpigossip.results.reports.sweep import summarise, sweep_shortfalls
from mpigossip.studies.sweep import TRIALS

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip sweep --graph ring:30 --tau 1,2,5,10 --trials 100",
    "mpiexec -n 4 python -m mpigossip sweep --graph grid:4x4 --tau all --out results --plot",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options

    add_options(parser, "sweep", EXAMPLES, trials=trials_help(TRIALS))


def main(options: dict[str, Any], world: World) -> int:
    return present(sweep, measuring(options, world), world, summarise, sweep_shortfalls)
