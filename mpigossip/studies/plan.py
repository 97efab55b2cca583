"""From a study's options to its problems and its runs. This is rank 0's, and refuses bad input.

A *point* gives a value to each key of `vary`. A *blank* is such a key in braces, as in the graph
"ring:{n}". A *way to talk* is an exchange, perhaps with a schedule: it changes what the ranks send,
and not what the method computes.
"""

import itertools
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpigossip.engine.checks import resolve
from mpigossip.engine.loading import load_problem
from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.samplers import SAMPLERS, choose_tau
from mpigossip.options.request import Lists, Request, listed_values, options_of, require_drop
from mpigossip.options.rows import Keywords
from mpigossip.options.table import EXCHANGES, OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.graph import open_graph
from mpigossip.problem.graphs.families import FAMILIES
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.spectrum import is_connected
from mpigossip.problem.problem import Problem
from mpigossip.results.tables import COSTS, Point, name_at, name_point
from mpigossip.studies.method_list import PER_METHOD, lineup, refuse_unused, usual_methods
from mpigossip.support.errors import Caution, InputError, option
from mpigossip.support.memory import require_memory

_OF_THE_PROBLEM = OPTIONS.keys() - PER_METHOD  # the options that hold for every method
_OF_SAMPLING = ("tau", "sampler", "exchange", "schedule")
# These keys can be neither varied nor tuned. Either they hold for the whole study, or its tables
# already have a column of that name.
_NEVER_LISTED = (
    *("method", "methods", "params", "trials", "repeats", "by", "redraw", "metrics", "slow"),
    *("out", "plot", "plot_format", "timeout", "audit"),
    *("name", "label", "cost", "tuned", "point", "curve", "floor", "reason"),
)
_BYTES_PER_TRIAL = 5000
_MOST_DEFAULT_TAUS = 13
_MOST_DRAWS = 100  # of a graph that keeps coming out disconnected
_DRAW_STRIDE = 2**40  # between the seeds of those draws, so that no other trial has them


@dataclass(frozen=True, eq=False)
class Run:
    """Settings that a study tries on several seeds. A tuned method has one for each choice."""

    name: str  # the label, followed by any way to talk, as in "rbk/p2p"
    label: str  # the method's, in the list of methods
    point: Point  # the varied values
    tuned: Point  # the tuned values
    problem: int  # the index of its `Source` among the study's
    asked: Settings  # with the choices that depend on the problem still open
    settings: Settings  # with the open choices made, for the first trial's problem
    swept_tau: int | None = None  # None outside a sweep

    def curve(self) -> str | int:
        """The key of its row in `Study.curves`: its τ in a sweep, or else its name and point."""
        return self.swept_tau or name_at(self.name, self.point)

    def columns(self) -> Point:
        """The cells that identify its row, with which its lines in a CSV file begin."""
        return {"tau": self.swept_tau} if self.swept_tau else {"name": self.name, **self.point}

    def seed(self, number: int) -> int:
        """The seed of its trial with this number."""
        return (self.asked.seed + number) % 2**64

    def without_sampling(self) -> "Run":
        """This run, for a user's method that has turned out to sample no edges.

        Such a method has only one way to talk, and no τ or sampler to tune.
        """
        unused = set(_OF_SAMPLING).difference(self.asked.params or ())
        tuned = {key: value for key, value in self.tuned.items() if key not in unused}
        return replace(self, name=self.label, tuned=tuned)


