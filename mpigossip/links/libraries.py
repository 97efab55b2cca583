"""The messages that MPICH 5.0 and Open MPI 5.0 send for a collective, with default settings.

`ranks` is how many take part, and `size` the bytes of the row. Where ranks on several hosts share
a host, both libraries let one leader stand for each host. Then `ranks` counts the leaders, and
`shared` is true.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from math import inf
from typing import ClassVar, Literal, NamedTuple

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
from mpigossip.support.arrays import Array, Offsets

Kind = Literal["allreduce", "broadcast", "creation"]  # the last makes a sub-communicator
MOST_LISTED = 256  # ranks of a collective. Of more, some stand for the others.
_NO_MESSAGES = one_step(0, [], [], 0)

_chain = partial(tree_broadcast, fan_out=1)
_flat = partial(tree_broadcast, fan_out=2**31)
_radix_4 = partial(binomial_broadcast, radix=4)
_up_and_down = partial(reduce_and_broadcast, up=binomial_broadcast)
_down_by_4 = partial(_up_and_down, down=_radix_4)

# From coll_tuned_decision_fixed.c. The first key above the ranks gives a row, and in that the first
# key above the size gives the algorithm. Algorithms with the same rounds and bytes are merged, and
# so are a few narrow ranges of sizes between two alike.
_OPEN_MPI_ALLREDUCES: dict[float, dict[float, Builder]] = {
    4: {4096: recursive_doubling, 8192: ring, 2**14: recursive_doubling, 2**18: ring},
    16: {8192: recursive_doubling},
    32: {4096: recursive_doubling},
    64: {128: recursive_doubling},
    128: {2**18: recursive_doubling},
    256: {2**17: _up_and_down, 2**18: recursive_doubling},
    512: {4096: _down_by_4},
    4096: {2048: _down_by_4, 2**14: recursive_doubling},
    inf: {2048: _down_by_4, 2**15: recursive_doubling},
}
_OPEN_MPI_BROADCASTS: dict[float, dict[float, Builder]] = {
    4: {32: _chain, 256: _flat, 512: _chain, 2**17: _flat, 2**18: _chain, inf: _flat},
    8: {2048: tree_broadcast, 8192: binomial_broadcast, 2**20: _flat, inf: _chain},
    16: {64: tree_broadcast, 4096: _radix_4, 2**14: tree_broadcast, 2**15: binomial_broadcast},
    32: {4096: _radix_4, 2**20: binomial_broadcast, inf: scatter_and_doubling},
    64: {2048: binomial_broadcast, inf: _radix_4},
    128: {inf: _radix_4},
    256: {2**14: tree_broadcast, 2**15: _flat, 2**16: tree_broadcast, inf: _radix_4},
    1024: {2**14: _radix_4, 2**15: tree_broadcast, inf: _radix_4},
    2048: {2**19: _radix_4, inf: scatter_and_doubling},
    inf: {2**18: _radix_4, inf: scatter_and_doubling},
}


@dataclass(frozen=True)
class Library:
    """MPICH, from maint/tuning/coll/. Most other libraries derive from it."""

    name: ClassVar = "mpich"
    # Between hosts, the exchange cuts a longer message. In a collective it waits for a handshake.
    piece_bytes: int = 2**62

    def allreduce(self, ranks: int, size: int, shared: bool) -> Builder:
        return rabenseifner if _can_halve(ranks, size) else recursive_doubling

    def broadcast(self, ranks: int, size: int, shared: bool) -> Builder:
        if ranks < 8 or size <= 12288:
            return binomial_broadcast
        if ranks.bit_count() == 1 and size <= 2**19:
            return scatter_and_doubling
        return scatter_and_ring

    def creation(self, shared: bool) -> list[Builder]:
        """The short allreduces that make a communicator ready for use."""
        return [recursive_doubling]


@dataclass(frozen=True)
class OpenMpi(Library):
    """Its component `tuned` chooses, or `han` if hosts are shared."""

    name: ClassVar = "openmpi"
    piece_bytes: int = 64_000  # over TCP

    def allreduce(self, ranks: int, size: int, shared: bool) -> Builder:
        if shared:
            return _up_and_down
        if _can_halve(ranks, size):
            return _look_up(_OPEN_MPI_ALLREDUCES, ranks, size, rabenseifner)
        otherwise = partial(reduce_and_broadcast, up=_flat)
        return _look_up(_OPEN_MPI_ALLREDUCES, ranks, size, otherwise)

    def broadcast(self, ranks: int, size: int, shared: bool) -> Builder:
        if shared:
            return _flat if ranks <= 4 else binomial_broadcast
        return _look_up(_OPEN_MPI_BROADCASTS, ranks, size, _flat)

    def creation(self, shared: bool) -> list[Builder]:
        # Three sums agree on its id, and one more tells `han` whether hosts are shared. If they
        # are, `han` splits it four times, with five collectives or so for each.
        agreeing = [partial(reduce_and_broadcast, up=tree_broadcast)] * 3
        return [*agreeing, recursive_doubling, *([_up_and_down] * 20 if shared else [])]


def _can_halve(ranks: int, size: int) -> bool:
    """Whether the row has a number for each rank that Rabenseifner's algorithm gives a part."""
    return numbers_in(size) >= 1 << (ranks.bit_length() - 1)


