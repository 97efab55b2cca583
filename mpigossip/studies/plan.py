"""From a study's options to its list of runs. It is made on rank 0, and refuses bad input."""

import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mpigossip.methods.registry import spec_for
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.samplers import SAMPLERS, choose_tau
from mpigossip.options.request import (
    Lists,
    Request,
    StudyOptions,
    listed_values,
    options_of,
    require_drop,
)
from mpigossip.options.rows import Keywords
from mpigossip.options.table import EXCHANGES, OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.graphs.graph import Graph
from mpigossip.results.tables import COSTS, Point, name_at, name_point
from mpigossip.studies.method_list import (
    PER_METHOD,
    Contender,
    lineup,
    refuse_unused,
    usual_methods,
)
from mpigossip.studies.trials import Run, Runner, resolve
from mpigossip.support.errors import Caution, InputError, option
from mpigossip.support.memory import require_memory

_TEMPLATED = ("graph", "links")
_OF_THE_PROBLEM = OPTIONS.keys() - PER_METHOD  # the options that hold for every method
_BYTES_PER_TRIAL = 5000
_MOST_DEFAULT_TAUS = 13
# A whole study shares these, or its tables have a column of the same name.
_NEVER_LISTED = (
    *("method", "methods", "params", "trials", "repeats", "by", "redraw", "metrics", "slow"),
    *("out", "plot", "plot_format", "timeout", "audit"),
    *("name", "label", "cost", "tuned", "point", "curve", "floor", "reason"),
)


def checked_keywords(command: str, keywords: Keywords) -> dict[str, Any]:
    """With one name for each option, and in one form the switches and the KEY=VALUE lists."""
    checked, rows = dict(keywords), options_of(command)
    if "repeats" in checked:
        if "trials" in checked:
            raise InputError("trials and repeats are one option; give one of them")
        checked["trials"] = checked.pop("repeats")
    for name in checked.keys() & rows:
        if rows[name].kind.type in (list, bool):
            checked[name] = rows[name].kind.check(name, checked[name])
    return checked


@contextmanager
def working_in(directory: str | os.PathLike[str]) -> Iterator[None]:
    """A study's paths stay as they were written, since they are also the names in its rows."""
    before = os.getcwd()
    os.chdir(directory if os.path.isdir(directory) else before)
    try:
        yield
    finally:
        os.chdir(before)


def combinations(lists: Lists) -> list[Point]:
    """The first key changes most slowly. With no keys there is one point, which is empty."""
    _require_room(math.prod(map(len, lists.values())))
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _require_room(trials: int) -> None:
    cure = f"lower {option('repeats')}, or try fewer values"
    require_memory(trials * _BYTES_PER_TRIAL, f"the results of {trials:,} trials", cure)


def _blanks(keywords: Keywords, names: Iterable[str] = _TEMPLATED) -> set[str]:
    """The keys in braces that stand for a varied value, in the options of these names."""
    texts = [text for text in map(keywords.get, names) if isinstance(text, str | os.PathLike)]
    templates = [str(text) for text in texts if not os.path.exists(text)]
    return set(re.findall(r"\{(\w+)\}", " ".join(templates)))


def keywords_at(point: Point, keywords: Keywords) -> Keywords:
    """With the blanks filled in, and those options of the point that hold for every method."""
    filled = {**keywords}
    for key in point.keys() & _OF_THE_PROBLEM - _blanks(keywords):
        filled[key] = point[key]
    for name in _TEMPLATED:
        for key in point.keys() & _blanks(keywords, [name]):
            filled[name] = str(filled[name]).replace(f"{{{key}}}", str(point[key]))
    return filled


def common_options(command: str, keywords: Keywords) -> tuple[Settings, StudyOptions]:
    """What every rank needs. It is of the first point, as an option may need one that is varied."""
    vary, tune, blanks = keywords.get("vary", {}), keywords.get("tune", {}), _blanks(keywords)
    if missing := blanks - vary.keys():
        raise InputError(f"{{{missing.pop()}}} has no values; give it a list in {option('vary')}")
    given = {*keywords, *keywords.get("params", ())} - blanks
    for key in (*vary, *tune):
        listed = option("vary" if key in vary else "tune")
        if key in _NEVER_LISTED or (key in OPTIONS and command not in OPTIONS[key].commands):
            cure = f"list them in {option('methods')}" if "method" in key else "choose another key"
            raise InputError(f"{listed} cannot take {key}; {cure}")
        if key in vary and key in tune:
            raise InputError(f"{key} is both varied and tuned; leave out one")
        if key in given:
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
    return request.settings, replace(request.study, methods=None, taus=None)


