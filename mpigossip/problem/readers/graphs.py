"""Read a graph from a file in any of the formats."""

import importlib
import math
import os
import re
from dataclasses import dataclass, replace

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.source import Source, reading
from mpigossip.support.errors import InputError, option


@dataclass(frozen=True)
class Format:
    """How to tell a format. Its reader is the module of its name in `formats`, loaded on use."""

    description: str
    suffixes: tuple[str, ...] = ()  # these count only where the content does not tell
    magic: bytes = b""  # how a binary file starts
    signature: bytes = b""  # a pattern for the start of some early line of a text file


FORMATS = {
    "edgelist": Format("one edge on each line: SNAP, KONECT, Gephi CSV"),
    "adjlist": Format(
        "a node and its neighbours on each line",
        (".adjlist",),
        signature=rb"# GMT \w{3} \w{3} [ \d:]+\n# ",  # networkx's heading
    ),
    "adjacency": Format("a dense adjacency matrix, as text or .npy"),
    "positions": Format("node coordinates, joined within --radius"),
    "graphml": Format("GraphML", signature=rb"(?:<.*)?<(?:(?:\w+:)?graphml\b|!DOCTYPE graphml)"),
    "gexf": Format("GEXF", signature=rb"(?:<.*)?<gexf\b"),
    "mtx": Format("Matrix Market", signature=rb"%+ ?MatrixMarket[ \t]+matrix"),
    "metis": Format("METIS"),
    "gml": Format("GML", signature=rb'(?:\w+ +"[^"\n]*" +)*graph\s*\['),
    "pajek": Format("Pajek", signature=rb"\*vertices\b"),
    "dimacs": Format("DIMACS", signature=rb"p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*$"),
    "json": Format(
        "node-link JSON", signature=rb'\A(?:\s|(?://|```).*\n)*(?:\{\s*["}]|\[\s*[\[{])'
    ),
    "graph6": Format("graph6 or sparse6", (".g6", ".s6"), signature=rb">>(?:graph|sparse)6<<"),
    "tntp": Format("a TNTP road network", signature=rb"<NUMBER OF \w+>"),
    "npy": Format("a numpy array: a matrix, or rows of edges", magic=b"\x93NUMPY"),
    "npz": Format("a scipy sparse matrix", magic=b"PK\x03\x04"),
    "mat": Format("MATLAB, up to version 7", (".mat",), magic=b"MATLAB "),
}
_SIGNATURE_BYTES = 1 << 16


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    radius: float | None = None,
    encoding: str | None = None,
    directed: bool = False,
) -> Graph:
    """The graph in a file. Its content tells the format, unless `format` names one."""
    _check_options(format, radius)
    with reading(path):
        source = Source(path, encoding, radius)
        source.format_is_given = format is not None
        source.keep_direction = directed
        name = "positions" if radius is not None else format or marked_format(source)
        module = f"formats.{name}" if name else "unmarked"
        graph: Graph = importlib.import_module(f"mpigossip.problem.readers.{module}").read(source)
    return replace(graph, notes=(*source.notes, *graph.notes))


def _check_options(format: str | None, radius: float | None) -> None:
    if format is not None and format not in FORMATS:
        raise InputError(
            f"{option('format', format)} is not known; choose from {', '.join(FORMATS)}"
        )
    if radius is None:
        if format == "positions":
            raise InputError(
                f"{option('format', 'positions')} needs {option('radius')}, the reach of a node"
            )
    elif format not in (None, "positions"):
        raise InputError(
            f"{option('radius')} is for node positions, not {option('format', format)}; drop one"
        )
    elif not (math.isfinite(radius) and radius > 0):
        raise InputError(f"{option('radius')} is {radius}; give a finite distance above 0")


def marked_format(source: Source) -> str | None:
    for name, form in FORMATS.items():
        if form.magic and source.data.startswith(form.magic):
            return name
    # Version 4 MATLAB files have no magic.
    if source.suffix in FORMATS["mat"].suffixes and b"\0\0\0" in source.data[:20]:
        return "mat"
    head = source.text[:_SIGNATURE_BYTES]
    for name, form in FORMATS.items():
        if form.signature and re.search(rb"(?im)^[ \t]*" + form.signature, head):
            return name
    return next(
        (n for n, f in FORMATS.items() if source.suffix in f.suffixes and not f.magic), None
    )
