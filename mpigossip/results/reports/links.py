"""The lines of a report that come from the link model."""

from collections.abc import Callable

from mpigossip.results.reports.text import format_seconds, plural
from mpigossip.support.arrays import Summary
from mpigossip.support.memory import format_bytes


def _format_rate(bytes_per_second: float) -> str:
    return format_bytes(8 * bytes_per_second).removesuffix("B") + "bit/s"


def _format_span(span: Summary, format: Callable[[float], str]) -> str:
    ends = ("unlimited" if end is None else format(end) for end in (span["min"], span["max"]))
    return " to ".join(dict.fromkeys(ends))


def describe_links(links: Summary) -> str:
    """The range of what was read, in which a wrong unit stands out."""
    parts = [
        links["name"],
        f"latency {_format_span(links['latency'], format_seconds)} one way",
        f"bandwidth {_format_span(links['bandwidth'], _format_rate)}",
    ]
    if links["routers"]:
        parts.append(plural(links["routers"], "router"))
    if links["access"]["min"] is not None:
        parts.append(f"access {_format_span(links['access'], _format_rate)}")
    if links["compute"]["max"]:
        parts.append(f"compute {_format_span(links['compute'], format_seconds)}")
    return ", ".join(parts)


def link_lines(links: Summary, model_seconds: float) -> dict[str, str]:
    """Each line by its heading."""
    allreduce = f", with the allreduce as {links['allreduce']}" if links["allreduce"] else ""
    lines = {
        "links": describe_links(links),
        "model": f"{format_seconds(model_seconds)} on these links{allreduce} (not a measurement)",
    }
    if busiest := links["busiest_link"]:
        share = busiest["busy_share"]
        busy = f" and is busy {100 * share:.3g}% of the time" if share else ""
        lines["busiest"] = (
            f"in the model, the link {busiest['source']} → {busiest['target']} carries "
            f"{format_bytes(busiest['bytes'])}{busy}"
        )
    if awaited := links["most_awaited_node"]:
        lines["awaited"] = (
            f"in the model, the others waited most for node {awaited['node']}: "
            f"{format_seconds(awaited['seconds'])} in all"
        )
    return lines
