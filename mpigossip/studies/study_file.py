"""study.toml holds a study's options as Python's keywords, and what it takes to run them again.

Beside it go the objects that were given in Python, and copies of the input files. Only rank 0
imports this module.
"""

import difflib
import hashlib
import inspect
import io
import json
import os
import pickle
import platform
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import tomli
import tomli_w
from scipy import sparse

from mpigossip.engine.loading import file_digest
from mpigossip.engine.own_code import construct
from mpigossip.options.checks import as_plain, is_plain, parameters
from mpigossip.options.request import options_of
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.problem.files import atomic, claim_folder, read_npz, write_files
from mpigossip.problem.objectives.regression import REGRESSIONS
from mpigossip.studies.method_list import Entry, parse_entries
from mpigossip.studies.plan import checked_keywords, combinations, keywords_at, working_in
from mpigossip.support import __version__
from mpigossip.support.errors import InputError, option

COPIES = "saved_inputs"  # the folder
_MOST_COPIED = 100_000_000  # bytes, of all the input files together
_LONGEST_LIST = 50  # a longer one is saved as an array is
_CODE = ("method", "sampler", "objective")
# These say how one job runs a study, and not what the study is.
_OF_THE_JOB = ("out", "resume", "spread", "allow")
# The keys of the file that are no options, with their defaults.
_PROVENANCE: dict[str, Any] = {
    "file_format": 1,
    "command": "compare",
    "directory": "",  # that its paths start from, as seen from the file
    "from_python": [],  # the options that no file can hold
    "inputs": {},  # the SHA-256 of each file that is read
    "saved": {},  # the same, of Python's objects beside it
    "versions": {},
}


class SavedStudy(NamedTuple):
    command: str
    keywords: Keywords
    directory: str  # to run it in
    notes: list[str]


def write_study_file(
    command: str, chosen: Keywords, given: Keywords, folder: str, later: list[str]
) -> None:
    """Saves a study in a folder that holds none of its files, nor of those that come `later`.

    `given` has its keywords `as_written`, and `chosen` the defaults that depend on this job.
    """
    options = {name: given[name] for name in given if name not in _OF_THE_JOB}
    # `as_written` gave None for what no file can hold, and bytes for an object to save beside it.
    from_python = [name for name in options if options[name] is None]
    objects = [name for name in options if isinstance(options[name], bytes)]
    files = {f"saved_{name}.npz": options.pop(name) for name in objects}
    checked = checked_keywords(command, {name: value for name, value in options.items() if value})
    # The defaults are written too, so that a later release can change them.
    are_set = {*given, *_OF_THE_JOB, *checked.get("vary", ()), *checked.get("tune", ())}
    for name, row in options_of(command).items():
        if name not in are_set and not row.needs:
            options[name] = chosen.get(name, row.default)
    inputs = _input_files(checked)
    provenance = _PROVENANCE | {
        "command": command,
        "from_python": from_python,
        "inputs": {name: file_digest(inputs[name]) for name in inputs},
        "saved": {name: hashlib.sha256(files[name]).hexdigest() for name in files},
        "versions": _versions(),
    }
    if not all(map(os.path.isabs, inputs)):
        provenance["directory"] = os.path.relpath(os.getcwd(), os.path.realpath(folder))
    entries = (options | provenance).items()
    text = tomli_w.dumps({key: value for key, value in entries if value not in (None, "", [], {})})
    text = f"# To run this again: python -m mpigossip study study.toml\n\n{text}"
    files["study.toml"] = text.encode(errors="replace")
    is_begun = Path(folder, "study.toml").exists()
    cure = f"go on with {command} {option('resume', folder)}, " if is_begun else ""
    claim_folder(folder, [*later, *files, COPIES], "out", cure)
    if sum(map(os.path.getsize, inputs.values())) <= _MOST_COPIED:
        files = {f"{COPIES}/{_inside(name)}": inputs[name].read_bytes() for name in inputs} | files
    write_files(folder, {name: partial(_write_bytes, files[name]) for name in files})


def _write_bytes(data: bytes, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path, binary=True) as stream:
        stream.write(data)


def as_written(name: str, value: Any) -> Any:
    """An option as TOML holds it, or else as the bytes of a saved object, or else None."""
    with suppress(TypeError):
        if name == "methods":
            return list(map(_written_entry, parse_entries(value)))
        if name in ("vary", "tune", "params", "slow"):
            return _written_table(value)
        if name in _CODE and not type(value).__module__.startswith("mpigossip."):
            return _written_code(value, {})
        plain = os.fspath(value) if isinstance(value, os.PathLike) else as_plain(value)
        items = plain if isinstance(plain, list) and len(plain) <= _LONGEST_LIST else [plain]
        if all(isinstance(item, str | int | float) for item in items):
            return plain
    with suppress(TypeError):
        return None if name in ("methods", "metrics") else _pack(value)


