"""The summary of a run."""

from collections.abc import Callable, Iterator

from mpigossip.methods.registry import METHODS
from mpigossip.results.text import format_count, format_seconds, plural, table
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import option, resume_command
from mpigossip.support.memory import format_bytes

GOSSIP, BOOKKEEPING = ("average", "dual"), ("schedule", "communicators")
_NUMBERS_SHOWN, _PARTS_SHOWN = 4, 8


def summarise(run: Summary) -> str:
    iterations = run["iterations"]
    outcome = {"tolerance": "converged in", "iterations": "ran"}.get(run["reason"], "stopped after")
    each = f", {format_seconds(run['seconds'] / iterations)} each" if iterations else ""
    lines = {
        "graph": describe_graph(run["graph"]),
        "ranks": _describe_ranks(run["ranks"], run["partition"]),
        "method": _describe_method(run),
        "result": f"{outcome} {plural(iterations, 'iteration')}: "
        f"{format_seconds(run['seconds'])}{each}",
        "error": f"{run['relative_error']:.3g} of the initial (tolerance {run['tol']:g})"
        + ("" if "objective" in run else f", mass drift {run['mass_drift']:.1g}"),
        "average": _describe_row(run["average"]),
    }
    if "target" in run:
        lines["target"] = _describe_target(run["target"], "objective" in run)
    if "ignore" in run:
        lines["ignored"] = f"{plural(len(run['ignore']), 'node')}, in the error and the average"
    if "bias" in run:
        lines["bias"] = f"{run['bias']:.6g} from the nodes' mean to that average"
    if "objective" in run:
        del lines["average"]
        gradients = plural(run["gradient_evaluations"], "gradient")
        lines["problem"] = f"{describe_objective(run['objective'])}; the nodes took {gradients}"
    if not is_repeatable(run):
        lines["note"] = (
            "iterations are edge updates, and the timing decides them: the seed cannot "
            "repeat this run"
        )
    if lost := run["lost_ranks"]:
        lines["lost"] = (
            f"{_name_ranks(lost)}, with {plural(run['lost_nodes'], 'node')} and their values; "
            "the average and the error are the survivors' alone"
        )
    if "dual_objective" in run:
        lines["dual"] = (
            f"objective {run['dual_objective']:.10g}, gap to the optimum {run['dual_gap']:.3g}"
        )
    if "links" in run:
        lines |= link_lines(run["links"], run["model_seconds"])
    head = "\n".join(f"{name:8} {text}" for name, text in lines.items())
    return f"{head}\n\n{_cost_table(run)}" if iterations else head


def _describe_row(row: list[float]) -> str:
    shown = ", ".join(f"{number:.12g}" for number in row[:_NUMBERS_SHOWN])
    return shown + (f", … ({len(row):,} in all)" if len(row) > _NUMBERS_SHOWN else "")


def describe_objective(objective: Summary) -> str:
    parts = [objective["name"], plural(objective["unknowns"], "unknown")]
    if "samples" in objective:
        fewest, most = objective["samples_per_node"]
        held = f"{plural(objective['samples'], 'sample')} ({fewest:,} to {most:,} a node)"
        parts += [held, f"{objective['split']} split", f"l2 {objective['l2']:g}"]
    return ", ".join(parts)


def _describe_target(target: str | list[float], is_solution: bool) -> str:
    if isinstance(target, str):
        return "agreement: the error is measured from the nodes' current mean"
    return "the solution, " * is_solution + _describe_row(target)


def is_repeatable(run: Summary) -> bool:
    """An older result does not say, but only an asynchronous one has no window."""
    return bool(run.get("repeatable", run["window"] is not None))


def _name_ranks(ranks: list[int]) -> str:
    return f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, ranks))}"


def _name_parts(parts: list[Summary]) -> str:
    named = [
        f"{plural(part['nodes'], 'node')} with node {part['node']}, on {_name_ranks(part['ranks'])}"
        for part in parts[:_PARTS_SHOWN]
    ]
    return f"{plural(len(parts), 'part')} ({'; '.join(named)}{'; …' * (len(parts) > _PARTS_SHOWN)})"


def describe_graph(graph: Summary) -> str:
    counts = f"{plural(graph['nodes'], 'node')}, {plural(graph['edges'], 'edge')}"
    radius = f", radius {graph['radius']:.4g}" if "radius" in graph else ""
    return f"{graph['name']}, {counts}{radius}"


def _describe_ranks(ranks: int, partition: Summary) -> str:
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


def _describe_sampler(name: str, tau: int | None) -> str:
    return f"sampler {name}" if tau is None else f"τ = {tau:,} ({name})"


def _describe_method(run: Summary) -> str:
    parts = [
        run["method"],
        run["weighted"] and "weighted",
        run["momentum"] and f"momentum {run['momentum']:g}",
        *(f"{name} = {_short(value)}" for name, value in (run["params"] or {}).items()),
        run["mixing"] not in (None, run["method"], "sampled") and f"{run['mixing']} weights",
        run["compress"],
        run["directed"] and "directed",
        run["ignores_graph"] and "ignores the graph",
        run["sampler"] and _describe_sampler(run["sampler"], run["tau"]),
        run["drop"] and f"drop {run['drop']:g}",
        run.get("drop_length", 1) > 1 and f"outages of {run['drop_length']:,} iterations",
        run.get("batch") and f"batch {run['batch']:,}",
        *(
            f"rank {rank} sleeps {format_seconds(pause)}"
            for rank, pause in (run["slow"] or {}).items()
        ),
        f"seed {run['seed']}",
        f"{run['exchange']} exchange",
        run["schedule"] and f"{run['schedule']} schedule",
    ]
    return ", ".join(part for part in parts if part)


