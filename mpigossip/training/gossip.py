"""The object that a user's program gossips through."""

from __future__ import annotations

import hashlib
import numbers
from typing import TYPE_CHECKING, Any

from mpigossip.exchange.meter import SCHEDULE
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.results.cost import describe_meter
from mpigossip.support.errors import InputError
from mpigossip.training.arrays import Arrays, Unusable, flatten
from mpigossip.training.binding import Binding, Channel
from mpigossip.training.connecting import connect
from mpigossip.training.iterating import Memory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_RANKS_NAMED = 4
_CURE = (
    "each rank needs writable floating-point arrays, of the same shapes and types, and one count"
)


class Gossip:
    """Gossip on the ranks' own arrays, a few iterations at a time. Use it in a `with`.

    Building it, `step`, `bind` and `close` are collective. Only rank 0's options are read. If one
    rank raises an exception inside the `with`, its traceback is shown and the job ends.

    Args:
        graph: Anything that `run` takes, with one node for each rank. By default it is a ring.
            Rank r is its r-th node, in ascending order if the nodes are integers.
        comm: An mpi4py communicator; by default `COMM_WORLD`.
        method: A name, or a `Method` of your own. This and the rest are as for `run`.

    Example:
        ```python
        model = {"weight": np.ones((3, 3), np.float32), "bias": np.zeros(3, np.float32)}
        with mpigossip.Gossip(method="one-peer") as gossip:
            gossip.step(model, iterations=2)
        ```
    """

    def __init__(
        self,
        graph: object = None,
        comm: Intracomm | None = None,
        *,
        method: object = "rbk",
        params: dict[str, Any] | None = None,
        tau: int | None = None,
        sampler: object = None,
        drop: float = 0.0,
        momentum: float = 0.0,
        mixing: object = None,
        compress: str | None = None,
        seed: int = 0,
        exchange: str | None = None,
        schedule: str | None = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        self._world = world = World(comm)
        try:
            self._exchange, iterations = connect(world, options)
        except BaseException:
            world.free()
            raise
        self._channel = Channel(world, iterations)
        self._memories: dict[tuple[str, ...], Memory] = {}

    def step(self, array: Any, iterations: int = 1, *, check: bool = True) -> None:
        """Runs the next iterations on the arrays, in place. All of them have the same partners.

        Args:
            array: A numpy array, a CPU torch tensor, or a list, dict or iterator of those, in
                float64, float32, float16 or bfloat16. Integer arrays among them are left alone.
            iterations: How many.
            check: Whether one small allreduce checks that all ranks gave the same shapes, types
                and count. Without it, a mismatch can hang. `bind` checks only once.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        channel = self._channel
        channel.require_open()
        with self._world.guard():
            given = flatten(array)
            arrays = self._examine(given, iterations, check)
            arrays.hold()
            memory = self._memories.setdefault(tuple(arrays.forms), Memory())
            channel.iterations.run(arrays.chunks, int(iterations), memory, False)
            arrays.write_back()

    def bind(self, arrays: Any) -> Binding:
        """Checks the arrays once, for steps that wait only for this rank's partners.

        Args:
            arrays: As for `step`.

        Raises:
            InputError: On every rank, if any rank's arrays cannot be used.
        """
        self._channel.require_open()
        with self._world.guard():
            return Binding(self._channel, self._examine(flatten(arrays), 1, True))

    def _examine(self, given: list[Any], iterations: Any, check: bool) -> Arrays:
        self._channel.catch_up()
        try:
            arrays: Arrays | None = Arrays(given)
        except Unusable as fault:
            arrays, forms = None, [str(fault)]
        else:
            forms = [f"a {form}" for form in arrays.forms] if arrays else []
        if not isinstance(iterations, numbers.Integral) or int(iterations) < 0:
            arrays = None
        if not check:
            if arrays is None:
                raise InputError(f"step was given {forms[0]} for {iterations} iterations; {_CURE}")
            return arrays
        request = repr((forms, str(iterations), arrays is None)).encode()
        digest = int.from_bytes(hashlib.blake2b(request, digest_size=7).digest(), "big")
        if self._exchange.all_agree(digest, SCHEDULE) and arrays is not None:
            return arrays
        raise_on_every_rank(
            InputError(
                f"{_differences(self._world.collect_everywhere((forms, str(iterations))))}; {_CURE}"
            )
        )

    @property
    def iterations(self) -> int:
        """How many have been run so far."""
        return self._channel.iterations.done

    @property
    def cost(self) -> dict[str, dict[str, Any]]:
        """This rank's calls, messages, bytes and seconds so far, by phase. Reading it is free."""
        return describe_meter(self._exchange.meter)

    def close(self) -> None:
        """Frees the communicators. The meter can still be read."""
        if not self._channel.closed:
            self._channel.close()
            self._exchange.free()
            self._world.free()

    def __enter__(self) -> Gossip:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        leaving = isinstance(error, GeneratorExit) or (
            isinstance(error, SystemExit) and not error.code
        )
        if error and not leaving and not self._channel.closed:
            self._world.end_job_unless_all_have(error)
        self.close()


def _differences(requests: list[tuple[list[str], str]]) -> str:
    """What some ranks gave, at the first place where they differ."""
    lists = [forms for forms, _ in requests]
    place = next((i for i, row in enumerate(zip(*lists, strict=False)) if len(set(row)) > 1), 0)
    first_rank: dict[str, int] = {}
    for rank, (forms, iterations) in enumerate(requests):
        among = f" as number {place + 1} of {len(forms)}" if len(forms) > 1 else ""
        first_rank.setdefault(f"{forms[place]}{among} for {iterations} iterations", rank)
    return ", and ".join(
        [f"rank {rank} gave {text}" for text, rank in first_rank.items()][:_RANKS_NAMED]
    )
