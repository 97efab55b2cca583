"""Tell apart the formats that carry no mark: METIS, matrices, edge lists and their rivals."""

from collections.abc import Iterator
from functools import partial

import _mpigossip as core
import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import foreign
from mpigossip.problem.readers.edge_evidence import lists_neighbours
from mpigossip.problem.readers.formats import adjacency, adjlist, edgelist, metis, positions
from mpigossip.problem.readers.guessing import CERTAIN, Guess, TableReading, failure
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table
from mpigossip.support.errors import option


def read(source: Source) -> Graph:
    if what := foreign.describe(foreign.GRAPHS, source.suffix, source.text):
        raise source.error(what)
    if adjlist.has_colons(source):
        return adjlist.read(source)
    proposers = [metis.readings, adjacency.readings, _unnamed_lists, edgelist.readings, _rivals]
    graph: Graph = Guess(source, proposers, is_sound=_is_sound).read(edgelist.plain_text(source))
    return graph


def _unnamed_lists(table: Table) -> Iterator[TableReading]:
    """Refuses a file whose line i lists the neighbours of node i, and does not name that node."""
    has_count = table.widths[0] <= 2 and table.row(0)[0] == str(len(table) - 1)
    is_ragged = table.widths.min() < table.widths.max()
    for rows, is_possible in ((table[1:], has_count), (table, is_ragged)):
        if is_possible and len(rows) > 3 and (first := _first_owner(rows)) is not None:
            problem = (
                f"this line lists the neighbours of node {first}, the next those of {first + 1}, "
                f"and so on; keep only those lines, and start each with its node, as `{first}: …`"
            )
            yield failure(rows.error(0, problem), CERTAIN)


def _first_owner(rows: Table) -> int | None:
    """The node of the first row, 0 or 1, if each row lists just the rows that list it."""
    cells, tails = rows.ragged()
    ids, whole = cells.integers()
    first = int(ids.min(initial=1))
    heads = ids - first
    if first < 0 or not whole.all() or heads.max() >= len(rows) or (tails == heads).any():
        return None
    arcs = np.sort(tails.astype(np.int64) * len(rows) + heads)
    is_mutual = np.array_equal(arcs, np.sort(heads * len(rows) + tails))
    return first if is_mutual and np.diff(arcs).all() else None


def _rivals(table: Table) -> Iterator[TableReading]:
    """Too many tables would pass for these, so they are only ever advised."""

    def lists() -> Graph | bool:
        may = table.widths.max() > 2 and lists_neighbours(table[:10_000])[0]
        return bool(may) and adjlist.read(table.source)

    yield TableReading("lists of neighbours", lists, ("adjlist",), on_request=True)
    points, cure = partial(positions.holds_coordinates, table), f"pass {option('radius', 'R')}"
    yield TableReading("coordinates of nodes", points, cure=cure, on_request=True)


def _is_sound(result: Graph | bool) -> bool:
    """A wrong reading seldom leaves most of the nodes in one component."""
    if isinstance(result, bool):
        return result
    return 2 * int(np.bincount(core.component_roots(result.size, result.edges)).max()) > result.size
