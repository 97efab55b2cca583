"""The `compare` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import compare
from mpigossip.cli.presenting import measuring, present, trials_help
from mpigossip.exchange.world import World
from mpigossip.methods.contenders import usual_methods
from mpigossip.results.reports.compare import compare_shortfalls, summarise
from mpigossip.studies.compare import REPEATS

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "mpiexec -n 4 python -m mpigossip compare --graph torus:8x8 --out results",
    "mpiexec -n 4 python -m mpigossip compare --methods rbk,accelerated --tau 1 --exchange p2p",
    'python -m mpigossip compare --methods "chebyshev,linear[mixing=best-constant],mine.py:Mine"',
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options

    add_options(
        parser,
        "compare",
        EXAMPLES,
        methods="names or FILE.py:NAME, each with any [KEY=VALUE,…] "
        f"(default: {', '.join(usual_methods(()))})",
        momentum="of the method of that name",
        exchange="for the methods that have a choice (default: both)",
        trials=trials_help(REPEATS),
    )


def main(options: dict[str, Any], world: World) -> int:
    return present(compare, measuring(options, world), world, summarise, compare_shortfalls)