class Source:
    """Where the trials at one point get their problem from.

    Attributes:
        first: The problem of the study's own seed.
        redrawn: What each further trial draws anew: "graph", "values", "data" or "split".
    """

    def __init__(self, request: Request, ranks: int) -> None:
        inputs, redraw = request.inputs, request.study.redraw
        families = tuple(f"{name}:" for name in FAMILIES if FAMILIES[name].random)
        is_random = redraw and isinstance(inputs.graph, str) and inputs.graph.startswith(families)
        self._inputs, self._seed, self._ranks = inputs, request.settings.seed, ranks
        self._must_connect = is_random and not inputs.largest_component
        self.first = first = self._load(self._seed)
        split = first.objective.describe().get("split") if first.objective else None
        parts = {
            "graph": is_random,
            "values": isinstance(inputs.values, str) and inputs.values == "random",
            "data": split and isinstance(inputs.objective, str) and inputs.data is None,
            "split": split not in (None, "sorted", "given"),
        }
        self.redrawn = [part for part in parts if redraw and parts[part]]

    def draw(self, seed: int) -> Problem:
        """The problem of the trial with this seed.

        A graph that is not drawn anew is shared with the first problem, and so is its spectrum.
        """
        first = self.first
        if seed == self._seed:
            return first
        if first.objective and self.redrawn == ["split"]:
            return replace(first, objective=first.objective.redrawn(seed))
        if "graph" in self.redrawn:
            return self._load(seed)
        return replace(self._load(seed), graph=first.graph, edge_tables=first.edge_tables)

    def _load(self, seed: int) -> Problem:
        inputs = self._inputs
        if self._must_connect:  # if no draw is connected, the last gets the usual refusal
            for draw in range(_MOST_DRAWS):
                graph = open_graph(inputs.graph, seed=(seed + draw * _DRAW_STRIDE) % 2**64)
                if is_connected(graph.size, graph.edges):
                    break
            inputs = replace(inputs, graph=graph)
        return load_problem(inputs, seed, self._ranks)


def checked_keywords(command: str, keywords: Keywords) -> dict[str, Any]:
    """Renames `repeats` to `trials`, and puts switches and KEY=VALUE lists in their usual form."""
    checked = dict(keywords)
    if "repeats" in checked:
        if "trials" in checked:
            raise InputError("trials and repeats are one option; give one of them")
        checked["trials"] = checked.pop("repeats")
    for name, row in options_of(command).items():
        if name in checked and row.kind.type in (list, bool):
            checked[name] = row.kind.check(name, checked[name])
    return checked


@contextmanager
def working_in(directory: Any) -> Iterator[None]:
    """Changes to the directory, if it exists, for the length of the block.

    A study's paths cannot be made absolute instead, since they are also the names in its rows.
    """
    before = os.getcwd()
    os.chdir(directory if os.path.isdir(directory) else before)
    try:
        yield
    finally:
        os.chdir(before)


def combinations(lists: Lists) -> list[Point]:
    """Every choice of one value for each key. The first key changes most slowly.

    With no keys there is one point, which is empty.
    """
    _require_room(math.prod(map(len, lists.values())))
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _require_room(trials: int) -> None:
    cure = f"lower {option('repeats')}, or try fewer values"
    require_memory(trials * _BYTES_PER_TRIAL, f"the results of {trials:,} trials", cure)


def _blanks(keywords: Keywords) -> dict[str, list[str]]:
    """Maps each blank to the options whose text has it. The name of an existing file has none."""
    blanks: dict[str, list[str]] = {}
    for name in ("graph", "links"):
        if isinstance(text := keywords.get(name), str | os.PathLike) and not os.path.exists(text):
            for key in re.findall(r"\{(\w+)\}", str(text)):
                blanks.setdefault(key, []).append(name)
    return blanks


def keywords_at(point: Point, keywords: Keywords) -> Keywords:
    """The keywords at one point, with its values in the blanks and in the options of the problem.

    The point's other values are left out, as they go only to the methods that take them.
    """
    filled, blanks = dict(keywords), _blanks(keywords)
    for key, value in point.items():
        if key in blanks:
            for name in blanks[key]:
                filled[name] = str(filled[name]).replace(f"{{{key}}}", str(value))
        elif key in _OF_THE_PROBLEM:
            filled[key] = value
    return filled


