"""A user's own method, sampler or objective: how a rank finds it, and what it was made with."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpigossip.options.checks import Parameters, as_plain, is_plain
from mpigossip.options.rows import Keywords
from mpigossip.support.errors import InputError, option

Place = tuple[str, int | None]  # an option's name, and an index if it is a list

_imports: list[None] = []  # an entry for each user's file that is being run


class UserCode(str):
    """The name of a user's class or function, with the way to find it.

    On the command line that is a `spec`, FILE.py:NAME or module:NAME, with the file's `source`.
    In Python it is the `place` of an object among the options that each rank was given.
    """

    spec: str | None = None
    source: bytes | None = None
    place: Place = ("", None)
    instance_params: Parameters | None = None  # None unless it is an object, ready made

    def find_in(self, options: Keywords) -> Any:
        """This rank's own object, or None if it was given none."""
        return _objects_in(options).get(self.place)


def _objects_in(options: Keywords) -> dict[Place, Any]:
    """What the options hold besides names, with each entry of `methods` by itself."""
    found: dict[Place, Any] = {(name, None): value for name, value in options.items()}
    if isinstance(listed := options.get("methods"), list | tuple):
        for index, entry in enumerate(listed):
            found["methods", index] = entry.get("method") if isinstance(entry, Mapping) else entry
    return {place: value for place, value in found.items() if not isinstance(value, str)}


def name_or_code(name: str, value: Any, options: Keywords) -> str:
    """A built-in's name as it is, and anything else as UserCode."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, UserCode):
        return value
    if isinstance(value, str):
        is_spec = value.endswith(".py") or (":" in value and not value.endswith(".npz"))
        return _from_spec(name, value) if is_spec else value
    if not (callable(value) or hasattr(value, "step") or hasattr(value, "gradient")):
        raise InputError(f"there is no {name} {value!r}; give a name, or a {name} of your own")
    code = UserCode(getattr(value, "__name__", type(value).__name__))
    code.place = (name, None)
    for place, found in _objects_in(options).items():
        if place[0] == "methods" and found is value:
            code.place = place
    if name == "method" and not isinstance(value, type):
        code.instance_params = plain_only(arguments_of(value))
    return code


def _from_spec(name: str, spec: str) -> UserCode:
    """Parses FILE.py:NAME or module:NAME. A file is read and checked for syntax, but not run."""
    origin, _, attribute = spec.rpartition(":")
    if not (origin and attribute.isidentifier()):
        kind = "function" if name == "sampler" else "class"
        raise InputError(f"{option(name, spec)} names no {kind}; write FILE.py:NAME or module:NAME")
    code = UserCode(attribute)
    code.spec = spec
    is_file = origin.endswith(".py") or os.sep in origin
    path = origin if is_file else f"{origin}.py"
    if is_file or os.path.isfile(path):
        try:
            with open(os.path.expanduser(path), "rb") as stream:
                code.source = stream.read()
            compile(code.source, path, "exec")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check the name") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{path} is not valid Python: {error}; correct it") from None
    return code


@contextmanager
def importing() -> Iterator[None]:
    """The block in which a user's file is run, to find its method or sampler."""
    _imports.append(None)
    try:
        yield
    finally:
        _imports.pop()


def require_not_importing() -> None:
    if _imports:
        raise InputError(
            "the file of your method or sampler starts a run of its own when it is imported; put "
            'that call under `if __name__ == "__main__":`'
        )


# The attribute in which `recording` leaves a constructor's arguments.
_RECORD = "_mpigossip_arguments"


class Digest(str):
    """Stands for an argument that is not *plain*, as numbers, texts and lists of them are.

    Equal arguments have equal digests.
    """


def _summary(value: Any, depth: int = 4) -> object:
    """The value itself if it is plain, and otherwise its Digest."""
    if is_plain(plain := as_plain(value)):
        return plain
    import hashlib  # which most runs never need, and every rank would pay for

    parts: list[object] = [getattr(value, "__qualname__", type(value).__name__)]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        parts += [value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()]
    elif isinstance(value, Mapping) and depth:
        parts += sorted((str(key), repr(_summary(item, depth - 1))) for key, item in value.items())
    elif isinstance(value, list | tuple) and value and depth:
        parts += [_summary(item, depth - 1) for item in value]
    return Digest(f"<{parts[0]} {hashlib.sha256(repr(parts).encode()).hexdigest()[:12]}>")


def recording(constructor: Callable[..., None]) -> Callable[..., None]:
    """An `__init__` that notes its arguments, since it may rename or transform them."""

    @functools.wraps(constructor)
    def construct(self: object, /, *positional: Any, **named: Any) -> None:
        constructor(self, *positional, **named)
        if type(self).__init__ is not construct:  # a subclass has called it
            return
        signature = inspect.signature(constructor)
        bound = signature.bind(self, *positional, **named)
        bound.apply_defaults()
        given: Parameters = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                given |= {key: _summary(item) for key, item in value.items()}
            elif kind in (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.POSITIONAL_ONLY):
                given[name] = Digest(_summary(value))  # no parameter can set it by name
            else:
                given[name] = _summary(value)
        # Each argument, with what the constructor has left under its name.
        vars(self)[_RECORD] = {
            name: (value, _summary(getattr(self, name, None))) for name, value in given.items()
        }

    return construct


def kept_arguments(instance: object) -> Parameters:
    """The attributes that have the names of its constructor's parameters."""
    names = inspect.signature(type(instance)).parameters
    return {name: _summary(getattr(instance, name)) for name in names if hasattr(instance, name)}


def arguments_of(instance: object) -> Parameters:
    """The arguments that the object was made with, by name.

    If the attribute of that name has since been set to another plain value, that value counts.
    """
    if not hasattr(instance, _RECORD):  # a dataclass, or a class with no constructor
        return kept_arguments(instance)
    found = {}
    for name, (given, kept) in vars(instance)[_RECORD].items():
        now = _summary(getattr(instance, name, None))
        is_changed = repr(now) != repr(kept) and not isinstance(now, Digest)
        found[name] = now if is_changed else given
    return found


def plain_only(arguments: Parameters) -> Parameters:
    return {name: value for name, value in arguments.items() if not isinstance(value, Digest)}


def first_difference(ours: Parameters, theirs: Parameters) -> str | None:
    """The first name whose values differ, or None. Values with one repr, as NaNs, are alike."""
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name) and repr(ours.get(name)) != repr(theirs.get(name)):
            return name
    return None
