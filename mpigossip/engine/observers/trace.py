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
    """The trace of a run of this length keeps the multiples of this, and so stays short."""
    return 1 << (iteration // (MOST_ROWS + 1)).bit_length()


class Trace(Observer):
    """Each rank notes the bytes of its own nodes, so that the loop need not send them."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        rows = np.zeros((1, len(COLUMNS)))
        if run.resumed_at is not None:
            rows = np.array(run.world.share(run.resumed and run.resumed.trace))
            if not run.world.is_root:
                rows[:, NODE_BYTES] = 0
        self._last, self._before = rows[-1], rows[-1].copy()  # the end of any earlier job
        # With an objective, the trace has only the iterations at which its curves are known.
        self._follows_copies = "objective" in run.job.inputs
        self._blocks, self._stride = [rows], 1

    def after_window(self, window: Window) -> None:
        run, iterations, before, last = self.run, window.iterations, self._before, self._last
        first, count = iterations.start, len(iterations)
        if not count:
            last[ERROR] = run.error
            last[NODE_BYTES] += run.meter.node_traffic[1]  # those of the method's `start`
            return
        if self._follows_copies:
            kept = np.array([copy.iteration for copy in window.copies], int) - first - 1
        else:
            if (stride := stride_at(iterations.stop)) != self._stride:
                rows = np.concatenate(self._blocks)
                self._stride, self._blocks = stride, [rows[rows[:, ITERATION] % stride == 0]]
            kept = np.arange((-first - 1) % stride, count, stride)
        places = np.append(kept, count - 1)
        # Seconds and bytes are known at a window's end, and are spread evenly over it.
        rise = np.array(
            [0, 0, 0, window.seconds, before[BYTES] + window.bytes_sent - last[BYTES], 0]
        )
        rows = last + np.outer((places + 1) / count, rise)
        rows[:, ITERATION] = first + 1 + places
        rows[:, ERROR] = run.monitor.relative(window.sums[0, places])
        rows[:, NODE_BYTES] = before[NODE_BYTES] + window.node_bytes[places]
        if len(window.sums) > 1:
            rows[:, DUAL_OBJECTIVE] += np.cumsum(window.sums[1])[places]
        self._last = rows[-1]
        if len(kept):
            self._blocks.append(rows[:-1])

    def save(self) -> Summary:
        """On rank 0, the rows have the bytes of all the nodes."""
        rows, world = np.concatenate(self._blocks), self.run.world
        rows = np.vstack((rows[rows[:, ITERATION] < self._last[ITERATION]], self._last))
        mine: Any = None if world.is_root else _pack(rows[:, NODE_BYTES])
        for packed in world.collect(mine)[1:]:
            rows[:, NODE_BYTES] += _unpack(*packed)
        return {"trace": rows, "trace_stride": self._stride}

    def finish(self, world: World) -> None:
        self.run.trace = dict(zip(COLUMNS, self.save()["trace"].T, strict=True))


def _pack(counts: Floats) -> tuple[int, str, bytes]:
    """Compresses a rising column, and pads it to whole blocks.

    An outside audit subtracts the traffic of a run with no iterations. So what is sent after the
    loop should hardly depend on how long the run was.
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
        now = lines.seconds(), run.iteration, run.error
        if lines.is_due():
            left = self._seconds_left(*now)
            outlook = (
                f"about {format_duration(left)} left" if left < math.inf else "time left unknown"
            )
            lines.tell(f"iteration {run.iteration:,}, error {run.error:.3g}", f", {outlook}")
        elif now[0] > FIRST_SECONDS / 2:  # the error falls fastest before that, which is no guide
            return
        self._earlier = now

    def _seconds_left(self, now: float, iteration: int, error: float) -> float:
        (then, iteration_then, error_then), settings = self._earlier, self.run.settings
        last = settings.iterations or settings.max_iterations or math.inf
        periods = (last - iteration) / max(1, iteration - iteration_then)
        if settings.iterations is None and 0 < error < error_then:
            to_fall = max(0, math.log(error) - math.log(settings.tol))
            periods = min(periods, to_fall / math.log(error_then / error))
        return periods * (now - then)
