"""The collectives of an MPI library as steps of messages, for the clock to time."""

from functools import lru_cache

import numpy as np

from mpigossip.links import collectives
from mpigossip.support.arrays import Array, Floats, Offsets

# A larger collective keeps its rounds and its bytes, but only about so many ranks take each round.
MOST_RANKS = 256


def broadcast(ranks: int, size: int) -> Offsets:
    """Down a binomial tree. A long vector is cut into parts, so that it travels about twice."""
    rounds, steps = (ranks - 1).bit_length(), []
    for bit in range(rounds):
        stop = min(2**bit, ranks - 2**bit)
        senders = np.arange(max(0, stop - MOST_RANKS), stop)
        steps.append((senders, senders + 2**bit))
    rows, shares = _as_rows(steps, [min(1, 2 / rounds)] * rounds)
    return np.column_stack((np.zeros(len(rows), int), rows, np.ceil(shares * size).astype(int)))


def world_allreduce(ranks: int, size: int, slowness: float) -> Offsets:
    """For an idle network, on which some of a great many ranks stand for the others."""
    members = np.linspace(0, ranks - 1, min(ranks, 2 * MOST_RANKS)).round().astype(int)
    rows, shares = _allreduce(ranks, len(members), slowness)
    sizes = np.ceil(shares * size).astype(int)
    return np.column_stack((np.zeros(len(rows), int), rows[:, 0], members[rows[:, 1:]], sizes))


def allreduces(sums: Offsets, members: Array, slowness: float) -> Offsets:
    """One after the other. `sums` and `members` are as a RankListener takes them."""
    iterations, starts, counts, sizes, _ = sums.T
    distinct, kind = np.unique(counts, return_inverse=True)
    patterns = [_allreduce(count, count, slowness) for count in distinct.tolist()]
    rows, shares = map(np.concatenate, zip(*patterns, strict=True))
    lengths = np.array([len(shares) for _, shares in patterns])
    which = np.repeat(np.arange(len(sums)), lengths[kind])
    # Each sum's last message is the last of its pattern.
    chosen = np.arange(len(which)) + (lengths.cumsum()[kind] - lengths[kind].cumsum())[which]
    steps = which * (rows[:, 0].max() + 1) + rows[chosen, 0]
    ends = members[starts[which, None] + rows[chosen, 1:]]
    sizes = np.ceil(shares[chosen] * sizes[which]).astype(int)
    return np.column_stack((iterations[which], steps, ends, sizes))


@lru_cache(MOST_RANKS)
def _allreduce(ranks: int, present: int, slowness: float) -> tuple[Offsets, Floats]:
    """Recursive doubling. `slowness` is the calibrated number of rounds for each doubling."""
    doublings, folds = ranks.bit_length() - 1, 2 * (ranks.bit_count() > 1)
    rounds = max(doublings + folds, round(slowness * doublings) if ranks > 2 else 0)
    # A long vector is halved at each doubling and gathered again, which moves this much of it.
    moved = min(doublings, 2 - 2 ** (1 - doublings))
    if ranks <= 2 * MOST_RANKS:
        first, *swaps, last = _doubling_steps(np.arange(ranks))
        idle = rounds - doublings - folds
        shares = [1, *[moved / doublings] * doublings, *[0] * idle, 1]
        return _as_rows([first, *swaps, *swaps[-1:] * idle, last], shares)
    leaders = np.arange(MOST_RANKS) * present // MOST_RANKS
    others = np.setdiff1d(np.arange(present), leaders, assume_unique=True)
    theirs, swaps = leaders[leaders.searchsorted(others) - 1], _doubling_steps(leaders)
    swaps = (swaps[1:-1] * rounds)[: rounds - 2]
    shares = [0, *[(moved + folds) / len(swaps)] * len(swaps), 0]
    return _as_rows([(others, theirs), *swaps, (theirs, others)], shares)


def _doubling_steps(ranks: Offsets) -> list[tuple[Offsets, Offsets]]:
    steps, senders, receivers = collectives.recursive_doubling(ranks).messages[:, :3].T
    count = len(ranks).bit_length() + 1
    return [(senders[steps == step], receivers[steps == step]) for step in range(count)]


def _as_rows(steps: list[tuple[Offsets, Offsets]], shares: list[float]) -> tuple[Offsets, Floats]:
    """The step, the sender and the receiver of each message, and its share of the vector."""
    step = np.repeat(np.arange(len(steps)), [len(senders) for senders, _ in steps])
    senders, receivers = map(np.concatenate, zip(*steps, strict=True))
    return np.column_stack((step, senders, receivers)), np.array(shares, float)[step]
