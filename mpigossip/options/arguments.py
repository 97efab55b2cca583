"""What a user's object was made with, for its result, its checkpoint and the other ranks."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpigossip.options.checks import Parameters, as_plain, is_plain

_RECORD = "_mpigossip_arguments"


class Digest(str):
    """Stands for an argument that is not plain. Equal arguments have equal digests."""


class _Argument(NamedTuple):
    given: object
    kept: object  # under the same name, as the constructor left it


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
        vars(self)[_RECORD] = {
            name: _Argument(value, _summary(getattr(self, name, None)))
            for name, value in given.items()
        }

    return construct


def kept_arguments(instance: object) -> Parameters:
    """The attributes that have the names of its constructor's parameters."""
    names = inspect.signature(type(instance)).parameters
    return {name: _summary(getattr(instance, name)) for name in names if hasattr(instance, name)}


def arguments_of(instance: object) -> Parameters:
    """What it was given, but for the plain attributes that have been changed since."""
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
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name) and repr(ours.get(name)) != repr(theirs.get(name)):
            return name
    return None
