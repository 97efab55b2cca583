"""The messages that MPICH 5.0 and Open MPI 5.0 send for a collective, with default settings.

`ranks` is how many take part, and `size` the bytes of the row. Where ranks on several hosts share
a host, both libraries let one leader stand for each host. Then `ranks` counts the leaders, and
`shared` is true.
"""

from functools import lru_cache, partial
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from mpigossip.links.collectives import (
    Builder,
    binomial_broadcast,
    numbers_in,
    rabenseifner,
    recursive_doubling,
    reduce_and_broadcast,
    ring,
    scatter_and_doubling,
    scatter_and_ring,
    tree_broadcast,
)
from mpigossip.links.messages import ITERATION, RECEIVER, SENDER, SIZE, STEP, one_step
from mpigossip.support.arrays import Offsets

Kind = Literal["allreduce", "broadcast", "creation"]  # the last makes a sub-communicator
_MOST_LISTED = 256  # ranks of a collective. Of more, some stand for the others.
_NO_MESSAGES = one_step(0, [], [], 0)

_chain = partial(tree_broadcast, fan_out=1)
_flat = partial(tree_broadcast, fan_out=1_000_000_000)
_radix_4 = partial(binomial_broadcast, radix=4)
_up_and_down = partial(reduce_and_broadcast, up=binomial_broadcast)
_through_one = partial(reduce_and_broadcast, up=_flat)
_down_by_4 = partial(_up_and_down, down=_radix_4)

# From coll_tuned_decision_fixed.c. The first key above the ranks gives a row, and in that the first
# key above the size gives the algorithm. Algorithms with the same rounds and bytes are merged, and
# so are a few narrow ranges of sizes between two alike.
Decisions = dict[float, dict[float, Builder]]
_OPEN_MPI_ALLREDUCES: Decisions = {
    4: {4096: recursive_doubling, 8192: ring, 16384: recursive_doubling, 262144: ring},
    16: {8192: recursive_doubling},
    32: {4096: recursive_doubling},
    64: {128: recursive_doubling},
    128: {262144: recursive_doubling},
    256: {131072: _up_and_down, 262144: recursive_doubling},
    512: {4096: _down_by_4},
    4096: {2048: _down_by_4, 16384: recursive_doubling},
    inf: {2048: _down_by_4, 32768: recursive_doubling},
}
_OPEN_MPI_BROADCASTS: Decisions = {
    4: {32: _chain, 256: _flat, 512: _chain, 131072: _flat, 262144: _chain},
    8: {2048: tree_broadcast, 8192: binomial_broadcast, 1048576: _flat, inf: _chain},
    16: {64: tree_broadcast, 4096: _radix_4, 16384: tree_broadcast, 32768: binomial_broadcast},
    32: {4096: _radix_4, 1048576: binomial_broadcast, inf: scatter_and_doubling},
    64: {2048: binomial_broadcast, inf: _radix_4},
    128: {inf: _radix_4},
    256: {16384: tree_broadcast, 32768: _flat, 65536: tree_broadcast, inf: _radix_4},
    1024: {16384: _radix_4, 32768: tree_broadcast, inf: _radix_4},
    2048: {524288: _radix_4, inf: scatter_and_doubling},
    inf: {262144: _radix_4, inf: scatter_and_doubling},
}


class Library(NamedTuple):
    name: str  # mpich or openmpi
    # Between hosts, the exchange cuts a longer message. In a collective it waits for a handshake.
    piece_bytes: int


def _mpich(kind: Kind, ranks: int, size: int, shared: bool) -> list[Builder]:
    """The algorithms that MPICH runs for a collective, one after another.

    The thresholds are from its maint/tuning/coll/. Most other libraries derive from MPICH.
    """
    if kind != "broadcast":
        allreduce = rabenseifner if _can_halve(ranks, size) else recursive_doubling
        # The ranks of a new communicator first agree on its id, in one short sum.
        return [recursive_doubling, allreduce] if kind == "creation" else [allreduce]
    if ranks < 8 or size <= 12288:
        return [binomial_broadcast]
    is_power_of_two = ranks.bit_count() == 1
    return [scatter_and_doubling if is_power_of_two and size <= 524288 else scatter_and_ring]


