"""Asynchronous dual gossip: the paper's dual with τ = 1, and no schedule.

A node's estimate is x = c + Aᵀy over the flows y that it knows. Only the owner of an edge's first
node changes its flow. It sends the flow's total, never a change, so a message that is lost or
repeated loses no mass, and a sequence number shows one that is late.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import _mpigossip as core
import numpy as np

from mpigossip.methods.base import BuiltIn, Spec
from mpigossip.support.arrays import Array, Floats, Indices, Offsets


class Asynchronous(BuiltIn):
    """It has no `step` that all ranks take together: the engine runs a DualShard on each."""

    spec = Spec(
        "dual gossip with no schedule, which outlives slow and dead ranks",
        "has no schedule, and so no samples, windows or repeatable iterations",
        (),
        scheduled=False,
        options=("drop", "fail"),
        edge_state=("duals",),
        dual="duals",
        needs_whole_graph=True,
    )


@dataclass
class Border:
    """The cut edges between this shard and one peer's, as rows of the shard's edges.

    Attributes:
        owned: The edges whose first node is here, so that this rank changes their flows.
        foreign: The edges whose flows the peer changes.
        steps: The step size of each owned edge.
        sent: The sequence number of the last message to the peer.
        heard: That of the last message that was taken from the peer.
    """

    owned: Offsets
    foreign: Offsets
    steps: Floats
    sent: int = 0
    heard: int = 0


class DualShard:
    """One rank's nodes and flows. It makes and takes messages, and knows nothing of their way."""

    def __init__(self, initial: Floats, ends: Indices, far_degrees: Array, seed: Any) -> None:
        """`ends` is the layout's. `far_degrees` has the degree of each edge's second node."""
        self.initial, self.ends = initial, ends
        self.updates = self.dropped = 0  # those that were tried, and those whose link was down
        self.x, self.flows = initial.copy(), np.zeros((len(ends), initial.shape[1]))
        self.inner = np.flatnonzero((ends >= 0).all(axis=1))
        self._random = np.random.default_rng(seed)
        cut = np.flatnonzero((ends < 0).any(axis=1))
        peers = -1 - ends[cut].min(axis=1, initial=0)
        self.borders: dict[int, Border] = {}
        for peer in np.unique(peers).tolist():
            rows = cut[peers == peer]
            owned, foreign = rows[ends[rows, 0] >= 0], rows[ends[rows, 0] < 0]
            # All its neighbours may draw on one stale offer of a node. Steps of a half would
            # overshoot, while these together take less than the whole.
            self.borders[peer] = Border(owned, foreign, 1 / (1.0 + far_degrees[owned]))

    def step_inside(self, drop: float = 0) -> None:
        """Draws as many edges as lie wholly inside the shard, and averages along each in turn.

        They are drawn from those inner edges, with replacement. Each fails with the chance `drop`.
        """
        if count := len(self.inner):
            drawn = self.inner[self._random.integers(count, size=count)]
            if drop:
                drawn = drawn[self._random.random(count) >= drop]
                self.dropped += count - len(drawn)
            core.step_inner_edges(self.ends, drawn, self.x, self.flows)
            self.updates += count

    def message_length(self, peer: int) -> int:
        border = self.borders[peer]
        return 1 + (len(border.owned) + len(border.foreign)) * int(self.x.shape[1])

    def message_for(self, peer: int) -> Floats:
        """A sequence number, the totals of the owned flows, and an offer for each other edge.

        An offer is the estimate plus the flow that it includes, so that the owner can correct it.
        """
        border = self.borders[peer]
        border.sent += 1
        offers = self.x[self.ends[border.foreign, 1]] + self.flows[border.foreign]
        return np.concatenate(((border.sent,), self.flows[border.owned].ravel(), offers.ravel()))

    def receive(self, peer: int, message: Floats) -> bool:
        """Adopts the flows that the peer owns, and steps this rank's own edges by its offers.

        Returns False, and does nothing, for a message that is late, repeated or from a dead peer.
        """
        border = self.borders.get(peer)
        if border is None or message[0] <= border.heard:
            return False
        border.heard = int(message[0])
        rows, totals = message[1:].reshape(-1, self.x.shape[1]), len(border.foreign)
        if totals:
            core.take_flows(self.ends, border.foreign, self.x, self.flows, rows[:totals])
        if len(border.owned):
            core.step_cut_edges(
                self.ends, border.owned, self.x, self.flows, rows[totals:], border.steps
            )
            self.updates += len(border.owned)
        return True

    def keep_only(self, peers: Collection[int]) -> None:
        """Cuts off every peer but these, and takes back all that flowed to or from it."""
        for peer in self.borders.keys() - set(peers):
            border = self.borders.pop(peer)
            self.flows[border.owned] = self.flows[border.foreign] = 0
        self.x = self.estimates(self.flows)

    def estimates(self, flows: Floats) -> Floats:
        """The x = c + Aᵀy of this shard's nodes: their initial values c, moved by the flows y."""
        x = self.initial.copy()
        core.add_advice(self.ends, flows, x)
        return x
