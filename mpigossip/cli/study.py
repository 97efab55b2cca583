"""The `study` command."""

from typing import TYPE_CHECKING, Any

from mpigossip.api.studies import study
from mpigossip.cli.presenting import measuring, present
from mpigossip.exchange.world import World
from mpigossip.results.reports import compare, sweep
from mpigossip.results.study_summary import StudySummary

if TYPE_CHECKING:
    from argparse import ArgumentParser

EXAMPLES = (
    "python -m mpigossip study scaling/study.toml",
    "mpiexec -n 8 python -m mpigossip study scaling/study.toml --spread --out again",
)


def describe(parser: "ArgumentParser") -> None:
    from mpigossip.cli.options import add_options

    parser.usage = "%(prog)s FILE [OPTIONS]"
    parser.add_argument("file", metavar="FILE", help="the study.toml of --out, or your own")
    add_options(parser, "study", EXAMPLES)


def _summarise(summary: StudySummary) -> str:
    return sweep.summarise(summary) if "baseline_tau" in summary else compare.summarise(summary)


def _shortfalls(summary: StudySummary) -> list[str]:
    is_sweep = "baseline_tau" in summary
    return sweep.sweep_shortfalls(summary) if is_sweep else compare.compare_shortfalls(summary)


def main(options: dict[str, Any], world: World) -> int:
    return present(study, measuring(options, world), world, _summarise, _shortfalls)
