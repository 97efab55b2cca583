"""A trial is one run on one seed. Here it is made, and kept in a journal that outlives a signal."""

import base64
import fcntl
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.runner import solve
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.results.tables import Columns, sent_by_algorithm, with_metrics
from mpigossip.support.errors import InputError, is_users_fault

JOURNAL = "journal.jsonl"
_JOURNAL_FORMAT = 1
# The journal is seldom synced to disk, since only the loss of the whole machine makes that matter.
_SECONDS_BETWEEN_SYNCS = 10
_CURVE_POINTS = 400

# The entries of a row that describe its method, and that only a run can show. `shortfall` says why
# the method's error is expected to stop falling, if it is. `allreduce` is the algorithm that the
# link model chose.
TRAITS = ("ignores_graph", "repeatable", "shortfall", "allreduce")
_USED = (*(name for name in OPTIONS if OPTIONS[name].reported), *TRAITS)


class Interrupted(Exception):
    """A signal has asked the study to stop."""


class Trial(NamedTuple):
    """What a study keeps of a result. A line of the journal has these fields."""

    seed: int
    reason: str  # the result's, or "failed"
    figures: Columns = {}  # by measure  # noqa: RUF012
    cost: Columns = {}  # by phase, and then by count  # noqa: RUF012
    used: Columns = {}  # the settings as it ran with them  # noqa: RUF012
    failure: str | None = None  # what went wrong in a user's code, or with a drawn graph
    curve: Any = None  # the columns of its trace and metrics
    traffic: Any = None  # the columns of traffic.csv
    is_level: bool = False  # its error no longer fell, when its limit of iterations ended it

    def is_complete(self) -> bool:
        """Whether it did what was asked."""
        return self.reason in ("tolerance", "iterations")

    def is_at_floor(self) -> bool:
        """Whether its error fell, and then levelled off, as that of its method is expected to."""
        has_stopped = self.is_level or self.reason == "no-progress"
        return bool(has_stopped and self.used["shortfall"] and self.figures["relative_error"] < 0.9)


def run_trial(job: Job, settings: Settings, should_stop: Callable[[], bool]) -> Trial:
    """Collective. Every rank gets the figures, but only rank 0 the curve and the traffic.

    An error in a user's code makes a failed trial, so that the study goes on with the others.
    """
    team, ranks = job.world, job.world.size
    try:
        if ranks > 1 and UserCode in (type(settings.method), type(settings.sampler)):
            # A rank that raised alone would leave the others waiting in MPI. Checking each call
            # prevents that but costs time, so an untimed run goes first.
            solve(job, settings, should_stop=should_stop, check_every_step=True)
        result = solve(job, settings, should_stop=should_stop)
    except Exception as error:
        if not is_users_fault(error):
            raise
        team.end_job_unless_all_have(error)
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return Trial(settings.seed, "failed", failure=f"{kind}{error}")
    if result.reason == "signal":
        raise Interrupted
    if team.size < ranks:
        lost = "a rank has died, so the trials can no longer be compared; resume the study"
        raise_on_every_rank(InputError(lost))
    summary: Any = result._summary
    used = summary | {"allreduce": summary.get("links", {}).get("allreduce")}
    return Trial(
        settings.seed,
        result.reason,
        figures=team.share(_figures(summary, result.metrics or {})),
        cost={
            phase: {key: part[key] for key in part if not key.startswith("seconds_")}
            for phase, part in (result.cost | {"compute": summary["compute"]}).items()
        },
        used={name: used.get(name) for name in _USED},
        curve=result.trace and _curve(result.trace, result.metrics),
        traffic=result.traffic if ranks > 1 else None,
        is_level=result.reason == "max-iterations" and team.is_root and _is_level(result.trace),
    )