def plan(command: str, keywords: Keywords, runner: Runner, trials: int) -> list[Run]:
    """It adds the problems of the runs to the `runner`."""
    runs = (_plan_sweep if command == "sweep" else _plan_comparison)(keywords, runner)
    _require_room(trials * len({name_at(run.name, run.point) for run in runs}))
    if keywords.get("redraw") and not runner.random_parts():
        raise InputError(
            f"{option('redraw')} has nothing to draw; use a random graph or "
            f"{option('values', 'random')}, or leave it out"
        )
    return runs


def _plan_comparison(keywords: Keywords, runner: Runner) -> list[Run]:
    """For each point, each method, each way to talk and each choice of tuned values: a run."""
    vary, tune, blanks = keywords.get("vary", {}), keywords.get("tune", {}), _blanks(keywords)
    # The other varied keys go to the methods that take them, and leave the problem as it is.
    common = [key for key in vary if key in blanks or key in _OF_THE_PROBLEM]
    problems: dict[tuple[Any, ...], int] = {}
    runs, unused = [], {*vary, *tune}.difference(common)
    for point in combinations(vary):
        request = Request.parse("compare", keywords_at(point, keywords))
        index = problems.setdefault(tuple(map(point.get, common)), len(problems))
        if index == len(runner.problems):
            runner.add_problem(request.inputs, request.settings.seed)
        problem, rivals = runner.problems[index], list[Run]()
        varied = {key: point[key] for key in point if key not in common}
        listed = keywords.get("methods", usual_methods(problem.given()))
        for contender in lineup(listed, request.settings, keywords, [*varied, *tune]):
            if twins := contender.parameters.intersection(common) - blanks:
                raise InputError(
                    f"{min(twins)} is an option, and a parameter of {contender.label} too, so "
                    f"{option('vary')} could mean either; rename the parameter"
                )
            choices, refusals, label = [], [], contender.label
            grid = _tuned_values(contender, varied, tune)
            for tuned in grid:
                unused -= contender.taken(varied | tuned).keys()
                try:
                    asked = contender.settings(varied | tuned)
                    settings = resolve(asked, problem)
                    choices.append(Run(label, label, point, tuned, index, asked, settings))
                except InputError as error:
                    refusals.append(error)
            # A τ or a matrix may suit one graph and not another, and one key's value not another's.
            if refusals and not (choices and (vary or max(map(len, grid)) > 1)):
                raise refusals[0]
            for refusal in refusals:
                problem.notes.append(Caution(f"the tuning leaves out a value, as {refusal}"))
            rivals += _in_all_ways(choices, runner.team.alone)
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
    return runs


def _tuned_values(contender: Contender, varied: Point, tune: Lists) -> list[Point]:
    """Every combination of the values that it takes. It may take one only with some of another."""
    # Failing links are a condition of the study, and no method's choice.
    tune = {key: tune[key] for key in tune if key not in OUTAGES or key in contender.parameters}
    choices = [contender.taken(varied | tuned) for tuned in combinations(tune)]
    tuned = [{key: choice[key] for key in tune if key in choice} for choice in choices]
    return list({name_point(values): values for values in tuned}.values())


def _in_all_ways(choices: list[Run], alone: bool) -> Iterator[Run]:
    """A method that samples edges runs with each exchange, which its name then ends in."""
    first = choices[0]
    ways: dict[str, Keywords] = {f"/{name}": {"exchange": name} for name in EXCHANGES}
    if "exchange" in first.tuned or not all(spec_for(r.asked).takes("exchange") for r in choices):
        ways = {"": {}}
    elif first.asked.exchange or alone:  # one process sends nothing, so there all ways are alike
        ways = {f"/{first.settings.exchange}": {}}
    elif not first.asked.schedule:  # the way with the least bookkeeping
        ways["/p2p/seeded"] = {"exchange": "p2p", "schedule": "seeded"}
    for (suffix, way), run in itertools.product(ways.items(), choices):
        asked, settings = replace(run.asked, **way), replace(run.settings, **way)
        yield replace(run, name=run.label + suffix, asked=asked, settings=settings)


def _plan_sweep(keywords: Keywords, runner: Runner) -> list[Run]:
    """A run of one method for each τ."""
    request = Request.parse("sweep", keywords)
    shared, sampler = request.settings, request.settings.sampler or "uniform"
    runner.add_problem(request.inputs, shared.seed)
    (problem,) = runner.problems
    if not (spec_for(shared).takes("tau") and has_tau(sampler)):
        raise InputError(
            f"{option('method', shared.method)} with {option('sampler', sampler)} has no τ to "
            "sweep; choose another, or use `compare`"
        )
    listed = keywords.get("tau", default_taus(problem.graph, sampler))
    runs = []
    for tau in parse_taus(listed, problem.graph, sampler):
        asked, name = replace(shared, tau=tau), f"τ = {tau:,}"
        runs.append(Run(name, name, {}, {}, 0, asked, resolve(asked, problem)))
    return runs


def has_tau(sampler: str) -> bool:
    """A name that is unknown counts, so that it gets its own refusal later."""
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
