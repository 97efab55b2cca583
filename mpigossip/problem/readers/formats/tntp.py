"""TNTP road networks: lines `<KEY> value`, then a one-way link on each line."""

import re

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.source import Source
from mpigossip.problem.readers.table import read_words


def read(source: Source) -> Graph:
    counts = re.search(rb"(?is)<NUMBER OF NODES>\s*(\d{1,9}).*LINKS>\s*(\d{1,9})", source.text)
    rows = read_words(source, re.sub(rb"(?m)^[ \t]*[<~].*|;", b"", source.text))
    if not counts or int(counts[2]) != len(rows):
        raise source.error("these TNTP links do not match the counts; pass the whole _net file")
    size = int(counts[1])
    return source.fold(size, rows.columns(0, 1).node_numbers(size), directed=True)
