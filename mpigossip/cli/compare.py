"""The `compare` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import COMPARE_OPTIONS, compare
from mpigossip.cli.study import add_trials, measuring, present
from mpigossip.exchange.world import World
from mpigossip.methods.contenders import MOMENTUM
from mpigossip.results.reports.compare import compare_shortfalls, summarise
from mpigossip.studies.compare import REPEATS, USUAL

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "mpiexec -n 4 python -m mpigossip compare --graph torus:8x8 --out results",
    "mpiexec -n 4 python -m mpigossip compare --methods rbk,accelerated --tau 1 --exchange p2p",
    'python -m mpigossip compare --methods "chebyshev,linear[mixing=best-constant],mine.py:Mine"',
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options, number, option

    add_options(
        parser,
        COMPARE_OPTIONS,
        EXAMPLES,
        methods=option(
            "LIST",
            f"names or FILE.py:NAME, each with any [KEY=VALUE,…] (default: {', '.join(USUAL)})",
        ),
        momentum=option("BETA", f"of the method `momentum` (default: {MOMENTUM})", number),
        exchange=option("subcomm|p2p", "for the methods that have a choice (default: both)"),
    )
    add_trials(parser, REPEATS)


def main(options: dict[str, Any], world: World) -> int:
    return present(compare, measuring(options, world), world, summarise, compare_shortfalls)
