"""All the options of a command, parsed once on rank 0, with those that only some commands have."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from mpigossip.options.checks import as_plain, pairs, plain_value
from mpigossip.options.rows import (
    FILE,
    FOLDER,
    POSITIVE,
    SWITCH,
    TEXT,
    Keywords,
    Kind,
    Option,
    checked_fields,
    choice,
    group,
    rows_of,
    whole,
)
from mpigossip.options.table import Inputs, Settings
from mpigossip.support.errors import InputError, option

Lists = dict[str, list[Any]]  # the values of each key

MOST_RANKS = 10_000_000  # that a forecast imagines
_MOST_VALUES = 100_000


def lists_by_key(name: str, given: Any) -> Lists:
    """The option `name`, from a mapping or from texts such as n=20,80,320."""
    found: Lists = {}
    for written, listed in pairs(name, given, "KEY=LIST", "=", str):
        key = str(written).strip().replace("-", "_")
        if not key.isidentifier() or key in found:
            raise InputError(f"{option(name)} cannot take {written!r}; give each name one KEY=LIST")
        found[key] = listed_values(f"KEY=LIST of {key} in {option(name)}", listed)
    return found


def listed_values(what: str, listed: Any) -> list[Any]:
    """One value, several, or their text. Each is returned once. `what` names the list in errors."""
    if isinstance(listed, str):
        listed = _read_list(what, listed)
    elif isinstance(listed, Mapping) or not isinstance(listed, Iterable):
        listed = [listed]
    values = [
        os.fspath(value) if isinstance(value, os.PathLike) else as_plain(value)
        for value in islice(listed, _MOST_VALUES + 1)
    ]
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"{what} needs 1 to {_MOST_VALUES:,} values; a range takes a step: 1-99:7")
    for value in values:
        if not isinstance(value, str | int | float | None) or value == "" or value != value:
            raise InputError(f"{what} cannot take {value!r:.60}; list numbers, names or files")
    return list(dict.fromkeys(values))


def _read_list(what: str, text: str) -> Iterator[Any]:
    """Values and ranges, as in 1,2,10-100:10. Semicolons part values that have commas."""
    if isinstance(whole := plain_value(text), list):  # which is how study.toml holds a None
        yield from whole
        return
    for item in map(str.strip, text.strip("; ").split(";" if ";" in text else ",")):
        # FIRST-LAST or FIRST-LAST:STEP. The range includes LAST, and the step is 1 by default.
        if span := re.fullmatch(r"(\d+)-(\d+)(?::([1-9]\d*))?", item):
            first, last, step = map(int, span.groups("1"))
            if first > last:
                raise InputError(f"{what} has the empty range {item}; write {last}-{first}")
            yield from range(first, last + 1, step)
        else:
            # A number such as 2e5 is read as a whole number.
            yield int(float(item)) if re.fullmatch(r"\d+e\d\d?", item) else plain_value(item)


_study = group("the study", ("sweep", "compare", "paper"))
_comparison = group("the study", ("compare",))
_saved = group("the study", ("sweep", "compare", "study"))
_cluster = group("the cluster", ("predict",))
_estimate = group("the estimate", ("rate",))


@dataclass(frozen=True)
class ClusterOptions:
    """The ranks and the network that a forecast imagines."""

    ranks: int | None = _cluster(
        whole(2, MOST_RANKS), "P", "the ranks to imagine (default: one for each node)"
    )
    ranks_per_host: int | None = _cluster(
        whole(1), "K", "(default: 1, or all if only one host was calibrated)"
    )
    calibration: Any = _cluster(FILE, "FILE", "the network, as `calibrate` saved it")
    latency: float | None = _cluster(POSITIVE, "SECONDS", "one way, between hosts")
    bandwidth: float | None = _cluster(POSITIVE, "BYTES_PER_SECOND", "of a host's link")
    mpi: str | None = _cluster(
        choice(("mpich", "openmpi")),
        "NAME",
        "mpich or openmpi, whose collectives to assume (default: the calibration's, or this one)",
    )


@dataclass(frozen=True)
class StudyOptions:
    methods: Any = _study(
        TEXT,
        "LIST",
        "names or FILE.py:NAME, each with any [KEY=VALUE,…]",
        commands=("compare", "predict"),
    )
    tau: Any = _study(
        TEXT,
        "LIST",
        "as in 1,2,5 or 1-10 or 10-100:10 or all (default: 1, 2, 5, 10, …)",
        commands=("sweep", "predict"),
    )
    trials: int | None = _study(
        whole(1),
        "R",
        "runs of each setting, with seeds S, S + 1, … (default: 5 in compare, 10 in sweep; in "
        "paper, 20 in one process and 3 on ranks)",
        aliases=("repeats",),
        commands=("sweep", "compare", "paper", "study"),
    )
    vary: Lists | None = _comparison(
        Kind(list, lists_by_key),
        "KEY=LIST",
        "run at each value of an option, a parameter or a {KEY} in --graph or --links; may be "
        "repeated",
    )
    tune: Lists | None = _comparison(
        Kind(list, lists_by_key),
        "KEY=LIST",
        "give each method that takes KEY its best value; may be repeated",
    )
    by: str | None = _comparison(
        TEXT,
        "MEASURE",
        "to rank and tune by, lowest first, or as max:NAME highest first (default: model_seconds "
        "with --links; seconds on several ranks; node_bytes in one process)",
    )
    redraw: bool = _study(
        SWITCH,
        "",
        "each trial draws its own graph, values and split",
        default=False,
        commands=("sweep", "compare"),
    )
    spread: bool = _saved(SWITCH, "", "each rank runs whole trials by itself", default=False)
    resume: str | None = _saved(
        FOLDER, "DIR", "go on with the study that had this --out", commands=("sweep", "compare")
    )
    allow: Any = _saved(Kind(list), "FILE.py", "let a saved study run this code; may be repeated")

    precision: float | None = _estimate(
        Kind(float), "P", "an estimate stops within P × (1 − ρ) (default: 0.01)"
    )
    budget: int | None = _estimate(
        whole(1), "EDGES", "or when it has sampled this many (default: 12e6)"
    )


class Request(NamedTuple):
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
    """Refuses a `drop_length` above 1. Call it for settings in which no link fails."""
    if drop_length > 1:
        raise InputError(
            f"{option('drop_length')} has no effect without {option('drop')}; add that, or leave "
            "it out"
        )


def options_of(command: str) -> dict[str, Option]:
    """The rows of the options that a command takes, by name."""
    return {
        name: row
        for table in (StudyOptions, ClusterOptions, Inputs, Settings)
        for name, row in rows_of(table).items()
        if command in row.commands
    }


def require_known(command: str, keywords: Keywords) -> None:
    """Refuses a misspelt keyword as Python would."""
    known = {key for name, row in options_of(command).items() for key in (name, *row.aliases)}
    if unknown := keywords.keys() - known:
        raise TypeError(f"{command}() got an unexpected keyword argument {min(unknown)!r}")
