"""The summary of the paper's experiments."""

from mpigossip.results.reports.study import Row, heading
from mpigossip.results.reports.sweep import conclusions, sweep_shortfalls


def summarise(paper: Row) -> str:
    blocks = [f"{heading(each)}\n\n{conclusions(each)}" for each in paper["experiments"].values()]
    return "\n\n\n".join(block.strip() for block in blocks)


def paper_shortfalls(paper: Row) -> list[str]:
    return [
        f"{sweep['graph']['name']}: {line}"
        for sweep in paper["experiments"].values()
        for line in sweep_shortfalls(sweep)
    ]
