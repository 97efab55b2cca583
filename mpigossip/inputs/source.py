"""One input while it is read: a file's bytes and text, and the notes and errors about it."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpigossip.support.errors import Caution, InputError, option
from mpigossip.support.memory import format_bytes, memory_limit, require_memory
from mpigossip.support.quantities import Measure

# A packed file may expand to the larger of these. Real edge lists expand about fourfold.
EXPANDED_BYTES = 256_000_000
EXPANSION_RATIO = 100
_PARSING_FACTOR = 8  # the peak of memory, for each byte of a file
# The bytes with which each kind of compressed file begins, and the module that unpacks it.
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ\0": lzma}
# The start of a JSON object or array, after any `//` comments and Markdown fences.
JSON_START = rb'\A(?:\s|(?://|```).*\n)*(?:\{\s*["}]|\[\s*(?:[-\d\[{"\]]|NaN|Inf|null))'

# Formats that are recognised but not read. Each key is a pattern for the top of such a file, and
# its value completes the message "this file is …".
_CSV = "save the table as CSV"
_GEPHI = "open it in Gephi, and export it as GraphML"
_FOREIGN_FILES = {
    rb"(?s)\A.{257}ustar[\0 ]": "a tar archive; unpack it and pass the file inside",
    rb"\A(?:7z\xbc|Rar!\x1a|\x28\xb5\x2f\xfd)": "a 7z, RAR or Zstandard archive; unpack it",
    rb"\APAR1\x15": f"Parquet; load it with pandas.read_parquet, and {_CSV}",
    rb"\AARROW1\0": f"Feather; load it with pandas.read_feather, and {_CSV}",
    rb"\A(?:\x80[\x02-\x05]|\([ld]p\d+\r?\n|ccopy_reg\r?\n)": "a pickle, which can run code and is "
    "never loaded; if you trust it, load it in Python, and pass the object or save it as CSV",
    rb"\A\x89HDF": f"HDF5; load it with h5py or pandas.read_hdf, and {_CSV}",
    rb"\AMATLAB 7\.3": "MATLAB 7.3; save it again with save('graph.mat', 'A', '-v7')",
    rb"\A(?:RDX\d\n|X\n\0\0)": "R data; load it in R, and save it with write.csv",
    rb"\A\xd0\xcf\x11\xe0": f"an Excel workbook; {_CSV}",
    rb"\Aversion https://git-lfs": "a Git LFS pointer; fetch its file with `git lfs pull`",
    rb"\A\s*<(?:!doctype )?html": "HTML, perhaps a saved web page; fetch the raw file",
}
# Each of these would otherwise pass for an edge list with odd names.
FOREIGN_GRAPHS = {
    rb"\A\s*<(?:[?!]|[\w:]+(?:/?>\s*<|\s+[\w:]+=))": "XML, but not GraphML or GEXF; convert it",
    rb"^\s*(?:strict\s+)?(?:di)?graph\b[^\n,;]*\s*\{": "Graphviz DOT; convert it with gv2gml",
    rb"\A\s*dl[\s,]+n\w*\s*=?\s*\d": f"UCINET DL; {_GEPHI}",
    rb"^(?:nodedef>|\*(?:node|tie) data|\(tlp\b)": f"GDF, VNA or TLP; {_GEPHI}",
    rb"^\*(?:edges|arcs)\b": "Pajek without `*Vertices COUNT`; add that line",
    rb"^(?:node_coord|edge_weight)_section": "TSPLIB; keep only the coordinates or the matrix",
    rb"\A(?:\d+(?: [^\n]*)?\n)+#\n\d+ \d+": "Trivial Graph Format; keep only the lines below `#`",
    rb"^# Created by Octave": "Octave's text format; save it with `save -v7`",
    rb"^(?:function )?mpc\b.*=": "a MATPOWER case; save mpc.branch(:, 1:2) with writematrix",
    rb"^LEDA\.GRAPH": "LEDA; load it with networkx.read_leda, and save it with write_graphml",
    rb"^\[(?:junctions|pipes)\]": "an EPANET model; keep only the columns Node1 and Node2",
    rb"\A\?SNDlib": "SNDlib's native format; keep only the two nodes of each link",
    rb"^\d+\s+@.*\(\d+\).*->": "a Rocketfuel map; list each router's <neighbours> as `1: 2 3`",
    rb"\A\s*Topology: *\(": "BRITE's format; keep only the 2nd and 3rd columns below `Edges:`",
    rb"\A33D32945": "SteinLib's STP; keep only the `E` lines, without the E",
    rb"^[rpic][suhzr][ae](?: +\d+){3}": "Harwell-Boeing; convert it with scipy.io.hb_read, mmwrite",
}


@dataclass
class Source:
    """A file or a Python object that is being read, and what the options say of it.

    Readers report through it, so that each error and each *note*, a remark for the user on what was
    guessed or dropped, names the input.
    """

    name: str
    notes: list[str]
    is_file: bool
    encoding: str | None = None
    format: str | None = None
    for_links: bool = False  # whether a graph is read for its latencies and bandwidths
    measure: Measure | None = None  # of the values, if they are times or rates
    # `read_table` sets these two: the mark between the cells, and the lines above the header.
    separator: str = ", "
    titles: tuple[str, ...] = ()

    def error(self, problem: str, line: int | None = None) -> InputError:
        where = f", line {line}" if line and self.is_file else ""
        return InputError(f"{self.name}{where}: {problem}")

    def note(self, remark: str, *, harmless: bool = False) -> None:
        """Adds a note, as a Caution. A `harmless` one cannot change the answer, and stays plain."""
        if (note := f"{self.name}: {remark}") not in self.notes:
            self.notes.append(note if harmless else Caution(note))

    @contextmanager
    def parsing_as(self, kind: str, line: int | None = None) -> Iterator[None]:
        """Turns an exception in the block into an InputError: the input is no valid `kind`.

        Libraries raise every sort of exception on a damaged file.
        """
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise self.error(
                f"cannot be read as {kind} ({error}); it may be damaged or cut short, so correct "
                "it, or save or fetch it again",
                getattr(error, "lineno", line),
            ) from None

    def has_suffix(self, suffixes: str) -> bool:
        """`suffixes` is a pattern such as "g6|s6". That of a compression may follow."""
        return bool(re.search(rf"(?i)\.({suffixes})(\.gz|\.bz2|\.xz)?$", self.name))

    def search(self, pattern: bytes) -> re.Match[bytes] | None:
        """Looks near the top of the text, in any case. `^` and `$` are the ends of a line."""
        return re.search(b"(?im)" + pattern, self.text[: 1 << 16])

    @cached_property
    def data(self) -> bytes:
        """The file's bytes, unpacked."""
        room = memory_limit() // _PARSING_FACTOR + 1
        try:
            with open(self.name, "rb") as stream:
                data = stream.read(min(os.path.getsize(self.name) or room, room))  # 0 for a pipe
        except (OSError, ValueError) as error:
            raise self.error(f"cannot be read ({error}); check the path") from None
        self.most_bytes = max(EXPANDED_BYTES, EXPANSION_RATIO * len(data))
        for magic, library in _UNPACKERS.items():
            if re.match(magic, data):
                with self.parsing_as("a compressed file"):
                    data = library.open(io.BytesIO(data)).read(min(room, self.most_bytes + 1))
        self.require_modest_expansion(len(data))
        require_memory(len(data) * _PARSING_FACTOR, f"reading {self.name}", "use a smaller file")
        self.refuse_foreign(_FOREIGN_FILES, data)
        return data

    @cached_property
    def text(self) -> bytes:
        """The content as UTF-8, with \\n for every line end."""
        text = self.data
        if self.encoding or not text.isascii() or b"\0" in text:
            text = tidy(self._decoded()).encode(errors="replace")
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (nul := text.find(b"\0")) >= 0:
            problem = "the control byte NUL has no place in text; remove it, or check the format"
            raise self.error(problem, text.count(b"\n", 0, nul) + 1)
        if not text or text.isspace():
            raise self.error("the file is empty; save or export it again")
        return text.removesuffix(b"\x1a")  # DOS's mark for the end of a file

    def _decoded(self) -> str:
        """UTF-8 or the given encoding. Failing that, a library tells UTF-16, UTF-32 or cp1252."""
        data, line = self.data, None
        # UTF-16 and UTF-32 are "wide". They show by a byte-order mark, or by NULs between letters.
        # Such a mark outranks the option, which may be meant for another file of the run.
        is_wide = re.match(rb"(?s)\xff\xfe|\xfe\xff|\0\0\xfe|(.?\0{1,3}[^\0]){2}\0", data)
        given = "utf-8" if data.startswith(b"\xef\xbb\xbf") else self.encoding
        try:
            if not is_wide:
                return data.decode(given or "utf-8")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
        except (LookupError, ValueError):
            cure = option("encoding", "cp1252")
            raise self.error(
                f"{given!r} is not a known text encoding; pass {cure} or the like"
            ) from None
        from charset_normalizer import from_bytes

        # With more code pages to choose from, the library mistakes a short Western text for one.
        pages = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"] if is_wide else ["cp1252"]
        # By its own threshold, a table of numbers is too much of a mess to be text.
        guess = from_bytes(data, cp_isolation=pages, threshold=100).best()
        # `line` is set only if the decoding above failed, so that the guess is cp1252.
        # Runs of high bytes mean another script, and UTF-8's pairs mean a mix of encodings.
        if not guess or (
            line and (given or re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", data))
        ):
            raise self.error(
                f"this is not {given or 'UTF-8'} text; save the file as UTF-8, or name its "
                f"encoding, as in {option('encoding', 'cp1251')}",
                line,
            )
        if line:
            self.note(f"read as Windows-1252; if labels look wrong, pass {option('encoding')}")
        return str(guess)

    def is_numpy(self) -> bool:
        """Whether it is an .npy file, or a zip archive such as an .npz."""
        return self.data.startswith((b"\x93NUMPY", b"PK\x03\x04"))

    def json(self) -> Any:
        """The parsed JSON, without `//` comment lines and fences. A repeated key is refused."""

        def without_repeats(items: list[tuple[str, object]]) -> dict[str, object]:
            self.require_distinct([key for key, _ in items], "is repeated as a key; keep one")
            return dict(items)

        with self.parsing_as("JSON"):
            text = re.sub(rb"(?m)^[ \t]*(//|```).*", b"", self.text)
            return json.loads(text, object_pairs_hook=without_repeats)

    def require_distinct(self, keys: list[Any], problem: str) -> None:
        if len(set(keys)) < len(keys):
            raise self.error(f"{shown(Counter(keys).most_common()[0][0])} {problem}")

    def refuse_foreign(self, kinds: dict[bytes, str], content: bytes) -> None:
        """Refuses content whose top matches a pattern of `kinds`, such as FOREIGN_GRAPHS."""
        for pattern, what in kinds.items():
            if re.search(b"(?im)" + pattern, content[:4096]):
                raise self.error(f"this file is {what}")

    def require_modest_expansion(self, expanded: int) -> None:
        """Refuses a file that unpacks to more bytes than the limit that reading `data` set."""
        if expanded > self.most_bytes:
            raise self.error(
                f"it expands past the limit of {format_bytes(EXPANDED_BYTES)} or "
                f"{EXPANSION_RATIO} times its size; if you trust it, pass it uncompressed"
            )


@contextmanager
def reading(given: Any, name: str, notes: list[str], **options: Any) -> Iterator[Source]:
    """Yields the Source of a path, or of an object that messages will call `name`.

    Its notes are appended to `notes`. The `options` are further fields of the Source.
    """
    is_file = is_path(given)
    source = Source(os.fspath(given) if is_file else name, notes, is_file, **options)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield source
    except (MemoryError, RecursionError):
        raise source.error("it is too large or too deeply nested to read; shrink it") from None
    if titles := source.titles:
        source.note(f"skipped {len(titles)} title line(s), from {shown(titles[0])}")


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def tidy(text: str) -> str:
    """One spelling for texts that look the same. Between digits, a no-break space stays."""
    text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    return re.sub(r"[\u00a0\u202f](?:(?<!\d.)|(?!\d))", " ", text)


def shown(value: object) -> str:
    """A piece of input, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
