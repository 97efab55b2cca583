"""The report of a run, and the phrases that the reports of studies share with it."""

from collections.abc import Callable, Collection, Iterator

from mpigossip.methods.registry import METHODS
from mpigossip.results.tables import Columns, sent_by_algorithm
from mpigossip.results.text import format_count, format_seconds, labelled, plural, table
from mpigossip.support.errors import option, resume_command
from mpigossip.support.memory import format_bytes

_NUMBERS_SHOWN, _PARTS_SHOWN = 4, 8
# How a setting is written beside its method, and the value that goes without saying.
_SETTINGS = {
    "weighted": ("weighted", False),
    "momentum": ("β = {:g}", 0),
    "mixing": ("{} weights", "sampled"),
    "compress": ("{}", None),
    "directed": ("directed", False),
    "ignores_graph": ("ignores the graph", False),
    "tau": ("τ = {:,}", None),
    "sampler": ("{} sampler", "uniform"),
    "drop": ("drop {:g}", 0),
    "drop_length": ("outages of {:,} iterations", 1),
    "batch": ("batch {:,}", None),
    "allreduce": ("as {}", None),
    "seed": ("seed {}", None),
    "exchange": ("{} exchange", None),
    "schedule": ("{} schedule", None),
}


def summarise(run: Columns) -> str:
    """The text of the report, from the JSON of a run that has just ended."""
    iterations = run["iterations"]
    outcome = {"tolerance": "converged in", "iterations": "ran"}.get(run["reason"], "stopped after")
    each = f", {format_seconds(run['seconds'] / iterations)} each" if iterations else ""
    lines = {
        "graph": describe_graph(run["graph"]),
        "ranks": describe_ranks(run),
        "method": describe_method(run),
        "result": f"{outcome} {plural(iterations, 'iteration')}: {format_seconds(run['seconds'])}"
        + each,
        "error": f"{run['relative_error']:.3g} of the initial (tolerance {run['tol']:g})",
    }
    if "objective" in run:
        gradients = plural(run["gradient_evaluations"], "gradient")
        lines["problem"] = f"{describe_objective(run['objective'])}; the nodes took {gradients}"
    else:
        lines["error"] += f", mass drift {run['mass_drift']:.1g}"
        lines["average"] = _describe_row(run["average"])
    if run.get("target") == "agreement":
        lines["target"] = "agreement: the error is measured from the nodes' current mean"
    elif "target" in run:
        lines["solution" if "objective" in run else "target"] = _describe_row(run["target"])
    if "ignore" in run:
        lines["ignored"] = f"{plural(len(run['ignore']), 'node')}, in the error and the average"
    if "bias" in run:
        lines["bias"] = f"{run['bias']:.6g} from the nodes' mean to that average"
    if not run["repeatable"]:
        lines["note"] = "iterations are edge updates, and timing decides them: no seed repeats this"
    if run["lost_ranks"]:
        lines["lost"] = (
            f"{_name_ranks(run['lost_ranks'])}, with {plural(run['lost_nodes'], 'node')} and their "
            "values; the average and the error are the survivors' alone"
        )
    if "dual_gap" in run:
        lines["dual"] = f"objective {run['dual_objective']:.10g}, gap {run['dual_gap']:.3g}"
    if "links" in run:
        lines |= _link_lines(run["links"], run["model_seconds"])
    if not iterations:
        return labelled(lines)
    return "\n".join([labelled(lines), "", *_cost_table(run), *_cost_remarks(run)])


def _describe_row(row: list[float]) -> str:
    shown = ", ".join(f"{number:.12g}" for number in row[:_NUMBERS_SHOWN])
    return shown + (f", … ({len(row):,} in all)" if len(row) > _NUMBERS_SHOWN else "")


def describe_objective(objective: Columns) -> str:
    parts = [objective["name"], plural(objective["unknowns"], "unknown")]
    if "samples" in objective:
        fewest, most = objective["samples_per_node"]
        held = f"{plural(objective['samples'], 'sample')} ({fewest:,} to {most:,} a node)"
        parts += [held, f"{objective['split']} split", f"l2 {objective['l2']:g}"]
    return ", ".join(parts)


def _name_ranks(ranks: list[int]) -> str:
    return f"{'ranks' if len(ranks) > 1 else 'rank'} {', '.join(map(str, ranks))}"


def _name_parts(parts: list[Columns]) -> str:
    """The first few of the parts that a graph has fallen into."""
    return "; ".join(
        f"{plural(part['nodes'], 'node')} with node {part['node']}, on {_name_ranks(part['ranks'])}"
        for part in parts[:_PARTS_SHOWN]
    )


