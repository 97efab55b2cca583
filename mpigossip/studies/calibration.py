"""Measures a real network and a rank's computing, and reads the saved figures back."""

import json
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, NoReturn

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.runner import solve
from mpigossip.exchange.environment import allreduce_seconds, one_way_seconds, survey
from mpigossip.exchange.library import LARGEST_MESSAGE, library_name, piece_bytes
from mpigossip.exchange.world import World
from mpigossip.links.libraries import Library
from mpigossip.options.table import Inputs, Settings
from mpigossip.results.text import format_seconds
from mpigossip.support.errors import InputError
from mpigossip.support.memory import format_bytes

FORMAT = 1
FILE_NAME = "calibration.json"
LINK_NAMES = ("within_host", "between_hosts")


class Link(NamedTuple):
    latency: float  # seconds, one way
    bandwidth: float  # bytes a second
    # How many latencies a small allreduce takes, for each doubling of the number of hosts.
    allreduce: float = 1.0


class Speed(NamedTuple):
    """The seconds that a rank computes for."""

    window: float  # to begin and end one window
    edge: float  # to draw, plan and average one sampled edge
    value: float  # to update one number


class Calibration(NamedTuple):
    """What `calibrate` has measured. A field is None where nothing was measured."""

    within_host: Link | None = None
    between_hosts: Link | None = None
    compute: Speed | None = None
    mpi: str | None = None  # what the library calls itself
    piece_bytes: int | None = None  # at which the exchange cut a message to another host

    def library(self, name: str | None) -> Library:
        """The MPI library to model: the named one, or else the calibrated or the loaded one."""
        own = "openmpi" if str(self.mpi or library_name()).startswith("Open MPI") else "mpich"
        name = name or own
        usual = 64_000 if name == "openmpi" else LARGEST_MESSAGE  # over TCP
        return Library(name, self.piece_bytes if self.piece_bytes and name == own else usual)


def describe_link(name: str, link: dict[str, float] | None) -> str:
    where = "within a host" if name == "within_host" else "between hosts"
    if link is None:
        return f"no two ranks to measure {where}"
    return f"{format_seconds(link['latency'])} and {format_bytes(link['bandwidth'])}/s {where}"


def calibration_path(name: str) -> Path:
    """A name that ends in .json is the file itself, and any other is its folder."""
    path = Path(name)
    return path if path.suffix == ".json" or path.is_file() else path / FILE_NAME


def calibrate(world: World) -> dict[str, Any]:
    """Collective. Measures the links and the computing, and returns the JSON object to save.

    A kind of link, within a host or between hosts, is None if no two of the job's ranks have it.
    """
    environment = survey(world)
    hosts = world.share(environment.host_of_rank)
    leaders = [hosts.index(host) for host in hosts]  # the first rank on each rank's host
    # These are pairs of ranks on the same host, and then on different hosts. The first pair of each
    # kind is measured.
    near = [(leader, rank) for rank, leader in enumerate(leaders) if leader < rank]
    far = [(0, leader) for leader in leaders if leader]
    within, between = (_measure_link(world, *pairs[0]) if pairs else None for pairs in (near, far))
    if between and (count := len(set(hosts))) > 2:
        doublings = count.bit_length() - 1
        between["allreduce"] = allreduce_seconds(world) / between["latency"] / doublings
    return {
        "format": FORMAT,
        "within_host": within,
        "between_hosts": between,
        "compute": world.from_root(lambda: _measure_speed(world.of_this_rank())._asdict()),
        "piece_bytes": piece_bytes(),
        "ranks": world.size,
        "environment": environment.description,
    }


def _measure_link(world: World, first: int, second: int) -> dict[str, float]:
    """Collective. The fields of a `Link` between the ranks `first` and `second`.

    The message grows fourfold, up to 16 MiB, until its time is far above the latency.
    """
    latency = one_way_seconds(world, first, second, seconds=0.5)
    longer = one_way_seconds(world, first, second, 2**14)
    for size in (2**power for power in range(16, 25, 2)):
        shorter, longer = longer, one_way_seconds(world, first, second, size)
        if longer > max(0.05, 20 * latency):
            break
    # The difference between the last two sizes leaves out the handshake that both pay. If noise has
    # brought their times too close for that, the last size is used alone.
    bandwidth = size / longer if longer < 1.5 * shorter else 0.75 * size / (longer - shorter)
    return Link(latency, bandwidth)._asdict()


def _measure_speed(alone: World) -> Speed:
    """Times three short runs in one process. One field of `Speed` dominates each of them."""

    def seconds_per_iteration(graph: str, dim: int = 1, **options: Any) -> float:
        job = Job(alone, load_problem(Inputs(graph, values="random", dim=dim), 0, 1), "auto", {})
        run = job.resolve(Settings(iterations=40, **options))
        return median(solve(job, run).seconds for _ in range(3)) / 40

    return Speed(
        window=seconds_per_iteration("ring:8", window=1),
        edge=seconds_per_iteration("grid:100x100", tau=5000) / 5000,
        value=seconds_per_iteration("path:2", dim=65536) / (2 * 65536),
    )


def read_calibration(name: str) -> Calibration:
    path = calibration_path(name)

    def refuse(fault: str) -> NoReturn:
        raise InputError(
            f"{path} {fault}; make it with `mpiexec -n 2 python -m mpigossip calibrate`"
        ) from None

    def checked(name: str, value: object) -> float:
        if not (isinstance(value, int | float) and 0 < value < 1e18):
            refuse(f"has the {name} {value!r}, which is out of range: it must be above 0")
        return value

    def figures(part: str, kind: Any) -> Any:
        """Builds a `kind`, Link or Speed, from that part of the file, if it is there."""
        if part in parts:
            given = kind._field_defaults | parts[part]
            return kind(*(checked(f"{part} {key}", given.get(key)) for key in kind._fields))

    try:
        stored = json.loads(path.read_bytes())
    except OSError as error:
        refuse(f"cannot be read: {error.strerror}")
    except (ValueError, RecursionError) as error:
        refuse(f"is not valid JSON ({error})")
    items = stored.items() if isinstance(stored, dict) else ()
    parts = {key: part for key, part in items if isinstance(part, dict)}
    if parts.keys().isdisjoint(LINK_NAMES):
        refuse("is not a calibration: it has no within_host or between_hosts")
    if stored.get("format") != FORMAT:
        refuse(f"has format {stored.get('format')!r}, and to read that you must upgrade mpigossip")
    piece = stored.get("piece_bytes")
    return Calibration(
        figures("within_host", Link),
        figures("between_hosts", Link),
        figures("compute", Speed),
        parts.get("environment", {}).get("mpi"),
        int(checked("piece_bytes", piece)) if piece else None,
    )
