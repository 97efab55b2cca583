"""A study from its call to its files: it is recalled, checked, saved, measured and written."""

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.engine.job import Job
from mpigossip.engine.runner import solve
from mpigossip.exchange.environment import survey
from mpigossip.exchange.world import World
from mpigossip.methods.registry import names_where
from mpigossip.options.checks import folder_name, one_of
from mpigossip.options.table import plot_names
from mpigossip.problem import files
from mpigossip.problem.problem import default_graph
from mpigossip.results.loading import load
from mpigossip.results.study import Study, study_columns
from mpigossip.results.tables import columns_of
from mpigossip.studies.measurement import Call, Measurement
from mpigossip.studies.method_list import usual_methods
from mpigossip.studies.plan import checked_keywords, working_in
from mpigossip.studies.spreading import shared_keywords
from mpigossip.studies.trials import JOURNAL, Journal, ran_apart
from mpigossip.support.errors import InputError, announce, option

_TRIALS = {"compare": 5, "sweep": 10}
# For each of the paper's experiments: its graph, its values of τ, and a shorter list of τ for a job
# with many more ranks than cores.
_PAPER = {
    "ring30": ("ring:30", "all", "1,2,5-30:5"),
    "ring100": ("ring:100", "1-5,10-100:5", "1,10,50,80,100"),
    "grid4x4": ("grid:4x4", "all", "1,2,4-24:4"),
}

# A study, the writers of the files that are of use only together, and those of the plots.
Outcome = tuple[Study, Any, Any]


def run_study(call: Call, file: Any = None) -> Study:
    """Collective. Runs or resumes a study, writes its files, and returns it on every rank.

    `file` is the path of a study.toml, which then names the command and its options.
    """
    if call.command == "paper":
        return _paper(call)
    world = call.world
    recalled = world.on_root(lambda: _recall(call, file))
    command, keywords, directory = recalled or ("", call.keywords, "")
    command, directory, resumed, spread = world.share(
        (command, directory, keywords.get("resume"), keywords.get("spread"))
    )
    if resumed and (finished := world.from_root(lambda: _finished(resumed, command))):
        return finished
    keywords = {"trials": _TRIALS[command], **keywords}
    with working_in(directory), ExitStack() as stack:
        if spread and not world.alone:
            keywords = shared_keywords(world, keywords)
        # A run may change a user's objects, so they are saved as they were given.
        written = world.on_root(lambda: None if resumed else _written(keywords))
        measured = Measurement(call._replace(command=command, keywords=keywords))
        out = measured.out

        def begin() -> None:
            """On rank 0: saves the study, opens its journal, and prints the notes on its input."""
            if written:
                _save(measured, written)
            if out:
                try:
                    journal = stack.enter_context(open(Path(out, JOURNAL), "a+b", buffering=0))
                except OSError as error:
                    raise InputError(f"cannot write in {out}: {error.strerror}; copy it") from None
                measured.journal = Journal(journal, measured.team.size)
            announce(measured.notes(), call.verbose)

        def conclude() -> Outcome:
            outcome = _outcome(measured)
            # The job that was stopped may have left some of the result files.
            if resumed:
                files.remove_partial(out)
                for name in (*_file_names(measured), files.UNFINISHED):
                    Path(out, name).unlink(missing_ok=True)
            return outcome

        world.on_root(begin)
        measured.measure()
        study = deliver(world, world.on_root(conclude), out)
        if measured.journal and not measured.interrupted:
            Path(out, JOURNAL).unlink()
        return study


def deliver(world: World, outcome: Outcome | None, out: str | None) -> Study:
    """Collective. Gives every rank the study, and lets rank 0 write it."""
    study = world.share(outcome[0] if outcome else None)
    try:
        world.on_root(lambda: files.write_files(out, *outcome[1:]) if out and outcome else None)
    except InputError as error:  # a full disk must not cost the user the figures
        error.result = study
        raise
    return study