def describe_graph(graph: Columns) -> str:
    counts = f"{plural(graph['nodes'], 'node')}, {plural(graph['edges'], 'edge')}"
    radius = f", radius {graph['radius']:.4g}" if "radius" in graph else ""
    return f"{graph['name']}, {counts}{radius}"


def describe_ranks(run: Columns) -> str:
    ranks, partition = run["ranks"], run["partition"]
    if ranks == 1:
        return "1, so nothing is sent; launch with mpiexec to measure communication"
    if partition["method"] == "nodes":
        idle = partition["idle_ranks"]
        return f"{ranks}, one for each node" + (f" and {idle} idle" if idle else "")
    return (
        f"{ranks}, in shards by {partition['method']}: "
        f"{plural(partition['cut_edges'], 'cut edge')}, balance {partition['balance']:.3f}"
    )


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def describe_settings(settings: Columns, keys: Collection[str] = _SETTINGS) -> list[str]:
    """A phrase for each of these keys that has a value worth saying."""
    return [
        form.format(settings[key])
        for key, (form, usual) in _SETTINGS.items()
        if key in keys and settings.get(key) not in (None, usual, settings.get("method"))
    ]


def describe_method(run: Columns) -> str:
    """The method and its notable settings, from the JSON of a run or a sweep."""
    parts = [run["method"]]
    parts += [f"{name} = {_short(value)}" for name, value in (run.get("params") or {}).items()]
    parts += describe_settings(run)
    for rank, pause in (run.get("slow") or {}).items():
        parts.append(f"rank {rank} sleeps {format_seconds(pause)}")
    return ", ".join(parts)


def timed_parts(run: Columns) -> dict[str, Columns]:
    """The parts of the loop that cost anything. The wait is taken out of the monitor's time."""
    monitor = {key: value for key, value in run["cost"]["monitor"].items() if "seconds" not in key}
    monitor["seconds"] = run["cost"]["monitor"]["seconds"] - run["idle"]["seconds"]
    parts = run["cost"] | {"monitor": monitor}
    parts |= {name: run[name] for name in ("idle", "compute", "sleep")}
    return {name: parts[name] for name in parts if any(parts[name].values())}


def _cost_table(run: Columns) -> Iterator[str]:
    """The table of the phases, and how to read it. One process has no phases."""
    if run["ranks"] == 1:
        return
    iterations, parts, phases = run["iterations"], timed_parts(run), run["cost"].values()
    has_collectives = any(phase["messages"] is None for phase in phases)
    parts["total"] = {"messages": None if has_collectives else 0} | {
        key: sum(part.get(key, 0) for part in parts.values())
        for key in ("calls", "wire_messages", "wire_bytes", "seconds")
    }
    rows = []
    for name, part in parts.items():
        counts = [""] * 4
        if "calls" in part:
            # A phase with collectives has None as its `messages`, since only MPI knows those.
            mark = "≥ " if run["wire"] == "least" and part["messages"] is None else ""
            counts = [
                format_count(part["calls"]),
                mark + format_count(part["wire_messages"]),
                mark + format_bytes(part["wire_bytes"]),
                mark + format_bytes(part["wire_bytes"] / iterations),
            ]
        times = map(format_seconds, (part["seconds"], part["seconds"] / iterations))
        ends = [format_seconds(part[key]) for key in ("seconds_min", "seconds_max") if key in part]
        rows.append([name, *counts, *times, " … ".join(ends)])
    headings = "phase", "calls", "messages", "bytes", "bytes/it", "time", "time/it", "across ranks"
    yield table(headings, rows)
    yield "\nCounts are the ranks' sum, and times are their mean. Idle is waiting for others."
    if run["wire"] == "measured":
        yield "Messages and bytes are measured by Open MPI, those inside collectives too."
    elif has_collectives:
        yield f"≥ marks a lower bound on what collectives send; {option('audit')} measures it."


def _cost_remarks(run: Columns) -> Iterator[str]:
    """The sentences that follow the table of the phases."""
    messages, size = run["node_traffic"].values()
    if size is not None:
        yield (
            f"If each node were a machine, the method would send {plural(messages, 'message')} "
            f"and {format_bytes(size)}."
        )
    if run["payload"]:
        yield (
            f"Only the bytes between nodes are scaled: a row of {plural(run['dim'], 'number')} "
            f"stands for {format_bytes(run['payload'])}."
        )
    sent = sent_by_algorithm(run)
    if sent["bookkeeping_bytes"] > sent["gossip_bytes"]:
        lean = {"exchange": "p2p", "schedule": "seeded"}
        flags = " ".join(
            option(key, lean[key]) for key in lean if run[key] not in (lean[key], None)
        )
        cure = f"{flags} avoids most of it" if flags else "it joins components across shards"
        yield (
            f"Bookkeeping ({format_bytes(sent['bookkeeping_bytes'])}) outweighs the gossip "
            f"({format_bytes(sent['gossip_bytes'])}); {cure}."
        )
    if undone := run["undone"]["seconds"]:
        yield f"Not charged: {format_seconds(undone)} of work past the stop, which was undone."
    if cut := run.get("timeline_cut_ranks"):
        yield f"The timeline was cut at its size limit on {plural(len(cut), 'rank')}."


