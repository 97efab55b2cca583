"""The solution w*, against exact arithmetic, numpy and scikit-learn."""

import itertools
from decimal import MAX_EMAX, Decimal, localcontext

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, Ridge

import mpigossip
from mpigossip import InputError, LeastSquares, Logistic

FORMS = [np.asarray, scipy.sparse.csc_array]


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def exact_solution(X, y, l2=0.0, is_logistic=False):
    """Newton's method with 130 digits. A penalty of 10⁻⁷⁰ picks the shortest of many solutions."""
    with localcontext() as context:
        context.prec, context.Emax = 130, MAX_EMAX
        A, b = (np.vectorize(Decimal, [object])(np.asarray(each, float)) for each in (X, y))
        ridge, w = Decimal(l2) * len(b) or Decimal("1e-70"), A[0] * 0
        for _ in range(100):
            slopes, curvatures = A @ w - b, 1
            if is_logistic:
                chances = 1 / (1 + np.exp(b * (A @ w)))
                slopes, curvatures = -b * chances, chances * (1 - chances)
            hessian = A.T * curvatures @ A + np.diag([ridge] * len(w))
            rows = np.column_stack((hessian, slopes @ A + ridge * w))
            for k in range(len(w)):
                pivot = rows[k] / rows[k, k]
                rows -= np.outer(rows[:, k], pivot)
                rows[k] = pivot
            w = w - rows[:, -1]
            if not is_logistic or abs(A @ rows[:, -1]).max() < 1e-10:
                return w.astype(float)
    raise AssertionError("the oracle found no minimum")


def one_hot(rng, count, levels, groups):
    return np.hstack([np.eye(levels)[rng.integers(levels, size=count)] for _ in range(groups)])


def features(kind, rng, count=60):
    """With few binary digits, so that each dependence among the columns is exact."""

    def normal(rows, columns):
        return np.round(rng.normal(size=(rows, columns)) * 1024) / 1024

    def units(columns, exponent):
        return 2.0 ** rng.integers(-exponent, exponent, columns)

    plain, ones, hot = normal(count, 4), np.ones(count), one_hot(rng, count, 3, 2)
    start, length = 1.7e9 + rng.integers(10**4, size=count), rng.integers(500, size=count)
    return {
        "scaled": plain * units(4, 40),
        "wide": normal(5, 12),
        "wide and scaled": normal(5, 12) * units(12, 20),
        "low rank": plain @ normal(4, 7),
        "low rank and scaled": plain @ normal(4, 7) * units(7, 20),
        "one-hot": np.column_stack((hot, ones, 0 * ones)),
        "one-hot and scaled": np.column_stack((hot, plain * units(4, 40))),
        "repeated in other units": np.column_stack((plain, plain[:, :2])) * units(6, 30),
        "Unix time": np.column_stack((1000 * start, plain, ones)),
        "Unix time and one-hot": np.column_stack((start, hot)),
        "start, end and length": np.column_stack((start, start + length, length, ones)),
        "polynomial": np.vander(rng.uniform(0, 10, count), 8),
    }[kind]


