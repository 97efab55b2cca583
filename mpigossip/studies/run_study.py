"""A study from its call to its files: it is recalled, checked, saved, measured and written."""

import os
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from mpigossip.exchange.environment import survey
from mpigossip.exchange.world import World
from mpigossip.methods.registry import names_where
from mpigossip.options.checks import folder_name, one_of
from mpigossip.options.rows import Keywords
from mpigossip.options.table import plot_names
from mpigossip.problem import files
from mpigossip.problem.problem import default_graph
from mpigossip.results.loading import load
from mpigossip.results.study import Study, study_columns
from mpigossip.results.study_report import caption
from mpigossip.results.tables import columns_of
from mpigossip.studies.measurement import Call, Measurement
from mpigossip.studies.method_list import usual_methods
from mpigossip.studies.plan import checked_keywords, working_in
from mpigossip.studies.spreading import shared_keywords
from mpigossip.studies.trials import JOURNAL, Journal, ran_apart
from mpigossip.support.errors import InputError, announce, option

_TRIALS = {"compare": 5, "sweep": 10}
# The paper's graphs, with their τ; and fewer τ for ranks that crowd their cores.
_PAPER = {
    "ring30": ("ring:30", "all", "1,2,5-30:5"),
    "ring100": ("ring:100", "1-5,10-100:5", "1,10,50,80,100"),
    "grid4x4": ("grid:4x4", "all", "1,2,4-24:4"),
}

# A study, the files that are of use only together, and the plots, which can be made again.
Outcome = tuple[Study, dict[str, files.Writer], dict[str, files.Writer]]


def conduct(call: Call, file: Any = None) -> Study:
    """Collective. A study.toml, if it is given, names the command and its options."""
    if call.command == "paper":
        return _paper(call)
    world = call.world
    call = world.on_root(lambda: _recall(call, file)) or call
    keywords = call.keywords
    command, directory, resumed, spread = world.share(
        (call.command, call.directory, keywords.get("resume"), keywords.get("spread"))
    )
    if resumed and (finished := world.from_root(lambda: _finished(resumed, command))):
        return finished
    with working_in(directory), ExitStack() as stack:
        if spread and not world.alone:
            keywords = shared_keywords(world, keywords)
        # A run may change a user's objects, so they are saved as they were given.
        written = world.on_root(lambda: None if resumed else _written(keywords))
        measured = Measurement(call._replace(command=command, keywords=keywords), _TRIALS[command])
        out = measured.asked.out

        def begin() -> None:
            if out:
                if not resumed:
                    _save(measured, out, written)
                try:
                    journal = stack.enter_context(open(Path(out, JOURNAL), "a+b", buffering=0))
                except OSError as error:
                    raise InputError(f"cannot write in {out}: {error.strerror}; copy it") from None
                measured.journal = Journal(journal, measured.team.size)
            announce(measured.runner.describe()["notes"], call.verbose)

        def conclude() -> Outcome:
            outcome = _outcome(measured)
            if resumed:  # what the job that was stopped has left
                files.remove_partial(resumed)
                for name in (*_file_names(measured), files.UNFINISHED):
                    Path(resumed, name).unlink(missing_ok=True)
            return outcome

        world.on_root(begin)
        measured.measure()
        study = deliver(world, world.on_root(conclude), out)
        if measured.journal and not measured.interrupted:
            Path(out or "", JOURNAL).unlink()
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


