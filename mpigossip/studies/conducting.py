"""A study from its call to its files: it is recalled, checked, saved, measured and written."""

import os
import pickle
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpigossip.exchange.world import World
from mpigossip.options.checks import folder_name
from mpigossip.options.rows import Keywords
from mpigossip.problem.files import UNFINISHED, claim_folder, write_files
from mpigossip.problem.problem import default_graph
from mpigossip.results.study import Study
from mpigossip.studies import compare, sweep
from mpigossip.studies.experiment import Experiment, Findings, StudyCall
from mpigossip.studies.saved.journal import JOURNAL, Journal, ran_apart
from mpigossip.studies.saved.study_file import STUDY_FILE, SavedStudy, working_in
from mpigossip.studies.spreading import raise_together
from mpigossip.support.errors import InputError, announce, option

_DESIGNS = {"compare": compare.DESIGN, "sweep": sweep.DESIGN}


def conduct(call: StudyCall, file: str | os.PathLike[str] | None = None) -> Study:
    """Collective. A study.toml, if it is given, names the command and its options."""
    world = call.world
    saved = world.on_root(lambda: _recall(call, file))
    if saved:
        announce(saved.notes, call.verbose)
        call = replace(call, command=saved.command, keywords=saved.keywords)
    resuming, spread = (call.keywords.get(name) for name in ("resume", "spread"))
    command, resuming, spread = world.share((call.command, resuming, bool(spread)))
    if resuming and (finished := world.from_root(lambda: _finished(resuming, command))):
        return finished
    with ExitStack() as stack:
        if saved:
            stack.enter_context(working_in(saved.directory))
        if spread and not world.alone:
            stack.enter_context(working_in(world.share(os.getcwd())))
            call = replace(call, keywords=_everywhere(world, call.keywords))
        design = _DESIGNS[command]
        experiment = design.prepare(replace(call, command=command))
        names, out = design.names(experiment), experiment.benches[0].asked.out

        def open_folder(out: str) -> None:
            if not resuming:
                _save_study(experiment, out, names, design.defaults(experiment))
            experiment.journal = stack.enter_context(closing(Journal(out, experiment.team.size)))

        def conclude() -> Findings:
            findings = design.conclude(experiment)
            if out and resuming:
                for name in (*names, UNFINISHED):  # of the job that was stopped
                    Path(out, name).unlink(missing_ok=True)
            return findings

        if out:
            world.on_root(partial(open_folder, out))
        world.on_root(lambda: experiment.announce(*experiment.notes()))
        experiment.measure()
        study = deliver(world, world.on_root(conclude), out)
        if out and world.is_root and not experiment.interrupted:
            Path(out, JOURNAL).unlink(missing_ok=True)
        return study


def deliver(world: World, findings: Findings | None, out: str | None) -> Study:
    """Collective. Gives every rank the study, and lets rank 0 write it."""
    study = world.share(findings.study if findings else None)
    try:
        world.on_root(lambda: findings and out and write_files(out, findings.files, findings.plots))
    except InputError as error:  # a full disk must not cost the user the figures
        error.result = study
        raise
    return study


def _recall(call: StudyCall, file: str | os.PathLike[str] | None) -> SavedStudy | None:
    keywords = call.keywords
    folder, out = (
        keywords.get(name) and folder_name(name, keywords[name]) for name in ("resume", "out")
    )
    if call.command == "study":
        if not (isinstance(file, str | os.PathLike) and os.fspath(file)):
            raise InputError(f"study takes the name of a file, not {file!r}")
        return _read(Path(file, STUDY_FILE) if os.path.isdir(file) else Path(file), keywords)
    # A job that was stopped while it wrote its results has left nothing to run.
    if not folder and out and all(Path(out, name).exists() for name in (UNFINISHED, JOURNAL)):
        folder = out
    if not folder:
        if keywords.get("allow"):
            cure = f"add {option('resume', 'DIR')}"
            raise InputError(f"{option('allow')} is for a saved study; {cure}")
        return None
    if out and os.path.realpath(out) != os.path.realpath(folder):
        raise InputError(f"a study is resumed in its own folder; leave out {option('out')}")
    if not os.path.isfile(path := Path(folder, STUDY_FILE)):
        raise InputError(f"{folder} holds no {STUDY_FILE}; name the {option('out')} of a study")
    spread = {"spread": True} if ran_apart(folder) and not call.world.alone else {}
    return _read(path, {**keywords, **spread, "resume": folder, "out": folder}, call.command)


def _read(path: Path, given: Keywords, resuming: str | None = None) -> SavedStudy:
    from mpigossip.studies.saved.reading import read_study_file  # only rank 0 pays for the import

    return read_study_file(path, given, resuming)


def _finished(folder: str, command: str) -> Study | None:
    from mpigossip.results.loading import load

    path = Path(folder, f"{command}.json")
    if not path.exists() or Path(folder, JOURNAL).exists():
        return None
    study = load(path)
    return study if isinstance(study, Study) and not study.to_dict()["interrupted"] else None


def _everywhere(world: World, keywords: Keywords) -> Keywords:
    """Rank 0's keywords. For one that cannot be sent, such as a lambda, a rank keeps its own."""
    sent: dict[str, bytes] = {}
    for name, value in keywords.items() if world.is_root else ():
        sent[name] = b""
        with suppress(Exception):
            sent[name] = pickle.dumps(value)
    sent, shared = world.share(sent), {}
    for name, packed in sent.items():
        shared[name] = keywords.get(name)
        with suppress(Exception):
            shared[name] = shared[name] if world.is_root else pickle.loads(packed)
    lacking = [name for name in sent if sent[name] != pickle.dumps(None) and shared[name] is None]
    cure = "cannot be sent from rank 0 to the others; give it on every rank"
    raise_together(world, InputError(f"{option(lacking[0])} {cure}") if lacking else None)
    return shared


def _save_study(experiment: Experiment, out: str, names: list[str], chosen: Keywords) -> None:
    from mpigossip.studies.saved.writing import study_files

    command, given = experiment.call.command, experiment.call.keywords
    keywords = {**given, **chosen, "trials": experiment.trials, "repeats": None}
    # The default graph depends on the ranks, which the next job may not have.
    usual = default_graph(experiment.team.size)
    if (
        "graph" not in (*given, *(experiment.options.vary or ()))
        and experiment.benches[0].problem.graph.name == usual
    ):
        keywords["graph"] = usual
    files = study_files(command, keywords, out)
    cure = f"go on with {command} {option('resume', out)}, " * Path(out, JOURNAL).exists()
    claim_folder(out, [JOURNAL, *names, *files], "out", cure)
    write_files(out, files)
