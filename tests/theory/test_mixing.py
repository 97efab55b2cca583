"""Named mixing matrices and optimal probabilities, against published values and dense algebra.

The solvers and the bounds on the spectrum are units of their own, and are called directly.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
from mixing_cases import EIGHT, dense, norm_off_mean
from reading import start

from mpigossip import InputError
from mpigossip.problem.graph import load_graph
from mpigossip.problem.graphs import sparse_laplacian
from mpigossip.problem.graphs.families import generate
from mpigossip.problem.graphs.mixing import (
    MIXINGS,
    MOST_SOLVED_NODES,
    contraction_gap,
    named_mixing,
    optimal_probabilities,
    spectrum_bounds,
)

SOLVED = ("fastest", "fastest-chain")


@pytest.mark.parametrize(
    ("source", "name", "expected"),
    [
        (EIGHT, "metropolis", 0.812555),
        (EIGHT, "max-degree", 0.779254),
        (EIGHT, "best-constant", 0.711858),
        (EIGHT, "fastest-chain", 0.680961),
        (EIGHT, "fastest", 0.643331),
        ("path:9", "fastest-chain", math.cos(math.pi / 9)),
        ("hypercube:4", "fastest-chain", 0.6),
        ("complete:5", "fastest", 0),
        ("path:2", "fastest", 0),
        ("path:2", "best-constant", 0),
    ],
)
def test_reference_contractions(source, name, expected):
    if name in SOLVED:
        pytest.importorskip("cvxpy")
    graph = load_graph(source)
    weights = named_mixing(name, graph)
    matrix = dense(graph, weights)
    assert 1 - contraction_gap(graph, weights) == pytest.approx(expected, abs=1e-6)
    assert 1 - contraction_gap(graph, weights) == pytest.approx(norm_off_mean(matrix), abs=1e-14)
    assert np.array_equal(matrix, matrix.T)
    assert name != "fastest-chain" or matrix.min() >= 0
    others = np.linalg.eigvalsh(matrix)[:-1]
    assert spectrum_bounds(graph, weights) == pytest.approx((others[0], others[-1]), abs=1e-14)


def test_optimal_probabilities_reach_the_reference_rate():
    pytest.importorskip("cvxpy")
    graph = load_graph(EIGHT)
    chances = optimal_probabilities(graph)
    expected_w = dense(graph, np.column_stack((chances, chances)) / 2)
    assert norm_off_mean(expected_w) == pytest.approx(0.940192, abs=1e-6)
    assert chances.min() >= 0 and chances.sum() == pytest.approx(1, abs=1e-15)


def test_one_node_needs_no_weights():
    graph = generate("path:1", 0)
    assert optimal_probabilities(graph).shape == (0,)
    for name in MIXINGS:
        weights = named_mixing(name, graph)
        assert weights.shape == (0, 2) and contraction_gap(graph, weights) == 1
        assert spectrum_bounds(graph, weights) == (0, 0)


@pytest.mark.parametrize("spec", ["path:2", "ring:8", "hypercube:3", "torus:40x40", "ring:100000"])
def test_max_degree_is_refused_on_a_regular_bipartite_graph(spec):
    with pytest.raises(InputError, match=r"does not contract.*keep no share.*metropolis"):
        start(spec, method="linear", mixing="max-degree")


def test_a_program_is_solved_once_for_a_graph(monkeypatch):
    pytest.importorskip("cvxpy")
    graph = generate("star:5", 0)
    first = optimal_probabilities(graph)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    optimal_probabilities(graph)[:] = 0
    assert np.array_equal(optimal_probabilities(graph), first)
    with pytest.raises(InputError, match=r"pip install 'mpigossip\[optimal\]'"):
        named_mixing("fastest", graph)


def test_a_large_program_is_refused():
    spec = f"ring:{MOST_SOLVED_NODES + 1}"
    with pytest.raises(InputError, match=rf"{MOST_SOLVED_NODES} nodes.*best-constant"):
        start(spec, method="linear", mixing="fastest")
    with pytest.raises(InputError, match="uniform"):
        start(spec, sampler="optimal")


@pytest.mark.parametrize("spec", ["regular:520,3", "barbell:20,480", "star:520"])
@pytest.mark.parametrize("signed", [False, True])
def test_sparse_spectra_agree_with_dense_ones(spec, signed, monkeypatch):
    graph = generate(spec, 0)
    weights = named_mixing("best-constant" if signed else "metropolis", graph)
    if signed and spec.startswith("barbell"):
        weights[0] *= -1
    others = np.linalg.eigvalsh(dense(graph, weights))[:-1]
    lowest, highest = spectrum_bounds(graph, weights)
    assert others[0] - 1e-6 < lowest <= others[0] + 1e-14
    assert others[-1] <= highest < others[-1] + 1e-5 * (1 - others[-1])
    assert contraction_gap(graph, weights) == pytest.approx(1 - abs(others).max(), rel=1e-6)
    monkeypatch.setattr(sparse_laplacian, "_LANCZOS_STEPS", (20, 20))
    assert spectrum_bounds(graph, weights)[0] <= others[0] + 1e-14


def test_the_negative_end_decides_on_a_long_odd_ring():
    graph = generate("ring:5001", 0)
    gap = contraction_gap(graph, named_mixing("max-degree", graph))
    assert gap == pytest.approx(2 * math.sin(math.pi / 10002) ** 2, rel=1e-9)


def test_the_simple_mixings_need_no_scipy():
    program = (
        "import sys, mpigossip;"
        "[mpigossip.run('ring:9', method='linear', mixing=name, iterations=0)"
        " for name in ('max-degree', 'best-constant')];"
        "print('scipy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], timeout=60).strip() == b"False"


@pytest.mark.slow
def test_the_longest_path_keeps_the_digits_of_its_gap():
    pytest.importorskip("cvxpy")
    size = MOST_SOLVED_NODES
    graph = generate(f"path:{size}", 0)
    for name in SOLVED:
        gap = contraction_gap(graph, named_mixing(name, graph))
        assert gap == pytest.approx(1 - math.cos(math.pi / size), rel=1e-4)
