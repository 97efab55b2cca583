"""The turns that the ranks of an asynchronous run take, and a monitor that needs no pause.

In each turn, a rank takes the messages that have come, updates its edges, and sends to its peers.

The state is a flow on each edge, and any flows make values with the exact mean. So the error can be
measured while the ranks go on:

1. The leader, which is the lowest rank, orders a snapshot. Each rank copies its flows.
2. The owner of each cut edge sends its copy of that flow to the rank at the other end.
3. Each rank reports the error of its snapshot, and the leader adds the reports up.
4. The next order asks for another snapshot, or ends the run. Then the last snapshot is the result,
and what ran after it is undone.
"""

import math
from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpigossip.engine.run import Run, Window
from mpigossip.exchange.asynchronous import Mailbox
from mpigossip.exchange.interface import Mark
from mpigossip.exchange.meter import AVERAGE, BYTES, LOOP, MONITOR
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.support.arrays import Floats

_GOSSIP, _FLOWS, _ORDER, _REPORT = range(10, 14)  # the tags of the messages
LOSS = "loss"  # the order to regroup, since a rank has failed
# An order travels as its place in this list, followed by the last row of the trace. None asks for a
# snapshot, and the others after LOSS are the reasons for which a run ends.
_ORDERS = (
    None,
    LOSS,
    "tolerance",
    "max-iterations",
    "stalled",
    "diverged",
    "signal",
    "disconnected",
)
_RESEND_SECONDS = 0.002  # after so long a silence, a message may have been lost
# The seconds between snapshots: at least so many for each other rank, and at most so many.
_SHORTEST_PAUSE_A_RANK, _LONGEST_PAUSE = 1e-4, 0.5
_FRUITLESS_SNAPSHOTS = 20  # so many in a row must show no progress before a run has stalled


class TraceRow(NamedTuple):
    """Where a run of events stood at a check of its error. Its iterations are edge updates."""

    iteration: float
    relative_error: float
    seconds: float = 0
    bytes: float = 0
    node_bytes: float = 0


class _Report(NamedTuple):
    """What a rank tells the leader of its snapshot."""

    squared_error: float
    updates: float
    bytes: float
    node_bytes: float
    has_just_failed: float
    asks_to_stop: float
    seconds: float


@dataclass
class Member:
    """A rank's own part of the run, which it keeps when the survivors regroup."""

    rank: int  # its number at the start of the run
    shard: DualShard
    trace: list[TraceRow]
    began: float = field(default_factory=perf_counter)
    failed: bool = False  # as the `fail` option asks. It then has no nodes, but still reports.


@dataclass
class _Snapshot:
    """A rank's flows at one moment, with its count of updates and its meters then."""

    flows: Floats
    updates: int
    mark: Mark
    reported: bool = False


