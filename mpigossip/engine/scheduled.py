"""The loop in which all ranks take each step: run a window, sum its errors, undo any overshoot."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpigossip.engine.gauge import Gauge
from mpigossip.engine.loop import Controls, Loop
from mpigossip.engine.monitor import Monitor
from mpigossip.engine.observer import Observer
from mpigossip.engine.setup import Setup
from mpigossip.engine.state import StateKeeper
from mpigossip.engine.stepping import make_stepper
from mpigossip.engine.trace import Trace
from mpigossip.engine.windows import Windows
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import BYTES, LOOP, MONITOR
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.network.primitives.base import spans
from mpigossip.network.primitives.total import Total
from mpigossip.network.stream import gather_log
from mpigossip.options.table import OPTIONS, Settings
from mpigossip.options.user_code import UserCode
from mpigossip.results import cost
from mpigossip.support.arrays import Floats, Offsets
from mpigossip.support.errors import InputError, option, users_fault

if TYPE_CHECKING:
    from mpigossip.engine.assemble import Ending
    from mpigossip.engine.pricing import Pricing

CHECKPOINT_EVERY = 300.0
_LONGEST_WINDOW_SECONDS = 2.0
_TRIAL_ITERATIONS = 64  # that show whether a method leaves values that start at the target


class _Tally(NamedTuple):
    """What the ranks sum after a window besides the errors, and in the same collective."""

    bytes_sent: float
    stop: float
    checkpoint: float
    seconds_each: float  # of the last window's iterations


class _Window(NamedTuple):
    """What a window has done. `log` has a column for each iteration."""

    log: Floats  # the squared errors and then any rises of the dual objective, over all ranks
    node_bytes: Offsets  # that this rank's nodes had sent after each iteration
    tally: _Tally


def monitored_numbers(count: int, with_duals: bool) -> int:
    """How many numbers the monitor sums after a window of `count` iterations."""
    return (2 if with_duals else 1) * count + len(_Tally._fields)


class ScheduledLoop(Loop):
    def __init__(
        self, setup: Setup, exchange: Exchange, settings: Settings, controls: Controls
    ) -> None:
        super().__init__(setup, exchange, settings, controls)
        world, overview, resumed = self.world, setup.layout.overview, controls.resumed
        self._last = world.from_root(self._last_iteration)
        self._first, memory = world.share(
            (resumed.iteration, resumed.monitor) if resumed else (0, {})
        )
        self._iteration, self._is_resumed = self._first, bool(memory)
        self._carried = resumed.totals if resumed else None
        self._checksum = resumed.checksum if resumed else None

        self._topology = topology = setup.topology(exchange, settings)
        topology.log = [] if setup.outline.links else None
        self._keeper = keeper = StateKeeper(setup, topology, controls, self._is_resumed)
        self._gauge = Gauge(self.reference, topology.supplies.tables.get("node_counted"))
        self._stepper = make_stepper(keeper.caller, self._gauge)
        self._observer = Observer(setup, settings, resumed, exchange.meter)
        self._trace = self._begin_trace()
        self._pricing = world.on_root(self._begin_pricing) if setup.outline.links else None

        # The iterations in which each edge is sampled about once, and that an outage may last.
        sweep = overview.edges / (settings.tau or 1) if settings.sampler else 0
        outage = settings.drop_length if settings.drop else 1
        patience = 100 * outage + 20 * sweep / (1 - settings.drop)
        if self.spec.own and self.reference.agreement:  # it may wake only one node at a time
            patience += overview.nodes
        if "gamma" in self.spec.parameters and settings.compress:  # it moves by so small a share
            patience /= min(1, (settings.params or {})["gamma"])
        doubtful = self.spec.may_not_converge or isinstance(settings.sampler, UserCode)
        self._monitor = Monitor(self.reference, settings, patience, doubtful)
        if memory:
            self._monitor.recall(memory)

        shard_rows = int((overview.node_counts + overview.edge_counts).max())
        rows = topology.edges_per_rank if self.spec.sparse else shard_rows
        sizes = overview.edges, topology.sampled_edges, topology.edges_per_rank
        operations = rows * len(self.reference.targets)
        self._windows = Windows.choose(settings.window, *sizes, operations, world.size)
        # A timeout or a scheduler's warning is heeded only between windows, so on a slow network
        # those must shrink. Other runs keep windows that do not depend on the clock.
        self._period = math.inf
        if not settings.window and (settings.timeout or settings.checkpoint):
            self._period = min(_LONGEST_WINDOW_SECONDS, (settings.timeout or math.inf) / 4)
        self._pace = 1 if settings.timeout and not settings.window else self._windows.longest
        self._seconds_each = 0.0

    def _last_iteration(self) -> int | None:
        limits = [self.settings.iterations, self.settings.max_iterations]
        if (replay := self.setup.root.problem.replay) is not None:
            limits.append(len(replay[1]) - 1)
        return min((limit for limit in limits if limit is not None), default=None)

    def _begin_trace(self) -> Trace:
        # An objective's curves are part of the trace, which then has only their iterations.
        only = self._observer.schedule if self.setup.outline.objective else None
        if self._is_resumed:
            resumed = self.controls.resumed
            rows, stride = self.world.share(
                (resumed.trace, resumed.trace_stride) if resumed else None
            )
            return Trace(rows, stride, only, has_node_bytes=self.world.is_root)
        error = float(self.reference.initial_error > 0)
        return Trace.begin(error, self.exchange.meter.node_traffic[1], only)

    def _begin_pricing(self) -> Pricing:
        from mpigossip.engine.pricing import Pricing

        return Pricing(self.setup.root, self._topology, self._trace)

    def pulse(self) -> object:
        return self._iteration, self.exchange.meter.counts.sum()

    def whereabouts(self) -> str:
        return f"after iteration {self._iteration:,}"

    def iterate(self, world: World) -> str:
        if self.settings.checkpoint:
            self._checkpoint()
        if self._iteration == 0:
            self._observer.copy(0, self._keeper.state["x"])
        self._listen()
        if self._monitor.seeks_tolerance and not self.reference.initial_error:
            self._require_standing_still()
        reason = self._run_windows()
        if reason == "diverged" and self.spec.own:
            self._keeper.require_finite(self._iteration)
        return reason

    def _run_windows(self) -> str:
        monitor, settings = self._monitor, self.settings
        every = (settings.checkpoint_every or CHECKPOINT_EVERY) if settings.checkpoint else math.inf
        due, stop = perf_counter() + every, False
        self.report(self._iteration, monitor.error)
        self.world.barrier()
        while (verdict := monitor.verdict(self._iteration)) is None:
            if self._iteration == self._last:
                return "schedule-ended"
            if stop:
                return "signal"
            most = min(self._pace, self._gauge.longest, self._observer.room(self._iteration))
            window = self._windows.at(self._iteration, self._last, most)
            tally = self._window(window, self.controls.should_stop(), perf_counter() > due)
            if settings.checkpoint and window.start == self._first:
                self._keeper.require_storable()
            self._listen()
            self.report(self._iteration, monitor.error)
            stop = bool(tally.stop)
            if tally.checkpoint and not stop and monitor.verdict(self._iteration) is None:
                self._checkpoint()
                self.world.barrier()
                due = perf_counter() + every
        return verdict

    def _window(self, window: range, stop: bool, checkpoint: bool) -> _Tally:
        """Runs the window, but no further than the iteration that ends the run."""
        monitor, meter, count = self._monitor, self.exchange.meter, len(window)
        may_overshoot = count > 1 and (monitor.seeks_tolerance or self.spec.may_diverge)
        began = meter.seconds[LOOP]
        undo = self._begin(window, undoable=may_overshoot)
        log, node_bytes, tally = self._advance(window, stop, checkpoint)
        last = monitor.first_stop(log[0])
        if may_overshoot and last is not None and last + 1 < count:
            undo()
            return self._window(window[: last + 1], stop, checkpoint)

        monitor.accept(window.stop, log[0])
        meter.end_window()
        seconds = meter.seconds[LOOP] - began
        places = self._trace.wanted(window)
        rises = np.cumsum(log[1])[places] if len(log) > 1 else 0
        errors = monitor.relative(log[0, places])
        self._trace.extend(window, places, errors, rises, seconds, tally.bytes_sent, node_bytes)
        if self._period < math.inf:
            fits = int(self._period / max(tally.seconds_each, 1e-9))
            self._pace = max(1, min(2 * self._pace, fits, self._windows.longest))
        self._iteration, self._seconds_each = window.stop, seconds / count
        return tally

    def _begin(self, window: range, undoable: bool) -> Callable[[], None]:
        """Starts the meter and prepares the window. Returns what undoes it, if it is `undoable`."""
        exchange = self.exchange
        mark = exchange.mark() if undoable else None
        exchange.meter.start_window()
        self._stepper.prepare(window)
        if mark is None:
            return lambda: None
        restore = self._stepper.snapshot()

        def undo() -> None:
            restore()
            exchange.meter.end_window()
            exchange.undo(mark)
            self._observer.forget()
            if self._topology.log is not None:
                self._topology.log, self._topology.work = [], []

        return undo

    def _advance(self, window: range, stop: bool, checkpoint: bool) -> _Window:
        exchange, meter, count = self.exchange, self.exchange.meter, len(window)
        summed = np.zeros(monitored_numbers(count, self.spec.dual is not None))
        split = len(summed) - len(_Tally._fields)
        log, tally = summed[:split].reshape(-1, count), summed[split:]
        node_bytes, done = np.empty(count, np.int64), 0
        for iteration in self._observer.due_in(window):
            self._stepper.advance(done, done := iteration - window.start, log, node_bytes)
            meter.end_window()
            self._observer.copy(iteration, self._keeper.state["x"])
            meter.start_window()
        self._stepper.advance(done, count, log, node_bytes)
        self._gauge.complete(log[0], exchange)
        sent = meter.counts[:MONITOR, BYTES].sum()
        tally[:] = _Tally(sent, stop, checkpoint, self._seconds_each / self.world.size)
        exchange.sum_for_monitor(summed)
        return _Window(log, node_bytes, _Tally(*tally.tolist()))

    def _listen(self) -> None:
        """Between windows, and so outside the meter: gives rank 0 the messages and the values."""
        if self._topology.log is None and not self._observer.has_copies:
            return
        with self.controls.watchdog.relaxed():
            if self._topology.log is not None:
                log = gather_log(self._topology)
                self.world.on_root(lambda: self._pricing.price(*log) if self._pricing else None)
            self._observer.evaluate()
            self.world.barrier()

    def _require_standing_still(self) -> None:
        """The nodes start at the target. That is convergence only if the method stays there."""
        is_unknown = self.spec.own or self.spec.optimises
        if self._trial_moves() if is_unknown else self.reference.outliers:
            fault = InputError(
                f"the error has no scale: every node that counts starts at what it is measured "
                f"from, and {self.settings.method} moves away from there; give another point as "
                f"{option('target')}, or give {option('iterations', 'K')} for an absolute error"
            )
            raise_on_every_rank(users_fault(fault))

    def _trial_moves(self) -> bool:
        """Runs a few iterations, and undoes them."""
        stop = self._first + _TRIAL_ITERATIONS
        trial = range(self._first, stop if self._last is None else min(stop, self._last))
        with ExitStack() as undoing:
            for window in spans(trial, min(self._windows.longest, self._gauge.longest)):
                undoing.callback(self._begin(window, undoable=window.start == self._first))
                errors = self._monitor.relative(self._advance(window, False, False).log[0])
                if not errors.max() <= self.reference.standstill:
                    return True
        return False

    def gather(self, world: World) -> None:
        self._keeper.gather(everything=bool(self.settings.checkpoint))
        self._whole_trace = self._trace.added_up(world)
        with self.controls.watchdog.relaxed():
            self._observer.finish(self._iteration, self._keeper.state["x"])

    def _checkpoint(self) -> None:
        self._keeper.gather(everything=True)
        self._whole_trace = self._trace.added_up(self.world)
        meters = self.exchange.meter, self.exchange.undone
        readings = self.world.collect(cost.Reading.of(self.world.rank, *meters))
        self.world.on_root(lambda: self._save(readings))

    def _save(self, readings: list[cost.Reading]) -> None:
        from mpigossip.results.checkpoint import Checkpoint, write_checkpoint

        checkpoint = Checkpoint(
            self.setup.root.problem,
            self.settings,
            self._iteration,
            self._keeper.stored,
            self._monitor.memory(),
            self._whole_trace,
            self._trace.stride,
            cost.add_up(readings, self._carried),
            self._observer.rows,
        )
        self._checksum = write_checkpoint(checkpoint, self._checksum)

    def end(self, reason: str, readings: list[cost.Reading]) -> Ending:
        from mpigossip.engine.assemble import Ending

        if self.settings.checkpoint:
            self._save(readings)
        root, used = self.setup.root, self._topology.used
        settings, notes = self._settings_used()
        return Ending(
            root.scene(),
            root.problem,
            root.units(self.spec),
            settings,
            reason,
            self._iteration,
            self._monitor.error,
            {name.partition("_")[2]: rows for name, rows in self._keeper.stored.arrays.items()},
            self._whole_trace,
            notes,
            window=self._windows.longest,
            resumed_at=self._first if self._is_resumed else None,
            carried=self._carried,
            left_the_graph=any(primitive.ignores_graph for primitive in used),
            metrics=self._observer.columns(),
            priced=self._pricing.finish() if self._pricing else None,
        )

    def _settings_used(self) -> tuple[Settings, list[str]]:
        """Only its steps show which options a user's method has honoured. Also gives notes."""
        settings, topology = self.settings, self._topology
        if not self.spec.own or self._iteration == self._first:
            return settings, []
        unused = {name for kind in self.spec.primitives for name in kind.options}
        unused -= topology.honoured
        defaults = {name: OPTIONS[name].default for name in unused if OPTIONS[name].reported}
        if "exchange" in unused:
            defaults["exchange"] = "subcomm" if Total in topology.used else "p2p"
        missed = {"drop": "never met a link", "batch": "never asked for a gradient"}
        notes = [
            f"{settings.method} {what}, so {option(name, getattr(settings, name))} had no effect"
            for name, what in missed.items()
            if name in unused and getattr(settings, name)
        ]
        if self.setup.outline.objective and "objective" in unused:
            notes.append(f"{settings.method} never asked for a gradient, so it minimised nothing")
        return replace(settings, **defaults), notes
