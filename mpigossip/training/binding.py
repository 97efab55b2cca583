"""Arrays that were checked once, for many steps."""

import warnings
from concurrent.futures import Future
from typing import Any, NamedTuple, NoReturn

import _mpigossip as core

from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.support.errors import InputError, InputWarning
from mpigossip.training import saving
from mpigossip.training.arrays import Arrays
from mpigossip.training.attendance import ITERATIONS, STEPS
from mpigossip.training.channel import Channel
from mpigossip.training.chunks import new_chunk
from mpigossip.training.proposals import Proposal, is_count
from mpigossip.training.saving import SavedBinding
from mpigossip.training.tracks import SavedTrack, Track


class _Started(NamedTuple):
    iterations: int
    before: list[core.Chunk]
    after: list[core.Chunk]
    running: Future[None] | None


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

    def __init__(self, channel: Channel, arrays: Arrays) -> None:
        self._channel, self._arrays, self._forms = channel, arrays, arrays.forms
        self._track = channel.course.new_track(arrays.chunks)
        self._started: _Started | None = None
        self._ended_by_closing = False
        if not channel.course.in_lockstep:
            channel.unfinished[self] = self._finish

    def step(self, iterations: int = 1) -> None:
        """Runs the next iterations on the arrays, in place.

        Args:
            iterations: How many, the same on every rank unless the method is asynchronous.
        """
        channel, arrays = self._channel, self._arrays
        try:
            if type(iterations) is not int or iterations < 0 or self._started or channel.closed:
                iterations = self._checked(iterations)
            if channel.last_started:
                channel.catch_up()
            owners = arrays.hold()
            if arrays.forms is not self._forms:
                self._follow_new_forms()
            counts = channel.world.counts
            counts[STEPS] += 1
            counts[ITERATIONS] += iterations
            self._track.run(arrays.chunks, iterations, True)
            if arrays.needs_finishing:
                arrays.finish_writing(owners)
        except Exception:
            self._fail()

    def start(self, iterations: int = 1) -> None:
        """Begins a step on a copy of the arrays, which may then be read and changed until `wait`.

        Args:
            iterations: As for `step`.
        """
        channel, arrays = self._channel, self._arrays
        try:
            iterations = self._checked(iterations)
            if not channel.course.in_lockstep:  # its messages travel between steps anyway
                self._started = _Started(iterations, [], [], None)
                return
            _owners = self._hold()
            before, after = (
                [new_chunk(chunk.format, chunk.read()) for chunk in arrays.chunks] for _ in range(2)
            )
            channel.world.counts[STEPS] += 1
            channel.world.counts[ITERATIONS] += iterations
            running = channel.start(self._track, after, iterations)
            self._started = _Started(iterations, before, after, running)
            channel.unfinished[self] = self._finish
        except Exception:
            self._fail()
        if not channel.may_overlap:
            warnings.warn(
                "start() cannot overlap anything, as MPI lacks the thread level 'multiple'",
                InputWarning,
                stacklevel=2,
            )

    def wait(self) -> None:
        """Ends the step, and adds the change that it made to the arrays. So their sum is kept.

        Closing the Gossip does this for a step that has been started and not ended.
        """
        try:
            if self._ended_by_closing:
                self._ended_by_closing = False
            elif self._started is None:
                raise InputError("there is no step to wait for; call start() first")
            elif self._channel.course.in_lockstep:
                self._add_change(self._end_started())
            else:
                iterations, self._started = self._started.iterations, None
                self.step(iterations)
        except Exception:
            self._fail()

    def state_dict(self) -> SavedBinding:
        """What this rank needs to resume, besides the arrays. It sends nothing.

        It holds the place in the schedule, the method's state and the meter, as plain values and
        arrays. The arrays are tensors if torch has been imported, so that
        `torch.load(weights_only=True)` reads them. Every rank must save its own.
        """
        self._require_ended()
        self._channel.catch_up()
        return self._description(saving.storable(self._track.save()))

    def load_state_dict(self, saved: SavedBinding) -> None:
        """Goes on from a `state_dict`, exactly as the job that saved it would have. Collective.

        Args:
            saved: What this rank saved. Restore the arrays yourself, before this call or after it.

        Raises:
            InputError: On every rank, if any rank's was saved with other options, shapes or ranks.
        """
        channel = self._channel
        try:
            self._checked(0)
            channel.catch_up()
            _owners = self._hold()
            self._require_loadable(saved)
            # First, since a rank that is through with loading may look at these.
            channel.world.counts[STEPS] = saved["steps"]
            channel.world.counts[ITERATIONS] = saved["iterations"]
            self._track.restore(saving.restored(saved))
            channel.course.restore(saved["iterations"], *saved["window"])
            for name in saving.METER_TABLES:
                getattr(channel.meter, name)[:] = saved["meter"][name]
        except Exception:
            self._fail()

    def _description(self, track: SavedTrack) -> SavedBinding:
        channel, course = self._channel, self._channel.course
        return SavedBinding(
            format=saving.FORMAT,
            rank=channel.world.rank,
            ranks=channel.world.size,
            options=dict(channel.identity),
            arrays=list(self._arrays.shapes),
            steps=channel.world.counts[STEPS],
            iterations=course.done,
            window=[course.first, course.stop],
            **track,
            meter={name: getattr(channel.meter, name).tolist() for name in saving.METER_TABLES},
        )

    def _require_loadable(self, saved: Any) -> None:
        channel = self._channel
        fault = saving.find_fault(saved, self._description(Track.save(self._track)))
        place = None if fault or not channel.course.in_lockstep else saved["iterations"]
        answers = channel.attendance.meet("load_state_dict", (fault, place))
        if refusal := saving.describe_refusal(answers):
            raise_on_every_rank(InputError(refusal))

    def _hold(self, in_step: bool = False) -> list[Any]:
        owners = self._arrays.hold()
        if self._arrays.forms is not self._forms:
            if in_step:
                raise InputError("the bound module changed shape or type in a step; bind again")
            self._follow_new_forms()
        return owners

    def _follow_new_forms(self) -> None:
        """A bound module has changed its shapes or types, which every rank's must have done."""
        channel, arrays, old = self._channel, self._arrays, self._track
        channel.catch_up()
        if old.state:
            raise InputError(
                "the bound module has changed its shapes or types, and the method's state is for "
                "the old ones; bind again"
            )
        channel.require_agreement("step on a module of new shapes or types", Proposal(arrays.forms))
        self._track, self._forms = channel.course.new_track(arrays.chunks), arrays.forms
        self._track.position = old.position

    def _end_started(self) -> _Started:
        started, self._started = self._started, None
        assert started is not None
        del self._channel.unfinished[self]
        if started.running:
            started.running.result()
        return started

    def _add_change(self, started: _Started) -> None:
        owners = self._hold(in_step=True)
        for chunk, old, new in zip(self._arrays.chunks, started.before, started.after, strict=True):
            numbers = chunk.read()
            core.add_step(numbers, old.read(), new.read())
            chunk.write(numbers)
        self._arrays.finish_writing(owners)

    def _finish(self) -> None:
        """Collective. When the Gossip closes, the arrays get what is still on its way to them."""
        self._ended_by_closing = self._started is not None
        started = self._end_started() if self._channel.course.in_lockstep else None
        self._track.settle()
        self._started = None
        try:
            if started:
                return self._add_change(started)
            owners = self._hold(in_step=True)
            self._track.run(self._arrays.chunks, 0, True)
            self._arrays.finish_writing(owners)
        except InputError as error:
            lost = f"closing could not finish a step, so the sum over the ranks is off: {error}"
            warnings.warn(lost, InputWarning, stacklevel=2)

    def _require_ended(self) -> None:
        if self._started:
            raise InputError(
                "this binding's last step has been started and not ended; call wait() first"
            )

    def _checked(self, iterations: Any) -> int:
        self._channel.require_open()
        self._require_ended()
        if not is_count(iterations):
            raise InputError(
                f"a step cannot have {iterations!r} iterations; give a whole number, 0 or more"
            )
        return int(iterations)

    def _fail(self) -> NoReturn:
        """Raises the present error again, or ends the job if the other ranks would wait forever."""
        if self._channel.closed:
            raise
        with self._channel.world.guard():
            raise
