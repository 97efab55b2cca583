"""`send`: a row of its own along each arc."""

from __future__ import annotations

from functools import cached_property

import _mpigossip as core
import numpy as np

from mpigossip.exchange.meter import SCHEDULE
from mpigossip.links.messages import SIZE
from mpigossip.network.arcs import Arcs, ArcTable
from mpigossip.network.primitives.base import (
    OUTAGES,
    Call,
    NeighbourPrimitive,
    RankListener,
    row_bytes,
)
from mpigossip.support.arrays import Array


class Send(NeighbourPrimitive):
    name = "send"
    options = ("mixing", "directed", *OUTAGES)

    def honours(self) -> tuple[str, ...]:
        return ("directed", *OUTAGES)  # `mixing` matters only if the method reads the weights

    @cached_property
    def table(self) -> ArcTable:
        return ArcTable(self.layout, self._neighbours)

    @cached_property
    def arcs(self) -> Arcs:
        return Arcs(self.table, self.topology)

    def _working(self, iteration: int) -> Array | None:
        """The arcs whose link works. None stands for all."""
        outages = self.topology.outages
        return None if outages is None else outages.up(iteration)[self.table.edge_rows]

    def run(self, rows: Array, where: Array | None) -> tuple[Array, Array]:
        table, iteration = self.table, self.topology.iteration
        working = self._working(iteration)
        usable = _both(working, table.outgoing)
        if (leaving := _both(usable, where)) is None:
            got = table.rows_back.take(rows)
            self._along_all_arcs.copy(row_bytes(rows), row_bytes(got))
            return got, np.ones(len(got), bool)

        arrived = table.flags_back.take(leaving)
        expected = _both(working, table.incoming)
        arrived[table.cut] = True if expected is None else expected[table.cut]
        if where is not None:
            self._trade_masks(where, usable, arrived)
        route = self._route(leaving[table.cut], arrived[table.cut], int(np.count_nonzero(leaving)))
        got = table.rows_back.take(rows, arrived)
        route.copy(row_bytes(rows), row_bytes(got))
        return got, arrived

    def _trade_masks(self, where: Array, usable: Array | None, arrived: Array) -> None:
        """Tells each peer which of the rows that could come to it do so, with a bit for each."""
        outgoing, incoming = {}, {}
        for peer, arcs in self.table.cut_by_peer.items():
            if len(could_leave := arcs if usable is None else arcs[usable[arcs]]):
                outgoing[peer] = np.packbits(where[could_leave]).tobytes()
            if len(could_come := arcs[arrived[arcs]]):
                incoming[peer] = could_come
        if outgoing or incoming:
            masks = self.topology.exchange.trade(SCHEDULE, outgoing, incoming)
            for arcs, mask in zip(incoming.values(), masks, strict=True):
                arrived[arcs] = unpack_mask(mask, len(arcs))

    @cached_property
    def _along_all_arcs(self) -> core.RowCopy:
        return self._route(slice(None), slice(None), len(self.table))

    def _route(self, leaving: Array | slice, coming: Array | slice, messages: int) -> core.RowCopy:
        crossings, transport = self.table.crossings, self.topology.exchange.transport
        return core.RowCopy(transport, crossings[leaving], crossings[coming], messages)

    def tell_ranks(self, listener: RankListener, call: Call, iterations: range) -> None:
        if call.where is not None:
            masks = self.between_ranks(Call(Send, 1), iterations, listener.owner)
            masks[:, SIZE] = (masks[:, SIZE] + 7) // 8
            listener.send(SCHEDULE, masks, is_trade=True)
        super().tell_ranks(listener, call, iterations)

    def repeats(self, call: Call) -> bool:
        return self.topology.outages is None

    def pairs(self, call: Call, iteration: int) -> tuple[Array, Array, Array | None]:
        table = self.table
        where = None if call.where is None else unpack_mask(call.where, len(table))
        leaving, working = _both(table.outgoing, where), self._working(iteration)
        chosen = slice(None) if leaving is None else leaving
        works = None if working is None else working[chosen]
        return table.rows[chosen], table.neighbours[chosen], works


def unpack_mask(bits: bytes, count: int) -> Array:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(bool)


def _both(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first & second
