"""One run on a set-up: its start, its loop, its checkpoints and its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpigossip.engine.loop import Loop
from mpigossip.engine.monitor import Monitor
from mpigossip.engine.setup import Setup
from mpigossip.engine.stepping import MethodCaller, make_stepper
from mpigossip.engine.trace import Trace
from mpigossip.engine.watchdog import watch, watch_set_up
from mpigossip.engine.windows import Windows
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import Meter
from mpigossip.exchange.timeline import Recorder, Track
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.base import Method, Own, State
from mpigossip.methods.registry import method_for
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.results import cost
from mpigossip.results.result import Result, make_result
from mpigossip.support.errors import InputError, option, resume_command
from mpigossip.support.streams import mapped

if TYPE_CHECKING:
    from mpigossip.results.checkpoint import Checkpoint


@dataclass(frozen=True, eq=False)
class _Start:
    """The part of a run's start that every rank needs."""

    iteration: int
    last: int | None
    monitor: dict[str, float] | None  # its memory, if the run is resumed


class Run:
    """Building one is collective, and so is `complete`."""

    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, resumed: Checkpoint | None
    ) -> None:
        self._setup, self._exchange, self._settings = setup, exchange, settings
        self._kind = kind = method_for(settings)
        self._carried = resumed.totals if resumed else None
        self._checksum = resumed.checksum if resumed else None
        self._trace: Trace | None = None
        self._units, reference = setup.units(settings)
        self._start = start = setup.world.from_root(lambda: self._begin(resumed))
        self._topology = topology = setup.topology(exchange, settings)
        method, overview = setup.method(settings), setup.layout.overview
        self._state = self._initial_state(method, resumed)
        stepper = make_stepper(method, self._state, topology, reference)

        # The iterations in which each edge is sampled about once.
        sweep = (
            overview.edges / (settings.tau or 1) / (1 - settings.drop) if settings.sampler else 0
        )
        doubtful = kind.may_not_converge or isinstance(settings.sampler, UserCode)
        self._monitor = Monitor(reference, settings, 100 + 20 * sweep, doubtful)
        if start.monitor:
            self._monitor.recall(start.monitor)
        shard_rows = int((overview.node_counts + overview.edge_counts).max())
        self._windows = Windows.choose(
            settings.window,
            overview.edges,
            topology.sampled_edges,
            topology.edges_per_rank,
            kind.operations(shard_rows, topology.edges_per_rank) * len(reference.targets),
            setup.world.size,
        )
        self._loop = Loop(
            exchange, stepper, self._monitor, self._windows, settings, self._trace, start.iteration
        )

    def _begin(self, resumed: Checkpoint | None) -> _Start:
        problem, settings = self._setup.problem, self._settings
        assert problem and self._units
        limits = [settings.iterations, settings.max_iterations]
        if problem.replay is not None:
            limits.append(len(problem.replay[1]) - 1)
        last = min((limit for limit in limits if limit is not None), default=None)
        if resumed:
            self._trace = Trace(resumed.trace, resumed.trace_stride)
            return _Start(resumed.iteration, last, resumed.monitor)
        self._trace = Trace.begin(error=self._units.reference.initial_error > 0)
        return _Start(0, last, None)

    def _initial_state(self, method: Method, resumed: Checkpoint | None) -> State:
        layout, problem, meter = self._setup.layout, self._setup.problem, self._exchange.meter
        is_resumed, state = self._start.monitor is not None, {}
        # A user's `start` may also prepare the object itself, so it is called on a resume too.
        if not is_resumed or self._kind is Own:
            units = self._units
            whole = {"node_x": mapped(units.enter, problem.initial)} if problem and units else None
            state["x"] = x = layout.scatter(whole, owners_only=True)["node_x"]
            if self._kind.has_duals:
                state["duals"] = np.zeros((len(layout.ends), x.shape[1]))
            caller, mark = MethodCaller(method, state, self._topology), self._exchange.mark()
            meter.start_window()
            with caller.calling():
                caller.start()
            meter.end_window()
            # A start is part of the cost only if it communicates, and only once.
            if is_resumed or not self._topology.used:
                meter.move_since(mark[0], Meter(self._setup.world.size))
        if is_resumed:
            shards = layout.scatter(resumed.state if resumed else None, owners_only=True)
            state = {name.partition("_")[2]: rows for name, rows in shards.items()}
        return state

    def complete(
        self, recorder: Recorder | None, progress: bool, should_stop: Callable[[], bool]
    ) -> Result:
        world, settings, loop = self._setup.world, self._settings, self._loop

        def pulse() -> object:
            return loop.iteration, self._exchange.meter.counts.sum()

        def where() -> str:
            cure = (
                f", then use {resume_command(settings.checkpoint)}" if settings.checkpoint else ""
            )
            return (
                f"after iteration {loop.iteration:,}; a rank has stopped or a link is down: "
                f"check the hosts or raise {option('timeout')}{cure}"
            )

        with watch(world, settings.timeout, pulse, where):
            if settings.checkpoint:
                self._checkpoint()
            reason = loop.run(
                self._start.last, should_stop, self._reporter(progress), self._checkpoint
            )
            if reason == "diverged" and self._kind is Own:
                self._require_finite()
            state, readings = self._gather()
        with watch_set_up(world, settings.timeout):
            tracks = dict(enumerate(world.collect(recorder.track()))) if recorder else {}
            if settings.checkpoint:
                world.on_root(lambda: self._save(state, readings))
            whole = world.on_root(lambda: self._assemble(reason, state, readings, tracks))
            summary = world.share(whole[0] if whole else None)
        return make_result(summary, whole[1] if whole else {})

    def _require_finite(self) -> None:
        x = self._state["x"]
        if any(faults := self._setup.world.collect_everywhere(x[~np.isfinite(x)][:1].tolist())):
            rank = next(rank for rank, found in enumerate(faults) if found)
            raise_on_every_rank(
                InputError(
                    f"in iteration {self._loop.iteration - 1}, {self._settings.method}.step left "
                    f'{faults[rank][0]} in state["x"] on rank {rank}; keep the estimate finite, '
                    "and look for a division by zero"
                )
            )

    def _reporter(self, wanted: bool) -> Callable[[], None]:
        if not (wanted and self._setup.world.is_root):
            return lambda: None
        from mpigossip.engine.progress import Progress

        progress = Progress(self._settings, self._loop.iteration, self._monitor.error)
        return lambda: progress.update(self._loop.iteration, self._monitor.error)

    def _gather(self) -> tuple[State, list[cost.Reading]]:
        """The whole state on rank 0, with `node_` or `edge_` before each name, and the meters."""
        reading = cost.Reading.of(
            self._setup.world.rank, self._exchange.meter, self._exchange.undone
        )
        on_edges = ("duals",) if self._kind.has_duals else ()
        shards = {
            f"{'edge' if name in on_edges else 'node'}_{name}": np.ascontiguousarray(rows)
            for name, rows in sorted(self._state.items())
        }
        return self._setup.layout.gather(shards), self._setup.world.collect(reading)

    def _checkpoint(self) -> None:
        state, readings = self._gather()
        self._setup.world.on_root(lambda: self._save(state, readings))

    def _save(self, state: State, readings: list[cost.Reading]) -> None:
        from mpigossip.results.checkpoint import Checkpoint, write_checkpoint

        assert self._setup.problem and self._trace and self._settings.checkpoint
        checkpoint = Checkpoint(
            self._setup.problem,
            self._settings,
            self._loop.iteration,
            state,
            self._monitor.memory(),
            self._trace.rows(),
            self._trace.stride,
            cost.add_up(readings, self._carried),
        )
        self._checksum = write_checkpoint(self._settings.checkpoint, checkpoint, self._checksum)

    def _settings_used(self) -> Settings:
        """Only its steps show which primitives a user's method has."""
        settings, used = self._settings, self._topology.used
        if self._kind is not Own or self._loop.iteration == self._start.iteration:
            return settings
        if "average" not in used:
            exchange = "subcomm" if "total" in used else "p2p"
            settings = replace(settings, tau=None, sampler=None, schedule=None, exchange=exchange)
        return settings if "mix" in used else replace(settings, mixing=None)

    def _assemble(
        self, reason: str, state: State, readings: list[cost.Reading], tracks: dict[int, Track]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        from mpigossip.engine.assemble import Ending, assemble

        assert self._setup.problem and self._units and self._trace
        ending = Ending(
            self._setup.problem,
            self._units,
            self._settings_used(),
            reason,
            self._loop.iteration,
            self._monitor.error,
            {name.partition("_")[2]: rows for name, rows in state.items()},
            self._trace.rows(),
            readings,
            tracks,
            self._carried,
        )
        summary, arrays = assemble(self._setup.scene(), ending)
        summary["window"] = self._windows.longest
        summary["resumed_at"] = None if self._carried is None else self._start.iteration
        summary["ignores_graph"] |= bool(self._topology.used & {"shift", "total"})
        return summary, arrays
