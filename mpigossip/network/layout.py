"""A graph cut into shards, and the way that arrays travel between rank 0 and their owners."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import _mpigossip as core
import numpy as np

from mpigossip.exchange.world import World
from mpigossip.support.arrays import Array, Indices, Offsets, Summary

if TYPE_CHECKING:
    from mpigossip.problem.graphs.families import Lattice
    from mpigossip.problem.graphs.graph import Graph


class Overview(NamedTuple):
    """What every rank knows of the whole graph, and of how it is cut.

    Attributes:
        method: The name of the partition.
        node_counts: The number of nodes of each rank.
        edge_counts: The number of edges of each rank. A cut edge counts for both of its ranks.
        owned_edge_counts: The same, but a cut edge counts only for the owner of its first node.
        contiguous: Whether each rank has a stretch of consecutive nodes, in the order of the ranks.
        rank_edges: With a node to a rank, the edges. They tell every rank who meets whom.
    """

    method: str
    nodes: int
    edges: int
    node_counts: Offsets
    edge_counts: Offsets
    owned_edge_counts: Offsets
    contiguous: bool = True
    rank_edges: Indices | None = None

    @property
    def partition(self) -> Summary:
        """The figures that a result reports. `balance` is the largest shard over the mean one."""
        counts = self.node_counts
        return {
            "method": self.method,
            "cut_edges": int(self.edge_counts.sum()) - self.edges,
            "balance": float(counts.max() / counts[counts > 0].mean()),
            "idle_ranks": int((counts == 0).sum()),
        }


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def _build_shard(world: World, lattice: Lattice) -> tuple[Overview, Indices, Indices]:
    """Collective. Builds the shard that the partition "blocks" would give this rank.

    No rank holds the whole lattice. Returns the `overview`, `edge_ids` and `ends` of a `Layout`.
    """
    bounds = np.arange(world.size + 1) * lattice.nodes // world.size
    low, high = bounds[world.rank : world.rank + 2].tolist()
    # This rank has the nodes from `low` to `high`. It owns the edges from `first` to `stop`, whose
    # smaller end is one of those. The `incoming` edges reach them from the nodes of lower ranks.
    first, stop = lattice.edges_before(low), lattice.edges_before(high)
    incoming_ids, incoming = lattice.edges_into(low, high)
    ids = np.arange(first - len(incoming), stop, dtype=np.int32)
    ids[: len(incoming)] = incoming_ids
    ends, filled = np.empty((len(ids), 2), np.int32), 0
    for block in chain([incoming], lattice.edges_from(low, high)):
        far = (block < low) | (block >= high)
        owners = np.searchsorted(bounds, block[far], side="right") - 1
        block -= low
        block[far] = -1 - owners
        ends[filled : filled + len(block)] = block
        filled += len(block)
    held, owned = np.array(world.collect_everywhere((len(ids), stop - first))).T
    return Overview("blocks", lattice.nodes, len(lattice), np.diff(bounds), held, owned), ids, ends


class Layout:
    """This rank's shard of the graph. Building one is collective, and so is every method.

    An array whose name starts with `node_`, `edge_` or `arc_` has a row for each of those.

    Args:
        graph: Given on rank 0. A lattice that is too large to hold is built shard by shard.
        partition: How to cut it.

    Attributes:
        nodes: The number of this rank's nodes.
        edge_ids: The edges that touch those nodes, as rows of the whole graph's edges.
        ends: The two ends of each of those edges: a row of this shard, or −1 − r for a node that
            is on the other rank r.
    """

    def __init__(self, world: World, graph: Graph | None, partition: str) -> None:
        self._world = world
        # On rank 0, these list the whole graph's nodes and edges shard by shard.
        self._node_order: Array | slice = slice(None)
        self._edge_order: Array | slice = slice(None)
        self._owned_edge_order: Array | slice = slice(None)
        self._owner: Indices | None = None  # each node's rank; None if the shards are contiguous
        # On rank 0, these hold all the shards' `edge_ids` and `ends` until they are dealt out.
        self._all_ids: Indices | None = None
        self._all_ends: Indices | None = None
        lattice = world.share(graph.edges if graph and graph.is_streamed else None)
        self._streamed = lattice is not None
        if lattice is not None:
            self.overview, self.edge_ids, self.ends = _build_shard(world, cast("Lattice", lattice))
        else:
            self.overview = world.from_root(lambda: self._cut(graph, partition))
            self.edge_ids = world.scatter_rows(self._all_ids, self.overview.edge_counts)
            self.ends = world.scatter_rows(self._all_ends, self.overview.edge_counts)
            self._all_ids = self._all_ends = None
        counts = self.overview.node_counts
        self.nodes, self._stops = int(counts[world.rank]), np.cumsum(counts)
        # The positions of this rank's nodes. They are sent only if they are not consecutive.
        self._scattered_ids = None
        if not self.overview.contiguous:
            order = self._node_order if world.is_root else None
            self._scattered_ids = world.scatter_rows(cast("Array | None", order), counts)

    @cached_property
    def node_ids(self) -> Offsets:
        """Not collective. The position of each of this rank's nodes in the whole graph."""
        stop, given = self._stops[self._world.rank], self._scattered_ids
        return read_only(np.arange(stop - self.nodes, stop) if given is None else given.astype(int))

    @cached_property
    def degrees(self) -> Array:
        """Not collective. The number of neighbours of each of this rank's nodes."""
        return read_only(np.bincount(self.ends[self.ends >= 0], minlength=self.nodes))

    @cached_property
    def arcs(self) -> int:
        """Not collective. The number of this rank's arcs: a node has one to each neighbour."""
        return int(self.degrees.sum())

    def count(self, what: str) -> int:
        """Not collective. How many this rank has of `what`, which is "node", "edge" or "arc"."""
        if what == "arc":
            return self.arcs
        return self.nodes if what == "node" else len(self.ends)

    @cached_property
    def _arc_route(self) -> tuple[Array | slice, Offsets]:
        """As `_route`, for arcs. The whole graph's arcs are in the order of their nodes."""
        counts = np.array(self._world.collect_everywhere(self.arcs))
        if self.overview.contiguous:
            return slice(None), counts
        degrees = self._world.gather_rows(self.degrees, self.overview.node_counts)
        if degrees is None:
            return slice(None), counts
        # `by_node` sorts the arcs from shard order into node order. The route is its inverse.
        by_node = np.argsort(np.repeat(cast(Array, self._node_order), degrees), kind="stable")
        return np.argsort(by_node), counts

    def share_owners(self) -> None:
        """Lets every rank call `owners_of`."""
        if not self.overview.contiguous:
            self._owner = self._world.share(self._owner)

    def owners_of(self, nodes: Array) -> Array:
        """Not collective. The rank of each of these nodes. `share_owners` must come first."""
        if self._owner is None:
            return np.searchsorted(self._stops, nodes, side="right")
        return self._owner[nodes]

    def trade_across_cut(self, rows: Array, peers: Array) -> Array:
        """Takes a row for each cut edge in order, and returns those from the edges' far ends.

        `peers` has the rank at the far end of each of those edges.
        """
        order, theirs = np.argsort(peers, kind="stable"), np.empty_like(rows)
        counts = np.bincount(peers, minlength=self._world.size)
        theirs[order] = self._world.trade_rows(rows[order], counts)
        return theirs

    def _cut(self, graph: Graph | None, how: str) -> Overview:
        """On rank 0. Partitions the graph, and lists its nodes and edges shard by shard."""
        from mpigossip.problem.graphs.partition import partition

        assert graph is not None
        ranks, edges = self._world.size, len(graph.edges)
        owner, name = partition(graph, ranks, how)
        node_counts = np.bincount(owner, minlength=ranks)
        if ranks == 1:
            edge_counts = owned_counts = np.array([edges])
            self._all_ids, self._all_ends = np.arange(edges, dtype=np.int32), graph.edges
        else:
            edge_counts, self._all_ids, self._all_ends = core.split_edges(graph.edges, owner, ranks)
            self._edge_order = self._all_ids
            self._owned_edge_order = self._all_ids[self._all_ends[:, 0] >= 0]
            owned_counts = np.bincount(owner[graph.edges[:, 0]], minlength=ranks)
            if (owner[1:] < owner[:-1]).any():
                self._node_order = np.argsort(owner, kind="stable").astype(np.int32)
                self._owner = owner
        return Overview(
            name,
            graph.size,
            edges,
            node_counts,
            edge_counts,
            owned_counts,
            contiguous=self._owner is None,
            rank_edges=graph.edges if name == "nodes" else None,
        )

    def _route(self, name: str, owners_only: bool) -> tuple[Array | slice, Offsets]:
        """The rows of the whole array, shard by shard, and how many of them each rank has."""
        if name.startswith("node_"):
            return self._node_order, self.overview.node_counts
        if name.startswith("arc_"):
            return self._arc_route
        if owners_only:
            return self._owned_edge_order, self.overview.owned_edge_counts
        return self._edge_order, self.overview.edge_counts

    def scatter(self, whole: Mapping[str, Array] | None, *, owners_only: bool) -> dict[str, Array]:
        """Deals out rank 0's whole arrays, and returns this rank's rows of each, by name.

        A cut edge is *owned* by the rank of its first node. With `owners_only`, its row is zero on
        the other rank. Otherwise both ranks get the row.
        """
        shards = {}
        for name in self._world.share(None if whole is None else list(whole)):
            order, counts = self._route(name, owners_only)
            rows: Any = None if whole is None else whole[name]
            if isinstance(rows, np.ndarray):
                rows = np.ascontiguousarray(rows[order])
            shards[name] = rows = self._world.scatter_rows(rows, counts)
            if name.startswith("edge_") and len(rows) < len(self.ends):
                shards[name] = np.zeros((len(self.ends), *rows.shape[1:]), rows.dtype)
                shards[name][self.ends[:, 0] >= 0] = rows
        return shards

    def gather(self, shards: Mapping[str, Array]) -> dict[str, Array]:
        """Joins the owners' rows into whole arrays on rank 0.

        For a lattice that was built shard by shard they are streams, which fetch rows when read.
        """
        whole: dict[str, Array] = {}
        for name, mine in shards.items():
            order, counts = self._route(name, owners_only=True)
            if counts[self._world.rank] < len(mine):
                mine = mine[self.ends[:, 0] >= 0]
            if self._streamed:
                whole[name] = cast(Array, self._world.offer(name, mine, counts))
            elif (rows := self._world.gather_rows(mine, counts)) is not None:
                whole[name] = rows if isinstance(order, slice) else np.empty_like(rows)
                whole[name][order] = rows
        return whole
