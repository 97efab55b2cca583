"""A user's own method, sampler or objective, described so that every rank can find it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpigossip.options.arguments import arguments_of, plain_only
from mpigossip.options.checks import Parameters
from mpigossip.options.rows import Keywords
from mpigossip.support.errors import InputError, option

_imports: list[None] = []  # an entry for each user's file that is being run


class UserCode(str):
    """The name of a user's class or function, with the way to find it.

    On the command line that is a `spec`, FILE.py:NAME or module:NAME, with the file's `source`.
    In Python it is the `place` of an object among the options that each rank was given.
    """

    spec: str | None = None
    source: bytes | None = None
    place: tuple[str, int | None] = ("", None)
    instance_params: Parameters | None = None  # None unless it is an object, ready made

    def find_in(self, options: Keywords) -> Any:
        """This rank's own object, or None if it was given none."""
        name, index = self.place
        found = options.get(name)
        if index is not None:
            found = found[index] if isinstance(found, list | tuple) and index < len(found) else None
        found = found.get("method") if isinstance(found, Mapping) else found
        return None if isinstance(found, str) else found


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
    listed = options.get("methods")
    for index in range(len(listed) if isinstance(listed, list | tuple) else 0):
        probe = UserCode()
        probe.place = ("methods", index)
        if probe.find_in(options) is value:
            code.place = probe.place
    if name == "method" and not isinstance(value, type):
        code.instance_params = plain_only(arguments_of(value))
    return code


def _from_spec(name: str, spec: str) -> UserCode:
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
