"""Tell apart the formats that carry no mark: METIS, matrices, edge lists and their rivals."""

from collections.abc import Iterator
from functools import partial

import _mpigossip as core
import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import foreign
from mpigossip.problem.readers.edge_evidence import lists_neighbours
from mpigossip.problem.readers.formats import adjacency, adjlist, edgelist, metis, positions
from mpigossip.problem.readers.guessing import Guess, Reading
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import Table
from mpigossip.support.errors import option


def read(source: Source) -> Graph:
    if what := foreign.describe(foreign.GRAPHS, source.suffix, source.text):
        raise source.error(what)
    if adjlist.has_colons(source):
        return adjlist.read(source)
    guess = Guess(
        source, [metis.readings, adjacency.readings, edgelist.readings, _rivals], is_sound=_is_sound
    )
    graph: Graph = guess.read(edgelist.plain_text(source))
    return graph


def _rivals(table: Table) -> Iterator[Reading]:
    """Too many tables would pass for these, so they are only ever advised."""

    def lists() -> Graph | bool:
        may = table.widths.max() > 2 and lists_neighbours(table[:10_000])[0]
        return bool(may) and adjlist.read(table.source)

    yield Reading("lists of neighbours", lists, ("adjlist",), on_request=True)
    points, cure = partial(positions.holds_coordinates, table), f"pass {option('radius', 'R')}"
    yield Reading("coordinates of nodes", points, cure=cure, on_request=True)


def _is_sound(result: Graph | bool) -> bool:
    """A wrong reading seldom leaves most of the nodes in one component."""
    if isinstance(result, bool):
        return result
    return 2 * int(np.bincount(core.component_roots(result.size, result.edges)).max()) > result.size
