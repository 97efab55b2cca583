"""What a table's cells say for and against reading two of its columns as edges."""

from itertools import pairwise

import numpy as np

from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import Cells, is_count, is_number
from mpigossip.problem.readers.edge_layouts import EdgeLayout
from mpigossip.problem.readers.guessing import CLEAR, DOUBTFUL, UNSOUND, TableReading
from mpigossip.problem.readers.table import Table

# The cost of two columns that share no node.
_APART = 4


def column_pairs(layout: EdgeLayout, sample: Table) -> list[tuple[tuple[int, int], int]]:
    """The pairs of columns that may hold the nodes, with their costs."""
    header = layout.header or []
    free = _free_columns(header) if header else range(min(sample.usual_width(), 3))
    first, *later = pairs = list(pairwise(free)) or [(0, 1)]
    paired = [(i, j) for i, j in pairs if header[j:] and headers.are_paired(header[i], header[j])]
    if (named := headers.endpoint_columns(header)) or first in paired:
        return [(named or first, -CLEAR)]
    tails, heads = (sample.columns(column) for column in first)
    cost = _APART * set(tails.texts()).isdisjoint(heads.texts())
    only_second_is_paired = bool(later) and paired == [later[0]]
    if only_second_is_paired and (cost or tails.are_distinct()):
        return [(paired[0], 0)]
    if later and not paired and not layout.size:
        are_names = header and headers.has_no_numbers(sample.columns(*later[0]).texts())
        if are_names and tails.count_up():
            return [(later[0], 0)]
        if _is_tag(sample, tails, later[0], is_headed=bool(header)):
            cost = DOUBTFUL
    return [(pair, cost) for pair in (first, *paired)]


def _free_columns(header: list[str]) -> list[int]:
    return [i for i, name in enumerate(header[:30]) if not headers.fits(name, *headers.NO_NODES)]


def share_nodes(sample: Table, ends: tuple[int, int]) -> bool:
    tails, heads = (set(sample.columns(column).texts()) for column in ends)
    return min(len(tails), len(heads)) > 1 and 3 * len(tails & heads) >= len(tails)


def _is_tag(sample: Table, cells: Cells, ends: tuple[int, int], *, is_headed: bool) -> bool:
    """Whether the cells may number, name or date the edges that the two `ends` hold."""
    tags, tails, heads = (each.texts() for each in (cells, *map(sample.columns, ends)))
    if is_headed and cells.count_up() and len(set(tails)) < len(tails):
        return all(map(is_count, heads))
    if len(sample) < 4 or not share_nodes(sample, ends):
        return False
    if tags[0] in ("0", "1") and cells.count_up():
        # A path or a ring with whole weights has such a first column too.
        return len(set(tails)) < len(tails) or tails[1:] == heads[:-1]
    if not set(tails).isdisjoint(tags):
        return False
    # The column could be one side of a bipartite graph, unless it holds times or ids.
    if is_number(tags[0]):
        times = np.unique(cells.numbers())
        return not times[0] <= sample.columns(*ends).numbers().max() and any(np.diff(times) > 1)
    return tags[0][:1].isdigit() or len(set(tags)) in (1, len(tags))


