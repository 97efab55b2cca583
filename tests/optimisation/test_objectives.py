"""Objectives in a run: their gradients, curvature, splits, checkpoints and refusals."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import stored_objectives

import mpigossip
from mpigossip import InputError, LeastSquares, Logistic


def samples(count=61, dim=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, dim)) * (rng.random((count, dim)) < 0.7)
    return X, np.where(X @ rng.normal(size=dim) + 2 * rng.logistic(size=count) > 0, 1.0, -1.0)


def gradients(objective, x, iterations=1, **options):
    """For each iteration, the gradients of the nodes at the rows of x."""

    class Asking(mpigossip.Method):
        def step(self, state, network):
            state["x"] = network.gradient(x)
            found.append(state["x"].copy())

    found = []
    mpigossip.run(
        f"path:{len(x)}", objective=objective, method=Asking, iterations=iterations, **options
    )
    return np.array(found[-iterations:])


def default_step(objective, method, nodes=6):
    result = mpigossip.run(f"complete:{nodes}", objective=objective, method=method, iterations=1)
    return result.to_dict()["params"]["step"]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_gradients_and_curvatures_follow_the_definition(kind, form):
    (X, y), rng = samples(), np.random.default_rng(1)
    owners = rng.choice([0, 1, 3, 4], len(y), p=[0.1, 0.5, 0.05, 0.35])
    objective = kind(form(X), y, l2=0.3, split=owners)
    x, wanted, curvatures = rng.normal(size=(6, 5)), np.zeros((6, 5)), []
    for node in range(6):
        A, b = X[owners == node], y[owners == node]
        slopes = A @ x[node] - b if kind is LeastSquares else -b / (1 + np.exp(b * (A @ x[node])))
        wanted[node] = 6 / 61 * slopes @ A + 0.3 * x[node]
        curvatures.append(6 / 61 * np.linalg.eigvalsh(A.T @ A)[-1])
    np.testing.assert_allclose(gradients(objective, x)[0], wanted, atol=1e-14)

    factor = 1 if kind is LeastSquares else 1 / 4
    smoothness = factor * max(curvatures) + 0.3
    assert default_step(objective, "dgd") == pytest.approx(0.5 / smoothness, rel=0.01)
    greatest = factor * np.linalg.norm(X, 2) ** 2 / 61 + 0.3
    chances = 1 / (1 + np.exp(X @ objective.solution()))
    weights = 1 if kind is LeastSquares else chances * (1 - chances)
    least = np.linalg.eigvalsh(X.T * weights @ X)[0] / 61 + 0.3
    assert default_step(objective, "gd") == pytest.approx(2 / (greatest + least), rel=1e-5)


def test_a_batch_is_a_uniform_subset():
    objective = LeastSquares(np.eye(7), -np.ones(7), split=[0] * 2 + [1] * 5)
    draws = gradients(objective, np.zeros((2, 7)), 2000, batch=3, seed=9) * 7 / 2
    assert np.allclose(draws[:, 0], [1, 1, 0, 0, 0, 0, 0])
    subsets, counts = np.unique(np.round(draws[:, 1, 2:] * 3 / 5, 9), axis=0, return_counts=True)
    assert subsets.tolist() == [list(s) for s in itertools.product((0, 1), repeat=5) if sum(s) == 3]
    assert abs(counts - 200).max() < 50


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
def test_the_gap_keeps_its_digits_near_the_solution(kind):
    objective = kind(*samples(), l2=0.1)
    solution = objective.solution()

    def curves(scale):
        class Jump(mpigossip.Method):
            def step(self, state, network):
                network.gradient(state["x"])
                state["x"] = solution + scale * np.array([[3.0], [1.0]])

        trace = mpigossip.run("path:2", objective=objective, method=Jump, iterations=1).trace
        return trace["objective_gap"][-1], trace["disagreement"][-1]

    far = objective.value(solution + 2) - objective.value(solution)
    assert curves(1) == pytest.approx((far, 5**0.5))
    assert curves(1e-10)[0] / curves(1e-5)[0] * 1e10 == pytest.approx(1, rel=1e-3)


def test_splits():
    _, y = samples(1003)

    def owners(rule, seed=0):
        """Each sample has a feature of its own, which only its node's gradient touches."""
        objective = LeastSquares(scipy.sparse.eye_array(len(y)), y, split=rule)
        return abs(gradients(objective, np.zeros((10, len(y))), seed=seed)[0]).argmax(axis=0)

    def purity(rule):
        return abs(np.bincount(owners(rule), y)).sum() / len(y)

    assert set(np.bincount(owners("even"))) == set(np.bincount(owners("sorted"))) == {100, 101}
    assert not np.array_equal(owners("even"), owners("even", 1))
    assert (np.diff(owners("sorted")[np.argsort(y, kind="stable")]) >= 0).all()
    assert purity("dirichlet:0.05") > 0.7 > 0.2 > purity("dirichlet:99")
    assert len(np.unique(owners("dirichlet:1e-300"))) <= 2


