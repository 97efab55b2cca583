"""Methods that ignore the graph, choose their own partners, and are exact in a few iterations."""

import _mpigossip as core

from mpigossip.methods.base import BuiltIn, FastPath, Spec, State
from mpigossip.network.interface import Network
from mpigossip.network.primitives.any_graph import Shift, Total
from mpigossip.network.topology import Topology

_CHOOSES_PARTNERS = "chooses its own partners, and samples nothing"


def _rounds(nodes: int) -> int:
    """⌈log₂n⌉, and at least 1."""
    return max(1, (nodes - 1).bit_length())


class OnePeer(BuiltIn):
    spec = Spec(
        "one-peer exponential: exact in log₂n iterations if n is a power of two",
        _CHOOSES_PARTNERS,
        (Shift,),
    )

    def step(self, state: State, network: Network) -> None:
        hop = 2 ** (network.iteration % _rounds(network.size))
        state["x"] = (state["x"] + network.shift(state["x"], hop)) / 2

    def chunk_step(self, topology: Topology) -> core.ChunkStep:
        hops = [2**power for power in range(_rounds(topology.world.size))]
        return core.ChunkShifting(topology.exchange.transport, hops)


class Ceca(BuiltIn):
    """Node i keeps x, the mean of nodes i − m to i, and y, the mean of nodes i − m to i − 1.

    Each round appends a bit of n − 1 to m, from the top, so the last one makes m = n − 1.
    """

    spec = Spec(
        "CECA: exact in ⌈log₂n⌉ iterations for every n",
        _CHOOSES_PARTNERS,
        (Shift,),
        copies=9,
        follow_x=("y",),
    )

    def start(self, state: State, network: Network) -> None:
        state["y"] = state["x"].copy()  # the first round gives it no weight

    def step(self, state: State, network: Network) -> None:
        bits_left = _rounds(network.size) - 1 - network.iteration % _rounds(network.size)
        m, bit = divmod((network.size - 1) >> bits_left, 2)
        x, y = state["x"], state["y"]
        if bit:
            u = network.shift(x, m + 1)
            state["x"], state["y"] = (x + u) / 2, (m * y + (m + 1) * u) / (2 * m + 1)
        else:
            u = network.shift(y, m)
            state["x"], state["y"] = ((m + 1) * x + m * u) / (2 * m + 1), (y + u) / 2


class Allreduce(BuiltIn):
    spec = Spec(
        "one global collective: the floor, which ignores the graph",
        "takes the plain average in one collective, and samples nothing",
        (Total,),
        usual=True,
    )

    def step(self, state: State, network: Network) -> None:
        state["x"][:] = network.total(state["x"]) / network.size

    def fast_path(self, state: State, topology: Topology, tracker: core.Tracker) -> FastPath:
        nodes = topology.layout.overview.nodes
        kernel = core.AllreduceKernel(tracker, topology[Total].summing, nodes)
        return FastPath(kernel)

    def chunk_step(self, topology: Topology) -> core.ChunkStep:
        return core.ChunkAllreduce(topology.exchange.transport)
