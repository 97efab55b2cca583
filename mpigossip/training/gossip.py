"""The objects that a user's program gossips through: a Gossip, and its bindings of arrays."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import _mpigossip as core
import numpy as np

from mpigossip.options.table import DEFAULT_METHOD
from mpigossip.options.user_code import first_difference
from mpigossip.results.cost import describe_meter
from mpigossip.support.errors import InputError
from mpigossip.training.arrays import FROZEN, ORDINARY, Arrays, flatten
from mpigossip.training.memory import Unusable, new_chunk, tell_autograd
from mpigossip.training.mismatch_check import ITERATIONS, STEPS
from mpigossip.training.session import SAME, Claim, Session
from mpigossip.training.steppers import Saved, Stepper, warn

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

FORMAT = 1  # of a state_dict. Stored ones may lack "roles", "contents" and "gamma".
_METER_TABLES = ("counts", "wire", "seconds")  # those that `Gossip.cost` reads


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
        # Every argument but these is an option, as `run` has them.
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
        if not session.in_lockstep:
            raise InputError(
                "an asynchronous method has messages on their way between steps, and must know "
                "whose they are; call bound = gossip.bind(arrays) once, and then bound.step()"
            )
        with session.world.guard():
            arrays, _alive = self._open("step", array, iterations, check)
            stepper = self._stepper_for(arrays)
            session.world.count_step(int(iterations))
            stepper.run(arrays.chunks, int(iterations), False)
            arrays.finish()

    def bind(self, arrays: Any) -> Binding:
        """Checks the arrays once, for steps that wait only for this rank's partners.

        Args:
            arrays: As for `step`.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        with self._session.world.guard():
            return Binding(self._session, self._open("bind", arrays)[0])

    def _open(
        self, call: str, given: Any, iterations: object = 1, check: bool = True
    ) -> tuple[Arrays, object]:
        """Returns the arrays, ready for the call, and what keeps them alive."""
        session = self._session
        session.require_open()
        session.catch_up()
        try:
            found = flatten(given)  # an iterator may make new arrays, which only this list holds
            arrays = Arrays(found)
            if call == "broadcast":
                return arrays, found
            if not arrays.floats:
                what = arrays.forms[0] if arrays.views else "no array"
                raise Unusable(what, "give floating-point numbers; an iterator works only once")
            _require_count(iterations)
        except Unusable as fault:
            if check:
                session.require_same(call, [fault.args], usable=False)
            raise
        if check:
            session.require_same(call, session.claims_of(arrays, iterations))
        if arrays.frozen and len(arrays.frozen) == len(arrays.parameters):
            warn("all the parameters are frozen, so none is averaged; give a state_dict() for that")
        arrays.choose_roles(session.compressing)
        return arrays, found

    def _stepper_for(self, arrays: Arrays) -> Stepper:
        """The stepper for arrays of these forms and roles. It is made at their first step.

        `step` cannot tell a new copy of the same arrays from others of the same forms. So it warns
        if the last ones are still alive at another address, and the method remembers its steps.
        """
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
        self._session.close()

    def __enter__(self) -> Gossip:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        leaving = isinstance(error, GeneratorExit) or (
            isinstance(error, SystemExit) and not error.code
        )
        if error and not leaving:
            self._session.world.end_job_unless_all_have(error)
            self._session.check.failure = error
        self.close()


