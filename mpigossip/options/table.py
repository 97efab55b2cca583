"""The options of a run. The flags, the Python keywords, the JSON and the checkpoint follow them.

`Inputs` say what the problem is, and stay on rank 0. `Settings` say how it is solved, and every
rank has them.
"""

import os
from dataclasses import dataclass
from typing import Any

from mpigossip.options.checks import (
    LARGEST_COUNT,
    Parameters,
    named_functions,
    parameters,
    seconds_by_rank,
)
from mpigossip.options.rows import (
    FILE,
    FOLDER,
    FRACTION,
    MEASURING,
    ON_A_PROBLEM,
    POSITIVE,
    SWITCH,
    TEXT,
    Keywords,
    Kind,
    Option,
    checked_fields,
    choice,
    group,
    require_needs,
    rows_of,
    whole,
)
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.support.errors import InputError, option

EXCHANGES = ("subcomm", "p2p")
SCHEDULES = ("coordinator", "seeded", "scatter")
PARTITIONS = ("auto", "metis", "blocks")
PLOT_FORMATS = ("png", "pdf", "svg")
AN_OBJECT = "(a Python object)"  # is recorded for an input that has no name or path
DEFAULT_METHOD = "rbk"
DEFAULT_MIXING = "metropolis"
SAMPLED = "sampled"  # as `mixing`, it puts block averaging in the place of W

_RUN = ("run",)
_WITH_RATE, _WITH_PAPER = (*ON_A_PROBLEM, "rate"), (*ON_A_PROBLEM, "paper")
_EVERY_COMMAND, _TRIALS = (*_WITH_RATE, "paper"), (*MEASURING, "paper")

# Each of these makes the rows of one group in --help. `Option`, in rows.py, explains the traits.
_graph = group("the graph", _WITH_RATE, fixed=True)
_values = group("the values", ON_A_PROBLEM, fixed=True)
_objective = group("the objective", ON_A_PROBLEM, whole_graph=True, fixed=True, needs="objective")
_links = group("the links", ON_A_PROBLEM, whole_graph=True, needs="links")
_method = group("the method", ON_A_PROBLEM, selective=True, reported=True, fixed=True)
_error = group("the error", MEASURING, selective=True, whole_graph=True, fixed=True)
_stopping = group("stopping", _TRIALS)
_communication = group("communication", _WITH_PAPER, selective=True)
_faults = group("faults", MEASURING, reported=True, stored=False)
_output = group("output", MEASURING)
_checkpoints = group("checkpoints", _RUN)


def _payload(name: str, value: Any) -> float:
    from mpigossip.support.quantities import option_quantity  # which most runs never need

    if (size := option_quantity(name, value, "size")) > 1e15:
        raise InputError(f"{option(name, value)} is more than can be counted; give up to 1,000 TB")
    return size


