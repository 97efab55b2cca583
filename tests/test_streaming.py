"""Lattices that no rank holds whole give the files that whole ones give."""

from pathlib import Path

import numpy as np
import pytest
from launching import on_ranks

from mpigossip import resume, run
from mpigossip.api import run_on
from mpigossip.exchange.world import open_world
from mpigossip.problem.graphs import partition
from mpigossip.problem.graphs.families import describe, generate
from mpigossip.support import arrays


@pytest.mark.parametrize(
    "spec",
    [
        "ring:9",
        "path:7",
        "grid:4x5",
        "grid:1x6",
        "torus:3x4",
        "torus:2x5",
        "hypercube:4",
        "exponential:11",
    ],
)
def test_any_stretch_of_a_lattice(spec):
    lattice, edges = describe(spec, 0).edges, generate(spec, 0).edges
    for start, stop in np.sort(
        np.random.default_rng(0).integers(0, len(edges) + 1, (30, 2))
    ).tolist():
        assert lattice[start:stop].tolist() == edges[start:stop].tolist()
        low, high = start * lattice.nodes // len(edges), stop * lattice.nodes // len(edges)
        into = np.flatnonzero((edges[:, 0] < low) & (low <= edges[:, 1]) & (edges[:, 1] < high))
        ids, ends = lattice.edges_into(low, high)
        assert (ids.tolist(), ends.tolist()) == (into.tolist(), edges[into].tolist())


def streamed_like_whole(folder):
    partition.LARGE, arrays.BLOCK_BYTES = 10, 400
    cases = [
        {"graph": "torus:9x8", "values": "random", "dim": 3, "momentum": 0.2},
        {"graph": "hypercube:6", "method": "push-sum"},
        {"graph": "ring:200", "method": "ceca"},
        {"graph": "grid:7x11", "schedule": "seeded", "exchange": "p2p"},
    ]
    for turn, options in enumerate(cases):
        whole, out, saved = (Path(folder, f"{name}{turn}") for name in ("whole", "out", "saved"))
        expected = run(partition="blocks", iterations=7, out=whole, **options)
        first = options | {"partition": "blocks", "iterations": 3, "checkpoint": saved}
        with open_world() as world:
            run_on(world, first, False, None, may_stream=True)
            rest = {"iterations": 7, "out": out}
            found = run_on(world, rest, False, None, saved, may_stream=True)
        assert found.relative_error == pytest.approx(expected.relative_error)
        assert found.to_dict()["partition"] == expected.to_dict()["partition"]
        again = resume(saved, iterations=7)  # from the streamed file, whole
        if found.values is not None:
            assert isinstance(found.values, arrays.Stream)
            assert (out / "values.csv").read_bytes() == (whole / "values.csv").read_bytes()
            np.testing.assert_equal(
                dict(np.load(out / "state.npz")), dict(np.load(whole / "state.npz"))
            )
            np.testing.assert_array_equal(again.values, expected.values)


@pytest.mark.mpi
def test_output_and_checkpoints_are_streamed(tmp_path):
    on_ranks(3, streamed_like_whole, tmp_path)