class Binding:
    """Arrays that `Gossip.bind` has checked and planned for, like a persistent request in MPI.

    Every rank must make the same calls, but each waits only for its own partners. A bound torch
    module is followed when its tensors are replaced. Other arrays are not kept alive: if one is
    freed, resized or moved, the next call raises InputError.

    Example:
        ```python
        weights = np.ones(1000)
        with mpigossip.Gossip(schedule="seeded") as gossip:
            bound = gossip.bind(weights)
            bound.start()
            weights -= 0.1  # computing, while the messages travel
            bound.wait()
        ```
    """

    def __init__(self, session: Session, arrays: Arrays) -> None:
        self._session, self._arrays = session, arrays
        self._end_step: Callable[[], None] | None = None  # between `start` and `wait`
        self._new_stepper()
        if not session.in_lockstep:
            session.unfinished.append(self._finish)

    def _new_stepper(self) -> None:
        """Makes a stepper, which serves until the arrays' forms or the frozen ones change."""
        arrays = self._arrays
        self._stepper = self._session.schedule.new_stepper(arrays)
        self._forms, self._frozen = arrays.forms, arrays.frozen

    def step(self, iterations: int = 1) -> None:
        """Runs the next iterations on the arrays, in place.

        Args:
            iterations: How many, the same on every rank unless the method is asynchronous.
        """
        # A small step takes a microsecond or two, so the usual case makes as few calls as it can.
        session, arrays = self._session, self._arrays
        try:
            if type(iterations) is not int or iterations < 0 or self._end_step or session.closed:
                iterations = self._checked(iterations)
            if session.last_started:
                session.catch_up()
            _owners = arrays.hold()
            if arrays.forms is not self._forms or arrays.frozen != self._frozen:
                self._follow_changes()
            counts = session.world.counts
            counts[STEPS] += 1
            counts[ITERATIONS] += iterations
            self._stepper.run(arrays.chunks, iterations, True)
            if arrays.needs_finishing:
                arrays.finish()
        except Exception as error:
            session.world.end_job_unless_all_have(error)
            raise

    def start(self, iterations: int = 1) -> None:
        """Begins a step on a copy of the arrays, which may then be read and changed until `wait`.

        Args:
            iterations: As for `step`.
        """
        session = self._session
        with session.world.guard():
            iterations = self._checked(iterations)
            if not session.in_lockstep:  # its messages travel between steps anyway
                self._end_step = lambda: self.step(iterations)
                return
            self._end_step = self._start_on_a_copy(iterations)
        if not session.may_overlap:
            warn("start() cannot overlap anything, as MPI lacks the thread level 'multiple'")

    def _start_on_a_copy(self, iterations: int) -> Callable[[], None]:
        """Returns the function that waits for the step, and adds its change to the arrays."""
        session, arrays = self._session, self._arrays
        _owners = arrays.hold()
        self._follow_changes()
        # Two copies: the step runs on `after`, and `before` is kept to tell what it has changed.
        before, after = (
            [new_chunk(chunk.format, chunk.read()) for chunk in arrays.chunks] for _ in range(2)
        )
        session.world.count_step(iterations)

        def run() -> None:
            with session.world.guard():
                self._stepper.run(after, iterations, True)

        def end() -> None:
            session.unfinished.remove(self._finish)
            if running:
                running.result()
            _owners = self._hold_unchanged()
            for chunk, old, new in zip(arrays.chunks, before, after, strict=True):
                row = chunk.read()
                core.add_step(row, old.read(), new.read())
                chunk.write(row)
            arrays.finish()

        running = None
        if session.may_overlap:
            # Many libraries move no data outside their calls, so a thread stays inside one.
            running = session.last_started = session.thread.submit(run)
        else:
            run()
        session.unfinished.append(self._finish)
        return end

    def wait(self) -> None:
        """Ends the step, and adds the change that it made to the arrays. So their sum is kept.

        Closing the Gossip does this for a step that has been started and not ended.
        """
        with self._session.world.guard():
            end_step, self._end_step = self._end_step, None
            if end_step is None:
                raise InputError("there is no step to wait for; call start() first")
            if not self._session.closed:
                end_step()

    def state_dict(self) -> Saved:
        """What this rank needs to resume, besides the arrays. It sends nothing.

        It holds the place in the schedule, the method's state and the meter, as plain values and
        arrays. The arrays are tensors if torch has been imported, so that
        `torch.load(weights_only=True)` reads them. Every rank must save its own.
        """
        if not self._session.closed:
            self._checked(0)
        self._session.catch_up()
        saved = self._description() | self._stepper.save()
        saved |= {"roles": list(self._arrays.roles), "contents": _contents(saved)}
        try:
            return _copied(saved, getattr(sys.modules.get("torch"), "from_numpy", np.asarray))
        except TypeError as error:
            cure = "keep plain numbers in it"
            raise InputError(f"torch cannot hold the method's state ({error}); {cure}") from None

    def load_state_dict(self, saved: Saved) -> None:
        """Goes on from a `state_dict`, exactly as the job that saved it would have. Collective.

        Args:
            saved: What this rank saved. Restore the arrays yourself, before this call or after it.

        Raises:
            InputError: On every rank, if any rank's is not whole, or was saved with other options,
                shapes or ranks.
        """
        session, arrays = self._session, self._arrays
        with session.world.guard():
            self._checked(0)
            _owners = arrays.hold()
            self._follow_changes()
            self._require_loadable(saved)
            # First, since a rank that is through with loading may look at these.
            session.world.counts[STEPS] = saved["steps"]
            session.world.counts[ITERATIONS] = saved["iterations"]
            self._stepper.settle()
            # The method's state is for the arrays that travelled then: without roles, for all.
            arrays.roles = list(saved.get("roles", [ORDINARY] * len(arrays.floats)))
            arrays.lay_out()
            if "roles" in saved:  # so that the next step notices if others are frozen by now
                arrays.frozen = {place for place, role in enumerate(arrays.roles) if role == FROZEN}
            self._new_stepper()
            self._stepper.restore(_copied(saved, np.asarray))
            session.schedule.go_to(saved["iterations"], *saved["window"])
            for name in _METER_TABLES:
                getattr(session.exchange.meter, name)[:] = saved["meter"][name]

    def _description(self) -> Saved:
        """The part of a state_dict that is not the method's."""
        session, world = self._session, self._session.world
        return {
            "format": FORMAT,
            "rank": world.rank,
            "ranks": world.size,
            "options": dict(session.options),
            "arrays": [f"{view.dtype}{list(view.memory.shape)}" for view in self._arrays.floats],
            # These are of the whole Gossip.
            "steps": world.counts[STEPS],
            "iterations": world.counts[ITERATIONS],
            "window": [session.schedule.first, session.schedule.stop],
            "meter": {
                name: getattr(session.exchange.meter, name).tolist() for name in _METER_TABLES
            },
        }

    def _require_loadable(self, saved: Any) -> None:
        """Collective. Every rank's state must be sound, and from the same iteration."""
        session, claims = self._session, [("a sound state", "")]
        if fault := _find_fault(saved, self._description() | Stepper.save(self._stepper)):
            claims = [fault]
        elif session.in_lockstep:
            cure = "load states that were saved at the same step"
            claims = [(f"as its state that of iteration {saved['iterations']}", cure)]
        session.require_same("load_state_dict", claims, usable=not fault)

    def _follow_changes(self) -> None:
        """Makes a new stepper if the arrays' forms or the frozen ones have changed.

        That is collective, as they must have changed alike on every rank.
        """
        session, arrays, old = self._session, self._arrays, self._stepper
        if arrays.forms is self._forms and arrays.frozen == self._frozen:
            return
        session.catch_up()
        if arrays.forms is not self._forms and old.state:
            raise InputError(
                "the bound module has changed its shapes or types, and the method's state is for "
                "the old ones; bind again"
            )
        session.require_same("step on a module that has changed", session.claims_of(arrays))
        self._settle()
        arrays.choose_roles(session.compressing)
        self._new_stepper()
        if not old.state:  # a method that has one starts afresh
            self._stepper.position = old.position

    def _hold_unchanged(self) -> list[Any]:
        """As `Arrays.hold`, but it refuses a module whose forms have changed."""
        owners = self._arrays.hold()
        if self._arrays.forms is not self._forms:
            raise InputError("the bound module changed shape or type in a step; bind again")
        return owners

    def _settle(self) -> None:
        """Collective. Gives the arrays what an asynchronous method has on its way to them."""
        if not self._session.in_lockstep:
            self._stepper.settle()
            _owners = self._hold_unchanged()
            self._stepper.run(self._arrays.chunks, 0, True)
            self._arrays.finish()

    def _finish(self) -> None:
        """Collective. What closing the Gossip does for this binding."""
        try:
            if self._session.in_lockstep and self._end_step:
                self._end_step()
            self._settle()
        except InputError as error:
            warn(f"closing could not finish a step, so the sum over the ranks is off: {error}")

    def _checked(self, iterations: Any) -> int:
        """Refuses a closed Gossip, a step that is under way, or a bad count. Returns the count."""
        self._session.require_open()
        if self._end_step:
            raise InputError(
                "this binding's last step has been started and not ended; call wait() first"
            )
        _require_count(iterations)
        return int(iterations)


