"""The options of the commands that try many settings."""

from dataclasses import dataclass
from typing import Any

from mpigossip.options.rows import TEXT, Kind, group, whole

_study = group("the study", ("sweep", "compare", "paper"))
_estimate = group("the estimate", ("rate",))


@dataclass(frozen=True)
class StudyOptions:
    methods: Any = _study(
        TEXT,
        "LIST",
        "names or FILE.py:NAME, each with any [KEY=VALUE,…]",
        commands=("compare", "predict"),
    )
    taus: Any = _study(
        TEXT,
        "LIST",
        "as in 1,2,5 or 1-10 or 10-100:10 or all (default: 1, 2, 5, 10, …)",
        keywords=("tau",),
        commands=("sweep", "predict"),
    )
    trials: int | None = _study(
        whole(1),
        "R",
        "runs of each setting, with seeds S, S + 1, …",
        keywords=("trials", "repeats"),
    )

    precision: float | None = _estimate(
        Kind(float), "P", "an estimate stops within P × (1 − ρ) (default: 0.01)"
    )
    budget: int | None = _estimate(
        whole(1), "EDGES", "or when it has sampled this many (default: 12e6)"
    )
