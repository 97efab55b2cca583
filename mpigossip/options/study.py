"""The options of the commands that try many settings."""

from dataclasses import dataclass
from typing import Any

from mpigossip.options.lists import Lists, lists_by_key
from mpigossip.options.rows import FOLDER, SWITCH, TEXT, Kind, group, whole

_study = group("the study", ("sweep", "compare", "paper"))
_comparison = group("the study", ("compare",))
_saved = group("the study", ("sweep", "compare", "study"))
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
        "to rank and tune by (default: model_seconds with --links; seconds on several ranks; "
        "node_bytes in one process)",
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
