"""The one reader of tables. Every line-based format is split into cells here."""

import csv
import io
import re
from collections.abc import Callable
from itertools import islice, takewhile, zip_longest
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from mpigossip.inputs.cells import (
    Table,
    are_distinct,
    is_entry,
    is_number,
    mostly,
    require,
    trimmed,
)
from mpigossip.inputs.columns import NAME, count_up, endpoint_columns, fits
from mpigossip.inputs.source import Source
from mpigossip.support.memory import require_memory
from mpigossip.support.quantities import UNIT, parse_unit

Row = list[str]
# The top of a file decides how it is laid out.
_SAMPLE_ROWS, _SAMPLE_BYTES, _MOST_TITLES = 2000, 1 << 18, 30
_LONG_BYTES = 1 << 22  # a longer table may be read by `_with_shared_names`
_BLOCK = 1 << 13  # the rows that it hashes at once, which are few enough to stay in the cache
# A line without cells: a comment, Excel's `sep=;`, Markdown's rule, or bare separators.
# A spreadsheet's error, such as #N/A, is bad data and no comment.
_NO_CELLS = re.compile(
    rb"\n(?=[-#%/`,;|: \t]|\"\"|\"?sep=)[ \t]*(?:(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|```).*"
    rb'|(?:"?sep=."?|[-:| ]*-:? ?\|[-:| ]*)?(?:[ \t,;|]|"")*(?![^\n]))'
)
# Before pandas 3.1, the last digit of a number is right only on request.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


def read_table(
    source: Source,
    is_header: Callable[[Row], object] = lambda row: False,
    text: bytes = b"",
    separator: str = "",
    as_text: bool = False,
) -> Table:
    """The rows below any titles, as a DataFrame whose index is each row's line in the file.

    The columns are named by the header, or numbered if there is none. `is_header` knows the names
    that this kind of input has; any other header is told by how it differs from the rows below.
    `text` stands in for the file's own. With `as_text`, no column is read as numbers.
    """
    text = without_comments(text or source.text)
    if not text or text.isspace():
        raise source.error("the file has only comments and blank lines; export it again")
    separator = source.separator = separator or find_separator(text)
    text = _with_plain_cells(source, text)
    sample = _sample(source, text, separator)
    header, skipped = _heading(source, [trimmed(row) for row in sample.values()], is_header)
    if skipped == len(sample):
        raise source.error("no data follows this line; export the file again", max(sample))
    above = [0, *sample][skipped]
    table = read_cells(source, text.split(b"\n", above)[-1], above + 1, separator, as_text)
    if not header:
        return table
    problem = (
        f"has more than the header's {len(header)} cells; remove the rest, or quote a cell that "
        "holds a separator, such as a comma in a number"
    )
    if not source.format:
        require(source, table, table.iloc[:, len(header) :].isna().all(axis=1), problem)
    return table.reindex(columns=range(len(header))).set_axis(header, axis=1)


def without_comments(text: bytes) -> bytes:
    """Empties the lines that have no cells. They stay, so that the others keep their numbers."""
    lines, kept, start = b"\n" + text, [], 1
    for line in _NO_CELLS.finditer(lines):
        # After an odd number of quotes, the line is part of a quoted cell.
        is_in_quotes = lines.count(b'"', start, line.start()) % 2
        if not is_in_quotes:
            kept.append(lines[start : line.start() + 1])
            start = line.end()
    if kept:
        text = b"".join([*kept, lines[start:]])
    if b"#" in text or b"%" in text:
        # This removes a comment that follows a line of numbers.
        text = re.sub(rb'(?m)^([-+.,;\deE \t]*\d)[ \t]+[#%][^\n"]*$', rb"\1", text)
    return text


