"""Writes samples.npz, the edges of every iteration, which problem/replay.py reads."""

from collections.abc import Callable
from pathlib import Path

import _mpigossip as core
import numpy as np

from mpigossip.problem.files import npz_writer
from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.replay import FORMAT, fingerprint
from mpigossip.support.arrays import Array
from mpigossip.support.errors import option
from mpigossip.support.memory import require_memory

_EDGES_AT_ONCE = 2**22


def require_record_fits(iterations: int, most: int) -> None:
    require_memory(
        iterations * (8 * most + 24),
        f"a record of {iterations:,} iterations",
        f"leave out {option('record')}, as the seed alone fixes the samples",
    )


def write_samples(
    path: Path, factory: Callable[[], core.Sampler], iterations: int, graph: Graph
) -> None:
    """The samples are drawn again here, so recording costs the measured loop nothing."""
    sampler = factory()
    require_record_fits(iterations, sampler.max_edges if sampler.fixed_size else 1)
    step = max(1, _EDGES_AT_ONCE // max(1, sampler.max_edges))
    ids, sizes = [np.empty(0, np.int32)], [np.zeros(1, np.int64)]
    for first in range(0, iterations, step):
        drawn, offsets = sampler.draw(first, min(step, iterations - first))
        ids.append(drawn.copy())
        sizes.append(np.diff(offsets))
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT),
        "graph_checksum": np.array(fingerprint(graph)),
        "edges": np.concatenate(ids),
        "offsets": np.cumsum(np.concatenate(sizes)),
    }
    npz_writer(arrays)(path)
