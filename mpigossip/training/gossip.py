"""The object that a user's program gossips through."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mpigossip.options.table import DEFAULT_METHOD
from mpigossip.results.cost import describe_meter
from mpigossip.support.errors import InputError
from mpigossip.training.arrays import Arrays, flatten
from mpigossip.training.binding import Binding, is_count
from mpigossip.training.memory import Unusable, tell_autograd
from mpigossip.training.mismatch_check import ITERATIONS, STEPS
from mpigossip.training.session import SAME, Session
from mpigossip.training.steppers import Stepper, warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Gossip:
    """Gossip on the ranks' own arrays, a few iterations at a time. Use it in a `with`.

    Building it, `broadcast`, `step`, `bind` and `close` are collective. Only rank 0's options are
    read, but for `weight`. If one rank raises an exception inside the `with`, or leaves it before
    the others have taken their steps, the job ends with a message.

    Args:
        graph: Anything that `run` takes, with one node for each rank. By default it is a ring.
            Rank r is its r-th node, in ascending order if the nodes are integers.
        comm: An mpi4py communicator; by default `COMM_WORLD`.
        weight: This rank's weight in the mean, such as its number of samples.
        timeout: The seconds that a call may wait with nothing moving, before the job is ended.
        method: A name, or a `Method` of your own. This and the rest are as for `run`.

    Example:
        ```python
        model = {"weight": np.ones((3, 3), np.float32), "bias": np.zeros(3, np.float32)}
        with mpigossip.Gossip() as gossip:
            gossip.step(model, iterations=2)
        ```
    """

    def __init__(
        self,
        graph: object = None,
        comm: Intracomm | None = None,
        *,
        method: object = DEFAULT_METHOD,
        params: dict[str, object] | None = None,
        tau: int | None = None,
        sampler: object = None,
        drop: float = 0.0,
        drop_length: int = 1,
        momentum: float = 0.0,
        mixing: object = None,
        compress: str | None = None,
        seed: int = 0,
        exchange: str | None = None,
        schedule: str | None = None,
        directed: bool = False,
        weight: float | None = None,
        timeout: float | None = None,
    ) -> None:
        own = ("self", "comm", "weight")
        options = {name: value for name, value in locals().items() if name not in own}
        self._session = Session(comm, options, weight)
        # For `step`, by the arrays' forms and roles: their stepper, and the last arrays' landmark.
        self._steppers: dict[tuple[str, ...], tuple[Stepper, Any]] = {}

    def broadcast(self, arrays: Any) -> None:
        """Gives every rank the numbers of rank 0, in place, so that all start from one model.

        Frozen parameters and integer arrays are sent too. The bytes are charged to `schedule`.

        Args:
            arrays: As for `step`.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        session = self._session
        session.require_open()
        with session.world.guard():
            found, _alive = self._open("broadcast", arrays)
            session.require_same("broadcast", [(form, SAME) for form in found.forms])
            session.check.waiting_in = "broadcast"
            for view in found.views:
                numbers = view.memory.copy()
                session.exchange.broadcast_schedule(numbers)
                if view.memory.flags.writeable:
                    view.memory[...] = numbers
                tell_autograd(view.version_counters)
            session.check.waiting_in = None

    def step(self, array: Any, iterations: int = 1, *, check: bool = True) -> None:
        """Runs the next iterations on the arrays, in place. All of them have the same partners.

        Args:
            array: A torch module, an optimiser's `param_groups`, a numpy array, a CPU tensor, or a
                list, dict or iterator of those. Dicts are matched by key. The numbers may be
                float64, float32, float16 or bfloat16. Integer arrays and frozen parameters among
                them are left alone.
            iterations: How many.
            check: Whether one small allreduce checks that all ranks gave the same keys, shapes,
                types and count. Without it, a mismatch can hang. `bind` checks only once.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        session = self._session
        session.require_open()
        if not session.in_lockstep:
            raise InputError(
                "an asynchronous method has messages on their way between steps, and must know "
                "whose they are; call bound = gossip.bind(arrays) once, and then bound.step()"
            )
        with session.world.guard():
            arrays, _alive = self._open("step", array, iterations, check)
            stepper = self._stepper_for(arrays)
            session.world.counts[STEPS] += 1
            session.world.counts[ITERATIONS] += int(iterations)
            stepper.run(arrays.chunks, int(iterations), False)
            arrays.finish()

    def bind(self, arrays: Any) -> Binding:
        """Checks the arrays once, for steps that wait only for this rank's partners.

        Args:
            arrays: As for `step`.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        self._session.require_open()
        with self._session.world.guard():
            return Binding(self._session, self._open("bind", arrays)[0])

    def _open(
        self, call: str, given: Any, iterations: object = 1, check: bool = True
    ) -> tuple[Arrays, object]:
        """Returns the arrays, ready for the call, and what keeps them alive."""
        session = self._session
        session.catch_up()
        try:
            found = flatten(given)  # an iterator may make new arrays, which only this list holds
            arrays = Arrays(found)
            if call == "broadcast":
                return arrays, found
            if not arrays.floats:
                what = arrays.forms[0] if arrays.views else "no array"
                raise Unusable(what, "give floating-point numbers; an iterator works only once")
            if not is_count(iterations):
                raise Unusable(f"{iterations!r} iterations", "give a whole number, 0 or more")
        except Unusable as fault:
            if check:
                session.require_same(call, [fault.args], usable=False)
            raise InputError("this rank gave {}; {}".format(*fault.args)) from None
        if check:
            session.require_same(call, session.claims_of(arrays, iterations))
        if arrays.frozen and len(arrays.frozen) == len(arrays.parameters):
            warn("all the parameters are frozen, so none is averaged; give a state_dict() for that")
        arrays.choose_roles(session.compressing)
        return arrays, found

    def _stepper_for(self, arrays: Arrays) -> Stepper:
        """`step` cannot tell a new copy of the same arrays from others of the same forms."""
        key = (*arrays.forms, *arrays.roles)
        if key not in self._steppers:
            self._steppers[key] = self._session.schedule.new_stepper(arrays), arrays.landmark
        stepper, (find_owner, address) = self._steppers[key]
        self._steppers[key] = stepper, arrays.landmark
        last_are_others = find_owner() is not None and address != arrays.landmark[1]
        if last_are_others and stepper.depends_on_history:
            warn(
                "step was given other arrays of the same shapes as before, and takes them for the "
                "same: they share the method's state and its place in the cycle, so two quantities "
                "may never be averaged; give them in one call, or bind each"
            )
        return stepper

    @property
    def iterations(self) -> int:
        """How many have been run or started so far."""
        return self._session.world.counts[ITERATIONS]

    @property
    def cost(self) -> dict[str, Any]:
        """This rank's calls, messages, bytes and seconds so far, by phase. Reading it is free."""
        return describe_meter(self._session.exchange.meter)

    def close(self) -> None:
        """Finishes the steps that are under way, and frees the communicators.

        The meter can still be read, and a binding's state saved.
        """
        if not self._session.closed:
            self._session.close()

    def __enter__(self) -> Gossip:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        leaving = isinstance(error, GeneratorExit) or (
            isinstance(error, SystemExit) and not error.code
        )
        if error and not leaving and not self._session.closed:
            self._session.world.end_job_unless_all_have(error)
            self._session.check.failure = error
        self.close()
