"""The formats of a graph: how each is told, and which function reads it."""

import math
from pkgutil import resolve_name
from typing import Any

from mpigossip.inputs.array_files import load_matlab
from mpigossip.inputs.listing import Listing
from mpigossip.inputs.matrices import from_matrix
from mpigossip.inputs.objects import from_numpy_file, from_object
from mpigossip.inputs.source import JSON_START, Source
from mpigossip.support.errors import InputError, option

# The module that has a text format's reader, `read_NAME`, and how some early line of it starts.
_TEXT_FORMATS = {
    "edgelist": ("edge_lists", None),
    "adjlist": ("line_formats", rb"# GMT \w{3} \w{3} [ \d:]+\n# "),  # networkx's heading
    "adjacency": ("edge_lists", None),
    "positions": ("positions", None),
    "graphml": ("nested_formats", rb"(<.*)?<((\w+:)?graphml\b|!DOCTYPE graphml)"),
    "gexf": ("nested_formats", rb"(<.*)?<gexf\b"),
    "mtx": ("line_formats", rb"%+ ?MatrixMarket[ \t]+matrix"),
    "metis": ("line_formats", None),
    "gml": ("nested_formats", rb'(\w+ +"[^"\n]*" +)*graph\s*\['),
    "pajek": ("line_formats", rb"\*vertices\b"),
    "dimacs": ("line_formats", rb"p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*$"),
    "json": ("nested_formats", JSON_START + rb'(?<=[\[{"}])'),
    "graph6": ("nested_formats", rb">>(graph|sparse)6<<"),
    "tntp": ("line_formats", rb"<NUMBER OF \w+>"),
}
FORMATS = (*_TEXT_FORMATS, "npy", "npz", "mat")


def read_listing(source: Source, given: Any, radius: float | None = None) -> Listing:
    """The nodes and edges of a file or of a Python object, for `--graph` and for `--links`."""
    _check_options(source.format, radius)
    if not source.is_file:
        return from_object(source, given)
    if radius is not None:
        from mpigossip.inputs.positions import read_positions

        return read_positions(source, radius)
    if source.is_numpy() or source.format in ("npy", "npz"):
        return from_numpy_file(source)
    # Version 4 of MATLAB's format has no mark.
    is_old_matlab = source.has_suffix("mat") and b"\0\0\0" in source.data[:20]
    if source.data.startswith(b"MATLAB ") or is_old_matlab or source.format == "mat":
        return from_matrix(source, load_matlab(source))
    name = source.format or marked_format(source)
    module = _TEXT_FORMATS[name][0] if name else "edge_lists"
    listing: Listing = resolve_name(f"{__package__}.{module}:read_{name or 'unmarked'}")(source)
    return listing


def marked_format(source: Source) -> str | None:
    """A suffix counts only where the content does not tell."""
    for name, (_, mark) in _TEXT_FORMATS.items():
        if mark and source.search(rb"^[ \t]*" + mark):
            return name
    if source.has_suffix("g6|s6"):
        return "graph6"
    return "adjlist" if source.has_suffix("adjlist") else None


def _check_options(format: str | None, radius: float | None) -> None:
    if format not in (None, *FORMATS):
        raise InputError(
            f"{option('format', format)} is not known; choose from {', '.join(FORMATS)}"
        )
    if format and (format == "positions") != (radius is not None):
        raise InputError(
            f"{option('format', 'positions')} needs {option('radius')}, the reach of a node, and "
            "no other format takes that; add it or drop one"
        )
    if radius is not None and not 0 < radius < math.inf:
        raise InputError(f"{option('radius')} is {radius}; give a finite distance above 0")
