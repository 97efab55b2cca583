"""The driver of events on real ranks, where nobody waits for a schedule.

turns.py has what the ranks do while all are well. This file sets them up, and gathers the result.
After each loss of a rank, it regroups the survivors, which then go on to their own mean.
"""

import copy
from collections import Counter
from dataclasses import replace

import _mpigossip as core
import numpy as np

from mpigossip.engine.monitor import Reference
from mpigossip.engine.observers.trace import COLUMNS, MOST_ROWS
from mpigossip.engine.run import Driver, Run
from mpigossip.engine.turns import LOSS, Leader, Member, TraceRow, Turns
from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.network.neighbours import Neighbours
from mpigossip.support.arrays import Array, Summary


def trace_of(rows: list[TraceRow], reference: Reference) -> dict[str, Array]:
    """The columns of a result's trace."""
    columns = dict(zip(TraceRow._fields, np.array(rows, float).T, strict=True))
    # The dual objective of any flows falls short of its optimum by half the squared error.
    objective = reference.initial_error**2 * (1 - columns["relative_error"] ** 2) / 2
    columns["dual_objective"] = np.where(columns["iteration"] > 0, objective, 0)
    return {name: columns[name] for name in COLUMNS}


class Events(Driver):
    """Runs asynchronous gossip. A rank is lost when it dies, or when the `fail` option says so."""

    outlives_ranks = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        world, job = run.world, run.job
        self._layout, self._first_reference = job.layout, run.reference
        facts = None
        if world.is_root:
            graph = job.problem.graph
            facts = job.environment, job.notes, job.units(run.settings), graph.name, graph.labels
        if fault_tolerance().enabled:  # rank 0 may die, and then another writes the result
            facts = world.share(facts)
        if facts:
            job.environment, job.notes, self._units, self._graph_name, self._labels = facts
        initial = job.initial_values(run.settings)
        neighbours = Neighbours(job.layout)
        self._edges = neighbours.nodes_at_ends()
        far_degrees = neighbours.degrees_at_ends()[:, 1]
        shard = DualShard(initial, job.layout.ends, far_degrees, [run.settings.seed, world.rank])
        self._parts: list[Summary] | None = None  # of the survivors' graph, if it has fallen apart
        world.barrier()
        self._member = Member(world.rank, shard, [TraceRow(0, run.error)])

    def pulse(self) -> object:
        return len(self._member.trace)

    def iterate(self, world: World) -> str | None:
        run, member = self.run, self._member
        has_failed = dict(world.collect_everywhere((member.rank, member.failed)))
        members = list(has_failed)
        alive = [rank for rank in members if not has_failed[rank]]
        run.summary["lost_ranks"] = lost = sorted(set(range(run.world.size)) - set(alive))
        if lost:
            self._regroup(world, alive)
        elif verdict := run.monitor.verdict(0):
            return verdict
        verdict = None if self._parts is None else "disconnected"
        leader = Leader(run, member.trace, members, verdict) if world.is_root else None
        reason = Turns(run, world, member, members, leader).take_all()
        return None if reason == LOSS else reason

    def _regroup(self, world: World, alive: list[int]) -> None:
        """Collective. Takes back the flows to the lost ranks, and aims at the survivors' mean."""
        member, shard = self._member, self._member.shard
        if member.failed:  # it gives up its nodes, and keeps its counts
            no_edges = shard.ends[:0]
            member.shard = DualShard(shard.initial[:0], no_edges, no_edges[:, 0], 0)
            member.shard.updates, member.shard.dropped = shard.updates, shard.dropped
        member.shard.keep_only(alive)
        self.run.measure_from(_reference_of(world, member.shard.initial, self._first_reference))
        whole = self._gather_survivors(world)
        parts = world.share(_connected_parts(whole) if whole else None)
        self._parts = None if len(parts) == 1 else parts

    def _gather_survivors(self, world: World) -> dict[str, Array]:
        """Collective. On the root, the tables of the nodes that are left, and of their edges.

        The nodes have `labels`, `ranks`, `initial` and `x`. The edges have `duals`, and `ends`,
        which are places among those nodes.
        """
        shard, layout = self._member.shard, self._layout
        ranks = np.full(len(shard.x), self._member.rank)
        nodes = _gather_sorted(
            world, ids=layout.node_ids[: len(ranks)], ranks=ranks, initial=shard.initial, x=shard.x
        )
        owned = np.concatenate([shard.inner, *(border.owned for border in shard.borders.values())])
        edges = _gather_sorted(
            world, ids=layout.edge_ids[owned], ends=self._edges[owned], duals=shard.flows[owned]
        )
        if not world.is_root:
            return {}
        ids = nodes["ids"]
        nodes["labels"] = ids + 1 if self._labels is None else self._labels[ids]
        edges["ends"] = np.searchsorted(ids, edges["ends"]).astype(np.int32)
        return edges | nodes

    def gather(self, world: World) -> dict[str, Array]:
        """The result is that of the survivors' own graph, so this also sets `run.survivors`."""
        if not (whole := self._gather_survivors(world)):
            return {}
        from mpigossip.problem.graphs.graph import Graph
        from mpigossip.problem.problem import Problem

        run, rows = self.run, self._member.trace
        units = copy.copy(self._units)
        units.reference = run.reference
        units.mean = units.average = run.reference.targets
        graph = Graph(self._graph_name, len(whole["x"]), whole["ends"], whole["labels"])
        run.survivors = Problem(graph, units.leave(whole["initial"])), units
        stride = 1 + len(rows) // MOST_ROWS
        run.trace = trace_of(rows[:-1:stride] + rows[-1:], run.reference)
        run.summary["repeatable"] = False
        run.summary["lost_nodes"] = self._layout.overview.nodes - graph.size
        if self._parts is not None:
            run.summary["parts"] = self._parts
        return whole


def _reference_of(world: World, initial: Array, first: Reference) -> Reference:
    """Collective. The `first` reference, moved to the mean of the survivors' `initial` values."""
    own = len(initial), initial.sum(axis=0, dtype=np.longdouble)
    counts, sums = zip(*world.collect_everywhere(own), strict=True)
    targets = (np.sum(sums, axis=0) / max(1, sum(counts))).astype(np.float64)
    reference = replace(first, targets=targets, nearest=0.0)
    error = float(np.sqrt(sum(world.collect_everywhere(reference.squared_error(initial)))))
    # Survivors that began in agreement have no initial error of their own, so they keep the first.
    if error > first.rounding * first.initial_error:
        reference.initial_error = error
        reference.rounding *= first.initial_error / error
    return reference


def _connected_parts(whole: dict[str, Array]) -> list[Summary]:
    """For each component of the survivors' graph: its first node, its size and its ranks."""
    labels = whole["labels"].tolist()
    roots = core.component_roots(len(labels), whole["ends"])
    return [
        {
            "node": labels[root],
            "nodes": size,
            "ranks": np.unique(whole["ranks"][roots == root]).tolist(),
        }
        for root, size in sorted(Counter(roots.tolist()).items())
    ]


def _gather_sorted(world: World, **tables: Array) -> dict[str, Array]:
    """Collective. On the root, all the ranks' rows of each table, sorted by the table `ids`."""
    counts = np.array(world.collect_everywhere(len(tables["ids"])))
    whole: Summary = {name: world.gather_rows(rows, counts) for name, rows in tables.items()}
    if not world.is_root:
        return {}
    order = np.argsort(whole["ids"])
    return {name: rows[order] for name, rows in whole.items()}