def _open_mpi(kind: Kind, ranks: int, size: int, shared: bool) -> list[Builder]:
    """The algorithms that Open MPI runs for a collective, one after another.

    Its component `tuned` chooses them, or its component `han` if hosts are shared.
    """

    def look_up(table: Decisions, otherwise: Builder) -> Builder:
        row = table[min(limit for limit in table if ranks < limit)]
        return next((row[limit] for limit in row if size < limit), otherwise)

    if kind == "broadcast":
        of_han = _flat if ranks <= 4 else binomial_broadcast
        return [of_han if shared else look_up(_OPEN_MPI_BROADCASTS, _flat)]
    of_long_rows = rabenseifner if _can_halve(ranks, size) else _through_one
    allreduce = _up_and_down if shared else look_up(_OPEN_MPI_ALLREDUCES, of_long_rows)
    if kind == "allreduce":
        return [allreduce]
    # Three sums agree on a new communicator's id, and one more tells `han` whether hosts are
    # shared. If they are, `han` splits it four times, with five collectives or so for each.
    agreeing = [partial(reduce_and_broadcast, up=tree_broadcast)] * 3
    return [*agreeing, recursive_doubling, *[allreduce] * (21 if shared else 1)]


def _can_halve(ranks: int, size: int) -> bool:
    """Whether the row is long enough for Rabenseifner's algorithm.

    That cuts the row into as many parts as the largest power of two up to `ranks`, and each part
    needs at least one number.
    """
    return numbers_in(size).bit_length() >= ranks.bit_length()


class Collective(NamedTuple):
    """The messages of one collective. They name a rank by its place among those that take part."""

    tables: list[Offsets]  # which follow one another
    table: Offsets  # all of those
    unlisted_rounds: int  # of a ring too long to list: each takes a latency more


@lru_cache(1024)
def collective(library: Library, kind: Kind, is_leader: bytes, size: int) -> Collective:
    """The messages that the library sends for one collective on a row of `size` bytes.

    `is_leader` has a byte for each rank, which is 1 if no earlier rank is on its host. It is bytes
    and not an array, so that the cache can hash it.
    """
    leaders = np.flatnonzero(np.frombuffer(is_leader, bool))
    shared = 1 < len(leaders) < len(is_leader)
    if not shared:
        leaders = np.arange(len(is_leader))
    choose = _open_mpi if library.name == "openmpi" else _mpich
    count, unlisted = len(leaders), 0
    builders = choose(kind, count, size, shared)
    # A long ring is listed as a doubling, which moves the same bytes in fewer rounds.
    if builders == [scatter_and_ring] and count > _MOST_LISTED:
        builders, unlisted = [scatter_and_doubling], count - count.bit_length()
    tables = [
        _with_handshakes(table, library.piece_bytes)
        for builder in builders
        for table in _tables(builder, leaders, size)
    ]
    if shared:
        # The other ranks of a host send their rows to its leader first, unless this is a broadcast.
        # They get the result from it last.
        followers = np.setdiff1d(np.arange(min(len(is_leader), _MOST_LISTED)), leaders)
        their_leaders = leaders[leaders.searchsorted(followers) - 1]
        before = [] if kind == "broadcast" else [one_step(0, followers, their_leaders, size)]
        tables = [*before, *tables, one_step(0, their_leaders, followers, size)]
    return Collective(tables, joined(tables), unlisted)


def _tables(builder: Builder, ranks: Offsets, size: int) -> list[Offsets]:
    """The tables of an algorithm's messages among these ranks.

    Above _MOST_LISTED ranks, a smaller set of messages with the same rounds and bytes stands in for
    them. The ranks are cut into groups. The algorithm runs among the groups' first ranks, and then
    within one group, on one part of the row.
    """
    group = 2 ** ((len(ranks) - 1) // _MOST_LISTED).bit_length()
    algorithm = builder(ranks[::group])
    within = _tables(builder, ranks[:group], size // algorithm.parts) if group > 1 else []
    return [algorithm.table(size), *within]


def _with_handshakes(table: Offsets, longest: int) -> Offsets:
    """Adds an empty request and an empty answer before each message of over `longest` bytes."""
    asks = table[table[:, SIZE] > longest]
    asks[:, SIZE] = 0
    steps = joined([asks, asks[:, [ITERATION, STEP, RECEIVER, SENDER, SIZE]], table])
    return steps[np.argsort(steps[:, STEP], kind="stable")]


def joined(tables: list[Offsets]) -> Offsets:
    """One table of messages. Step s of the i-th of n becomes step sn + i, so no two are merged."""
    table = np.concatenate([_NO_MESSAGES, *tables])
    table[:, STEP] *= len(tables)
    table[:, STEP] += np.arange(len(tables)).repeat(list(map(len, tables)))
    return table