def find_separator(text: bytes) -> str:
    """Guesses the mark between the cells: a tab, a semicolon, a comma, a bar or a space.

    A space stands for any run of spaces and tabs.
    """
    sample = re.sub(r'"[^"]*"', "q", text[:_SAMPLE_BYTES].decode(errors="ignore"))
    lines = [line.strip()[:1000] for line in sample.split("\n") if line.strip()][:200]
    later = lines[len(lines) // 2 :]  # titles come first
    marks = [mark for mark in "\t;,|" if mostly(re.compile(re.escape(mark)).search, later)]
    # This matches a line of numbers with spaces between them, or one such as `a b 0,5`. In such
    # lines the spaces separate, even if there are stray tabs or decimal commas.
    spaced = r"(?=.*\d +[-\d])([-+\d.eE]+(,\d+)?(\s+|$))+|[^\s,;|]+ +[^\s,;|]+ +[-+]?\d+(,\d+)?"
    if not marks or all(re.fullmatch(spaced, line) for line in later):
        return " "
    if len(marks) == 1 or marks[0] == "\t":
        return marks[0]
    from clevercsv import Sniffer

    # If the first line has another mark too, the comma of `Oslo, Norway` is a part of the name.
    sample = "\n".join(lines)
    sample = re.sub(r", (?=[^\W\d])", " ", sample) if marks[0] in lines[0] else sample
    dialect = Sniffer().sniff(sample, delimiters=marks)
    return dialect.delimiter if dialect and dialect.delimiter else marks[0]


def _with_plain_cells(source: Source, text: bytes) -> bytes:
    """Rewrites what a person reads rightly and a CSV reader would not.

    That is single quotes, bold type, a unit that a space parts from its number or its name, and
    empty columns at the left.
    """
    mark = source.separator.encode()
    # Some line starts with a cell in single quotes, and there are no double quotes.
    if source.search(rb"\A[^\"]*^'[^'\n]+'[ \t,;|][^\"]*\Z"):
        text = text.replace(b"'", b'"')
    if mark == b"|":
        text = text.replace(b"**", b"")  # Markdown's bold type
    has_units = source.for_links or source.measure
    if mark == b" " and has_units and source.search(rb" [^-\d\s]"):  # `20 ms` and `delay (ms)`
        cell = rf"(?i)((?<!\S)[\d.,]+|[a-z](?= +[(\[])) +([(\[]?(?:{UNIT})[)\]]?)(?!\S)"
        text = re.sub(cell, r"\1\2", text.decode()).encode()
    # A sheet's data may start in column B or later, under titles in column A. A matrix with blanks
    # for zeros has margins too, but they differ from row to row.
    lines = [line for line in text[:_SAMPLE_BYTES].split(b"\n") if mark in line.rstrip(mark)]
    margins = [len(line) - len(line.lstrip(mark)) for line in lines]
    if mark != b" " and margins and 0 < margins[-1] == min(margins):
        source.note("skipped the empty columns at the left", harmless=True)
        text = re.sub(b"(?m)^" + re.escape(mark * margins[-1]), b"", text)
    return text


def _sample(source: Source, text: bytes, separator: str) -> dict[int, Row]:
    """The first rows as text, by the line on which each ends."""
    # The sample goes on for up to nine lines past its bytes, and so ends with a whole line.
    longer = re.compile(rb"(\s*.*){,9}").match(text, _SAMPLE_BYTES)
    top = text[: longer and longer.end()].decode()
    lines = io.StringIO(top.replace("\t", " ") if separator == " " else top)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with source.parsing_as("a table"):
        rows = islice(filter(None, reader), _SAMPLE_ROWS)
        return {reader.line_num: [cell.strip() for cell in row] for row in rows}  # noqa: B035


def _heading(
    source: Source, rows: list[Row], is_header: Callable[[Row], object]
) -> tuple[Row, int]:
    """The header, if any, and the number of rows above the data. It sets the source's titles.

    The later rows show how wide the data are, and which columns hold numbers. The header is the
    first row that `is_header` knows, or else the last of the rows at the top that differ from
    the data. The rows above it are titles.
    """
    later = rows[len(rows) // 2 :][:30]
    width = mode(len(row) for row in reversed(later))
    columns = zip_longest(*(row[:30] for row in later))
    numeric = [i for i, cells in enumerate(columns) if mostly(is_number, filter(None, cells))]

    def over_numbers(row: Row) -> Row:
        """The row's cells in the columns that hold numbers further down."""
        return [row[column] for column in numeric if column < len(row)]

    def is_edge(row: Row) -> bool:
        """Whether the row's words are nodes. Those turn up in other rows, and headings do not."""
        misplaced = {cell for cell in over_numbers(row) if not is_entry(cell)}
        words = misplaced or {cell for cell in row[:30] if not is_entry(cell)}
        return len(misplaced) < 2 and any(words & {*other[:30]} for other in rows if other != row)

    def can_head(row: Row) -> bool:
        """Whether the row's length suits a header.

        It may be one cell short, as R writes no name over its row labels. Where spaces separate,
        a row that is too long is a title, which may have any number of words.
        """
        if len(row) > width:
            return source.separator != " "
        shortest = min(map(len, later))
        if len(row) == shortest - 1:
            row_labels = [other[0] for other in rows if len(other) >= shortest]
            return len(row) > 1 and are_distinct(row_labels)
        return len(row) == width or len(row) >= max(shortest, 2)

    def is_heading(row: Row) -> bool:
        """Whether the row differs from the data, as a title or a header does."""
        if row[:1] == [""] and all(other[:1] != [""] for other in later):
            # pandas leaves the corner empty, and may number the columns.
            return count_up(cell for cell in row if is_number(cell))
        cells = over_numbers(row)
        is_labelled = 0 not in numeric and len(row) > 1 and all(map(is_entry, row[1:30]))
        if is_labelled or all(map(is_entry, row[:2])):
            return False
        if len(row) == width and (all(map(is_entry, cells)) or any(map(is_number, cells))):
            return False
        return not is_edge(row)

    heading = list(takewhile(is_heading, rows[: min(_MOST_TITLES, len(rows) - 1)]))
    for index, row in enumerate(rows[:_MOST_TITLES]):
        # In a header of two rows, the upper one names groups of columns.
        if any(map(is_header, heading[index + 1 : index + 2])):
            continue
        if can_head(row) and is_header(row) and (endpoint_columns(row) or not is_edge(row)):
            heading = [*rows[: index + 1], *takewhile(_are_units, rows[index + 1 :])]
            break
    skipped = len(heading)
    # A row of units is joined to the names above it, as in "delay (ms)".
    if len(heading) > 1 and _are_units(heading[-1]):
        heading[-2:] = [list(map(" ".join, zip_longest(*heading[-2:], fillvalue="")))]
    header = heading.pop() if heading and can_head(heading[-1]) else []
    # A header that is shorter than every row lacks the name over the row labels. But under
    # `node,value`, a third cell is more likely a number that its comma has split.
    if 0 < len(header) < min(map(len, rows[skipped:]), default=0) and not fits(header[0], NAME):
        header = ["", *header]
    source.titles = tuple(map(source.separator.join, heading))
    return header, skipped


def _are_units(row: Row) -> bool:
    """Whether a row gives the units of the header above. A lone s or h is rather a node."""
    return all(parse_unit(cell.strip("()[]")) for cell in row if cell) and len("".join(row)) > 2


def read_cells(
    source: Source, text: bytes, first_line: int = 1, separator: str = " ", as_text: bool = False
) -> Table:
    """Rows with no header and no comments. A column that holds only numbers is read as numbers."""
    height = text.count(b"\n") + (not text.endswith(b"\n"))
    sample = list(_sample(source, text, separator).values())
    width, mark = max(map(len, sample), default=1), separator.encode()
    beside_cells = b" \n", b'" ', b' "', b" " + mark
    has_spaces = mark != b" " and b" " in text and any(map(text.__contains__, beside_cells))

    def parse(dtype: Any) -> Table:
        what = f"{source.name}, as a table of {height:,} rows and {width:,} columns,"
        require_memory(32 * height * width, what, "check its longest line and its format")
        return pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if mark == b" " else separator,
            names=range(width),
            dtype=dtype,
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            low_memory=False,
            **_EXACT,
        )

    # A cell with a leading zero, such as 007, is a label and must keep it. So all is read as text.
    kind = object if as_text or re.search(rb'0(?<![^\s"%b]0)\d' % mark, text) else None
    may_share = len(text) > _LONG_BYTES and not (kind or has_spaces)
    while True:
        try:
            table = _with_shared_names(parse, sample) if may_share else parse(kind)
            break
        except pd.errors.ParserError as error:
            if "fields in line" not in str(error):
                raise source.error(
                    f"a quote is out of place ({error}); close each quoted cell, and double any "
                    "quote inside one"
                ) from None
            width *= 2  # a row below the sample is wider
    if has_spaces:
        table = table.replace(r"^[ \t]+|[ \t]+$", "", regex=True)
    if width > 2000:  # as one block, since pandas spends time on each column in each operation
        table = pd.DataFrame(table.to_numpy())
    if len(table) < height:  # pandas has skipped the blank lines, which the index must count
        line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        lengths = np.diff(line_ends, prepend=-1, append=len(text))
        table.index = np.flatnonzero(lengths > 1)[: len(table)]
    table.index += first_line
    return without_empty_columns(table)


def without_empty_columns(table: Table) -> Table:
    """Drops the empty columns at the right, which a separator at the end of each line leaves."""
    while table.shape[1] > 1 and table.iloc[:, -1].isna().all():
        table = table.iloc[:, :-1]
    return table


def _with_shared_names(parse: Callable[[Any], Table], sample: list[Row]) -> Table:
    """A long table, whose two columns of names become categories from one list.

    A Python string for each cell would take three times as long. So the names are read as bytes of
    one length, and told apart by a hash, which is then checked.
    """
    named = [column for column, cell in enumerate(sample[-1]) if not is_entry(cell)]
    longest = max(len(cell.encode()) for row in sample for cell in row)
    if len(named) != 2 or longest > 99:
        return parse(None)
    # The length leaves room for longer names than the sample has, and is a multiple of 8 bytes, so
    # that a name can be hashed as 64-bit words.
    kind = np.dtype(f"S{(longest * 5 // 4 + 8) // 8 * 8}")
    table = parse(dict.fromkeys(named, kind))
    columns = [np.asarray(table.pop(column), kind) for column in named]
    hashes = np.zeros((len(table), len(named)), np.uint64)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(table), _BLOCK)]
    for rows in blocks:
        names = np.stack([column[rows, None] for column in columns], axis=1)
        for word in np.moveaxis(names.view(np.uint64), 2, 0):
            hashes[rows] = pd.util.hash_array(hashes[rows] ^ word)
    codes, distinct = pd.factorize(hashes.ravel())
    codes, texts = codes.reshape(hashes.shape).T, np.empty(len(distinct), kind)
    for own, names in zip(codes, columns, strict=True):
        texts[own] = names
    is_exact = all(
        texts[own[rows]].tobytes() == names[rows].tobytes()
        for own, names in zip(codes, columns, strict=True)
        for rows in blocks
    )
    # Two names may have had one hash, and a name that fills its bytes may have been cut short.
    if not is_exact or np.strings.str_len(texts).max() == kind.itemsize:
        return parse(None)
    categories = pd.CategoricalDtype(pd.Index(map(bytes.decode, texts.tolist()), object))
    for column, own, names in zip(named, codes, columns, strict=True):
        own[names == b""] = -1
        table.insert(column, column, pd.Categorical.from_codes(own, dtype=categories))
    return table


def read_words(source: Source, text: bytes, gaps: str = " \t", first_line: int = 1) -> Table:
    """The cells of rows that differ in length, as one column whose index is each cell's line.

    `gaps` are the letters that stand between cells, unless they are in quotes.
    """
    letters = np.frombuffer(text + b"\n", np.uint8)
    is_gap = np.isin(letters, list(f"{gaps}\n".encode()), kind="table")
    if b'"' in text:
        is_gap &= ~np.logical_xor.accumulate(letters == ord('"'))
    starts = np.flatnonzero(~is_gap & np.roll(is_gap, 1))
    lines = np.searchsorted(np.flatnonzero(letters == ord("\n")), starts) + first_line
    # Each gap becomes a line end, and the result is read with a separator that text does not use.
    one_to_a_line = np.where(is_gap, np.uint8(ord("\n")), letters).tobytes()
    words = read_cells(source, one_to_a_line, separator="\x1f")[0]
    with source.parsing_as("lines of nodes"):
        return words.set_axis(lines)
