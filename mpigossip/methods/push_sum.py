"""Push-sum, which needs only one-way links."""

import _mpigossip as core
import numpy as np

from mpigossip.methods.base import BuiltIn, FastPath, Spec, State
from mpigossip.network.interface import Network
from mpigossip.network.primitives.mix import Push
from mpigossip.network.primitives.send import Send
from mpigossip.network.topology import Topology
from mpigossip.support.arrays import Floats

# The leaves of a large star can halve their weight to nothing between pushes from the hub.
# Halving leaves the ratio as it was, so below this weight they keep their estimate.
_LEAST_WEIGHT = 1e-250


def _keep(state: State, shares: Floats) -> None:
    """Stores the new shares, and the estimates that follow from them.

    A row of `shares` is a node's sums and then its weight. Their ratio is its estimate.
    """
    state["shares"], sums, weights = shares, shares[:, :-1], shares[:, -1:]
    np.divide(sums, weights, out=state["x"], where=weights > _LEAST_WEIGHT)


class PushSum(BuiltIn):
    spec = Spec(
        "each node pushes half of its (sum, weight) to a random neighbour",
        "has every node choose one neighbour for itself and send straight to it",
        (Push, Send),  # only `EqualShares` calls the second
        refuses=("mixing",),
        fixed={"schedule": "seeded"},
        usual=True,
        conserved="shares",
        copies=7,
        follow_x=("shares",),
        diffuses=True,
    )

    def start(self, state: State, network: Network) -> None:
        state["shares"] = np.column_stack((state["x"], np.ones(len(state["x"]))))

    def step(self, state: State, network: Network) -> None:
        half = state["shares"] / 2
        _keep(state, half + network.push(half))

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        kernel = core.PushSumKernel(tracker, topology[Push].pushing, state["shares"], _LEAST_WEIGHT)
        return FastPath(kernel)


class EqualShares(PushSum):
    """Push-sum in a training loop, as in stochastic gradient push (Assran and others, 2019).

    A node splits its sum and its weight equally among itself and all that it points to. An update
    to the sum moves the estimate by update / weight, and with one random partner a weight can fall
    to almost nothing. With fixed shares the weights settle at constants of the graph.

    Each rank has one node, so all its arcs are that node's.
    """

    def step(self, state: State, network: Network) -> None:
        arcs = network.arcs
        share = state["shares"] / (1 + np.count_nonzero(arcs.outgoing))
        got, _ = network.send(share.repeat(len(arcs), axis=0))
        # The share for a link that is down stays with its node.
        if failed := np.count_nonzero(arcs.outgoing & ~arcs.up):
            share *= 1 + failed
        _keep(state, share + network.reduce(got, "sum"))
