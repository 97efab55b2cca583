"""Runs a method's iterations on chunks of a user's memory.

A Gossip has one `Schedule`, whose iterations go to its sets of arrays in turn. Each set has its own
`Stepper`, which holds the method's state for it.
"""

import copy
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import _mpigossip as core
import numpy as np
from numpy.typing import ArrayLike

from mpigossip.engine.method_state import MethodState
from mpigossip.engine.windows import USUAL_EDGES, Windows
from mpigossip.exchange.asynchronous import Letter, Mailbox
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import AVERAGE
from mpigossip.exchange.world import raise_on_every_rank
from mpigossip.methods.asynchronous import DualShard
from mpigossip.methods.base import BuiltIn, Method, State
from mpigossip.methods.choco import Choco
from mpigossip.methods.push_sum import EqualShares, PushSum
from mpigossip.methods.registry import spec_for
from mpigossip.network.interface import Network
from mpigossip.network.layout import Layout
from mpigossip.network.neighbours import Neighbours
from mpigossip.network.primitives.average import Average
from mpigossip.network.primitives.mix import Mix
from mpigossip.network.topology import Topology
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array
from mpigossip.support.errors import Caution, InputError, announce
from mpigossip.training.arrays import Arrays
from mpigossip.training.memory import FLOAT16, FLOAT32, FLOAT64, Row, chunk_of, new_chunk

Chunks = list[core.Chunk]
Saved = dict[str, Any]
_AHEAD = Windows(first=16, worthwhile=2048, longest=2048)  # how far a binding plans


def warn(message: str) -> None:
    """An InputWarning, at the line of the user's call."""
    announce([Caution(message)], verbose=False)


