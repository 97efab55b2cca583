"""Problems that no rank holds whole: a large lattice, with values that follow from the seed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpigossip.options.rows import Keywords
from mpigossip.options.table import DEFAULT_MIXING
from mpigossip.problem.graphs import partition
from mpigossip.problem.graphs.families import describe
from mpigossip.problem.graphs.graph import Graph
from mpigossip.support.arrays import Floats, Stream
from mpigossip.support.memory import require_graph_fits

_LATTICES = ("ring:", "path:", "grid:", "torus:", "hypercube:", "exponential:")
# All the shards together take about this share of what a whole graph takes on rank 0.
_LEANER = 0.5


@dataclass(frozen=True)
class Streaming:
    """Decides whether a job builds its graph shard by shard.

    Attributes:
        ranks: The number of the job's ranks.
        host_share: The share of them that are on rank 0's host, which must hold their shards.
    """

    ranks: int
    host_share: float

    def graph(self, options: Keywords) -> Graph | None:
        """The graph of these options with its edges as a stream, if it is a large lattice."""
        spec, how = options.get("graph"), options.get("partition") or "auto"
        suits = (
            isinstance(spec, str)
            and spec.startswith(_LATTICES)
            and how != "metis"
            and options.get("values") in (None, "index", "random")
            and options.get("sampler") in (None, "uniform")
            and options.get("mixing") in (None, DEFAULT_MIXING)
            and options.get("schedule") != "scatter"
        )
        if not suits:
            return None
        graph = describe(str(spec), 0)
        edges = graph.edges.shape[0]
        least = partition.LARGE if how == "blocks" else partition.TOO_LARGE_FOR_METIS
        if edges <= least or graph.size <= self.ranks:
            return None
        require_graph_fits(graph.size, edges, graph.name, _LEANER * self.host_share)
        return graph


def normal_values(nodes: int, dim: int, seed: int) -> Any:
    """A stream of the rows that one `standard_normal` call would give. Read them in order."""
    generator, position = np.random.default_rng(seed), 0

    def read(start: int, stop: int) -> Floats:
        nonlocal generator, position
        if start == 0:
            generator, position = np.random.default_rng(seed), 0
        assert start == position
        position = stop
        return generator.standard_normal((stop - start, dim))

    return Stream((nodes, dim), np.float64, read)