# The error that each kind's condition allows.
KINDS = {
    "scaled": 1e-12,
    "wide": 1e-12,
    "wide and scaled": 1e-10,
    "low rank": 1e-12,
    "low rank and scaled": 1e-12,
    "one-hot": 1e-12,
    "one-hot and scaled": 1e-12,
    "repeated in other units": 1e-11,
    "Unix time": 1e-7,
    "Unix time and one-hot": 1e-7,
    "start, end and length": 1e-7,
    "polynomial": 1e-7,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_shortest_solution_is_that_of_exact_arithmetic(kind):
    for seed, l2 in enumerate([0, 0, 0, 1e-13, 1e-3]):
        rng = np.random.default_rng(seed)
        X = features(kind, rng)
        y = 20 + rng.normal(size=len(X))
        wanted = exact_solution(X, y, l2)
        for form in FORMS:
            assert distance(LeastSquares(form(X), y, l2).solution(), wanted) < KINDS[kind]
    y, l2 = np.resize([1.0, -1.0], len(X)), 1e-3 if "wide" in kind else 0
    if kind != "wide and scaled":  # where the oracle's Newton would need a line search
        wanted = exact_solution(X, y, l2, is_logistic=True)
        for form in FORMS:
            assert distance(Logistic(form(X), y, l2).solution(), wanted) < KINDS[kind]


def test_hundreds_of_one_hot_columns_beside_some_in_other_units():
    rng = np.random.default_rng(0)
    X = np.hstack((one_hot(rng, 2000, 101, 5), rng.normal(size=(2000, 5))))
    y = X @ rng.normal(size=510) + rng.normal(size=2000)
    wanted = np.linalg.lstsq(X, y)[0]
    # The last five depend on no others, so their units leave the rest of the solution as it is.
    for form, last in itertools.product(FORMS, [np.ones(5), np.logspace(-9, 9, 5)]):
        units = np.append(np.ones(505), last)
        assert distance(LeastSquares(form(X * units), y).solution() * units, wanted) < 1e-11


def test_ridge_regression_on_a_kernel_whose_singular_values_fall_to_rounding():
    points, y = np.random.default_rng(0).normal(size=(2, 100))
    kernel = np.exp(-((points[:, None] - points) ** 2))
    wanted = np.linalg.lstsq(np.vstack((kernel, 1e-3 * np.eye(100))), np.append(y, 0 * y))[0]
    assert distance(LeastSquares(kernel, y, l2=1e-8).solution(), wanted) < 1e-8


def test_a_method_that_has_converged_on_one_hot_columns_is_not_blamed():
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(one_hot(rng, 3000, 101, 5))
    objective = LeastSquares(X, X @ rng.normal(size=505) + rng.normal(size=3000))
    assert mpigossip.run("ring:3", objective=objective, method="gd", tol=1e-9).converged


@pytest.mark.parametrize("count", [400, 30_000])
@pytest.mark.parametrize("form", FORMS)
def test_the_slope_against_unix_time(form, count):
    seconds = np.arange(count) * 600 // count
    readings = 20 + seconds / 120 + 0.1 * np.random.default_rng(0).normal(size=count)
    objective = LeastSquares(form(1.7e9 + seconds[:, None]), readings, intercept=True)
    assert objective.solution()[0] == pytest.approx(np.polyfit(seconds, readings, 1)[0], rel=1e-7)
    assert not mpigossip.run(
        "ring:3", objective=objective, method="gd", max_iterations=50
    ).converged


@pytest.mark.parametrize("level", [0, 1e7])
@pytest.mark.parametrize("offset", 10.0 ** np.arange(4, 12))
def test_a_feature_with_a_large_offset_is_fitted_or_refused(offset, level):
    rng = np.random.default_rng(0)
    times = offset + rng.random(50)
    y = level + 50 * (times - offset) + rng.normal(size=50)
    try:
        slope = LeastSquares(times[:, None], y, intercept=True).solution()[0]
        assert slope == pytest.approx(np.polyfit(times - offset, y, 1)[0], rel=1e-5)
    except InputError as error:
        assert offset > 1e8 and "rounding hides the solution" in str(error)


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_numbers_whose_squares_float64_cannot_hold_are_refused(unit):
    k = np.arange(50)
    with pytest.raises(InputError, match=r"rounding hides the solution.*standardise"):
        LeastSquares(unit * k[:, None], k + np.sin(k)).solution()


def test_labels_that_no_feature_explains_have_the_solution_0():
    X = 0.1 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]] * 7)
    assert not LeastSquares(X, 0.3 * X.prod(axis=1)).solution().any()
    assert not Logistic(0 * X, X.prod(axis=1)).solution().any()


def classes(count, dim, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, dim)) * (rng.random((count, dim)) < 0.7)
    return X, np.where(X @ rng.normal(size=dim) + 2 * rng.logistic(size=count) > 0, 1.0, -1.0)


def logistic_by_scikit_learn(X, y, l2):
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-13}
    return LogisticRegression(C=1 / l2 / len(y), **options).fit(X, y).coef_[0]


@pytest.mark.parametrize("shape", [(200, 8), pytest.param((300, 600), marks=pytest.mark.slow)])
def test_solutions_are_those_of_scikit_learn(shape):
    X, y = classes(*shape)
    ridge = Ridge(0.01 * len(y), fit_intercept=False, solver="cholesky").fit(X, y).coef_
    names = np.where(y > 0, "yes", "no")
    logistic = logistic_by_scikit_learn(X, names, 0.01)
    for form in FORMS:
        assert distance(LeastSquares(form(X), y, l2=0.01).solution(), ridge) < 1e-12
        assert distance(Logistic(form(X), names, l2=0.01).solution(), logistic) < 1e-11


def test_logistic_regression_is_refused_just_when_a_linear_program_separates_the_labels():
    verdicts = []
    for seed in range(45):
        X, y = classes(8 + seed, 5, seed)
        if seed % 3 == 0:  # a feature that only one class has
            X[:, 0] = abs(X[:, 0]) * (y > 0) * (np.arange(len(y)) % 4 == 0)
        signed = X * y[:, None]
        program = scipy.optimize.linprog(-signed.sum(0), -signed, np.zeros(len(y)), bounds=(-1, 1))
        verdicts.append(program.fun < -1e-9)
        if verdicts[-1]:
            with pytest.raises(InputError, match=r"there is no solution.*l2"):
                Logistic(X, y).solution()
        else:
            assert abs(expit(-signed @ Logistic(X, y).solution()) @ signed).max() < 1e-12
    assert 10 < sum(verdicts) < 35


