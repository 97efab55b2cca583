"""All that a study asks of the engine: it loads problems, and makes a trial of a run."""

import base64
import fcntl
import json
import os
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.loading import file_digest as file_digest
from mpigossip.engine.loading import load_problem as load_problem
from mpigossip.engine.own_code import own_parameters as own_parameters
from mpigossip.engine.runner import solve
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.network.samplers import run_sampler
from mpigossip.options.rows import Keywords
from mpigossip.options.table import OPTIONS, Inputs, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.graph import open_graph
from mpigossip.problem.graphs.families import FAMILIES
from mpigossip.problem.graphs.spectrum import is_connected
from mpigossip.problem.problem import Problem
from mpigossip.results.result import Result
from mpigossip.results.run_report import BOOKKEEPING, GOSSIP
from mpigossip.results.tables import Columns, Point, with_metrics
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import InputError, is_users_fault

# What only a run shows of its settings, beside the options that it reports.
TRAITS = ("ignores_graph", "repeatable", "shortfall", "allreduce")
_USED = (*(name for name, row in OPTIONS.items() if row.reported), *TRAITS)
_CURVE_POINTS = 400
# Enough to load the code, and to open the connections that MPI makes on first use. The settings
# share both, so they share these iterations too.
_WARM_UP_ITERATIONS = 256
_WARM_UP_VALUES = 2**24  # the most that a built-in method updates in it
_MOST_DRAWS = 100  # of a graph that keeps coming out disconnected
_DRAW_STRIDE = 2**40  # between their seeds, so that no other trial has them


class Interrupted(Exception):
    """A signal has asked the study to stop."""


@dataclass(frozen=True, eq=False)
class Run:
    """Settings that a study tries on several seeds. A tuned method has one for each choice."""

    name: str  # the label, and any way to talk
    label: str
    point: Point  # the varied values
    tuned: Point  # the tuned values
    problem: int  # which of the study's
    asked: Settings
    settings: Settings  # with the open choices made, for the first trial's problem


class Trial(NamedTuple):
    """What a study keeps of one run on one seed. The journal has these fields."""

    seed: int
    reason: str  # the result's, or "failed"
    figures: dict[str, Any] = {}  # by measure  # noqa: RUF012
    cost: dict[str, Any] = {}  # by phase, and then by count  # noqa: RUF012
    used: Summary = {}  # the settings as it ran with them  # noqa: RUF012
    failure: str | None = None  # what went wrong in a user's code, or with a drawn graph
    curve: Columns | None = None
    traffic: Columns | None = None
    is_level: bool = False  # its error no longer fell, when its limit of iterations ended it

    @property
    def is_complete(self) -> bool:
        """Whether it did what was asked."""
        return self.reason in ("tolerance", "iterations")

    @property
    def is_at_floor(self) -> bool:
        """Whether its error fell, and then stopped, as that of its method is expected to."""
        has_stopped = self.is_level or self.reason == "no-progress"
        return bool(has_stopped and self.used["shortfall"] and self.figures["relative_error"] < 0.9)


def resolve(settings: Settings, problem: Problem) -> Settings:
    """On rank 0: the settings with every open choice made, if they can work."""
    from mpigossip.engine.checks import resolve

    return resolve(settings, problem)


