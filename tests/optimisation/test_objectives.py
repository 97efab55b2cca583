"""Objectives without a run: their gradients, solutions, splits and refusals."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, Ridge

from mpigossip import InputError
from mpigossip.problem.objectives.objective import Objective
from mpigossip.problem.objectives.posed import pose, restore
from mpigossip.problem.objectives.regression import LeastSquares, Logistic


def samples(count=61, dim=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, dim)) * (rng.random((count, dim)) < 0.7)
    return X, np.where(X @ rng.normal(size=dim) + 2 * rng.logistic(size=count) > 0, 1.0, -1.0)


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_gradients_and_smoothness_follow_the_definition_on_any_shard(kind, form):
    (X, y), rng = samples(), np.random.default_rng(1)
    owners = rng.choice([0, 1, 3, 4], len(y), p=[0.1, 0.5, 0.05, 0.35])
    posed = pose(kind(form(X), y, l2=0.3, split=owners), 6, seed=0)
    x, wanted, curvatures = rng.normal(size=(6, 5)), np.zeros((6, 5)), []
    for node in range(6):
        A, b = X[owners == node], y[owners == node]
        slopes = A @ x[node] - b if kind is LeastSquares else -b / (1 + np.exp(b * (A @ x[node])))
        wanted[node] = 6 / 61 * slopes @ A + 0.3 * x[node]
        curvatures.append(6 / 61 * np.linalg.eigvalsh(A.T @ A)[-1])
    for nodes in map(np.array, ([0, 1, 2, 3, 4, 5], [1, 2, 4], [5])):
        share = posed.share(nodes)
        assert len(share.targets) == np.isin(owners, nodes).sum()
        np.testing.assert_allclose(share.gradients()(x[nodes], 0), wanted[nodes], atol=1e-14)
    assert posed.share(np.arange(0)).gradients()(x[:0], 0).shape == (0, 5)
    factor = 1 if kind is LeastSquares else 1 / 4
    assert posed.curvature.smoothness == pytest.approx(factor * max(curvatures) + 0.3, rel=0.01)
    mean = factor * np.linalg.norm(X, 2) ** 2 / 61 + 0.3
    assert posed.curvature.greatest == pytest.approx(mean, rel=1e-5)
    chances = 1 / (1 + np.exp(X @ posed.solution))
    weights = 1 if kind is LeastSquares else chances * (1 - chances)
    least = np.linalg.eigvalsh(X.T * weights @ X)[0] / 61 + 0.3
    assert posed.curvature.least == pytest.approx(least, rel=1e-5)


def test_a_batch_is_a_uniform_subset_that_the_seed_and_the_node_fix():
    posed = pose(LeastSquares(np.eye(7), -np.ones(7), split=[0] * 2 + [1] * 5), 2, seed=0)
    both, second = (posed.share(np.array(nodes)).gradients(3, 9) for nodes in ([0, 1], [1]))
    draws = np.array([both(np.zeros((2, 7)), draw) for draw in range(2000)]) * 7 / 2
    assert np.allclose(draws[:, 0], [1, 1, 0, 0, 0, 0, 0])
    subsets, counts = np.unique(np.round(draws[:, 1, 2:] * 3 / 5, 9), axis=0, return_counts=True)
    assert subsets.tolist() == [list(s) for s in itertools.product((0, 1), repeat=5) if sum(s) == 3]
    assert abs(counts - 200).max() < 50
    assert np.array_equal(second(np.zeros((1, 7)), 17)[0] * 7 / 2, draws[17, 1])


@pytest.mark.parametrize("shape", [(200, 8), pytest.param((300, 600), marks=pytest.mark.slow)])
def test_solutions_are_those_of_scikit_learn(shape):
    X, y = samples(*shape)
    ridge = Ridge(0.01 * len(y), fit_intercept=False, solver="cholesky").fit(X, y)
    model = LogisticRegression(
        C=100 / len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-14
    )
    names = np.where(y > 0, "yes", "no")
    model.fit(X, names)
    for features in (X, scipy.sparse.csc_array(X)):
        assert distance(LeastSquares(features, y, l2=0.01).solution(), ridge.coef_) < 1e-12
        assert distance(Logistic(features, names, l2=0.01).solution(), model.coef_[0]) < 1e-11


def test_badly_scaled_real_data_are_solved():
    X, y = load_breast_cancer(return_X_y=True)
    model = LogisticRegression(
        C=1e3 / len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-13
    )
    assert distance(Logistic(X, y, l2=1e-3).solution(), model.fit(X, y).coef_[0]) < 1e-10
    assert distance(LeastSquares(X, y).solution(), np.linalg.lstsq(X, y)[0]) < 1e-10
    with pytest.raises(InputError, match="there is no solution"):
        Logistic(X, y, intercept=True).solution()


@pytest.mark.parametrize("shape", [(50, 4), (10, 30), (40, 600)])
def test_of_many_solutions_the_shortest_is_found(shape):
    X, y = samples(*shape)
    X = np.column_stack((X, 3 * X[:, 0], np.zeros(len(X))))
    wanted = np.linalg.lstsq(np.column_stack((X, np.ones(len(X)))), y)[0]
    assert distance(LeastSquares(X, y, intercept=True).solution(), wanted) < 1e-11


def test_logistic_regression_is_refused_just_when_a_linear_program_separates_the_labels():
    verdicts = []
    for seed in range(45):
        X, y = samples(8 + seed, 5, seed)
        if seed % 3 == 0:  # a feature that only one class has
            X[:, 0] = abs(X[:, 0]) * (y > 0) * (np.arange(len(y)) % 4 == 0)
        signed = X * y[:, None]
        program = scipy.optimize.linprog(-signed.sum(0), -signed, np.zeros(len(y)), bounds=(-1, 1))
        verdicts.append(program.fun < -1e-9)
        if verdicts[-1]:
            with pytest.raises(InputError, match=r"there is no solution.*l2"):
                Logistic(X, y).solution()
        else:
            w = Logistic(X, y).solution()
            assert abs(1 / (1 + np.exp(signed @ w)) @ signed).max() < 1e-12
    assert 10 < sum(verdicts) < 35


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_the_gap_keeps_its_digits_near_the_solution(kind):
    objective = kind(*samples(), l2=0.1)
    posed, offsets = pose(objective, 2, 0), np.array([[3.0] * 5, [1.0] * 5])

    def curves(scale):
        return posed.curves(posed.solution + scale * offsets)

    far = objective.value(posed.solution + 2) - objective.value(posed.solution)
    wanted = {"objective_gap": far, "disagreement": 5**0.5}
    assert curves(1) == pytest.approx(wanted)
    assert curves(1e-10)["objective_gap"] / curves(1e-5)["objective_gap"] * 1e10 == pytest.approx(
        1, rel=1e-3
    )


def test_splits():
    X, y = samples(1003)

    def split(rule, seed=0):
        return pose(Logistic(X, y, split=rule), 10, seed)

    def purity(owners):
        return abs(np.bincount(owners, y)).sum() / len(y)

    even = split("even")
    assert set(np.bincount(even.owners)) == set(np.bincount(split("sorted").owners)) == {100, 101}
    assert not np.array_equal(even.owners, split("even", 1).owners)
    assert np.array_equal(even.redrawn(1).owners, split("even", 1).owners)
    assert even.redrawn(1).solution is even.solution
    assert (np.diff(split("sorted").owners[np.argsort(y, kind="stable")]) >= 0).all()
    assert purity(split("dirichlet:0.05").owners) > 0.7 > 0.2 > purity(split("dirichlet:99").owners)
    assert len(np.unique(split("dirichlet:1e-300").owners)) <= 2


class Huber(Objective):
    """Its curvature is 0 at the start."""

    dim = 2

    def gradient(self, x, nodes):
        return 3 * np.clip(x - [50, -700] - 0.1 * nodes[:, None], -1, 1)


def test_an_own_objective_is_solved_from_its_gradients_alone():
    posed = pose(Huber(), 5, 0)
    assert distance(posed.solution, [50.2, -699.8]) < 1e-13
    assert posed.curvature.smoothness == pytest.approx(3, rel=1e-4)
    assert "objective_gap" not in posed.curves(np.zeros((5, 2)))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_what_is_stored_gives_the_same_problem_and_refuses_another(form):
    X, y = samples()
    objective = Logistic(form(X), y, 0.1, "dirichlet:1", intercept=True)
    posed = pose(objective, 4, 7)
    for again in (restore(posed.stored(), 4, 7), restore(posed.stored(), 4, 7, objective)):
        assert again.describe() == posed.describe()
        assert again.curvature == posed.curvature
    for other in (Logistic(form(X), y, 0.2, "dirichlet:1", intercept=True), Huber()):
        with pytest.raises(InputError, match="is not the logistic"):
            restore(posed.stored(), 4, 7, other)
    with pytest.raises(InputError, match="never loads code"):
        restore(pose(Huber(), 4, 7).stored(), 4, 7)


def own(**members):
    return type("Mine", (Huber,), members)()


X3 = np.eye(3)
REFUSED = {
    "X.1, 1. is nan": lambda: LeastSquares(np.diag([1, np.nan]), [1, 2]),
    "X holds text": lambda: LeastSquares([["a"]], [1]),
    "X has the shape": lambda: LeastSquares([1, 2], [1, 2]),
    "one label for each": lambda: LeastSquares(X3, [1, 2]),
    "the data have 3": lambda: Logistic(X3, [1, 2, 3]),
    "y has gaps": lambda: Logistic(X3, [1, 1, np.nan]),
    "mixes texts": lambda: Logistic(X3, ["a", None, "b"]),
    "l2=-1 is out of range": lambda: LeastSquares(X3, [1, 2, 3], l2=-1),
    "is not a split": lambda: LeastSquares(X3, [1, 2, 3], split="dirichlet:0"),
    "sample 1 on node 0.5": lambda: LeastSquares(X3, [1, 2, 3], split=[0, 0.5, 1]),
    "from 0 to 3": lambda: LeastSquares(X3, [1, 2, 3], split=[0, 1, 4]),
    "Mine.dim is None": lambda: own(dim=None),
    "Mine.smoothness is 0": lambda: own(smoothness=0),
    "Mine.gradient returned": lambda: own(gradient=lambda self, x, nodes: x[0]),
    "Mine.value returned": lambda: own(value=lambda self, w: w),
    "Mine.solution returned": lambda: own(solution=lambda self: [1]),
    "no solution was found": lambda: own(gradient=lambda self, x, nodes: np.ones_like(x)),
    "has a minimum": lambda: own(gradient=lambda self, x, nodes: -np.exp(-x)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        pose(REFUSED[message](), 4, 0)