class Leader:
    """Adds up the ranks' reports, and gives the next order. Only the lowest rank has one.

    Args:
        members: The ranks that report to it.
        verdict: If one is given, it ends the run after the first snapshot.
    """

    def __init__(
        self, run: Run, trace: list[TraceRow], members: list[int], verdict: str | None
    ) -> None:
        self._monitor, self._settings = run.monitor, run.settings
        self._trace, self._members, self._verdict = trace, members, verdict
        self._reports: list[Floats] = []
        self._order: str | None = None
        self._due = 0.0  # when that order is to be given
        self._began = perf_counter()
        self._fruitless = 0  # how many snapshots in a row have shown no progress
        self._lost_updates: float | None = None  # those that the dead ranks had counted

    def take(self, report: Floats) -> None:
        """Takes one rank's report. With the last of a snapshot, it chooses the next order."""
        self._reports.append(report)
        if len(self._reports) < len(self._members):
            return
        total = _Report(*np.sum(self._reports, axis=0))
        seconds = _Report(*np.max(self._reports, axis=0)).seconds
        self._reports = []
        last, history = self._trace[-1], self._monitor.history
        if self._lost_updates is None:
            self._lost_updates = max(0, last.iteration - total.updates)
        iteration = int(total.updates + self._lost_updates)
        best_before = history.best_error
        error = self._monitor.accept(iteration, np.array([total.squared_error]))
        self._fruitless = self._fruitless + 1 if history.best_error == best_before else 0
        if total.has_just_failed:
            self._order = LOSS
        else:
            self._order = self._verdict or self._judge(iteration, total)
            # A dead rank takes its bytes with it, and the trace must not fall.
            sent = max(total.bytes, last.bytes), max(total.node_bytes, last.node_bytes)
            self._trace.append(TraceRow(iteration, error, seconds, *sent))
        self._due = perf_counter() + (0 if self._order else self._pause())

    def _judge(self, iteration: int, total: _Report) -> str | None:
        """Why the run must end with this snapshot, if it must."""
        verdict = self._monitor.verdict(iteration)
        if verdict and (verdict != "stalled" or self._fruitless >= _FRUITLESS_SNAPSHOTS):
            return verdict
        if iteration >= (self._settings.max_iterations or math.inf):
            return "max-iterations"
        return "signal" if total.asks_to_stop else None

    def _pause(self) -> float:
        """The seconds until the next snapshot: as a rule, a sixteenth of the time so far.

        So the monitor's share of the run stays small, and so does the part that is undone.
        """
        shortest = _SHORTEST_PAUSE_A_RANK * (len(self._members) - 1)
        usual = max(shortest, (perf_counter() - self._began) / 16)
        return min(usual, _LONGEST_PAUSE, (self._settings.timeout or math.inf) / 4)

    def give_orders(self, mailbox: Mailbox) -> None:
        """Sends the next order to every rank, once its time has come."""
        if perf_counter() >= self._due:
            self._due = math.inf
            order = np.array([_ORDERS.index(self._order), *self._trace[-1]], float)
            for rank in self._members:
                mailbox.send(MONITOR, rank, _ORDER, order)