class Runner:
    """Holds a study's problems on the ranks of a `team`, which run each trial together.

    `keywords` are those that this rank was called with: a user's own code is looked for in them.
    """

    def __init__(self, team: World, keywords: Keywords, redraw: bool) -> None:
        self.team, self._keywords, self._redraw, self._ranks = team, keywords, redraw, team.size
        self.problems: list[Problem] = []  # on rank 0; if they are redrawn, the first trial's
        self._inputs: list[Inputs] = []
        self._jobs: dict[int, Job] = {}
        self._drawn_job = lru_cache(3)(self._draw_job)  # a tuning comes back to three seeds

    def add_problem(self, inputs: Inputs, seed: int) -> None:
        """On rank 0."""
        self._inputs.append(inputs)
        self.problems.append(self._load(inputs, seed))

    def set_up(self, plan: Callable[[], list[Run]], timeout: float | None) -> list[Run]:
        """Collective. `plan` adds the problems and lists the runs, on rank 0."""
        with watch(self.team, timeout):
            runs = self.team.from_root(plan)
            for run in runs:
                if run.problem not in self._jobs:
                    problem = self.problems[run.problem] if self.problems else None
                    self._jobs[run.problem] = self._job(problem, run.asked.partition)
        self.has_links = any("links" in job.inputs for job in self._jobs.values())
        self._sizes = self.team.share([problem.initial.size for problem in self.problems])
        return runs

    def warm_up_length(self, run: Run, rows: int) -> int:
        """A user's method has its whole share of the iterations, to show what it calls."""
        share = 1 + _WARM_UP_ITERATIONS // rows
        most = 2 + _WARM_UP_VALUES // self._sizes[run.problem]
        return share if isinstance(run.asked.method, UserCode) else min(share, most)

    def describe(self) -> Summary:
        """On rank 0: the ranks, and what the user should be told of the problems."""
        first = self._jobs[0]
        notes = [note for job in self._jobs.values() for note in job.notes]
        return {
            "ranks": self._ranks,
            "partition": first.layout.overview.partition,
            "environment": first.environment.description,
            "notes": list(dict.fromkeys(notes)),
        }

    def random_parts(self) -> list[str]:
        """On rank 0: what is drawn anew for each trial."""
        problems = map(_random_parts, self._inputs, self.problems) if self._redraw else ()
        return list(dict.fromkeys(part for parts in problems for part in parts))

    def trial(
        self, run: Run, seed: int, limit: int | None, should_stop: Callable[[], bool]
    ) -> Trial:
        """Collective. It ends after any `limit` of iterations.

        Every rank gets the figures, but only rank 0 the curve and the traffic.
        """
        team, job, settings = self.team, self._jobs[run.problem], run.settings
        # A run of one window ends before it can heed a signal.
        if any(team.collect_everywhere(should_stop())):
            raise Interrupted
        if self._redraw and seed != settings.seed:
            with watch(team, settings.timeout):
                job = self._drawn_job(run.problem, seed, settings.partition)
            try:
                settings = job.resolve(run.asked)
            except InputError as error:  # such as a τ above the edges of the graph that was drawn
                return Trial(seed, "failed", failure=str(error))
        changes: Summary = {"seed": seed}
        if limit:
            name = "max_iterations" if settings.iterations is None else "iterations"
            changes[name] = limit if (own := getattr(settings, name)) is None else min(own, limit)
        attempt = partial(solve, job, replace(settings, **changes), should_stop=should_stop)
        try:
            if not team.alone and UserCode in (type(settings.method), type(settings.sampler)):
                # A rank that raised alone would leave the others waiting in MPI. Checking each call
                # prevents that but costs time, so an untimed run goes first.
                attempt(check_every_step=True)
            result = attempt()
        except Exception as error:
            if not is_users_fault(error):
                raise
            team.end_job_unless_all_have(error)
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return Trial(seed, "failed", failure=f"{kind}{error}")
        if result.reason == "signal":
            raise Interrupted
        if team.size < self._ranks:
            lost = "a rank has died, so the trials can no longer be compared; resume the study"
            raise_on_every_rank(InputError(lost))
        summary: Any = result._summary
        used = summary | {"allreduce": summary.get("links", {}).get("allreduce")}
        return Trial(
            seed,
            result.reason,
            figures=team.share(_figures(result, summary)),
            cost={
                phase: {key: part[key] for key in part if not key.startswith("seconds_")}
                for phase, part in (summary["cost"] | {"compute": summary["compute"]}).items()
            },
            used={name: used.get(name) for name in _USED},
            curve=result.trace and _curve(result.trace, result.metrics),
            traffic=None if team.alone else result.traffic,
            is_level=result.reason == "max-iterations" and _is_level(result.trace),
        )

    def first_iteration(self, run: Run, tau: int) -> Any:
        """Collective. On rank 0, it returns a table of the nodes and one of the sampled edges."""
        settings = replace(run.settings, tau=tau, iterations=1, max_iterations=None)
        result: Any = solve(self._jobs[run.problem], settings)
        if not self.problems:
            return None
        sampler: Any = run_sampler(self.problems[run.problem], settings)
        nodes, ends = result.nodes, result.edges[sampler().draw(0, 1)[0]]
        roots = core.component_roots(len(nodes), ends)
        numbers = {root: number for number, root in enumerate(np.unique(roots[ends]), 1)}
        components = np.array([numbers.get(root) for root in roots])
        before, after = result.initial[:, 0], result.values[:, 0]
        source, target = nodes[ends].T
        return (
            {"node": nodes, "component": components, "before": before, "after": after},
            {"source": source, "target": target, "component": components[ends[:, 0]]},
        )

    def _job(self, problem: Problem | None, partition: str) -> Job:
        return Job(self.team, problem, partition, self._keywords)

    def _draw_job(self, index: int, seed: int, partition: str) -> Job:
        """The first trial's problem spares work where it can, such as the graph's spectrum."""

        def draw() -> Problem:
            inputs, first = self._inputs[index], self.problems[index]
            parts = _random_parts(inputs, first)
            if first.objective and parts == ["split"]:
                return replace(first, objective=first.objective.redrawn(seed))
            drawn = self._load(inputs, seed)
            if "graph" in parts:
                return drawn
            return replace(drawn, graph=first.graph, edge_tables=first.edge_tables)

        return self._job(self.team.on_root(draw), partition)

    def _load(self, inputs: Inputs, seed: int) -> Problem:
        if self._redraw and _is_random(inputs.graph) and not inputs.largest_component:
            # If no draw is connected, the last gets the usual refusal.
            for draw in range(_MOST_DRAWS):
                graph = open_graph(inputs.graph, seed=(seed + draw * _DRAW_STRIDE) % 2**64)
                if is_connected(graph.size, graph.edges):
                    break
            inputs = replace(inputs, graph=graph)
        return load_problem(inputs, seed, self._ranks)


