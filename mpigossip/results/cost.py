"""The ranks' meters, added up on rank 0."""

from typing import Any, NamedTuple

import numpy as np
from _mpigossip import PEER_COUNTS, PHASES

from mpigossip.exchange.meter import (
    AUDITED_BYTES,
    AUDITED_MESSAGES,
    BYTES,
    CALLS,
    COLLECTIVE_MESSAGES,
    COLLECTIVES,
    LOOP,
    MESSAGES,
    MONITOR,
    PEER_BYTES,
    PEER_COLLECTIVE_BYTES,
    PEER_MESSAGES,
    SLEEP,
    Meter,
)
from mpigossip.support.arrays import Array, Floats, Summary

PARTS = (*PHASES, "compute", "sleep")  # of the loop's time
_AUDITED = [AUDITED_MESSAGES, AUDITED_BYTES]
# What a rank sent to one peer. "Undone" is what it sent in iterations that were taken back. "Wire"
# includes the messages inside collectives: as an audit measured them, or else the least possible.
_SENT = (*PEER_COUNTS, "undone_messages", "undone_bytes", "wire_messages", "wire_bytes")


class Reading(NamedTuple):
    """One rank's meters, as they travel to rank 0."""

    rank: int
    sums: dict[str, Array]  # that add up over the ranks, and over the jobs of a resumed run
    seconds: Floats  # for each of PARTS
    undone_seconds: float
    monitor_sample: Array
    peers: Array  # only those that it sent to
    sent: Array  # to each of those, in the columns of _SENT

    @classmethod
    def of(cls, rank: int, meter: Meter, undone: Meter) -> "Reading":
        """Reads a rank's meter, and the one that holds the cost of the undone iterations."""
        seconds, counts, peers = meter.seconds.copy(), meter.counts, meter.peers
        # What the phases and sleep leave of the loop is computing, so this entry becomes "compute".
        seconds[LOOP] -= seconds[:LOOP].sum() + seconds[SLEEP]
        least = counts[:, MESSAGES] + meter.wire[:, COLLECTIVE_MESSAGES], counts[:, BYTES]
        sums = {
            "counts": counts,
            # For each phase: the least messages and bytes, and then those that an audit measured.
            "wire": np.column_stack((*least, meter.wire[:, _AUDITED])),
            "unaudited_jobs": np.array(int(not meter.audited)),
            "node_traffic": meter.node_traffic,
            "gradients": meter.gradients,
            "undone_counts": undone.counts.sum(axis=0),
        }
        wire = meter.peer_wire[:, _AUDITED]
        if not meter.audited:
            wire[:, 0] = peers[:, PEER_MESSAGES] + meter.peer_wire[:, COLLECTIVE_MESSAGES]
            wire[:, 1] = peers[:, PEER_BYTES] + peers[:, PEER_COLLECTIVE_BYTES]
        sent = np.hstack((peers, undone.peers[:, :2], wire))
        used = np.flatnonzero(sent.any(axis=1))
        sample = meter.monitor_sample()
        return cls(rank, sums, seconds, undone.seconds[LOOP], sample, used, sent[used])


def add_up(readings: list[Reading], earlier: dict[str, Array]) -> dict[str, Array]:
    """The job's totals, on top of those that a checkpoint holds of `earlier` jobs."""
    seconds = np.array([reading.seconds for reading in readings])
    totals: Summary = {name: sum(each.sums[name] for each in readings) for name in readings[0].sums}
    totals |= {
        "seconds": np.array([seconds.mean(axis=0), seconds.min(axis=0), seconds.max(axis=0)]),
        "idle_seconds": _idle_seconds(readings),
        "slowest": seconds.sum(axis=1).max(),
        "undone_seconds": max(reading.undone_seconds for reading in readings),
    }
    return {name: np.asarray(total + earlier.get(name, 0)) for name, total in totals.items()}


def _idle_seconds(readings: list[Reading]) -> float:
    """Estimates how long a rank waited for the others in the monitor's calls, on average.

    The last rank to enter a call waits for nobody, so the shortest of the ranks' times is the cost
    of the call itself. The rest of their time in the monitor is waiting.
    """
    samples = [reading.monitor_sample for reading in readings]
    if not len(samples[0]) or len(set(map(len, samples))) > 1:
        return 0.0
    own = np.min(samples, axis=0).mean() * readings[0].sums["counts"][MONITOR, CALLS]
    return max(0.0, float(np.mean([reading.seconds[MONITOR] for reading in readings]) - own))