class Huber(mpigossip.Objective):
    """Its curvature is 0 at the start."""

    dim = 2

    def gradient(self, x, nodes):
        return 3 * np.clip(x - [50, -700] - 0.1 * nodes[:, None], -1, 1)


def own(**members):
    return type("Mine", (Huber,), members)()


def run(objective, **options):
    return mpigossip.run("ring:4", objective=objective, method="extra", iterations=3, **options)


def test_an_own_objective_has_its_curvature_measured_and_no_gap():
    assert default_step(Huber(), "dgd") == pytest.approx(0.5 / 3, rel=1e-4)
    assert "objective_gap" not in run(Huber()).trace


def regression(form=np.asarray, kind=Logistic, l2=0.1, scale=1):
    X, y = samples()
    return kind(form(scale * X), y, l2, "dirichlet:1", intercept=True)


@pytest.mark.parametrize("index", range(9))
def test_a_checkpoint_takes_its_objective_again_and_refuses_any_other(index, tmp_path):
    objectives = [
        regression(),
        regression(form=scipy.sparse.csr_array),
        regression(kind=LeastSquares),
        regression(l2=0.2),
        regression(scale=2),
        Huber(),
        own(gradient=lambda self, x, nodes: x - 1),
        own(dim=6, gradient=lambda self, x, nodes: x - 2, solution=lambda self: [2] * 6),
        own(dim=6, gradient=lambda self, x, nodes: x - 3, solution=lambda self: [3] * 6),
    ]
    objective = objectives.pop(index)
    first = run(objective, checkpoint=tmp_path).to_dict()
    for other in objectives:
        with pytest.raises(InputError, match=f"is not the {first['objective']['name']} that"):
            mpigossip.resume(tmp_path, objective=other, iterations=5)
    again = mpigossip.resume(tmp_path, objective=objective, iterations=5).to_dict()
    assert (again["objective"], again["params"]) == (first["objective"], first["params"])


@pytest.mark.parametrize("name", stored_objectives.OBJECTIVES)
def test_the_checkpoints_of_an_earlier_release_resume(name, tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "stored/objectives-3" / name, tmp_path / "a"
    )
    again = {"objective": stored_objectives.OBJECTIVES[name]}
    for iterations, given in [(8, again), (12, again if name == "own" else {})]:
        resumed = mpigossip.resume(folder, iterations=iterations, **given)
        whole = stored_objectives.run(
            name, iterations=iterations, params=resumed.to_dict()["params"]
        )
        np.testing.assert_allclose(resumed.values, whole.values, rtol=1e-10)


def damaged():
    matrix = scipy.sparse.csr_array(np.eye(3))
    matrix.indices[1] = 10**6
    return matrix


X3 = np.eye(3)
REFUSED = {
    "X.1, 1. is nan": lambda: LeastSquares(np.diag([1, np.nan]), [1, 2]),
    "X holds text": lambda: LeastSquares([["a"]], [1]),
    "X has the shape": lambda: LeastSquares([1, 2], [1, 2]),
    "not a valid sparse matrix": lambda: LeastSquares(damaged(), [1, 2, 3]),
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
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(InputError, match=message):
        run(REFUSED[message]())
