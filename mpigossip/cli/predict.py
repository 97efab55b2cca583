"""The `predict` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import PREDICT_OPTIONS, predict
from mpigossip.cli.study import present
from mpigossip.exchange.world import World
from mpigossip.results.reports.forecast import summarise_prediction

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip predict --graph grid:100x100 --ranks 10000 --calibration calibration.json",
    "python -m mpigossip predict --graph ring:30 --exchange p2p --latency 5e-3 --bandwidth 31250",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options, number, option, whole

    add_options(
        parser,
        PREDICT_OPTIONS,
        EXAMPLES,
        ranks=option("P", "the ranks to imagine (default: one for each node)", whole),
        ranks_per_host=option("K", "(default: 1, or all if only one host was calibrated)", whole),
        calibration=option("FILE", "the network, as `calibrate` saved it"),
        latency=option("SECONDS", "one way, between hosts", number),
        bandwidth=option("BYTES_PER_SECOND", "of a host's link", number),
        tau=option("LIST", "as in 1,2,5 or 1-10 (default: 1, 2, 5, 10, …)"),
        methods=option("LIST", "several methods to rank, as for `compare`"),
    )


def main(options: dict[str, Any], world: World) -> int:
    return present(predict, options, world, summarise_prediction)
