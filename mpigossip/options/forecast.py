"""The options that describe the cluster of a forecast."""

from dataclasses import dataclass
from typing import Any

from mpigossip.options.rows import FILE, POSITIVE, choice, group, whole

MOST_RANKS = 10_000_000
_cluster = group("the cluster", ("predict",))


@dataclass(frozen=True)
class ClusterOptions:
    ranks: int | None = _cluster(
        whole(2, MOST_RANKS), "P", "the ranks to imagine (default: one for each node)"
    )
    ranks_per_host: int | None = _cluster(
        whole(1), "K", "(default: 1, or all if only one host was calibrated)"
    )
    calibration: Any = _cluster(FILE, "FILE", "the network, as `calibrate` saved it")
    latency: float | None = _cluster(POSITIVE, "SECONDS", "one way, between hosts")
    bandwidth: float | None = _cluster(POSITIVE, "BYTES_PER_SECOND", "of a host's link")
    mpi: str | None = _cluster(
        choice(("mpich", "openmpi")),
        "NAME",
        "mpich or openmpi, whose collectives to assume (default: the calibration's, or this one)",
    )