def common_options(command: str, keywords: Keywords) -> tuple[Settings, Any]:
    """The settings and the study's own options, which every rank needs.

    They are those of the first point, as an option may need one that is varied.
    """
    vary, tune, blanks = keywords.get("vary", {}), keywords.get("tune", {}), _blanks(keywords)
    if missing := blanks.keys() - vary:
        raise InputError(f"{{{missing.pop()}}} has no values; give it a list in {option('vary')}")
    for key in (*vary, *tune):
        listed = option("vary" if key in vary else "tune")
        if key in _NEVER_LISTED or (key in OPTIONS and command not in OPTIONS[key].commands):
            cure = f"list them in {option('methods')}" if "method" in key else "choose another key"
            raise InputError(f"{listed} cannot take {key}; {cure}")
        if key in vary and key in tune:
            raise InputError(f"{key} is both varied and tuned; leave out one")
        if key in (*keywords, *keywords.get("params", ())) and key not in blanks:
            raise InputError(f"{key} has a value of its own, and a list in {listed}; leave out one")
    request = Request.parse(command, keywords_at(combinations(vary)[0], keywords))
    if request.study.spread and (request.settings.slow or request.settings.audit):
        raise InputError(
            f"{option('slow')} and {option('audit')} are about ranks that share a trial, and with "
            f"{option('spread')} none do; leave out one"
        )
    columns = {*COSTS, *vary, *tune, "name", "curve", "seed", "reason", "tau"}
    if taken := columns.intersection(request.inputs.metrics or ()):
        raise InputError(f"a study has a column {taken.pop()!r}; give that metric another name")
    return request.settings, replace(request.study, methods=None, tau=None)


def plan(command: str, keywords: Keywords, ranks: int) -> tuple[list[Run], list[Source]]:
    """The runs of a study whose trials have so many ranks, and the problems that they solve."""
    runs, sources = (_plan_sweep if command == "sweep" else _plan_comparison)(keywords, ranks)
    _require_room(keywords["trials"] * len(set(map(Run.curve, runs))))
    if keywords.get("redraw") and not any(source.redrawn for source in sources):
        raise InputError(
            f"{option('redraw')} has nothing to draw; use a random graph or "
            f"{option('values', 'random')}, or leave it out"
        )
    return runs, sources


def _plan_comparison(keywords: Keywords, ranks: int) -> tuple[list[Run], list[Source]]:
    """For each point, each method, each way to talk and each choice of tuned values: a run."""
    vary, tune, blanks = keywords.get("vary", {}), keywords.get("tune", {}), _blanks(keywords)
    # The other varied keys go to the methods that take them, and leave the problem as it is.
    common = [key for key in vary if key in blanks or key in _OF_THE_PROBLEM]
    indices: dict[Any, int] = {}  # of the problems, by the values of those keys
    # A key stays in `unused` until some method takes it.
    runs, sources, unused = [], list[Source](), {*vary, *tune}.difference(common)
    for point in combinations(vary):
        request = Request.parse("compare", keywords_at(point, keywords))
        index = indices.setdefault(tuple(map(point.get, common)), len(indices))
        if index == len(sources):
            sources.append(Source(request, ranks))
        problem, rivals = sources[index].first, list[Run]()
        varied = {key: point[key] for key in point if key not in common}
        listed = keywords.get("methods", usual_methods(problem.given()))
        for method in lineup(listed, request.settings, keywords, [*varied, *tune]):
            choices, refusals, label = [], [], method.label
            if twins := method.parameters.intersection(common).difference(blanks):
                raise InputError(
                    f"{min(twins)} is an option, and a parameter of {label} too, so "
                    f"{option('vary')} could mean either; rename the parameter"
                )
            grid = _tuned_values(method, varied, tune)
            for tuned in grid:
                unused -= method.taken(varied | tuned).keys()
                try:
                    asked = method.settings(varied | tuned)
                    settings = resolve(asked, problem)
                    choices.append(Run(label, label, point, tuned, index, asked, settings))
                except InputError as error:
                    refusals.append(error)
            # A τ or a matrix may suit one graph and not another, and a value of one key may suit
            # only some values of another. In those cases a refused choice is left out with a note,
            # provided that the method has another.
            if refusals and not (choices and (vary or max(map(len, grid)) > 1)):
                raise refusals[0]
            problem.notes.extend(
                Caution(f"the tuning leaves out a value, as {why}") for why in refusals
            )
            rivals += _in_all_ways(choices, ranks)
        refuse_unused(request.settings, [run.asked for run in rivals])
        runs += rivals
    if "drop" not in vary and not any(run.asked.drop for run in runs):
        require_drop(max(run.asked.drop_length for run in runs))
    if unused:
        key = min(unused)
        raise InputError(
            f"{key} cannot be {'varied' if key in vary else 'tuned'}, as none of the methods takes "
            f"{key}, or each has its own; name a setting of a method, or vary an option or a "
            f"{{{key}}} in {option('graph')} or {option('links')}"
        )
    return runs, sources


