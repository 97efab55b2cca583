"""Writes study.toml, and beside it the objects that a study was given in Python."""

import inspect
import json
import os
import sys
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from mpigossip.engine.loading import file_digest
from mpigossip.methods.contenders import entries_of, labels_of, parse_entry
from mpigossip.options.checks import as_plain
from mpigossip.options.lists import lists_by_key
from mpigossip.options.request import options_of
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import name_or_code
from mpigossip.problem.files import Writer, atomic, npz_writer
from mpigossip.studies.saved import objects
from mpigossip.studies.saved.study_file import (
    CODE,
    OF_THE_JOB,
    STUDY_FILE,
    Provenance,
    by_first_keyword,
    input_files,
    saved_name,
    versions,
)
from mpigossip.support.arrays import Array

_LONGEST_LIST = 50  # a longer one is saved as an array is


def study_files(command: str, keywords: Keywords, folder: str) -> dict[str, Writer]:
    """The saved objects, and last study.toml. `keywords` hold the defaults that the study chose."""
    keywords, rows = by_first_keyword(command, keywords), options_of(command)
    listed = [
        *lists_by_key("vary", keywords.get("vary", ())),
        *lists_by_key("tune", keywords.get("tune", ())),
    ]
    options: dict[str, object] = {}
    writers: dict[str, Writer] = {}
    from_python = []
    for name, row in rows.items():
        applies = name not in listed and (not row.needs or row.needs in keywords)
        value = keywords.get(name, row.default if applies else None)
        if value is None or name in OF_THE_JOB:
            continue
        written = as_written(command, name, value)
        if written is None:
            from_python.append(name)
        elif isinstance(written, SavedObject):
            writers[saved_name(name)] = npz_writer(written)
        else:
            options[name] = written
    inputs = {path: file_digest(os.path.expanduser(path)) for path in input_files(options)}
    relative = not all(os.path.isabs(path) for path in inputs)
    directory = os.path.relpath(os.getcwd(), os.path.realpath(folder)) if relative else ""
    unset = ", ".join(
        name for name in rows if name not in (*options, *keywords, *listed, *OF_THE_JOB)
    )
    remark = f"To run this again: python -m mpigossip study {STUDY_FILE}. Not set: {unset}."

    def write(path: Path) -> None:
        saved = {name: file_digest(path.with_name(name)) for name in writers}
        provenance = Provenance(
            command=command,
            directory=directory,
            from_python=from_python,
            inputs=inputs,
            saved=saved,
            versions=versions(),
        )
        entries = options | {name: value for name, value in vars(provenance).items() if value}
        comment = textwrap.fill(remark, 98, initial_indent="# ", subsequent_indent="# ")
        with atomic(path, binary=True) as stream:
            stream.write(f"{comment}\n\n{tomli_w.dumps(entries)}".encode(errors="replace"))

    return writers | {STUDY_FILE: write}


class SavedObject(dict[str, Array]):
    """An object that is saved beside the file."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SavedObject) or self.keys() != other.keys():
            return False
        return all(
            np.ravel(self[name]).tobytes() == np.ravel(other[name]).tobytes() for name in self
        )


def as_written(command: str, name: str, value: Any) -> object:
    """An option as TOML holds it, or as SavedObject, or else None."""
    kind = options_of(command)[name].kind
    with suppress(TypeError):
        if name == "methods":
            entries = entries_of(value)
            return list(map(_entry, entries, labels_of(entries)))
        if name in ("vary", "tune", "params", "slow"):
            return _table(kind.check(name, value))
        if kind.type is bool:
            return bool(value)
        is_built_in = type(value).__module__.startswith("mpigossip.")
        return _code(value) if name in CODE and not is_built_in else _plain(value)
    with suppress(TypeError):
        return None if name in ("methods", "metrics") else SavedObject(objects.pack(value))
    return None


def _plain(value: object) -> object:
    value = os.fspath(value) if isinstance(value, os.PathLike) else as_plain(value)
    if isinstance(value, str | int | float):
        return value
    if (
        isinstance(value, list)
        and len(value) <= _LONGEST_LIST
        and all(isinstance(item, str | int | float) for item in value)
    ):
        return value
    raise TypeError


def _table(table: Mapping[Any, object]) -> object:
    """TOML has no None, so a table that holds one becomes the texts of the command line."""
    if "null" not in json.dumps(list(table.values())):
        return {str(key): value for key, value in table.items()}
    return [f"{key}={json.dumps(value)}" for key, value in table.items()]


def _code(value: Any) -> str:
    """Where a user's class or function can be imported from."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    kind = value if inspect.isclass(value) or inspect.isfunction(value) else type(value)
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None) or ""
    if getattr(module, kind.__name__, None) is not kind or not os.path.isfile(file):
        raise TypeError
    if kind is not value and inspect.signature(kind).parameters:
        raise TypeError
    return f"{kind.__module__ if getattr(module, '__package__', '') else file}:{kind.__name__}"


def _entry(entry: object, label: str) -> object:
    """A method that is an object is written as its class, with the parameters that it kept."""
    if isinstance(entry, str):
        return entry
    method, own = parse_entry(entry)
    options = {key: _code(value) if key in CODE else value for key, value in own.items()}
    made = getattr(name_or_code("method", method, {}), "instance_params", None)
    if made is not None:
        method = type(method)
        if made.keys() != inspect.signature(method).parameters.keys():
            raise TypeError
        options = {"label": label} | options | made
    table = _table(options)
    return {"method": _code(method)} | (table if isinstance(table, dict) else {"params": table})
