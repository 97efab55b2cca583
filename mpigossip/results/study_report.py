"""The report of a comparison, of a sweep and of the paper's experiments.

Everything here reads a study's JSON. A *point* is one combination of the options that were varied,
and a *row* sums up the trials of one setting at one point. A sweep over τ is told from a comparison
by its key "baseline_tau". The paper's experiments are three such sweeps.
"""

import re
import textwrap
from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any

from mpigossip.results.run_report import (
    describe_graph,
    describe_links,
    describe_method,
    describe_objective,
    describe_ranks,
    describe_settings,
)
from mpigossip.results.tables import (
    CONFIDENCE,
    TOO_FEW,
    UNCLEAR,
    VERDICTS,
    Columns,
    Table,
    best_first,
    data_frame,
    measure_called,
    name_at,
    name_point,
    rows_table,
)
from mpigossip.results.text import format_count, format_gap, format_seconds, labelled, plural, table
from mpigossip.support.errors import option
from mpigossip.support.memory import format_bytes

_PROBLEM: Columns = {
    "graph": describe_graph,
    "objective": describe_objective,
    "links": describe_links,
}
_FORMATS: Columns = {"s": format_seconds, "B": format_bytes, "": format_count}  # by unit
# The settings that a row shows beside its name, unless they are varied or tuned.
_SHOWN = {"weighted", "momentum", "tau", "sampler", "drop", "drop_length", "allreduce"}
# What a reader must know of the rows that have these fields.
_CAVEATS = {
    "ignores_graph": "These choose their own partners, and ignore the graph",
    "asynchronous": "The iterations of these are edge updates, which no seed repeats on ranks",
    "ran_without": "These ran without an option that the others took, so they cannot win",
    "floor": "As expected, a constant step leaves these a bias or the noise of the batches, and a "
    "lower one leaves less. They ran until their error had long been level, and cannot win",
}
# What a sweep's speedup is judged in.
_JUDGES = {
    "theory": "by theory",
    "iterations": "in iterations",
    "seconds": "in time",
    "model_seconds": "in model time",
}


def experiments(summary: Columns) -> Collection[Columns]:
    """The paper's three sweeps, or else the study itself."""
    return summary["experiments"].values() if "experiments" in summary else [summary]


def summarise(summary: Columns) -> str:
    """The report, from the JSON of a study."""
    blocks = []
    for study in experiments(summary):
        rows = rows_table(study)
        # The descriptions of the graph, the objective and the links, with a line for each point.
        problems = data_frame(
            {part: _PROBLEM[part](point[part]) for part in _PROBLEM if point.get(part)}
            for point in study["points"]
        )
        common = problems.loc[0, problems.nunique() == 1].to_dict()
        blocks.append(_heading(study, common))
        if "baseline_tau" not in study:
            differing = problems.loc[:, problems.nunique() > 1].dropna(axis=1)
            blocks += _comparison(study, rows, differing)
            continue
        if study is summary:  # the paper's tables would be too long
            blocks += _cost_table(study, rows), _remarks(study), *_speedup_table(study)
        blocks += *_verdicts(study, rows), _winners(study, study["cheapest"])
    return "\n\n".join(filter(None, blocks))


def marks(row: Columns) -> str:
    """What keeps a row from being a fair rival."""
    without = f" (without {', '.join(row['ran_without'])})" if row["ran_without"] else ""
    return f"{without} (floor)" if row["floor"] else without


def describe_ranking(study: Columns) -> str:
    return f"ranked by the {'highest' if study['maximise'] else 'lowest'} {study['by']}"


def describe_draws(study: Columns) -> str:
    if study["redrawn"]:
        return f"each trial has its own {' and '.join(study['redrawn'])}, the same for all methods"
    return "all trials have the same graph and data, and differ only in what a method draws"


def _heading(study: Columns, lines: dict[str, str]) -> str:
    """The lines above a study's tables. They start with `lines`, which all its points share."""
    lines["ranks"] = describe_ranks(study)
    if study["spread"]:
        lines["ranks"] = f"{study['spread']}, each with whole trials, so nothing is sent"
    goal = f"to a relative error of {study['tol']:g}"
    if {"tol", "iterations"}.intersection(study["varied"]):
        goal = "to each point's own goal"
    elif study["iterations"] is not None:
        goal = f"of {plural(study['iterations'], 'iteration')}"
    most = "up to " if study["interrupted"] else ""
    lines["trials"] = f"{most}{study['trials']:,} each, from seed {study['seed']}, {goal}"
    lines["draws"] = describe_draws(study)
    if "method" in study:
        lines["method"] = describe_method(study)
    else:
        lines["order"] = describe_ranking(study)
    if any(row.get("payload") for row in study["rows"]):
        lines["payload"] = "node bytes and model time are scaled, as if a row had this size"
    return labelled(lines)


