"""The ranks that a forecast imagines: their shards, and the time of messages between them.

A *table* has a row for each message, with the columns that links/messages.py defines.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mpigossip.engine.loading import load_problem
from mpigossip.links.clock import Clock, ModelTiming
from mpigossip.links.description import Description, ListedLinks, read_links
from mpigossip.links.libraries import Kind, collective, joined
from mpigossip.links.messages import ITERATION, RECEIVER, SENDER, one_step
from mpigossip.links.overlay import overlay_graph
from mpigossip.links.placing import place_nodes
from mpigossip.options.request import MOST_RANKS, ClusterOptions, Request
from mpigossip.problem.graphs.graph import Graph, fold
from mpigossip.problem.graphs.partition import partition
from mpigossip.problem.problem import LinkMap
from mpigossip.results.links import described_links
from mpigossip.studies.calibration import Calibration, Link
from mpigossip.support.arrays import Array, Offsets
from mpigossip.support.errors import InputError, option

# In the sender's column of a table, these mark a row that is no message. TOTAL stands for the
# quickest allreduce over all the ranks. GRADIENTS has some ranks each take a gradient: the size
# column is then an index into `workers`, a list of arrays of ranks.
TOTAL, GRADIENTS = -1, -2


class Hosts(NamedTuple):
    """Equal hosts on one switch. A host's ranks share its link to that."""

    ranks_each: int
    near: Link  # within a host
    far: Link  # between hosts

    def link_map(self, ranks: Array) -> LinkMap:
        """A tree whose places are these ranks, any hosts that they share, and last the switch.

        A message goes up to the middle and down again, so a link has half the latency.
        """
        count, (ranks_each, near, far) = len(ranks), self
        parents = np.full(count, count)
        if ranks_each > 1:
            hosts, host_of = np.unique(ranks // ranks_each, return_inverse=True)
            parents = count + np.append(host_of, np.full_like(hosts, len(hosts)))
        # Each row is a link from a place to its parent. The map lists these, and then their
        # reverses.
        up = np.column_stack((np.arange(len(parents)), parents))
        at_rank = np.tile(up[:, 0] < count, 2)
        return LinkMap(
            name="hosts",
            places=np.arange(len(up) + 1),
            ends=np.vstack((up, up[:, ::-1]), dtype=np.int32),
            latency=np.where(at_rank, near.latency, max(0, far.latency - near.latency)) / 2,
            bandwidth=np.where(at_rank, near.bandwidth, far.bandwidth),
            place_of=np.arange(count, dtype=np.int32),
            access=np.full((count, 2), np.inf),
            compute=np.zeros(count),
        )


def choose_hosts(asked: ClusterOptions, measured: Calibration, ranks: int) -> Hosts:
    """From the links of a calibration, and any latency and bandwidth that the options give."""
    near, far = measured.within_host, measured.between_hosts
    if far:
        far = Link(asked.latency or far.latency, asked.bandwidth or far.bandwidth, far.allreduce)
    elif asked.latency and asked.bandwidth:
        far = Link(asked.latency, asked.bandwidth)
        near = near or far
    elif asked.latency or asked.bandwidth or not near:
        raise InputError(
            f"predict needs a link between hosts: give both {option('latency', 'SECONDS')} and "
            f"{option('bandwidth', 'BYTES_PER_SECOND')}, or {option('calibration', 'FILE')} as "
            f"`calibrate` saves it on two hosts, or {option('links', 'SPEC|FILE')}"
        )
    each = min(ranks, asked.ranks_per_host or (1 if far else ranks))
    # A kind of link that no two ranks use need not be known, so the other stands in for it.
    near, far = near if each > 1 else far, far if each < ranks else near
    if not (near and far):
        raise InputError(
            f"{option('ranks_per_host', each)} needs the within_host or between_hosts link that "
            "the calibration lacks; calibrate with two ranks on each of two hosts"
        )
    return Hosts(each, near, far)


class Cluster:
    """The ranks that the request asks for. The graph is cut into shards as a run would cut it.

    Attributes:
        problem: The problem without its links, since here ranks occupy the places, and not nodes.
        owner: The rank of each node.
        shard_edges, shard_nodes, shard_rows: The most edges that any rank has, the most nodes, and
            the greatest sum of the two.
        effort: The work that the link model has done in `time`.
        summary: The entries of the forecast's JSON that describe the cluster.
    """

    network: Hosts | LinkMap

    def __init__(self, request: Request, calibration: Calibration) -> None:
        inputs, asked, links, most = request.inputs, request.cluster, None, MOST_RANKS
        if inputs.links is not None:
            _refuse_hosts(asked, calibration)
            links = read_links(inputs.links, inputs.link_units, inputs.encoding)
            most = len(links.places) if isinstance(links, ListedLinks) else most
            if inputs.graph is None:
                inputs = replace(inputs, graph=overlay_graph(links, inputs.overlay), overlay=None)
        problem = load_problem(replace(inputs, links=None), request.settings.seed, asked.ranks or 1)
        graph = problem.graph
        ranks = asked.ranks or max(2, min(graph.size, most))
        self.problem, self.ranks, self.ranks_per_host, self.effort = problem, ranks, 1, 0
        self.library = calibration.library(asked.mpi)
        self.times_gradients = problem.objective is not None and inputs.compute is not None
        self.seconds_of = cache(self._seconds_of)

        self.owner, self.partition = partition(graph, ranks, request.settings.partition)
        first, second = self.owner[graph.edges].T
        is_cut = first != second
        edges = np.bincount(np.append(first, second[is_cut]), minlength=ranks)
        nodes = np.bincount(self.owner, minlength=ranks)
        self.shard_edges, self.shard_nodes = int(edges.max()), int(nodes.max())
        self.shard_rows = int((edges + nodes).max())

        within = between = None
        described = {}
        if links:
            graph = graph if ranks == graph.size else self._graph_of_ranks(links)
            self.network = place_nodes(
                links, graph, inputs.access, inputs.compute, encoding=inputs.encoding
            )
            problem.notes.extend(self.network.notes)
            described["links"] = described_links(self.network)
        else:
            self.network = choose_hosts(asked, calibration, ranks)
            self.ranks_per_host, near, far = self.network
            within = near._asdict() if self.ranks_per_host > 1 else None
            between = far._asdict() if self.ranks_per_host < ranks else None
        self.summary = {
            "ranks": ranks,
            "ranks_per_host": self.ranks_per_host,
            "mpi": self.library.name,
            "partition": {"method": self.partition, "cut_edges": int(is_cut.sum())},
            "network": {"within_host": within, "between_hosts": between},
            **described,
        }

    def _graph_of_ranks(self, links: Description) -> Graph:
        """Ranks that share a cut edge are neighbours. Rank r is named as the r-th place."""
        ranks, graph = self.ranks, self.problem.graph
        if isinstance(links, ListedLinks):
            labels = links.labellings[0]
            self.problem.notes.append(
                f"the {ranks:,} ranks take the places of {links.name} in their order, and share "
                f"out the {graph.size:,} nodes"
            )
        else:
            labels = np.arange(ranks if links.is_switch else graph.size)
        if ranks > len(labels):
            raise InputError(
                f"{links.name} has {len(labels):,} places, and each holds one rank; give "
                f"{option('ranks', len(labels))} or fewer"
            )
        return fold("the ranks", ranks, self.owner[graph.edges], labels[:ranks])

    def time(self, table: Offsets, workers: list[Array] | None = None) -> ModelTiming:
        """Runs the table on an idle network. The ranks compute only if `workers` is given."""
        links = self.network
        # A clock does work for every rank, so it is given only rank 0 and those that the table
        # names, numbered afresh.
        if isinstance(links, Hosts):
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
        """The seconds of one collective of all the ranks on `size` bytes, on an idle network."""
        is_leader = np.arange(self.ranks) % self.ranks_per_host == 0
        tables, _, rounds = collective(self.library, kind, is_leader.tobytes(), size)
        # The tables leave out so many `rounds` of a long ring. Each is charged one empty message.
        hop = self.time(one_step(0, 0, self.ranks_per_host, 0)).seconds if rounds else 0
        return sum(self.time(table).seconds for table in tables) + rounds * hop

    def table_of(self, kind: Kind, sums: Offsets, members: Array) -> Offsets:
        """The messages of one collective after another.

        A row of `sums` describes a collective, as in `RankListener.allreduces`: its iteration,
        where its ranks start in `members`, how many they are, its bytes, and each rank's MPI calls.
        """
        # A leader is the first of a collective's ranks on its host.
        is_leader = np.diff(members // self.ranks_per_host, prepend=-1) != 0
        is_leader[sums[:, 1]] = True
        leaders = is_leader.tobytes()
        tables = [
            collective(self.library, kind, leaders[start : start + ranks], size).table
            for _, start, ranks, size, _ in sums.tolist()
        ]
        table, its_sum = joined(tables), sums.repeat(list(map(len, tables)), axis=0)
        ends = table[:, SENDER : RECEIVER + 1]
        # Each collective numbered its ranks from 0, so `members` turns those into the cluster's.
        table[:, ITERATION], ends[:] = its_sum[:, 0], members[its_sum[:, 1:2] + ends]
        return table


def _refuse_hosts(asked: ClusterOptions, calibration: Calibration) -> None:
    """Refuses the options that describe hosts on a switch, when `links` is given too."""
    about_hosts = {
        "latency": asked.latency,
        "bandwidth": asked.bandwidth,
        "ranks_per_host": asked.ranks_per_host not in (None, 1),
        "calibration": asked.calibration and not calibration.compute,
    }
    if clashes := list(filter(about_hosts.get, about_hosts)):
        raise InputError(
            f"{option(clashes[0])} describes hosts on a switch, and {option('links')} another "
            "network, with one rank at a place; give one of them"
        )