def _recall(call: Call, file: Any) -> Call:
    """With its keywords checked, and joined to those of any saved study."""
    given, resuming = dict(call.keywords), None
    folder, out = (given.get(name) and folder_name(name, given[name]) for name in ("resume", "out"))
    if call.command != "study":
        # A job that was stopped while it wrote its results has left nothing to run.
        if out and all(Path(out, name).exists() for name in (files.UNFINISHED, JOURNAL)):
            folder = folder or out
        if not folder:
            if given.get("allow"):
                raise InputError(
                    f"{option('allow')} is for a saved study; add {option('resume', 'DIR')}"
                )
            return call._replace(
                keywords=checked_keywords(call.command, given), directory=os.getcwd()
            )
        if out and os.path.realpath(out) != os.path.realpath(folder):
            raise InputError(f"a study is resumed in its own folder; leave out {option('out')}")
        file, resuming = folder, call.command
        given |= {"resume": folder, "out": folder}
        if ran_apart(folder) and not call.world.alone:
            given["spread"] = True
    from mpigossip.studies.study_file import read_study_file

    saved = read_study_file(Path(folder_name("file", file)), given, resuming)
    announce(saved.notes, call.verbose)
    return call._replace(command=saved.command, keywords=saved.keywords, directory=saved.directory)


def _finished(folder: str, command: str) -> Study | None:
    path = Path(folder, f"{command}.json")
    if path.exists() and not Path(folder, JOURNAL).exists():
        study = load(path)
        if isinstance(study, Study) and not study.to_dict()["interrupted"]:
            return study
    return None


def _written(keywords: Keywords) -> Keywords:
    if "out" not in keywords:
        return {}
    from mpigossip.studies.study_file import as_written

    return {name: as_written(name, value) for name, value in keywords.items()}


def _save(measured: Measurement, out: str, written: Any) -> None:
    """Claims the folder, and writes study.toml with the defaults that depend on this job."""
    from mpigossip.studies.study_file import write_study_file

    command, problems = measured.call.command, measured.runner.problems
    chosen: dict[str, Any] = {"trials": measured.trials}
    if command == "sweep":
        chosen["tau"] = [run.asked.tau for run in measured.runs]
    elif all(problem.given() == problems[0].given() for problem in problems):
        chosen["methods"] = usual_methods(problems[0].given())
    if measured.options.tune:
        chosen["by"] = measured.by
    if problems[0].graph.name == default_graph(measured.team.size):
        chosen["graph"] = problems[0].graph.name
    write_study_file(command, chosen, written, out, [JOURNAL, *_file_names(measured)])


def _comparison_plots(measured: Measurement) -> dict[str, tuple[str, str]]:
    """The x and the y of each, by the name of its file."""
    sent = "node_bytes" if measured.team.alone else "bytes"
    costs = {"seconds": "seconds", "bytes": sent, "model_seconds": "model_seconds"}
    plots = {f"error_{name}": (x, "relative_error") for name, x in costs.items()}
    for key in measured.options.vary or ():
        for y in ("iterations", measured.by):
            stem = re.sub(r"\W", "_", y)[:40]  # a metric may have any name
            plots[f"{stem}_by_{key}"] = key, y
    if "model_seconds" not in measured.measures:
        del plots["error_model_seconds"]
    return plots


def _file_names(measured: Measurement) -> list[str]:
    command = measured.call.command
    names = [f"{command}.json", f"{command}.csv", "trials.csv", "curves.csv"]
    if command == "sweep":
        return [*names, "traffic.csv", *plot_names("speedup", "error", "cost", "traffic")]
    return [*names, "tuning.csv", *plot_names(*_comparison_plots(measured))]