def _recall(call: Call, file: Any) -> Any:
    """Returns the command, its keywords, and the directory that its paths are relative to.

    If a study is resumed or is read from a file, the saved keywords are joined with the call's.
    """
    given, resuming = dict(call.keywords), None
    if "resume" in given:
        file = folder_name("resume", given["resume"])
        if os.path.realpath(folder_name("out", given.get("out", file))) != os.path.realpath(file):
            raise InputError(f"a study is resumed in its own folder; leave out {option('out')}")
        resuming, given = call.command, given | {"resume": file, "out": file}
        if ran_apart(file) and not call.world.alone:
            given["spread"] = True
    elif call.command != "study":
        if given.get("allow"):
            raise InputError(
                f"{option('allow')} is for a saved study; add {option('resume', 'DIR')}"
            )
        return call.command, checked_keywords(call.command, given), os.getcwd()
    from mpigossip.studies.study_file import read_study_file

    *saved, notes = read_study_file(Path(folder_name("file", file)), given, resuming)
    announce(notes, call.verbose)
    return saved


def _finished(folder: str, command: str) -> Study | None:
    """The study in the folder, if it has nothing left to run."""
    path = Path(folder, f"{command}.json")
    if path.exists() and not Path(folder, JOURNAL).exists():
        study = load(path)
        if isinstance(study, Study) and not study._summary["interrupted"]:
            return study
    return None


def _written(keywords: Any) -> Any:
    """The keywords as study.toml will hold them, if there is to be one."""
    if "out" in keywords:
        from mpigossip.studies.study_file import as_written

        return {name: as_written(name, keywords[name]) for name in keywords}


def _save(measured: Measurement, written: Any) -> None:
    """Claims the folder, and writes study.toml with the defaults that depend on this job."""
    from mpigossip.studies.study_file import write_study_file

    command, first = measured.call.command, measured.jobs[0]
    chosen: dict[str, Any] = {}
    if command == "sweep":
        chosen["tau"] = [run.swept_tau for run in measured.runs]
    elif all(job.inputs == first.inputs for job in measured.jobs):
        chosen["methods"] = usual_methods(first.inputs)
    if measured.options.tune:
        chosen["by"] = measured.by
    if (graph := first.problem.graph.name) == default_graph(measured.team.size):
        chosen["graph"] = graph
    later = [JOURNAL, *_file_names(measured)]
    write_study_file(command, chosen, written, measured.out, later)


def _comparison_plots(measured: Measurement) -> dict[str, tuple[str, str]]:
    """The x and the y of each plot of a comparison, by the stem of its file's name."""
    costs = {"seconds": "seconds", "bytes": "node_bytes" if measured.team.alone else "bytes"}
    if "model_seconds" in measured.measures:
        costs["model_seconds"] = "model_seconds"
    plots = {f"error_{name}": (cost, "relative_error") for name, cost in costs.items()}
    for key in measured.options.vary or ():
        for measure in ("iterations", measured.by):
            stem = re.sub(r"\W", "_", measure)[:40]  # a metric may have any name
            plots[f"{stem}_by_{key}"] = key, measure
    return plots


def _file_names(measured: Measurement) -> list[str]:
    """Every file that the study's results could be written to."""
    command = measured.call.command
    names = [f"{command}.json", f"{command}.csv", "trials.csv", "curves.csv"]
    if command == "sweep":
        return [*names, "traffic.csv", *plot_names("speedup", "error", "cost", "traffic")]
    return [*names, "tuning.csv", *plot_names(*_comparison_plots(measured))]


