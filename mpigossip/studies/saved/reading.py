"""Reads a study.toml that mpigossip or a person wrote, and checks what it depends on."""

import difflib
import json
import os
from dataclasses import fields
from pathlib import Path

import tomli

from mpigossip.engine.loading import file_digest
from mpigossip.options.request import options_of
from mpigossip.options.rows import Keywords
from mpigossip.problem.files import read_npz
from mpigossip.studies.saved import objects
from mpigossip.studies.saved.study_file import (
    FILE_FORMAT,
    OF_THE_JOB,
    Provenance,
    SavedStudy,
    by_first_keyword,
    code_origins,
    input_files,
    saved_name,
    versions,
    working_in,
)
from mpigossip.studies.saved.writing import SavedObject, as_written
from mpigossip.support.errors import InputError, option

_COMMANDS = ("compare", "sweep")
_MAY_CHANGE = (*OF_THE_JOB, "timeout", "plot", "plot_format")


def read_study_file(path: Path, given: Keywords, resuming: str | None = None) -> SavedStudy:
    """The options `given` replace the file's. To resume the command `resuming`, they must agree."""
    path = path.absolute()
    provenance, stored = _parse(path)
    command = provenance.command
    if resuming not in (None, command):
        raise InputError(f"{path} describes a {command}; resume it with {command}")
    given = by_first_keyword(command, given)
    allowed = given.get("allow", [])
    allowed = [*(allowed if isinstance(allowed, list | tuple) else [allowed]), *code_origins(given)]
    allowed = [_identity(os.fspath(origin)) for origin in allowed]
    for name in provenance.from_python:
        if name not in given:
            raise InputError(
                f"this study had {name} that only Python can give; call {command} in Python with "
                f"them, or delete {name} from from_python in {path}"
            )
    keywords = {**stored, **_saved_objects(path, provenance)}
    for name, value in given.items():
        if resuming and name not in (*_MAY_CHANGE, *provenance.from_python):
            _require_same(command, name, value, keywords.get(name))
        keywords[name] = os.path.abspath(value) if name == "out" else value
    keywords.pop("allow", None)
    if "out" not in keywords:
        keywords.pop("plot", None)

    directory = _directory(path, provenance)
    with working_in(directory):
        _check_inputs(path, provenance, keywords)
        for origin in code_origins(keywords):
            if (identity := _identity(origin)) not in allowed:
                raise InputError(
                    f"{path} would run the code in {origin}; if you trust that, add "
                    f"{option('allow', identity)}"
                )
    now = versions()
    changed = [
        f"{name} {then}" for name, then in provenance.versions.items() if now.get(name) != then
    ]
    notes = [f"{path} was written with {', '.join(changed)}, so figures may differ"] * bool(changed)
    return SavedStudy(command, keywords, directory, notes)


def _identity(origin: str) -> str:
    """The true path of a file, or the name of an installed module."""
    path = os.path.expanduser(origin)
    return os.path.realpath(path) if os.path.isfile(path) else origin


def _parse(path: Path) -> tuple[Provenance, Keywords]:
    try:
        document = tomli.loads(path.read_text(encoding="utf-8-sig"))
        json.dumps(document)  # which refuses dates
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; name a study's file") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not the TOML of a study: {error}; correct it") from None
    entries = {key.replace("-", "_"): value for key, value in document.items()}
    entries |= {"params": entries.pop("param")} if "param" in entries else {}
    own = {each.name: entries.pop(each.name) for each in fields(Provenance) if each.name in entries}
    for name, value in own.items():
        if not isinstance(value, type(getattr(Provenance(), name))):
            raise InputError(f"{name} in {path} cannot be {value!r}; correct it, or delete it")
    provenance = Provenance(**own)
    if provenance.file_format != FILE_FORMAT:
        raise InputError(
            f"{path} has format {provenance.file_format}, and this mpigossip reads format "
            f"{FILE_FORMAT}; upgrade mpigossip"
        )
    if provenance.command not in _COMMANDS:
        raise InputError(f"the command in {path} must be {' or '.join(_COMMANDS)}")
    rows = options_of(provenance.command)
    if {"trials", "repeats"} <= entries.keys():
        raise InputError(f"trials and repeats in {path} are one option; give one of them")
    stored = by_first_keyword(provenance.command, entries)
    for key, value in stored.items():
        # A file must not allow its own code.
        if key not in rows or key in ("allow", "resume"):
            known = [name for name in (*rows, "repeats") if name not in ("allow", "resume")]
            close = difflib.get_close_matches(key, known, 1)
            cure = f"did you mean {close[0]}?" if close else "delete it"
            raise InputError(f"{path} has the unknown key {key}; {cure}")
        if (rows[key].kind.type is bool) != isinstance(value, bool):
            cure = (
                "write true or false"
                if rows[key].kind.type is bool
                else f"give {rows[key].metavar}"
            )
            raise InputError(f"{key} in {path} cannot be {value!r}; {cure}")
    return provenance, stored


def _saved_objects(path: Path, provenance: Provenance) -> Keywords:
    found = {}
    for name in options_of(provenance.command).keys() - set(OF_THE_JOB):
        if digest := provenance.saved.get(saved_name(name)):
            file, cure = path.with_name(saved_name(name)), "restore it from a copy"
            arrays = read_npz(file, "the saved input", cure)
            if file_digest(file) != digest:
                raise InputError(f"{file} has changed since the study was saved; {cure}")
            try:
                found[name] = objects.unpack(arrays)
            except (ValueError, TypeError, LookupError, ImportError) as error:
                raise InputError(f"cannot rebuild {name} from {file}: {error}") from None
    return found


def _require_same(command: str, name: str, given: object, stored: object) -> None:
    before = None if stored is None else as_written(command, name, stored)
    if not as_written(command, name, given) == before:  # noqa: SIM201
        was = (
            ""
            if isinstance(before, SavedObject)
            else f", which had {'none' if before is None else before}"
        )
        raise InputError(
            f"{option(name)} is not that of the saved study{was}; leave it out, or start a new one"
        )


def _directory(path: Path, provenance: Provenance) -> str:
    """If the file has been moved away from its inputs, they may be here, or beside it."""
    places = [path.resolve().parent / provenance.directory, Path.cwd(), path.parent]
    whole = (
        place for place in places if all((place / name).exists() for name in provenance.inputs)
    )
    return str(next(whole, places[0]))


def _check_inputs(path: Path, provenance: Provenance, keywords: Keywords) -> None:
    for name in input_files(keywords):
        digest = provenance.inputs.get(name)
        if digest and digest != file_digest(os.path.expanduser(name)):
            raise InputError(
                f"the input {name} has changed since the study was saved; restore it or, to use it "
                f"as it is now, delete its line under [inputs] in {path}"
            )
