"""The `run` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api import RunCall
from mpigossip.cli import signals
from mpigossip.cli.entry import DONE, STOPPED_SHORT
from mpigossip.exchange.library import HOW_TO_GET_MPI
from mpigossip.exchange.world import World
from mpigossip.results.result import Result
from mpigossip.support.errors import InputError, tell

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "mpiexec -n 30 python -m mpigossip",
    "mpiexec -n 16 python -m mpigossip --graph grid:4x4 --tau 4 --exchange p2p",
    "mpiexec -n 4 python -m mpigossip --graph edges.txt --values readings.csv --out results",
    "python -m mpigossip --graph torus:20x20 --links edges:5ms,250kbit --tol 1e-6 --json",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options, option

    resume = option("DIR", "continue from a checkpoint, on any number of ranks")
    add_options(parser, "run", EXAMPLES).add_argument("--resume", **resume)


def main(options: dict[str, Any], world: World) -> int:
    as_json, resumed = options.pop("json", False), options.pop("resume", None)
    checkpoint = options.get("checkpoint", resumed)
    if checkpoint:
        signals.take_termination_as_warning()
    if world.mpi is None:
        tell(f"note: there is no MPI library, so this runs as one process; {HOW_TO_GET_MPI}")
    call = RunCall(world, options, verbose=True, should_stop=signals.warned, may_stream=True)
    try:
        result = call.start() if resumed is None else call.resume(resumed)
    except InputError as error:
        if error.result is not None and world.is_root:
            _show(error.result, as_json, checkpoint)
        raise
    if world.is_root:
        _show(result, as_json, checkpoint)
    return STOPPED_SHORT if result.stopped_short else DONE


def _show(result: Result, as_json: bool, checkpoint: str | None) -> None:
    from mpigossip.problem.files import strict_json
    from mpigossip.results.run_report import explain_stop, summarise

    summary = result._summary
    print(strict_json(summary) if as_json else summarise(summary), flush=True)
    if result.stopped_short:
        tell(explain_stop(summary, checkpoint))
