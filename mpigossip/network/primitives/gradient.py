"""`gradient`: each node's gradient of its own part of the objective. It sends nothing."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mpigossip.network.primitives.base import Call, Primitive, RankListener
from mpigossip.network.primitives.send import unpack_mask
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option


class Gradient(Primitive):
    name = "gradient"
    options = ("objective", "batch")

    @cached_property
    def _gradients(self) -> Callable[..., Floats]:
        settings = self.topology.settings
        found: Callable[..., Floats] = self.topology.objective.gradients(
            settings.batch, settings.seed
        )
        return found

    def run(self, x: Floats, where: Array | None) -> Floats:
        topology = self.topology
        if topology.objective is None:
            raise InputError(f"network.gradient needs an objective; give {option('objective')}")
        if x.shape[1:] != (topology.objective.dim,):
            raise InputError(
                f"network.gradient was given the shape {x.shape}; give it a row for each node, and "
                f"a column for each of the objective's {topology.objective.dim:,} unknowns"
            )
        nodes = self.layout.node_ids if where is None else self.layout.node_ids[where]
        topology.exchange.meter.gradients += len(nodes)
        self.log_call(row_bytes=0, hop=0, where=where)
        # Each node counts its own gradients in a step, so its batches do not depend on the ranks.
        earlier = None
        if where is not None or topology.gradient_masks:
            earlier = np.zeros(len(x), np.int64)
            for mask in topology.gradient_masks:
                earlier += 1 if mask is None else mask
            if where is not None:
                earlier[~where] = -1
        topology.gradient_masks.append(None if where is None else where.copy())
        return self._gradients(x, 0 if topology.starting else topology.iteration + 1, earlier)

    def listing_effort(self, call: Call) -> int:
        return 0

    def workers(self, call: Call) -> Array:
        """Those of this rank's nodes that took a gradient in the call."""
        nodes = self.layout.node_ids
        return nodes if call.where is None else nodes[unpack_mask(call.where, len(nodes))]

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        listener.gradients(iterations, self.workers(call))
