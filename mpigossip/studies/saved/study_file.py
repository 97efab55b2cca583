"""study.toml holds a study's options as Python's keywords, and what it takes to run them again."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from mpigossip.methods.contenders import entries_of, parse_entry
from mpigossip.options.lists import lists_by_key
from mpigossip.options.request import options_of
from mpigossip.options.rows import Keywords
from mpigossip.options.user_code import UserCode, name_or_code
from mpigossip.studies.points import combinations, keywords_at
from mpigossip.support.version import __version__

STUDY_FILE = "study.toml"
FILE_FORMAT = 1
# These say how one job runs a study, and not what the study is.
OF_THE_JOB = ("out", "resume", "spread", "allow")
CODE = ("method", "sampler", "objective")
_PACKAGES = ("numpy", "scipy", "networkx", "mpi4py")


@dataclass(frozen=True)
class Provenance:
    """The keys of the file that are no options."""

    file_format: int = FILE_FORMAT
    command: str = "compare"
    directory: str = ""  # that its paths start from, as seen from the file
    from_python: list[str] = field(default_factory=list)  # the options that no file can hold
    inputs: dict[str, str] = field(default_factory=dict)  # the SHA-256 of each file that is read
    saved: dict[str, str] = field(default_factory=dict)  # the same, of Python's objects beside it
    versions: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class SavedStudy:
    command: str
    keywords: Keywords
    directory: str  # to run it in
    notes: list[str]


@contextmanager
def working_in(directory: str) -> Iterator[None]:
    """A study's paths stay as they were written, since they are also the names in its rows."""
    before = os.getcwd()
    os.chdir(directory if os.path.isdir(directory) else before)
    try:
        yield
    finally:
        os.chdir(before)


def saved_name(keyword: str) -> str:
    return f"saved_{keyword}.npz"


def versions() -> dict[str, str]:
    from importlib import metadata

    found = {"mpigossip": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def by_first_keyword(command: str, keywords: Keywords) -> Keywords:
    """Those that have a value, with one name for each option."""
    first = {other: name for name, row in options_of(command).items() for other in row.keywords}
    return {first.get(name, name): value for name, value in keywords.items() if value is not None}


def _texts(keywords: Keywords) -> Iterator[tuple[str, str]]:
    """Every text that an option has anywhere in the study, with the option's name."""
    vary, tune = (lists_by_key(name, keywords.get(name, ())) for name in ("vary", "tune"))
    pairs: list[tuple[str, object]] = [
        (key, value) for key, values in (*vary.items(), *tune.items()) for value in values
    ]
    for point in combinations(vary):
        pairs += keywords_at(point, keywords).items()
    for entry in entries_of(keywords["methods"]) if "methods" in keywords else ():
        method, own = parse_entry(entry)
        pairs += [("method", method), *own.items()]
    texts = ((name, os.fspath(text)) for name, text in pairs if isinstance(text, str | os.PathLike))
    return iter(dict.fromkeys(texts))


def code_origins(keywords: Keywords) -> list[str]:
    """The files and modules whose code the study would run. None of it runs here."""
    origins = []
    for name, text in _texts(keywords):
        code = name_or_code(name, text, {}) if name in CODE else None
        if isinstance(code, UserCode) and code.spec:
            origin = code.spec.rpartition(":")[0]
            lacks_suffix = not origin.endswith(".py") and os.sep not in origin
            origins.append(f"{origin}.py" if code.source is not None and lacks_suffix else origin)
    return list(dict.fromkeys(origins))


def input_files(keywords: Keywords) -> list[str]:
    texts = [text for name, text in _texts(keywords) if name not in OF_THE_JOB]
    texts += code_origins(keywords)
    return [text for text in dict.fromkeys(texts) if os.path.isfile(os.path.expanduser(text))]
