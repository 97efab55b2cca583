"""The ranks that a forecast imagines: their shards, and the network that they are on."""

from dataclasses import dataclass, replace

import numpy as np

from mpigossip.links.clock import Clock
from mpigossip.links.description import Description, ListedLinks
from mpigossip.links.messages import ITERATION, RECEIVER, SENDER, SIZE
from mpigossip.links.placing import place_nodes
from mpigossip.options.forecast import ClusterOptions
from mpigossip.options.table import Inputs
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.graphs.normalise import fold
from mpigossip.problem.graphs.partition import partition
from mpigossip.problem.link_map import LinkMap
from mpigossip.studies.forecast.network import LINKS, Link
from mpigossip.support.arrays import Array, Indices, Offsets
from mpigossip.support.errors import InputError, option

EVERYONE = -1  # as a sender: the row stands for the quickest allreduce over all the ranks


@dataclass(frozen=True)
class Hosts:
    """Equal hosts on one switch. A host's ranks share its link to that."""

    ranks_each: int
    near: Link
    far: Link

    @classmethod
    def of(cls, options: ClusterOptions, measured: dict[str, Link], ranks: int) -> "Hosts":
        links = _completed(options, measured)
        each = min(ranks, options.ranks_per_host or (1 if "between_hosts" in links else ranks))
        for name, needed in zip(LINKS, (each > 1, each < ranks), strict=True):
            if needed and name not in links:
                raise InputError(
                    f"{option('ranks_per_host', each)} needs the {name} link, and the "
                    "calibration has none; calibrate with two ranks on each of two hosts"
                )
        spare = next(iter(links.values()))
        return cls(each, *(links.get(name, spare) for name in LINKS))

    def link_map(self, ranks: Array) -> LinkMap:
        """A tree, whose places are these ranks, their hosts if they share any, and the switch."""
        near, far, count = self.near, self.far, len(ranks)
        above, latency = np.empty(0, int), far.latency
        if self.ranks_each > 1:
            above = count + np.unique(ranks // self.ranks_each, return_inverse=True)[1]
            latency = max(0, far.latency - near.latency)
        switch = above.max(initial=count - 1) + 1
        up = np.column_stack((np.arange(switch), np.full(switch, switch)))
        up[: len(above), 1] = above
        is_near = np.tile(np.arange(switch) < len(above), 2)
        return LinkMap(
            "hosts",
            np.arange(switch + 1),
            np.concatenate((up, up[:, ::-1])).astype(np.int32),
            np.where(is_near, near.latency, latency) / 2,
            np.where(is_near, near.bandwidth, far.bandwidth),
            np.arange(count, dtype=np.int32),
            np.full((count, 2), np.inf),
            np.zeros(count),
        )


def _completed(options: ClusterOptions, links: dict[str, Link]) -> dict[str, Link]:
    """The calibration's links, with the latency and the bandwidth that the options give."""
    given = {name: value for name in ("latency", "bandwidth") if (value := getattr(options, name))}
    both = f"both {option('latency', 'SECONDS')} and {option('bandwidth', 'BYTES_PER_SECOND')}"
    if given and "between_hosts" in links:
        return links | {"between_hosts": replace(links["between_hosts"], **given)}
    if len(given) == 2:
        return dict.fromkeys(LINKS, Link(**given)) | links
    if given and links:
        raise InputError(
            f"the calibration has no link between hosts to complete; give {both}, or neither"
        )
    if not links:
        raise InputError(
            f"predict needs a network: give {option('links', 'SPEC|FILE')}, or "
            f"{option('calibration', 'FILE')} as `calibrate` saves it, or {both}"
        )
    return links


class Cluster:
    """The graph is cut as a run would cut it."""

    def __init__(
        self, graph: Graph, how: str, ranks: int, network: Hosts | Description, inputs: Inputs
    ) -> None:
        self.ranks = ranks
        self.owner, self.partition = partition(graph, ranks, how)
        first, second = self.owner[graph.edges].T
        is_cut = first != second
        edges = np.bincount(np.concatenate((first, second[is_cut])), minlength=ranks)
        nodes = np.bincount(self.owner, minlength=ranks)
        self.cut_edges, self.shard_edges = int(is_cut.sum()), int(edges.max())
        self.shard_nodes, self.shard_rows = int(nodes.max()), int((edges + nodes).max())
        self.network: Hosts | LinkMap
        self.allreduce_rounds = 1.0
        if isinstance(network, Hosts):
            self.network = network
            self.allreduce_rounds = network.far.allreduce if network.ranks_each < ranks else 1
            return
        if ranks != graph.size:
            graph = _rank_graph(network, graph, self.owner, ranks)
        limits = inputs.access, inputs.compute
        self.network = place_nodes(network, graph, *limits, encoding=inputs.encoding)
        self._without_computing = replace(self.network, compute=np.zeros(ranks))

    def clock_after(self, table: Offsets, computing: bool) -> Clock:
        """A new clock that has been given these messages. Only iterations have `computing`."""
        if isinstance(self.network, LinkMap):
            links = self.network if computing else self._without_computing
        else:  # making a clock takes time for each rank, so it gets only those that take part
            table, takes_part = table.copy(), np.zeros(self.ranks, bool)
            ends = table[:, SENDER : RECEIVER + 1]
            takes_part[ends] = takes_part[0] = True
            ranks = np.flatnonzero(takes_part)
            links, ends[:] = self.network.link_map(ranks), ranks.searchsorted(ends)
        clock, first = Clock(links), 0
        for row in np.flatnonzero(table[:, SENDER] == EVERYONE).tolist():
            clock.feed(table[first:row])
            clock.allreduce(table[row, ITERATION], table[row, SIZE])
            first = row + 1
        clock.feed(table[first:])
        return clock


def _rank_graph(links: Description, graph: Graph, owner: Indices, ranks: int) -> Graph:
    """Ranks that share a cut edge are neighbours. Rank r is named as the r-th place."""
    if isinstance(links, ListedLinks):
        labels = links.labellings[0]
    else:
        labels = np.arange(ranks if links.is_switch else graph.size)
    if ranks > (most := len(labels)):
        raise InputError(
            f"{links.name} has {most:,} places, and each holds one rank; give "
            f"{option('ranks', most)} or fewer"
        )
    return fold("the ranks", ranks, owner[graph.edges], labels[:ranks])