def _label(_: str, value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else AN_OBJECT


@dataclass(frozen=True, eq=False, repr=False)
class Inputs:
    """What the problem is made from: specs, files or Python objects, not yet read."""

    graph: Any = _graph(FILE, "SPEC|FILE", "a family or a file (default: a ring, a node to a rank)")
    largest_component: bool = _graph(
        SWITCH, "", "use the largest component of a disconnected graph", default=False
    )
    directed: bool = _graph(
        SWITCH,
        "",
        "keep the direction of the edges",
        default=False,
        selective=True,
        whole_graph=True,
    )
    format: str | None = _graph(
        TEXT, "NAME", "one of the formats below (default: by content)", whole_graph=True
    )
    radius: float | None = _graph(
        Kind(float), "R", "read node positions, and join those within R", whole_graph=True
    )
    encoding: str | None = _graph(TEXT, "NAME", "of files that are not Unicode, such as cp1251")

    values: Any = _values(FILE, "FILE|index|random", "a row for each node (default: index)")
    dim: int | None = _values(whole(1), "D", "the length of random vectors (default: 1)")
    values_layout: str | None = _values(TEXT, "NAME", "for an ambiguous file: a layout below")
    weights: Any = _values(
        FILE, "FILE", "node weights, for a weighted average", selective=True, whole_graph=True
    )

    objective: Any = _objective(
        TEXT,
        "least-squares|logistic|FILE.py:NAME",
        "minimise this, in place of averaging",
        selective=True,
        needs=None,
    )
    data: Any = _objective(FILE, "FILE", "a table, an .npz or LIBSVM text (default: synthetic)")
    label: Any = _objective(TEXT, "COLUMN", "the table's column of labels")
    l2: float | None = _objective(Kind(float), "L", "the weight of the ridge penalty (default: 0)")
    split: Any = _objective(
        FILE, "even|sorted|dirichlet:A|FILE", "which node has which samples (default: even)"
    )
    intercept: bool = _objective(SWITCH, "", "add a constant feature", default=False)

    links: Any = _links(
        FILE,
        "SPEC|FILE",
        "model the seconds on this network, such as switch:5ms,100mbit or edges:5ms,100mbit",
        needs=None,
    )
    link_units: str | None = _links(TEXT, "UNITS", "of a file that names none, as in ms,mbit")
    access: Any = _links(TEXT, "RATE", "limits all that a node sends, and all that it receives")
    compute: Any = _links(
        TEXT, "TIME|FILE", "a node's time for a gradient, or with no objective for an iteration"
    )
    overlay: str | None = _links(
        TEXT, "links|tree|ring|nearest:K", "with no graph, the edges among the places"
    )

    replay: Any = _method(
        FILE, "FILE", "take the edges from a samples.npz", reported=False, whole_graph=True
    )

    target: Any = _error(
        FILE, "agreement|NUMBERS|FILE", "what it is measured from (default: the true average)"
    )
    ignore: Any = _error(TEXT, "NODES", "nodes that do not count in it, as in 3,7")
    metrics: Any = _error(
        Kind(None, named_functions), "", "functions of all the values, by name", fixed=False
    )

    mixing_source: Any = None  # what was given as `mixing`, of which Settings has only the name

    @classmethod
    def of(cls, keywords: Keywords) -> "Inputs":
        given = checked_fields(cls, keywords)
        require_needs(cls, given)
        return cls(**given, mixing_source=keywords.get("mixing"))


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the method."""

    method: str = _method(
        TEXT,
        "NAME|FILE.py:NAME",
        "a method below, or your own",
        default=DEFAULT_METHOD,
        selective=False,
        commands=("run", "sweep", "predict", "paper", "rate"),
    )
    params: Parameters | None = _method(
        Kind(list, parameters), "NAME=VALUE", "a parameter of the method; may be repeated"
    )
    tau: int | None = _method(
        whole(-LARGEST_COUNT),
        "T",
        "edges an iteration; 1 is pairwise (default: a quarter)",
        commands=("run", "compare", "rate"),
    )
    sampler: str | None = _method(
        TEXT,
        "NAME|FILE.py:NAME",
        "a sampler below, or your own (default: uniform)",
        commands=_WITH_RATE,
    )
    drop: float = _method(
        FRACTION,
        "P",
        "in each iteration, each link is down with probability P",
        default=0.0,
        condition=True,
        commands=_WITH_RATE,
    )
    drop_length: int = _method(
        whole(1), "L", "the iterations that an outage lasts", default=1, condition=True
    )
    batch: int | None = _method(
        whole(1),
        "B",
        "each gradient draws so many of its node's samples",
        condition=True,
    )
    momentum: float = _method(FRACTION, "BETA", "add heavy-ball momentum", default=0.0)
    mixing: str | None = _method(
        Kind(str, _label),
        "NAME|FILE",
        f"the matrix W: one below, your own, or {SAMPLED} blocks (default: {DEFAULT_MIXING})",
        commands=_WITH_RATE,
    )
    compress: str | None = _method(
        TEXT,
        "HOW",
        "top:F, random:F, quantize:BITS or sign",
        commands=("run", "compare", "predict"),
    )
    payload: float | None = _method(
        Kind(str, _payload),
        "SIZE",
        "count and price a node's row as this size, such as 45Mbit or 1MB",
        selective=False,
        fixed=False,
        commands=MEASURING,
    )
    seed: int = _method(
        whole(0, 2**64 - 1),
        "S",
        "fixes samples, graphs and values",
        default=0,
        selective=False,
        commands=_EVERY_COMMAND,
    )

    tol: float = _stopping(
        POSITIVE,
        "E",
        "the relative error to reach",
        default=0.01,
        reported=True,
        commands=_EVERY_COMMAND,
    )
    max_iterations: int | None = _stopping(whole(0), "K", "give up at K iterations, with status 3")
    iterations: int | None = _stopping(
        whole(0),
        "K",
        "run exactly K, whatever the error",
        selective=True,
        commands=("run", "compare", "predict"),
    )
    timeout: float | None = _stopping(POSITIVE, "SECONDS", "end a job that makes no progress")

    exchange: str | None = _communication(
        choice(EXCHANGES),
        "|".join(EXCHANGES),
        "how ranks average (default: subcomm)",
        reported=True,
    )
    schedule: str | None = _communication(
        choice(SCHEDULES),
        "|".join(SCHEDULES),
        "how ranks learn the edges (default: coordinator)",
        reported=True,
    )
    window: int | None = _communication(whole(1), "W", "iterations to a plan (default: growing)")
    partition: str = _communication(
        choice(PARTITIONS),
        "|".join(PARTITIONS),
        "how the graph is cut",
        default="auto",
        selective=False,
    )

    slow: dict[int, float] | None = _faults(
        Kind(list, seconds_by_rank),
        "RANK:SECONDS",
        "that rank sleeps before each iteration that it is in; may be repeated",
    )
    fail: dict[int, float] | None = _faults(
        Kind(list, seconds_by_rank),
        "RANK:SECONDS",
        "that rank drops out of an asynchronous run after so long; may be repeated",
        selective=True,
        commands=_RUN,
    )

    out: str | None = _output(
        FOLDER,
        "DIR",
        "write the results there; none is ever replaced",
        commands=(*_WITH_PAPER, "study"),
    )
    record: bool = _output(
        SWITCH,
        "",
        "also write samples.npz",
        default=False,
        needs="out",
        selective=True,
        whole_graph=True,
        commands=_RUN,
    )
    plot: bool = _output(SWITCH, "", "also draw the plots", default=False, needs="out")
    plot_format: str = _output(
        choice(PLOT_FORMATS),
        "|".join(PLOT_FORMATS),
        "of the plots",
        default="png",
        commands=(*_TRIALS, "study"),
    )
    audit: bool = _output(
        SWITCH,
        "",
        "measure the messages inside collectives (Open MPI)",
        default=False,
        stored=False,
        commands=(*MEASURING, "study"),
    )
    timeline: bool = _output(
        SWITCH,
        "",
        "also write timeline.json",
        default=False,
        needs="out",
        stored=False,
        commands=_RUN,
    )

    checkpoint: str | None = _checkpoints(
        FOLDER, "DIR", "keep one there; SIGUSR1 saves and stops", selective=True
    )
    checkpoint_every: float | None = _checkpoints(
        POSITIVE, "SECONDS", "between saves (default: 300)", needs="checkpoint"
    )

    @classmethod
    def of(cls, keywords: Keywords, command: str | None = None) -> "Settings":
        """Takes its own fields from the keywords, checked, and leaves the rest."""
        given = checked_fields(cls, keywords, command)
        for name in given.keys() & {"method", "sampler"}:
            given[name] = name_or_code(name, given[name], keywords)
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
        require_needs(cls, given)
        return cls(**given)

    def byte_scale(self, dim: int) -> float:
        """What the bytes between nodes are multiplied by, if a row has `dim` numbers."""
        return self.payload / (8 * dim) if self.payload else 1.0

    def select(self, trait: str) -> Keywords:
        """The settings whose row has this trait (`reported`, `fixed` or `stored`), as in JSON."""
        chosen = (name for name in vars(self) if getattr(OPTIONS[name], trait))
        return {name: _as_in_json(getattr(self, name)) for name in chosen}


def _as_in_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): item for key, item in value.items()}
    return str(value) if isinstance(value, UserCode) else value


def plot_names(*stems: str) -> tuple[str, ...]:
    """Every file that these plots could be written to."""
    return (*(f"{stem}.{format}" for stem in stems for format in PLOT_FORMATS), "captions.txt")


INPUTS = tuple(rows_of(Inputs))
OPTIONS: dict[str, Option] = rows_of(Inputs) | rows_of(Settings)
