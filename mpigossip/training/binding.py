"""Arrays that were checked once, for many steps; and saving their state."""

import numbers
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NoReturn

import _mpigossip as core
import numpy as np

from mpigossip.options.user_code import first_difference
from mpigossip.support.errors import InputError
from mpigossip.training.arrays import FROZEN, ORDINARY, Arrays
from mpigossip.training.memory import new_chunk
from mpigossip.training.mismatch_check import ITERATIONS, STEPS
from mpigossip.training.session import Session
from mpigossip.training.steppers import Saved, Stepper, warn

FORMAT = 1  # of a state_dict. Stored ones may lack "roles", "contents" and "gamma".
_METER_TABLES = ("counts", "wire", "seconds")  # those that `Gossip.cost` reads


def is_count(iterations: Any) -> bool:
    return isinstance(iterations, numbers.Integral) and int(iterations) >= 0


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
            session.unfinished[self] = self._finish

    def _new_stepper(self) -> None:
        """It suits the arrays for as long as their forms and the frozen ones stay as they are."""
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
        except Exception:
            self._fail()

    def start(self, iterations: int = 1) -> None:
        """Begins a step on a copy of the arrays, which may then be read and changed until `wait`.

        Args:
            iterations: As for `step`.
        """
        session = self._session
        try:
            iterations = self._checked(iterations)
            if session.in_lockstep:
                self._end_step = self._start_on_a_copy(iterations)
                session.unfinished[self] = self._finish
            else:  # its messages travel between steps anyway
                self._end_step = lambda: self.step(iterations)
        except Exception:
            self._fail()
        if session.in_lockstep and not session.may_overlap:
            warn("start() cannot overlap anything, as MPI lacks the thread level 'multiple'")

    def _start_on_a_copy(self, iterations: int) -> Callable[[], None]:
        """Returns the function that waits for the step, and adds its change to the arrays."""
        session, arrays = self._session, self._arrays
        _owners = arrays.hold()
        self._follow_changes()
        before, after = (
            [new_chunk(chunk.format, chunk.read()) for chunk in arrays.chunks] for _ in range(2)
        )
        session.world.counts[STEPS] += 1
        session.world.counts[ITERATIONS] += iterations

        def run() -> None:
            with session.world.guard():
                self._stepper.run(after, iterations, True)

        def end() -> None:
            del session.unfinished[self]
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
        return end

    def wait(self) -> None:
        """Ends the step, and adds the change that it made to the arrays. So their sum is kept.

        Closing the Gossip does this for a step that has been started and not ended.
        """
        try:
            end_step, self._end_step = self._end_step, None
            if end_step is None:
                raise InputError("there is no step to wait for; call start() first")
            if not self._session.closed:
                end_step()
        except Exception:
            self._fail()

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
        try:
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
        except Exception:
            self._fail()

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
        session = self._session
        fault = _find_fault(saved, self._description() | Stepper.save(self._stepper))
        if fault:
            claim = fault
        elif session.in_lockstep:
            cure = "load states that were saved at the same step"
            claim = f"as its state that of iteration {saved['iterations']}", cure
        else:
            claim = "a sound state", ""
        session.require_same("load_state_dict", [claim], usable=not fault)

    def _follow_changes(self) -> None:
        """If the arrays' forms or the frozen ones have changed, every rank's must have done."""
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
        self._session.require_open()
        if self._end_step:
            raise InputError(
                "this binding's last step has been started and not ended; call wait() first"
            )
        if not is_count(iterations):
            raise InputError(
                f"a step cannot have {iterations!r} iterations; give a whole number, 0 or more"
            )
        return int(iterations)

    def _fail(self) -> NoReturn:
        """Raises the present error again, or ends the job if the other ranks would wait forever."""
        if self._session.closed:
            raise
        with self._session.world.guard():
            raise


def _copied(saved: Saved, convert: Callable[[Any], Any]) -> Saved:
    """With a converted copy of each of its arrays."""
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


def _find_fault(saved: Any, own: Saved) -> tuple[str, str] | None:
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
        if _is_whole(saved, own):
            return _difference(saved, own)
    return "what is not a binding's state_dict, or is damaged", "give what state_dict() returned"


def _is_whole(saved: Saved, own: Saved) -> bool:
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


def _difference(saved: Saved, own: Saved) -> tuple[str, str] | None:
    if saved["ranks"] != own["ranks"]:
        given = f"a state saved on {saved['ranks']} ranks, not {own['ranks']}"
        return given, "launch as many as then"
    if saved["rank"] != own["rank"]:
        return f"a state saved by rank {saved['rank']}", "have each rank save and load its own"
    if name := first_difference(own["options"], saved["options"]):
        then, now = (each["options"].get(name, "None") for each in (saved, own))
        given = f"a state saved with {name}={then}, and this Gossip has {name}={now}"
        return given, "give the same options"
    for then, now in zip_longest(saved["arrays"], own["arrays"], fillvalue="nothing more"):
        if then != now:
            given = f"a state that has {then} where the binding has {now}"
            return given, "bind the same shapes and types"
    return None
