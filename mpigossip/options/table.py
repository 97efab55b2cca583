"""The one table of options. The flags, the Python keywords, the JSON and the checkpoint follow it.

`Inputs` say what is averaged, and stay on rank 0. `Settings` say how, and every rank has them.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from mpigossip.options.checks import (
    LARGEST_COUNT,
    folder_name,
    fraction,
    one_of,
    parameters,
    positive_number,
    seconds_by_rank,
    whole_number,
)
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

EXCHANGES = ("subcomm", "p2p")
SCHEDULES = ("coordinator", "seeded", "scatter")
PARTITIONS = ("auto", "metis", "blocks")
PLOT_FORMATS = ("png", "pdf", "svg")
AN_OBJECT = "(a Python object)"

OWN = "your own"  # stands for every method of a user's
_BLOCK = ("rbk", "rnm", OWN)
_SCHEDULED = (*_BLOCK, "accelerated")


@dataclass(frozen=True)
class Kind:
    """What an option takes. On the command line, a `list` is a flag that can be repeated."""

    type: type
    check: Callable[[str, Any], Any] = lambda _, value: value


def whole(least: int, most: int = LARGEST_COUNT) -> Kind:
    return Kind(int, partial(whole_number, least=least, most=most))


def choice(choices: Sequence[str]) -> Kind:
    return Kind(str, partial(one_of, choices=choices))


def _label(_: str, value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else AN_OBJECT


TEXT, FILE, FOLDER = Kind(str), Kind(os.PathLike), Kind(str, folder_name)
SWITCH = Kind(bool, lambda _, value: bool(value))
POSITIVE, FRACTION = Kind(float, positive_number), Kind(float, fraction)


@dataclass(frozen=True)
class Option:
    kind: Kind
    metavar: str
    help: str
    group: str = ""
    default: Any = None
    methods: Sequence[str] | None = None  # that take it; None for all
    scheduled: bool = False  # it needs iterations that all ranks take together
    needs: str | None = None  # the option that names a folder for it
    reported: bool = False  # a key of the result's JSON
    fixed: bool = False  # it fixes the iterates, so a resume cannot change it
    stored: bool = True  # a resume takes it over from the checkpoint


def _in(group: str, **shared: Any) -> Callable[..., Any]:
    """Makes the rows of one group of the table."""

    def row(kind: Kind, metavar: str, help: str, **traits: Any) -> Any:
        entry = Option(kind, metavar, help, group, **shared | traits)
        return field(default=entry.default, metadata={"option": entry})

    return row


_graph, _values = _in("the graph", fixed=True), _in("the values", fixed=True)
_method = _in("the method", reported=True, fixed=True)
_stopping, _communication = _in("stopping"), _in("communication")
_faults, _output, _checkpoints = _in("faults", stored=False), _in("output"), _in("checkpoints")


def _checked(table: type, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        row.name: OPTIONS[row.name].kind.check(row.name, options[row.name])
        for row in fields(table)
        if options.get(row.name) is not None
    }


@dataclass(frozen=True)
class Inputs:
    graph: Any = _graph(FILE, "SPEC|FILE", "a family or a file (default: a ring, a node to a rank)")
    largest_component: bool = _graph(
        SWITCH, "", "use the largest component of a disconnected graph", default=False
    )
    directed: bool = _graph(
        SWITCH, "", "keep the direction of the edges", default=False, methods=("push-sum", OWN)
    )
    format: str | None = _graph(TEXT, "NAME", "one of the formats below (default: by content)")
    radius: float | None = _graph(Kind(float), "R", "read node positions, and join those within R")
    encoding: str | None = _graph(TEXT, "NAME", "of files that are not Unicode, such as cp1251")

    values: Any = _values(FILE, "FILE|index|random", "a row for each node (default: index)")
    dim: int | None = _values(whole(1), "D", "the length of random vectors (default: 1)")
    values_layout: str | None = _values(TEXT, "NAME", "for an ambiguous file: a layout below")
    weights: Any = _values(FILE, "FILE", "node weights, for a weighted average", methods=_BLOCK)

    replay: Any = _method(
        FILE, "FILE", "take the edges from a samples.npz", methods=_SCHEDULED, reported=False
    )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Inputs":
        return cls(**_checked(cls, options))


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the method."""

    method: str = _method(TEXT, "NAME|FILE.py:NAME", "a method below, or your own", default="rbk")
    params: dict[str, Any] | None = _method(
        Kind(list, parameters),
        "NAME=VALUE",
        "a parameter of the method; may be repeated",
        methods=("accelerated", "chebyshev", "choco", OWN),
    )
    tau: int | None = _method(
        whole(-LARGEST_COUNT),
        "T",
        "edges an iteration; 1 is pairwise (default: a quarter)",
        methods=_BLOCK,
    )
    sampler: str | None = _method(
        TEXT, "NAME|FILE.py:NAME", "a sampler below, or your own (default: uniform)", methods=_BLOCK
    )
    drop: float = _method(
        FRACTION,
        "P",
        "each sampled link, or message of async, fails with probability P",
        default=0.0,
        methods=(*_BLOCK, "async"),
    )
    momentum: float = _method(
        FRACTION, "BETA", "add heavy-ball momentum", default=0.0, methods=("rbk",)
    )
    mixing: str | None = _method(
        Kind(str, _label),
        "NAME|FILE",
        "the matrix W: one below, or your own (default: metropolis)",
        methods=("linear", "chebyshev", "choco", OWN),
    )
    compress: str | None = _method(
        TEXT, "HOW", "top:F, random:F, quantize:BITS or sign", methods=("choco",)
    )
    seed: int = _method(whole(0, 2**64 - 1), "S", "fixes samples, graphs and values", default=0)

    tol: float = _stopping(
        POSITIVE, "E", "the relative error to reach", default=0.01, reported=True
    )
    max_iterations: int | None = _stopping(whole(0), "K", "give up at K iterations, with status 3")
    iterations: int | None = _stopping(
        whole(0), "K", "run exactly K, whatever the error", scheduled=True
    )
    timeout: float | None = _stopping(POSITIVE, "SECONDS", "end a job that makes no progress")

    exchange: str | None = _communication(
        choice(EXCHANGES),
        "|".join(EXCHANGES),
        "how ranks average (default: subcomm)",
        methods=_SCHEDULED,
        reported=True,
    )
    schedule: str | None = _communication(
        choice(SCHEDULES),
        "|".join(SCHEDULES),
        "how ranks learn the edges (default: coordinator)",
        methods=_SCHEDULED,
        reported=True,
    )
    window: int | None = _communication(
        whole(1), "W", "iterations to a plan (default: growing)", scheduled=True
    )
    partition: str = _communication(
        choice(PARTITIONS), "|".join(PARTITIONS), "how the graph is cut", default="auto"
    )

    slow: dict[int, float] | None = _faults(
        Kind(list, seconds_by_rank),
        "RANK:SECONDS",
        "that rank sleeps before each iteration that it is in; may be repeated",
        reported=True,
    )
    fail: dict[int, float] | None = _faults(
        Kind(list, seconds_by_rank),
        "RANK:SECONDS",
        "that rank drops out of async after so long; may be repeated",
        methods=("async",),
        reported=True,
    )

    out: str | None = _output(FOLDER, "DIR", "write the results there; none is ever replaced")
    record: bool = _output(
        SWITCH,
        "",
        "also write samples.npz",
        default=False,
        needs="out",
        methods=(*_SCHEDULED, "push-sum"),
    )
    plot: bool = _output(SWITCH, "", "also draw the plots", default=False, needs="out")
    plot_format: str = _output(
        choice(PLOT_FORMATS), "|".join(PLOT_FORMATS), "of the plots", default="png"
    )
    audit: bool = _output(
        SWITCH,
        "",
        "measure the messages inside collectives (Open MPI)",
        default=False,
        stored=False,
    )
    timeline: bool = _output(
        SWITCH, "", "also write timeline.json", default=False, needs="out", stored=False
    )

    checkpoint: str | None = _checkpoints(
        FOLDER, "DIR", "keep one there; SIGUSR1 saves and stops", scheduled=True
    )
    checkpoint_every: float | None = _checkpoints(
        POSITIVE, "SECONDS", "between saves (default: 300)", needs="checkpoint"
    )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Takes its own fields from `options`, checked, and leaves the rest."""
        given = _checked(cls, options)
        for name in given.keys() & {"method", "sampler"}:
            given[name] = name_or_code(name, given[name], options)
        own = getattr(given.get("method"), "instance_params", None)
        if own is not None:
            if not given.get("params", {}).items() <= own.items():
                raise InputError(
                    f"{option('params', given['params'])} contradicts the {given['method']} "
                    f"object, which has {own}; give the class itself in its place"
                )
            given["params"] = own
        if "iterations" in given and "max_iterations" in given:
            raise InputError(
                f"{option('iterations')} runs an exact number of iterations and "
                f"{option('max_iterations')} limits a run to a tolerance; give one of them"
            )
        for name, value in given.items():
            if value and (needs := OPTIONS[name].needs) and needs not in given:
                raise InputError(
                    f"{option(name)} needs a folder to write to; add {option(needs, 'DIR')}"
                )
        return cls(**given)

    def takes(self, name: str) -> bool:
        """Whether this method has a use for that option."""
        methods = OPTIONS[name].methods
        if self.method == "async" and OPTIONS[name].scheduled:
            return False
        own = isinstance(self.method, UserCode)
        return methods is None or (OWN if own else self.method) in methods

    def select(self, trait: str) -> dict[str, Any]:
        """The settings whose Option has this trait: `reported`, `fixed` or `stored`."""
        values = {
            name: value for name, value in vars(self).items() if getattr(OPTIONS[name], trait)
        }
        return {name: _as_in_json(value) for name, value in values.items()}


def _as_in_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): item for key, item in value.items()}
    return str(value) if isinstance(value, UserCode) else value


def plot_names(*stems: str) -> tuple[str, ...]:
    """Every file that these plots could be written to."""
    return (*(f"{stem}.{format}" for stem in stems for format in PLOT_FORMATS), "captions.txt")


OPTIONS: dict[str, Option] = {
    row.name: row.metadata["option"] for row in (*fields(Inputs), *fields(Settings))
}


def require_known(function: str, options: Mapping[str, Any], names: Sequence[str] = ()) -> None:
    """Refuses a misspelt keyword as Python would. `names` are those allowed, by default all."""
    for name in options.keys() - set(names or OPTIONS):
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def signature_with_options(function: Callable[..., Any]) -> inspect.Signature:
    """Its signature with `**options` spelt out, for help() and a notebook's completion."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=row.default)
        for name, row in OPTIONS.items()
        if name not in signature.parameters
    ]
    return signature.replace(parameters=[*named, *keywords])
