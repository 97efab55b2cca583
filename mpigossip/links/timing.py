"""What the link model says of a run."""

from dataclasses import dataclass

import numpy as np

from mpigossip.problem.link_map import LinkMap
from mpigossip.support.arrays import Floats, Offsets


@dataclass(frozen=True, eq=False)
class ModelTiming:
    links: LinkMap
    seconds: float  # at which the last message arrives
    link_bytes: Offsets  # that each link carried
    waited_for: Floats  # each node: the seconds that the others spent waiting for it, in all
    allreduce: str | None = None  # the quickest algorithm, if the run had an allreduce
    notes: tuple[str, ...] = ()

    @property
    def busy_share(self) -> Floats:
        """Each link's bytes, over those that it could have carried. It is 0 with no limit."""
        shares: Floats = self.link_bytes / self.links.bandwidth / (self.seconds or 1.0)
        return shares

    @property
    def busiest_link(self) -> int | None:
        """By its busy share, and then by its bytes. None if nothing was sent."""
        if not self.link_bytes.any():
            return None
        return int(np.lexsort((-self.link_bytes, -self.busy_share))[0])

    @property
    def most_awaited_node(self) -> int | None:
        """None if no node ever waited."""
        return int(self.waited_for.argmax()) if self.waited_for.any() else None