def _comparison(study: Columns, rows: Table, problems: Table) -> Iterator[str]:
    """For each point its table and its winners. `problems` has what differs between the points."""
    for index, (point, rivals) in enumerate(rows.groupby("point", sort=False)):
        title = "; ".join([point, *problems.loc[index]])
        yield f"{title}\n{_cost_table(study, best_first(study, rivals, study['by']))}".strip()
        if len(rivals) > 1:
            overall, on_graph = (
                _winners(study, study[key][index] if point else study[key])
                for key in ("cheapest", "cheapest_on_graph")
            )
            yield overall
            if on_graph and on_graph != overall:
                yield f"Of those that keep to the graph:\n{on_graph}"
    if best := study.get("cheapest_overall"):
        yield f"Over all the points:\n{_winners(study, best)}"
    yield _remarks(study)


def _measures_shown(study: Columns) -> list[str]:
    """The measures that get a column, in order.

    A single process sends nothing, so it shows the traffic between nodes instead. Its own time is
    left out if there is a modelled one.
    """
    shown = ["iterations", "model_seconds", "seconds"]
    if study["ranks"] > 1:
        shown += "gossip_bytes", "bookkeeping_bytes", "bytes", "wire_messages"
    else:
        shown += "node_messages", "node_bytes"
        if "model_seconds" in study["measures"]:
            shown.remove("seconds")
    return [name for name in dict.fromkeys([*shown, study["by"]]) if name in study["measures"]]


def _without_ways(study: Columns, text: str) -> str:
    """Drops the exchange, /subcomm or /p2p, from names in a study on one rank, where it is moot."""
    return re.sub(r"/(subcomm|p2p)\b", "", text) if study["ranks"] == 1 else text


def _name_row(study: Columns, row: Columns) -> str:
    """The first cell of a row: its name, its notable settings, and its `marks`."""
    if "baseline_tau" in study:
        return f"{row['name']}{marks(row)}"
    tuned = row["tuned"] or {}
    parts = [row["name"], *describe_settings(row, _SHOWN.difference(study["varied"], tuned))]
    if tuned:
        parts.append(f"tuned {name_point(tuned)}")
    return _without_ways(study, ", ".join(parts)) + marks(row)


def _cost_table(study: Columns, rows: Table) -> str:
    """The means of the rows, and under them a line for each failure or floor."""
    first, *measures = _measures_shown(study)
    if rows["floor"].any() and "relative_error" not in measures:
        measures.append("relative_error")
    # A column of zeros says nothing. The first stays, as it also tells why a row has no means.
    measures = [first, *(name for name in measures if rows[f"{name}_mean"].any())]
    lines, notes = [], []
    for row in rows.to_dict("records"):
        name, cells = _name_row(study, row), [_cell(study, row, measure) for measure in measures]
        if not row["cost"]:
            stops = ", ".join(f"{count} {why}" for why, count in row["stopped_short"].items())
            cells[0] = stops or "not run"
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
    titles = ["CPU time" if study["ranks"] == 1 and title == "time" else title for title in titles]
    return "\n".join([table(["setting", *titles], lines), *notes])


def _cell(study: Columns, row: Columns, measure: str) -> str:
    """A row's mean of one measure, with ≥ if it is a bound, or ± if it is a main one and varies."""
    mean, deviation = row[f"{measure}_mean"], row.get(f"{measure}_std")
    if mean is None:
        return "–"
    show = _FORMATS[measure_called(measure).unit]
    if (
        measure == "wire_messages"
        and study["wire"] == "least"
        and mean > (row["messages_mean"] or 0)
    ):
        return f"≥ {show(mean)}"
    is_main = measure in ("iterations", "seconds", "model_seconds", study["by"])
    if is_main and deviation and deviation > 1e-12 * abs(mean):
        return f"{show(mean)} ± {show(deviation)}"
    return f"{show(mean)}"


def _remarks(study: Columns) -> str:
    """How to read the table of costs."""
    text = "Means ± standard deviations. "
    if "model_seconds" in study["measures"]:
        text += "Model time is a model: the time on the links that were described. "
    if study["ranks"] == 1:
        text += "Node messages and bytes are what a method would send if each node were a machine."
    else:
        text += (
            "Gossip is the bytes of the average and dual phases, and bookkeeping those of the "
            "schedule and the communicators. Counts are summed over the ranks, and leave out the "
            "monitor; times include it. ≥ marks the least that collectives can send."
        )
    lines = [text]
    for field, caveat in _CAVEATS.items():
        if labels := dict.fromkeys(row["label"] for row in study["rows"] if row.get(field)):
            lines.append(f"{caveat}: {', '.join(labels)}.")
    return "\n".join(textwrap.fill(line, 100) for line in lines)


