"""The trials of one setting at one point of a study, and their statistics."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.results.study_summary import Cost, Curve, Point, name_point
from mpigossip.studies.trial import Trial
from mpigossip.support.arrays import Floats

# The measures in a row, in the order of the CSV's columns, which scripts may rely on.
_WITH_RANGE = ("iterations", "seconds", "bytes")
_COUNTS = (
    *("messages", "calls", "gossip_bytes", "node_messages", "node_bytes"),
    *("bookkeeping_bytes", "wire_messages", "wire_bytes"),
)
_SAMPLING = ("tau", "sampler", "exchange", "schedule")
_STATISTICS = ("mean", "std", "min", "median", "max")


@dataclass(frozen=True, eq=False)
class Candidate:
    """Settings to run, with the values of the tuned keys that they hold."""

    asked: Settings
    settings: Settings  # with the open choices made, for the first trial's problem
    tuned: Point = field(default_factory=dict)

    def changed(self, changes: Keywords) -> "Candidate":
        return Candidate(
            replace(self.asked, **changes), replace(self.settings, **changes), self.tuned
        )


@dataclass(eq=False)
class Series:
    name: str  # the label, with the exchange and the schedule where there is a choice
    label: str
    candidates: list[Candidate]  # one, unless it is tuned
    point: Point = field(default_factory=dict)
    conditions: Sequence[str] = ()  # the options that all its rivals should take, such as "drop"
    chosen: int = 0
    warm_up: Trial | None = None
    trials: list[Trial] = field(default_factory=list)

    @property
    def settings(self) -> Settings:
        return self.candidates[self.chosen].settings

    @property
    def used(self) -> dict[str, object]:
        """The settings as the first trial ran with them, or failing that the warm-up."""
        runs = (trial.used for trial in (*self.trials, self.warm_up) if trial and trial.used)
        asked = dict(self.settings.select("reported"))
        if isinstance(self.settings.method, UserCode):  # only a run shows whether it samples
            asked |= dict.fromkeys((*_SAMPLING, "mixing"))
        used = dict(next(runs, asked))
        # In one process, a trial may have run for another of the method's ways to talk.
        return used | ({"exchange": self.settings.exchange} if used["sampler"] else {})

    @property
    def complete(self) -> bool:
        """Without this there are no means: the trials that did finish are the lucky ones."""
        return bool(self.trials) and all(trial.complete for trial in self.trials)

    def drop_sampling(self) -> None:
        """For a user's method that samples nothing: it has one way to talk, and no τ to tune."""
        self.name, kept = self.label, dict[str, Candidate]()
        for candidate in self.candidates:
            tuned = {key: value for key, value in candidate.tuned.items() if key not in _SAMPLING}
            kept.setdefault(name_point(tuned), replace(candidate, tuned=tuned))
        self.candidates = list(kept.values())

    def sample(self, measure: str) -> Floats:
        """None is a count that only MPI knows. It counts as 0 only beside counts that are known."""
        amounts = [trial.figures.get(measure) for trial in self.trials if trial.figures]
        unknown = None in amounts and not any(amounts)
        return np.array([] if unknown else [amount or 0 for amount in amounts], float)

    def median_curve(self, column: str) -> Curve | None:
        """One pause of the machine can spoil any given trial's curve."""
        curves = [trial.curve for trial in self.trials if trial.curve]
        curves.sort(key=lambda curve: curve[column][-1])
        return curves[(len(curves) - 1) // 2] if curves else None

    def figures(self) -> dict[str, object]:
        """The fields that every release has had, but `cost`."""
        stops = Counter(trial.reason for trial in self.trials if not trial.complete)
        errors = self.sample("relative_error")
        return {
            "trials": len(self.trials),
            "stopped_short": dict(stops),
            **self._statistics(_WITH_RANGE, _STATISTICS),
            **self._statistics(_COUNTS, ["mean"]),
            "relative_error_max": float(errors.max()) if len(errors) else None,
        }

    def further_figures(self, measures: Sequence[str]) -> dict[str, object]:
        """The rest of a row. `measures` are all that the study has."""
        others = [
            name for name in measures if name not in (*_WITH_RANGE, *_COUNTS, "relative_error")
        ]
        return {
            **self._statistics(_COUNTS, ["std"]),
            **self._statistics(["relative_error"], ["mean", "std"]),
            **self._statistics(others, _STATISTICS),
            "failure": next((trial.failure for trial in self.trials if trial.failure), None),
        }

    def _statistics(self, measures: Sequence[str], names: Sequence[str]) -> dict[str, float | None]:
        fields: dict[str, float | None] = {}
        for measure in measures:
            sample = self.sample(measure) if self.complete else np.empty(0)
            for name in names:
                fields[f"{measure}_{name}"] = None
                if name == "std" and len(sample) > 1:
                    fields[f"{measure}_{name}"] = float(sample.std(ddof=1))
                elif name != "std" and len(sample):
                    fields[f"{measure}_{name}"] = float(getattr(np, name)(sample))
        return fields

    def mean_cost(self) -> Cost | None:
        if not self.complete:
            return None
        return {
            phase: {key: _mean([trial.cost[phase][key] for trial in self.trials]) for key in part}
            for phase, part in self.trials[0].cost.items()
        }


def _mean(amounts: list[float | None]) -> float | None:
    total = sum(amount or 0 for amount in amounts)
    return None if None in amounts and not total else total / len(amounts)