def _counts_by_phase(sums: dict[str, Array]) -> dict[str, Summary]:
    """Describes the counts. Those on the wire are the audit's only if every job was audited."""
    wire = sums["wire"][:, :2] if sums["unaudited_jobs"] else sums["wire"][:, 2:]
    return describe_counts(sums["counts"], wire)


def describe_counts(by_phase: Array, wire: Array) -> dict[str, Summary]:
    """The counts of each phase, as a result's JSON has them.

    `by_phase` is a meter's `counts`, and `wire` has a row of messages and bytes for each phase.
    "messages" is None for a phase with collectives, since the MPI library decides how many those
    send.
    """
    return {
        phase: {
            "calls": counts[CALLS],
            "messages": None if counts[COLLECTIVES] else counts[MESSAGES],
            "bytes": counts[BYTES],
            "wire_messages": messages,
            "wire_bytes": size,
        }
        for phase, counts, (messages, size) in zip(
            PHASES, by_phase.tolist(), wire.tolist(), strict=True
        )
    }


def describe_cost(totals: dict[str, Array]) -> Summary:
    """The entries of a result that come from the meter."""
    times = {
        part: {"seconds": mean, "seconds_min": least, "seconds_max": most}
        for part, (mean, least, most) in zip(PARTS, totals["seconds"].T.tolist(), strict=True)
    }
    undone = totals["undone_counts"].tolist()
    messages, size = (None if np.isnan(count) else int(count) for count in totals["node_traffic"])
    return {
        "seconds": float(totals["slowest"]),
        "cost": {phase: part | times[phase] for phase, part in _counts_by_phase(totals).items()},
        "wire": "least" if totals["unaudited_jobs"] else "measured",
        "node_traffic": {"messages": messages, "bytes": size},
        "compute": times["compute"],
        "sleep": times["sleep"],
        "idle": {"seconds": float(totals["idle_seconds"])},
        "undone": {
            "calls": undone[CALLS],
            "messages": undone[MESSAGES],
            "bytes": undone[BYTES],
            "seconds": float(totals["undone_seconds"]),
        },
    }


def describe_meter(meter: Meter) -> dict[str, Summary]:
    """One rank's own cost, by phase."""
    phases = _counts_by_phase(Reading.of(0, meter, meter).sums).items()
    return {
        name: part | {"seconds": float(meter.seconds[i])} for i, (name, part) in enumerate(phases)
    }


def rank_table(readings: list[Reading], hosts: list[str], nodes: Array) -> dict[str, list[Any]]:
    """A row for each rank and part of the loop. `hosts` and `nodes` go by rank."""
    parts = PARTS if any(reading.seconds[SLEEP] for reading in readings) else PARTS[:SLEEP]
    rows = []
    for reading in readings:
        rank, counts = reading.rank, _counts_by_phase(reading.sums)
        for part, seconds in zip(parts, reading.seconds.tolist(), strict=False):
            place = {"rank": rank, "host": hosts[rank], "nodes": int(nodes[rank]), "phase": part}
            rows.append(place | counts.get(part, {}) | {"seconds": seconds})
    names = *place, "calls", "messages", "bytes", "seconds", "wire_messages", "wire_bytes"
    return {name: [row.get(name, 0) for row in rows] for name in names}


def traffic_table(readings: list[Reading], hosts: list[str]) -> dict[str, Array]:
    """The rank-to-rank matrix, as a row for each pair that had traffic."""
    sources = np.concatenate([np.full(len(each.peers), each.rank) for each in readings])
    targets = np.concatenate([each.peers for each in readings])
    counts = zip(_SENT, np.concatenate([each.sent for each in readings]).T, strict=True)
    host = np.unique(hosts, return_inverse=True)[1]
    link = np.where(host[sources] == host[targets], "within_host", "between_hosts")
    return {"source": sources, "target": targets, "link": link, **dict(counts)}


def traffic_by_link(table: dict[str, Array]) -> Summary:
    """The totals of a `traffic_table`, within hosts and between them."""
    return {
        link: {name: int(table[name][table["link"] == link].sum()) for name in PEER_COUNTS}
        for link in ("within_host", "between_hosts")
    }


def timeline_table(tracks: dict[int, Any]) -> dict[str, Array]:
    """A row for each event in the ranks' timelines, whose seconds count from the first event."""
    phases, starts, ends = np.concatenate([track.events for track in tracks.values()]).T
    return {
        "rank": np.repeat(list(tracks), [len(track.events) for track in tracks.values()]),
        "phase": np.array(PARTS)[phases.astype(int)],
        "start": starts - starts.min(initial=np.inf),
        "seconds": ends - starts,
    }
