"""timeline.json, in the Chrome trace format that Perfetto opens."""

import json
from pathlib import Path

import numpy as np

from mpigossip.exchange.timeline import RankTimeline
from mpigossip.problem.files import Writer, atomic
from mpigossip.results.cost import PARTS
from mpigossip.support.arrays import Array

FORMAT = 1
_NAMES = np.array(PARTS)


def timeline_table(tracks: dict[int, RankTimeline]) -> dict[str, Array]:
    """A row for each event. The seconds count from the first one's start."""
    events = np.concatenate([track.events for track in tracks.values()])
    origin = events[:, 1].min() if len(events) else 0
    return {
        "rank": np.repeat(list(tracks), [len(track.events) for track in tracks.values()]),
        "phase": _NAMES[events[:, 0].astype(int)],
        "start": events[:, 1] - origin,
        "seconds": events[:, 2] - events[:, 1],
    }


def timeline_writer(table: dict[str, Array], cut_ranks: list[int]) -> Writer:
    def write(path: Path) -> None:
        # A duration that was rounded by itself could reach into the next event.
        starts = np.round(1e9 * table["start"])
        ends = np.round(1e9 * (table["start"] + table["seconds"]))
        micro = (starts / 1e3).tolist(), ((ends - starts) / 1e3).tolist()
        names = [
            {"name": "process_name", "ph": "M", "pid": rank, "args": {"name": f"rank {rank}"}}
            for rank in np.unique(table["rank"]).tolist()
        ]
        events = [
            {"name": phase, "ph": "X", "pid": rank, "tid": 0, "ts": start, "dur": duration}
            for rank, phase, start, duration in zip(
                table["rank"].tolist(), table["phase"].tolist(), *micro, strict=True
            )
        ]
        whole = {"format": FORMAT, "cut": bool(cut_ranks), "cut_ranks": cut_ranks}
        with atomic(path) as stream:
            stream.write(json.dumps(whole | {"traceEvents": names + events}, separators=(",", ":")))

    return write


def read_timeline(path: Path) -> dict[str, Array]:
    events = [event for event in json.loads(path.read_bytes())["traceEvents"] if event["ph"] == "X"]
    rank, phase, start, duration = (
        np.array([event[key] for event in events]) for key in ("pid", "name", "ts", "dur")
    )
    return {"rank": rank, "phase": phase, "start": start / 1e6, "seconds": duration / 1e6}
