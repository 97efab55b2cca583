"""From whatever names a graph to a connected Graph."""

import os
import re
from dataclasses import replace

import _mpigossip as core
import numpy as np

from mpigossip.inputs.formats import read_listing
from mpigossip.inputs.listing import Listing
from mpigossip.inputs.source import Source, reading
from mpigossip.problem.graphs.families import FAMILIES, generate
from mpigossip.problem.graphs.graph import Graph, fold
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option
from mpigossip.support.memory import require_graph_fits

_SIZES_SHOWN = 8


def open_graph(
    source: object,
    *,
    seed: int = 0,
    format: str | None = None,
    radius: float | None = None,
    encoding: str | None = None,
    directed: bool = False,
) -> Graph:
    """The whole graph of a family's spec, a file or an object, connected or not.

    If `directed`, the graph keeps the direction of its edges in `arcs`. That stays None for a
    family, and for a source that calls itself undirected.
    """
    is_file = isinstance(source, str | os.PathLike) and not _is_spec(source)
    if not is_file and (format, radius) != (None, None):
        raise InputError(
            f"{option('format')} and {option('radius')} describe a graph file; "
            "leave them out, or name one"
        )
    if isinstance(source, Graph):
        return source
    if isinstance(source, str) and not is_file:
        return generate(source, seed)
    with reading(source, "graph", [], encoding=encoding, format=format) as origin:
        graph = _folded(origin, read_listing(origin, source, radius), directed)
    return replace(graph, notes=(*origin.notes, *graph.notes))


def _folded(source: Source, listing: Listing, keep_direction: bool) -> Graph:
    """Makes the listing a Graph, in which loops are dropped and repeated edges are merged."""
    size, pairs, labels = listing.size, listing.pairs, listing.labels
    if size == 0:
        raise source.error("the graph has no nodes; check that it is the right one")
    require_graph_fits(size, len(pairs), source.name)
    if labels is None and not source.is_file:
        labels = np.arange(size)
    graph = fold(
        source.name,
        size,
        pairs,
        labels,
        listing.weights,
        directed=listing.directed,
        keep_direction=keep_direction,
    )
    # The two halves of a symmetric matrix are no repeats.
    if listing.form == "matrix":
        above, below = (np.count_nonzero(side(*pairs.T)) for side in (np.less, np.greater))
        if above == below == len(graph.edges):
            if loops := len(pairs) - above - below:
                source.note(f"dropped {loops:,} self-loop(s) on the diagonal")
            return replace(graph, notes=())
    return graph


def _is_spec(source: object) -> bool:
    """Whether the source is a family's spec, such as `ring:30`, and no file.

    A misspelt family counts too, so that its message lists the families.
    """
    if not isinstance(source, str):
        return False
    family, colon, _ = source.partition(":")
    if colon and family in FAMILIES:
        return True
    plausible = family in FAMILIES or re.fullmatch(r"[\w-]+:[^/]*", source) is not None
    return plausible and not os.path.lexists(source)


def connected_part(graph: Graph, largest_component: bool) -> tuple[Graph, Array | None]:
    """The graph to run on and, if that is not all of it, the positions of the nodes kept.

    A graph with `arcs` must be strongly connected.
    """
    if graph.arcs is None:
        roots, kind = core.component_roots(graph.size, graph.edges), "components"
    else:
        roots, kind = _strong_components(graph), "strongly connected components"
    if (roots == roots[0]).all():
        return graph, None
    sizes = np.bincount(roots)
    ranked = np.sort(sizes[sizes > 0])[::-1]
    if not largest_component:
        shown = ", ".join(str(size) for size in ranked[:_SIZES_SHOWN])
        fault = "is disconnected" if graph.arcs is None else _missing_path(graph, roots)
        # With no large component, the file is more likely misread than in need of trimming.
        cure = (
            f"add {option('largest_component', True)} to run on the largest"
            if ranked[0] > 2 or 2 * ranked[0] >= graph.size
            else "no component has more than two nodes, so check that this is the graph you meant"
        )
        raise InputError(
            f"{graph.name} {fault}, so its nodes cannot agree: it has {len(ranked)} {kind}, "
            f"of sizes {shown}{', …' if len(ranked) > _SIZES_SHOWN else ''}; "
            f"{cure}{graph.reading_notes()}"
        )
    # Of equally large components, the one with the earliest node is kept.
    inside = roots == roots[sizes[roots].argmax()]
    kept, kept_edges = np.flatnonzero(inside), inside[graph.edges].all(axis=1)
    position = (np.cumsum(inside) - 1).astype(np.int32)
    note = f"kept the largest of {len(ranked):,} {kind}: {len(kept):,} of {graph.size:,} nodes"
    part = replace(
        graph,
        size=len(kept),
        edges=position[graph.edges[kept_edges]],
        labels=graph.node_labels()[kept],
        weights=None if graph.weights is None else graph.weights[kept_edges],
        arcs=None if graph.arcs is None else graph.arcs[kept_edges],
        notes=(*graph.notes, note),
    )
    return part, kept


def _arc_ends(graph: Graph) -> tuple[Array, Array]:
    """The tail and the head of each arc."""
    return graph.edges[graph.arcs], graph.edges[:, ::-1][graph.arcs]


def _strong_components(graph: Graph) -> Array:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    tails, heads = _arc_ends(graph)
    matrix = coo_array((np.ones(len(tails), bool), (tails, heads)), (graph.size, graph.size))
    return np.asarray(connected_components(matrix, connection="strong")[1])


def _missing_path(graph: Graph, components: Array) -> str:
    """Words for an error, which name two nodes with no path from one to the other."""
    # Some component has no arc into it, so no node outside it reaches its nodes.
    tails, heads = (components[ends] for ends in _arc_ends(graph))
    node = np.isin(components, heads[tails != heads]).argmin()
    other = (components != components[node]).argmax()
    unreached, start = graph.node_labels()[[node, other]].tolist()
    return f"is not strongly connected: node {unreached!r} cannot be reached from node {start!r}"


def load_graph(source: object, *, seed: int = 0) -> Graph:
    """As `open_graph`, but a graph that is not connected is refused."""
    return connected_part(open_graph(source, seed=seed), largest_component=False)[0]