def _is_random(graph: object) -> bool:
    families = tuple(f"{name}:" for name in FAMILIES if FAMILIES[name].random)
    return isinstance(graph, str) and graph.startswith(families)


def _random_parts(inputs: Inputs, problem: Problem) -> list[str]:
    split = problem.objective.describe().get("split") if problem.objective else None
    parts = {
        "graph": _is_random(inputs.graph),
        "values": isinstance(inputs.values, str) and inputs.values == "random",
        "data": split is not None and isinstance(inputs.objective, str) and inputs.data is None,
        "split": split not in (None, "sorted", "given"),
    }
    return [part for part in parts if parts[part]]


def _figures(result: Result, summary: Summary) -> dict[str, Any]:
    """By measure. The monitor is an observer, so what it sends is not the algorithm's cost."""

    def total(count: str, phases: Collection[str] = (*GOSSIP, *BOOKKEEPING)) -> Any:
        return sum(summary["cost"][phase][count] for phase in phases)

    sends = sum(link["messages"] for link in summary["traffic_by_link"].values())
    figures = {name: float(column[-1]) for name, column in (result.metrics or {}).items()}
    figures.pop("iteration", None)
    for name in ("iterations", "relative_error", "seconds", "model_seconds"):
        if name in summary:
            figures[name] = summary[name]
    return figures | {
        **{count: total(count) for count in ("bytes", "calls", "wire_messages", "wire_bytes")},
        "gossip_bytes": total("bytes", GOSSIP),
        "bookkeeping_bytes": total("bytes", BOOKKEEPING),
        "messages": None if total("wire_messages") and not sends else sends,
        "node_messages": summary["node_traffic"]["messages"],
        "node_bytes": summary["node_traffic"]["bytes"],
    }


