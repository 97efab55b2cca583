"""Steps that never wait: the protocol of methods/asynchronous.py, on a user's own arrays.

A rank's arrays are c + Aᵀy, where c is all that its own updates made of them, and y the flows on
its edges. Once both ends of each edge know the same flow, the sum over the ranks is that of c.
"""

import numpy as np

from mpigossip.exchange.asynchronous import Letter, Mailbox
from mpigossip.exchange.interface import Exchange
from mpigossip.exchange.meter import AVERAGE
from mpigossip.methods.asynchronous import DualShard
from mpigossip.network.layout import Layout
from mpigossip.network.neighbours import Neighbours
from mpigossip.options.table import Settings
from mpigossip.training.arrays import Arrays
from mpigossip.training.memory import Row
from mpigossip.training.steppers import Chunks, Saved, Schedule, Stepper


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
    """Steps a row of `width` numbers, in messages that have this `tag`."""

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
