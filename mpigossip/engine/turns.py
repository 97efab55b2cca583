"""The turns that the ranks of an asynchronous run take, and a monitor that needs no pause.

Any flows that the owners hold make a state with the exact mean. So the monitor asks each rank to
copy its flows and go on. The ranks trade their copies' cut flows, and report the copies' errors.
The copy that meets the tolerance is the result, and what ran after it is undone.
"""

import math
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from mpigossip.engine.run import Run, Window
from mpigossip.exchange.asynchronous import Mailbox
from mpigossip.exchange.interface import Mark
from mpigossip.exchange.meter import AVERAGE, BYTES, LOOP, MONITOR
from mpigossip.exchange.world import World
from mpigossip.methods.asynchronous import DualShard
from mpigossip.support.arrays import Floats

_GOSSIP, _FLOWS, _ORDER, _REPORT = range(10, 14)  # the tags
LOSS = "loss"
# An order is its place in this list, and the last row of the trace. None asks for a snapshot.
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
_RESEND_SECONDS = 0.002  # of silence, after which a message may have been lost
_SHORTEST_PAUSE_A_RANK, _LONGEST_PAUSE = 1e-4, 0.5  # between snapshots
_FRUITLESS_SNAPSHOTS = 20  # before a run may be called stalled


@dataclass
class Member:
    """A rank's own part of the run, which it keeps when the survivors regroup."""

    rank: int  # at the start
    shard: DualShard
    trace: list[list[float]]  # rows of iteration, error, seconds, bytes and node bytes
    began: float = field(default_factory=perf_counter)
    failed: bool = False  # by the `fail` option. It still answers the monitor, with no nodes.


@dataclass
class _Snapshot:
    flows: Floats
    updates: int
    mark: Mark
    reported: bool = False


class Leader:
    """The monitor's part on the lowest rank. A given `verdict` ends the run at once."""

    def __init__(self, run: Run, member: Member, members: list[int], verdict: str | None) -> None:
        self._monitor, self._trace, self._members = run.monitor, member.trace, members
        self._verdict, self._limit = verdict, run.settings.max_iterations or math.inf
        self._longest_pause = min(_LONGEST_PAUSE, (run.settings.timeout or math.inf) / 4)
        self._reports: list[Floats] = []
        self._order: str | None = None
        self._since, self._due = perf_counter(), 0.0
        self._fruitless = 0  # snapshots in a row
        self._lost_updates: float | None = None

    def take(self, report: Floats) -> None:
        self._reports.append(report)
        if len(self._reports) < len(self._members):
            return
        squared, updates, sent, node_bytes, failed, stop, _ = np.sum(self._reports, axis=0)
        seconds, trace = max(report[-1] for report in self._reports), self._trace
        self._reports = []
        if self._lost_updates is None:  # a dead rank takes its count with it
            self._lost_updates = max(0, trace[-1][0] - updates)
        iteration, monitor = int(updates + self._lost_updates), self._monitor
        best = monitor.history.best_error
        error = monitor.accept(iteration, np.array([squared]))
        self._fruitless = self._fruitless + 1 if monitor.history.best_error == best else 0
        verdict = monitor.verdict(iteration)
        if verdict == "stalled" and self._fruitless < _FRUITLESS_SNAPSHOTS:
            verdict = None
        if not verdict and iteration >= self._limit:
            verdict = "max-iterations"
        if not verdict and stop:
            verdict = "signal"
        self._order = LOSS if failed else self._verdict or verdict
        if not failed:
            counts = np.maximum((sent, node_bytes), trace[-1][3:]).tolist()
            trace.append([iteration, error, seconds, *counts])
        # Ever longer pauses keep the monitor's share small, and the overshoot within a sixteenth.
        now, shortest = perf_counter(), _SHORTEST_PAUSE_A_RANK * (len(self._members) - 1)
        pause = min(max(shortest, (now - self._since) / 16), self._longest_pause)
        self._due = now + (0 if self._order else pause)

    def give_orders(self, mailbox: Mailbox) -> None:
        if perf_counter() >= self._due:
            self._due = math.inf
            order = np.array([_ORDERS.index(self._order), *self._trace[-1]], float)
            for rank in self._members:
                mailbox.send(MONITOR, rank, _ORDER, order)