def _look_up(
    table: dict[float, dict[float, Builder]], ranks: int, size: int, otherwise: Builder
) -> Builder:
    row = next(row for limit, row in table.items() if ranks < limit)
    return next((algorithm for limit, algorithm in row.items() if size < limit), otherwise)


def library_named(name: str, piece_bytes: int | None = None) -> Library:
    """`name` is a value of the option `mpi`, or what a library calls itself."""
    kind = OpenMpi if name.startswith(("openmpi", "Open MPI")) else Library
    return kind(min(piece_bytes or kind.piece_bytes, Library.piece_bytes))


class Collective(NamedTuple):
    """Its messages name a rank by its place in the collective."""

    tables: list[Offsets]  # which follow one another
    table: Offsets  # all of those
    unlisted_rounds: int  # of a ring too long to list: each takes a latency more


@lru_cache(1024)
def collective(library: Library, kind: Kind, is_leader: bytes, size: int) -> Collective:
    """`is_leader` has a byte for each rank, which is 1 if no earlier one is on its host."""
    leaders = np.flatnonzero(np.frombuffer(is_leader, bool))
    shared = 1 < len(leaders) < len(is_leader)
    if not shared:
        leaders = np.arange(len(is_leader))
    choose = library.broadcast if kind == "broadcast" else library.allreduce
    algorithm, unlisted = choose(len(leaders), size, shared), 0
    if algorithm is scatter_and_ring and len(leaders) > MOST_LISTED:
        algorithm, unlisted = scatter_and_doubling, len(leaders) - len(leaders).bit_length()
    algorithms = [*library.creation(shared), algorithm] if kind == "creation" else [algorithm]
    tables = [
        _with_handshakes(table, library.piece_bytes)
        for each in algorithms
        for table in _by_levels(each, leaders, size)
    ]
    if shared:
        followers = np.setdiff1d(np.arange(min(len(is_leader), MOST_LISTED)), leaders)
        theirs = leaders[leaders.searchsorted(followers) - 1]
        before = [] if kind == "broadcast" else [one_step(0, followers, theirs, size)]
        tables = [*before, *tables, one_step(0, theirs, followers, size)]
    return Collective(tables, joined(tables), unlisted)


def sums_table(
    library: Library, kind: Kind, sums: Offsets, members: Array, ranks_per_host: int
) -> Offsets:
    """The messages of one collective after another, from `sums` as a RankListener takes them."""
    is_leader = np.diff(members // ranks_per_host, prepend=-1) != 0
    is_leader[sums[:, 1]] = True
    leaders = is_leader.tobytes()
    tables = [
        collective(library, kind, leaders[start : start + ranks], size).table
        for _, start, ranks, size, _ in sums.tolist()
    ]
    table, its_sum = joined(tables), sums.repeat(list(map(len, tables)), axis=0)
    ends = table[:, SENDER : RECEIVER + 1]
    table[:, ITERATION], ends[:] = its_sum[:, 0], members[its_sum[:, 1:2] + ends]
    return table


def _by_levels(builder: Builder, ranks: Offsets, size: int) -> list[Offsets]:
    """Too many ranks are cut into groups. The algorithm then runs among the groups' first ranks,
    and within one group on one part of the row. That keeps its rounds and each rank's bytes.
    """
    group = 2 ** ((len(ranks) - 1) // MOST_LISTED).bit_length()
    algorithm = builder(ranks[::group])
    within = _by_levels(builder, ranks[:group], size // algorithm.parts) if group > 1 else []
    return [algorithm.table(size), *within]


def _with_handshakes(table: Offsets, longest: int) -> Offsets:
    """Before each long message, its sender asks and its receiver answers."""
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
