"""The observers that keep a run's history: its trace, its timeline and its lines of progress."""

import math
import zlib
from typing import Any

import numpy as np

from mpigossip.engine.progress import FIRST_SECONDS, ProgressLines, format_duration
from mpigossip.engine.run import Observer, Run, Window
from mpigossip.exchange.world import World
from mpigossip.support.arrays import Floats, Offsets, Summary

COLUMNS = ("iteration", "relative_error", "dual_objective", "seconds", "bytes", "node_bytes")
ITERATION, ERROR, DUAL_OBJECTIVE, SECONDS, BYTES, NODE_BYTES = range(len(COLUMNS))
MOST_ROWS = 20_000
_BLOCK_BYTES = 1024


def stride_at(iteration: int) -> int:
    """A run of this length keeps every so many iterations in its trace: a power of two."""
    return 1 << (iteration // (MOST_ROWS + 1)).bit_length()


class Trace(Observer):
    """Keeps a row of COLUMNS for some of the iterations, and for the last.

    Each rank notes only the bytes of its own nodes, so that the loop need not send them. They are
    added up in `save`.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        rows = np.zeros((1, len(COLUMNS)))
        if run.resumed_at is not None:
            rows = np.array(run.world.share(run.resumed and run.resumed.trace))
            if not run.world.is_root:
                rows[:, NODE_BYTES] = 0
        self._last = rows[-1]  # the row of the latest iteration, whether or not it is kept
        self._before = rows[-1].copy()  # where this job began, as its meter starts from 0
        # With an objective, the trace has only the iterations at which its curves are known.
        self._follows_copies = "objective" in run.job.inputs
        self._blocks, self._stride = [rows], 1

    def after_window(self, window: Window) -> None:
        run, before, last = self.run, self._before, self._last
        count = len(window.iterations)
        if not count:
            last[ERROR] = run.error
            last[NODE_BYTES] += run.meter.node_traffic[1]  # the bytes of the method's `start`
            return
        places = np.append(self._places_to_keep(window), count - 1)
        # Seconds and bytes are known only at a window's end, so they are spread evenly over it.
        rise = np.zeros(len(COLUMNS))
        rise[SECONDS] = window.seconds
        rise[BYTES] = before[BYTES] + window.bytes_sent - last[BYTES]
        rows = last + np.outer((places + 1) / count, rise)
        rows[:, ITERATION] = window.iterations.start + 1 + places
        rows[:, ERROR] = run.monitor.relative(window.sums[0, places])
        rows[:, NODE_BYTES] = before[NODE_BYTES] + window.node_bytes[places]
        if run.spec.dual:
            rows[:, DUAL_OBJECTIVE] += np.cumsum(window.sums[1])[places]
        self._last = rows[-1]
        if len(rows) > 1:
            self._blocks.append(rows[:-1])

    def _places_to_keep(self, window: Window) -> Offsets:
        """Which places of the window get a row. If the stride has grown, it thins the old rows."""
        first = window.iterations.start + 1  # the iterations that are done after place 0
        if self._follows_copies:
            return np.array([copy.iteration - first for copy in window.copies], int)
        if (stride := stride_at(window.iterations.stop)) != self._stride:
            rows = np.concatenate(self._blocks)
            self._blocks = [rows[rows[:, ITERATION] % stride == 0]]
            self._stride = stride
        return np.arange(-first % stride, len(window.iterations), stride)

    def save(self) -> Summary:
        """Collective. On rank 0, the rows that it returns have the bytes of all the nodes."""
        rows, world = np.concatenate(self._blocks), self.run.world
        rows = np.vstack((rows[rows[:, ITERATION] < self._last[ITERATION]], self._last))
        mine: Any = None if world.is_root else _pack(rows[:, NODE_BYTES])
        for packed in world.collect(mine)[1:]:
            rows[:, NODE_BYTES] += _unpack(*packed)
        return {"trace": rows, "trace_stride": self._stride}

    def finish(self, world: World) -> None:
        self.run.trace = dict(zip(COLUMNS, self.save()["trace"].T, strict=True))


def _pack(counts: Floats) -> tuple[int, str, bytes]:
    """Compresses a rising column of counts, for its way to rank 0.

    An outside audit of the traffic subtracts that of a run with no iterations. So what is sent
    after the loop should hardly depend on how long the run was, and it is padded to whole blocks.

    Returns:
        The common divisor of the rises, the dtype of the quotients, and those compressed.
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


class Timeline(Observer):
    """Has the meter note when each of its calls began and ended."""

    def __init__(self, run: Run) -> None:
        from mpigossip.exchange.tracing import Recorder

        super().__init__(run)
        self._recorder = Recorder(run.world, run.meter)

    def finish(self, world: World) -> None:
        if tracks := dict(world.collect((self.run.world.rank, self._recorder.track()))):
            from mpigossip.results.cost import timeline_table

            self.run.tables["timeline"] = timeline_table(tracks)
            self.run.summary["timeline_cut_ranks"] = [rank for rank in tracks if tracks[rank].cut]


class Progress(Observer):
    """Now and then it prints the error, and the time left. Only rank 0 has this one."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._lines = ProgressLines()
        self._earlier = 0.0, run.iteration, 1.0  # the seconds, iteration and error at the last line

    def after_window(self, window: Window) -> None:
        run, lines = self.run, self._lines
        seconds = lines.seconds()
        now = seconds, run.iteration, run.error
        if lines.is_due():
            left = self._seconds_left(*now)
            outlook = (
                f"about {format_duration(left)} left" if left < math.inf else "time left unknown"
            )
            lines.tell(f"iteration {run.iteration:,}, error {run.error:.3g}", f", {outlook}")
        elif seconds > FIRST_SECONDS / 2:
            # The error falls fastest at first, so the first line goes by its later half alone.
            return
        self._earlier = now

    def _seconds_left(self, now: float, iteration: int, error: float) -> float:
        """The time to the run's end, if it goes on as it has since the last line."""
        then, iteration_then, error_then = self._earlier
        settings = self.run.settings
        last = settings.iterations or settings.max_iterations or math.inf
        # A period is the time since the last line.
        periods = (last - iteration) / max(1, iteration - iteration_then)
        if settings.iterations is None and 0 < error < error_then:
            to_fall = max(0, math.log(error) - math.log(settings.tol))
            periods = min(periods, to_fall / math.log(error_then / error))
        return periods * (now - then)
