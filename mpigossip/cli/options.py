"""Turns the table of options into flags. Each row says which commands take it."""

import argparse
import textwrap
from collections.abc import Iterable
from typing import Any

from mpigossip.cli.parser import listing
from mpigossip.inputs.formats import FORMATS
from mpigossip.inputs.values import LAYOUTS
from mpigossip.methods.registry import METHODS
from mpigossip.network.samplers import SAMPLERS
from mpigossip.options.request import options_of
from mpigossip.options.rows import Option
from mpigossip.problem.graphs.families import FAMILIES
from mpigossip.problem.graphs.mixing import MIXINGS
from mpigossip.support.errors import flag


def option(metavar: str | None, text: str, kind: Any = str) -> dict[str, Any]:
    if metavar is None:
        return {"action": "store_true", "help": text}
    return {"metavar": metavar, "type": kind, "help": text}


def whole(text: str) -> int:
    """Takes 200000, 200_000 and 2e5 alike."""
    try:
        return int(text)
    except ValueError:
        try:
            if float(text).is_integer():
                return int(float(text))
        except ValueError:
            pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _argument(row: Option) -> dict[str, Any]:
    text = row.help + (f" (default: {row.default})" if row.default else "")
    if row.kind.type is list:
        return option(row.metavar, text) | {"action": "append"}
    parse = {int: whole, float: number}.get(row.kind.type or str, str)
    return option(None if row.kind.type is bool else row.metavar, text, parse)


def _wrapped(title: str, names: Iterable[str]) -> str:
    return f"{title}:\n{textwrap.indent(textwrap.fill(', '.join(names), 76), '  ')}"


def add_options(
    parser: argparse.ArgumentParser, command: str, examples: Iterable[str], **helps: str
) -> Any:
    """Adds those that the command takes, and returns the last group. `helps` replace their own."""
    rows, groups = options_of(command), dict[str, Any]()
    for name, row in rows.items():
        if row.kind.type is not None:
            if row.group not in groups:
                groups[row.group] = parser.add_argument_group(row.group)
            details = _argument(row) | ({"help": helps[name]} if name in helps else {})
            groups[row.group].add_argument(*map(flag, row.keywords or [name]), dest=name, **details)
    tables = {
        "graph": listing("graph families", {f.usage: f.meaning for f in FAMILIES.values()}),
        "method": listing("methods", {name: kind.spec.meaning for name, kind in METHODS.items()}),
        "sampler": listing("samplers", {name: kind.meaning for name, kind in SAMPLERS.items()}),
        "mixing": _wrapped("mixing matrices", MIXINGS),
        "format": _wrapped("graph formats", FORMATS),
        "values_layout": _wrapped("layouts of values", LAYOUTS),
    }
    parser.epilog = "\n\n".join(
        [
            *(table for name, table in tables.items() if rows.keys() & {name, f"{name}s"}),
            "\n  ".join(["examples:", *examples]),
            "exit status: 0 done, 1 a failure, 2 bad input, 3 stopped short of the tolerance",
        ]
    )
    return [parser, *groups.values()][-1]
