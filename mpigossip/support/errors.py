"""How bad and doubtful input is reported, and how a message names an option."""

import contextlib
import os
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_on_command_line = False
_USERS_MARK = "_raised_by_the_users_code"  # the attribute that `users_fault` sets on an exception


class InputError(ValueError):
    """Bad input or environment. The message names the cause and the cure.

    If a run finished and only its files could not be written, `result` holds its Result.
    """

    result: Any = None


class InputWarning(UserWarning):
    """Something in the input was guessed or dropped, in a way that may change the answer."""


class Caution(str):
    """A note that may change the answer. Python callers get it as an InputWarning too."""


@contextmanager
def naming_flags() -> Iterator[None]:
    """Inside this block, `option` writes command-line flags in place of Python keywords."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before


def flag(name: str) -> str:
    """The flag of a keyword. Only `params` differs, as each --param gives one of them."""
    return "--" + ("param" if name == "params" else name.replace("_", "-"))


def option(name: str, value: object = None) -> str:
    """An option as this user would write it: `tau=99` in Python, `--tau 99` on the command line.

    A value in capitals, such as "DIR", is a placeholder. Call this when the message is made,
    never at import.
    """
    if value is None or (value is True and _on_command_line):
        return flag(name) if _on_command_line else name
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    text = f"{value:.15g}" if isinstance(value, float) else str(value)
    if isinstance(value, dict) and _on_command_line:
        return " ".join(option(name, f"{key}={item}") for key, item in value.items())
    if isinstance(value, str) and not (value.isupper() and value.isidentifier()):
        text = shlex.quote(value) if _on_command_line else repr(str(value))
    return f"{flag(name)} {text}" if _on_command_line else f"{name}={text}"


def resume_command(folder: str) -> str:
    """How this user would continue from the checkpoint in a folder."""
    return option("resume", folder) if _on_command_line else f"resume({folder!r})"


@contextmanager
def users_code(rank: int) -> Iterator[None]:
    """Marks an exception from inside the block as the user's, and says on which rank it was."""
    try:
        yield
    except Exception as error:
        is_new = not isinstance(error, InputError) and not hasattr(error, _USERS_MARK)
        if is_new and sys.version_info >= (3, 11):
            error.add_note(f"raised by your code on rank {rank}")
        users_fault(error)
        raise


def users_fault(error: Exception) -> Exception:
    """Marks the error as caused by a user's code, so that a study can go on without that code."""
    setattr(error, _USERS_MARK, True)
    return error


def is_users_fault(error: BaseException) -> bool:
    return hasattr(error, _USERS_MARK) and not isinstance(error, TimeoutError)


def describe_failure(error: BaseException, rank: int) -> str:
    """What a rank prints when it fails. An error in a user's code shows only the user's frames."""
    if isinstance(error, InputError):
        return f"mpigossip: error: {error}"
    if isinstance(error, MemoryError):
        return (
            f"mpigossip: error: rank {rank} ran out of memory ({str(error) or 'MemoryError'}); use "
            "a smaller problem, more hosts, or a higher memory limit"
        )
    import traceback

    report = traceback.TracebackException.from_exception(error)
    if hasattr(error, _USERS_MARK):
        ours = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    return f"{''.join(report.format())}mpigossip: rank {rank} failed: {error!r}"


def tell(message: str) -> None:
    print(f"mpigossip: {message}", file=sys.stderr, flush=True)


def announce(notes: Iterable[str], verbose: bool) -> None:
    """Prints the notes if `verbose`. A Python caller is also warned of each Caution."""
    for note in notes:
        if verbose:
            tell(f"note: {note}")
        if isinstance(note, Caution) and not _on_command_line:
            warnings.warn(str(note), InputWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The `stacklevel` at which a warning points to the first caller outside mpigossip."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals["__name__"].startswith(("mpigossip.", "contextlib")):
        frame, level = frame.f_back, level + 1
    return level