def _written_table(table: Keywords) -> Any:
    """TOML has no None, so a table that holds one becomes the texts of the command line."""
    try:
        return tomli.loads(tomli_w.dumps({str(key): table[key] for key in table}))
    except TypeError:
        return [f"{key}={json.dumps(value)}" for key, value in table.items()]


def _written_entry(entry: Entry) -> Any:
    """A method that is an object is written as its class, with the parameters that make it."""
    made = getattr(name_or_code("method", entry.method, {}), "instance_params", None) or {}
    written = {"method": _written_code(entry.method, made), "label": entry.label}
    params = {**entry.params, **made}
    for key, value in entry.own.items():
        if value is None:
            params[key] = None
        else:
            written[key] = as_written(key, value)
    if params:
        written["params"] = _written_table(params)
    tomli_w.dumps(written)  # which raises TypeError if a setting has no place in it
    # An entry that is only a method's name is written as that text, and not as a table.
    return entry.label if list(written.values()) == [entry.label] * 2 else written


def _written_code(value: Any, params: Keywords) -> str:
    """Where a user's class or function can be imported from. Raises TypeError if nowhere.

    An object counts only if its class makes one with the same attributes from the `params`.
    """

    def attributes(made: object) -> dict[str, object]:
        return {name: _comparable(each) for name, each in vars(made).items()}

    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    kind: Any = value if inspect.isclass(value) or inspect.isfunction(value) else type(value)
    with suppress(Exception):
        module = sys.modules[kind.__module__]
        is_found = getattr(module, kind.__name__) is kind and os.path.isfile(str(module.__file__))
        if is_found and (kind is value or attributes(construct(kind, params)) == attributes(value)):
            return f"{module.__name__ if module.__package__ else module.__file__}:{kind.__name__}"
    raise TypeError


def _comparable(attribute: Any) -> object:
    """A number of numpy's counts as Python's. A tuple differs from a list, as in an index."""
    plain = as_plain(attribute)
    return (plain, isinstance(attribute, tuple)) if is_plain(plain) else pickle.dumps(attribute)


def read_study_file(path: Path, given: Keywords, resuming: str | None = None) -> SavedStudy:
    """Reads a saved study, finds its input files, and checks that they have not changed.

    The options in `given` replace the file's. `resuming` names the command that wants to resume the
    study, if any. Then `given` must agree with the file, except in how this job runs it.
    """
    path = (path / "study.toml" if path.is_dir() else path).absolute()
    provenance, keywords = _parse(path)
    command, from_python = provenance["command"], provenance["from_python"]
    if resuming not in (None, command):
        raise InputError(f"{path} describes a {command}; resume it with {command}")
    given = checked_keywords(command, given)
    allowed = given.pop("allow", [])
    allowed = allowed if isinstance(allowed, list | tuple) else [allowed]
    # A study's file may come from anyone, so only code that the user has named may run.
    trusted = set(map(_identity, [*allowed, *_code_origins(given)]))
    if missing := from_python - given.keys():
        raise InputError(
            f"this study had {' and '.join(missing)} that only Python can give; call {command} in "
            f"Python with them, or delete them from from_python in {path}"
        )
    free = (*_OF_THE_JOB, "timeout", "plot", "plot_format", *from_python)  # to change in a resume
    for name in given.keys() - free if resuming else ():
        is_saved = name in keywords
        if not is_saved or as_written(name, given[name]) != as_written(name, keywords[name]):
            raise InputError(
                f"{option(name)} is not that of the saved study in {path}; leave it out, or start "
                "a new one"
            )
    keywords |= given
    if "out" in given:
        keywords["out"] = os.path.abspath(given["out"])
    elif "out" not in keywords:
        keywords.pop("plot", None)

    # A folder that was moved or handed on has copies of the inputs, or has them beside it.
    digests, copies = provenance["inputs"], path.with_name(COPIES)
    directory = path.resolve().parent / provenance["directory"]
    if not _holds(directory, digests):
        directory = path.parent if _holds(path.parent, digests) else Path.cwd()
        if copies.is_dir():
            directory, digests = copies, _inside(digests)
            keywords |= {name: _inside(keywords[name]) for name in keywords.keys() - free}
    with working_in(directory):
        _check_inputs(path, keywords, digests, trusted)
    now, then = _versions(), provenance["versions"]
    older = ", ".join(f"{name} {then[name]}" for name in then if now.get(name) != then[name])
    notes = [f"{path} was written with {older}, so figures may differ"] if older else []
    return SavedStudy(command, keywords, str(directory), notes)