class Schedule:
    """The iterations that all ranks take together, planned a window at a time.

    Args:
        method: What an iteration does.
        topology: This rank's connections.
        given_params: The names of the method's parameters that the user has set.
    """

    done = 0  # iterations
    first = stop = 0  # of the window that has been planned
    waiting = False  # inside a step, which may wait for another rank

    def __init__(self, method: Method, topology: Topology, given_params: set[str]) -> None:
        self.topology, self.spec = topology, spec_for(topology.settings)
        self.given_params = given_params
        self._method = EqualShares() if isinstance(method, PushSum) else method
        self.compiled = method.chunk_step(topology) if isinstance(method, BuiltIn) else None

    def new_stepper(self, arrays: Arrays) -> "Stepper":
        if self.compiled:
            return Stepper(self)
        # `start` may set constants on the method, which suit only one set of arrays.
        method, self._method = self._method, copy.copy(self._method)
        kind = _ChocoStepper if isinstance(method, Choco) else _RowStepper
        return kind(self, method, arrays)

    def plan(self, last: int, ahead: bool) -> None:
        """Begins a window that reaches iteration `last` if it can, or looks further `ahead`."""
        stop = max(last, _AHEAD.at(self.done).stop) if ahead else last
        longest = max(1, USUAL_EDGES // max(1, self.topology.sampled_edges))
        self.go_to(self.done, self.done, min(stop, self.done + longest))

    def go_to(self, iteration: int, first: int, stop: int) -> None:
        """Collective. Goes to an iteration, in the window from `first` to `stop`."""
        self.done, self.first, self.stop = iteration, first, stop
        self.topology.begin_window(first, stop - first)
        if self.compiled and Average in self.spec.primitives and stop > first:
            self.topology[Average].planned()

    def warn_of_unused_options(self) -> None:
        """For the end, when it is known what a user's method has called."""
        topology, settings = self.topology, self.topology.settings
        if self.spec.own and topology.used and settings.drop and "drop" not in topology.honoured:
            warn(f"{settings.method} never met a link, so `drop` had no effect")


class Stepper:
    """Steps one set of arrays by a compiled method, which keeps no state and works in place."""

    position = 0  # the iterations that these arrays have had
    depends_on_history = False  # so other arrays, given in turn with these, need their own stepper
    _apply: Callable[[Chunks, int, int, int, int, bool], None]  # as core.ChunkStep.apply

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self.state = schedule, State()
        if schedule.compiled:
            self._apply, self.depends_on_history = schedule.compiled.apply, schedule.compiled.cyclic

    def run(self, chunks: Chunks, count: int, bound: bool) -> None:
        """Collective among partners, except that a coordinator sends each new window to all.

        If the chunks are `bound`, the plan looks ahead, and a pair swaps under either exchange.
        """
        schedule = self._schedule
        last, schedule.waiting = schedule.done + count, True
        try:
            while (done := schedule.done) < last:
                if done == schedule.stop:
                    schedule.plan(last, ahead=bound)
                stop = last if last < schedule.stop else schedule.stop
                self._apply(chunks, schedule.first, done, stop, self.position, bound)
                schedule.done = stop
                self.position += stop - done
        finally:
            schedule.waiting = False

    def settle(self) -> None:
        """Collective. Takes the messages that are on their way, for a `run` of 0 to write."""

    def save(self) -> Saved:
        """Its part of a binding's state_dict. The arrays are not copies."""
        return {
            "position": self.position,
            "state": self.state,
            "began": 0,  # the Gossip's iteration at which the method was started
            "initial": {},  # what a user's `start` was given
            "kept": [],  # the entries of the state that are still the arrays that `start` left
            "views": [],  # how the others share memory
        }

    def restore(self, saved: Saved) -> None:
        """Collective, for a new stepper. The schedule must be restored next."""
        self.position = saved["position"]


class _RowStepper(Stepper):
    """For any method: it sees all the numbers as one row, and keeps a state as large."""

    def __init__(self, schedule: Schedule, method: Any, arrays: Arrays) -> None:
        super().__init__(schedule)
        self._method, self._name, self._own = method, type(method).__name__, schedule.spec.own
        formats = {chunk.format for chunk in arrays.chunks[: arrays.compressible]}
        # Mixed formats travel as float32, or as float64 if there is any: FLOAT64 is the lowest.
        common = formats.pop() if len(formats) == 1 else min({FLOAT32, *formats})
        self._network = _NarrowNetwork(schedule.topology, common)
        self._began, self._initial = 0, State()
        # A user's method is tried out once, by `_warn_if_discarded`, at the user's first update.
        # Until then, `_written` keeps the bytes that the last step wrote, to notice that update.
        self._tried, self._written = not self._own, b""

    def _start(self, x: Array) -> None:
        """Makes the method's state from the row x, and calls its `start`."""
        self._running = MethodState(self._method, self._schedule.topology, x, self._network)
        self.state, self._began = self._running.arrays, self._schedule.done
        if self._own and type(self._method).start is not Method.start:
            self._initial = {"x": x.copy()}
        self._running.start(self._began)

    def _set_x(self, x: Array) -> None:
        """Gives the method the user's numbers, which have changed since its last step."""
        state = self.state
        # These entries, such as a momentum's last iterate, move along with the user's update.
        for name in self._schedule.spec.follow_x or ():
            state[name] = moved = state[name].copy()
            moved[:, : x.size] += x - state["x"]
        # If x is still the array that `start` left, the method may hold a reference to it.
        if state["x"] is self._running.started.get("x"):
            state["x"][...] = x
        else:
            state["x"] = x

    def _apply(
        self, chunks: Chunks, first: int, start: int, stop: int, position: int, bound: bool
    ) -> None:
        # This runs the iterations from `start` to `stop`, of the window that begins at `first`.
        # `position` is how many iterations these arrays have had before.
        if not chunks:
            return
        row, self._network.skipped = Row(chunks), start - position
        x = row.numbers[None]
        if not self._own:  # a user's method may have a use for infinities, as a maximum has
            row.replace_extremes(self.state["x"][0] if self.state else None)
        if self._written and self._written != x.tobytes():
            self._warn_if_discarded(x, start)
        with nullcontext() if row.extreme is None else np.errstate(all="ignore"):
            if self.state:
                self._set_x(x)
            else:
                self._start(x)
            with self._running.calling():
                for iteration in range(start, stop):
                    self._running.step(iteration)
        if self._own:
            self._require_sound(row)
        row.write(self.state["x"][0])
        self._written = b"" if self._tried else Row(chunks).numbers.tobytes()
        self.depends_on_history = len(self.state) > 1 or self._network.was_asked_iteration

    def _warn_if_discarded(self, updated: Array, iteration: int) -> None:
        """Tries a step with the user's update and one without, and sees whether they differ."""
        self._tried, topology = True, self._schedule.topology

        def outcome(x: Array) -> list[bytes]:
            undo = self._running.snapshot()
            try:
                self._set_x(x.copy())
                topology.begin_iteration(iteration)
                copy.copy(self._method).step(self.state, _EchoNetwork(topology))
                return [np.asarray(entry).tobytes() for entry in self.state.values()]
            finally:
                undo()

        discarded = False
        with suppress(Exception), np.errstate(all="ignore"):  # a real step will report an error
            discarded = outcome(updated) == outcome(self.state["x"])
        if discarded:
            warn(
                f"{self._name} throws away the updates that you make between steps, as its step "
                'does not depend on state["x"]; have it add to its own state what state["x"] has '
                "gained since its last step"
            )

    def _require_sound(self, row: Row) -> None:
        """Refuses a user's method that ignores a weight, or spreads NaN from extreme entries."""
        topology = self._schedule.topology
        if topology.node_weights is not None and topology.used and Average not in topology.used:
            fault = f"{self._name} does not call network.average, so it cannot honour a weight"
            raise_on_every_rank(InputError(f"{fault}; call that, or leave the weight out"))
        if row.extreme is None or np.isnan(row.extreme_values).any():
            return
        if np.delete(np.isnan(self.state["x"]), row.extreme).any():
            raise InputError(
                f"{self._name} turned finite entries into NaN, in arrays that hold "
                f"{row.extreme_values[0]}; leave such arrays out, as of an attention mask"
            )

    def save(self) -> Saved:
        if not self.state:
            return super().save()
        self._running.require_arrays()
        kept = self._running.kept()
        shared = self._running.views(kept)
        for views in shared:
            if not all(views.values()):
                raise InputError(
                    f"{self._name} cannot be saved, as state[{min(views)!r}] and "
                    f"state[{max(views)!r}] share memory; keep a copy in one of them"
                )
        start = {"began": self._began, "initial": self._initial, "kept": kept, "views": shared}
        return super().save() | start

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        if not saved["state"]:
            return
        # `start` runs again, just as it did, since it may set constants on the method.
        began = self._network.skipped = saved["began"]
        self._schedule.go_to(began, began, began + 1)
        with np.errstate(all="ignore"):
            self._start((saved["initial"] or saved["state"])["x"].copy())
        self._running.restore(saved["state"], saved["kept"], saved["views"])


class _ChocoStepper(_RowStepper):
    """A compressor's error reaches every entry of the row, so some arrays are mixed beside it."""

    def __init__(self, schedule: Schedule, method: Any, arrays: Arrays) -> None:
        super().__init__(schedule, method, arrays)
        self._compressible = arrays.compressible
        self._mixing = core.ChunkMixing(schedule.topology[Mix].mixing)
        # The Gossip chose its default γ before it knew the row's width.
        self._usual_gamma = method.gamma
        width = sum(chunk.count for chunk in arrays.chunks[: arrays.compressible])
        if width and "gamma" not in schedule.given_params:
            method.gamma = method.compressor.safe_step(width)

    def _apply(self, chunks: Chunks, *iterations: Any) -> None:
        super()._apply(chunks[: self._compressible], *iterations)
        self._mixing.apply(chunks[self._compressible :], *iterations)

    def save(self) -> Saved:
        return super().save() | {"gamma": self._method.gamma}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self._method.gamma = saved.get("gamma", self._usual_gamma)


class _NarrowNetwork(Network):
    """For one node to a rank. `average`, `mix` and `shift` send the arrays' own format.

    `iteration` counts only the iterations of one set of arrays, so that each goes through the whole
    cycle of a method that has one.
    """

    skipped = 0  # the Gossip's iterations that went to other arrays
    was_asked_iteration = False

    def __init__(self, topology: Topology, format: int) -> None:
        super().__init__(topology)
        self._format, self._real = format, np.float64 if format == FLOAT64 else np.float32

    @property
    def iteration(self) -> int:
        self.was_asked_iteration = True
        return self._topology.iteration - self.skipped

    def _narrow(self, rows: Array) -> Any:
        """The rows as they travel: the raw bits of a 16-bit format, and otherwise as they are."""
        if self._format < FLOAT16:
            return rows
        return new_chunk(self._format, rows).owner.reshape(rows.shape)

    def _widen(self, rows: Array) -> Array:
        """The reverse of `_narrow`."""
        if self._format < FLOAT16:
            return rows
        return chunk_of(self._format, rows).read().reshape(rows.shape)

    def average(self, rows: ArrayLike) -> Array:
        given, topology = self._checked("average", rows, self._real), self._topology
        averaging = self._enter(Average, given).planned()
        chunk = new_chunk(self._format, given)
        first, now = topology.window.start, topology.iteration
        core.ChunkAveraging(averaging).apply([chunk], first, now, now + 1, 0, False)
        return chunk.read().reshape(given.shape)

    def mix(self, rows: ArrayLike, unpack: Callable[[Array], ArrayLike] | None = None) -> Any:
        if unpack is not None:
            return super().mix(rows, unpack)
        given = self._checked("mix", rows, self._real)
        mix, sent = self._enter(Mix, given), self._narrow(given).reshape(1, -1)
        # It adds weighted differences, so that entries that are equal on all ranks stay exact.
        gaps = self._widen(mix.ghosts_of(sent))
        gaps -= self._widen(sent)
        # *Ghosts* are the neighbours' rows. With the identity for them, W gives each one's weight.
        weights = mix.mixing.multiply(np.zeros((1, len(gaps))), np.eye(len(gaps)))[0]
        return given + np.einsum("g,gd->d", weights.astype(self._real), gaps).reshape(given.shape)

    def shift(self, rows: ArrayLike, hop: int) -> Array:
        given = np.asarray(rows)
        if given.dtype != self._real:
            return super().shift(given, hop)
        return self._widen(super().shift(self._narrow(given), hop))


class _EchoNetwork(Network):
    """Sends nothing: every call gives the node its own rows back. It is for trying a step out."""

    def mix(self, rows: Any, unpack: Any = None) -> Array:
        return np.array(unpack(rows) if unpack else rows, float)

    def send(self, rows: Any, where: Any = None) -> tuple[Array, Array]:
        return np.array(rows), np.ones(len(rows), bool)

    def shift(self, rows: Any, hop: int) -> Array:
        return np.array(rows)

    def total(self, rows: Any) -> Array:
        return self.mix(rows[0])

    average = push = mix


class NoSchedule(Schedule):
    """Building one is collective. Nothing is planned: an iteration is one turn of this rank."""

    compiled = None

    def __init__(self, exchange: Exchange, layout: Layout, settings: Settings) -> None:
        self.exchange, self.ends, self.drop = exchange, layout.ends, settings.drop
        self.far_degrees = Neighbours(layout).degrees_at_ends()[:, 1]
        self.random = np.random.default_rng([settings.seed, exchange.world.rank])
        self._last_tag = 1  # the exchange uses 0 and 1

    def new_stepper(self, arrays: Arrays) -> Stepper:
        self._last_tag += 1
        return _FlowStepper(self, sum(chunk.count for chunk in arrays.chunks), self._last_tag)

    def go_to(self, iteration: int, first: int, stop: int) -> None:
        pass


class _FlowStepper(Stepper):
    """Steps that never wait: the protocol of methods/asynchronous.py, on a user's own arrays.

    A rank's arrays are c + Aᵀy, where c is all that its own updates made of them, and y the flows
    on its edges. Once both ends of each edge know the same flow, the sum over the ranks is that of
    c. The arrays have `width` numbers in all, and their messages have this `tag`.
    """

    _schedule: NoSchedule

    def __init__(self, schedule: NoSchedule, width: int, tag: int) -> None:
        self._schedule, self._tag, world = schedule, tag, schedule.exchange.world
        # The shard's x is in float64, and so keeps what the arrays' own type would round away.
        # What the arrays have gained since they were `_seen` is the user's update.
        self._seen = np.broadcast_to(0.0, width)
        self._shard = DualShard(self._seen[None], schedule.ends, schedule.far_degrees, 0)
        self.state = {"flows": self._shard.flows}
        self._mailbox = Mailbox(world, world.rank, schedule.exchange.meter)
        links = self._shard.borders if width else {}
        for peer in links:
            self._mailbox.listen(peer, tag, self._shard.message_length(peer))
        # An edge's owner answers each offer with the new flow, and its other end keeps offering.
        self._to_answer = {peer for peer, border in links.items() if len(border.owned)}
        self._to_offer = links.keys() - self._to_answer
        self._unanswered: set[int] = set()
        self._has_news = False

    def run(self, chunks: Chunks, count: int, bound: bool) -> None:
        row, x = Row(chunks), self._shard.x[0]
        row.replace_extremes(self._seen)
        x -= self._seen
        x += row.numbers
        self._seen = row.numbers
        for _ in range(count):
            self._turn()
        self.position += count
        if self._has_news:
            row.write(x)
            written = Row(chunks)
            written.replace_extremes(x)
            self._seen, self._has_news = written.numbers, False

    def _turn(self) -> None:
        """One iteration: takes what has come, and sends offers and answers to peers not busy."""
        schedule = self._schedule
        for letter in self._mailbox.collect():
            self._take(letter)
        for peer in (self._to_offer | self._unanswered) - self._mailbox.busy(self._tag):
            self._unanswered.discard(peer)
            message = self._shard.message_for(peer)
            if schedule.drop and schedule.random.random() < schedule.drop:
                message[0] = 0  # it is sent and metered, but this number makes the peer skip it
            self._mailbox.send(AVERAGE, peer, self._tag, message)

    def _take(self, letter: Letter) -> None:
        peer, _, message = letter
        if self._shard.receive(peer, message):
            self._has_news = True
            if peer in self._to_answer:
                self._unanswered.add(peer)

    def settle(self) -> None:
        """Each owner sends its last flow. An offer that is still on its way changes nothing."""

        def take_flow(letter: Letter) -> None:
            if letter[0] in self._to_offer:
                self._take(letter)

        for peer in self._to_answer:
            self._mailbox.send(AVERAGE, peer, self._tag, self._shard.message_for(peer))
        self._mailbox.close(take_flow)

    def restore(self, saved: Saved) -> None:
        """Ranks may have saved at any moments, since the owners' flows will correct the others'."""
        super().restore(saved)
        self._shard.flows[:] = saved["state"]["flows"]
