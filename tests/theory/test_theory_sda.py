"""Stochastic Dual Ascent against the dense formulas, and the theorems about it."""

import math

import networkx as nx
import numpy as np
import pytest
from numpy.linalg import pinv
from numpy.testing import assert_allclose
from reading import start
from scipy import sparse

from mpigossip import InputError
from mpigossip.theory import incidence_system, is_average_consensus, laplacian_system, rate, sda

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])


def deficient_system(seed=0, rows=9, columns=7, rank=4):
    random = np.random.default_rng(seed)
    A = random.normal(size=(rows, rank)) @ random.normal(size=(rank, columns))
    return A, A @ random.normal(size=columns), random.normal(size=columns)


def dense_duals(A, b, c, sketches):
    ys = [np.zeros(b.shape)]
    for S in sketches:
        R = S @ pinv(S.T @ A @ A.T @ S, rcond=1e-12) @ S.T
        ys.append(ys[-1] - R @ (A @ (c + A.T @ ys[-1]) - b))
    return np.array(ys)


@FORMS
def test_iterates_follow_the_dense_formula_for_every_kind_of_sketch(form):
    A, b, c = deficient_system()
    random = np.random.default_rng(1)
    rows = [[2], [], [1, 1, 5], (0, 8)]
    matrices = [random.normal(size=(9, 2)), np.eye(9)[:, 3:5] * 2, random.normal(size=(9, 6))]
    given = [*rows, matrices[0], sparse.csc_array(matrices[1]), matrices[2]]
    result = sda(form(A), b, c, sketch=iter(given), tol=None, record=True)
    ys = dense_duals(A, b, c, [np.eye(9)[:, list(row)] for row in rows] + matrices)
    assert (result.iterations, result.converged) == (7, False)
    assert_allclose(result.y_history, ys, atol=1e-10)
    assert_allclose(result.x_history, c + ys @ A, atol=1e-10)
    objectives = ys @ (b - A @ c) - np.sum((ys @ A) ** 2, axis=1) / 2
    assert_allclose(result.dual_objectives, objectives, atol=1e-10)


@FORMS
@pytest.mark.parametrize(("sketch", "tau"), [("coordinate", 1), ("block", 3), ("gaussian", 2)])
def test_named_sketches_reach_the_projection(form, sketch, tau):
    A, b, c = deficient_system(rank=2)
    result = sda(form(A), b, c, sketch=sketch, tau=tau, seed=3)
    nearest = c - pinv(A) @ (A @ c - b)
    assert result.converged and result.relative_errors[-2] > 1e-8 >= result.relative_errors[-1]
    assert_allclose([result.x, result.solution, c + A.T @ result.y], [nearest] * 3, atol=1e-7)
    assert result.dual_objectives[-1] == pytest.approx(result.optimum)
    assert result.optimum == pytest.approx(np.sum((nearest - c) ** 2) / 2)


def test_the_seed_fixes_the_run():
    system = deficient_system()
    ys = [sda(*system, seed=seed, max_iterations=5).y.tolist() for seed in (1, 1, 2)]
    assert ys[0] == ys[1] != ys[2]


def test_vector_values_share_their_sketches():
    A, b = incidence_system("grid:3x3")
    c = np.random.default_rng(0).normal(size=(9, 3))
    rows = [[0, 1, 3, 5], [2, 7], range(12)]
    result = sda(A, b, c, sketch=rows, tol=None, record=True)
    ys = dense_duals(A.toarray(), np.zeros((12, 3)), c, [np.eye(12)[:, row] for row in rows])
    assert_allclose(result.y_history, ys, atol=1e-12)
    assert_allclose(result.x, np.tile(c.mean(axis=0), (9, 1)))


def test_a_large_sparse_block_takes_the_least_norm_step():
    A, b = incidence_system("torus:50x50")
    c = np.arange(2500.0)
    result = sda(A, b, c, sketch="block", tau=5000)
    assert result.iterations == 1
    assert_allclose(result.x, c.mean())
    # The least-norm y is a gradient, so it adds up to nothing round any cycle.
    potential = sparse.linalg.lsqr(A, result.y, atol=1e-14, btol=1e-14)[0]
    assert_allclose(A @ potential, result.y, atol=1e-6)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_extreme_values(offset, scale):
    result = sda(*incidence_system("ring:5"), offset + scale * np.arange(5.0), tol=1e-10)
    assert result.converged
    assert_allclose((result.x - offset) / scale, 2, atol=1e-6)


def test_a_start_that_solves_the_system_takes_no_iterations():
    A, _, c = deficient_system()
    assert sda(A, (A * c)[:, ::-1].sum(axis=1), c).iterations == 0
    for system in (incidence_system("path:1"), laplacian_system("path:1")):
        assert sda(*system, [4.0]).x.tolist() == [4.0]