def _check_inputs(path: Path, keywords: Keywords, digests: Keywords, trusted: set[str]) -> None:
    """Refuses a file that has changed, and code that the user has not allowed."""
    for name, file in _input_files(keywords).items():
        if name in digests and digests[name] != file_digest(file):
            raise InputError(
                f"the input {name} has changed since the study was saved; restore it, as from "
                f"{COPIES} or, to use it as it is now, delete its line under [inputs] in {path}"
            )
    for origin in map(_identity, _code_origins(keywords)):
        if origin not in trusted:
            cure = f"if you trust that, add {option('allow', origin)}"
            raise InputError(f"{path} would run the code in {origin}; {cure}")


def _parse(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The file's provenance, and its options with the objects that were saved beside it."""
    try:
        document = tomli.loads(path.read_text(encoding="utf-8-sig"))
        json.dumps(document)  # which refuses dates
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; name a study's file or folder"
        ) from None
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not the TOML of a study: {error}; correct it") from None
    provenance = {key: document.pop(key, default) for key, default in _PROVENANCE.items()}
    for key, value in provenance.items():
        if type(value) is not type(_PROVENANCE[key]):
            raise InputError(f"{key} in {path} cannot be {value!r}; correct it, or delete it")
    if provenance["file_format"] != _PROVENANCE["file_format"]:
        raise InputError(f"{path} has a later file_format than this release; upgrade mpigossip")
    if provenance["command"] not in ("compare", "sweep"):
        raise InputError(f"the command in {path} must be compare or sweep")
    rows = options_of(provenance["command"])
    known = {*rows, "repeats"} - {"allow", "resume"}  # a file must not allow its own code
    for key, value in document.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            cure = f"did you mean {close[0]}?" if close else "delete it"
            raise InputError(f"{path} has the unknown key {key}; {cure}")
        if (key in rows and rows[key].kind.type is bool) != isinstance(value, bool):
            cure = "a switch takes true or false, and nothing else does"
            raise InputError(f"{key} in {path} cannot be {value!r}; {cure}")
    for entry in listed if isinstance(listed := document.get("methods"), list) else ():
        # An earlier release wrote all of a method's settings in a list of texts, if one was None.
        if isinstance(entry, dict) and len(entry) == 2 and isinstance(entry.get("params"), list):
            entry |= parameters("params", entry.pop("params"))
    for name in known.difference(_OF_THE_JOB):
        if digest := provenance["saved"].get(f"saved_{name}.npz"):
            document[name] = _saved_object(path.with_name(f"saved_{name}.npz"), digest)
    return provenance, checked_keywords(provenance["command"], document)


def _saved_object(file: Path, digest: str) -> object:
    """What `_pack` saved."""
    cure = "restore it from a copy"
    arrays = read_npz(file, "the saved input", cure)
    if file_digest(file) != digest:
        raise InputError(f"{file} has changed since the study was saved; {cure}")

    def value(tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, *parts = tree
        return arrays[parts[0]] if kind == "array" else _MAKERS[kind](*map(value, parts))

    with suppress(ValueError, TypeError, LookupError):
        if arrays["format"] == _FORMAT:
            return value(json.loads(arrays["tree"].tobytes()))
    raise InputError(f"cannot rebuild the object in {file}; upgrade mpigossip")


def _holds(folder: Path, names: Keywords) -> bool:
    """Whether every one of these paths exists, if it starts from the folder."""
    return all((folder / os.path.expanduser(name)).exists() for name in names)


def _inside(value: Any) -> Any:
    """Rewrites the paths in a value, so that they stay inside the folder of copies.

    A `_` takes the place of `..` and of a leading `~`, and goes before a leading `/`. A path may
    also begin after `=`, `,` or `;`. So /data/a.csv becomes _/data/a.csv, and ../a.csv becomes
    _/a.csv.
    """
    if isinstance(value, str):
        return re.sub(r"\.\.(?=/)|(?<![^=,;])~?(?=/)", "_", value)
    if isinstance(value, dict):
        return {_inside(key): _inside(item) for key, item in value.items()}
    return list(map(_inside, value)) if isinstance(value, list) else value


def _texts(keywords: Keywords) -> Iterator[tuple[str, str]]:
    """Every text that an option or a parameter has anywhere in the study, with its name."""
    vary, tune = keywords.get("vary", {}), keywords.get("tune", {})
    tables = [keywords_at(point, keywords) for point in combinations(vary)]
    tables += [{key: value} for key, values in (vary | tune).items() for value in values]
    for entry in parse_entries(keywords["methods"]) if "methods" in keywords else ():
        tables += [{"method": entry.method}, entry.own, entry.params]
    for table in [*tables, keywords.get("params", {})]:
        for name, text in table.items():
            if isinstance(text, str | os.PathLike) and name not in _OF_THE_JOB:
                yield name, os.fspath(text)


def _code_origins(keywords: Keywords) -> Iterator[str]:
    """The files and modules whose code the study would run. None of it runs here."""
    for name, text in dict.fromkeys(_texts(keywords)):
        code = name_or_code(name, text, {}) if name in _CODE else None
        if isinstance(code, UserCode):
            origin = text.rpartition(":")[0]
            lacks_suffix = not origin.endswith(".py") and os.sep not in origin
            yield f"{origin}.py" if code.source is not None and lacks_suffix else origin


def _input_files(keywords: Keywords) -> dict[str, Path]:
    """The files that the study reads, by their names as they were written.

    Any text among its options counts as one if a file of that name exists.
    """
    names = [*(text for _, text in _texts(keywords)), *_code_origins(keywords)]
    paths = {name: os.path.expanduser(name) for name in names}
    return {name: Path(path) for name, path in paths.items() if os.path.isfile(path)}


def _identity(origin: str) -> str:
    """The true path of a file, or the name of an installed module."""
    path = os.path.expanduser(origin)
    return os.path.realpath(path) if os.path.isfile(path) else path


def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "networkx", "mpi4py")}
    return {"mpigossip": __version__, "python": platform.python_version()} | packages


