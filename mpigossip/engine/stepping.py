"""Runs a method through a window: by its compiled fast path, or else by its `step`."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import _mpigossip as core
import numpy as np

from mpigossip.engine.monitor import Reference
from mpigossip.methods.base import BuiltIn, FastPath, Method, State
from mpigossip.network.primitives import Network, require_in_step
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Floats
from mpigossip.support.errors import InputError, users_code


class Stepper(Protocol):
    def prepare(self, first: int, count: int) -> None:
        """Collective. Begins a window."""

    def snapshot(self) -> Callable[[], None]:
        """Returns the function that undoes the window."""

    def advance(self, first: int, log: Floats) -> None:
        """Collective. Runs the window, and logs this rank's squared errors in log[0]."""


def make_stepper(method: Method, state: State, topology: Topology, reference: Reference) -> Stepper:
    if isinstance(method, BuiltIn):
        tracker = core.Tracker(state["x"], reference.origins, reference.targets)
        if path := method.fast_path(state, topology, tracker):
            tracker.measure()
            return CompiledStepper(path, state, topology, tracker, "average" in method.primitives)
    return PythonStepper(MethodCaller(method, state, topology), reference)


class CompiledStepper:
    def __init__(
        self, path: FastPath, state: State, topology: Topology, tracker: core.Tracker, sampled: bool
    ) -> None:
        self._path, self._state, self._topology = path, state, topology
        self._tracker, self._sampled, self._few_change = tracker, sampled, False

    def prepare(self, first: int, count: int) -> None:
        topology = self._topology
        self._few_change = 8 * count * topology.edges_per_rank <= topology.layout.nodes
        topology.begin_window(first, count)
        self._path.prepare(first, count)

    def snapshot(self) -> Callable[[], None]:
        state, touched = self._state, self._path.touched
        nodes, edges = touched() if touched and self._few_change else (slice(None), slice(None))
        rows = {name: edges if name == "duals" else nodes for name in state}
        saved = {name: state[name][rows[name]].copy() for name in state}

        def restore() -> None:
            for name, array in state.items():
                array[rows[name]] = saved[name]
            self._tracker.measure()

        return restore

    def advance(self, first: int, log: Floats) -> None:
        topology, kernel = self._topology, self._path.kernel
        if not topology.is_slow:
            return kernel.run(first, 0, log.shape[1], log)
        for k in range(log.shape[1]):
            topology.begin_iteration(first + k)
            if not self._sampled or topology.averaging().takes_part(k):
                topology.take_part()
            kernel.run(first, k, k + 1, log)


class MethodCaller:
    """Calls a method's `start` and `step`, and checks what a user's method leaves in the state."""

    def __init__(
        self, method: Method, state: State, topology: Topology, network: Network | None = None
    ) -> None:
        self.state, self.topology = state, topology
        self._method, self._network = method, network or Network(topology)
        self._shape, self._dtype = state["x"].shape, state["x"].dtype
        self._own = not isinstance(method, BuiltIn)
        self._first_step: int | None = None

    def calling(self) -> AbstractContextManager[None]:
        """The block in which `start` and `step` are called."""
        return users_code(self.topology.exchange.world.rank) if self._own else nullcontext()

    def start(self, iteration: int = 0) -> None:
        """The iteration's window must have begun."""
        self.topology.begin_iteration(iteration)
        self.topology.draws = -(2**32)
        self._call(self._method.start, checking=True)
        self.require_arrays()

    def step(self, iteration: int) -> None:
        self.topology.begin_iteration(iteration)
        if self._first_step is None:
            self._first_step = iteration
        # Checking every step would add a collective to each, so only the first is checked.
        self._call(self._method.step, checking=iteration == self._first_step)

    def _call(self, function: Callable[[State, Network], None], checking: bool) -> None:
        topology = self.topology
        topology.checking = checking and self._own
        answer: object = function(self.state, self._network)  # type: ignore[func-returns-value]
        if topology.checking:
            require_in_step(topology, f"the end of {function.__name__}")
        x = self.state.get("x")
        fault = None
        if not isinstance(x, np.ndarray):
            fault = f'left state["x"] as {type(x).__name__}'
        elif x.shape != self._shape or x.dtype.kind not in "biuf":
            fault = f'left state["x"] as a {x.dtype} array of shape {x.shape}'
        elif isinstance(answer, np.ndarray) and answer is not x:
            fault = "returned an array, which nothing reads"
        if fault:
            raise InputError(
                f"in iteration {topology.iteration}, {self._name}.{function.__name__} {fault}; "
                f'keep the estimate in state["x"], as real numbers of shape {self._shape} on rank '
                f"{topology.exchange.world.rank}"
            )
        self.state["x"] = np.ascontiguousarray(x, self._dtype)

    @property
    def _name(self) -> str:
        return type(self._method).__name__

    def require_arrays(self) -> None:
        for name, array in self.state.items() if self._own else ():
            usable = isinstance(array, np.ndarray) and array.dtype.kind in "biufc"
            if not (isinstance(name, str) and usable and array.shape[:1] == self._shape[:1]):
                raise InputError(
                    f"{self._name} keeps state[{name!r}] with the shape {np.shape(array)}; give "
                    "each entry a text name, and a numeric numpy array with a row for each node of "
                    "the rank. Keep constants on self"
                )


class PythonStepper:
    def __init__(self, caller: MethodCaller, reference: Reference) -> None:
        self._caller, self._reference = caller, reference

    def prepare(self, first: int, count: int) -> None:
        self._caller.topology.begin_window(first, count)

    def snapshot(self) -> Callable[[], None]:
        state = self._caller.state
        saved = copy.deepcopy(state)

        def restore() -> None:
            state.clear()
            state.update(saved)

        return restore

    def advance(self, first: int, log: Floats) -> None:
        caller, reference = self._caller, self._reference
        # The monitor reports an overflow once. numpy would, on every rank.
        with caller.calling(), np.errstate(all="ignore"):
            for k in range(log.shape[1]):
                caller.step(first + k)
                log[0, k] = core.squared_error(
                    caller.state["x"], reference.origins, reference.targets, reference.scale
                )
        caller.require_arrays()
