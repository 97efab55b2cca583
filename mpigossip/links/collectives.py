"""The textbook algorithms of an allreduce and of a broadcast, as steps of messages.

An algorithm cuts the row into equal parts. Each message carries a run of those parts, which its
receiver adds to its own, or keeps if they are complete. A broadcast begins at the first node.

The link model takes the quickest of these, and a forecast the one that the MPI library would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.support.arrays import Offsets

NUMBER_BYTES = 8  # no message carries a fraction of a number


class Algorithm(NamedTuple):
    """The messages of one collective, on a row that is cut into so many equal `parts`."""

    parts: int
    # A row for each message: its step, sender and receiver, its first part, and the part after its
    # last. A run of parts may wrap round the end of the row.
    messages: Offsets

    def table(self, size: int) -> Offsets:
        """The table of links/messages.py, in iteration 0, for a row of `size` bytes."""
        messages = self.messages[np.argsort(self.messages[:, 0], kind="stable")]
        numbers = numbers_in(size)
        # Where each message begins and ends in the row, counted in whole numbers of the row.
        bounds = messages[:, 3:] * numbers // self.parts
        sizes = np.diff(np.rint(bounds * (size / numbers))).astype(np.int64)
        table = np.hstack((np.zeros_like(sizes), messages[:, :3], sizes))
        travels = (sizes[:, 0] > 0) & (messages[:, 1] != messages[:, 2])
        return table.compress(travels, axis=0)


Builder = Callable[[Offsets], Algorithm]  # it takes the nodes, in their order


def numbers_in(size: int) -> int:
    """How many numbers a row of `size` bytes has, and so the most parts that it can fill."""
    return max(1, size // NUMBER_BYTES)


def _messages(
    step: ArrayLike, sender: ArrayLike, receiver: ArrayLike, first: ArrayLike, count: ArrayLike = 1
) -> Offsets:
    """Rows for `Algorithm.messages`, each of which carries `count` parts from the `first` on.

    The arguments are broadcast against each other, as numpy does.
    """
    columns = np.broadcast_arrays(step, sender, receiver, first, np.add(first, count))
    return np.stack(columns, axis=-1, dtype=np.int64).reshape(-1, 5)


def _and_back(steps: list[Offsets]) -> Offsets:
    """These steps make the sums. The same steps in reverse then spread them."""
    there = np.concatenate(steps)
    back = there[:, [0, 2, 1, 3, 4]]  # with senders and receivers swapped
    back[:, 0] = 2 * there[:, 0].max() + 1 - there[:, 0]
    return np.concatenate((there, back))


def _fold(nodes: Offsets) -> tuple[Offsets, Offsets, Offsets]:
    """Nodes beyond a power of two hand their rows to a partner first, and are told last.

    Returns those nodes, their partners, and the power of two of nodes that do the rest.
    """
    paired = 2 * (len(nodes) - 2 ** (len(nodes).bit_length() - 1))
    spare, partners = nodes[:paired:2], nodes[1:paired:2]
    return spare, partners, np.concatenate((partners, nodes[paired:]))


def recursive_doubling(nodes: Offsets) -> Algorithm:
    """Nodes swap whole rows with those 1, 2, 4, … places away."""
    spare, partners, active = _fold(nodes)
    bits = np.arange(len(nodes).bit_length() - 1)[:, None]
    swaps = _messages(1 + bits, active, active[np.arange(len(active)) ^ 2**bits], 0)
    folded = _messages(0, spare, partners, 0)
    told = _messages(1 + len(bits), partners, spare, 0)
    return Algorithm(1, np.concatenate((folded, swaps, told)))


def rabenseifner(nodes: Offsets) -> Algorithm:
    """As recursive doubling, but a node gives away half of what it has left at each swap."""
    spare, partners, active = _fold(nodes)
    places, parts = np.arange(len(active)), len(active)
    steps = [_messages(0, spare, partners, 0, parts)]
    kept = np.zeros(parts, int)  # the first part of those that each node is still summing
    for bit in range(parts.bit_length() - 1):
        half, others = parts >> (bit + 1), places ^ 2**bit
        kept = kept + half * (places > others)
        steps.append(_messages(1 + bit, active, active[others], kept[others], half))
    return Algorithm(parts, _and_back(steps))


def circular_halving(nodes: Offsets) -> Algorithm:
    """Rabenseifner's bytes on any number of nodes: they pass the halves on round a circle."""
    places, held = np.arange(len(nodes)), len(nodes)
    steps: list[Offsets] = []
    while held > 1:
        kept = (held + 1) // 2
        ahead = np.roll(nodes, -kept)
        steps.append(_messages(len(steps), nodes, ahead, places + kept, held - kept))
        held = kept
    return Algorithm(len(nodes), _and_back(steps))


