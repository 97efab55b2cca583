"""The driver of events on real ranks, where nobody waits for a schedule.

After each death, the survivors regroup and go on to their own mean.
"""

import copy
from dataclasses import replace

import _mpigossip as core
import numpy as np

from mpigossip.engine.monitor import Monitor, Reference
from mpigossip.engine.observers.trace import MOST_ROWS
from mpigossip.engine.run import Driver, Run
from mpigossip.engine.turns import LOSS, Leader, Member, Turns
from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.network.neighbours import Neighbours
from mpigossip.support.arrays import Array, Summary


def trace_of(rows: list[list[float]], reference: Reference) -> dict[str, Array]:
    """From rows of the iteration, the error, the seconds, the bytes and the nodes' bytes."""
    iterations, errors, seconds, sent, node_bytes = np.array(rows, float).T
    # The dual objective of any flows falls short of its optimum by half the squared error.
    objective = reference.initial_error**2 * (1 - errors**2) / 2
    return {
        "iteration": iterations,
        "relative_error": errors,
        "dual_objective": np.where(iterations > 0, objective, 0),
        "seconds": seconds,
        "bytes": sent,
        "node_bytes": node_bytes,
    }


class Events(Driver):
    outlives_ranks = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        world, job, whole, facts = run.world, run.job, None, None
        self._layout, self._first_reference = job.layout, run.reference
        if world.is_root:
            units, graph = job.units(run.settings), job.problem.graph
            whole = {"node_x": units.enter(job.problem.initial)}
            facts = job.environment, job.notes, units, graph.name, graph.labels
        # Under ULFM rank 0 may die, so every rank gets what it takes to write the result.
        if facts := world.share(facts) if fault_tolerance().enabled else facts:
            job.environment, job.notes, self._units, self._graph_name, self._labels = facts
        initial = job.layout.scatter(whole, owners_only=True)["node_x"]
        neighbours = Neighbours(job.layout)
        self._edges = neighbours.nodes_at_ends().astype(np.int32)
        far_degrees = neighbours.degrees_at_ends()[:, 1]
        shard = DualShard(initial, job.layout.ends, far_degrees, [run.settings.seed, world.rank])
        self._parts: list[Summary] = []
        run.error = float(run.reference.initial_error > 0)
        world.barrier()
        self._member = Member(world.rank, shard, trace=[[0, run.error, 0, 0, 0]])

    def pulse(self) -> object:
        return len(self._member.trace)

    def iterate(self, world: World) -> str | None:
        run, overview, member = self.run, self._layout.overview, self._member
        has_failed = dict(world.collect_everywhere((member.rank, member.failed)))
        members, alive = list(has_failed), [rank for rank in has_failed if not has_failed[rank]]
        run.summary["lost_ranks"] = lost = sorted(set(range(run.world.size)) - set(alive))
        if lost:
            self._regroup(world, alive)
        patience = 100 + 20 * overview.edges / (1 - run.settings.drop)
        run.monitor = Monitor(run.reference, run.settings, patience, may_not_converge=False)
        if not lost and (verdict := run.monitor.verdict(0)):
            return verdict
        verdict = "disconnected" if lost and len(self._parts) != 1 else None
        leader = Leader(run, member, members, verdict) if world.is_root else None
        reason = Turns(run, world, member, members, leader).take_all()
        return None if reason == LOSS else reason

    def _regroup(self, world: World, alive: list[int]) -> None:
        """Takes back the flows to the lost ranks, and finds the survivors' mean and their parts."""
        shard, reference = self._member.shard, self._first_reference
        if self._member.failed:
            no_edges = shard.ends[:0]
            empty = DualShard(shard.initial[:0], no_edges, no_edges[:, 0], 0)
            empty.updates, empty.dropped = shard.updates, shard.dropped
            self._member.shard = shard = empty
        shard.keep_only(alive)
        own = len(shard.initial), shard.initial.sum(axis=0, dtype=np.longdouble)
        counts, sums = zip(*world.collect_everywhere(own), strict=True)
        targets = (np.sum(sums, axis=0) / max(1, sum(counts))).astype(np.float64)
        self.run.reference = theirs = replace(reference, targets=targets, nearest=0.0)
        error = float(np.sqrt(sum(world.collect_everywhere(theirs.squared_error(shard.initial)))))
        # Survivors that began in agreement have no initial error of their own to be measured by.
        if error > reference.rounding * reference.initial_error:
            theirs.initial_error = error
            theirs.rounding *= reference.initial_error / error
        self._parts = world.share(_join_parts(world.collect(self._local_parts())))

    def _local_parts(self) -> tuple[int, Array, Array, Array]:
        """This rank, its components' lowest nodes and sizes, and (cut edge, component) pairs."""
        shard, ids = self._member.shard, self._layout.node_ids
        roots = core.component_roots(len(shard.x), np.ascontiguousarray(shard.ends[shard.inner]))
        borders = [rows for link in shard.links.values() for rows in (link.owned, link.foreign)]
        cut = np.concatenate([np.empty(0, int), *borders])
        names = ids[roots[shard.ends[cut].max(axis=1, initial=0)]]
        lowest, sizes = np.unique(roots, return_counts=True)
        cut_ends = np.column_stack((self._layout.edge_ids[cut], names))
        return self._member.rank, ids[lowest], sizes, cut_ends

    def gather(self, world: World) -> dict[str, Array]:
        shard, layout = self._member.shard, self._layout
        owned = np.concatenate([shard.inner, *(link.owned for link in shard.links.values())])

        def in_order(ids: Array, *tables: Array) -> list[Array]:
            counts = np.array(world.collect_everywhere(len(ids)))
            found = [world.gather_rows(rows, counts) for rows in (ids, *tables)]
            whole = [rows for rows in found if rows is not None]
            return [rows[np.argsort(whole[0])] for rows in whole]

        of_nodes = in_order(layout.node_ids[: len(shard.x)], shard.initial, shard.x)
        of_edges = in_order(layout.edge_ids[owned], self._edges[owned], shard.flows[owned])
        if not world.is_root:
            return {}
        (nodes, initial, x), (_, edges, duals) = of_nodes, of_edges
        self._describe_survivors(nodes, edges, initial)
        return {"x": x, "duals": duals}

    def _describe_survivors(self, nodes: Array, edges: Array, initial: Array) -> None:
        """The result is that of their own graph."""
        from mpigossip.problem.graphs.graph import Graph
        from mpigossip.problem.problem import Problem

        run, units, rows = self.run, copy.copy(self._units), self._member.trace
        units.reference = run.reference
        units.mean = units.average = run.reference.targets
        labels = nodes + 1 if self._labels is None else self._labels[nodes]
        ends = np.searchsorted(nodes, edges).astype(np.int32)
        graph = Graph(self._graph_name, len(nodes), ends, labels)
        run.survivors = Problem(graph, units.leave(initial)), units
        kept = rows[:-1][:: 1 + len(rows) // MOST_ROWS] + rows[-1:]
        run.trace = trace_of(kept, run.reference)
        run.iteration, run.error = int(rows[-1][0]), rows[-1][1]
        run.summary["repeatable"] = False
        run.summary["lost_nodes"] = self._layout.overview.nodes - len(nodes)
        lowest = labels[np.searchsorted(nodes, [part["node"] for part in self._parts])].tolist()
        named = zip(self._parts, lowest, strict=True)
        run.summary["parts"] = [part | {"node": label} for part, label in named]


def _join_parts(shards: list[tuple[int, Array, Array, Array]]) -> list[Summary]:
    """The survivors' connected parts: the lowest `node` of each, its size and its ranks."""
    if not shards:
        return []
    ranks = np.concatenate([np.full(len(shard[1]), shard[0]) for shard in shards])
    lowest, sizes, ends = (np.concatenate(column) for column in list(zip(*shards, strict=True))[1:])
    order = np.argsort(lowest)
    ranks, lowest, sizes = ranks[order], lowest[order], sizes[order]
    pairs = np.searchsorted(lowest, ends[np.argsort(ends[:, 0]), 1]).reshape(-1, 2)
    roots = core.component_roots(len(lowest), pairs.astype(np.int32))
    return [
        {
            "node": int(lowest[root]),
            "nodes": int(sizes[roots == root].sum()),
            "ranks": np.unique(ranks[roots == root]).tolist(),
        }
        for root in np.unique(roots)
    ]
