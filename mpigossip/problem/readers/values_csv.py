"""Write values.csv, so that a spreadsheet runs none of it and `--values` reads all of it back."""

import math
import re
from typing import TextIO

import numpy as np

from mpigossip.support.arrays import Array, Floats

# A spreadsheet takes a cell that starts so for a formula; an apostrophe before it keeps it text.
_NEEDS_APOSTROPHE = re.compile(r"\s*[=+\-@＝＋－＠']|[\t\r\n]|\s*$")
_NEEDS_NO_QUOTES = re.compile(r"\w[\w.\-]*")
_NUMBERS_AT_ONCE = 1 << 16


def write_values(stream: TextIO, labels: Array, values: Floats) -> None:
    """Write a header and one row for each node. Each number reads back to the same float."""
    width = math.prod(values.shape[1:])
    names = ["value"] if width == 1 else [f"value_{column + 1}" for column in range(width)]
    stream.write(",".join(["node", *names]) + "\n")
    row_format = "%s" + ",%r" * width + "\n"
    step = max(_NUMBERS_AT_ONCE // width, 1)
    for start in range(0, len(labels), step):
        cells = labels[start : start + step].tolist()
        if labels.dtype.kind not in "iu":
            cells = [_cell(str(label)) for label in cells]
        block = np.empty((len(cells), 1 + width), object)
        block[:, 0], block[:, 1:] = cells, values[start : start + step].reshape(-1, width)
        stream.write(row_format * len(cells) % tuple(block.ravel()))


def spreadsheet_safe(label: str) -> str:
    return f"'{label}" if _NEEDS_APOSTROPHE.match(label) else label


def _cell(label: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(label):
        return label
    return '"' + spreadsheet_safe(label).replace('"', '""') + '"'