def ring(nodes: Offsets) -> Algorithm:
    """Each part goes round once to be summed, and once more to be spread."""
    count = len(nodes)
    steps = np.arange(2 * count - 2)[:, None]
    parts = (np.arange(count) - steps) % count
    return Algorithm(count, _messages(steps, nodes, np.roll(nodes, -1), parts))


def direct(nodes: Offsets) -> Algorithm:
    """Each node sends its row to all the others."""
    return Algorithm(1, _messages(0, nodes[:, None], nodes, 0))


def direct_reduce_scatter(nodes: Offsets) -> Algorithm:
    """Each node is sent one part by all the others, and sends them its sum."""
    scattered = _messages(0, nodes[:, None], nodes, np.arange(len(nodes)))
    return Algorithm(len(nodes), _and_back([scattered]))


def tree(parents: Offsets, depths: Offsets, pieces: int = 1, overlap: bool = False) -> Algorithm:
    """Sums go up and the total comes down, in `pieces` that follow each other.

    With `overlap`, the first pieces come down while the last still go up. That uses both
    directions of the links at once, but a node then waits for a latency in every step.
    """
    children = np.flatnonzero(depths)
    height, piece = depths.max(), np.arange(pieces)[:, None]
    first_down = height if overlap else height + pieces - 1
    up = _messages(height - depths[children] + piece, children, parents[children], piece)
    down = _messages(first_down + depths[children] - 1 + piece, parents[children], children, piece)
    return Algorithm(pieces, np.concatenate((up, down)))


def reduce_and_broadcast(nodes: Offsets, up: Builder, down: Builder | None = None) -> Algorithm:
    """The sum goes backwards through the broadcast `up`, and is then broadcast by it, or `down`."""
    reduction = up(nodes).messages[:, [0, 2, 1, 3, 4]]  # with senders and receivers swapped
    reduction[:, 0] = -1 - reduction[:, 0]  # in reverse order, and all before step 0
    return Algorithm(1, np.concatenate((reduction, (down or up)(nodes).messages)))


def tree_broadcast(nodes: Offsets, fan_out: int = 2) -> Algorithm:
    """Each node sends the row to its `fan_out` children at once. With one each, it is a chain."""
    parents = np.arange(len(nodes) - 1) // fan_out
    return Algorithm(1, _messages(parents, nodes[parents], nodes[1:], 0))


def binomial_broadcast(nodes: Offsets, radix: int = 2) -> Algorithm:
    """Each step multiplies the nodes that have the row by `radix`. The farthest get it first."""
    places, steps, stride = np.arange(len(nodes)), [], 1
    while stride < len(nodes):
        parents = places - places % (stride * radix)
        is_child = (places % stride == 0) & (places != parents)
        steps.append(_messages(len(nodes) - stride, nodes[parents], nodes, 0)[is_child])
        stride *= radix
    return Algorithm(1, np.concatenate(steps))


def _scatter(nodes: Offsets) -> Offsets:
    """Leaves part i at the i-th node, by a binomial tree. Its steps come before step 0."""
    children = np.arange(1, len(nodes))
    strides = children & -children  # the lowest bit
    counts = np.minimum(strides, len(nodes) - children)
    return _messages(-strides, nodes[children - strides], nodes[children], children, counts)


def scatter_and_ring(nodes: Offsets) -> Algorithm:
    """A broadcast in which each node is sent one part, and the parts then go round a ring."""
    count = len(nodes)
    steps = np.arange(count - 1)[:, None]
    round_trip = _messages(steps, nodes, np.roll(nodes, -1), (np.arange(count) - steps) % count)
    return Algorithm(count, np.concatenate((_scatter(nodes), round_trip)))


def scatter_and_doubling(nodes: Offsets) -> Algorithm:
    """A broadcast in which each node is sent one part, and each step doubles the parts it has."""
    messages = circular_halving(nodes).messages
    second_half = messages[len(messages) // 2 :]
    return Algorithm(len(nodes), np.concatenate((_scatter(nodes), second_half)))
