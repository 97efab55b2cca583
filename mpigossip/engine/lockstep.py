"""The driver under which all ranks take each step together.

Samples do not depend on the values, so it plans and runs a window of iterations at a time. It then
sums their errors in one collective, and undoes a window that ran past the end of the run.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from mpigossip.engine.method_state import MethodState
from mpigossip.engine.monitor import History, Monitor, ShardError
from mpigossip.engine.run import Copy, Driver, Run, Window
from mpigossip.engine.windows import Tally, Windows, monitored_numbers
from mpigossip.exchange.meter import BYTES, LOOP, MONITOR, Meter
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.base import spans
from mpigossip.options.table import OPTIONS
from mpigossip.options.user_code import UserCode
from mpigossip.support.arrays import Array, mapped
from mpigossip.support.errors import InputError, option, users_fault

_LONGEST_SECONDS = 2.0  # of a window, under a timeout
_TRIAL_ITERATIONS = 64  # that show whether a method leaves values that start at the target


class Lockstep(Driver):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        settings, overview, reference = run.settings, run.job.layout.overview, run.reference
        self._first, self._last = run.iteration, run.world.from_root(self._last_iteration)
        self._topology = topology = run.job.topology(run.exchange, settings)
        if any(observer.needs_log for observer in run.observers):
            topology.log = []
        self._start_method()

        self._error = ShardError(reference, topology.tables.get("node_counted"))
        self._fast_path = run.state.fast_path(reference.origins, reference.targets)

        may_not_converge = run.spec.may_not_converge or isinstance(settings.sampler, UserCode)
        run.monitor = Monitor(reference, settings, self._patience(), may_not_converge)
        if run.resumed_at is not None:
            run.monitor.history = History(
                **run.world.share(run.resumed.monitor if run.resumed else None)
            )
        run.error = run.monitor.history.error

        held, shard_rows = topology.edges_per_rank, overview.node_counts + overview.edge_counts
        operations = (held if run.spec.sparse else int(shard_rows.max())) * len(reference.targets)
        self._windows = Windows.choose(
            settings.window,
            overview.edges,
            topology.sampled_edges,
            held,
            operations,
            run.world.size,
        )
        # A timeout or a scheduler's warning is heeded only between windows, so on a slow network
        # those must shrink. Other runs keep windows that do not depend on the clock.
        periods = [observer.longest_seconds for observer in run.observers]
        if settings.timeout:
            periods.append(min(_LONGEST_SECONDS, settings.timeout / 4))
        self._period = math.inf if settings.window else min(periods)
        self._pace = 1 if settings.timeout and not settings.window else self._windows.longest
        self._seconds_each = 0.0

    def _last_iteration(self) -> int | None:
        limits = [self.run.settings.iterations, self.run.settings.max_iterations]
        if (replay := self.run.job.problem.replay) is not None:
            limits.append(len(replay[1]) - 1)
        return min((limit for limit in limits if limit is not None), default=None)

    def _start_method(self) -> None:
        """`start` may also prepare the method's object, so it is called on a resume too."""
        run, job, whole = self.run, self.run.job, None
        method = job.method(run.settings)
        if run.world.is_root:
            whole = {"node_x": mapped(job.units(run.settings).enter, job.problem.initial)}
        x = job.layout.scatter(whole, owners_only=True)["node_x"]
        run.state = MethodState(method, self._topology, x, check_every_step=run.check_every_step)
        before = run.meter.copy()
        run.meter.start_window()
        run.state.start()
        run.meter.end_window()
        # A start is part of the cost only if it calls a primitive, and only once.
        if run.resumed_at is not None or not self._topology.used:
            run.meter.move_since(before, Meter(run.world.size))
        if run.resumed_at is not None:
            stored = run.resumed.state if run.resumed else {}
            shards = job.layout.scatter(stored.get("arrays"), owners_only=True)
            sharing = run.world.share((stored.get("kept", []), stored.get("views", [])))
            run.state.restore(_without_prefixes(shards), *sharing)

    def _patience(self) -> float:
        """For so many iterations, the error of a sound method may stand still."""
        run, settings, overview = self.run, self.run.settings, self.run.job.layout.overview
        sweep = overview.edges / (settings.tau or 1) if settings.sampler else 0  # of all the edges
        patience = 100 * settings.drop_length + 20 * sweep / (1 - settings.drop)
        if run.spec.may_not_converge and run.reference.agreement:  # it may wake one node at a time
            patience += overview.nodes
        if settings.compress and settings.params:  # it moves by only this share of the way
            patience /= min(1, settings.params["gamma"])
        return patience

    def pulse(self) -> object:
        return self.run.iteration, self.run.meter.counts.sum()

    def iterate(self, world: World) -> str:
        run, is_stopped = self.run, False
        start = Window(range(run.iteration, run.iteration))
        if not run.iteration and self._wanted_copies(range(-1, 0)):
            start.copies.append(self._copy(0))
        run.notify(start)
        if run.monitor.seeks_tolerance and not run.reference.initial_error:
            self._require_standing_still()
        world.barrier()
        while (verdict := run.monitor.verdict(run.iteration)) is None:
            if run.iteration == self._last:
                return "schedule-ended"
            if is_stopped:
                return "signal"
            limits = [observer.longest_window() for observer in run.observers]
            most = int(min(self._pace, self._error.longest_window, *limits))
            window, is_stopped = self._run_window(self._windows.at(run.iteration, self._last, most))
            run.notify(window)
        if verdict == "diverged" and run.spec.own:
            self._require_finite()
        return verdict

    def _run_window(self, iterations: range) -> tuple[Window, bool]:
        """It goes no further than the end of the run. Also tells whether a rank asks to stop."""
        run, monitor, count = self.run, self.run.monitor, len(iterations)
        votes = run.should_stop(), any(observer.is_due() for observer in run.observers)
        may_overshoot = count > 1 and (monitor.seeks_tolerance or run.spec.may_diverge)
        began = run.meter.seconds[LOOP]
        undo = self._begin(iterations, undoable=may_overshoot)
        window, tally = self._advance(iterations, *votes)
        last = monitor.first_stop(window.sums[0])
        if may_overshoot and last is not None and last + 1 < count:
            undo()
            return self._run_window(iterations[: last + 1])
        run.iteration, run.error = iterations.stop, monitor.accept(iterations.stop, window.sums[0])
        run.meter.end_window()
        window.seconds = run.meter.seconds[LOOP] - began
        self._seconds_each = window.seconds / count
        if self._period < math.inf:
            fitting = int(self._period / max(tally.seconds_each, 1e-9))
            self._pace = max(1, min(2 * self._pace, fitting, self._windows.longest))
        return window, bool(tally.stop_votes)

    def _begin(self, iterations: range, undoable: bool) -> Callable[[], None]:
        """Starts the meter and plans the window. Returns what undoes it, if it is `undoable`."""
        exchange, topology, path = self.run.exchange, self._topology, self._fast_path
        mark = exchange.mark() if undoable else None
        exchange.meter.start_window()
        topology.begin_window(iterations.start, len(iterations))
        if path and topology.log is not None:
            topology.log.append((self.run.state.compiled_call(), iterations))
        if path:
            path.prepare()
        if mark is None:
            return lambda: None
        restore = self._snapshot_in_place() if path else self.run.state.snapshot()

        def undo() -> None:
            restore()
            exchange.meter.end_window()
            exchange.undo(mark)
            topology.clear_log()

        return undo

    def _snapshot_in_place(self) -> Callable[[], None]:
        """A kernel never replaces an array, and may know the few rows that it will change."""
        state, topology, path = self.run.state, self._topology, self._fast_path
        rows: dict[str, Array | slice | None] = {"node": slice(None), "edge": slice(None)}
        few_change = 8 * len(topology.window) * topology.edges_per_rank <= topology.layout.nodes
        if path and path.touched and few_change:
            rows["node"], rows["edge"] = path.touched()
        places = [(array, rows[state.rows_of(name)]) for name, array in state.arrays.items()]
        saved = [array[where].copy() for array, where in places]

        def restore() -> None:
            for (array, where), contents in zip(places, saved, strict=True):
                array[where] = contents
            state.tracker.measure()

        return restore

    def _advance(self, iterations: range, stop: bool, is_due: bool) -> tuple[Window, Tally]:
        """Runs a window that has begun, and sums its errors and these two votes over the ranks."""
        run, meter, count = self.run, self.run.meter, len(iterations)
        summed = np.zeros(monitored_numbers(count, run.spec.dual is not None))
        tally = summed[-len(Tally._fields) :]
        window, done = Window(iterations), 0
        window.sums = summed[: -len(tally)].reshape(-1, count)
        window.node_bytes = np.empty(count, np.int64)
        # The monitor reports an overflow once. numpy would, on every rank.
        with np.errstate(all="ignore"):
            for iteration in self._wanted_copies(iterations):
                self._step_through(window, done, iteration - iterations.start)
                done = iteration - iterations.start
                meter.end_window()
                window.copies.append(self._copy(iteration))
                meter.start_window()
            self._step_through(window, done, count)
            self._error.complete(window.sums[0], run.exchange)
        sent = meter.counts[:MONITOR, BYTES].sum()
        tally[:] = Tally(sent, stop, is_due, self._seconds_each / run.world.size)
        run.exchange.sum_for_monitor(summed)
        totals = Tally(*tally.tolist())
        window.bytes_sent, window.is_due = totals.bytes_sent, bool(totals.due_votes)
        return window, totals

    def _step_through(self, window: Window, start: int, stop: int) -> None:
        """Runs these places of the window, and notes this rank's error and bytes at each."""
        state, topology, path = self.run.state, self._topology, self._fast_path
        first, measure = window.iterations.start, self._error.measure
        errors, node_bytes, traffic = window.sums[0], window.node_bytes, self.run.meter.node_traffic
        if path is None:
            with state.calling():
                for k in range(start, stop):
                    state.step(first + k)
                    errors[k], node_bytes[k] = measure(state.arrays["x"]), traffic[1]
                state.require_arrays()
        elif self._error.is_plain and not topology.is_slow:
            path.kernel.run(first, start, stop, window.sums, node_bytes)
        else:
            for k in range(start, stop):
                topology.begin_iteration(first + k)
                topology.sleep_if_slow(topology[self.run.spec.primitives[0]])
                path.kernel.run(first, k, k + 1, window.sums, node_bytes)
                errors[k] = measure(state.arrays["x"])

    def _wanted_copies(self, iterations: range) -> list[int]:
        return sorted({k for each in self.run.observers for k in each.wanted_copies(iterations)})

    def _copy(self, iteration: int) -> Copy:
        return Copy(iteration, self.run.state.arrays["x"].copy(), int(self.run.meter.gradients))

    def _require_standing_still(self) -> None:
        """The nodes start at the target. That is convergence only if the method stays there."""
        spec = self.run.spec
        if self._trial_moves() if spec.takes("objective") else self.run.reference.has_outliers:
            fault = InputError(
                f"the error has no scale: every node that counts starts at what it is measured "
                f"from, and {self.run.settings.method} moves away from there; give another point "
                f"as {option('target')}, or give {option('iterations', 'K')} for an absolute error"
            )
            raise_on_every_rank(users_fault(fault))

    def _trial_moves(self) -> bool:
        """Runs a few iterations, and undoes them."""
        stop = self._first + _TRIAL_ITERATIONS
        trial = range(self._first, stop if self._last is None else min(stop, self._last))
        with ExitStack() as undoing:
            for iterations in spans(trial, min(self._windows.longest, self._error.longest_window)):
                undoing.callback(self._begin(iterations, undoable=iterations.start == self._first))
                window, _ = self._advance(iterations, stop=False, is_due=False)
                errors = self.run.monitor.relative(window.sums[0])
                if not errors.max() <= self.run.reference.standstill:
                    return True
        return False

    def _require_finite(self) -> None:
        run, counted = self.run, self._topology.tables.get("node_counted")
        x = run.state.arrays["x"][slice(None) if counted is None else counted]
        for rank, found in enumerate(run.world.collect_everywhere(x[~np.isfinite(x)][:1].tolist())):
            if found:
                fault = InputError(
                    f"in iteration {run.iteration - 1}, {run.settings.method}.step left {found[0]} "
                    f'in state["x"] on rank {rank}; keep the estimate finite, and look for a '
                    "division by zero"
                )
                raise_on_every_rank(users_fault(fault))

    def gather(self, world: World) -> dict[str, Array]:
        run, spec, used = self.run, self.run.spec, self._topology.used
        run.summary["window"] = self._windows.longest
        run.summary["ignores_graph"] = spec.ignores_graph or any(p.ignores_graph for p in used)
        if spec.own and run.iteration > self._first:
            self._report_unused_options()
        names = {"x", spec.conserved, *spec.edge_state}
        shards = run.state.by_rows({name: run.state.arrays[name] for name in names})
        return _without_prefixes(run.job.layout.gather(shards))

    def _report_unused_options(self) -> None:
        """Only its steps show which options a user's method has honoured."""
        run, settings, topology = self.run, self.run.settings, self._topology
        unused = {name for kind in run.spec.primitives for name in kind.options} - topology.honoured
        run.summary |= {name: OPTIONS[name].default for name in unused if OPTIONS[name].reported}
        if "exchange" in unused:
            run.summary["exchange"] = "subcomm" if Total in topology.used else "p2p"
        for name, what in ("drop", "met a link"), ("batch", "asked for a gradient"):
            if name in unused and getattr(settings, name):
                given = option(name, getattr(settings, name))
                run.notes.append(f"{settings.method} never {what}, so {given} had no effect")
        if "objective" in unused and "objective" in run.job.inputs:
            run.notes.append(
                f"{settings.method} never asked for a gradient, so it minimised nothing"
            )


def _without_prefixes(arrays: dict[str, Array]) -> dict[str, Array]:
    """The reverse of `MethodState.by_rows`."""
    return {name.partition("_")[2]: rows for name, rows in arrays.items()}
