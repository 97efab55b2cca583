"""The trials that have ended, in a file that outlives any signal.

It has a line of JSON for its format, and one for each trial. A study always asks for the same
trials in the same order, so to resume it is to run it again and take the known ones from here.
"""

import base64
import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from mpigossip.results.study_summary import Curve
from mpigossip.studies.trial import Trial
from mpigossip.support.errors import InputError

JOURNAL = "journal.jsonl"
_FORMAT = 1
_SECONDS_BETWEEN_SYNCS = 10  # only the loss of the whole machine needs them
_TABLES = ("curve", "traffic")


class Journal:
    """Holds the file, so that no other job continues the same study."""

    def __init__(self, folder: str, ranks: int) -> None:
        """`ranks` run each trial."""
        self._path, self._synced = Path(folder, JOURNAL), time.monotonic()
        self.trials: dict[str, Trial] = {}
        with self._writing():
            self._file = open(self._path, "a+b", buffering=0)  # noqa: SIM115
        try:
            self._lock()
            self._read(ranks)
        except InputError:
            self.close()
            raise

    def _lock(self) -> None:
        with suppress(OSError):  # not every file system has locks
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another job is running the study in {self._path.parent}; let it end first"
                ) from None

    def _read(self, ranks: int) -> None:
        self._file.seek(0)
        *lines, cut_short = self._file.readall().split(b"\n")
        self._file.truncate(self._file.tell() - len(cut_short))
        if not lines:
            return self._write({"format": _FORMAT, "ranks": ranks})
        try:
            heading = json.loads(lines[0])
            if heading["format"] != _FORMAT:
                raise InputError(f"{self._path} has a later format; upgrade mpigossip")
            if heading["ranks"] != ranks:
                raise InputError(
                    f"the trials in {self._path} ran on {heading['ranks']} of the ranks each, and "
                    f"their cost cannot be compared with that on {ranks}; launch it as before"
                )
            for line in lines[1:]:
                fields = json.loads(line)
                key = fields.pop("key")
                self.trials[key] = Trial(
                    **fields | {name: _unpacked(fields[name]) for name in _TABLES}
                )
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"line {len(self.trials) + 2} of {self._path} is damaged ({error!r}); delete that "
                "line, and its trial will run again"
            ) from None

    def add(self, key: str, trial: Trial) -> None:
        tables = {name: _packed(getattr(trial, name)) for name in _TABLES}
        self._write({"key": key, **vars(trial), **tables})

    def close(self) -> None:
        self._file.close()

    def _write(self, entry: object) -> None:
        line = memoryview(f"{json.dumps(entry)}\n".encode())
        with self._writing():
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cure = "free some space, and resume the study"
            raise InputError(f"cannot write {self._path}: {error.strerror}; {cure}") from None


def ran_apart(folder: str) -> bool:
    """Whether each trial in the folder's journal ran on one rank."""
    with (
        suppress(OSError, ValueError, LookupError, TypeError),
        open(Path(folder, JOURNAL), "rb") as file,
    ):
        return bool(json.loads(file.readline())["ranks"] == 1)
    return False


def _packed(table: Curve | None) -> dict[str, tuple[str, str]] | None:
    """As bytes, which are exact, and far quicker to write than digits."""
    if table is None:
        return None
    return {
        name: (column.dtype.str, base64.b64encode(column.tobytes()).decode())
        for name, column in table.items()
    }


def _unpacked(table: dict[str, tuple[str, str]] | None) -> Curve | None:
    if table is None:
        return None
    return {
        name: np.frombuffer(base64.b64decode(text), dtype).copy()
        for name, (dtype, text) in table.items()
    }
