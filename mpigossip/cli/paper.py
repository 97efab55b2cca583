"""The `paper` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import conduct
from mpigossip.cli.study import add_trials, measuring, present
from mpigossip.exchange.world import World
from mpigossip.results.reports.paper import paper_shortfalls, summarise
from mpigossip.results.study import Study
from mpigossip.studies.paper import TRIALS_ALONE, TRIALS_ON_RANKS, paper

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip paper --out figures",
    "mpiexec -n 30 python -m mpigossip paper --out figures",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options, option

    add_options(
        parser,
        ("communication", "seed", "tol", "max_iterations", "timeout", "out", "plot_format"),
        EXAMPLES,
        method=option("rbk|rnm", "(default: rbk)"),
    )
    add_trials(
        parser,
        f"{TRIALS_ALONE} as one process, {TRIALS_ON_RANKS} on more ranks, 1 on crowded cores",
    )


def main(options: dict[str, Any], world: World) -> int:
    def call(comm: World, verbose: bool, should_stop: Any, **given: Any) -> Study:
        return conduct(paper, given, comm, verbose, should_stop)

    return present(call, measuring(options, world), world, summarise, paper_shortfalls)
