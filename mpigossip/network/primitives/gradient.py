"""`gradient`: each node's gradient of its own part of the objective. It sends nothing."""

from mpigossip.network.primitives.base import Call, Listener, Primitive
from mpigossip.support.arrays import Floats
from mpigossip.support.errors import InputError, option


class Gradient(Primitive):
    name = "gradient"
    options = ("objective", "batch")
    follows_edges = False

    def run(self, x: Floats) -> Floats:
        topology = self.topology
        if (gradient := topology.supplies.gradient) is None:
            raise InputError(f"network.gradient needs an objective; give {option('objective')}")
        if x.shape[1:] != (topology.supplies.unknowns,):
            raise InputError(
                f"network.gradient was given the shape {x.shape}; give it a row for each node, and "
                f"a column for each of the objective's {topology.supplies.unknowns:,} unknowns"
            )
        topology.exchange.meter.gradients += len(x)
        return gradient(x, 0 if topology.starting else topology.iteration + 1)

    def tell(self, listener: Listener, call: Call, iterations: range) -> None:
        pass
