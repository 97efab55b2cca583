"""An asynchronous run. After each death, the survivors regroup and go on to their own mean."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.engine.monitor import Monitor
from mpigossip.engine.progress import Progress
from mpigossip.engine.setup import Setup
from mpigossip.engine.snapshots import LOSS, AsynchronousLoop, Leader, Member
from mpigossip.engine.trace import MOST_ROWS
from mpigossip.engine.watchdog import watch
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.library import fault_tolerance
from mpigossip.exchange.survivors import until_survivors_succeed
from mpigossip.exchange.timeline import Recorder
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.network.neighbours import Neighbours
from mpigossip.options.table import Settings
from mpigossip.results import cost
from mpigossip.results.result import Result, make_result
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option


class AsynchronousRun:
    """Building one is collective, and so is `complete`."""

    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, resumed: object | None
    ) -> None:
        world, layout, problem = setup.world, setup.layout, setup.problem
        self._world, self._layout, self._exchange, self._settings = (
            world,
            layout,
            exchange,
            settings,
        )
        units, self._reference = setup.units(settings)
        self._first_reference = self._reference
        # Rank 0 can only die under ULFM. Then any other may have to write the result.
        heir = (setup.scene(), units, problem.graph.name, problem.graph.labels) if problem else None
        self._heir = world.share(heir) if fault_tolerance().enabled else heir
        whole = {"node_x": units.enter(problem.initial)} if problem and units else None
        initial = layout.scatter(whole, owners_only=True)["node_x"]

        neighbours = Neighbours(exchange.transport, layout, settings.seed, {})
        self._edges = neighbours.nodes_at_ends().astype(np.int32)
        far_degrees = neighbours.degrees_at_ends()[:, 1]
        self._shard = DualShard(initial, layout.ends, far_degrees, [settings.seed, world.rank])
        self._lost: list[int] = []
        self._parts: list[dict[str, Any]] = []

    def complete(
        self, recorder: Recorder | None, progress: bool, should_stop: Callable[[], bool]
    ) -> Result:
        world, settings, error = (
            self._world,
            self._settings,
            float(self._reference.initial_error > 0),
        )
        reporter = Progress(settings, 0, error)

        def after_snapshot(iteration: int, error: float) -> None:
            if progress and world.is_root:
                reporter.update(iteration, error)

        def attempt(living: World) -> Result | None:
            reason = self._gossip(living, member)
            return None if reason == LOSS else self._conclude(living, member, reason, recorder)

        world.barrier()
        member = Member(world.rank, self._shard, should_stop, after_snapshot, [[0, error, 0, 0]])
        cure = f"a rank has stopped or a link is down: check the hosts or raise {option('timeout')}"
        with watch(
            world,
            settings.timeout,
            lambda: len(member.trace),
            lambda: f"in the asynchronous loop; {cure}",
        ):
            while (result := until_survivors_succeed(world, attempt)) is None:
                pass
        return result

    def _gossip(self, world: World, member: Member) -> str:
        settings, overview = self._settings, self._layout.overview
        members, failed = zip(*world.collect_everywhere((member.rank, member.failed)), strict=True)
        alive = [rank for rank, has_failed in zip(members, failed, strict=True) if not has_failed]
        self._lost = sorted(set(range(len(overview.node_counts))) - set(alive))
        if self._lost:
            self._regroup(world, member, alive)
        monitor = Monitor(self._reference, settings, 100 + 20 * overview.edges)
        if not self._lost and (verdict := monitor.verdict(0)):
            return verdict
        verdict = "disconnected" if self._lost and len(self._parts) != 1 else None
        leader = (
            Leader(member, list(members), monitor, settings, verdict) if world.is_root else None
        )
        return AsynchronousLoop(
            world, self._exchange, member, list(members), leader, self._reference, settings
        ).run()

    def _regroup(self, world: World, member: Member, alive: list[int]) -> None:
        """Takes back the flows to the lost ranks, and finds the survivors' mean and their parts."""
        shard, reference = member.shard, self._first_reference
        if member.failed:
            no_edges = shard.ends[:0]
            empty = DualShard(shard.initial[:0], no_edges, no_edges[:, 0], 0)
            empty.updates, member.shard = shard.updates, empty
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
        self._reference = replace(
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

    def _conclude(
        self, world: World, member: Member, reason: str, recorder: Recorder | None
    ) -> Result:
        shard, exchange = member.shard, self._exchange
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
        gathered = {
            name: world.gather_rows(rows, np.array(world.collect_everywhere(len(rows))))
            for name, rows in mine.items()
        }
        readings = world.collect(cost.Reading.of(member.rank, exchange.meter, exchange.undone))
        tracks = dict(world.collect((member.rank, recorder.track()))) if recorder else {}
        whole = world.on_root(lambda: self._assemble(member, reason, gathered, readings, tracks))
        return make_result(world.share(whole[0] if whole else None), whole[1] if whole else {})

    def _assemble(
        self,
        member: Member,
        reason: str,
        rows: dict[str, Any],
        readings: list[cost.Reading],
        tracks: dict[int, Any],
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The result is that of the survivors' own graph."""
        from mpigossip.engine.assemble import Ending, assemble
        from mpigossip.problem.graphs.graph import Graph
        from mpigossip.problem.problem import Problem

        assert self._heir is not None
        scene, units, name, labels = self._heir
        assert units is not None
        units = copy.copy(units)
        units.reference = self._reference
        by_node, by_edge = np.argsort(rows["nodes"]), np.argsort(rows["edge_ids"])
        nodes = rows["nodes"][by_node]
        edges = np.searchsorted(nodes, rows["edges"][by_edge]).astype(np.int32)
        graph = Graph(name, len(nodes), edges, nodes + 1 if labels is None else labels[nodes])
        problem = Problem(graph, units.leave(rows["initial"][by_node]), {})
        state = {"x": rows["x"][by_node], "duals": rows["duals"][by_edge]}

        trace = np.array(
            member.trace[:-1][:: 1 + len(member.trace) // MOST_ROWS] + member.trace[-1:]
        )
        objective = self._reference.initial_error**2 * (1 - trace[:, 1] ** 2) / 2
        trace = np.insert(trace, 2, objective * (trace[:, 0] > 0), axis=1)
        iterations, error = int(trace[-1, 0]), float(trace[-1, 1])
        ending = Ending(
            problem,
            units,
            self._settings,
            reason,
            iterations,
            error,
            state,
            trace,
            readings,
            tracks,
        )
        summary, arrays = assemble(scene, ending)
        summary["graph"] |= {"nodes": scene.overview.nodes, "edges": scene.overview.edges}
        summary |= {"lost_ranks": self._lost, "lost_nodes": scene.overview.nodes - len(nodes)}
        if reason == "disconnected":
            first = graph.node_labels()[
                np.searchsorted(nodes, [part["node"] for part in self._parts])
            ]
            summary["parts"] = [
                part | {"node": label}
                for part, label in zip(self._parts, first.tolist(), strict=True)
            ]
            summary["converged"] = False
        return summary, arrays


def _join_parts(shards: list[tuple[int, Array, Array, Array]]) -> list[dict[str, Any]]:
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
