"""A run's state on one rank: how it begins, and how it goes to a checkpoint and comes back."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from mpigossip.engine.loop import Controls
from mpigossip.engine.setup import Setup
from mpigossip.engine.stepping import MethodCaller
from mpigossip.engine.views import Views, describe_views, overlapping, restore_entries
from mpigossip.exchange.meter import Meter
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.base import State
from mpigossip.methods.registry import spec_for
from mpigossip.network.topology import Topology
from mpigossip.options.arguments import arguments_of, first_difference
from mpigossip.options.checks import Parameters
from mpigossip.results.stored_state import StoredState
from mpigossip.support.errors import InputError, option, users_fault
from mpigossip.support.streams import mapped


class StateKeeper:
    """Building one is collective, and starts the method. Every public method is collective too."""

    def __init__(
        self, setup: Setup, topology: Topology, controls: Controls, is_resumed: bool
    ) -> None:
        self._setup, self._topology, self._world = setup, topology, setup.world
        self._name, self._spec = topology.settings.method, spec_for(topology.settings)
        self._method = method = setup.method(topology.settings)
        self._arguments = arguments_of(method) if self._spec.own else None
        self.state: State = {}
        self._started: State = {}  # the arrays that `start` left
        self.stored = StoredState({})  # by `gather`, on rank 0

        stored = controls.resumed.state if controls.resumed else None
        if is_resumed and self._spec.own:
            self._world.on_root(
                lambda: self._require_same_arguments(stored.arguments if stored else None)
            )
        # A user's `start` may also prepare the object itself, so it is called on a resume too.
        starts = not is_resumed or self._spec.own
        self.state.update(self._initial_state() if starts else self._scatter(stored))
        self.caller = MethodCaller(method, self.state, topology, checked=controls.checked)
        if starts:
            self._start(is_resumed)
            if is_resumed:
                self._restore(stored)

    def _initial_state(self) -> State:
        layout, whole = self._setup.layout, None
        if self._world.is_root:
            root = self._setup.root
            whole = {"node_x": mapped(root.units(self._spec).enter, root.problem.initial)}
        x = layout.scatter(whole, owners_only=True)["node_x"]
        on_edges = len(layout.ends), x.shape[1]
        return {"x": x} | {name: np.zeros(on_edges) for name in self._spec.edge_state}

    def _start(self, is_resumed: bool) -> None:
        exchange = self._topology.exchange
        before = exchange.meter.copy()
        exchange.meter.start_window()
        with self.caller.calling():
            self.caller.start()
        exchange.meter.end_window()
        # A start is part of the cost only if it calls a primitive, and only once.
        if is_resumed or not self._topology.used:
            exchange.meter.move_since(before, Meter(self._world.size))
        if self._spec.own and self._topology.settings.checkpoint:
            self._started = dict(self.state)

    def _scatter(self, stored: StoredState | None) -> State:
        shards = self._setup.layout.scatter(stored.arrays if stored else None, owners_only=True)
        return {name.partition("_")[2]: rows for name, rows in shards.items()}

    def _restore(self, stored: StoredState | None) -> None:
        entries = self._scatter(stored)
        kept, all_views = self._world.share((stored.kept, stored.views) if stored else None)
        restore_entries(self.state, entries, kept, all_views)

    def _require_same_arguments(self, before: Parameters | None) -> None:
        now = self._arguments or {}
        if before is not None and (name := first_difference(before, now)):
            raise InputError(
                f"{self._name} has {name}={now.get(name)!r}, and in the checkpoint's run it had "
                f"{before.get(name)!r}; give {option('method')} an object that is made as that was"
            )

    def gather(self, everything: bool) -> None:
        """Fills `stored` with what a checkpoint needs, or else with what a result does."""
        spec, state = self._spec, self.state
        entries = {name: state[name] for name in ("x", spec.conserved, *spec.edge_state)}
        kept: list[str] = []
        views: list[Views] = []
        if everything:
            entries = self._even_entries() if spec.own else state
            kept, views = self._sharing() if spec.own else ([], [])
        places = dict.fromkeys(spec.edge_state, "edge") | dict.fromkeys(self.caller.on_arcs, "arc")
        shards = {
            f"{places.get(name, 'node')}_{name}": np.ascontiguousarray(entries[name])
            for name in sorted(entries)
        }
        self.stored = StoredState(self._setup.layout.gather(shards), kept, views, self._arguments)

    def require_storable(self) -> None:
        if self._spec.own:
            self._even_entries()
            self._sharing()

    def _even_entries(self) -> State:
        """The state, if every rank with nodes has the same entries, of the same type and width."""
        forms = {name: (str(rows.dtype), rows.shape[1:]) for name, rows in self.state.items()}
        has_nodes = bool(self._setup.layout.nodes)
        all_forms = self._world.collect_everywhere(forms if has_nodes else None)
        (first, usual), *others = (each for each in enumerate(all_forms) if each[1] is not None)
        assert usual is not None
        for rank, theirs in others:
            if name := first_difference(usual, theirs or {}):
                ours, other = (_describe(each and each.get(name)) for each in (usual, theirs))
                self._refuse(
                    f"state[{name!r}] {ours} on rank {first}, and {other} on rank {rank}",
                    "give every rank the same entries, with one dtype and one width. What a node "
                    "has for each neighbour belongs in arc_state",
                )
        if has_nodes:
            return self.state
        return {name: np.empty((0, *width), dtype) for name, (dtype, width) in usual.items()}

    def _sharing(self) -> tuple[list[str], list[Views]]:
        """The entries that are still the arrays that `start` left, and the others' overlaps."""
        state, world, has_nodes = self.state, self._world, self._setup.layout.nodes
        own = {name for name, array in state.items() if self._started.get(name) is array}
        of_ranks = world.collect_everywhere(own if has_nodes else None)
        kept = set.intersection(*(names for names in of_ranks if names is not None))
        groups = [group for group in overlapping(state) if not kept.issuperset(group)]
        found = {tuple(group): describe_views(state, group) for group in groups}
        all_found = world.collect_everywhere(found if has_nodes else None)
        described = [each for each in all_found if each is not None]
        for group in sorted({group for each in described for group in each}):
            views = described[0].get(group)
            if views is None or any(each.get(group) != views for each in described):
                self._refuse(
                    f"state[{group[0]!r}] and state[{group[-1]!r}] share memory in a way that "
                    "depends on the ranks",
                    "keep a copy in one of them",
                )
        return sorted(kept), [views for views in described[0].values() if views]

    def _refuse(self, fault: str, cure: str) -> NoReturn:
        message = f"a checkpoint cannot hold the state of {self._name}: {fault}; {cure}"
        raise_on_every_rank(InputError(message))

    def require_finite(self, iteration: int) -> None:
        x, counted = self.state["x"], self._topology.supplies.tables.get("node_counted")
        x = x if counted is None else x[counted]
        if any(faults := self._world.collect_everywhere(x[~np.isfinite(x)][:1].tolist())):
            rank = next(rank for rank, found in enumerate(faults) if found)
            fault = InputError(
                f"in iteration {iteration - 1}, {self._name}.step left {faults[rank][0]} in "
                f'state["x"] on rank {rank}; keep the estimate finite, and look for a division by '
                "zero"
            )
            raise_on_every_rank(users_fault(fault))


def _describe(form: object) -> str:
    return f"has {form[0]} rows of shape {form[1]}" if isinstance(form, tuple) else "is missing"
