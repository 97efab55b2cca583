"""The history of a run, thinned as it grows so that its size is bounded."""

import zlib

import numpy as np

from mpigossip.exchange.world import World
from mpigossip.support.arrays import Floats, Offsets

COLUMNS = ("iteration", "relative_error", "dual_objective", "seconds", "bytes", "node_bytes")
ITERATION, ERROR, DUAL_OBJECTIVE, SECONDS, BYTES, NODE_BYTES = range(len(COLUMNS))
MOST_ROWS = 20_000
_BLOCK_BYTES = 1024


class Trace:
    """Keeps the last iteration, and those that are a multiple of `stride` or else are in `only`.

    Every rank has one, with the bytes of its own nodes, so that no message need carry them.
    """

    def __init__(
        self, rows: Floats, stride: int, only: Offsets | None, has_node_bytes: bool = True
    ) -> None:
        """One rank alone must take over the node bytes of the `rows` of an earlier job."""
        self.stride, self._only = stride, only
        rows = rows if has_node_bytes else np.where(np.arange(len(COLUMNS)) == NODE_BYTES, 0, rows)
        self._last, self._before = rows[-1], rows[-1].copy()  # the end of any earlier job
        self._kept = np.empty((MOST_ROWS + 1, len(COLUMNS)))
        regular = rows[rows[:, ITERATION] % stride == 0]
        self._count = len(regular)
        self._kept[: self._count] = regular

    @classmethod
    def begin(cls, error: float, node_bytes: int, only: Offsets | None) -> "Trace":
        """`node_bytes` are those of the method's `start`."""
        first_row = np.zeros((1, len(COLUMNS)))
        first_row[0, [ERROR, NODE_BYTES]] = error, node_bytes
        trace = cls(first_row, 1, only)
        trace._before[NODE_BYTES] = 0  # the meter still holds them
        return trace

    def next_kept(self, iterations: Offsets) -> Offsets:
        """Numbers the rows: for each iteration, the first row that is kept at it or after it."""
        if self._only is not None:
            return np.searchsorted(self._only, iterations)
        return -(-iterations // self.stride)

    def wanted(self, window: range) -> Offsets:
        """The places in the window of the iterations to keep, and then of its last one."""
        first, count = window.start, len(window)
        if self._only is not None:
            low, high = np.searchsorted(self._only, (first, window.stop), side="right")
            return np.append(self._only[low:high] - first - 1, count - 1)
        while window.stop // self.stride > MOST_ROWS:
            self.stride *= 2
            thinned = self._kept[: self._count : 2].copy()
            self._count = len(thinned)
            self._kept[: self._count] = thinned
        return np.append(np.arange((-first - 1) % self.stride, count, self.stride), count - 1)

    def extend(
        self,
        window: range,
        places: Offsets,
        errors: Floats,
        rises: Floats | int,
        seconds: float,
        bytes_sent: float,
        node_bytes: Offsets,
    ) -> None:
        """`errors` and the `rises` of the dual objective are those at the `wanted` places.

        The window took `seconds`. Both kinds of bytes count from this job's start.
        """
        last, before = self._last, self._before
        # Seconds and bytes are known at a window's end, and are spread evenly over it.
        rise = np.array([len(window), 0, 0, seconds, before[BYTES] + bytes_sent - last[BYTES], 0])
        rows = last + np.outer((places + 1) / len(window), rise)
        rows[:, ITERATION], rows[:, ERROR] = window.start + 1 + places, errors
        rows[:, DUAL_OBJECTIVE] += rises
        rows[:, NODE_BYTES] = before[NODE_BYTES] + node_bytes[places]
        self._last = rows[-1]
        self._kept[self._count : self._count + len(rows) - 1] = rows[:-1]
        self._count += len(rows) - 1

    def added_up(self, world: World) -> Floats:
        """Collective. On rank 0, the rows with the bytes of all the nodes."""
        kept = self._kept[: self._count]
        has_last = kept[-1, ITERATION] == self._last[ITERATION]
        rows = kept.copy() if has_last else np.vstack((kept, self._last))
        for packed in world.collect(None if world.is_root else _pack(rows[:, NODE_BYTES])):
            rows[:, NODE_BYTES] += _unpack(*packed) if packed else 0
        return rows


def _pack(counts: Floats) -> tuple[int, str, bytes]:
    """A few bits a row, in whole blocks. An outside audit takes off the traffic of a run with no
    iterations, so what is sent after the loop should hardly depend on its length.
    """
    rises = np.diff(counts.astype(np.int64), prepend=0)
    unit = int(np.gcd.reduce(rises)) or 1
    steps = (rises // unit).astype(np.min_scalar_type(rises.max() // unit))
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    data = packer.compress(steps.tobytes()) + packer.flush()
    return unit, steps.dtype.str, data + bytes(-len(data) % _BLOCK_BYTES)


def _unpack(unit: int, dtype: str, data: bytes) -> Offsets:
    steps = np.frombuffer(zlib.decompressobj().decompress(data), dtype)
    return unit * np.cumsum(steps, dtype=np.int64)


def with_dual_objective(rows: Floats, initial_error: float) -> Floats:
    """Fills that column in, for flows whose objective falls short by half the squared error."""
    objective = initial_error**2 * (1 - rows[:, ERROR] ** 2) / 2
    return np.insert(rows, DUAL_OBJECTIVE, objective * (rows[:, ITERATION] > 0), axis=1)