def explain_stop(run: Columns, checkpoint: str | None = None) -> str:
    """Why a run stopped short, and what to do about it."""
    error, tol, parts = run["relative_error"], run["tol"], run.get("parts", [])
    resume = f"continue with {resume_command(checkpoint)}" if checkpoint else None
    above = f"the error at {error:.3g}, above the tolerance {tol:g}"
    advice = f"add {option('checkpoint', 'DIR')} to be able to continue such a run"
    if run["window"] is None or "links" in run:  # neither takes a checkpoint
        advice = "such a run cannot be continued"
    reasons = {
        "max-iterations": f"{option('max_iterations')} was reached with {above}; "
        f"{resume or 'raise it'}",
        "stalled": f"float64 cannot reach the tolerance {tol:g} with these values: rounding "
        f"holds the error at about {error:.1g}; raise {option('tol')} above that",
        "no-progress": f"the error has long stopped falling, which leaves {above}; "
        f"{_why_no_progress(run)}, or give {option('max_iterations', 'K')} to go on",
        "diverged": f"the iteration diverged, to {error:.1g} times the initial error"
        + (f"; lower {_step_sizes(run)}" if _step_sizes(run) else ""),
        "schedule-ended": f"the {option('replay')} schedule ended with {above}; give a longer "
        f"one, or {option('iterations', run['iterations'])}",
        "disconnected": f"the survivors are disconnected, in {len(parts):,} parts "
        f"({_name_parts(parts)}), and cannot agree; use a graph with more edges",
        "signal": f"a signal asked the job to stop; {resume or advice}",
    }
    return f"stopped at iteration {run['iterations']:,}: {reasons[run['reason']]}"


def _step_sizes(run: Columns) -> str:
    """The settings of this run that make it unstable if they are too large."""
    params = run["params"] or {}
    named = [
        option("params", {key: _short(params[key])}) for key in ("step", "gamma") if key in params
    ]
    if run["momentum"]:
        named.append(option("momentum", run["momentum"]))
    return " or ".join(named)


def _why_no_progress(run: Columns) -> str:
    """Names only the causes that this run can have."""
    # A `shortfall` says why this method's error is expected to level off. That is taken for the
    # cause only if the error did fall first.
    if run.get("shortfall") and run["relative_error"] < 0.9:
        return str(run["shortfall"])
    is_own, checks = run["method"] not in METHODS, []
    if "samples" in run.get("objective", {}):
        checks.append("the features' sizes are alike (else standardise them)")
    if "objective" in run and is_own:
        checks.append("the method minimises the objective")
    elif "objective" not in run and isinstance(run.get("target"), list):
        checks.append(f"the method leads to the {option('target')}")
    elif is_own and "target" in run:
        checks.append("the method reaches every node")
    elif is_own:
        agreement = option("target", "agreement")
        checks.append(f"the method reaches every node and keeps the mean (else give {agreement})")
    if "ignore" in run:
        checks.append(f"the nodes of {option('ignore')} do not move the others")
    if run["sampler"] and run["tau"] is None:
        checks.append("the sampler reaches every node")
    if _step_sizes(run):
        checks.append(f"{_step_sizes(run)} is neither too large nor too small")
    return "check that " + ", and that ".join(checks)


def _format_rate(bytes_per_second: float) -> str:
    return format_bytes(8 * bytes_per_second).removesuffix("B") + "bit/s"


def describe_links(links: Columns) -> str:
    """A line with the ranges of the links' figures as read, in which a wrong unit stands out."""

    def span(name: str, show: Callable[[float], str]) -> str:
        ends = ("unlimited" if end is None else show(end) for end in links[name].values())
        return f"{name} {' to '.join(dict.fromkeys(ends))}"

    parts = [
        links["name"],
        span("latency", format_seconds) + " one way",
        span("bandwidth", _format_rate),
    ]
    if links["routers"]:
        parts.append(plural(links["routers"], "router"))
    if links["access"]["min"] is not None:
        parts.append(span("access", _format_rate))
    if links["compute"]["max"]:
        parts.append(span("compute", format_seconds))
    return ", ".join(parts)


def _link_lines(links: Columns, model_seconds: float) -> dict[str, str]:
    """The report's lines about the link model, by their headings."""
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
