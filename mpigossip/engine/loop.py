"""The iteration loop: run a window, sum its errors, and go back if it overshot."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from mpigossip.engine.monitor import Monitor
from mpigossip.engine.stepping import Stepper
from mpigossip.engine.trace import Trace
from mpigossip.engine.windows import Windows
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import BYTES, MONITOR
from mpigossip.methods.registry import method_for
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Floats

# What the ranks must agree on rides behind the errors, so it needs no collective of its own.
_BYTES_SENT, _STOP, _CHECKPOINT, _PACE = range(-4, 0)
CHECKPOINT_EVERY = 300.0
_LONGEST_WINDOW_SECONDS = 2.0


def shared_length(count: int, with_duals: bool) -> int:
    """How many numbers the monitor sums after a window."""
    return (1 + with_duals) * count - _BYTES_SENT


class Loop:
    def __init__(
        self,
        exchange: Exchange,
        stepper: Stepper,
        monitor: Monitor,
        windows: Windows,
        settings: Settings,
        trace: Trace | None,
        iteration: int,
    ) -> None:
        self.iteration = iteration
        self._exchange, self._stepper, self._monitor = exchange, stepper, monitor
        self._kind = method_for(settings)
        self._windows, self._settings, self._trace = windows, settings, trace
        self._bytes_sent = self._seconds_each = 0.0
        # A timeout or a scheduler's warning is heeded only between windows, so on a slow network
        # those must shrink. Other runs keep windows that do not depend on the clock.
        self._period = math.inf
        if not settings.window and (settings.timeout or settings.checkpoint):
            self._period = min(_LONGEST_WINDOW_SECONDS, (settings.timeout or math.inf) / 4)
        self._pace = 1 if settings.timeout and not settings.window else windows.longest

    def run(
        self,
        last: int | None,
        should_stop: Callable[[], bool],
        after_window: Callable[[], None],
        save_checkpoint: Callable[[], None],
    ) -> str:
        """Collective. Runs no further than `last`, and returns why it ended."""
        monitor, settings = self._monitor, self._settings
        every = (settings.checkpoint_every or CHECKPOINT_EVERY) if settings.checkpoint else math.inf
        due = perf_counter() + every
        stop = False
        self._exchange.world.barrier()
        while (verdict := monitor.verdict(self.iteration)) is None:
            if self.iteration == last:
                return "schedule-ended"
            if stop:
                return "signal"
            count = min(self._windows.after(self.iteration), self._pace)
            if last is not None:
                count = min(count, last - self.iteration)
            shared = self._window(count, should_stop(), perf_counter() > due)
            after_window()
            stop = bool(shared[_STOP])
            if shared[_CHECKPOINT] and not stop and monitor.verdict(self.iteration) is None:
                save_checkpoint()
                self._exchange.world.barrier()
                due = perf_counter() + every
        return verdict

    def _window(self, count: int, stop: bool, checkpoint: bool) -> Floats:
        exchange, stepper, meter = self._exchange, self._stepper, self._exchange.meter
        may_overshoot = count > 1 and (self._monitor.seeks_tolerance or self._kind.may_diverge)
        mark = exchange.mark() if may_overshoot else None
        began = perf_counter()
        meter.start_window()
        stepper.prepare(self.iteration, count)
        restore = stepper.snapshot() if may_overshoot else None

        shared = np.zeros(shared_length(count, self._kind.has_duals))
        log = shared[:_BYTES_SENT].reshape(-1, count)
        stepper.advance(self.iteration, log)
        shared[_BYTES_SENT] = meter.counts[:MONITOR, BYTES].sum()
        shared[_STOP], shared[_CHECKPOINT] = stop, checkpoint
        shared[_PACE] = self._seconds_each / exchange.world.size
        exchange.sum_for_monitor(shared)

        last = self._monitor.first_stop(log[0])
        if mark and restore and last is not None and last + 1 < count:
            restore()
            meter.end_window()
            exchange.undo(mark)
            return self._window(last + 1, stop, checkpoint)

        self._monitor.accept(self.iteration + count, log[0])
        if self._trace is not None:
            self._record(self._trace, log, perf_counter() - began, shared[_BYTES_SENT])
        if self._period < math.inf:
            fits = int(self._period / max(shared[_PACE], 1e-9))
            self._pace = max(1, min(2 * self._pace, fits, self._windows.longest))
        self.iteration += count
        self._seconds_each = meter.end_window() / count
        return shared

    def _record(self, trace: Trace, log: Floats, seconds: float, bytes_sent: float) -> None:
        count = log.shape[1]
        places = trace.wanted(self.iteration, count)
        # Seconds and bytes are known at a window's end, and spread evenly over it.
        rise = np.array([0, 0, 0, seconds, bytes_sent - self._bytes_sent])
        rows = trace.last + np.outer((places + 1) / count, rise)
        rows[:, 0] = self.iteration + 1 + places
        rows[:, 1] = self._monitor.relative(log[0, places])
        if len(log) > 1:
            rows[:, 2] += np.cumsum(log[1])[places]
        trace.extend(rows)
        self._bytes_sent = bytes_sent
