"""The report of a comparison, of a sweep and of the paper's experiments."""

import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from itertools import groupby
from typing import Any

from mpigossip.results.reports.rate import format_gap
from mpigossip.results.run_report import describe_graph, describe_links, describe_objective
from mpigossip.results.tables import (
    CONFIDENCE,
    TOO_FEW,
    UNCLEAR,
    VERDICTS,
    Table,
    best_first,
    data_frame,
    measure_called,
    name_at,
    name_point,
    rows_table,
)
from mpigossip.results.text import format_count, format_seconds, labelled, plural, table
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import option
from mpigossip.support.memory import format_bytes

_PROBLEM: Summary = {
    "graph": describe_graph,
    "objective": describe_objective,
    "links": describe_links,
}
# How a setting is written beside its method, and the value that goes without saying.
_SETTINGS = {
    "weighted": ("weighted", False),
    "momentum": ("β = {:g}", 0),
    "tau": ("τ = {:,}", None),
    "sampler": ("{} sampler", "uniform"),
    "drop": ("drop {:g}", 0),
    "drop_length": ("outages of {:,} iterations", 1),
    "allreduce": ("as {}", None),
    "exchange": ("{}", None),
    "schedule": ("{}", "coordinator"),
}
# What a reader must know of the rows that have these fields.
_CAVEATS = {
    "ignores_graph": "These choose their own partners, and ignore the graph",
    "asynchronous": "The iterations of these are edge updates, which no seed repeats on ranks",
    "ran_without": "These ran without an option that the others took, so they cannot win",
    "floor": "As expected, a constant step leaves these a bias or the noise of the batches, and a "
    "lower one\nleaves less. They ran until their error had long been level, and cannot win",
}
# What a sweep's speedup is judged in.
_JUDGES = {
    "theory": "by theory",
    "iterations": "in iterations",
    "seconds": "in time",
    "model_seconds": "in model time",
}


def experiments(summary: Summary) -> Collection[Summary]:
    """The paper's three sweeps, or else the study itself."""
    return summary["experiments"].values() if "experiments" in summary else [summary]


def summarise(summary: Summary) -> str:
    blocks = []
    for study in experiments(summary):
        rows = rows_table(study)
        blocks.append(_heading(study))
        if study is summary:  # the paper's tables would be too long
            blocks += _tables(study, rows)
        if "baseline_tau" in study:
            blocks += _conclusions(study, rows)
    return "\n\n".join(filter(None, blocks))


def describe_method(settings: Mapping[str, Any], hidden: Collection[str] = ()) -> str:
    """Of a run, a sweep or a row, without the `hidden` settings."""
    tuned = settings.get("tuned") or {}
    parts = [settings.get("label", settings.get("method"))]
    for key, (form, usual) in _SETTINGS.items():
        if key not in (*hidden, *tuned) and settings.get(key) not in (None, usual):
            parts.append(form.format(settings[key]))
    if tuned:
        parts.append(f"tuned {name_point(tuned)}")
    return ", ".join(filter(None, parts))


def marks(row: Summary) -> str:
    """What keeps a row from being a fair rival."""
    without = f" (without {', '.join(row['ran_without'])})" if row["ran_without"] else ""
    return f"{without} (floor)" if row["floor"] else without


def describe_ranking(study: Summary) -> str:
    return f"ranked by the {'highest' if study['maximise'] else 'lowest'} {study['by']}"


def describe_draws(study: Summary) -> str:
    if study["redrawn"]:
        return f"each trial has its own {' and '.join(study['redrawn'])}, the same for all methods"
    return "all trials have the same graph and data, and differ only in what a method draws"


def caption(run: Mapping[str, Any]) -> str:
    """How the captions of a run's or a study's plots begin."""
    graphs = dict.fromkeys(each["graph"]["name"] for each in run.get("points", [run]))
    parts = [f"{', '.join(graphs)} on {plural(run['ranks'], 'rank')}", describe_method(run)]
    if run["environment"]["oversubscribed"]:
        parts[0] += " (more than the cores)"
    if run.get("payload"):
        parts.append("the bytes between nodes are scaled to the payload")
    return "; ".join(filter(None, parts))