def _require_count(iterations: Any) -> None:
    if not isinstance(iterations, numbers.Integral) or int(iterations) < 0:
        raise Unusable(f"{iterations!r} iterations", "give a whole number, 0 or more")


def _copied(saved: Saved, convert: Callable[[Any], Any]) -> Saved:
    """The state_dict, with a converted copy in the place of each of its arrays."""
    return saved | {
        part: {name: convert(np.asarray(array).copy()) for name, array in saved[part].items()}
        for part in ("state", "initial")
    }


def _contents(saved: Saved) -> str:
    """The keys of the nested dicts, as one text.

    torch.distributed.checkpoint loads only the keys that the new binding's own state has, and so
    drops a method's state in silence. This text survives, and shows what is missing.
    """
    nested = [saved["options"], saved["state"], saved["initial"], *saved["views"]]
    return repr([sorted(part) for part in nested])


def _find_fault(saved: Any, own: Saved) -> Claim | None:
    """Why a binding that would save `own` cannot go on from `saved`, and the cure."""
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        if saved["format"] > FORMAT:
            return f"a state of the newer format {saved['format']}", "upgrade mpigossip"
        if saved.get("contents", _contents(saved)) != _contents(saved):
            return (
                "a state that has lost entries since it was saved, as torch.distributed.checkpoint "
                "drops those that a new binding lacks",
                "have each rank save its bound.state_dict() with torch.save, in a file of its own",
            )
        then, now = _identity(saved), _identity(own)
        if name := first_difference(now, then):
            return (
                f"a state saved with {name}={then.get(name)}, where this binding has "
                f"{name}={now.get(name)}",
                "have each rank load the state that it saved itself, in a job with the same ranks, "
                "options, shapes and types",
            )
        if _is_whole(saved, own):
            return None
    return "what is not a binding's state_dict, or is damaged", "give what state_dict() returned"


def _is_whole(saved: Saved, own: Saved) -> bool:
    """Whether `saved` has all the entries of `own`, with their types, and agrees with itself."""
    first, stop = saved["window"]
    return (
        all(isinstance(saved[key], type(value)) for key, value in own.items())
        and all(
            np.array(saved["meter"][name], float).shape == np.shape(table)
            for name, table in own["meter"].items()
        )
        and ("roles" not in saved or len(saved["roles"]) == len(saved["arrays"]))
        and (first == stop == 0 or 0 <= first <= saved["iterations"] <= stop)
        and all(hasattr(array, "shape") for array in saved["state"].values())
        and saved["state"].keys() >= {*saved["kept"], *saved["initial"]}
    )


def _identity(saved: Saved) -> Saved:
    """All that must be as it was when a state was saved, by the names that a message gives it."""
    arrays = {f"arrays[{place}]": form for place, form in enumerate(saved["arrays"])}
    return {"ranks": saved["ranks"], "rank": saved["rank"], **saved["options"], **arrays}
