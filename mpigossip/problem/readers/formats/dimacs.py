"""DIMACS: `p kind nodes edges`, then `e u v` or `a u v weight`; PACE leaves the letter out."""

import numpy as np

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.cells import is_count
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import read_words
from mpigossip.support.memory import require_graph_fits

_NOT_GRAPHS = ("cnf", "wcnf", "sat", "hs")
# Comments, and lines about nodes or parameters.
_OTHER_LINES = list(b"cndvx")


def read(source: Source) -> Graph:
    table = read_words(source)
    letters = np.frombuffer(table.cells.text, np.uint8)[table.cells.starts[table.firsts]] | 0x20
    problems = np.flatnonzero((letters == ord("p")) & (table.widths == 4))
    problem = table.row(problems[0]) if len(problems) else []
    if not problem or not all(map(is_count, problem[2:])) or problem[1].lower() in _NOT_GRAPHS:
        raise source.error("no line `p edge NODES EDGES` declares a graph; add it")
    start, size, declared = int(problems[0]), int(problem[2]), int(problem[3])
    require_graph_fits(size, declared, source.name)

    is_edge = ~np.isin(letters, _OTHER_LINES)
    is_edge[start] = False
    is_edge[:start] &= table[:start].columns(0).equal("e") | table[:start].columns(0).equal("a")
    rows, letters = table[is_edge], letters[is_edge]
    lettered = np.isin(letters, list(b"ea"))
    skip = int(lettered.any())
    rows.require(
        (lettered == skip) & (rows.widths >= skip + 2),
        "is not an edge such as `e 1 2`; correct it, or start it with c to make it a comment",
    )
    pairs = rows.columns(skip, skip + 1).node_numbers(size).reshape(-1, 2)
    # A minimum-cost arc is `a u v low capacity cost`.
    weights = rows.columns(skip + (3 if problem[1] == "min" else 2)).weights()
    graph = source.fold(size, pairs, weights=weights, directed=letters == ord("a"))
    if declared not in (len(rows), len(graph.edges)):
        mismatch = f"it declares {declared:,} edges, but {len(rows):,} follow"
        if declared != 2 * len(rows):
            raise table.error(start, f"{mismatch}; fetch the file again or correct the count")
        source.note(f"{mismatch}; the count is taken to be of both directions", harmless=True)
    return graph
