"""Runs a method through a window: by its compiled fast path, or else by its `step`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import _mpigossip as core
import numpy as np

from mpigossip.engine import views
from mpigossip.engine.gauge import Gauge
from mpigossip.exchange.world import raised_on_every_rank
from mpigossip.methods.base import BuiltIn, FastPath, Method, State
from mpigossip.methods.registry import spec_for
from mpigossip.network.interface import Network
from mpigossip.network.primitives.base import Call
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Floats, Offsets
from mpigossip.support.errors import InputError, users_code


class MethodCaller:
    """Calls a method's `start` and `step`, and checks what a user's method leaves in the state.

    Checking that the ranks make the same calls adds a collective to each. So only `start` and the
    first step are checked, unless the whole run is `checked`.
    """

    def __init__(
        self,
        method: Method,
        state: State,
        topology: Topology,
        network: Network | None = None,
        checked: bool = False,
    ) -> None:
        self.method, self.state, self.topology = method, state, topology
        self.spec = spec_for(topology.settings)
        names = method.arc_state
        self.on_arcs: tuple[str, ...] = (names,) if isinstance(names, str) else tuple(names)
        self._network, self._checked = network or Network(topology), checked and self.spec.own
        self._shape, self._dtype = state["x"].shape, state["x"].dtype
        self._name, self._first_step = type(method).__name__, -1

    def calling(self) -> AbstractContextManager[None]:
        """The block in which `start` and `step` are called."""
        return users_code(self.topology.world.rank) if self.spec.own else nullcontext()

    def start(self, iteration: int = 0) -> None:
        """The iteration's window must have begun."""
        self.topology.begin_iteration(iteration, starting=True)
        self._call(self.method.start, checking=True)
        self.require_arrays()

    def step(self, iteration: int) -> None:
        self.topology.begin_iteration(iteration)
        if self._first_step < 0:
            self._first_step = iteration
        self._call(self.method.step, self._checked or iteration == self._first_step)

    def _call(self, function: Callable[[State, Network], None], checking: bool) -> None:
        topology = self.topology
        topology.checking = checking and self.spec.own
        try:
            answer: object = function(self.state, self._network)  # type: ignore[func-returns-value]
            if self._checked:  # where a fault is one rank's alone, it must come before the check
                self._require_estimate(function.__name__, answer)
                self.require_arrays()
        except Exception as error:
            if self._checked and not topology.world.alone and not raised_on_every_rank(error):
                topology.require_in_step("an error", error)
            raise
        if topology.checking:
            topology.require_in_step(f"the end of {function.__name__}")
        self._require_estimate(function.__name__, answer)

    def _require_estimate(self, called: str, answer: object) -> None:
        x = self.state.get("x")
        if not isinstance(x, np.ndarray):
            fault = f'left state["x"] as {type(x).__name__}'
        elif x.shape != self._shape or x.dtype.kind not in "biuf":
            fault = f'left state["x"] as a {x.dtype} array of shape {x.shape}'
        elif isinstance(answer, np.ndarray) and answer is not x:
            fault = "returned an array, which nothing reads"
        else:
            if type(x) is not np.ndarray or x.dtype != self._dtype or not x.flags.writeable:
                self.state["x"] = np.array(x, self._dtype)
            return
        raise InputError(
            f"in iteration {self.topology.iteration}, {self._name}.{called} {fault}; keep the "
            f'estimate in state["x"], as real numbers of shape {self._shape} on rank '
            f"{self.topology.world.rank}"
        )

    def require_arrays(self) -> None:
        for name, array in self.state.items() if self.spec.own else ():
            per = "arc" if name in self.on_arcs else "node"
            rows = self.topology.layout.arcs if per == "arc" else self._shape[0]
            kinds = "biufc" if per == "node" else "biufcV"
            usable = isinstance(array, np.ndarray) and array.dtype.kind in kinds
            if not (isinstance(name, str) and usable and array.shape[:1] == (rows,)):
                raise InputError(
                    f"{self._name} keeps state[{name!r}] with the shape {np.shape(array)}; give "
                    f"each entry a text name, and a numeric numpy array with a row for each {per} "
                    "of the rank. Name an entry in arc_state if it has a row for each arc, and "
                    "keep constants on self"
                )


