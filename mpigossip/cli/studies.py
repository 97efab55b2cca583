"""The commands that run many trials: `compare`, `sweep`, `paper` and `study`."""

from argparse import ArgumentParser
from functools import partial
from typing import Any

from mpigossip.api import measure
from mpigossip.cli import signals
from mpigossip.cli.presenting import present
from mpigossip.exchange.library import HOW_TO_GET_MPI
from mpigossip.exchange.world import World
from mpigossip.results.study_report import shortfalls, summarise
from mpigossip.studies.method_list import usual_methods
from mpigossip.support.errors import tell

EXAMPLES = {
    "compare": (
        "mpiexec -n 4 python -m mpigossip compare --graph torus:8x8 --out results",
        "mpiexec -n 4 python -m mpigossip compare --methods rbk,accelerated --tau 1 --exchange p2p",
        'python -m mpigossip compare --methods "chebyshev,linear[mixing=best-constant],my.py:Mine"',
    ),
    "sweep": (
        "python -m mpigossip sweep --graph ring:30 --tau 1,2,5,10 --trials 100",
        "mpiexec -n 4 python -m mpigossip sweep --graph grid:4x4 --tau all --out results --plot",
    ),
    "paper": (
        "python -m mpigossip paper --out figures",
        "mpiexec -n 30 python -m mpigossip paper --out figures",
    ),
    "study": (
        "python -m mpigossip study scaling/study.toml",
        "mpiexec -n 8 python -m mpigossip study scaling/study.toml --spread --out again",
    ),
}


def describe(parser: ArgumentParser) -> None:
    from mpigossip.cli.options import add_options

    command = parser.prog.split()[-1]
    parser.set_defaults(study_command=command)
    helps = {}
    if command == "compare":
        methods = ", ".join(usual_methods(()))
        helps["methods"] = (
            f"names or FILE.py:NAME, each with any [KEY=VALUE,…] (default: {methods})"
        )
        helps["momentum"] = "of the method of that name, and of the optimisers that take it"
        helps["exchange"] = "for the methods that have a choice (default: both)"
    elif command == "paper":
        helps["method"] = "rbk or rnm"
    elif command == "study":
        parser.usage = "%(prog)s FILE [OPTIONS]"
        parser.add_argument("file", metavar="FILE", help="the study.toml of --out, or your own")
    add_options(parser, command, EXAMPLES[command], **helps)


def main(options: dict[str, Any], world: World) -> int:
    call = partial(measure, options.pop("study_command"), should_stop=signals.warned)
    if world.mpi is None:
        tell(f"note: there is no MPI library, so this runs as one process; {HOW_TO_GET_MPI}")
    return present(call, options, world, summarise, shortfalls)
