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
    is_saved_header = start.startswith(codecs.BOM_UTF8) and b"\n" not in start
    return end.endswith(b"\n") or b"\r" in start or is_saved_header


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
    data = path.read_bytes()
    try:
        lines = io.StringIO(data.decode("utf-8-sig"), newline="")
        table = [row for row in csv.reader(lines) if any(row)]
        if table and _is_ended(data, data) and len(table[-1]) >= len(table[0]):
            columns = zip(*table, strict=True)
            return {name: _column(cells, name in texts) for name, *cells in columns}
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error}); {RESTORE}") from None
    raise cut_short(path)


def _column(cells: list[str], is_text: bool) -> Array:
    if is_text:
        return np.array([cell.removeprefix("'") for cell in cells], str)
    numbers = [int(cell) if cell.isdecimal() else float(cell) if cell else None for cell in cells]
    return np.array(numbers, None if numbers else np.int64)


def data_frame(columns: Mapping[str, Array | Sequence[object]]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; `pip install pandas`, or use to_dict") from None
    return pandas.DataFrame(dict(columns))