class Turns:
    """One rank's turns, until the run ends or a rank is lost.

    Args:
        members: The ranks of `world`, by their numbers at the start of the run.
        leader: It is None on all but the lowest of those.
    """

    def __init__(
        self, run: Run, world: World, member: Member, members: list[int], leader: Leader | None
    ) -> None:
        settings, shard = run.settings, member.shard
        self._run, self._member, self._shard = run, member, shard
        self._leader, self._leading_rank = leader, members[0]
        self._drop = settings.drop
        self._delay = (settings.slow or {}).get(member.rank, 0)
        self._fails_at = member.began + (settings.fail or {}).get(member.rank, math.inf)
        self._had_failed = member.failed
        self._random = np.random.default_rng([settings.seed, member.rank, 1])
        self._due = dict.fromkeys(shard.borders, 0.0)  # when each peer is next sent a message
        self._counted = shard.updates - shard.dropped  # the updates that the meter knows of
        self._snapshot: _Snapshot | None = None
        # A snapshot is whole once it has the flows of all the peers that own some of its edges.
        self._owners = [peer for peer, border in shard.borders.items() if len(border.foreign)]
        self._their_flows: dict[int, Floats] = {}

        self._mailbox = mailbox = Mailbox(world, member.rank, run.meter)
        for peer, border in shard.borders.items():
            mailbox.listen(peer, _GOSSIP, shard.message_length(peer))
            if len(border.foreign):
                mailbox.listen(peer, _FLOWS, shard.flows[border.foreign].size)
        mailbox.listen(members[0], _ORDER, 1 + len(TraceRow._fields))
        for rank in members if leader else ():
            mailbox.listen(rank, _REPORT, len(_Report._fields))

    def take_all(self) -> str:
        """Collective. Takes turns until an order ends them, and returns that order.

        Unless it is LOSS, the shard and the meter go back to the last snapshot, which is the
        result.
        """
        meter, shard = self._run.meter, self._shard
        meter.start_window()
        try:
            while (reason := self._turn()) is None:
                pass
            self._mailbox.close()
        finally:
            self._end_window()
        if reason != LOSS:
            assert self._snapshot is not None
            shard.flows, shard.updates = self._snapshot.flows, self._snapshot.updates
            shard.x = shard.estimates(shard.flows)
            self._run.exchange.undo(self._snapshot.mark)
        return reason

    def _end_window(self) -> None:
        """Stops the meter, and charges it the nodes' traffic for the new updates."""
        meter, shard = self._run.meter, self._shard
        # If each node were a machine, an update would take two messages: an offer and a flow.
        done = shard.updates - shard.dropped
        messages = 2 * (done - self._counted)
        self._counted = done
        meter.node_traffic += (messages, messages * shard.x.itemsize * shard.x.shape[1])
        meter.end_window()

    def _turn(self) -> str | None:
        """Takes one turn. It returns None, unless an order has come that ends the turns."""
        member, mailbox = self._member, self._mailbox
        if self._delay and not member.failed:
            self._run.meter.sleep(self._delay)
        member.failed |= perf_counter() >= self._fails_at
        letters = mailbox.collect()
        order, has_news = None, False
        for peer, tag, numbers in letters:
            if tag == _GOSSIP and not member.failed:
                has_news |= self._shard.receive(peer, numbers)
            elif tag == _FLOWS:
                self._their_flows[peer] = numbers
            elif tag == _REPORT and self._leader:
                self._leader.take(numbers)
            elif tag == _ORDER:
                order = numbers
        if order is not None and (reason := self._read(order)):
            return reason
        if not member.failed:
            self._shard.step_inside(self._drop)
            self._gossip(has_news)
        if order is not None:
            self._take_snapshot()
        self._report()
        if self._leader:
            self._leader.give_orders(mailbox)
        # Only a rank that has edges of its own and no peers gains by going on without news.
        if not letters and (self._due or member.failed or not len(self._shard.inner)):
            mailbox.rest()
        return None

    def _gossip(self, has_news: bool) -> None:
        """Sends to each peer, if this rank has heard something new or has long been silent.

        A peer that has not yet taken the last message gets the news once it has.
        """
        now, busy = perf_counter(), self._mailbox.busy(_GOSSIP)
        for peer, due in self._due.items():
            if peer in busy:
                self._due[peer] = 0 if has_news else due
            elif has_news or now >= due:
                self._due[peer] = now + _RESEND_SECONDS
                message = self._shard.message_for(peer)
                # A dropped message is still sent and metered. Its sequence number becomes 0, so
                # that the peer skips it.
                if self._drop and self._random.random() < self._drop:
                    message[0] = 0
                self._mailbox.send(AVERAGE, peer, _GOSSIP, message)

    def _read(self, order: Floats) -> str | None:
        """Returns what the order asks for, and notes the row of the trace that came with it.

        Every rank keeps the trace, since any of them may outlive the leader.
        """
        run, trace = self._run, self._member.trace
        row = TraceRow(*order[1:].tolist())
        if row != trace[-1]:
            trace.append(row)
        window = Window(range(run.iteration, int(row.iteration)))
        run.iteration, run.error = int(row.iteration), row.relative_error
        run.notify(window)
        return _ORDERS[int(order[0])]

    def _take_snapshot(self) -> None:
        """Copies the flows, and sends each peer those of the cut edges that this rank owns."""
        shard = self._shard
        shard.x = shard.estimates(shard.flows)  # which sheds the rounding of many small steps
        self._end_window()
        self._snapshot = _Snapshot(shard.flows.copy(), shard.updates, self._run.exchange.mark())
        self._run.meter.start_window()
        for peer, border in shard.borders.items():
            if len(border.owned):
                self._mailbox.send(MONITOR, peer, _FLOWS, shard.flows[border.owned].ravel())

    def _report(self) -> None:
        """Reports the snapshot to the leader, once the peers' flows for it have all come."""
        snapshot, member = self._snapshot, self._member
        if snapshot is None or snapshot.reported or len(self._their_flows) < len(self._owners):
            return
        shard = self._shard
        meter = snapshot.mark[0]  # as it stood at the snapshot
        for peer, flows in self._their_flows.items():
            snapshot.flows[shard.borders[peer].foreign] = flows.reshape(-1, shard.x.shape[1])
        snapshot.reported, self._their_flows = True, {}
        report = _Report(
            self._run.reference.squared_error(shard.estimates(snapshot.flows)),
            snapshot.updates,
            meter.counts[:MONITOR, BYTES].sum(),
            meter.node_traffic[1],
            member.failed and not self._had_failed,
            bool(self._run.should_stop()),
            meter.seconds[LOOP],
        )
        self._mailbox.send(MONITOR, self._leading_rank, _REPORT, np.array(report, float))
