"""Tables, which are columns by name: from rows, from a CSV file, and for pandas."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """`stopped_short` becomes a count, `cost` a column for each figure, and an interval two."""
    flat = []
    for row in rows:
        cells: dict[str, Any] = {}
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


def read_columns(path: Path, texts: Sequence[str] = ()) -> dict[str, Array]:
    """A CSV file that mpigossip wrote. All columns but `texts` hold numbers, or nothing."""
    with open(path, encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream)
    columns = {}
    for name, cells in zip(
        names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True
    ):
        if name in texts:
            columns[name] = np.array([cell.removeprefix("'") for cell in cells], str)
        else:
            numbers = [int(c) if c.isdecimal() else float(c) if c else None for c in cells]
            columns[name] = np.array(numbers, None if numbers else np.int64)
    return columns


def data_frame(columns: Mapping[str, Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas; `pip install pandas`, or use to_dict") from None
    return pandas.DataFrame(dict(columns))