def raise_objections(reading: TableReading, layout: EdgeLayout, sample: Table) -> None:
    rows, header, width = layout.rows, layout.header, sample.usual_width()
    _check_widths(reading, rows, header)
    cells, is_shared = sample[:500].columns(*layout.ends), share_nodes(sample, layout.ends)
    numbers = cells.numbers()
    if np.isfinite(numbers).mean() > 0.7 and (fractions := numbers % 1 > 0).any():
        fault = cells.fault(~fractions, "is not a whole number, as a node id is; correct it")
        reading.object(DOUBTFUL if is_shared else UNSOUND, *fault)
    if header and headers.endpoint_columns(header):
        return
    if reading.cost >= DOUBTFUL or (header and len(_free_columns(header)) < 2):
        cause = (
            "two columns of nodes are not named, and the first may hold each edge's number or time"
        )
        reading.cost = 0
        reading.object(DOUBTFUL, f"{cause}; use a header such as id,source,target")

    columns = tails, heads = [sample.columns(column) for column in layout.ends]
    first, second = set(tails.texts()), set(heads.texts())
    is_wide = len(_free_columns(header)) > 2 if header else width > 3
    is_mixed = tails.are_numbers() != heads.are_numbers()
    # Such edges could at best form separate stars.
    if (
        (is_mixed or (is_wide and len(sample) > 2))
        and first.isdisjoint(second)
        and min(len(first), len(second) + (is_mixed and is_wide)) > 1
        and any(
            part.are_distinct() and rows.columns(column).are_distinct()
            for part, column in zip(columns, layout.ends, strict=True)
        )
    ):
        cause = (
            "this seems a table of nodes, or a matrix that is not square, as its first columns "
            "share no node; if it lists edges, head two columns source and target"
        )
        reading.object(UNSOUND, cause)
    is_bits = len(sample) > 1 and not (np.nan_to_num(numbers, posinf=0) // 2).any()
    is_bits &= all(map(headers.is_entry, first | second))
    if width > 2 and (is_bits or (width > 4 and all(map(headers.is_entry, header or rows.row(0))))):
        cause = f"rows of {width:,} numbers are not a square matrix; complete the matrix"
        if is_bits or not is_shared or len(sample) < width:
            reading.object(UNSOUND if width > 3 else DOUBTFUL, cause)
        elif any(numbers[::2] == numbers[1::2]):
            reading.object(DOUBTFUL, cause)
    if header or width < 3:
        return
    third = sample.columns(2).texts()
    is_text = headers.has_no_numbers(third)
    # As in `a knows b`, where the second column is the same word on every line.
    has_link_word = len(sample) > 1 and len(second) == 1 and not heads.are_numbers()
    if lists_neighbours(sample)[1] or (not first.isdisjoint(third) and (is_text or has_link_word)):
        cause = "the third column seems to hold nodes too; head two columns source and target"
        reading.object(DOUBTFUL if is_text and not has_link_word else UNSOUND, cause, rows.line(0))
    are_words = len(sample) > 1 and all(text[:1].isalpha() for text in third)
    if are_words and rows.cells.separator == " " and first.isdisjoint(second):
        reading.object(DOUBTFUL, "labels seem to hold spaces; quote them", rows.line(0))


def lists_neighbours(rows: Table) -> tuple[bool, bool]:
    """Whether each row may list one node's neighbours, and whether those list it in turn."""
    if not rows.columns(0).are_distinct():
        return False, False
    owners = rows.columns(0).texts()
    cells, places = rows[: 100_000 // int(rows.widths.max()) + 1].ragged(skip=1)
    arcs = set(zip([owners[place] for place in places], cells.texts(), strict=True))
    neighbours = {head for _, head in arcs}
    may = 2 * len(neighbours & set(owners)) >= len(neighbours)
    return may, len(rows) > 2 and arcs == {arc[::-1] for arc in arcs}


def _check_widths(reading: TableReading, rows: Table, header: list[str] | None) -> None:
    if header and not (good := rows.widths <= len(header)).all():
        cause = f"has more cells than the header's {len(header)}; quote any that holds a separator"
        reading.object(DOUBTFUL, *rows.fault(good, cause))
    elif not header and rows.widths.max() > max(rows.widths.min(), 2):
        # A fraction cannot be a neighbour, so it is a weight that other edges go without.
        extras, width = rows[rows.widths > 2].columns(2).numbers(), rows.usual_width()
        if rows.widths.max() > 3 or np.isnan(extras).any() or (extras % 1 == 0).all():
            splits = rows.cells.separator == " " and np.isnan(extras).any()
            is_lists = 4 * len(extras) > len(rows) and lists_neighbours(rows[:1000])[0]
            cause = f"does not have the {width} cells of the other lines; correct it"
            odd_row = rows.row(int(np.argmin(rows.widths == width)))
            if splits and not all(map(is_number, odd_row)):
                cause += ", and quote labels with spaces"
            weight = UNSOUND if splits or is_lists or rows.widths[0] < width else DOUBTFUL
            reading.object(weight, *rows.fault(rows.widths == width, cause))
