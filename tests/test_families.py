"""Generated graphs against networkx, and the specs that must be refused."""

import itertools
import math
import subprocess
import sys
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from reading import start

from mpigossip import InputError
from mpigossip.problem.graphs.families import FAMILIES, generate

RANDOM = ["regular:40,3", "geometric:60", "erdos-renyi:60", "small-world:60"]


def canonical_edges(reference):
    number = {node: index for index, node in enumerate(sorted(reference))}
    pairs = {tuple(sorted((number[a], number[b]))) for a, b in reference.edges() if a != b}
    return [list(pair) for pair in sorted(pairs)]


def as_networkx(graph):
    result = nx.empty_graph(len(graph.nodes))
    result.add_edges_from(graph.edges.tolist())
    return result


def assert_is(spec, reference, seed=0):
    graph = start(spec, seed=seed)
    assert graph.to_dict()["graph"]["name"] == spec
    assert graph.nodes.tolist() == list(range(1, len(reference) + 1))
    assert graph.edges.dtype == np.int32 and graph.edges.flags.c_contiguous
    assert graph.edges.shape[1:] == (2,)
    assert graph.edges.tolist() == canonical_edges(reference)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 12, 17])
def test_families_of_one_parameter(n):
    assert_is(f"ring:{n}", nx.cycle_graph(n))
    assert_is(f"path:{n}", nx.path_graph(n))
    assert_is(f"star:{n}", nx.star_graph(n - 1))
    assert_is(f"complete:{n}", nx.complete_graph(n))
    assert_is(f"exponential:{n}", nx.circulant_graph(n, [h for h in (1, 2, 4, 8, 16) if h < n]))


def test_grids_and_tori_are_numbered_row_by_row():
    for rows, columns in itertools.product([1, 2, 3, 5], repeat=2):
        assert_is(f"grid:{rows}x{columns}", nx.grid_2d_graph(rows, columns))
        assert_is(f"torus:{rows}x{columns}", nx.grid_2d_graph(rows, columns, periodic=True))


def test_hypercubes_and_barbells():
    assert_is("hypercube:0", nx.empty_graph(1))
    assert_is("hypercube:5", nx.hypercube_graph(5))
    assert_is("barbell:1", nx.path_graph(2))
    assert_is("barbell:4", nx.barbell_graph(4, 0))
    assert_is("barbell:3,2", nx.barbell_graph(3, 2))
    assert_is("barbell:3:2", nx.barbell_graph(3, 2))


def test_a_large_torus_is_sorted_and_needs_little_beyond_its_edges():
    # The generator is called alone, so that the peak holds nothing of a run's state.
    tracemalloc.start()
    graph = generate("torus:1000x1001", 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * graph.edges.nbytes
    assert (np.diff(graph.edges.astype(np.int64) @ [graph.size, 1]) > 0).all()
    assert (graph.degrees() == 4).all()


@pytest.mark.parametrize("spec", RANDOM)
def test_random_families_are_canonical_connected_and_fixed_by_the_seed(spec):
    seeds = [*range(20), 2**64 - 1]
    graphs = [start(spec, seed=seed) for seed in seeds]
    assert len({graph.edges.tobytes() for graph in graphs}) == len(seeds)
    for seed, graph in zip(seeds, graphs, strict=True):
        assert nx.is_connected(as_networkx(graph))
        assert_is(spec, as_networkx(graph), seed)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 8])
def test_random_families_at_their_extremes(n):
    for spec in (f"erdos-renyi:{n},1", f"geometric:{n},1.5", f"regular:{n},{n - 1}"):
        assert_is(spec, nx.complete_graph(n))
    for spec in (f"erdos-renyi:{n},0", f"geometric:{n},0", f"regular:{n},0"):
        lone = start(spec, largest_component=True)
        assert (lone.nodes.tolist(), lone.edges.shape) == ([1], (0, 2))
        assert n == 1 or f"largest of {n} components: 1 of {n} nodes" in lone.notes[0]
    assert nx.is_connected(as_networkx(start(f"small-world:{n}")))


def test_random_families_follow_their_parameters():
    assert np.bincount(start("regular:50,3", seed=1).edges.ravel()).tolist() == [3] * 50
    assert np.bincount(start("regular:50,46", seed=1).edges.ravel()).tolist() == [46] * 50
    assert_is("small-world:20,6,0", nx.circulant_graph(20, [1, 2, 3]))
    assert len(start("small-world:200,6,0.5", seed=1).edges) == 600
    pairs = math.comb(500, 2)
    assert len(start("erdos-renyi:500,0.1", seed=1).edges) == pytest.approx(pairs * 0.1, rel=0.04)
    # This graph is disconnected, so no run shows all its edges.
    disc = math.pi * 0.05**2
    assert len(generate("geometric:500,0.05", 1).edges) == pytest.approx(pairs * disc, rel=0.15)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("rign:5", "ring:N"),
        ("ring", "write ring:N"),
        ("ring:3,4", "write ring:N"),
        ("grid:4", "write grid:RxC"),
        ("ring:0", "1 or more"),
        ("ring:2.5", "whole number"),
        ("grid:4x", "C is ''"),
        ("erdos-renyi:10,1.5", "probability"),
        ("erdos-renyi:10,nan", "probability"),
        ("geometric:10,-1", "distance"),
        ("regular:5,3", "even"),
        ("regular:4,4", "lower DEGREE"),
        ("small-world:10,3", "even K"),
        ("complete:1000000", "smaller graph"),
        ("hypercube:1000000000", "smaller graph"),
        ("grid:1000000x1000000", "smaller graph"),
        ("star:10000000000000", "smaller graph"),
        ("barbell:1000000", "smaller graph"),
        ("regular:1000000000,100", "smaller graph"),
        ("geometric:10000000,0.5", "smaller graph"),
        ("erdos-renyi:10000000,0.5", "smaller graph"),
        pytest.param("erdos-renyi:" + "9" * 400, "smaller graph", id="400 digits"),
    ],
)
def test_bad_specs_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        start(spec)


def test_every_usage_starts_with_its_name():
    assert all(family.usage.startswith(f"{name}:") for name, family in FAMILIES.items())


def test_fixed_families_import_numpy_alone():
    program = (
        "import sys; import mpigossip; mpigossip.run('torus:3x3', iterations=0);"
        "print(*{'scipy', 'networkx'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", program], timeout=60).strip()