def timed_parts(run: Summary) -> dict[str, Summary]:
    """The phases and the rest of the loop's time, with the wait taken out of the monitor's."""
    idle, own = run.get("idle", {"seconds": 0.0}), run["cost"]["monitor"].copy()
    own["seconds"] -= idle["seconds"]
    del own["seconds_min"], own["seconds_max"]
    slept = {"sleep": run["sleep"]} if run.get("slow") else {}
    return {**run["cost"], "monitor": own, "idle": idle, "compute": run["compute"], **slept}


def _cost_table(run: Summary) -> str:
    iterations, parts, phases = run["iterations"], timed_parts(run), run["cost"].values()
    collectives = any(phase["messages"] is None for phase in phases)
    parts["total"] = {
        "calls": sum(phase["calls"] for phase in phases),
        "messages": None if collectives else 0,
        "wire_messages": sum(phase["wire_messages"] for phase in phases),
        "wire_bytes": sum(phase["wire_bytes"] for phase in phases),
        "seconds": sum(part["seconds"] for part in parts.values()),
    }
    rows = []
    for name, part in parts.items():
        counts, each = ["", "", ""], ""
        if "calls" in part:
            mark = "≥ " if run["wire"] == "least" and part["messages"] is None else ""
            sent = (
                mark + format_count(part["wire_messages"]),
                mark + format_bytes(part["wire_bytes"]),
            )
            counts, each = (
                [format_count(part["calls"]), *sent],
                mark + format_bytes(part["wire_bytes"] / iterations),
            )
        ends = [part["seconds_min"], part["seconds_max"]] if "seconds_min" in part else []
        times = format_seconds(part["seconds"]), format_seconds(part["seconds"] / iterations)
        rows.append(
            [name, *counts, times[0], each, times[1], " … ".join(map(format_seconds, ends))]
        )
    headings = (
        "phase",
        "calls",
        "messages",
        "bytes",
        "time",
        "bytes/it",
        "time/it",
        "across ranks",
    )
    lines = [table(headings, rows), "", *_cost_remarks(run, collectives)]
    return "\n".join(lines)


def _cost_remarks(run: Summary, collectives: bool) -> Iterator[str]:
    yield (
        "Counts are summed over the ranks, and times are their mean. Idle is the wait for other "
        "ranks."
    )
    if run["wire"] == "measured":
        yield "Messages and bytes are measured by Open MPI, those inside collectives too."
    elif collectives:
        yield (
            f"≥ marks a lower bound: the least that a collective can send. {option('audit')} "
            "measures it."
        )
    between = run["node_traffic"]
    if between["messages"] is not None and between["bytes"] is not None:
        yield (
            "If each node were a machine, the method would send "
            f"{plural(between['messages'], 'message')} "
            f"and {format_bytes(between['bytes'])}."
        )
    if run.get("payload"):
        yield (
            f"The bytes between nodes are scaled, so that a row of {plural(run['dim'], 'number')} "
            f"stands for {format_bytes(run['payload'] or 0)}. Those in the table are not."
        )
    gossip, bookkeeping = (
        sum(run["cost"][phase]["bytes"] for phase in phases) for phases in (GOSSIP, BOOKKEEPING)
    )
    lean = {"exchange": "p2p", "schedule": "seeded"}
    cures = [
        option(name, value) for name, value in lean.items() if run.get(name) not in (value, None)
    ]
    if bookkeeping > gossip:
        cure = (
            f"{' '.join(cures)} avoids most of it" if cures else "it joins components across shards"
        )
        yield (
            f"Bookkeeping ({format_bytes(bookkeeping)}) outweighs the gossip "
            f"({format_bytes(gossip)}); {cure}."
        )
    if run["undone"]["seconds"]:
        undone = format_seconds(run["undone"]["seconds"])
        yield f"Not charged: {undone} of work past the stopping point, which was undone."
    if cut := run.get("timeline_cut_ranks"):
        yield (
            f"The timeline was cut at its size limit on {plural(len(cut), 'rank')}; it shows the "
            "run's start."
        )


def explain_stop(run: Summary, checkpoint: str | None = None) -> str:
    error, tol = run["relative_error"], run["tol"]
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
        "disconnected": (
            f"the survivors are disconnected, in {_name_parts(run.get('parts', []))}, and cannot "
            "agree; use a graph with more edges"
        ),
        "signal": f"a signal asked the job to stop; {resume or advice}",
    }
    return f"stopped at iteration {run['iterations']:,}: {reasons[run['reason']]}"


def _step_sizes(run: Summary) -> str:
    """The settings of this run that make it unstable if they are too large."""
    params = run["params"] or {}
    named = [
        option("params", {key: _short(params[key])}) for key in ("step", "gamma") if key in params
    ]
    if run["momentum"]:
        named.append(option("momentum", run["momentum"]))
    return " or ".join(named)


def _why_no_progress(run: Summary) -> str:
    """Names only the causes that this run can have."""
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
