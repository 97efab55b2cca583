"""`send`: a row of its own along each arc."""

from functools import cached_property

import _mpigossip as core
import numpy as np

from mpigossip.exchange.meter import SCHEDULE
from mpigossip.links.messages import SIZE
from mpigossip.network.arcs import RoutedArcs, both
from mpigossip.network.primitives.base import (
    OUTAGES,
    Call,
    NeighbourPrimitive,
    RankListener,
    row_bytes,
)
from mpigossip.support.arrays import Array


class Send(NeighbourPrimitive):
    """The primitive behind `network.send`.

    Each arc has a row to send, and gets the row of the *arc back*, which is its neighbour's side of
    the same edge. Within a rank that is a copy. Along cut arcs the rows travel in messages.
    """

    name = "send"
    options = ("mixing", "directed", *OUTAGES)

    def honours(self) -> tuple[str, ...]:
        return ("directed", *OUTAGES)  # `mixing` matters only if the method reads the weights

    @cached_property
    def arcs(self) -> RoutedArcs:
        return RoutedArcs(self.topology)

    def run(self, rows: Array, where: Array | None) -> tuple[Array, Array]:
        """Returns the row that each arc got, and whether one arrived. `where` picks the senders."""
        arcs = self.arcs
        can_leave, can_come = arcs.usable(self.topology.iteration)
        leaving = both(can_leave, where)
        if leaving is None:  # every arc sends, so one route serves all such calls
            got = arcs.rows_back.take(rows)
            self._along_all_arcs.copy(row_bytes(rows), row_bytes(got))
            return got, np.ones(len(got), bool)

        # Within this rank, a row arrives if it leaves by the arc back. From another rank it arrives
        # if its link works, unless that rank's `where` holds it back.
        arrived = arcs.flags_back.take(leaving)
        arrived[arcs.cut] = True if can_come is None else can_come[arcs.cut]
        if where is not None:
            self._trade_masks(where, can_leave, arrived)
        route = self._route(leaving[arcs.cut], arrived[arcs.cut], int(np.count_nonzero(leaving)))
        # This fills in the rows from within the rank, and the route then those from other ranks.
        got = arcs.rows_back.take(rows, arrived)
        route.copy(row_bytes(rows), row_bytes(got))
        return got, arrived

    def _trade_masks(self, where: Array, can_leave: Array | None, arrived: Array) -> None:
        """Tells each peer which rows it will get, and corrects `arrived` by what the peers tell.

        A mask has a bit only for each arc that could carry a row, as both ranks know which those
        are.
        """
        outgoing, incoming = {}, {}
        for peer, arcs in self.arcs.cut_by_peer.items():
            if len(could_leave := arcs if can_leave is None else arcs[can_leave[arcs]]):
                outgoing[peer] = np.packbits(where[could_leave]).tobytes()
            if len(could_come := arcs[arrived[arcs]]):
                incoming[peer] = could_come
        if outgoing or incoming:
            masks = self.topology.exchange.trade(SCHEDULE, outgoing, incoming)
            for arcs, mask in zip(incoming.values(), masks, strict=True):
                arrived[arcs] = unpack_mask(mask, len(arcs))

    @cached_property
    def _along_all_arcs(self) -> core.RowCopy:
        return self._route(slice(None), slice(None), len(self.arcs))

    def _route(self, leaving: Array | slice, coming: Array | slice, messages: int) -> core.RowCopy:
        """Plans the traffic with other ranks.

        `leaving` and `coming` select among the cut arcs. `messages` counts all the rows that this
        rank's nodes send, for the meter's node traffic.
        """
        crossings, transport = self.arcs.crossings, self.topology.exchange.transport
        return core.RowCopy(transport, crossings[leaving], crossings[coming], messages)

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        if call.where is not None:
            # Rows of one byte make each size a count of arcs, and a mask has a bit for each.
            masks = self.between_ranks(Call(Send, 1), iterations, listener.owner)
            masks[:, SIZE] = (masks[:, SIZE] + 7) // 8
            listener.send(SCHEDULE, masks, is_trade=True)
        super().tell_ranks(listener, call, iterations)

    def repeats(self, call: Call) -> bool:
        return self.topology.outages is None

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, Array | None]:
        arcs, tried = self.arcs, self.arcs.outgoing
        if call.where is not None:
            tried = tried & unpack_mask(call.where, len(arcs))
        can_leave, _ = arcs.usable(iteration)
        works = None if can_leave is None else can_leave[tried]
        return arcs.row[tried], arcs.neighbour[tried], works


def unpack_mask(bits: bytes, count: int) -> Array:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(bool)