_FORMAT = 1  # of the .npz files that `_pack` writes
_GRAPHS = ("Graph", "DiGraph", "MultiGraph", "MultiDiGraph")


def _pack(value: object) -> bytes:
    """An .npz file of Python's arrays, graphs or tables. Raises TypeError for anything else.

    The file's `tree` is JSON, so no pickle is needed. In it, a list begins with the name of a kind,
    and an array is the name of another member of the file.
    """
    arrays: dict[str, Any] = {}

    def tree(item: Any) -> object:
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, str | int | float | None):
            return item
        if type(item) is np.ndarray and item.dtype.kind in "biufU":
            arrays[name := f"array_{len(arrays)}"] = item
            return ["array", name]
        kind, *parts = _take_apart(item)
        return [kind, *map(tree, parts)]

    text, file = json.dumps(tree(value)), io.BytesIO()
    np.savez(file, format=_FORMAT, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def _take_apart(item: Any) -> tuple[Any, ...]:
    """The name of an object's kind, and then the arguments from which `_MAKERS` rebuilds it."""
    match item:
        case nx.Graph():
            kind = _GRAPHS[item.is_directed() + 2 * item.is_multigraph()]
            return "networkx", kind, item.graph, [*item.nodes(data=True)], [*item.edges(data=True)]
        case pd.RangeIndex():
            return "range", item.start, item.stop, item.step, item.name
        case pd.Index():
            return "index", item.tolist(), item.name
        case pd.Series():
            return "series", item.to_numpy(), item.index, item.name
        case pd.DataFrame():
            return (
                "frame",
                [cells.to_numpy() for _, cells in item.items()],
                item.index,
                item.columns,
            )
        case np.ma.MaskedArray():
            return "masked", item.data, np.ma.getmaskarray(item)
        case np.ndarray() if item.dtype == object:
            return "objects", item.ravel().tolist(), item.shape
        case _ if sparse.issparse(item):
            entries = item.tocoo()
            return "sparse", entries.data, entries.row, entries.col, entries.shape
        case _ if type(item) in REGRESSIONS.values():
            X = item.features[:, :-1] if item.intercept else item.features
            return "regression", item.name, X, item.targets, item.l2, item.split, item.intercept
        case _ if hasattr(item, "__array__") and np.asarray(item).dtype.kind in "biufU":
            return "same", np.asarray(item)
        case Mapping() if not isinstance(item, nx.reportviews.OutEdgeView):
            return "dict", *item.items()
        case Collection() if not isinstance(item, bytes | np.ndarray):
            return "tuple" if isinstance(item, tuple) else "list", *item
    raise TypeError(f"a {type(item).__name__} cannot be saved")


def _networkx(kind: str, attributes: Any, nodes: Any, edges: Any) -> object:
    graph = getattr(nx, _GRAPHS[_GRAPHS.index(kind)])()
    graph.graph.update(attributes)
    graph.update(edges, nodes)
    return graph


_MAKERS: dict[str, Any] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "same": np.asarray,
    "masked": np.ma.MaskedArray,
    "objects": lambda items, shape: np.fromiter(items, object).reshape(shape),
    "range": lambda *ends: pd.RangeIndex(*ends[:3], name=ends[3]),
    "index": lambda labels, name: pd.Index(labels, name=name),
    "series": lambda cells, index, name: pd.Series(cells, index, name=name),
    "frame": lambda cells, index, names: pd.DataFrame(dict(enumerate(cells)), index).set_axis(
        names, axis=1
    ),
    "networkx": _networkx,
    "sparse": lambda entries, i, j, shape: sparse.coo_array((entries, (i, j)), shape),
    "regression": lambda name, *arguments: REGRESSIONS[name](*arguments),
}
