"""The summary of the paper's experiments."""

from mpigossip.results.reports.study import heading
from mpigossip.results.reports.sweep import conclusions, sweep_shortfalls
from mpigossip.results.study_summary import PaperSummary


def summarise(paper: PaperSummary) -> str:
    blocks = [f"{heading(each)}\n\n{conclusions(each)}" for each in paper["experiments"].values()]
    return "\n\n\n".join(block.strip() for block in blocks)


def paper_shortfalls(paper: PaperSummary) -> list[str]:
    return [
        f"{sweep['graph']['name']}: {line}"
        for sweep in paper["experiments"].values()
        for line in sweep_shortfalls(sweep)
    ]
