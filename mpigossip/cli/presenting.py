"""Prints a study or a forecast, and gives its exit status."""

from collections.abc import Callable, Iterable
from typing import Any

from mpigossip.cli.entry import DONE, STOPPED_SHORT
from mpigossip.exchange.world import World
from mpigossip.problem.files import strict_json
from mpigossip.results.study import Study
from mpigossip.support.errors import InputError, tell


def present(
    call: Callable[..., Study],
    options: dict[str, Any],
    world: World,
    summarise: Callable[[Any], str],
    shortfalls: Callable[[Any], Iterable[str]] = lambda _: (),
) -> int:
    """Makes the call as Python would. The last two functions take the study's summary."""
    as_json = options.pop("json", False)

    def show(study: Study) -> int:
        lines = list(shortfalls(study._summary))
        if world.is_root:
            print(
                strict_json(study.to_dict()) if as_json else summarise(study._summary), flush=True
            )
            for line in lines:
                tell(line)
        return STOPPED_SHORT if lines else DONE

    try:
        return show(call(comm=world, verbose=True, **options))
    except InputError as error:
        if error.result:  # the figures are there, and only their files are not
            show(error.result)
        raise
