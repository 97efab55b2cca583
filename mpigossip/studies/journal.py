"""The trials that have ended, in a file that outlives any signal.

It has a line of JSON for its format, and one for each trial. A study always asks for the same
trials in the same order, so to resume it is to run it again and take the known ones from here.
"""

import base64
import fcntl
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from mpigossip.studies.runner import Trial
from mpigossip.support.errors import InputError

JOURNAL = "journal.jsonl"
_FORMAT = 1
_SECONDS_BETWEEN_SYNCS = 10  # only the loss of the whole machine needs them


class Journal:
    """Holds the file, so that no other job continues the same study, and reads its `trials`.

    `file` must be open in the mode "a+b", with no buffer. `ranks` run each trial.
    """

    def __init__(self, file: IO[bytes], ranks: int) -> None:
        self._file, self._synced = file, time.monotonic()
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another job is writing {file.name}; let it end first") from None
        except OSError:  # not every file system has locks
            pass
        file.seek(0)
        *lines, cut_short = file.read().split(b"\n")
        file.truncate(file.tell() - len(cut_short))
        heading = {"format": _FORMAT, "ranks": ranks}
        if not lines:
            self._write(heading)
        self.trials: dict[str, Trial] = {}
        for number, line in enumerate(lines, 1):
            try:
                fields = json.loads(line)
                if number > 1:
                    key, tables = fields.pop("key"), _tables(fields, _unpack)
                    self.trials[key] = Trial(**fields | tables)
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise InputError(
                    f"line {number} of {file.name} is damaged ({error!r}); delete that line, and "
                    "its trial will run again"
                ) from None
            if number == 1 and fields != heading:
                raise InputError(
                    f"{file.name} begins with {fields}, and this job needs {heading}; launch it on "
                    "as many ranks as before or, for a later format, upgrade mpigossip"
                )

    def add(self, key: str, trial: Trial) -> None:
        fields = trial._asdict()
        self._write({"key": key} | fields | _tables(fields, _pack))

    def _write(self, entry: object) -> None:
        line = f"{json.dumps(entry)}\n".encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file)
                self._synced = time.monotonic()
        except OSError as error:
            cure = "free some space, and resume the study"
            raise InputError(f"cannot write {self._file.name}: {error.strerror}; {cure}") from None


def ran_apart(folder: str) -> bool:
    """Whether each trial in the folder's journal ran on one rank."""
    with suppress(Exception), open(Path(folder, JOURNAL), "rb") as file:
        return bool(json.loads(file.readline())["ranks"] == 1)
    return False


def _tables(fields: dict[str, Any], convert: Any) -> dict[str, Any]:
    """The curve and the traffic of a trial, with each column converted."""
    return {
        table: {name: convert(column) for name, column in fields[table].items()}
        for table in ("curve", "traffic")
        if fields[table]
    }


def _pack(column: Any) -> tuple[str, str]:
    """As bytes, which are exact, and far quicker to write than digits."""
    return column.dtype.str, base64.b64encode(column.tobytes()).decode()


def _unpack(packed: tuple[str, str]) -> Any:
    return np.frombuffer(base64.b64decode(packed[1]), packed[0]).copy()