@FORMS
@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([[1, 1], [2, 2]], [1, 3], "inconsistent"),
        ([[1, 1], [1e-20, 1e-20]], [1, 2e-20], "inconsistent"),
        ([[1, 1], [0, 0]], [1, 0], "row 1 of A is zero"),
        ([[1, np.nan]], [1], r"A.* is nan; give finite"),
        ([[1, 1j]], [1], "real numbers"),
        ([[1, 1]], [np.inf], r"b\[0\] is inf; give finite"),
        ([[1, 1]], [1, 2], "one for each row"),
        ([[1, 1, 1]], [1], "one for each column"),
        ([[1, 1]], [[1, 2]], "make them agree"),
    ],
)
def test_bad_systems_are_refused(form, A, b, message):
    with pytest.raises(InputError, match=message):
        sda(form(np.array(A)), b, [0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sketch": "rows"}, "'gaussian'"),
        ({"sketch": 3}, "iterable"),
        ({"sketch": "block", "tau": 10}, "at most 9"),
        ({"tau": 2}, "width"),
        ({"sketch": [[0], [9]]}, "sketch 1 names row 9"),
        ({"sketch": [[-1]]}, "integers from 0"),
        ({"sketch": [[0.5]]}, "integers from 0"),
        ({"sketch": [np.ones((3, 2))]}, "9 rows"),
        ({"tol": 0}, "above 0"),
        ({"max_iterations": -1}, "at least 0"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sda(*deficient_system(), **options)


def test_the_two_consensus_systems():
    incidence, zeros = incidence_system("path:3")
    assert incidence.toarray().tolist() == [[1, -1, 0], [0, 1, -1]] and zeros.tolist() == [0, 0]
    laplacian, zeros = laplacian_system("path:3")
    assert laplacian.toarray().tolist() == [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    assert_allclose(sda(laplacian, zeros, [1, 2, 6]).x, 3, atol=1e-6)


@pytest.mark.parametrize("spec", ["path:1", "grid:3x4", "grid:40x40"])
@pytest.mark.parametrize("system", [incidence_system, laplacian_system])
def test_recognising_consensus_systems(system, spec):
    A, b = system(spec)
    assert is_average_consensus(A, b)
    assert not is_average_consensus(sparse.block_diag([A, A]), np.r_[b, b])


def test_near_misses_are_not_consensus_systems():
    assert is_average_consensus([[0.1, 0.2, -0.3], [0, 0, 0], [1e-30, -1e-30, 0]], [0, 0, 0])
    assert not is_average_consensus([[1, -1]], [1])
    assert not is_average_consensus([[1, -1.000001]], [0])
    assert not is_average_consensus([[1, 1, -2]], [0])


def block_runs(spec, tau, c, trials, **options):
    A, b = incidence_system(spec)
    A = A.toarray()
    return [sda(A, b, c, sketch="block", tau=tau, seed=seed, **options) for seed in range(trials)]


def test_error_and_dual_gap_fall_as_rho_to_the_k():
    # The slowest mode is the start for which the bound is tightest: it is met at k = 1.
    c = np.cos(2 * np.pi * np.arange(6) / 6)
    runs = block_runs("ring:6", 2, c, 400, tol=None, max_iterations=8)
    envelope = rate("ring:6", tau=2).rho ** np.arange(9)
    errors = np.array([run.relative_errors**2 for run in runs])
    dual_gaps = np.array([1 - run.dual_objectives / run.optimum for run in runs])
    for ratios in (errors, dual_gaps):
        noise = 3 * ratios.std(axis=0) / math.sqrt(len(runs))
        assert (ratios.mean(axis=0) <= envelope + noise).all()
        assert abs(ratios[:, 1].mean() - envelope[1]) <= noise[1]


def test_the_averaging_time_is_within_its_bound():
    bound = rate("grid:3x3", tau=3, tol=0.1).averaging_time_bound
    times = [run.iterations for run in block_runs("grid:3x3", 3, np.arange(9), 100, tol=0.1)]
    assert bound / 3 < np.quantile(times, 0.9) <= bound


def test_mass_is_preserved_by_any_sketch_of_any_consensus_system():
    c = np.random.default_rng(0).normal(size=12)
    for system in (incidence_system("grid:3x4"), laplacian_system("grid:3x4")):
        for sketch in ("block", "gaussian"):
            result = sda(*system, c, sketch=sketch, tau=3, max_iterations=20, record=True)
            assert_allclose(result.x_history.mean(axis=1), c.mean(), atol=1e-13)


def test_advice_takes_each_node_to_its_components_average():
    edges, random = start("torus:3x4").edges, np.random.default_rng(0)
    A, b = incidence_system("torus:3x4")
    c, samples = random.normal(size=12), [random.choice(24, 9, replace=False) for _ in range(6)]
    advice = sda(A, b, c, sketch=samples, tol=None, record=True).y_history @ A
    for k, sample in enumerate(samples):
        for component in nx.connected_components(nx.Graph(edges[sample].tolist())):
            nodes = list(component)
            expected = (c + advice[k])[nodes].mean() - c[nodes]
            assert_allclose(advice[k + 1, nodes], expected, atol=1e-12)


def test_iterations_on_a_ring_fall_faster_than_one_over_tau():
    def mean_iterations(tau):
        runs = block_runs("ring:10", tau, np.arange(10), 8, tol=0.01)
        return np.mean([run.iterations for run in runs])

    assert mean_iterations(1) > 3 * mean_iterations(3) > 6 * mean_iterations(6)


def test_iterations_agree_with_the_reference():
    runs = block_runs("grid:4x4", 4, np.arange(1, 17), 40, tol=0.01)
    assert np.mean([run.iterations for run in runs]) == pytest.approx(69, abs=4)


@FORMS
def test_a_sketch_in_the_left_null_space_does_nothing(form):
    A, b = incidence_system("grid:3x3")
    null_first = np.linalg.svd(A.toarray())[0][:, ::-1]
    result = sda(form(A.toarray()), b, np.arange(1.0, 10), sketch=np.hsplit(null_first, 12))
    assert result.relative_errors[:5].tolist() == [1] * 5
    assert_allclose(result.x, 5)


def test_a_huge_entry_of_b_hides_no_contradiction():
    with pytest.raises(InputError, match="inconsistent"):
        sda([[1, 0], [0, 1], [0, 1]], [1e10, 1, 2], [0, 0])
    assert_allclose(sda([[1, 0], [0, 1], [0, 1]], [1e10, 2, 2], [0, 0]).solution, [1e10, 2])
