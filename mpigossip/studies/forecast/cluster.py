"""The ranks that a forecast imagines: their shards, and the time of messages between them."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mpigossip.links.clock import Clock, ModelTiming
from mpigossip.links.description import Description, ListedLinks
from mpigossip.links.libraries import Kind, Library, collective
from mpigossip.links.messages import RECEIVER, SENDER, one_step
from mpigossip.links.placing import place_nodes
from mpigossip.options.forecast import ClusterOptions
from mpigossip.options.request import Request
from mpigossip.problem.graphs.graph import Graph, fold
from mpigossip.problem.graphs.partition import partition
from mpigossip.problem.problem import LinkMap, Problem
from mpigossip.results.links import described_links
from mpigossip.studies.forecast.calibration import LINK_NAMES, Link
from mpigossip.support.arrays import Array, Offsets
from mpigossip.support.errors import InputError, option

# As its sender, these mark a row of a table that is no message. One is the quickest allreduce over
# all the ranks. In the other, the ranks that its size picks from a list each take a gradient.
TOTAL, GRADIENTS = -1, -2


class Hosts(NamedTuple):
    """Equal hosts on one switch. A host's ranks share its link to that."""

    ranks_each: int
    near: Link  # within a host
    far: Link  # between hosts

    def link_map(self, ranks: Array) -> LinkMap:
        """A tree of these ranks, of the hosts that they share, and of the switch, in this order.

        A message goes up to the middle and down again, so a link has half the latency.
        """
        count, (ranks_each, near, far) = len(ranks), self
        parents = np.full(count, count)
        if ranks_each > 1:
            host_of = np.unique(ranks // ranks_each, return_inverse=True)[1]
            hosts = host_of[-1] + 1
            parents = count + np.append(host_of, np.full(hosts, hosts))
        up = np.column_stack((np.arange(len(parents)), parents))
        at_rank = np.tile(up[:, 0] < count, 2)
        return LinkMap(
            name="hosts",
            places=np.arange(len(up) + 1),
            ends=np.vstack((up, up[:, ::-1])).astype(np.int32),
            latency=np.where(at_rank, near.latency, max(0, far.latency - near.latency)) / 2,
            bandwidth=np.where(at_rank, near.bandwidth, far.bandwidth),
            place_of=np.arange(count, dtype=np.int32),
            access=np.full((count, 2), np.inf),
            compute=np.zeros(count),
        )


def choose_hosts(asked: ClusterOptions, measured: dict[str, Link], ranks: int) -> Hosts:
    """From the links of a calibration, and any latency and bandwidth that the options give."""
    given = {name: value for name in ("latency", "bandwidth") if (value := getattr(asked, name))}
    near, far = map(measured.get, LINK_NAMES)
    if far:
        far = far._replace(**given)
    elif len(given) == 2:
        far = Link(**given)
        near = near or far
    elif given or not near:
        raise InputError(
            f"predict needs a link between hosts: give both {option('latency', 'SECONDS')} and "
            f"{option('bandwidth', 'BYTES_PER_SECOND')}, or {option('calibration', 'FILE')} as "
            f"`calibrate` saves it on two hosts, or {option('links', 'SPEC|FILE')}"
        )
    each = min(ranks, asked.ranks_per_host or (1 if far else ranks))
    near, far = near if each > 1 else far, far if each < ranks else near
    if not (near and far):
        raise InputError(
            f"{option('ranks_per_host', each)} needs the within_host or between_hosts link that "
            "the calibration lacks; calibrate with two ranks on each of two hosts"
        )
    return Hosts(each, near, far)


class Cluster:
    """The graph is cut into shards as a run would cut it. The `shard_` sizes are the largest."""

    network: Hosts | LinkMap

    def __init__(
        self,
        problem: Problem,
        request: Request,
        ranks: int,
        network: Hosts | Description,
        library: Library,
    ) -> None:
        graph, inputs = problem.graph, request.inputs
        self.ranks, self.library = ranks, library
        self.times_gradients = problem.objective is not None and inputs.compute is not None
        self.effort = 0.0  # of its clocks
        self.seconds_of = cache(self._seconds_of)
        self.owner, self.partition = partition(graph, ranks, request.settings.partition)
        first, second = self.owner[graph.edges].T
        edges = np.bincount(np.append(first, second[first != second]), minlength=ranks)
        nodes = np.bincount(self.owner, minlength=ranks)
        self.cut_edges = int((first != second).sum())
        self.shard_edges, self.shard_nodes = int(edges.max()), int(nodes.max())
        self.shard_rows = int((edges + nodes).max())
        if isinstance(network, Hosts):
            self.network, self.ranks_per_host = network, network.ranks_each
            return
        if ranks != graph.size:
            graph = self._graph_of_ranks(problem, network)
        self.network = place_nodes(
            network, graph, inputs.access, inputs.compute, encoding=inputs.encoding
        )
        self.ranks_per_host = 1
        problem.notes.extend(self.network.notes)

    def _graph_of_ranks(self, problem: Problem, links: Description) -> Graph:
        """Ranks that share a cut edge are neighbours. Rank r is named as the r-th place."""
        ranks, graph = self.ranks, problem.graph
        if isinstance(links, ListedLinks):
            labels = links.labellings[0]
            problem.notes.append(
                f"the {ranks:,} ranks take the places of {links.name} in their order, and share "
                f"out the {graph.size:,} nodes"
            )
        else:
            labels = np.arange(ranks if links.is_switch else graph.size)
        if ranks > (most := len(labels)):
            raise InputError(
                f"{links.name} has {most:,} places, and each holds one rank; give "
                f"{option('ranks', most)} or fewer"
            )
        return fold("the ranks", ranks, self.owner[graph.edges], labels[:ranks])

    def time(self, table: Offsets, workers: Sequence[Array] | None = None) -> ModelTiming:
        """Runs the table on an idle network. The ranks compute only if `workers` is given."""
        links = self.network
        if isinstance(links, Hosts):  # a clock takes time for each rank, so it gets only the busy
            table = table.copy()
            ends = table[:, SENDER : RECEIVER + 1]
            busy = np.flatnonzero(np.bincount(np.append(ends, 0)))
            links, ends[:] = links.link_map(busy), busy.searchsorted(ends)
        clock, first = Clock(links, per_gradient=self.times_gradients or workers is None), 0
        for row in np.flatnonzero(table[:, SENDER] < 0).tolist():
            clock.feed(table[first:row])
            iteration, _, mark, _, size = table[row].tolist()
            if mark == TOTAL:
                clock.allreduce(iteration, size)
            elif workers:
                clock.work(iteration, workers[size])
            first = row + 1
        clock.feed(table[first:])
        timing = clock.finish()
        self.effort += clock.effort
        return timing

    def _seconds_of(self, kind: Kind, size: int) -> float:
        """Of a collective of all the ranks, on an idle network."""
        is_leader = np.zeros(self.ranks, bool)
        is_leader[:: self.ranks_per_host] = True
        tables, _, rounds = collective(self.library, kind, is_leader.tobytes(), size)
        hop = self.time(one_step(0, 0, self.ranks_per_host, 0)).seconds if rounds else 0
        return sum(self.time(table).seconds for table in tables) + rounds * hop

    def summary(self) -> dict[str, Any]:
        """Its keys of the forecast's JSON."""
        summary = {
            "ranks": self.ranks,
            "ranks_per_host": self.ranks_per_host,
            "mpi": self.library.name,
            "partition": {"method": self.partition, "cut_edges": self.cut_edges},
        }
        if isinstance(self.network, LinkMap):
            links = described_links(self.network)
            return summary | {"network": dict.fromkeys(LINK_NAMES), "links": links}
        each, near, far = self.network
        links = {
            "within_host": near._asdict() if each > 1 else None,
            "between_hosts": far._asdict() if each < self.ranks else None,
        }
        return summary | {"network": links}
