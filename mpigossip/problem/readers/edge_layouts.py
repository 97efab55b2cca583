"""The ways in which the lines at the top of an edge list may be read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import is_count, is_number
from mpigossip.problem.readers.guessing import CLEAR
from mpigossip.problem.readers.table import Table


@dataclass(frozen=True)
class EdgeLayout:
    rows: Table
    header: list[str] | None = None
    titles: Table | None = None
    size: int = 0  # the number of nodes, if the file declares it
    cost: int = 0
    what: str = ""  # how it differs from a plain list
    cure: str = ""
    ends: tuple[int, int] = (0, 1)


def layouts(table: Table) -> list[EdgeLayout]:
    _refuse_list_of_switches(table)
    found = list(_counted(table))
    if not found or found[0].cost > -CLEAR:
        plain = _headed(table)
        found = [plain, *found, *_numbered_header(plain)]
    if len(table) < 4 and not table.is_unusual and table.widths.min() == table.widths.max():
        across = table.transposed()
        is_named = headers.endpoint_columns(across.row(0))
        if is_named or (len(table) == 2 and len(across) > 4):
            found.append(replace(_headed(across), what="column by column", cure="transpose it"))
    return found


def _refuse_list_of_switches(table: Table) -> None:
    """Network simulators write counts, then the ids of the switches, and then the links."""
    if len(table) < 4:
        return
    counts, switches, width = table.row(0), table.row(1), table[2:].usual_width()
    stands_out = len(counts) != width and min(len(counts), width) > 2
    counts_links = stands_out and str(len(table) - 2) in counts
    is_listed = len(switches) != width or str(len(switches)) in counts
    if counts_links and is_listed and all(map(is_count, counts[:3] + switches)):
        lines = f"lines {table.line(0)} and {table.line(1)}"
        raise table.source.error(
            f"{lines} ({table.shown_row(0)} and {table.shown_row(1)}) hold counts and a list of "
            "nodes, not edges; put # before those two lines"
        )


def _counted(table: Table) -> Iterator[EdgeLayout]:
    """A list may open with `nodes`, `nodes edges` or `nodes nodes edges`, and list its nodes."""
    first, line = table.row(0), table.line(0)
    if len(table) < 2 or len(first) > 3 or not all(map(is_count, first)):
        return
    has_two_lines = len(first) == 1 and table.widths[1] == 1 and is_count(table.row(1)[0])
    lines = 2 if has_two_lines else 1
    counts, rest = [int(text) for text in table[:lines].ragged()[0].texts()], table[lines:]
    size, count = counts[0], counts[-1] if len(counts) > 1 else len(rest)
    if not len(rest) or counts[1:-1] not in ([], [size]):
        return
    stands_out = len(first) != rest.usual_width()
    # The number of edges may also stand between the nodes and the edges.
    gap = len(counts) == 1 and len(rest) > size + 1 and rest.widths[size] == 1
    if size > 1 and count and (gap or (stands_out and len(rest) == size + count)):
        listed, edges = rest[:size].columns(0), rest[size + gap :]
        if listed.are_distinct() and set(edges.columns(0, 1).texts()) <= set(listed.texts()):
            what = f"from line {edges.line(0)}, below sections of counts and of nodes"
            yield EdgeLayout(edges, size=size, cost=-CLEAR, what=what)
            return
    ids, whole = rest.columns(0, 1).integers() if count == len(rest) else np.zeros((2, 1), bool)
    spare = size - int(ids.max()) - int(ids.min() == 0)
    if whole.all() and ids.min() >= 0 and (spare == 0 or (spare > 0 and len(first) > 1)):
        # As an edge, the line may be misshapen, or add a node.
        is_plain = stands_out or len(first) == 3 or count > size
        is_short = count < 2 or (count < 4 and (spare > 0 or ids.min() > 0))
        what = f"below the numbers of nodes and edges on line {line}"
        cost = -CLEAR if is_plain else int(is_short)
        yield EdgeLayout(rest, size=size, cost=cost, what=what, cure=f"put # before line {line}")
    is_matrix_market = len(first) == 3 and (stands_out or table.source.suffix == ".mtx")
    if (lines == 2 and count != len(rest)) or (is_matrix_market and count > len(rest)):
        problem = f"it declares {count:,} edges, but {len(rest):,} follow; is the file cut short?"
        raise table.error(lines - 1, problem)


def _numbered_header(plain: EdgeLayout) -> Iterator[EdgeLayout]:
    """pandas heads unnamed columns 0, 1, …. As an edge, that line should be like the others."""
    first, below = plain.rows.row(0), plain.rows[1:]
    if plain.header or len(first) < 2 or not len(below) or not headers.count_up(first, 0):
        return
    lowest = np.nanmin(below.columns(0, 1).numbers(), initial=np.inf)
    is_likely = len(below) > 2 and below.cells.separator != " "
    extras = (below[:1000].columns(column) for column in range(2, min(len(first), 9)))
    is_odd = lowest > 2 or any(not cells.integers()[1].any() for cells in extras)
    is_header = lowest == np.inf or (is_likely and is_odd)
    if is_header or (is_likely and lowest > 0):
        what = f"below pandas' default header on line {plain.rows.line(0)}"
        cost = -CLEAR if is_header else 1
        yield replace(plain, rows=below, cost=cost, what=what, cure="remove that line")


def _headed(table: Table) -> EdgeLayout:
    named = headers.first_row_that(table, headers.endpoint_columns)
    if named is not None and not _is_edge(table, named):
        if named + 1 == len(table):
            raise table.error(named, "no edges follow the header; export the file again")
        header, rows = table.row(named), table[named + 1 :]
        # R writes no name over its row numbers.
        is_short = rows.usual_width() == len(header) + 1 and rows[:1000].columns(0).count_up()
        return EdgeLayout(rows, [""] * is_short + header, table[:named])
    titles, found, rows = headers.split_heading(table, _first_edge(table))
    return EdgeLayout(rows, found or _commented_header(rows), titles)


def _first_edge(table: Table) -> int:
    """Rows above the first edge are unlike those below, and share no node with them."""
    width, sample = table.usual_width(), table[len(table) // 2 :][:50]
    numeric = [column for column in range(min(width, 20)) if sample.columns(column).are_numbers()]
    last = min(len(table) - 1, headers.MOST_TITLES)
    for index in range(last):
        row = table.row(index)
        is_odd = len(row) != width or not (row[0] or sample.columns(0).is_empty().any())
        if numeric[:2] != [0, 1]:
            is_odd |= bool(numeric and headers.has_no_numbers(row)) or _has_paired_names(row)
            is_odd = is_odd and not (row[0] and _is_edge(table, index))
        elif is_number(row[0]):
            # A line such as "1 x" is a damaged edge, which must not pass for a title.
            is_odd = headers.is_numbered_title(row, width)
        else:
            is_odd |= headers.has_no_numbers(row[:2])
        if not is_odd:
            return index
    return last


def _has_paired_names(row: list[str]) -> bool:
    """`a b` and `n1 n2` are too likely an edge."""
    return row[:2] in (["u", "v"], ["i", "j"]) or any(
        len(first) > 2 and not is_number(first) and headers.are_paired(first, second)
        for first, second in pairwise(row[:20])
    )


def _is_edge(table: Table, index: int) -> bool:
    """Whether a name in the row turns up as a node further down, in a row that differs."""
    row, cells = table.row(index), table[index + 1 : 100_000].columns(0, 1)
    matches = np.stack([cells.equal(name) for name in (row * 2)[:2]]).reshape(2, -1, 2)
    repeats_row = matches[0, :, 0] & matches[1, :, 1]
    return bool((matches.any(axis=(0, 2)) & ~repeats_row).any())


def _commented_header(rows: Table) -> list[str] | None:
    """SNAP and numpy put the columns' names in the last comment above the data."""
    first_line = rows.line(0)
    above = [text for line, text in rows.comments.items() if line < first_line]
    names = re.split(r"[\s,;|]+", above[-1].lstrip("#%/ \t")) if above else []
    if len(names) != rows.usual_width() or len(names) < 2:
        return None
    are_known = [name.lower() == "id" or headers.fits(name, *headers.NO_NODES) for name in names]
    # Prose such as "edges from to" must not move the columns.
    if (ends := headers.endpoint_columns(names)) and all(are_known[: max(ends) - 1]):
        return names
    if len(names) > 2 and are_known[0] and headers.are_paired(*names[1:3]):
        return names
    if len(names) > 2 and headers.fits(names[2], headers.TIME):
        return ["source", "target", *names[2:]]
    is_weighted = len(names) == 3 and headers.are_paired(*names[:2])
    return ["source", "target", "weight"] if is_weighted else None