class Turns:
    """`members` names the world's ranks by their first ranks. Only the lowest has a leader."""

    def __init__(
        self, run: Run, world: World, member: Member, members: list[int], leader: Leader | None
    ) -> None:
        settings, self._run, self._exchange = run.settings, run, run.exchange
        self._member, self._leader, self._leading_rank = member, leader, members[0]
        self._drop, self._delay = settings.drop, (settings.slow or {}).get(member.rank, 0)
        self._fails_at = member.began + (settings.fail or {}).get(member.rank, math.inf)
        self._had_failed = member.failed
        self._random = np.random.default_rng([settings.seed, member.rank, 1])
        self._mailbox = mailbox = Mailbox(world, member.rank, run.meter)
        shard = member.shard
        for peer, border in shard.borders.items():
            mailbox.listen(peer, _GOSSIP, shard.message_length(peer))
            if len(border.foreign):
                mailbox.listen(peer, _FLOWS, shard.flows[border.foreign].size)
        mailbox.listen(members[0], _ORDER, 6)
        for rank in members if leader else ():
            mailbox.listen(rank, _REPORT, 7)
        self._owners = sum(len(border.foreign) > 0 for border in shard.borders.values())
        self._due = dict.fromkeys(shard.borders, 0.0)  # when each peer is next sent a message
        self._snapshot: _Snapshot | None = None
        self._their_flows: dict[int, Floats] = {}
        self._counted = shard.updates - shard.dropped

    def take_all(self) -> str:
        """Collective. Returns why it ended. Unless that is LOSS, the shard holds the result."""
        meter, shard = self._exchange.meter, self._member.shard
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
            self._exchange.undo(self._snapshot.mark)
        return reason

    def _end_window(self) -> None:
        meter, shard = self._exchange.meter, self._member.shard
        # Between two machines, an update takes an offer and a flow.
        done = shard.updates - shard.dropped
        messages, self._counted = 2 * (done - self._counted), done
        meter.node_traffic += (messages, messages * 8 * shard.x.shape[1])
        meter.end_window()

    def _turn(self) -> str | None:
        member, mailbox, order, news = self._member, self._mailbox, None, False
        if self._delay and not member.failed:
            self._exchange.meter.sleep(self._delay)
        member.failed |= perf_counter() >= self._fails_at
        letters = mailbox.collect()
        for peer, tag, numbers in letters:
            if tag == _GOSSIP and not member.failed:
                news |= member.shard.receive(peer, numbers)
            elif tag == _FLOWS:
                self._their_flows[peer] = numbers
            elif tag == _REPORT and self._leader:
                self._leader.take(numbers)
            elif tag == _ORDER:
                order = numbers
        if order is not None and (reason := self._note(order)):
            return reason
        if not member.failed:
            member.shard.step_inside(self._drop)
            self._send(news)
        if order is not None:
            self._take_snapshot()
        self._report()
        if self._leader:
            self._leader.give_orders(mailbox)
        if not letters and (self._due or member.failed or not len(member.shard.inner)):
            mailbox.rest()
        return None

    def _send(self, news: bool) -> None:
        now, busy = perf_counter(), self._mailbox.busy(_GOSSIP)
        for peer, due in self._due.items():
            if peer in busy:
                self._due[peer] = 0 if news else due
            elif news or now >= due:
                self._due[peer] = now + _RESEND_SECONDS
                message = self._member.shard.message_for(peer)
                # A lost message is sent, and so metered, but its number tells the peer to skip it.
                if self._drop and self._random.random() < self._drop:
                    message[0] = 0
                self._mailbox.send(AVERAGE, peer, _GOSSIP, message)

    def _note(self, order: Floats) -> str | None:
        """Every rank keeps the trace, as any may outlive the leader."""
        member, row = self._member, order[1:].tolist()
        if row != member.trace[-1]:
            member.trace.append(row)
        run, before = self._run, self._run.iteration
        run.iteration, run.error = int(row[0]), row[1]
        run.notify(Window(range(before, run.iteration)))
        return _ORDERS[int(order[0])]

    def _take_snapshot(self) -> None:
        shard = self._member.shard
        shard.x = shard.estimates(shard.flows)  # which sheds the rounding of many small steps
        self._end_window()
        self._snapshot = _Snapshot(shard.flows.copy(), shard.updates, self._exchange.mark())
        self._exchange.meter.start_window()
        for peer, border in shard.borders.items():
            if len(border.owned):
                self._mailbox.send(MONITOR, peer, _FLOWS, shard.flows[border.owned].ravel())

    def _report(self) -> None:
        snapshot, member = self._snapshot, self._member
        if snapshot is None or snapshot.reported or len(self._their_flows) < self._owners:
            return
        shard, meter = member.shard, snapshot.mark[0]
        for peer, flows in self._their_flows.items():
            snapshot.flows[shard.borders[peer].foreign] = flows.reshape(-1, shard.x.shape[1])
        snapshot.reported, self._their_flows = True, {}
        report = (
            self._run.reference.squared_error(shard.estimates(snapshot.flows)),
            snapshot.updates,
            meter.counts[:MONITOR, BYTES].sum(),
            meter.node_traffic[1],
            member.failed and not self._had_failed,
            bool(self._run.should_stop()),
            meter.seconds[LOOP],
        )
        self._mailbox.send(MONITOR, self._leading_rank, _REPORT, np.array(report, float))
