"""The driver under which all ranks take each step together.

Samples do not depend on the values, so it plans and runs a window of iterations at a time. It then
sums their errors over the ranks in one collective. If the run should have ended inside the window,
it undoes the window, and runs it again only as far as that.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from mpigossip.engine.method_state import MethodState
from mpigossip.engine.monitor import ShardError
from mpigossip.engine.run import Copy, Driver, Run, Window
from mpigossip.engine.windows import Tally, Windows, monitored_numbers
from mpigossip.exchange.meter import BYTES, LOOP, MONITOR, Meter
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.methods.base import FastPath
from mpigossip.network.primitives.any_graph import Total
from mpigossip.network.primitives.base import spans
from mpigossip.options.table import OPTIONS
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError, option, users_fault

_LONGEST_SECONDS = 2.0  # the most that a window should take, if the run has a timeout
_TRIAL_ITERATIONS = 64  # enough to show whether a method moves nodes that start at the target


class Lockstep(Driver):
    """Steps a method in Python, or by its compiled kernel if it has a `FastPath`."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        settings, reference = run.settings, run.reference
        self._first = run.iteration
        self._last = run.world.from_root(self._last_iteration)
        self._topology = topology = run.job.topology(run.exchange, settings)
        if any(observer.needs_log for observer in run.observers):
            topology.log = []
        self._start_method()
        self._error = ShardError(reference, topology.tables.get("node_counted"))
        self._fast_path = run.state.fast_path(reference.origins, reference.targets)
        self._windows = self._choose_windows()

        # A timeout or a scheduler's warning is heeded only between windows, so on a slow network
        # those must shrink. Other runs keep windows that do not depend on the clock.
        limits = [observer.longest_seconds for observer in run.observers]
        if settings.timeout:
            limits.append(min(_LONGEST_SECONDS, settings.timeout / 4))
        self._longest_seconds = math.inf if settings.window else min(limits)
        # The most iterations that fit in those seconds, as far as the windows so far have shown.
        self._fitting = 1 if settings.timeout and not settings.window else self._windows.longest
        self._seconds_each = 0.0  # that an iteration of the last window took on this rank

    def _choose_windows(self) -> Windows:
        run, topology = self.run, self._topology
        graph, held = topology.layout.overview, topology.edges_per_rank
        all_rows = int((graph.node_counts + graph.edge_counts).max())
        operations = run.spec.rows_updated(held, all_rows) * len(run.reference.targets)
        return Windows.choose(
            run.settings.window,
            graph.edges,
            topology.sampled_edges,
            held,
            operations,
            run.world.size,
        )

    def _last_iteration(self) -> int | None:
        """On rank 0. Where the options or a replayed schedule stop the run, if anywhere."""
        limits = [self.run.settings.iterations, self.run.settings.max_iterations]
        if (replay := self.run.job.problem.replay) is not None:
            limits.append(len(replay[1]) - 1)
        return min((limit for limit in limits if limit is not None), default=None)

    def _start_method(self) -> None:
        """Calls the method's `start`, and then restores its state if the run is resumed.

        A resumed run calls `start` too, since that may also prepare the method's object.
        """
        run, job = self.run, self.run.job
        method, x = job.method(run.settings), job.initial_values(run.settings)
        run.state = MethodState(method, self._topology, x, check_every_step=run.check_every_step)
        before = run.meter.copy()
        run.meter.start_window()
        run.state.start()
        run.meter.end_window()
        # A start is part of the cost only if it calls a primitive, and only in the first job.
        if run.resumed_at is not None or not self._topology.used:
            run.meter.move_since(before, Meter(run.world.size))
        if run.resumed_at is not None:
            stored = dict(run.resumed.state) if run.resumed else {}
            shards = job.layout.scatter(stored.pop("arrays", None), owners_only=True)
            stored = run.world.share(stored)
            run.state.restore(_without_prefixes(shards), stored["kept"], stored["views"])

    def pulse(self) -> object:
        """The meter's counts show progress inside a long window too."""
        return self.run.iteration, self.run.meter.counts.sum()

    def iterate(self, world: World) -> str:
        run = self.run
        start = Window(range(run.iteration, run.iteration))
        if not run.iteration and self._wanted_copies(range(-1, 0)):  # of the initial values
            start.copies.append(self._copy(0))
        run.notify(start)
        if run.monitor.seeks_tolerance and not run.reference.initial_error:
            self._require_standing_still()
        world.barrier()
        is_stopped = False
        while (verdict := run.monitor.verdict(run.iteration)) is None:
            if run.iteration == self._last:
                return "schedule-ended"
            if is_stopped:
                return "signal"
            limits = [observer.longest_window() for observer in run.observers]
            most = int(min(self._fitting, self._error.longest_window, *limits))
            is_stopped = self._run_window(self._windows.at(run.iteration, self._last, most))
        if verdict == "diverged" and run.spec.own:
            self._require_finite()
        return verdict

    def _run_window(self, iterations: range) -> bool:
        """Runs these iterations, or fewer if the run ends among them, and tells the observers.

        Returns whether some rank has asked to stop.
        """
        run, monitor, count = self.run, self.run.monitor, len(iterations)
        votes = run.should_stop(), any(observer.is_due() for observer in run.observers)
        may_overshoot = count > 1 and (monitor.seeks_tolerance or run.spec.may_diverge)
        began = run.meter.seconds[LOOP]
        undo = self._begin(iterations, undoable=may_overshoot)
        window, tally = self._advance(iterations, *votes)
        last = monitor.first_stop(window.sums[0]) if may_overshoot else None
        if last is not None and last + 1 < count:
            undo()
            return self._run_window(iterations[: last + 1])
        run.iteration = iterations.stop
        run.error = monitor.accept(iterations.stop, window.sums[0])
        run.meter.end_window()
        window.seconds = run.meter.seconds[LOOP] - began
        self._seconds_each = window.seconds / count
        if self._longest_seconds < math.inf:  # the tally is alike on all ranks, so they agree
            fitting = int(self._longest_seconds / max(tally.seconds_each, 1e-9))
            self._fitting = max(1, min(2 * self._fitting, fitting, self._windows.longest))
        run.notify(window)
        return bool(tally.stop_votes)

    def _begin(self, iterations: range, undoable: bool) -> Callable[[], None]:
        """Starts the meter, and plans the window.

        Returns a function that takes the state and the meter back to before the window. It does
        nothing unless `undoable` is true, since a copy of the state takes time.
        """
        state, exchange = self.run.state, self.run.exchange
        topology, path = self._topology, self._fast_path
        mark = exchange.mark() if undoable else None
        exchange.meter.start_window()
        topology.begin_window(iterations.start, len(iterations))
        if path:
            if topology.log is not None:
                topology.log.append((state.compiled_call(), iterations))
            path.prepare()
        if mark is None:
            return lambda: None
        restore = self._snapshot_for_kernel(path) if path else state.snapshot()

        def undo() -> None:
            restore()
            exchange.meter.end_window()
            exchange.undo(mark)
            topology.take_log()

        return undo

    def _snapshot_for_kernel(self, path: FastPath) -> Callable[[], None]:
        """As `MethodState.snapshot`, but it copies only the rows that the window will change.

        A kernel works in place. Picking rows is slower than copying all, unless they are few.
        """
        state, topology = self.run.state, self._topology
        rows: dict[str, Array | slice | None] = {"node": slice(None), "edge": slice(None)}
        few_change = 8 * len(topology.window) * topology.edges_per_rank <= topology.layout.nodes
        if path.touched and few_change:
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
        # The window's sums and the tally are views of one buffer, which one collective adds up.
        summed = np.zeros(monitored_numbers(count, run.spec.dual is not None))
        tally = summed[-len(Tally._fields) :]
        window = Window(iterations)
        window.sums = summed[: -len(tally)].reshape(-1, count)
        window.node_bytes = np.empty(count, np.int64)
        # The monitor reports an overflow once, where numpy would warn of it on every rank.
        with np.errstate(all="ignore"):
            done = 0
            for iteration in self._wanted_copies(iterations):
                self._step_through(window, done, iteration - iterations.start)
                done = iteration - iterations.start
                meter.end_window()  # the copy is no part of the method's cost
                window.copies.append(self._copy(iteration))
                meter.start_window()
            self._step_through(window, done, count)
            self._error.complete(window.sums[0], run.exchange)
        sent = meter.counts[:MONITOR, BYTES].sum()  # in all the phases but the monitor's own
        tally[:] = Tally(sent, stop, is_due, self._seconds_each / run.world.size)
        run.exchange.sum_for_monitor(summed)
        totals = Tally(*tally.tolist())
        window.bytes_sent, window.is_due = totals.bytes_sent, bool(totals.due_votes)
        return window, totals

    def _step_through(self, window: Window, start: int, stop: int) -> None:
        """Runs the iterations at these places of the window.

        After each, it writes this rank's squared error and its nodes' bytes into the window.
        """
        state, topology, path = self.run.state, self._topology, self._fast_path
        first, errors, measure = window.iterations.start, window.sums[0], self._error.measure
        if path is None:
            node_traffic = self.run.meter.node_traffic  # the messages, and the bytes
            with state.calling():
                for place in range(start, stop):
                    state.step(first + place)
                    errors[place] = measure(state.arrays["x"])
                    window.node_bytes[place] = node_traffic[1]
                state.require_arrays()
        elif self._error.is_plain and not topology.is_slow:
            path.kernel.run(first, start, stop, window.sums, window.node_bytes)
        else:  # a kernel can neither sleep nor measure this error, so it takes one step at a time
            for place in range(start, stop):
                topology.begin_iteration(first + place)
                topology.sleep_if_slow(topology[self.run.spec.primitives[0]])
                path.kernel.run(first, place, place + 1, window.sums, window.node_bytes)
                errors[place] = measure(state.arrays["x"])

    def _wanted_copies(self, iterations: range) -> list[int]:
        wishes = (observer.wanted_copies(iterations) for observer in self.run.observers)
        return sorted(set[int]().union(*wishes))

    def _copy(self, iteration: int) -> Copy:
        return Copy(iteration, self.run.state.arrays["x"].copy(), int(self.run.meter.gradients))

    def _require_standing_still(self) -> None:
        """Refuses a run whose nodes start at the target, unless the method stays there.

        Its error is 0 before the first step, which would otherwise pass for convergence.
        """
        spec = self.run.spec
        if self._trial_moves() if spec.takes("objective") else self.run.reference.has_outliers:
            fault = InputError(
                f"the error has no scale: every node that counts starts at what it is measured "
                f"from, and {self.run.settings.method} moves away from there; give another point "
                f"as {option('target')}, or give {option('iterations', 'K')} for an absolute error"
            )
            raise_on_every_rank(users_fault(fault))

    def _trial_moves(self) -> bool:
        """Whether a few iterations move the nodes by more than rounding. They are undone."""
        stop = self._first + _TRIAL_ITERATIONS
        trial = range(self._first, stop if self._last is None else min(stop, self._last))
        longest = int(min(self._windows.longest, self._error.longest_window))
        with ExitStack() as undoing:
            for iterations in spans(trial, longest):
                # Undoing the first window takes back the later ones too.
                undoing.callback(self._begin(iterations, undoable=iterations.start == self._first))
                window, _ = self._advance(iterations, stop=False, is_due=False)
                errors = self.run.monitor.relative(window.sums[0])
                if not errors.max() <= self.run.reference.standstill:
                    return True
        return False

    def _require_finite(self) -> None:
        """Collective. If a user's method has left a NaN or an infinity, says so by an error."""
        run, counted = self.run, self._topology.tables.get("node_counted")
        x = run.state.arrays["x"][slice(None) if counted is None else counted]
        example = x[~np.isfinite(x)][:1].tolist()
        for rank, found in enumerate(run.world.collect_everywhere(example)):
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
        run.summary["ignores_graph"] = spec.ignores_graph or any(
            kind.ignores_graph for kind in used
        )
        if spec.own and run.iteration > self._first:
            self._report_unused_options()
        names = {"x", spec.conserved, *spec.edge_state}
        shards = run.state.by_rows({name: run.state.arrays[name] for name in names})
        return _without_prefixes(run.job.layout.gather(shards))

    def _report_unused_options(self) -> None:
        """Corrects the result for the options that a user's method gave no effect.

        Such a method may call any primitive, so only its steps show which options mattered.
        """
        run, settings, topology = self.run, self.run.settings, self._topology
        unused = {name for kind in run.spec.primitives for name in kind.options} - topology.honoured
        # The result reports the default in the place of each.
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
    """The reverse of `MethodState.by_rows`: it turns `node_x` into `x`."""
    return {name.partition("_")[2]: rows for name, rows in arrays.items()}
