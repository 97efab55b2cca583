"""The ranks' meters, added up on rank 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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
from mpigossip.support.arrays import Array, Floats

if TYPE_CHECKING:
    from mpigossip.results.summary import CostSummary, Figures

PARTS = (*PHASES, "compute", "sleep")


@dataclass(frozen=True, eq=False)
class Reading:
    """One rank's meters as they travel: of its peers, only those that it sent to."""

    rank: int
    counts: Array
    wire: Array  # for each phase: the least messages and bytes, and then the measured ones
    audited: bool
    node_traffic: Array
    gradients: Array
    seconds: Floats  # for each of PARTS
    monitor_sample: Array
    undone_counts: Array
    undone_seconds: float
    peers: Array
    sent: Array  # to each of those, in the columns of _SENT

    @classmethod
    def of(cls, rank: int, meter: Meter, undone: Meter) -> Reading:
        seconds = meter.seconds.copy()
        seconds[LOOP] -= seconds[:LOOP].sum() + seconds[SLEEP]
        least = (
            meter.peers[:, PEER_MESSAGES] + meter.peer_wire[:, COLLECTIVE_MESSAGES],
            meter.peers[:, PEER_BYTES] + meter.peers[:, PEER_COLLECTIVE_BYTES],
        )
        wire = meter.peer_wire[:, _MEASURED] if meter.audited else np.column_stack(least)
        sent = np.hstack((meter.peers, undone.peers[:, :2], wire))
        peers = np.flatnonzero(sent.any(axis=1))
        return cls(
            rank,
            meter.counts,
            np.hstack((_least_wire(meter), meter.wire[:, _MEASURED])),
            meter.audited,
            meter.node_traffic,
            meter.gradients,
            seconds,
            meter.monitor_sample(),
            undone.counts,
            undone.seconds[LOOP],
            peers,
            sent[peers],
        )


_MEASURED = [AUDITED_MESSAGES, AUDITED_BYTES]
_WIRE = ("wire_messages", "wire_bytes")
_SENT = (*PEER_COUNTS, "undone_messages", "undone_bytes", *_WIRE)


def _least_wire(meter: Meter) -> Array:
    messages = meter.counts[:, MESSAGES] + meter.wire[:, COLLECTIVE_MESSAGES]
    return np.column_stack((messages, meter.counts[:, BYTES]))


def _idle_seconds(readings: list[Reading]) -> float:
    """The ranks' mean wait in the monitor. The last to enter a call waits for nobody."""
    samples = [reading.monitor_sample for reading in readings]
    if not len(samples[0]) or len(set(map(len, samples))) > 1:
        return 0.0
    own = np.min(samples, axis=0).mean() * readings[0].counts[MONITOR, CALLS]
    return max(0.0, float(np.mean([reading.seconds[MONITOR] for reading in readings]) - own))


def add_up(readings: list[Reading], carried: dict[str, Array] | None = None) -> dict[str, Array]:
    """The job's totals, on top of those that a checkpoint carried from earlier jobs."""
    seconds = np.array([reading.seconds for reading in readings])
    totals: dict[str, Any] = {
        name: np.sum([getattr(reading, name) for reading in readings], axis=0)
        for name in ("counts", "wire", "node_traffic", "gradients")
    } | {
        "unaudited_jobs": np.array(int(not readings[0].audited)),
        "seconds": np.array([seconds.mean(axis=0), seconds.min(axis=0), seconds.max(axis=0)]),
        "idle_seconds": _idle_seconds(readings),
        "slowest": seconds.sum(axis=1).max(),
        "undone_counts": np.sum([reading.undone_counts for reading in readings], axis=(0, 1)),
        "undone_seconds": np.max([reading.undone_seconds for reading in readings]),
    }
    return {name: total + (carried or {}).get(name, 0) for name, total in totals.items()}


def totals_from_format_1(stored: dict[str, Array]) -> dict[str, Array]:
    """Those jobs counted nothing inside collectives, and no traffic between nodes."""
    least = stored["counts"][:, [MESSAGES, BYTES]]
    return stored | {
        "wire": np.hstack((least, 0 * least)),
        "unaudited_jobs": np.array(1),
        "node_traffic": np.full(2, np.nan),
        "seconds": np.pad(stored["seconds"], ((0, 0), (0, 1))),
    }


