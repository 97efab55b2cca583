"""A network as latency and bandwidth: measured, stored and read back."""

import json
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mpigossip.exchange.environment import survey
from mpigossip.exchange.ping import allreduce_seconds, one_way_seconds
from mpigossip.exchange.world import World
from mpigossip.studies.forecast.workload import Speed, measure_speed
from mpigossip.support.errors import InputError

FORMAT = 1
NAME = "calibration.json"
LINKS = ("within_host", "between_hosts")
_SIZES = [2**power for power in range(14, 25, 2)]
_LONG_ENOUGH = 0.05  # seconds for one message


@dataclass(frozen=True)
class Link:
    latency: float  # seconds, one way
    bandwidth: float  # bytes a second
    allreduce: float = 1.0  # the rounds of a small one, for each doubling of its ranks


def calibration_path(name: str) -> Path:
    """A name that ends in .json is the file itself, and any other is its folder."""
    path = Path(name)
    return path if path.suffix == ".json" or path.is_file() else path / NAME


def calibrate(world: World) -> dict[str, Any]:
    """Collective. A link that no pair of this job's ranks has is None."""
    environment = survey(world)
    pairs = world.share(_pairs(environment.host_of_rank))
    links = {name: pair and asdict(_measure(world, *pair)) for name, pair in pairs.items()}
    if (hosts := world.share(len(set(environment.host_of_rank)))) > 2 and links["between_hosts"]:
        far = links["between_hosts"]
        rounds, doublings = allreduce_seconds(world) / far["latency"], hosts.bit_length() - 1
        if rounds > doublings + 2 * (hosts.bit_count() > 1):  # more than recursive doubling
            far["allreduce"] = rounds / doublings
    speed = world.from_root(lambda: asdict(measure_speed(world.of_this_rank())))
    return {
        "format": FORMAT,
        **links,
        "compute": speed,
        "ranks": world.size,
        "environment": environment.description,
    }


def _pairs(hosts: list[str]) -> dict[str, tuple[int, int] | None]:
    first_on = {host: rank for rank, host in reversed(list(enumerate(hosts)))}
    within = ((first_on[host], rank) for rank, host in enumerate(hosts) if first_on[host] < rank)
    between = ((0, rank) for rank, host in enumerate(hosts) if host != hosts[0])
    return dict(zip(LINKS, (next(within, None), next(between, None)), strict=True))


def _measure(world: World, first: int, second: int) -> Link:
    latency = one_way_seconds(world, first, second, seconds=0.5)
    times: list[tuple[int, float]] = []
    for size in _SIZES:
        times.append((size, one_way_seconds(world, first, second, size)))
        if len(times) > 1 and times[-1][1] > max(_LONG_ENOUGH, 20 * latency):
            break
    # The slope between two large sizes leaves out the handshake that both pay.
    (smaller, quicker), (larger, slower) = times[-2:]
    if slower < 1.5 * quicker:
        return Link(latency, larger / slower)
    return Link(latency, (larger - smaller) / (slower - quicker))


def read_calibration(name: str) -> tuple[dict[str, Link], Speed | None]:
    """The links that were measured, by name, and the computing if that was."""
    path, cure = calibration_path(name), "make it with `mpiexec -n 2 python -m mpigossip calibrate`"
    try:
        stored = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the calibration {path}: {error.strerror}; {cure}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"the calibration {path} is not valid JSON ({error}); {cure}") from None
    if not isinstance(stored, dict) or not any(isinstance(stored.get(n), dict) for n in LINKS):
        raise InputError(f"{path} is not a calibration: it has no {' or '.join(LINKS)}; {cure}")
    if stored.get("format") != FORMAT:
        raise InputError(
            f"the calibration {path} has format {stored.get('format')!r}, and this mpigossip "
            f"reads format {FORMAT}; upgrade mpigossip, or {cure}"
        )

    def figures(name: str, kind: type) -> Any:
        if not isinstance(stored.get(name), dict):
            return None
        keys = [f.name for f in fields(kind) if f.default is MISSING or f.name in stored[name]]
        return kind(
            *(_figure(f"in {path}, the {name} {key}", stored[name].get(key), cure) for key in keys)
        )

    return {name: link for name in LINKS if (link := figures(name, Link))}, figures(
        "compute", Speed
    )


def _figure(what: str, value: object, cure: str) -> float:
    if not (isinstance(value, int | float) and 0 < value < 1e300):
        raise InputError(f"{what} {value!r} is out of range: it must be above 0; {cure}")
    return float(value)
