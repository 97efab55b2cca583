"""Files that are written whole or not at all, in folders that are checked before the work."""

import csv
import fcntl
import json
import math
import os
import re
import struct
import tempfile
import time
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mpigossip.support import arrays
from mpigossip.support.arrays import Array, Stream, blocks
from mpigossip.support.errors import InputError, option, tell

PARTIAL = ".part"
# The glob for the files that `atomic` writes before it gives them their names.
_PARTIAL_FILES = f".*.{'[0-9a-f]' * 8}{PARTIAL}"
# Present while a job writes a folder. It lists the files that are of use only together.
UNFINISHED = "unfinished.json"
_UNFINISHED_FORMAT = 1
_ABANDONED_SECONDS = 60  # a job that is still writing a file touches it more often than this
Writer = Callable[[Path], None]  # writes one file, at the path that it is given


@contextmanager
def atomic(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Opens a temporary file that replaces `path` once the block ends well and it is on disk."""
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}{PARTIAL}")
    mode, encoding, newline = ("xb", None, None) if binary else ("x", "utf-8", "")
    try:
        with open(partial, mode, encoding=encoding, newline=newline) as stream:
            _lock(stream)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            os.replace(partial, path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; free some space, or choose "
            "another folder"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def claim_folder(folder: str | Path, names: Iterable[str], keyword: str, cure: str = "") -> None:
    """Makes the folder, and checks that these files can be written there and replace nothing.

    `keyword` is the option that named the folder. What a killed job left half written is removed.
    """
    named, folder = option(keyword, folder), Path(folder)
    remove_partial(folder)
    begun = _abandoned_files(folder)
    # If the last of a stopped job's files exists, all of them were finished, and they stay.
    unusable = begun if begun and not begun[-1].exists() else []
    for name in names:
        if os.path.lexists(folder / name) and folder / name not in unusable:
            raise InputError(
                f"{named} already holds {name} from an earlier run; "
                f"{cure}choose another folder, or move that one away"
            )
    if unusable:
        tell(f"note: an earlier job was stopped while it wrote {folder}; its files are removed")
    try:
        for file in [*unusable, folder / UNFINISHED] if begun else []:
            file.unlink(missing_ok=True)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"room")
    except OSError as error:
        why = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{named} cannot be written to: {why}; choose another folder") from None


def write_files(
    folder: str | Path,
    writers: Mapping[str, Writer],
    extras: Mapping[str, Writer] = {},
    owner: Mapping[str, object] = {},
) -> Path:
    """Writes in order, and returns where. If another job has filled the folder, both are kept.

    If the job is stopped before the last of `writers` is done, the next `claim_folder` removes
    their files. If it is stopped among the `extras`, all is kept. `owner` is added to UNFINISHED.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(os.path.lexists(folder / name) for name in (*writers, *extras, UNFINISHED)):
            taken, folder = folder, Path(tempfile.mkdtemp(prefix="run-", dir=folder))
            tell(f"{taken} has been taken; writing to {folder}")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; choose another") from None
    marker = folder / UNFINISHED
    json_writer({"format": _UNFINISHED_FORMAT, "files": list(writers), **owner})(marker)
    with open(marker, "r+b") as held:
        _lock(held)
        for name, write in {**writers, **extras}.items():
            write(folder / name)
        marker.unlink(missing_ok=True)
    return folder


def _abandoned_files(folder: Path) -> list[Path]:
    """The files that a job set out to write here, if it was stopped before it had finished."""
    unreadable = suppress(OSError, ValueError, KeyError, TypeError)
    with unreadable, open(folder / UNFINISHED, "r+b") as marker:
        if _is_abandoned(marker) and not any(folder.glob(_PARTIAL_FILES)):
            return [folder / os.path.basename(name) for name in json.load(marker)["files"]]
    return []


def remove_partial(folder: str | Path) -> None:
    """Removes the files that `atomic` began and no living job is writing."""
    with suppress(OSError):
        for leftover in Path(folder).glob(_PARTIAL_FILES):
            with suppress(OSError), open(leftover, "r+b") as stream:
                if _is_abandoned(stream):
                    leftover.unlink()


def _lock(stream: IO[Any]) -> None:
    with suppress(OSError):  # not every file system has locks
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_abandoned(stream: IO[bytes]) -> bool:
    """A writer holds a lock until it dies. Where there are no locks, the file's age must tell."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return time.time() - os.fstat(stream.fileno()).st_mtime > _ABANDONED_SECONDS
    return True


def strict_json(value: Any) -> str:
    """JSON has no infinity and no NaN: those become null."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            item = item.tolist()
        if isinstance(item, Mapping):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, allow_nan=False)


