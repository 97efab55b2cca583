"""Tables, which are columns by name: from rows, from a CSV file, and for pandas."""

import codecs
import csv
import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import Caution, InputError, announce

RESTORE = "restore it from a copy, or run it again"


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """`stopped_short` becomes a count, `cost` a column for each figure, and an interval two."""
    flat = []
    for row in rows:
        cells: dict[str, object] = {}
        for name, value in row.items():
            if name == "cost":
                cells |= {
                    f"{phase}_{key}": part[key]
                    for phase, part in (value or {}).items()
                    for key in part
                }
            elif name.endswith("_interval"):
                cells |= dict(zip((f"{name}_low", f"{name}_high"), value, strict=True))
            elif name == "stopped_short":
                cells[name] = sum(value.values())
            else:
                cells[name] = json.dumps(value) if isinstance(value, dict | list) else value
        flat.append(cells)
    names = dict.fromkeys(name for cells in flat for name in cells)
    return {name: [cells.get(name) for cells in flat] for name in names}


def cut_short(path: Path) -> InputError:
    return InputError(f"{path} was cut short; {RESTORE}")


def _is_ended(start: bytes, end: bytes) -> bool:
    """mpigossip ends every line. A spreadsheet, with its CRLF or BOM, may not end the last."""
    return end.endswith(b"\n") or b"\r" in start or start.startswith(codecs.BOM_UTF8)


def warn_if_cut_short(path: Path, rows: int) -> None:
    """For a CSV file that `load` does not need, and that had this many rows below its header."""
    with suppress(OSError), open(path, "rb") as stream:
        header = last = stream.readline()
        for line in stream:
            rows, last = rows - 1, line
        if rows > 0 or not _is_ended(header, last):
            announce([Caution(cut_short(path))], verbose=False)


def read_columns(path: Path, texts: Sequence[str] = ()) -> dict[str, Array]:
    """A CSV file that mpigossip wrote. All columns but `texts` hold numbers, or nothing."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-8-sig")
        table = [row for row in csv.reader(io.StringIO(text, newline="")) if any(row)]
        if not (table and _is_ended(data, data)) or len(table[-1]) < len(table[0]):
            raise cut_short(path)
        return _parse_columns(table[0], table[1:], texts)
    except InputError:
        raise
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error}); {RESTORE}") from None


def _parse_columns(
    names: list[str], rows: list[list[str]], texts: Sequence[str]
) -> dict[str, Array]:
    columns = {}
    if any(len(row) != len(names) for row in rows):
        raise ValueError("its rows differ in length")
    for place, name in enumerate(names):
        cells = [row[place] for row in rows]
        if name in texts:
            columns[name] = np.array([cell.removeprefix("'") for cell in cells], str)
        else:
            numbers = [int(c) if c.isdecimal() else float(c) if c else None for c in cells]
            columns[name] = np.array(numbers, None if numbers else np.int64)
    return columns


def data_frame(columns: Mapping[str, Array | Sequence[object]]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; `pip install pandas`, or use to_dict") from None
    return pandas.DataFrame(dict(columns))