def _outcome(measured: Measurement) -> Outcome:
    """On rank 0: summarises the trials, and prepares the writers of any files."""
    from mpigossip.studies.summary import summarise, trial_table

    study, asked = summarise(measured), measured.asked
    if not asked.out:
        return study, {}, {}
    # These are the lines of curves.csv: one for each recorded iteration of each row's curve.
    steps = [
        run.columns()
        | ({"curve": run.curve()} if run.point else {})
        | dict(zip(curve, step, strict=True))
        for run in measured.runs
        if (curve := study.curves.get(run.curve()))
        for step in zip(*(column.tolist() for column in curve.values()), strict=True)
    ]
    tables = {
        "trials.csv": trial_table(measured).to_dict("list"),
        "curves.csv": columns_of(steps),
        f"{study.kind}.csv": study_columns(study),
    }
    if measured.heats:
        tables["tuning.csv"] = columns_of(measured.heats.values())
    if study.kind == "sweep" and not asked.plot:
        return study, _writers(study, tables), {}
    from mpigossip.results.figures import Plot, plot_files
    from mpigossip.results.study_plots import draw_study, sweep_plots

    if study.kind == "sweep":
        middle = measured.runs[(len(measured.runs) - 1) // 2]
        traffic = next((trial.traffic for trial in measured.trials_of(middle)), None)
        if traffic:
            tables["traffic.csv"] = {"tau": [middle.swept_tau] * len(traffic["link"]), **traffic}
        plots = sweep_plots(study._summary, study.curves, traffic)
    else:
        draw = partial(draw_study, study._summary, study.curves, {})
        plots = {
            name: Plot(partial(draw, x, y)) for name, (x, y) in _comparison_plots(measured).items()
        }
    return study, _writers(study, tables), plot_files(study._summary, plots, asked.plot_format)


def _writers(study: Study, tables: dict[str, Any]) -> Any:
    """The writers of a study's files. The JSON comes last, so that it vouches for the others."""
    writers = {name: files.csv_writer(tables[name]) for name in tables}
    return writers | {f"{study.kind}.json": files.json_writer(study._summary)}


def _paper(call: Call) -> Study:
    """The three sweeps of Loizou and Richtárik's paper, and its picture of one iteration."""
    world, keywords = call.world, checked_keywords("paper", call.keywords)
    tables = [f"{name}.csv" for name in (*_PAPER, "iteration", "iteration_edges")]

    def check() -> None:
        if "out" not in keywords:
            raise InputError("paper needs a folder for its figures; add --out DIR")
        one_of("method", keywords.get("method", "rbk"), names_where("sparse"))

    world.on_root(check)
    # With more than four ranks to a core, one run on the larger ring takes many seconds.
    is_crowded = world.size > 4 * world.share(survey(world).description["cores"])
    on_ranks = 1 if is_crowded else 3
    keywords.setdefault("trials", 20 if world.alone else on_ranks)
    sweeps = {}
    for name, (graph, taus, fewer) in _PAPER.items():
        own = keywords | {"graph": graph, "tau": fewer if is_crowded else taus}
        sweeps[name] = Measurement(call._replace(command="sweep", keywords=own))
    grid = sweeps["grid4x4"]
    names = ["paper.json", *tables, *plot_names(*_PAPER, "iteration")]
    world.on_root(lambda: files.claim_folder(grid.out, names, "out"))
    announce(grid.notes(), call.verbose)  # the rings have no others, as they have more nodes
    for measured in sweeps.values():
        measured.measure()

    def conclude() -> Outcome:
        from mpigossip.results.figures import plot_files
        from mpigossip.results.study_plots import iteration_plot, speedup_plot
        from mpigossip.studies.summary import summarise

        found = {name: summarise(sweeps[name])._summary for name in sweeps}
        shared = "format", "ranks", "trials", "environment", "interrupted"
        summary = {key: found["grid4x4"][key] for key in shared} | {"experiments": found}
        iteration = _first_iteration(grid)
        plots = {name: speedup_plot(found[name], panels=2) for name in found}
        plots["iteration"] = iteration_plot(*iteration)
        figures = plot_files(summary, plots, grid.asked.plot_format)
        study = Study("paper", summary | {"files": ["paper.json", *tables, *figures]})
        columns = [*(columns_of(sweep["rows"]) for sweep in found.values()), *iteration]
        return study, _writers(study, dict(zip(tables, columns, strict=True))), figures

    return deliver(world, world.on_root(conclude), grid.out)


def _first_iteration(grid: Measurement) -> Any:
    """On rank 0: runs one iteration with τ = 6 on the grid, for the paper's picture.

    Returns a table of the nodes and one of the sampled edges. The components are numbered from 1,
    and a node that no sampled edge touches has the component None.
    """
    from _mpigossip import component_roots

    job = Job(grid.team.of_this_rank(), grid.jobs[0].problem, "auto", {})
    settings = replace(grid.runs[0].settings, tau=6, iterations=1, max_iterations=None)
    result: Any = solve(job, settings)
    sampler: Any = job.sampler_factory(settings)
    nodes, ends = result.nodes, result.edges[sampler().draw(0, 1)[0]]
    roots = component_roots(len(nodes), ends)
    numbers = {root: number for number, root in enumerate(np.unique(roots[ends]), 1)}
    components = np.array(list(map(numbers.get, roots)))
    before, after = result.initial[:, 0], result.values[:, 0]
    source, target = nodes[ends].T
    return (
        {"node": nodes, "component": components, "before": before, "after": after},
        {"source": source, "target": target, "component": components[ends[:, 0]]},
    )
