"""graph6 and sparse6, as nauty writes them."""

import re

import networkx as nx

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.objects import from_networkx
from mpigossip.problem.readers.source import Source
from mpigossip.support.memory import require_memory


def read(source: Source) -> Graph:
    with source.parsing_as("graph6"):
        line, *others = re.sub(rb">>\w+<<", b"", source.text).split()
        if others:
            source.note("only the first of the file's graphs is read")
        size, _ = nx.readwrite.graph6.data_to_n([code - 63 for code in line.lstrip(b":")[:8]])
        require_memory(500 * size, f"{source.name} ({size:,} nodes)", "use a smaller graph")
        parse = nx.from_sparse6_bytes if line.startswith(b":") else nx.from_graph6_bytes
        return from_networkx(source, parse(line))
