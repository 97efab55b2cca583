"""One rank's connections during a run, and where the run is. The primitives share both."""

import zlib
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, TypeVar

import _mpigossip as core
import numpy as np

from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import MONITOR
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.network.layout import Layout
from mpigossip.network.neighbours import Neighbours
from mpigossip.network.schedule import AnySampler
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats, Indices, Offsets
from mpigossip.support.errors import InputError, users_fault

P = TypeVar("P")
Log = list[tuple[Any, range]]  # each `Call` of a primitive, with the iterations that made it


class Topology:
    """Holds the primitives of one rank, and what they have in common. Building one is collective.

    A primitive is the code behind one call of `Network`, such as `mix`. `topology[Mix]` gives it.

    Args:
        primitives: The classes of those that the method may call.
        tables: This rank's rows of any `node_weights`, `node_counted`, `edge_mixing` and
            `edge_directions`.
        sampler: It is given on the ranks that draw the samples.
        objective: This rank's share of the objective, if there is one.
        with_duals: Whether the plan must serve a dual step.
    """

    # For the link model: draws the samples as they would be if no link failed.
    attempts: Callable[[int, int], tuple[Indices, Offsets]] | None = None

    def __init__(
        self,
        exchange: Exchange,
        layout: Layout,
        settings: Settings,
        primitives: Iterable[type],
        tables: dict[str, Array],
        sampler: AnySampler | None = None,
        objective: Any = None,
        with_duals: bool = False,
    ) -> None:
        self.exchange, self.world, self.layout = exchange, exchange.world, layout
        self.settings, self.tables, self.sampler = settings, tables, sampler
        self.objective, self.with_duals = objective, with_duals
        self.node_weights: Floats | None = tables.get("node_weights")
        # The most edges that an iteration samples, and that one rank holds. `Average` sets them.
        self.sampled_edges = self.edges_per_rank = 0
        self.window = range(1)
        self.begin_iteration(0)
        self._delay = (settings.slow or {}).get(self.world.rank, 0)
        self.is_slow = self._delay > 0

        self.used: set[Any] = set()  # the classes of the primitives that the method has called
        self.honoured: set[str] = set()  # the options that those have given an effect
        self.log: Log | None = None  # a listener, such as the link model, sets it to a list
        self.checking = False  # whether each call is checked against the other ranks'
        # Where every rank calls a user's sampler, this checks that all got the same checksum.
        self.confirm_samples: Callable[[int], bool] = partial(exchange.all_agree, phase=MONITOR)
        self._primitives: dict[type, Any] = {kind: kind(self) for kind in primitives}

    def __getitem__(self, kind: type[P]) -> P:
        primitive: P = self._primitives[kind]
        return primitive

    def use(self, kind: type[P]) -> P:
        """Returns the primitive that the method is calling. Its first use is checked and noted."""
        if kind not in self.used:
            self._primitives[kind].check()
            self.used.add(kind)
            self.honoured.update(self._primitives[kind].honours())
        return self[kind]

    def take_log(self) -> Log:
        """Returns the calls that have been logged, and empties the log."""
        taken = self.log or []
        if taken:
            self.log = []
        return taken

    @cached_property
    def neighbours(self) -> Neighbours:
        """What this rank knows across its cut edges. The first use is collective."""
        tables = self.tables
        return Neighbours(self.layout, tables.get("edge_directions"), tables.get("edge_mixing"))

    @cached_property
    def outages(self) -> core.Outages | None:
        """Tells which of this shard's links are down in an iteration. None if links never fail."""
        seed, drop, length = self.settings.seed, self.settings.drop, self.settings.drop_length
        return core.Outages(seed, drop, length, self.layout.edge_ids) if drop else None

    def begin_window(self, first: int, count: int) -> None:
        self.window = range(first, first + count)

    def begin_iteration(self, iteration: int, starting: bool = False) -> None:
        """Forgets what belonged to the last iteration. `starting` means the method's `start`."""
        self.iteration, self.starting = iteration, starting
        self.draws = 0  # the calls of `network.random` so far
        self.rng: np.random.Generator | None = None  # made if this iteration asks for it
        self.gradient_masks: list[Array | None] = []  # the `where` of each gradient so far
        self._slept = False

    @property
    def place(self) -> int:
        """The place of the running iteration in its window, counted from 0."""
        return self.iteration - self.window.start

    def sleep_if_slow(self, primitive: Any) -> None:
        """A rank that is made slow sleeps once in each iteration that it takes part in."""
        if self._delay and not self._slept and self.layout.nodes and primitive.takes_part():
            self._slept = True
            self.exchange.meter.sleep(self._delay)

    def require_in_step(self, call: str, failure: Exception | None = None) -> None:
        """Collective. Raises an error on every rank, unless all have reached the same `call`.

        Ranks that made different calls would wait for each other forever. A rank whose method has
        raised an exception gives that as its `failure`, and then every rank raises it.
        """
        digest = 0 if failure else 1 + zlib.crc32(call.encode())
        if self.exchange.all_agree(digest, MONITOR) and not failure:
            return
        if failure and not isinstance(failure, InputError):  # other ranks may lack its class
            failure = RuntimeError(f"{failure!r} on rank {self.world.rank}")
        calls, failures = zip(*self.world.collect_everywhere((call, failure)), strict=True)
        if any(failures):
            raise_on_every_rank(users_fault(next(filter(None, failures))))
        other = next(rank for rank, theirs in enumerate(calls) if theirs != calls[0])
        fault = InputError(
            f"in iteration {self.iteration}, rank 0 reached {calls[0]} and rank {other} "
            f"reached {calls[other]}; every rank must make the same calls, with one width"
        )
        raise_on_every_rank(users_fault(fault))
