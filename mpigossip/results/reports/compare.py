"""The summary of a comparison."""

from mpigossip.results.reports.study import (
    Row,
    cheapest_lines,
    cost_table,
    describe_method,
    heading,
    labelled,
    shortfalls,
)


def summarise(study: Row) -> str:
    blocks = [heading(study), cost_table(study, "method", describe_method)]
    if ignoring := dict.fromkeys(row["label"] for row in study["rows"] if row["ignores_graph"]):
        blocks[-1] += (
            f"\nThese choose their own partners, and ignore the graph: {', '.join(ignoring)}."
        )
    if any(row["method"] == "async" for row in study["rows"]):
        blocks[-1] += (
            "\nThe iterations of async are edge updates, and the seed cannot repeat its runs."
        )
    if least := cheapest_lines(study, ", ".join):
        blocks.append(labelled(least))
    if ignoring and (
        least := cheapest_lines({**study, "cheapest": study["cheapest_on_graph"]}, ", ".join)
    ):
        blocks.append(f"Of those that keep to the graph:\n{labelled(least)}")
    return "\n\n".join(blocks)


def compare_shortfalls(study: Row) -> list[str]:
    return shortfalls(study["rows"], lambda struck: ", ".join(row["name"] for row in struck))
