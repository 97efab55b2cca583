"""The driver of events on real ranks, where nobody waits for a schedule.

After each death, the survivors regroup and go on to their own mean.
"""

import copy
from collections import Counter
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
        self._parts = world.share(self._connected_parts(world))

    def _connected_parts(self, world: World) -> list[Summary] | None:
        """Collective. On the root, the survivors' components: a node, the size and the ranks."""
        shard = self._member.shard
        of_nodes = self._gather_nodes(world, np.full(len(shard.x), self._member.rank))
        of_edges = self._gather_edges(world)
        if not world.is_root:
            return None
        (nodes, ranks), (edges, _) = of_nodes, of_edges
        roots = core.component_roots(len(nodes), np.searchsorted(nodes, edges).astype(np.int32))
        return [
            {
                "node": int(nodes[root]),
                "nodes": size,
                "ranks": np.unique(ranks[roots == root]).tolist(),
            }
            for root, size in sorted(Counter(roots.tolist()).items())
        ]

    def _gather_nodes(self, world: World, *tables: Array) -> list[Array]:
        """Collective. On the root, the surviving nodes, and their rows of each table."""
        return _gather_sorted(world, self._layout.node_ids[: len(self._member.shard.x)], *tables)

    def _gather_edges(self, world: World) -> list[Array]:
        """Collective. On the root, the two ends of each edge between survivors, and its flow."""
        shard = self._member.shard
        owned = np.concatenate([shard.inner, *(border.owned for border in shard.borders.values())])
        ids = self._layout.edge_ids[owned]
        return _gather_sorted(world, ids, self._edges[owned], shard.flows[owned])[1:]

    def gather(self, world: World) -> dict[str, Array]:
        of_nodes = self._gather_nodes(world, self._member.shard.initial, self._member.shard.x)
        of_edges = self._gather_edges(world)
        if not world.is_root:
            return {}
        (nodes, initial, x), (edges, duals) = of_nodes, of_edges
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


def _gather_sorted(world: World, ids: Array, *tables: Array) -> list[Array]:
    """Collective. On the root, all the ranks' `ids` and rows of the tables, sorted by id."""
    counts = np.array(world.collect_everywhere(len(ids)))
    found = [world.gather_rows(rows, counts) for rows in (ids, *tables)]
    whole = [rows for rows in found if rows is not None]
    return [rows[np.argsort(whole[0])] for rows in whole]
