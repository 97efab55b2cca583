"""The one form that every graph takes."""

from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np

from mpigossip.support.arrays import Array, Floats, Indices, Stream, counting


class _Counts(TypedDict):
    name: str
    nodes: int
    edges: int


class GraphSummary(_Counts, total=False):
    """The `graph` entry of a result's JSON."""

    radius: float


@dataclass(frozen=True, eq=False)
class Graph:
    """A simple undirected graph on the nodes 0 … size − 1.

    `edges` is m×2 and C-contiguous. Each row has its smaller node first and the rows are sorted,
    so one seed picks the same edges whatever form the graph came in, and a sorted sample walks
    memory in order.
    """

    name: str
    size: int
    edges: Indices
    labels: Array | None = None  # int64 or text, all distinct; None stands for 1 … size
    weights: Floats | None = None  # one for each edge, where the source had them
    notes: tuple[str, ...] = ()  # what the user should be told about how it was read
    # For a directed graph, m×2: whether each edge runs from its first node, and from its second.
    arcs: Array | None = None
    radius: float | None = None  # of a random geometric graph

    def summary(self) -> GraphSummary:
        summary = GraphSummary(name=self.name, nodes=self.size, edges=len(self.edges))
        if self.radius is not None:
            summary["radius"] = self.radius
        return summary

    def node_labels(self) -> Array:
        if self.labels is not None:
            return self.labels
        labels = counting(self.size, np.int64)
        return cast(Array, labels if self.is_streamed else labels[:])

    @property
    def is_streamed(self) -> bool:
        """Whether `edges` is a Lattice, from which each rank builds its own shard."""
        return isinstance(cast(object, self.edges), Stream)

    def degrees(self) -> Array:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def reading_notes(self) -> str:
        """For the end of a refusal, which a misunderstood file may explain."""
        return "".join(f" (note: {note})" for note in self.notes)
