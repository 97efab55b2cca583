"""The summary of a sweep."""

from collections.abc import Sequence
from itertools import groupby

from mpigossip.results.reports.rate import format_gap
from mpigossip.results.reports.study import (
    cheapest_lines,
    cost_table,
    heading,
    shortfalls,
    table_remarks,
)
from mpigossip.results.reports.text import format_count, labelled, table
from mpigossip.results.study_summary import CONFIDENCE, VERDICTS, StudyRow, StudySummary, number

_JUDGES = {
    "theory": "by theory",
    "iterations": "in iterations",
    "seconds": "in time",
    "model_seconds": "in model time",
}


def summarise(sweep: StudySummary) -> str:
    blocks = [
        heading(sweep),
        cost_table(sweep, "τ", {f"{row['tau']:,}": row for row in sweep["rows"]}),
        table_remarks(sweep),
        _speedup_table(sweep),
        _speedup_notes(sweep),
        conclusions(sweep),
    ]
    return "\n\n".join(block for block in blocks if block)


def _judges(sweep: StudySummary) -> dict[str, str]:
    """One process's time says nothing of a network, so the model's takes its place."""
    unused = "seconds" if sweep["ranks"] == 1 and "model_seconds" in sweep["measures"] else None
    known = ("theory", *sweep["measures"])
    return {name: title for name, title in _JUDGES.items() if name in known and name != unused}


def _speedup_table(sweep: StudySummary) -> str:
    def cell(amount: float | None, suffix: str = "") -> str:
        return "" if amount is None else format_count(amount) + suffix

    judges = _judges(sweep)
    speedups = (title.partition(" ")[2] for title in judges.values())
    headings = ("τ", "ℓ/τ", "1 − ρ", "linear", *speedups, "step", "K(ε)", "bound")
    rows = [
        [
            f"{row['tau']:,}",
            cell(row["iterations_linear"]),
            "" if row["gap"] is None else format_gap(row["gap"], row["rho_uncertainty"]),
            *(cell(number(row, f"speedup_{name}"), "×") for name in ("linear", *judges)),
            _step(row),
            cell(row["averaging_time"], "" if row["averaging_time_enough_trials"] else "*"),
            cell(row["averaging_time_bound"]),
        ]
        for row in sweep["rows"]
    ]
    return table(headings, rows)


def _step(row: StudyRow) -> str:
    gain, linear = number(row, "step_speedup_theory"), number(row, "step_speedup_linear")
    return "" if gain is None else f"{gain:,.4g}× ({linear:,.4g}×)"


def _speedup_notes(sweep: StudySummary) -> str:
    lines = [
        f"Speedups (×) are over τ = {sweep['baseline_tau']:,}, and ℓ/τ is the iterations of a "
        "linear one.",
        "A step is the gain in 1 − ρ over the row before, with a linear gain in brackets.",
        f"K(ε) is the iterations within which all but a share ε = {sweep['tol']:g} of the trials "
        "converged.",
    ]
    if not all(row["averaging_time_enough_trials"] for row in sweep["rows"]):
        lines.append(
            "* Too few trials: this is only the longest, and likely too low. It takes --trials "
            f"{sweep['averaging_time_trials_needed']:.12g} or more."
        )
    if sweep["theory_missing"]:
        lines.append(f"{sweep['theory_missing']}.")
    return "\n".join(lines)


def conclusions(sweep: StudySummary) -> str:
    rows, blocks = sweep["rows"], []
    questions = {
        "": f"Is the speedup over τ = {sweep['baseline_tau']:,} superlinear?",
        "step_": "Is the step from the τ before superlinear?",
    }
    for prefix, question in questions.items():
        answers = {
            f"  {title}": answer
            for judge, title in _judges(sweep).items()
            if (answer := _answer(rows, f"{prefix}superlinear_{judge}"))
        }
        if answers:
            blocks.append(f"{question} ({CONFIDENCE:.0%} confidence)\n{labelled(answers)}")
    cheapest = sweep["cheapest"]
    assert not isinstance(cheapest, list)
    if least := cheapest_lines(sweep, cheapest, lambda taus: name_taus(taus, rows)):
        blocks.append(labelled(least))
    return "\n\n".join(blocks)


def _answer(rows: Sequence[StudyRow], column: str) -> str:
    return "; ".join(
        f"{verdict} at {name_taus(taus, rows)}"
        for verdict in VERDICTS
        if (taus := [row["tau"] for row in rows if row.get(column) == verdict])
    )


def name_taus(taus: Sequence[object], rows: Sequence[StudyRow]) -> str:
    """Three or more neighbouring rows are named by their ends."""
    chosen, parts = set(taus), []
    for inside, stretch in groupby((row["tau"] for row in rows), chosen.__contains__):
        names = [str(tau) for tau in stretch]
        if inside:
            parts += names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
    return f"τ = {', '.join(parts)}"


def sweep_shortfalls(sweep: StudySummary) -> list[str]:
    rows = sweep["rows"]
    return shortfalls(rows, lambda struck: name_taus([row["tau"] for row in struck], rows))
