"""Arrays that were checked once, for many steps."""

from __future__ import annotations

import numbers
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, NoReturn

from mpigossip.exchange.library import thread_level
from mpigossip.exchange.world import World
from mpigossip.support.errors import InputError, InputWarning
from mpigossip.training.arrays import Arrays, new_chunk
from mpigossip.training.iterating import Iterations, Memory

if TYPE_CHECKING:
    import _mpigossip as core


class Channel:
    """What the steps of one Gossip share. Those that were started run in order, on one thread."""

    def __init__(self, world: World, iterations: Iterations) -> None:
        self.world, self.iterations, self.closed = world, iterations, False
        self.last_started: Future[None] | None = None
        self._worker = ThreadPoolExecutor(1, "mpigossip")

    def require_open(self) -> None:
        if self.closed:
            raise InputError("this Gossip is closed; use it inside its `with` block")

    def start(self, chunks: list[core.Chunk], count: int, memory: Memory) -> Future[None]:
        # Many libraries move no data outside their calls, so a thread stays inside one.
        self.last_started = started = self._worker.submit(self._run_started, chunks, count, memory)
        if not self.world.alone and thread_level() != "multiple":
            self.catch_up()
        return started

    def _run_started(self, chunks: list[core.Chunk], count: int, memory: Memory) -> None:
        with self.world.guard():
            self.iterations.run(chunks, count, memory, True)

    def catch_up(self) -> None:
        """Waits for the steps that were started."""
        started, self.last_started = self.last_started, None
        if started:
            started.result()

    def close(self) -> None:
        self.closed = True
        self._worker.shutdown()


class Binding:
    """Arrays that `Gossip.bind` has checked and planned for, like a persistent request in MPI.

    Every rank must make the same calls, but each waits only for its own partners. The binding does
    not keep the arrays alive. If one is freed, resized or moved, its next call raises InputError.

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
        self._channel, self._arrays, self._memory = channel, arrays, Memory()
        self._started: tuple[Future[None], list[core.Chunk], list[core.Chunk]] | None = None

    def step(self, iterations: int = 1) -> None:
        """Runs the next iterations on the arrays, in place.

        Args:
            iterations: How many, the same on every rank.
        """
        channel, arrays = self._channel, self._arrays
        try:
            if type(iterations) is not int or iterations < 0 or self._started or channel.closed:
                iterations = self._checked(iterations)
            if channel.last_started:
                channel.catch_up()
            _owners = arrays.hold()
            channel.iterations.run(arrays.chunks, iterations, self._memory, True)
            if arrays.staged:
                arrays.write_back()
        except Exception:
            self._fail()

    def start(self, iterations: int = 1) -> None:
        """Begins a step on a copy of the arrays, which may then be read and changed until `wait`.

        Args:
            iterations: How many, the same on every rank.
        """
        try:
            iterations, _owners = self._checked(iterations), self._arrays.hold()
            before, after = (
                [new_chunk(chunk.format, chunk.read()) for chunk in self._arrays.chunks]
                for _ in range(2)
            )
            self._started = self._channel.start(after, iterations, self._memory), before, after
        except Exception:
            self._fail()
        if not self._channel.world.alone and thread_level() != "multiple":
            warnings.warn(
                "start() cannot overlap anything, as MPI lacks the thread level 'multiple'",
                InputWarning,
                stacklevel=2,
            )

    def wait(self) -> None:
        """Ends the step, and adds the change that it made to the arrays. So their sum is kept."""
        try:
            if self._started is None:
                raise InputError("there is no step to wait for; call start() first")
            (started, before, after), self._started = self._started, None
            started.result()
            _owners = self._arrays.hold()
            for chunk, old, new in zip(self._arrays.chunks, before, after, strict=True):
                numbers = chunk.read()
                numbers -= old.read()
                numbers += new.read()
                chunk.write(numbers)
            self._arrays.write_back()
        except Exception:
            self._fail()

    def _checked(self, iterations: object) -> int:
        self._channel.require_open()
        if self._started:
            raise InputError(
                "this binding's last step has been started and not ended; call wait() first"
            )
        if not isinstance(iterations, numbers.Integral) or int(iterations) < 0:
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