def _is_level(trace: Columns | None) -> bool:
    """Whether the error in its second half is, for the most part, no lower than in its first."""
    if trace is None:
        return False
    errors, is_late = trace["relative_error"], trace["iteration"] > trace["iteration"][-1] / 2
    return bool(is_late.any() and np.median(errors[is_late]) > 0.999 * errors[~is_late].min())


def _curve(trace: Columns, metrics: Columns | None) -> Columns:
    """Enough rows for a smooth line on a linear or a logarithmic axis."""
    curve = {name: trace[name] for name in trace if name != "dual_objective"}
    if metrics:
        return with_metrics(curve, metrics)
    if (rows := len(curve["iteration"])) <= _CURVE_POINTS:
        return curve
    places = np.r_[np.linspace(1, rows, _CURVE_POINTS), np.geomspace(1, rows, _CURVE_POINTS)]
    kept = np.unique(places.round().astype(int)) - 1
    return {name: column[kept] for name, column in curve.items()}


JOURNAL = "journal.jsonl"
_FORMAT = 1
_SECONDS_BETWEEN_SYNCS = 10  # only the loss of the whole machine needs them


class Journal:
    """Holds the file, so that no other job continues the same study, and reads its `trials`.

    `file` must be open in the mode "a+b", with no buffer. `ranks` run each trial.
    """

    def __init__(self, file: IO[bytes], ranks: int) -> None:
        self._file, self._synced = file, time.monotonic()
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another job is writing {file.name}; let it end first") from None
        except OSError:  # not every file system has locks
            pass
        file.seek(0)
        *lines, cut_short = file.read().split(b"\n")
        file.truncate(file.tell() - len(cut_short))
        heading = {"format": _FORMAT, "ranks": ranks}
        if not lines:
            self._write(heading)
        self.trials: dict[str, Trial] = {}
        for number, line in enumerate(lines, 1):
            try:
                fields = json.loads(line)
                if number > 1:
                    key, tables = fields.pop("key"), _tables(fields, _unpack)
                    self.trials[key] = Trial(**fields | tables)
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise InputError(
                    f"line {number} of {file.name} is damaged ({error!r}); delete that line, and "
                    "its trial will run again"
                ) from None
            if number == 1 and fields != heading:
                raise InputError(
                    f"{file.name} begins with {fields}, and this job needs {heading}; launch it on "
                    "as many ranks as before or, for a later format, upgrade mpigossip"
                )

    def add(self, key: str, trial: Trial) -> None:
        fields = trial._asdict()
        self._write({"key": key} | fields | _tables(fields, _pack))

    def _write(self, entry: object) -> None:
        line = f"{json.dumps(entry)}\n".encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file)
                self._synced = time.monotonic()
        except OSError as error:
            cure = "free some space, and resume the study"
            raise InputError(f"cannot write {self._file.name}: {error.strerror}; {cure}") from None


def ran_apart(folder: str) -> bool:
    """Whether each trial in the folder's journal ran on one rank."""
    with suppress(Exception), open(Path(folder, JOURNAL), "rb") as file:
        return bool(json.loads(file.readline())["ranks"] == 1)
    return False


def _tables(fields: dict[str, Any], convert: Any) -> dict[str, Any]:
    """The curve and the traffic of a trial, with each column converted."""
    return {
        table: {name: convert(column) for name, column in fields[table].items()}
        for table in ("curve", "traffic")
        if fields[table]
    }


def _pack(column: Any) -> tuple[str, str]:
    """As bytes, which are exact, and far quicker to write than digits."""
    return column.dtype.str, base64.b64encode(column.tobytes()).decode()


def _unpack(packed: tuple[str, str]) -> Any:
    return np.frombuffer(base64.b64decode(packed[1]), packed[0]).copy()