def _tuned_values(method: Any, varied: Point, tune: Lists) -> list[Point]:
    """The distinct combinations of tuned values that a `ListedMethod` takes.

    Each combination is tested whole, as one key may apply only with certain values of another.
    """
    # Failing links are a condition of the study, and no method's choice.
    tune = {key: tune[key] for key in tune if key not in OUTAGES or key in method.parameters}
    choices = [method.taken(varied | tuned) for tuned in combinations(tune)]
    tuned = [{key: choice[key] for key in tune if key in choice} for choice in choices]
    return list({name_point(values): values for values in tuned}.values())


def _in_all_ways(choices: list[Run], ranks: int) -> Iterator[Run]:
    """Repeats a method's choices for each way to talk, which is added to their names.

    There is only one way if the method takes no exchange, if its exchange is given or tuned, or if
    there is a single rank.
    """
    first = choices[0]
    ways: dict[str, Keywords] = {f"/{name}": {"exchange": name} for name in EXCHANGES}
    if "exchange" in first.tuned or not all(spec_for(r.asked).takes("exchange") for r in choices):
        ways = {"": {}}
    elif first.asked.exchange or ranks == 1:  # one process sends nothing, so all ways are alike
        ways = {f"/{first.settings.exchange}": {}}
    elif not first.asked.schedule:  # the way with the least bookkeeping
        ways["/p2p/seeded"] = {"exchange": "p2p", "schedule": "seeded"}
    for (suffix, way), run in itertools.product(ways.items(), choices):
        asked, settings = replace(run.asked, **way), replace(run.settings, **way)
        yield replace(run, name=run.label + suffix, asked=asked, settings=settings)


def _plan_sweep(keywords: Keywords, ranks: int) -> tuple[list[Run], list[Source]]:
    """A run of one method for each τ."""
    request = Request.parse("sweep", keywords)
    shared, sampler = request.settings, request.settings.sampler or "uniform"
    if not (spec_for(shared).takes("tau") and has_tau(sampler)):
        raise InputError(
            f"{option('method', shared.method)} with {option('sampler', sampler)} has no τ to "
            "sweep; choose another, or use `compare`"
        )
    source, runs = Source(request, ranks), []
    graph = source.first.graph
    for tau in parse_taus(keywords.get("tau", default_taus(graph, sampler)), graph, sampler):
        asked, name = replace(shared, tau=tau), f"τ = {tau:,}"
        runs.append(Run(name, name, {}, {}, 0, asked, resolve(asked, source.first), tau))
    return runs, [source]


def has_tau(sampler: str) -> bool:
    """Whether the sampler takes a τ. An unknown name counts, so that it gets its own refusal."""
    if isinstance(sampler, UserCode) or sampler.endswith(".npz"):
        return False
    return sampler not in SAMPLERS or SAMPLERS[sampler].takes_tau


def parse_taus(listed: Any, graph: Graph, sampler: str) -> list[int]:
    """A list of τ, or "all". Returns them in rising order."""
    if isinstance(listed, str) and listed == "all":
        listed = range(1, _largest_tau(graph, sampler) + 1)
    taus = listed_values(option("tau"), listed)
    for tau in taus:
        if type(tau) is not int:
            raise InputError(f"{option('tau')} cannot take {tau!r}; write 1,2,5 or 1-10 or all")
        choose_tau(graph, sampler, tau)  # which refuses one that is out of range
    return sorted(taus)


def default_taus(graph: Graph, sampler: str) -> list[int]:
    """1, 2, 5, 10, … and the largest. On a big graph, the last four decades of those."""
    largest = _largest_tau(graph, sampler)
    ladder = [digit * 10**power for power in range(10) for digit in (1, 2, 5)]
    return [*(tau for tau in ladder if tau < largest), largest][-_MOST_DEFAULT_TAUS:]


def _largest_tau(graph: Graph, sampler: str) -> int:
    """Past this, the sampler has no more edges to give."""
    limits = {"path": graph.size - 1, "matching": graph.size // 2}
    if graph.weights is not None:
        limits["weighted"] = int(np.count_nonzero(graph.weights))
    return max(1, min(len(graph.edges), limits.get(sampler, len(graph.edges))))
