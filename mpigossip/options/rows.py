"""What a table of options is made of: a dataclass, each of whose fields is one option's row."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, fields
from functools import cache, partial
from typing import Any, NamedTuple

from mpigossip.options.checks import (
    LARGEST_COUNT,
    folder_name,
    fraction,
    one_of,
    positive_number,
    whole_number,
)
from mpigossip.support.errors import InputError, option

# The options as a caller wrote them, by keyword, before any check.
Keywords = Mapping[str, Any]

# The commands, in the sets that share options.
MEASURING = ("run", "sweep", "compare")
ON_A_PROBLEM = (*MEASURING, "predict")


class Kind(NamedTuple):
    """What an option takes. On the command line, a `list` is a flag that can be repeated."""

    type: type | None  # None if only Python can give it
    check: Callable[[str, Any], Any] = lambda _, value: value


def whole(least: int, most: int = LARGEST_COUNT) -> Kind:
    return Kind(int, partial(whole_number, least=least, most=most))


def choice(choices: Sequence[str]) -> Kind:
    return Kind(str, partial(one_of, choices=choices))


TEXT, FILE, FOLDER = Kind(str), Kind(os.PathLike), Kind(str, folder_name)
SWITCH = Kind(bool, lambda _, value: bool(value))
POSITIVE, FRACTION = Kind(float, positive_number), Kind(float, fraction)


class Option(NamedTuple):
    """One row of a table: all that the program knows about one option.

    The fields from `selective` on are its *traits*, by which other modules pick out options.
    """

    kind: Kind
    metavar: str
    help: str
    group: str
    commands: Sequence[str]  # that take it
    default: Any = None
    aliases: Sequence[str] = ()  # its other names
    selective: bool = False  # only the methods whose spec lists it take it
    needs: str | None = None  # the option that it has no effect without
    condition: bool = False  # it makes the task harder, so a method that ran without it is no rival
    whole_graph: bool = False  # rank 0 must then hold the whole graph
    reported: bool = False  # a key of the result's JSON
    fixed: bool = False  # it fixes the iterates, so a resume cannot change it
    stored: bool = True  # a resume takes it over from the checkpoint


def group(title: str, commands: Sequence[str], **shared: Any) -> Callable[..., Any]:
    """Makes the rows of one group of options, with the traits that most of them share."""

    def row(kind: Kind, metavar: str, help: str, **traits: Any) -> Any:
        traits = {"commands": commands, **shared, **traits}
        entry = Option(kind, metavar, help, title, **traits)
        return field(default=entry.default, metadata={"option": entry})

    return row


@cache
def rows_of(table: type) -> dict[str, Option]:
    """The options of a table, such as `Settings`, by name."""
    return {each.name: each.metadata["option"] for each in fields(table) if each.metadata}


def checked_fields(table: type, keywords: Keywords, command: str | None = None) -> dict[str, Any]:
    """The checked values that the keywords give for the table's fields.

    With a `command`, the fields that it does not take are left out.
    """
    return {
        name: row.kind.check(name, keywords[name])
        for name, row in rows_of(table).items()
        if keywords.get(name) is not None and command in (None, *row.commands)
    }


def require_needs(table: type, given: Keywords) -> None:
    """Refuses an option that has no effect without another."""
    rows = rows_of(table)
    for name, value in given.items():
        needs = rows[name].needs
        if needs and needs not in given and value is not rows[name].default:
            if rows[needs].kind is FOLDER:
                fault = f"needs a folder to write to; add {option(needs, 'DIR')}"
            else:
                fault = f"has no effect without {option(needs)}; add that, or leave it out"
            raise InputError(f"{option(name)} {fault}")