def _problem_lines(study: Summary) -> Table:
    """The descriptions of the graph, the objective and the links, with a row for each point."""
    return data_frame(
        {part: describe(point[part]) for part, describe in _PROBLEM.items() if point.get(part)}
        for point in study["points"]
    )


def _heading(study: Summary) -> str:
    problems = _problem_lines(study)
    lines = problems.loc[0, problems.nunique() == 1].to_dict()
    lines["ranks"] = str(study["ranks"])
    if study["spread"]:
        lines["ranks"] = f"{study['spread']}, each with whole trials, so nothing is sent"
    elif study["ranks"] == 1:
        lines["ranks"] += ", so nothing is sent; launch with mpiexec to measure communication"
    goal = f"to a relative error of {study['tol']:g}"
    if {"tol", "iterations"} & set(study["varied"]):
        goal = "to each point's own goal"
    elif study["iterations"] is not None:
        goal = f"of {plural(study['iterations'], 'iteration')}"
    most = "up to " if study["interrupted"] else ""
    lines |= {
        "method": describe_method(study),
        "trials": f"{most}{study['trials']:,} each, from seed {study['seed']}, {goal}",
        "draws": describe_draws(study),
        "order": "" if "baseline_tau" in study else describe_ranking(study),
    }
    if any(row.get("payload") for row in study["rows"]):
        lines["payload"] = (
            "node bytes and model time are scaled, as if a row had the payload's size"
        )
    return labelled({name: text for name, text in lines.items() if text})


def _tables(study: Summary, rows: Table) -> Iterator[str]:
    if "baseline_tau" in study:
        yield _cost_table(study, rows, "τ")
        yield _remarks(study, rows)
        yield from _speedup_table(study, rows)
        return
    problems = _problem_lines(study)
    differing = problems.loc[:, problems.nunique() > 1].dropna(axis=1)
    for index, (point, rivals) in enumerate(rows.groupby("point", sort=False)):
        title = "; ".join([point, *differing.loc[index]])
        ranked = best_first(study, rivals, study["by"])
        yield f"{title}\n{_cost_table(study, ranked, 'method')}".strip()
        if len(rivals) > 1:
            overall, on_graph = (
                _winners(study, study[key][index] if point else study[key], rivals)
                for key in ("cheapest", "cheapest_on_graph")
            )
            yield overall
            if on_graph and on_graph != overall:
                yield f"Of those that keep to the graph:\n{on_graph}"
    if best := study.get("cheapest_overall"):
        yield f"Over all the points:\n{_winners(study, best, rows)}"
    yield _remarks(study, rows)


def _measures_shown(study: Summary) -> list[str]:
    """One process sends nothing, and its time says nothing beside a model's."""
    shown = ["iterations", "model_seconds", "seconds"]
    if study["ranks"] > 1:
        shown += ["gossip_bytes", "bookkeeping_bytes", "bytes", "wire_messages"]
    else:
        shown += ["node_messages", "node_bytes"]
        if "model_seconds" in study["measures"]:
            shown.remove("seconds")
    return [name for name in dict.fromkeys([*shown, study["by"]]) if name in study["measures"]]