class Stepper(Protocol):
    def prepare(self, window: range) -> None:
        """Collective. Begins a window."""

    def snapshot(self) -> Callable[[], None]:
        """Returns the function that undoes the window."""

    def advance(self, start: int, stop: int, log: Floats, node_bytes: Offsets) -> None:
        """Collective. Runs these places of the window, and notes at each this rank's squared error
        in log[0], and the bytes that its nodes have sent so far.
        """


def make_stepper(caller: MethodCaller, gauge: Gauge) -> Stepper:
    method, state, reference = caller.method, caller.state, gauge.reference
    if isinstance(method, BuiltIn) and not caller.spec.own:
        tracker = core.Tracker(state["x"], reference.origins, reference.targets)
        if path := method.fast_path(state, caller.topology, tracker):
            tracker.measure()
            return CompiledStepper(caller, gauge, path, tracker)
    if not caller.spec.python_twin:
        raise NotImplementedError(f"{caller.topology.settings.method} runs only by its fast path")
    return PythonStepper(caller, gauge)


class CompiledStepper:
    def __init__(
        self, caller: MethodCaller, gauge: Gauge, path: FastPath, tracker: core.Tracker
    ) -> None:
        self._state, self._topology, self._spec = caller.state, caller.topology, caller.spec
        self._gauge, self._path, self._tracker = gauge, path, tracker
        self._call = Call(caller.spec.primitives[0], path.row_bytes)

    def prepare(self, window: range) -> None:
        topology = self._topology
        topology.begin_window(window.start, len(window))
        if topology.log is not None:
            topology.log.append((self._call, window))
        self._path.prepare()

    def snapshot(self) -> Callable[[], None]:
        state, touched, topology = self._state, self._path.touched, self._topology
        few_change = 8 * len(topology.window) * topology.edges_per_rank <= topology.layout.nodes
        nodes, edges = touched() if touched and few_change else (slice(None), slice(None))
        rows = {name: edges if name in self._spec.edge_state else nodes for name in state}
        saved = {name: state[name][rows[name]].copy() for name in state}

        def restore() -> None:
            for name, array in state.items():
                array[rows[name]] = saved[name]
            self._tracker.measure()

        return restore

    def advance(self, start: int, stop: int, log: Floats, node_bytes: Offsets) -> None:
        topology, kernel, first = self._topology, self._path.kernel, self._topology.window.start
        if self._gauge.is_plain and not topology.is_slow:
            return kernel.run(first, start, stop, log, node_bytes)
        for k in range(start, stop):
            topology.begin_iteration(first + k)
            topology.sleep_if_slow(topology[self._call.primitive])
            kernel.run(first, k, k + 1, log, node_bytes)
            if not self._gauge.is_plain:
                log[0, k] = self._gauge.measure(self._state["x"])


class PythonStepper:
    def __init__(self, caller: MethodCaller, gauge: Gauge) -> None:
        self._caller, self._gauge = caller, gauge

    def prepare(self, window: range) -> None:
        self._caller.topology.begin_window(window.start, len(window))

    def snapshot(self) -> Callable[[], None]:
        return views.snapshot(self._caller.state)

    def advance(self, start: int, stop: int, log: Floats, node_bytes: Offsets) -> None:
        caller, measure, errors = self._caller, self._gauge.measure, log[0]
        first, sent = caller.topology.window.start, caller.topology.exchange.meter.node_traffic
        # The monitor reports an overflow once. numpy would, on every rank.
        with caller.calling(), np.errstate(all="ignore"):
            for k in range(start, stop):
                caller.step(first + k)
                errors[k], node_bytes[k] = measure(caller.state["x"]), sent[1]
            caller.require_arrays()
