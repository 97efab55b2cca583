"""The object that a user's program gossips through."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from mpigossip.options.table import DEFAULT_METHOD
from mpigossip.results.cost import describe_meter
from mpigossip.results.summary import Figures
from mpigossip.support.errors import InputError, InputWarning
from mpigossip.training.arrays import Arrays
from mpigossip.training.attendance import ITERATIONS, STEPS
from mpigossip.training.binding import Binding
from mpigossip.training.channel import Channel
from mpigossip.training.contents import Unusable, flatten
from mpigossip.training.proposals import Proposal, describe_refusal
from mpigossip.training.tracks import Track
from mpigossip.training.views import Whereabouts

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Gossip:
    """Gossip on the ranks' own arrays, a few iterations at a time. Use it in a `with`.

    Building it, `step`, `bind` and `close` are collective. Only rank 0's options are read, but for
    `weight`. If one rank raises an exception inside the `with`, or leaves it before the others have
    taken their steps, the job ends with a message.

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
        self._channel = Channel(comm, options, weight)
        # For `step`, by the arrays' forms: their track, and the last arrays that went along it.
        self._tracks: dict[tuple[str, ...], Track] = {}
        self._last: dict[Track, Whereabouts] = {}

    def step(self, array: Any, iterations: int = 1, *, check: bool = True) -> None:
        """Runs the next iterations on the arrays, in place. All of them have the same partners.

        Args:
            array: A torch module, an optimiser's `param_groups`, a numpy array, a CPU tensor, or a
                list, dict or iterator of those. Dicts are matched by key. The numbers may be
                float64, float32, float16 or bfloat16, and integer arrays among them are left alone.
            iterations: How many.
            check: Whether one small allreduce checks that all ranks gave the same keys, shapes,
                types and count. Without it, a mismatch can hang. `bind` checks only once.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        channel = self._channel
        channel.require_open()
        if not channel.course.in_lockstep:
            raise InputError(
                "an asynchronous method has messages on their way between steps, and must know "
                "whose they are; call bound = gossip.bind(arrays) once, and then bound.step()"
            )
        with channel.world.guard():
            arrays, owners = self._examine("step", array, iterations, check)
            track = self._track_for(arrays)
            channel.world.counts[STEPS] += 1
            channel.world.counts[ITERATIONS] += int(iterations)
            track.run(arrays.chunks, int(iterations), False)
            arrays.finish_writing(owners)

    def bind(self, arrays: Any) -> Binding:
        """Checks the arrays once, for steps that wait only for this rank's partners.

        Args:
            arrays: As for `step`.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        self._channel.require_open()
        with self._channel.world.guard():
            return Binding(self._channel, self._examine("bind", arrays, 1, True)[0])

    def _examine(
        self, call: str, given: Any, iterations: object, check: bool
    ) -> tuple[Arrays, list[Any]]:
        """Returns the arrays, and their owners from `hold`."""
        channel = self._channel
        channel.catch_up()
        try:
            found = flatten(given)  # which keeps alive what an iterator makes
            arrays = Arrays(found)
        except Unusable as fault:
            proposal = Proposal([fault.given], str(iterations), fault.cure)
        else:
            owners = arrays.hold()
            proposal = Proposal.of(arrays, iterations, check and channel.course.sets_extremes_aside)
        if check:
            channel.require_agreement(call, proposal)
            # A compressor's error reaches every entry, such as the zeros beside a mask's −inf.
            if "compress" in channel.identity and (masks := arrays.masks()):
                arrays.spare(channel.common_to_all(call, masks))
        elif proposal.cure:
            raise InputError(describe_refusal([proposal], channel.world.rank))
        return arrays, owners

    def _track_for(self, arrays: Arrays) -> Track:
        """`step` cannot tell a new copy of the same arrays from others of the same forms."""
        forms = tuple(arrays.forms)
        if forms not in self._tracks:
            self._tracks[forms] = self._channel.course.new_track(arrays.chunks)
        track = self._tracks[forms]
        last, self._last[track] = self._last.get(track), arrays.whereabouts
        if last and track.depends_on_history and last.is_alive_beside(arrays.whereabouts):
            warnings.warn(
                "step was given other arrays of the same shapes as before, and takes them for the "
                "same: they share the method's state and its place in the cycle, so two quantities "
                "may never be averaged; give them in one call, or bind each",
                InputWarning,
                stacklevel=3,
            )
        return track

    @property
    def iterations(self) -> int:
        """How many have been run so far."""
        return self._channel.course.done

    @property
    def cost(self) -> dict[str, Figures]:
        """This rank's calls, messages, bytes and seconds so far, by phase. Reading it is free."""
        return describe_meter(self._channel.meter)

    def close(self) -> None:
        """Finishes the steps that are under way, and frees the communicators.

        The meter can still be read, and a binding's state saved.
        """
        if not self._channel.closed:
            self._channel.close()

    def __enter__(self) -> Gossip:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        leaving = isinstance(error, GeneratorExit) or (
            isinstance(error, SystemExit) and not error.code
        )
        if error and not leaving and not self._channel.closed:
            self._channel.world.end_job_unless_all_have(error)
            self._channel.attendance.failure = error
        self.close()
