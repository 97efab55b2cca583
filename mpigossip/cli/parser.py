"""Turns the arguments into a command and its options. Only rank 0 does this."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from mpigossip.cli.entry import module_of
from mpigossip.support import __version__
from mpigossip.support.errors import InputError

COMMANDS = {
    "run": "average values by gossip, and meter what it costs (the default)",
    "rate": "the convergence rate, and the bound on the averaging time",
    "sweep": "iterations and cost over a range of τ",
    "paper": "the paper's experiments and figures",
    "compare": "rival methods and exchanges on one problem",
    "study": "run the comparison or the sweep that a file describes",
    "calibrate": "measure latency and bandwidth, within and between hosts",
    "predict": "forecast the cost on a rank count that you do not have",
    "doctor": "check the MPI library, the launcher and the hosts",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def listing(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([f"{title}:", *(f"  {name:{width}}  {text}" for name, text in rows.items())])


def parse(arguments: Sequence[str]) -> dict[str, Any] | None:
    """The options that were given, and the `command`; None once --help has been printed."""
    named = bool(arguments) and not arguments[0].startswith("-")
    command = arguments[0] if named else "run"
    if command not in COMMANDS:
        raise InputError(
            f"there is no command {command!r}; choose from {', '.join(COMMANDS)}, "
            "or name a graph with --graph"
        )
    parser = _Parser(
        prog=f"python -m mpigossip {command}" if named else "python -m mpigossip",
        usage="%(prog)s [OPTIONS]" if named else "%(prog)s [COMMAND] [OPTIONS]",
        description=COMMANDS[command] if named else listing("commands", COMMANDS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,  # a later option could make today's abbreviation ambiguous
    )
    # So that -1e-3 and -inf reach the option's own check, and are not taken for flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    parser.add_argument("--version", action="version", version=f"mpigossip {__version__}")
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no more")
    module_of(command).describe(parser)
    try:
        options, unknown = parser.parse_known_args(arguments[named:])
    except SystemExit:
        return None
    if unknown:
        close = difflib.get_close_matches(
            unknown[0].split("=")[0], parser._option_string_actions, 1
        )
        hint = f" (did you mean {close[0]}?)" if close else ""
        parser.error(f"{command} has no option {unknown[0]}{hint}")
    return {"command": command, **vars(options)}
