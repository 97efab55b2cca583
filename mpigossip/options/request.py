"""A command's options, parsed once, on rank 0."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpigossip.options.forecast import ClusterOptions
from mpigossip.options.rows import Keywords, Option, checked_fields, rows_of
from mpigossip.options.study import StudyOptions
from mpigossip.options.table import Inputs, Settings
from mpigossip.support.errors import InputError, option


@dataclass(frozen=True)
class Request:
    inputs: Inputs
    settings: Settings
    study: StudyOptions
    cluster: ClusterOptions
    given: frozenset[str]  # the keywords that had a value

    @classmethod
    def parse(cls, command: str, keywords: Keywords) -> "Request":
        settings = Settings.of(keywords, command)
        # In a comparison, each method or point may have a `drop` of its own.
        if not settings.drop and command != "compare":
            require_drop(settings.drop_length)
        return cls(
            Inputs.of(keywords),
            settings,
            StudyOptions(**checked_fields(StudyOptions, keywords, command)),
            ClusterOptions(**checked_fields(ClusterOptions, keywords, command)),
            frozenset(name for name, value in keywords.items() if value is not None),
        )


def require_drop(drop_length: int) -> None:
    """For settings in which no link fails."""
    if drop_length > 1:
        raise InputError(
            f"{option('drop_length')} has no effect without {option('drop')}; add that, or leave "
            "it out"
        )


def options_of(command: str) -> dict[str, Option]:
    """The rows of the options that a command takes, by their first keywords."""
    return {
        (row.keywords or (name,))[0]: row
        for table in (StudyOptions, ClusterOptions, Inputs, Settings)
        for name, row in rows_of(table).items()
        if command in row.commands
    }


def require_known(command: str, keywords: Keywords) -> None:
    """Refuses a misspelt keyword as Python would."""
    known = {key for name, row in options_of(command).items() for key in (name, *row.keywords)}
    for name in keywords.keys() - known:
        raise TypeError(f"{command}() got an unexpected keyword argument {name!r}")


def signature_with_options(function: Callable[..., Any]) -> inspect.Signature:
    """A command's signature with `**options` spelt out, for help() and a notebook's completion."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=row.default)
        for name, row in options_of(function.__name__).items()
        if name not in signature.parameters
    ]
    return signature.replace(parameters=[*named, *keywords])