@pytest.mark.parametrize("form", FORMS)
def test_a_huge_outlier_does_not_pass_for_separable_labels(form):
    X, y = classes(60, 3)
    X[0, 0] = -999_999_999  # a common mark for a missing value
    wanted = exact_solution(X, y, is_logistic=True)
    assert distance(Logistic(form(X), y).solution(), wanted) < 1e-9
    with pytest.raises(InputError, match=r"solution.*l2"):
        Logistic(form(X), X[:, 0] > 0, intercept=True).solution()


@pytest.mark.parametrize("seed", range(3))
def test_a_huge_outlier_hides_no_gradient_of_the_other_samples(seed):
    X = np.random.default_rng(seed).normal(size=(12, 2))
    X[0] = 2.0**24
    y = np.sign(X[:, 0])
    try:
        assert distance(Logistic(X, y, 1e-10).solution(), exact_solution(X, y, 1e-10, True)) < 1e-6
    except InputError as error:
        assert "rounding hides the solution" in str(error)


def own_distance(gradient, wanted):
    """How far the w* of a run on four nodes is from `wanted`. `gradient(w, node)` is one node's."""

    class Mine(mpigossip.Objective):
        dim = len(wanted)

        def gradient(self, x, nodes):
            return list(map(gradient, x, nodes))

    class Jump(mpigossip.Method):
        def step(self, state, network):
            state["x"] = 0 * network.gradient(state["x"]) + wanted

    return mpigossip.run("ring:4", objective=Mine(), method=Jump, iterations=1).relative_error


def regression_gradient(X, y, l2=0.0, is_logistic=False):
    def gradient(w, node):
        A, b, w = X[node::4], y[node::4], w.astype(X.dtype)
        slopes = -b * expit(-b * (A @ w)) if is_logistic else A @ w - b
        return slopes @ A * 4 / len(y) + l2 * w

    return gradient


def test_badly_scaled_real_data_are_solved():
    X, y = load_breast_cancer(return_X_y=True)
    logistic = logistic_by_scikit_learn(X, y, 1e-3)
    assert distance(Logistic(X, y, l2=1e-3).solution(), logistic) < 1e-10
    assert own_distance(regression_gradient(X, 2 * y - 1, 1e-3, is_logistic=True), logistic) < 1e-10
    assert distance(LeastSquares(X, y).solution(), np.linalg.lstsq(X, y)[0]) < 1e-10
    with pytest.raises(InputError, match="there is no solution"):
        Logistic(X, y, intercept=True).solution()


@pytest.mark.parametrize("kind", ["wide", "low rank", "one-hot"])
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_an_own_objective_gets_its_shortest_solution(kind, size):
    rng = np.random.default_rng(0)
    X = features(kind, rng)
    y = size * rng.normal(size=len(X))
    assert own_distance(regression_gradient(X, y), np.linalg.lstsq(X, y)[0]) < 1e-9


@pytest.mark.parametrize("kind", ["scaled", "Unix time", "start, end and length", "polynomial"])
def test_an_own_objective_is_solved_or_refused_and_never_given_a_false_minimum(kind):
    rng = np.random.default_rng(1)
    X = features(kind, rng)
    y = 20 + rng.normal(size=len(X))
    try:
        assert own_distance(regression_gradient(X, y), exact_solution(X, y)) < 1e-6
    except InputError as error:
        assert "no solution was found" in str(error) and "standardise" in str(error)


def test_gradients_in_float32_give_the_digits_that_they_have():
    X, y = (each.astype(np.float32) for each in classes(200, 8))
    assert own_distance(regression_gradient(X, y), exact_solution(X, y)) < 1e-6


CHAIN = 2.5 * np.eye(99) - np.eye(99, k=1) - np.eye(99, k=-1)
FUNCTIONS = {
    "flat at 0": (lambda w, i: 3 * np.clip(w - [50, -700] - 0.1 * i, -1, 1), [50.15, -699.85]),
    "Rosenbrock": (lambda w, i: scipy.optimize.rosen_der(w), [1, 1]),
    "quartic": (lambda w, i: (w - i) ** 3, [1.5]),
    "nodes far apart": (lambda w, i: w - [-1e4, 1e4 + 1][i % 2], [0.5]),
    "an unused unknown": (lambda w, i: (w - i) * [1, 0], [1.5, 0]),
    "entries that decay": (lambda w, i: CHAIN @ w - np.eye(99)[0], 0.5 ** np.arange(1, 100)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_own_objective_is_solved_from_its_gradients_alone(name):
    gradient, wanted = FUNCTIONS[name]
    assert own_distance(gradient, wanted) < 1e-11


@pytest.mark.parametrize("gradient", [np.ones_like, lambda w: -np.exp(-w), lambda w: -w - 1])
def test_an_own_objective_without_a_minimum_is_refused(gradient):
    with pytest.raises(InputError, match=r"no solution was found.*has a minimum"):
        own_distance(lambda w, node: gradient(w), [0, 0])
