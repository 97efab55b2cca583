"""The `rate` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.cli.entry import DONE
from mpigossip.exchange.environment import survey
from mpigossip.exchange.world import World

if TYPE_CHECKING:
    from argparse import ArgumentParser

    from mpigossip.results.reports.rate import RateSummary

EXAMPLES = (
    "python -m mpigossip rate --graph ring:30 --tau 10",
    "python -m mpigossip rate --graph torus:30x30 --tau 200 --drop 0.1 --precision 0.05 --json",
    "python -m mpigossip rate --graph grid:4x4 --method linear --mixing best-constant",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options
    from mpigossip.studies.rate import methods_with_rates

    method = f"one of {', '.join(methods_with_rates())}"
    tol = "the ε of the averaging time (default: 0.01)"
    add_options(parser, "rate", EXAMPLES, method=method, tol=tol)


def main(options: dict[str, Any], world: World) -> int:
    def find() -> "RateSummary":
        from mpigossip.studies.rate import find_rate

        return find_rate(options, world.size)

    environment = survey(world).description
    if found := world.on_root(find):
        from mpigossip.problem.files import strict_json
        from mpigossip.results.reports.rate import summarise

        found["environment"] = environment
        print(strict_json(found) if options.get("json") else summarise(found), flush=True)
    return DONE