def _figures(summary: Columns, metrics: Columns) -> Columns:
    """The measures of a trial, from the JSON of its run and the last value of each metric."""
    figures = {name: float(metrics[name][-1]) for name in metrics if name != "iteration"}
    for name in summary.keys() & {"iterations", "relative_error", "seconds", "model_seconds"}:
        figures[name] = summary[name]
    sent = sent_by_algorithm(summary)
    sends = sum(link["messages"] for link in summary["traffic_by_link"].values())
    return {
        **figures,
        **sent,
        # This is unknown if only collectives sent anything, as their messages are MPI's own.
        "messages": None if sent["wire_messages"] and not sends else sends,
        "node_messages": summary["node_traffic"]["messages"],
        "node_bytes": summary["node_traffic"]["bytes"],
    }


def _is_level(trace: Any) -> bool:
    """Whether the error in the second half is, for the most part, no lower than in the first."""
    errors, is_late = trace["relative_error"], trace["iteration"] > trace["iteration"][-1] / 2
    return bool(is_late.any() and np.median(errors[is_late]) > 0.999 * errors[~is_late].min())


def _curve(trace: Columns, metrics: Columns | None) -> Columns:
    """Enough rows of a trace for a smooth line on a linear or a logarithmic axis."""
    curve = {name: trace[name] for name in trace if name != "dual_objective"}
    if metrics:
        return with_metrics(curve, metrics)
    if (rows := len(curve["iteration"])) <= _CURVE_POINTS:
        return curve
    places = np.r_[np.linspace(1, rows, _CURVE_POINTS), np.geomspace(1, rows, _CURVE_POINTS)]
    kept = np.unique(places.round().astype(int)) - 1
    return {name: curve[name][kept] for name in curve}


class Journal:
    """A file with a line of JSON for its format, and one for each trial that has ended.

    A study always asks for the same trials, so to resume it is to run it again, and to take the
    known `trials` from here. The file is locked, so that no other job continues the same study.

    Args:
        file: It must be open in the mode "a+b", with no buffer.
        ranks: How many run each trial.
    """

    def __init__(self, file: IO[bytes], ranks: int) -> None:
        self._file, self._synced = file, time.monotonic()
        with suppress(OSError):  # not every file system has locks
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another job is writing {file.name}; let it end first") from None
        file.seek(0)
        # A job that was killed may have left half a line at the end, which is removed.
        *lines, cut_short = file.read().split(b"\n")
        file.truncate(file.tell() - len(cut_short))
        heading = {"format": _JOURNAL_FORMAT, "ranks": ranks}
        if not lines:
            self.write(heading)
        elif lines[0].strip().decode(errors="replace") != json.dumps(heading):
            raise InputError(
                f"{file.name} begins with {lines[0]!r:.60}, and this job needs {heading}; launch "
                "it on as many ranks as before or, for a later format, upgrade mpigossip"
            )
        self.trials = {}
        for number, line in enumerate(lines[1:], 2):
            try:
                fields = json.loads(line)
                for table in filter(None, (fields["curve"], fields["traffic"])):
                    for name, (dtype, text) in table.items():
                        table[name] = np.frombuffer(base64.b64decode(text), dtype).copy()
                key = fields.pop("key")
                self.trials[key] = Trial(**fields)
            except (ValueError, LookupError, TypeError, AttributeError):
                raise InputError(
                    f"line {number} of {file.name} is damaged; delete it, and its trial runs again"
                ) from None

    def write(self, entry: Columns) -> None:
        """Adds a line. An array goes as bytes, which are exact, and far quicker than digits."""
        text = json.dumps(
            entry,
            default=lambda array: (array.dtype.str, base64.b64encode(array.tobytes()).decode()),
        )
        line = f"{text}\n".encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file)
                self._synced = time.monotonic()
        except OSError as error:
            raise InputError(
                f"cannot write {self._file.name}: {error.strerror}; free some space, and resume"
            ) from None


def ran_apart(folder: str) -> bool:
    """Whether each trial in the folder's journal ran on one rank."""
    with suppress(Exception), open(Path(folder, JOURNAL), "rb") as file:
        return bool(json.loads(file.readline())["ranks"] == 1)
    return False