def _outcome(measured: Measurement) -> Outcome:
    from mpigossip.studies.summary import key_columns, summarise

    study, trials = summarise(measured)
    summary, asked, is_sweep = study._summary, measured.asked, study.kind == "sweep"
    if not asked.out:
        return study, {}, {}
    keys = [*key_columns(measured), *(["curve"] if summary["varied"] else [])]
    steps = [
        {key: row[key] for key in keys} | dict(zip(curve, step, strict=True))
        for row in summary["rows"]
        if (curve := study.curves.get(row["curve"]))
        for step in zip(*(column.tolist() for column in curve.values()), strict=True)
    ]
    tables = {"trials.csv": trials.to_dict("list"), "curves.csv": columns_of(steps)}
    if measured.heats:
        tables["tuning.csv"] = columns_of(list(measured.heats.values()))
    tables[f"{study.kind}.csv"] = study_columns(study)
    if is_sweep and not asked.plot:
        return study, _writers(study, tables), {}
    from mpigossip.results import figures as canvas
    from mpigossip.results.study_plots import draw_study, sweep_plots

    if is_sweep:
        middle = measured.runs[(len(measured.runs) - 1) // 2]
        traffic = next((trial.traffic for trial in measured.trials_of(middle)), None)
        if traffic:
            tables["traffic.csv"] = {"tau": [middle.asked.tau] * len(traffic["link"]), **traffic}
        plots = sweep_plots(summary, study.curves, traffic)
    else:
        draw = partial(draw_study, study=summary, curves=study.curves, at={})
        plots = {
            name: canvas.Plot(partial(draw, x=x, y=y))
            for name, (x, y) in _comparison_plots(measured).items()
        }
    figures = canvas.plot_files(caption(summary), plots, asked.plot_format, measured.interrupted)
    return study, _writers(study, tables), figures


def _writers(study: Study, tables: dict[str, Any]) -> dict[str, files.Writer]:
    """The JSON comes last, so that it stands for all the others. A metric may have any name."""
    from mpigossip.problem.files import spreadsheet_safe

    writers = {
        name: files.csv_writer({spreadsheet_safe(key): table[key] for key in table})
        for name, table in tables.items()
    }
    return writers | {f"{study.kind}.json": files.json_writer(study._summary)}


def _paper(call: Call) -> Study:
    """The three sweeps of Loizou and Richtárik's paper, and its picture of one iteration."""
    world, keywords = call.world, call.keywords
    tables = [f"{name}.csv" for name in (*_PAPER, "iteration", "iteration_edges")]

    def check() -> None:
        if "out" not in keywords:
            raise InputError("paper needs a folder for its figures; add --out DIR")
        one_of("method", keywords.get("method", "rbk"), names_where("sparse"))

    world.on_root(check)
    # With more than four ranks to a core, one run on the larger ring takes many seconds.
    is_crowded = world.size > 4 * world.share(survey(world).description["cores"])
    trials = 1 if is_crowded else 3
    sweeps = {}
    for name, (graph, taus, fewer) in _PAPER.items():
        own = {**keywords, "graph": graph, "tau": fewer if is_crowded else taus}
        sweeps[name] = Measurement(
            call._replace(command="sweep", keywords=own), 20 if world.alone else trials
        )
    grid = sweeps["grid4x4"]
    names = ["paper.json", *tables, *plot_names(*_PAPER, "iteration")]
    world.on_root(lambda: files.claim_folder(keywords["out"], names, "out"))
    # The rings have the same notes or fewer, as they have more nodes for the ranks.
    world.on_root(lambda: announce(grid.runner.describe()["notes"], call.verbose))
    iteration = grid.runner.first_iteration(grid.runs[0], tau=6)
    for measured in sweeps.values():
        measured.measure()

    def conclude() -> Outcome:
        from mpigossip.results import figures as canvas
        from mpigossip.results.study_plots import iteration_plot, speedup_plot
        from mpigossip.studies.summary import summarise

        found = {name: summarise(measured)[0]._summary for name, measured in sweeps.items()}
        summary = {
            key: found["grid4x4"][key]
            for key in ("format", "ranks", "trials", "environment", "interrupted")
        }
        plots = {name: speedup_plot(sweep, panels=2) for name, sweep in found.items()}
        plots["iteration"] = iteration_plot(*iteration)
        figures = canvas.plot_files(
            "The paper's experiment", plots, grid.asked.plot_format, grid.interrupted
        )
        study = Study(
            "paper", summary | {"experiments": found, "files": ["paper.json", *tables, *figures]}
        )
        columns = [*(columns_of(sweep["rows"]) for sweep in found.values()), *iteration]
        return study, _writers(study, dict(zip(tables, columns, strict=True))), figures

    return deliver(world, world.on_root(conclude), grid.asked.out)