def _cost_table(study: Summary, rows: Table, first: str) -> str:
    """`first` heads the column of the rows' names: "τ" or "method"."""
    measures = _measures_shown(study)
    if rows["floor"].any() and "relative_error" not in measures:
        measures.append("relative_error")
    # A column of zeros says nothing. The first also tells why a row has no means.
    measures[1:] = [name for name in measures[1:] if rows[f"{name}_mean"].any()]
    alone, lines, notes = study["ranks"] == 1, [], []
    hidden = [*study["varied"], "exchange", "schedule"] if alone else study["varied"]
    for row in rows.to_dict("records"):
        name = (f"{row['tau']:,}" if first == "τ" else describe_method(row, hidden)) + marks(row)
        cells = [_cell(study, row, measure) for measure in measures]
        if row["stopped_short"] or not row["trials"]:
            stops = ", ".join(f"{count} {why}" for why, count in row["stopped_short"].items())
            cells = [stops or "not run", *[""] * len(measures[1:])]
        lines.append([name, *cells])
        if row["failure"]:
            notes.append(f"{name} failed: {row['failure']}")
        if floor := row["floor"]:
            notes.append(
                f"{row['label']} levels off at an error of {floor['relative_error']:.2g}, and is "
                f"near that after {plural(floor['iteration'], 'iteration')} and "
                f"{format_bytes(floor['node_bytes'])} between nodes."
            )
    titles = [measure_called(measure).title for measure in measures]
    titles = ["CPU time" if alone and title == "time" else title for title in titles]
    return "\n".join([table([first, *titles], lines), *notes])


def _cell(study: Summary, row: Summary, measure: str) -> str:
    mean, deviation = row[f"{measure}_mean"], row.get(f"{measure}_std")
    if mean is None:
        return format_count(None)
    formats: dict[str, Any] = {"s": format_seconds, "B": format_bytes, "": format_count}
    show = formats[measure_called(measure).unit]
    if measure == "wire_messages" and study["wire"] == "least":
        return f"≥ {show(mean)}" if mean > (row["messages_mean"] or 0) else show(mean)
    is_main = measure in ("iterations", "seconds", "model_seconds", study["by"])
    if is_main and deviation and deviation > 1e-12 * abs(mean):
        return f"{show(mean)} ± {show(deviation)}"
    return str(show(mean))


def _remarks(study: Summary, rows: Table) -> str:
    text = "Means ± standard deviations. "
    if "model_seconds" in study["measures"]:
        text += "Model time is a model: the time on the links that were described. "
    if study["ranks"] == 1:
        text += "Node messages and bytes are what a method would send if each node were a machine."
    else:
        text += (
            "Gossip is the bytes of the average and dual phases, and bookkeeping those of the "
            "schedule and the communicators. Counts are summed over the ranks, and leave out the "
            "monitor, which is an observer; times include it. ≥ marks the least that collectives "
            "can send."
        )
    lines = [textwrap.fill(text, 95)]
    for field, caveat in _CAVEATS.items():
        if labels := dict.fromkeys(row["label"] for row in study["rows"] if row.get(field)):
            lines.append(f"{caveat}: {', '.join(labels)}.")
    return "\n".join(lines)


def _winners(study: Summary, cheapest: Summary, rows: Table) -> str:
    """A line for each measure of the table that has a winner, from the one that ranks."""

    def name(settings: list[Any]) -> str:
        if "baseline_tau" in study:
            return _name_taus(settings, rows)
        names = ", ".join(settings) if len(settings) < 4 else f"{len(settings)} others"
        # One process has one way to talk, so there it goes without saying.
        return re.sub(r"/(subcomm|p2p)\b", "", names) if study["ranks"] == 1 else names

    lines = {}
    for measure in dict.fromkeys([study["by"], *_measures_shown(study)]):
        says_nothing = (measure == "iterations" and study["iterations"] is not None) or (
            measure == "seconds" and study["ranks"] == 1
        )
        winner = cheapest.get(measure)
        if not winner or (says_nothing and measure != study["by"]):
            continue
        untested = winner.get("too_few_trials", [])
        line = name([winner["best"]])
        if ties := [tie for tie in winner["ties"] if tie not in untested]:
            line += f"; {UNCLEAR} from {name(ties)}"
        if untested:
            line += f"; {TOO_FEW} to test it against {name(untested)}"
        end = "highest" if study["maximise"] else "lowest"
        lines[measure_called(measure).winner or f"{end} {measure}"] = line
    return labelled(lines) if lines else ""


def _judges(sweep: Summary) -> dict[str, str]:
    known = ("theory", *_measures_shown(sweep))
    return {judge: title for judge, title in _JUDGES.items() if judge in known}


