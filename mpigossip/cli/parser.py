"""Turns the arguments into a command and its options, or prints its help. Only rank 0 does this."""

import argparse
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from mpigossip.cli.commands import COMMANDS, Options
from mpigossip.options.request import options_of
from mpigossip.support import __version__
from mpigossip.support.errors import InputError, flag


def parse(arguments: Sequence[str]) -> tuple[str | None, Options, bool]:
    """The command, the options that were given, and whether to print JSON.

    The command is None if there is no more to do, as after --help.
    """
    is_named = bool(arguments) and not arguments[0].startswith("-")
    command = arguments[0] if is_named else "run"
    if command not in COMMANDS:
        raise InputError(
            f"there is no command {command!r}; choose from {', '.join(COMMANDS)}, "
            "or name a graph with --graph"
        )
    parser = _Parser(command)
    if not is_named:
        parser.prog, parser.usage = "python -m mpigossip", "%(prog)s [COMMAND] [OPTIONS]"
        summaries = {name: each.summary for name, each in COMMANDS.items()}
        parser.description = _listing("commands", summaries)
    try:
        given, unknown = parser.parse_known_args(arguments[is_named:])
    except SystemExit:
        return None, {}, False
    if unknown:
        from difflib import get_close_matches

        close = get_close_matches(unknown[0].split("=")[0], parser._option_string_actions, 1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        parser.error(f"{command} has no option {unknown[0]}{hint}")
    options = vars(given)
    return command, options, options.pop("json", False)


class _Parser(argparse.ArgumentParser):
    """The flags of one command."""

    def __init__(self, name: str) -> None:
        self._name, command = name, COMMANDS[name]
        super().__init__(
            prog=f"python -m mpigossip {name}",
            usage="%(prog)s FILE [OPTIONS]"
            if "file" in command.arguments
            else "%(prog)s [OPTIONS]",
            description=command.summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # a later option could make today's abbreviation ambiguous
        )
        # So that -1e-3 and -inf reach the option's own check, and are not taken for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
        self.add_argument("--version", action="version", version=f"mpigossip {__version__}")
        self.add_argument("--json", action="store_true", help="print one JSON object, and no more")

        rows = {key: row for key, row in options_of(name).items() if row.kind.type}
        titles = dict.fromkeys(row.group for row in rows.values())
        groups = {title: self.add_argument_group(title) for title in titles}
        for key, row in rows.items():
            text = f"{row.help} (default: {row.default})" if row.default else row.help
            groups[row.group].add_argument(
                *map(flag, (key, *row.aliases)),
                dest=key,
                help=command.helps.get(key, text),
                **_reading(row.kind.type, row.metavar),
            )
        for argument, (metavar, text) in command.arguments.items():
            groups.get("checkpoints", self).add_argument(argument, metavar=metavar, help=text)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def format_help(self) -> str:
        command = COMMANDS[self._name]
        examples = "\n  ".join(["examples:", *command.examples])
        parts = [*_choices(self._name), examples, f"exit status: {command.statuses}"]
        self.epilog = "\n\n".join(parts)
        return super().format_help()


def _reading(kind: type | None, metavar: str) -> dict[str, Any]:
    """How argparse is to read an option of this type."""
    if kind is bool:
        return {"action": "store_true"}
    return {
        "action": "append" if kind is list else "store",
        "type": partial(_number, kind) if kind in (int, float) else str,
        "metavar": metavar,
    }


def _number(kind: Any, text: str) -> Any:
    """A whole number may be written as 200000, 200_000 or 2e5."""
    with suppress(ValueError):
        return kind(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    wanted = "whole number" if kind is int else "number"
    raise argparse.ArgumentTypeError(f"{text!r} is not a {wanted}")


def _choices(command: str) -> list[str]:
    """For the help: the names that the command's options can take.

    The imports are inside, so that a run without --help does not pay for them.
    """
    from mpigossip.inputs.formats import FORMATS
    from mpigossip.inputs.values import LAYOUTS
    from mpigossip.methods.registry import METHODS
    from mpigossip.network.samplers import SAMPLERS
    from mpigossip.problem.graphs.families import FAMILIES
    from mpigossip.problem.graphs.mixing import MIXINGS
    from mpigossip.studies.method_list import usual_methods
    from mpigossip.studies.rate import RATED

    methods = RATED if command == "rate" else METHODS
    method_list = _listing("methods", {name: METHODS[name].spec.meaning for name in methods})
    if command == "compare":
        method_list += "\n\n" + _wrapped("default methods", usual_methods(()))
    by_option = {
        "graph": _listing(
            "graph families", {each.usage: each.meaning for each in FAMILIES.values()}
        ),
        "methods" if command == "compare" else "method": method_list,
        "sampler": _listing("samplers", {name: kind.meaning for name, kind in SAMPLERS.items()}),
        "mixing": _wrapped("mixing matrices", MIXINGS),
        "format": _wrapped("graph formats", FORMATS),
        "values_layout": _wrapped("layouts of values", LAYOUTS),
    }
    return [text for name, text in by_option.items() if name in options_of(command)]


def _listing(title: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([f"{title}:", *(f"  {name:{width}}  {text}" for name, text in rows.items())])


def _wrapped(title: str, names: Iterable[str]) -> str:
    return f"{title}:\n{textwrap.indent(textwrap.fill(', '.join(names), 76), '  ')}"
