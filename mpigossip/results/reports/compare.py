"""The summary of a comparison."""

from collections.abc import Sequence

from mpigossip.results.reports.study import (
    cheapest_lines,
    common_problem,
    cost_table,
    describe_method,
    describe_problem,
    handicap,
    heading,
    shortfalls,
    table_remarks,
)
from mpigossip.results.reports.text import labelled
from mpigossip.results.study_summary import (
    Cheapest,
    StudyRow,
    StudySummary,
    cheapest_ways,
    curve_key,
    in_order,
    name_point,
    point_of,
    rows_at,
)


def summarise(study: StudySummary) -> str:
    blocks, common = [heading(study)], common_problem(study)
    for index, instance in enumerate(study["points"]):
        point = instance["point"]
        rows = rows_at(study, point)
        own = {key: text for key, text in describe_problem(instance).items() if key not in common}
        title = "; ".join([name_point(point), *own.values()]) + "\n" if point else ""
        blocks.append(title + _table(study, rows))
        blocks += _winners(study, rows, index)
    return "\n\n".join([*blocks, _remarks(study)])


def _table(study: StudySummary, rows: list[StudyRow]) -> str:
    """One process sends nothing, so there a method's ways to talk are one row."""
    on_ranks = study["ranks"] > 1
    ranked = in_order(rows if on_ranks else cheapest_ways(rows, study["by"]), study["by"])
    named = {describe_method(row, on_ranks) + handicap(row): row for row in ranked}
    return cost_table(study, "method", named)


def _winners(study: StudySummary, rows: list[StudyRow], index: int) -> list[str]:
    shown = {row["name"]: row["name" if study["ranks"] > 1 else "label"] for row in rows}

    def name(names: Sequence[str | int]) -> str:
        return ", ".join(dict.fromkeys(shown[str(each)] for each in names))

    def lines(title: str, cheapest: Cheapest | list[Cheapest]) -> list[str]:
        at_point = cheapest[index] if isinstance(cheapest, list) else cheapest
        least = cheapest_lines(study, at_point, name)
        return [title + labelled(least)] if least else []

    blocks = lines("", study["cheapest"])
    if any(row["ignores_graph"] and not row["ran_without"] for row in rows):
        blocks += lines("Of those that keep to the graph:\n", study["cheapest_on_graph"])
    return blocks


def _remarks(study: StudySummary) -> str:
    is_timed = any(row["repeatable"] is False for row in study["rows"])
    timing = ", and the seed cannot repeat them" * is_timed
    remarks = {
        "ignores_graph": "These choose their own partners, and ignore the graph",
        "asynchronous": f"The iterations of these are edge updates{timing}",
        "ran_without": "These ran without an option that the others took, so they cannot win",
    }
    lines = [table_remarks(study)]
    for field, remark in remarks.items():
        if labels := dict.fromkeys(row["label"] for row in study["rows"] if row.get(field)):
            lines.append(f"{remark}: {', '.join(labels)}.")
    return "\n".join(lines)


def compare_shortfalls(study: StudySummary) -> list[str]:
    def name(struck: Sequence[StudyRow]) -> str:
        return ", ".join(curve_key(row["name"], point_of(study, row)) for row in struck)

    return shortfalls(study["rows"], name)