def _winners(study: Columns, cheapest: Columns) -> str:
    """A line for each measure that has a winner, beginning with the measure that ranks the rows."""

    def name(settings: list[Any]) -> str:
        if "baseline_tau" in study:
            return _name_taus(study, settings)
        return (
            _without_ways(study, ", ".join(settings))
            if len(settings) < 4
            else f"{len(settings)} others"
        )

    lines = {}
    # Nobody wins in iterations if their number was fixed, nor in the seconds of a single process.
    says_nothing = {"iterations": study["iterations"] is not None, "seconds": study["ranks"] == 1}
    shown = [measure for measure in _measures_shown(study) if not says_nothing.get(measure)]
    for measure in filter(cheapest.get, [study["by"], *shown]):
        winner = cheapest[measure]
        line, untested = name([winner["best"]]), winner.get("too_few_trials", [])
        if ties := [tie for tie in winner["ties"] if tie not in untested]:
            line += f"; {UNCLEAR} from {name(ties)}"
        if untested:
            line += f"; {TOO_FEW} to test it against {name(untested)}"
        end = "highest" if study["maximise"] else "lowest"
        lines[measure_called(measure).winner or f"{end} {measure}"] = line
    return labelled(lines)


def _judges(sweep: Columns) -> list[str]:
    """What this sweep's speedups are judged in: theory, and those of _JUDGES that it shows."""
    return [judge for judge in _JUDGES if judge in ("theory", *_measures_shown(sweep))]


def _speedup_table(sweep: Columns) -> Iterator[str]:
    """The table, and how to read it."""

    def cell(amount: float | None, suffix: str = "") -> str:
        return "" if amount is None else format_count(amount) + suffix

    judges, lines = _judges(sweep), []
    for row in sweep["rows"]:
        step = row["step_speedup_theory"]
        lines.append(
            [
                f"{row['tau']:,}",
                cell(row["iterations_linear"]),
                format_gap(row["gap"], row["rho_uncertainty"]) if row["gap"] else "",
                *(cell(row[f"speedup_{judge}"], "×") for judge in ("linear", *judges)),
                f"{step:,.4g}× ({row['step_speedup_linear']:,.4g}×)" if step else "",
                cell(row["averaging_time"], "" if row["averaging_time_enough_trials"] else "*"),
                cell(row["averaging_time_bound"]),
            ]
        )
    titles = map(_JUDGES.__getitem__, judges)
    yield table(["τ", "ℓ/τ", "1 − ρ", "linear", *titles, "step", "K(ε)", "bound"], lines)
    notes = (
        f"Speedups (×) are over τ = {sweep['baseline_tau']:,}, and ℓ/τ is the iterations of a "
        "linear one.\nA step is the gain in 1 − ρ over the row before, with a linear gain in "
        f"brackets.\nK(ε) is the iterations within which all but a share ε = {sweep['tol']:g} of "
        "the trials converged."
    )
    if not all(row["averaging_time_enough_trials"] for row in sweep["rows"]):
        notes += (
            "\n* Too few trials: this is only the longest, and likely too low. It takes --trials "
            f"{sweep['averaging_time_trials_needed']:.12g} or more."
        )
    yield f"{notes}\n{sweep['theory_missing']}." if sweep["theory_missing"] else notes


def _verdicts(sweep: Columns, rows: Table) -> Iterator[str]:
    """For each question, the τ that got each answer."""
    questions = {
        "superlinear": f"Is the speedup over τ = {sweep['baseline_tau']:,} superlinear?",
        "step_superlinear": "Is the step from the τ before superlinear?",
    }
    for field, question in questions.items():
        answers = {}
        for judge in _judges(sweep):
            taus = rows.groupby(f"{field}_{judge}")["tau"].agg(list)
            found = [
                f"{said} at {_name_taus(sweep, taus[said])}" for said in VERDICTS if said in taus
            ]
            if found:
                answers[f"  {_JUDGES[judge]}"] = "; ".join(found)
        if answers:
            yield f"{question} ({CONFIDENCE:.0%} confidence)\n{labelled(answers)}"


def _name_taus(sweep: Columns, taus: Collection[int]) -> str:
    """Three or more neighbouring rows are named by their ends."""
    parts = []
    for is_chosen, stretch in groupby(sweep["rows"], lambda row: row["tau"] in taus):
        names = [str(row["tau"]) for row in stretch]
        if is_chosen:
            parts += names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
    return f"τ = {', '.join(parts)}"


def shortfalls(summary: Columns) -> Iterator[str]:
    """A line for each way in which trials stopped short, or the study itself."""
    cures = {
        "max-iterations": f"raise {option('max_iterations')}",
        "stalled": f"float64 cannot reach this {option('tol')}, so raise it",
        "no-progress": f"give {option('max_iterations', 'K')} to go on",
    }
    struck: dict[tuple[str, str], list[str]] = {}  # the settings' names, by reason and cure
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