def json_writer(value: Any) -> Writer:
    def write(path: Path) -> None:
        with atomic(path) as stream:
            stream.write(strict_json(value) + "\n")

    return write


def csv_writer(columns: Mapping[str, Array | Iterable[object]]) -> Writer:
    """`columns` maps each heading to its cells. None is written as an empty cell."""

    def write(path: Path) -> None:
        cells = [c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values()]
        with atomic(path) as stream:
            table = csv.writer(stream, lineterminator="\n")
            table.writerow(map(spreadsheet_safe, columns))  # a metric may have any name
            for row in zip(*cells, strict=True):
                table.writerow(spreadsheet_safe(c) if isinstance(c, str) else c for c in row)

    return write


def spreadsheet_safe(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell that starts as a formula does."""
    return f"'{text}" if re.match(r"\s*[=+\-@＝＋－＠']|[\t\r\n]|\s*$", text) else text


def write_values(stream: IO[str], labels: Array, values: Array) -> None:
    """values.csv: a header and a row for each node. Each number reads back to the same float."""
    width = math.prod(values.shape[1:])
    names = ["value"] if width == 1 else [f"value_{column + 1}" for column in range(width)]
    stream.write(",".join(["node", *names]) + "\n")
    step = max((1 << 16) // width, 1)  # rows that are formatted at once
    for start in range(0, len(labels), step):
        cells = labels[start : start + step].tolist()
        if labels.dtype.kind not in "iu":
            cells = [_quoted(str(label)) for label in cells]
        block = np.empty((len(cells), 1 + width), object)
        block[:, 0], block[:, 1:] = cells, values[start : start + step].reshape(-1, width)
        stream.write(("%s" + ",%r" * width + "\n") * len(cells) % tuple(block.ravel()))


def _quoted(label: str) -> str:
    if re.fullmatch(r"\w[\w.\-]*", label):
        return label
    return '"' + spreadsheet_safe(label).replace('"', '""') + '"'


def npz_writer(arrays: Mapping[str, Array | Stream]) -> Writer:
    """Writes what np.savez would, but takes streams too."""

    def write(path: Path) -> None:
        with atomic(path, binary=True) as stream, zipfile.ZipFile(stream, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    if not isinstance(array, Stream):
                        npy.write_array(member, np.asarray(array), allow_pickle=False)
                        continue
                    header = {
                        "descr": array.dtype.str,
                        "fortran_order": False,
                        "shape": array.shape,
                    }
                    npy.write_array_header_1_0(member, header)
                    for block in blocks(array):
                        member.write(block.tobytes())

    return write


def _stream_of(path: str | Path, member: zipfile.ZipInfo) -> Stream | None:
    """A large array of numbers in an archive, as a stream. It outlives the file's replacement."""
    if member.compress_type != zipfile.ZIP_STORED or member.file_size <= arrays.BLOCK_BYTES:
        return None
    with open(path, "rb") as file:
        file.seek(member.header_offset + 26)  # the lengths of its name and extra field
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
        if npy.read_magic(file) != (1, 0):
            return None
        shape, by_columns, dtype = npy.read_array_header_1_0(file)
        origin, width = file.tell(), math.prod(shape[1:])
    if by_columns or not shape or dtype.kind not in "biuf":
        return None
    if member.file_size < shape[0] * width * dtype.itemsize:
        raise ValueError(f"{member.filename} is shorter than its header says")
    kept = open(path, "rb")  # noqa: SIM115

    def read(start: int, stop: int) -> Array:
        kept.seek(origin + start * width * dtype.itemsize)
        return np.fromfile(kept, dtype, (stop - start) * width).reshape(stop - start, *shape[1:])

    weakref.finalize(read, kept.close)
    return Stream(shape, dtype, read)


def read_npz(path: str | Path, what: str, cure: str, streamed: bool = False) -> dict[str, Any]:
    """The arrays of an archive, by name. If `streamed`, the large ones stay in the file.

    An error calls the file `what`, and suggests the `cure` if it is damaged.
    """
    try:
        with open(path, "rb") as stream:
            if stream.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            stream.seek(0)
            with np.load(stream, allow_pickle=False) as archive:
                members = zip(archive.files, archive.zip.infolist(), strict=True)
                return {
                    name: (streamed and _stream_of(path, member)) or np.asarray(archive[name])
                    for name, member in members
                }
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}; check the name") from None
    except MemoryError as error:
        raise InputError(
            f"{what} {path} does not fit in memory ({error}); raise the limit or, if the file is "
            f"corrupted, {cure}"
        ) from None
    except Exception as error:  # a damaged archive fails in zipfile, zlib or numpy, in many ways
        raise InputError(f"{what} {path} is truncated or corrupted ({error}); {cure}") from None
