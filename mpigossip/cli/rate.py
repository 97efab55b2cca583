"""The `rate` command. Only rank 0 pays for the imports of the theory."""

from argparse import ArgumentParser
from typing import Any

from mpigossip.cli.entry import DONE
from mpigossip.exchange.environment import survey
from mpigossip.exchange.world import World

EXAMPLES = (
    "python -m mpigossip rate --graph ring:30 --tau 10",
    "python -m mpigossip rate --graph torus:30x30 --tau 200 --drop 0.1 --precision 0.05 --json",
    "python -m mpigossip rate --graph grid:4x4 --method linear --mixing best-constant",
)


def describe(parser: ArgumentParser) -> None:
    from mpigossip.cli.options import add_options
    from mpigossip.studies.rate import RATED

    tol = "the ε of the averaging time (default: 0.01)"
    add_options(parser, "rate", EXAMPLES, method=f"one of {', '.join(RATED)}", tol=tol)


def main(options: dict[str, Any], world: World) -> int:
    def show() -> None:
        from mpigossip.problem.files import strict_json
        from mpigossip.studies.rate import find_rate, summarise

        found = find_rate(options, world.size) | {"environment": environment}
        print(strict_json(found) if options.get("json") else summarise(found), flush=True)

    environment = survey(world).description
    world.on_root(show)
    return DONE
