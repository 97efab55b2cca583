"""The asynchronous loop. After each death, the survivors regroup and go on to their own mean."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import _mpigossip as core
import numpy as np

from mpigossip.engine.loop import Controls, Loop
from mpigossip.engine.monitor import Monitor
from mpigossip.engine.setup import Setup
from mpigossip.engine.trace import MOST_ROWS, with_dual_objective
from mpigossip.engine.turns import LOSS, Leader, Member, Turns
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.survivors import until_survivors_succeed
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.network.neighbours import Neighbours
from mpigossip.options.table import Settings
from mpigossip.results.cost import Reading
from mpigossip.results.summary import Part
from mpigossip.support.arrays import Array

if TYPE_CHECKING:
    from mpigossip.engine.assemble import Ending
    from mpigossip.engine.root import Scene
    from mpigossip.engine.units import Units

T = TypeVar("T")


class _RootFacts(NamedTuple):
    """What a rank needs of rank 0's knowledge to write the result in its place."""

    scene: Scene
    units: Units
    graph_name: str
    labels: Array | None


class AsynchronousLoop(Loop):
    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, controls: Controls
    ) -> None:
        super().__init__(setup, exchange, settings, controls)
        world, self._layout, self._first_reference = self.world, setup.layout, self.reference
        facts = whole = None
        if world.is_root:
            root, units = setup.root, setup.root.units(self.spec)
            graph = root.problem.graph
            facts = _RootFacts(root.scene(), units, graph.name, graph.labels)
            whole = {"node_x": units.enter(root.problem.initial)}
        # Rank 0 can die only under ULFM.
        self._facts = world.share(facts) if fault_tolerance().enabled else facts
        initial = self._layout.scatter(whole, owners_only=True)["node_x"]

        neighbours = Neighbours(self._layout)
        self._edges = neighbours.nodes_at_ends().astype(np.int32)
        far_degrees = neighbours.degrees_at_ends()[:, 1]
        shard = DualShard(initial, self._layout.ends, far_degrees, [settings.seed, world.rank])
        self._lost: list[int] = []
        self._parts: list[Part] = []
        self._gathered: dict[str, Any] = {}
        error = float(self.reference.initial_error > 0)
        self.report(0, error)
        world.barrier()
        first_row = [0, error, 0, 0, 0]
        self._member = Member(world.rank, shard, controls.should_stop, self.report, [first_row])

    def pulse(self) -> object:
        return len(self._member.trace)

    def whereabouts(self) -> str:
        return "in the asynchronous loop"

    def persevere(self, attempt: Callable[[World], T]) -> T:
        return until_survivors_succeed(self.world, attempt)

    def iterate(self, world: World) -> str | None:
        settings, overview, member = self.settings, self._layout.overview, self._member
        ranks, failed = zip(*world.collect_everywhere((member.rank, member.failed)), strict=True)
        members = list(ranks)
        alive = [rank for rank, has_failed in zip(members, failed, strict=True) if not has_failed]
        self._lost = sorted(set(range(len(overview.node_counts))) - set(alive))
        if self._lost:
            self._regroup(world, member, alive)
        monitor = Monitor(self.reference, settings, 100 + 20 * overview.edges / (1 - settings.drop))
        if not self._lost and (verdict := monitor.verdict(0)):
            return verdict
        verdict = "disconnected" if self._lost and len(self._parts) != 1 else None
        leader = Leader(member, members, monitor, settings, verdict) if world.is_root else None
        turns = Turns(world, self.exchange, member, members, leader, self.reference, settings)
        return None if (reason := turns.run()) == LOSS else reason

    def _regroup(self, world: World, member: Member, alive: list[int]) -> None:
        """Takes back the flows to the lost ranks, and finds the survivors' mean and their parts."""
        shard, reference = member.shard, self._first_reference
        if member.failed:
            no_edges = shard.ends[:0]
            empty = DualShard(shard.initial[:0], no_edges, no_edges[:, 0], 0)
            empty.updates, empty.dropped, member.shard = shard.updates, shard.dropped, empty
            shard = empty
        shard.keep_only(alive)
        own = len(shard.initial), shard.initial.sum(axis=0, dtype=np.longdouble)
        counts, sums = zip(*world.collect_everywhere(own), strict=True)
        targets = (np.sum(sums, axis=0) / max(1, sum(counts))).astype(np.float64)
        squared = core.squared_error(shard.initial, reference.origins, targets, reference.scale)
        error = float(np.sqrt(sum(world.collect_everywhere(squared))))
        # Survivors that began in agreement have no initial error of their own to be measured by.
        if error <= reference.rounding * reference.initial_error:
            error = reference.initial_error
        shrinking = reference.initial_error / (error or 1)
        self.reference = replace(
            reference,
            targets=targets,
            initial_error=error,
            nearest=0.0,
            rounding=reference.rounding * shrinking,
        )
        self._parts = world.share(_join_parts(world.collect(self._local_parts(member))))

    def _local_parts(self, member: Member) -> tuple[int, Array, Array, Array]:
        """This rank, its components' lowest nodes and sizes, and (cut edge, component) pairs."""
        shard, ids = member.shard, self._layout.node_ids
        roots = core.component_roots(
            len(shard.initial), np.ascontiguousarray(shard.ends[shard.inner])
        )
        links = [rows for link in shard.links.values() for rows in (link.owned, link.foreign)]
        cut = np.concatenate([np.empty(0, int), *links])
        names = ids[roots[shard.ends[cut].max(axis=1, initial=0)]]
        lowest, sizes = np.unique(roots, return_counts=True)
        return member.rank, ids[lowest], sizes, np.column_stack((self._layout.edge_ids[cut], names))

    def gather(self, world: World) -> None:
        shard = self._member.shard
        owned = np.sort(
            np.concatenate([shard.inner, *(link.owned for link in shard.links.values())])
        )
        mine: dict[str, Array] = {
            "nodes": self._layout.node_ids[: len(shard.x)],
            "initial": shard.initial,
            "x": shard.x,
            "edge_ids": self._layout.edge_ids[owned],
            "edges": self._edges[owned],
            "duals": shard.flows[owned],
        }
        self._gathered = {
            name: world.gather_rows(rows, np.array(world.collect_everywhere(len(rows))))
            for name, rows in mine.items()
        }

    def end(self, reason: str, readings: list[Reading]) -> Ending:
        """The result is that of the survivors' own graph."""
        from mpigossip.engine.assemble import Ending
        from mpigossip.problem.graphs.graph import Graph
        from mpigossip.problem.problem import Problem

        assert self._facts is not None
        scene, units, name, labels = self._facts
        units, rows, history = copy.copy(units), self._gathered, self._member.trace
        units.reference = self.reference
        units.mean = units.average = self.reference.targets
        by_node, by_edge = np.argsort(rows["nodes"]), np.argsort(rows["edge_ids"])
        nodes = rows["nodes"][by_node]
        edges = np.searchsorted(nodes, rows["edges"][by_edge]).astype(np.int32)
        graph = Graph(name, len(nodes), edges, nodes + 1 if labels is None else labels[nodes])
        problem = Problem(graph, units.leave(rows["initial"][by_node]))
        state = {"x": rows["x"][by_node], "duals": rows["duals"][by_edge]}

        trace = np.array(history[:-1][:: 1 + len(history) // MOST_ROWS] + history[-1:])
        trace = with_dual_objective(trace, self.reference.initial_error)
        parts = None
        if reason == "disconnected":
            lowest = np.searchsorted(nodes, [part["node"] for part in self._parts])
            named = zip(self._parts, graph.node_labels()[lowest].tolist(), strict=True)
            parts = [part | {"node": label} for part, label in named]
        outcome = reason, int(trace[-1, 0]), float(trace[-1, 1]), state, trace
        return Ending(
            scene, problem, units, self.settings, *outcome, lost_ranks=self._lost, parts=parts
        )


def _join_parts(shards: list[tuple[int, Array, Array, Array]]) -> list[Part]:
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