def describe_counts(row: Array) -> Figures:
    return {
        "calls": int(row[CALLS]),
        "messages": None if row[COLLECTIVES] else int(row[MESSAGES]),
        "bytes": int(row[BYTES]),
    }


def describe_wire(row: Array) -> Figures:
    return {"wire_messages": int(row[0]), "wire_bytes": int(row[1])}


def describe_cost(totals: dict[str, Array]) -> CostSummary:
    """The entries of a result that come from the meter."""
    times: list[Figures] = [
        {"seconds": mean, "seconds_min": least, "seconds_max": most}
        for mean, least, most in totals["seconds"].T.tolist()
    ]
    undone, measured = totals["undone_counts"].tolist(), not totals["unaudited_jobs"]
    wire = totals["wire"][:, 2:] if measured else totals["wire"][:, :2]
    between_nodes = [None if np.isnan(count) else int(count) for count in totals["node_traffic"]]
    return {
        "seconds": float(totals["slowest"]),
        "cost": {
            phase: describe_counts(totals["counts"][i]) | describe_wire(wire[i]) | times[i]
            for i, phase in enumerate(PHASES)
        },
        "wire": "measured" if measured else "least",
        "node_traffic": dict(zip(("messages", "bytes"), between_nodes, strict=True)),
        "compute": times[LOOP],
        "sleep": times[SLEEP],
        "idle": {"seconds": float(totals["idle_seconds"])},
        "undone": {
            "calls": undone[CALLS],
            "messages": undone[MESSAGES],
            "bytes": undone[BYTES],
            "seconds": float(totals["undone_seconds"]),
        },
    }


def describe_meter(meter: Meter) -> dict[str, Figures]:
    """One rank's own cost, by phase."""
    wire = _least_wire(meter)
    return {
        phase: describe_counts(meter.counts[i])
        | describe_wire(wire[i])
        | {"seconds": float(meter.seconds[i])}
        for i, phase in enumerate(PHASES)
    }


def rank_table(readings: list[Reading], hosts: list[str], nodes: Array) -> dict[str, list[Any]]:
    """A row for each rank and part of the loop. `hosts` and `nodes` go by rank."""
    parts = PARTS if any(reading.seconds[SLEEP] for reading in readings) else PARTS[:SLEEP]
    rows: list[dict[str, object]] = []
    for reading in readings:
        rank, wire = reading.rank, reading.wire[:, 2:] if reading.audited else reading.wire[:, :2]
        counts, wire = (np.vstack((table, 0 * table[:2])) for table in (reading.counts, wire))
        rows += (
            {
                **{"rank": rank, "host": hosts[rank], "nodes": int(nodes[rank]), "phase": part},
                **describe_counts(counts[i]),
                "seconds": float(reading.seconds[i]),
                **describe_wire(wire[i]),
            }
            for i, part in enumerate(parts)
        )
    return {name: [row[name] for row in rows] for name in rows[0]}


def traffic_table(readings: list[Reading], hosts: list[str]) -> dict[str, Array]:
    """The rank-to-rank matrix, as a row for each pair that had traffic."""
    sources = np.repeat(
        [reading.rank for reading in readings], [len(reading.peers) for reading in readings]
    )
    targets = np.concatenate([reading.peers for reading in readings])
    sent = np.concatenate([reading.sent for reading in readings])
    host = np.unique(hosts, return_inverse=True)[1]
    link = np.where(host[sources] == host[targets], "within_host", "between_hosts")
    return {"source": sources, "target": targets, "link": link} | dict(
        zip(_SENT, sent.T, strict=True)
    )


def traffic_by_link(table: dict[str, Array]) -> dict[str, dict[str, int]]:
    return {
        link: {name: int(table[name][table["link"] == link].sum()) for name in PEER_COUNTS}
        for link in ("within_host", "between_hosts")
    }
