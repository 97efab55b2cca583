"""The `paper` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.cli.presenting import measuring, present, trials_help
from mpigossip.exchange.world import World
from mpigossip.methods.registry import names_where
from mpigossip.results.reports.paper import paper_shortfalls, summarise
from mpigossip.results.study import Study
from mpigossip.studies.experiment import StudyCall
from mpigossip.studies.paper import TRIALS_ALONE, TRIALS_ON_RANKS, paper

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip paper --out figures",
    "mpiexec -n 30 python -m mpigossip paper --out figures",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options

    trials = f"{TRIALS_ALONE} as one process, {TRIALS_ON_RANKS} on more ranks, 1 on crowded cores"
    method = " or ".join(names_where("sparse"))
    add_options(parser, "paper", EXAMPLES, method=method, trials=trials_help(trials))


def main(options: dict[str, Any], world: World) -> int:
    def call(comm: World, verbose: bool, should_stop: Any, **given: Any) -> Study:
        return paper(StudyCall("paper", comm, given, verbose, should_stop))

    return present(call, measuring(options, world), world, summarise, paper_shortfalls)
