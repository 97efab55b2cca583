"""An input file: its bytes, unpacked within limits, and the messages about it."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.normalise import fold
from mpigossip.problem.readers import foreign
from mpigossip.problem.readers.decoding import clean_text
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import Caution, InputError
from mpigossip.support.memory import format_bytes, require_graph_fits, require_memory

# A packed file may expand to the larger of these. Real edge lists expand about fourfold.
EXPANDED_BYTES = 256_000_000
EXPANSION_RATIO = 100
# Peak use while parsing, for each byte of a file.
PARSING_FACTOR = 8

_UNPACKERS: dict[tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


class Origin:
    """A file or a Python object that is being read, and the notes made on the way."""

    def __init__(self, name: str, *, keep_direction: bool = False) -> None:
        self.name = name
        self.keep_direction = keep_direction
        # Set where the user named the format, which settles what would be a doubt.
        self.format_is_given = False
        self.notes: list[str] = []

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {problem}")

    def note(self, remark: str, *, harmless: bool = False) -> None:
        """A note is a Caution, unless it is `harmless`: it cannot change the answer."""
        if (note := f"{self.name}: {remark}") not in self.notes:
            self.notes.append(note if harmless else Caution(note))

    @contextmanager
    def notes_set_aside(self) -> Iterator[list[str]]:
        """For a trial reading: the notes made in the block go to a list of their own."""
        kept, self.notes = self.notes, []
        try:
            yield self.notes
        finally:
            self.notes = kept

    @contextmanager
    def parsing_as(self, kind: str) -> Iterator[None]:
        """Libraries raise every sort of exception on a damaged file."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise self.error(
                f"cannot be read as {kind} ({error or type(error).__name__}); "
                "it may be damaged or cut short, so save or fetch it again"
            ) from None

    def fold(
        self,
        size: int,
        pairs: Array,
        labels: Array | None = None,
        weights: Floats | None = None,
        *,
        directed: Array | bool | None = None,
    ) -> Graph:
        """The graph of these pairs of nodes, as `normalise.fold` makes it."""
        if size == 0:
            raise self.error("the graph has no nodes; check that it is the right one")
        require_graph_fits(size, len(pairs), self.name)
        if weights is not None and (zeros := np.count_nonzero(weights == 0)):
            self.note(f"{zeros:,} of the links weigh 0, and are edges all the same")
        pairs, keep = pairs.reshape(-1, 2), self.keep_direction
        return fold(self.name, size, pairs, labels, weights, directed=directed, keep_direction=keep)


class Source(Origin):
    def __init__(
        self, path: str | os.PathLike[str], encoding: str | None = None, radius: float | None = None
    ) -> None:
        super().__init__(os.fspath(path))
        self.encoding = encoding
        self.radius = radius
        suffixes = [suffix.lower() for suffix in PurePath(self.name).suffixes]
        self.suffix = next((s for s in reversed(suffixes) if s not in _PACKED_SUFFIXES), "")
        self.data = self._unpacked(self._stored())

    @cached_property
    def text(self) -> bytes:
        """The content as UTF-8, with \\n for every line end."""
        try:
            text, note = clean_text(self.data, self.encoding)
        except UnicodeError as error:
            raise self.error(*error.args) from None
        if note:
            self.note(note)
        if not text or text.isspace():
            raise self.error("the file is empty; save or export it again")
        return text

    def line_at(self, offset: int) -> int:
        return self.text.count(b"\n", 0, offset) + 1

    def require_modest_expansion(self, packed: int, expanded: int) -> None:
        limit = max(EXPANDED_BYTES, EXPANSION_RATIO * packed)
        if expanded > limit:
            raise self.error(
                f"it expands past the limit of {format_bytes(limit)} (the larger of "
                f"{format_bytes(EXPANDED_BYTES)} and {EXPANSION_RATIO} times its size); "
                "if you trust it, pass it uncompressed"
            )

    def open_zip(self) -> zipfile.ZipFile:
        with self.parsing_as("a zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(self.data))
        members = archive.infolist()
        self.require_modest_expansion(len(self.data), sum(item.file_size for item in members))
        if not all(item.filename.endswith(".npy") for item in members):
            raise self.error(
                "this is a zip archive or a spreadsheet workbook; "
                "unpack it, or save the sheet as CSV, and pass that file"
            )
        return archive

    def _stored(self) -> bytes:
        try:
            with open(self.name, "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                self._require_room(size)
                # One read spares a copy. A pipe has no size, and comes in chunks.
                return b"".join([stream.read(size), *self._chunks(stream)])
        except InputError:
            raise
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be read ({reason}); check the path") from None

    def _unpacked(self, data: bytes) -> bytes:
        for magic, unpack in _UNPACKERS.items():
            if data.startswith(magic):
                with self.parsing_as("a compressed file"), unpack(io.BytesIO(data)) as stream:
                    data = b"".join(self._chunks(stream, packed=len(data)))
        if what := foreign.describe(foreign.FILES, "", data):
            raise self.error(what)
        return data

    def _chunks(self, stream: io.BufferedIOBase, packed: int = 0) -> Iterator[bytes]:
        total = 0
        while chunk := stream.read(1 << 24):
            total += len(chunk)
            if packed:
                self.require_modest_expansion(packed, total)
            self._require_room(total)
            yield chunk

    def _require_room(self, size: int) -> None:
        require_memory(size * PARSING_FACTOR, f"reading {self.name}", "use a smaller file")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Keep libraries' warnings in, and turn exhaustion into a message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise InputError(f"{name}: ran out of memory while reading; use smaller input") from None
    except RecursionError:
        raise InputError(f"{name}: nested too deeply to read; flatten it") from None


def shown(value: object) -> str:
    """A piece of input, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
