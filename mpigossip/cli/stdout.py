"""A stdout whose failure cannot cost the user a result."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stdout:
    """Stands in for sys.stdout. A failed write is only noted, so the job still saves its files."""

    def __init__(self) -> None:
        self._stream = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._keeping_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._keeping_failure():
            self._stream.flush()

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            # Python flushes once more at exit, and would print the error again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