def _speedup_table(sweep: Summary, rows: Table) -> Iterator[str]:
    def cell(amount: float | None, suffix: str = "") -> str:
        return "" if amount is None else format_count(amount) + suffix

    judges, lines = _judges(sweep), []
    for row in rows.to_dict("records"):
        step, linear_step = row["step_speedup_theory"], row["step_speedup_linear"]
        lines.append(
            [
                f"{row['tau']:,}",
                cell(row["iterations_linear"]),
                format_gap(row["gap"], row["rho_uncertainty"]) if row["gap"] else "",
                *(cell(row[f"speedup_{judge}"], "×") for judge in ("linear", *judges)),
                f"{step:,.4g}× ({linear_step:,.4g}×)" if step else "",
                cell(row["averaging_time"], "" if row["averaging_time_enough_trials"] else "*"),
                cell(row["averaging_time_bound"]),
            ]
        )
    yield table(["τ", "ℓ/τ", "1 − ρ", "linear", *judges.values(), "step", "K(ε)", "bound"], lines)
    notes = [
        f"Speedups (×) are over τ = {sweep['baseline_tau']:,}, and ℓ/τ is the iterations of a "
        "linear one.\nA step is the gain in 1 − ρ over the row before, with a linear gain in "
        f"brackets.\nK(ε) is the iterations within which all but a share ε = {sweep['tol']:g} of "
        "the trials converged."
    ]
    if not rows["averaging_time_enough_trials"].all():
        notes.append(
            "* Too few trials: this is only the longest, and likely too low. It takes --trials "
            f"{sweep['averaging_time_trials_needed']:.12g} or more."
        )
    if sweep["theory_missing"]:
        notes.append(f"{sweep['theory_missing']}.")
    yield "\n".join(notes)


def _conclusions(sweep: Summary, rows: Table) -> Iterator[str]:
    questions = {
        "superlinear": f"Is the speedup over τ = {sweep['baseline_tau']:,} superlinear?",
        "step_superlinear": "Is the step from the τ before superlinear?",
    }
    for field, question in questions.items():
        answers = {}
        for judge, title in _judges(sweep).items():
            taus = rows.groupby(f"{field}_{judge}")["tau"].agg(list)
            found = [f"{v} at {_name_taus(taus[v], rows)}" for v in VERDICTS if v in taus]
            if found:
                answers[f"  {title}"] = "; ".join(found)
        if answers:
            yield f"{question} ({CONFIDENCE:.0%} confidence)\n{labelled(answers)}"
    yield _winners(sweep, sweep["cheapest"], rows)


def _name_taus(taus: Collection[int], rows: Table) -> str:
    """Three or more neighbouring rows are named by their ends."""
    parts = []
    for is_chosen, stretch in groupby(rows["tau"], set(taus).__contains__):
        names = list(map(str, stretch))
        if is_chosen:
            parts += names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
    return f"τ = {', '.join(parts)}"


def shortfalls(summary: Summary) -> Iterator[str]:
    """A line for each way in which trials stopped short, or the study itself."""
    cures = {
        "max-iterations": f"raise {option('max_iterations')}",
        "stalled": f"float64 cannot reach this {option('tol')}, so raise it",
        "no-progress": f"give {option('max_iterations', 'K')} to go on",
    }
    struck: dict[tuple[str, str], list[str]] = {}
    for study in experiments(summary):
        graph = "" if study is summary else f" on {study['graph']['name']}"
        for row in study["rows"]:
            name = name_at(row["name"], {key: row[key] for key in study["varied"]}) + graph
            for reason in row["stopped_short"]:
                cure = cures.get(reason, row["failure"] or "`run` names the likely causes")
                if reason == "diverged" and row["momentum"]:
                    cure = f"lower {option('momentum')}"
                struck.setdefault((reason, cure), []).append(name)
    for (reason, cure), names in struck.items():
        settings = ", ".join(names)
        yield f"trials stopped short ({reason}), so there are no means for {settings}; {cure}"
    if summary["interrupted"]:
        yield "a signal asked the job to stop; these figures are of the trials that had finished"
