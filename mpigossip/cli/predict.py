"""The `predict` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api import predict
from mpigossip.cli.presenting import present
from mpigossip.exchange.world import World
from mpigossip.results.reports.forecast import summarise_prediction

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip predict --graph grid:100x100 --ranks 10000 --calibration calibration.json",
    "python -m mpigossip predict --graph ring:30 --exchange p2p --latency 5e-3 --bandwidth 31250",
    "python -m mpigossip predict --graph grid:8x8 --links edges:5ms,1mbit --methods rbk,chebyshev",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options

    add_options(parser, "predict", EXAMPLES, methods="several methods to rank, as for `compare`")


def main(options: dict[str, Any], world: World) -> int:
    return present(predict, options, world, summarise_prediction)
