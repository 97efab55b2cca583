"""What the commands that run many trials share."""

from collections.abc import Callable
from typing import Any, TypeVar

from mpigossip.cli import signals
from mpigossip.cli.entry import DONE, STOPPED_SHORT
from mpigossip.exchange.library import HOW_TO_GET_MPI
from mpigossip.exchange.world import World
from mpigossip.problem.files import strict_json
from mpigossip.results.study import Study
from mpigossip.support.errors import InputError, tell

Summary = TypeVar("Summary")


def trials_help(default: object) -> str:
    return f"runs of each setting, with seeds S, S + 1, … (default: {default})"


def present(
    call: Callable[..., Study],
    options: dict[str, Any],
    world: World,
    summarise: Callable[[Summary], str],
    shortfalls: Callable[[Summary], list[str]] = lambda _: [],
) -> int:
    """Runs a study as Python would call it, prints it, and returns the exit status."""
    as_json = options.pop("json", False)

    def show(study: Study) -> int:
        summary: Any = study.to_dict()
        lines = shortfalls(summary)
        if summary.get("interrupted"):
            lines.append(
                "a signal asked the job to stop; these figures are of the trials that had finished"
            )
        if world.is_root:
            print(strict_json(summary) if as_json else summarise(summary), flush=True)
            for line in lines:
                tell(line)
        return STOPPED_SHORT if lines else DONE

    try:
        return show(call(comm=world, verbose=True, **options))
    except InputError as error:
        if error.result is not None:
            show(error.result)
        raise


def measuring(options: dict[str, Any], world: World) -> dict[str, Any]:
    """The options of a study that runs trials."""
    if world.mpi is None:
        tell(f"note: there is no MPI library, so this runs as one process; {HOW_TO_GET_MPI}")
    return options | {"should_stop": signals.warned}
