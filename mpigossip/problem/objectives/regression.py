"""Linear models, fitted to samples that are dealt out among the nodes.

A program may build these on every rank, so scipy is imported only where it is needed.
"""

import math
import numbers
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mpigossip.problem.objectives.objective import Objective
from mpigossip.problem.objectives.shares import SampleShare
from mpigossip.problem.objectives.splits import Split, checked_split
from mpigossip.support.arrays import Array, Floats, Matrix, Offsets
from mpigossip.support.errors import InputError, option


class Regression(Objective):
    """fᵢ(w) = (n/N) Σ loss + (l2/2)‖w‖², over node i's samples, for n nodes and N samples.

    The private methods take a prediction aᵀw for each sample, and return a number for each.
    """

    name: ClassVar[str]
    greatest_curvature: ClassVar[float]  # of the loss, as a function of the prediction
    features: Matrix
    targets: Floats
    l2: float
    intercept: bool
    split: Split

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        l2: float = 0.0,
        split: str | ArrayLike = "even",
        intercept: bool = False,
    ) -> None:
        if not (isinstance(l2, numbers.Real) and 0 <= float(l2) < math.inf):
            raise InputError(f"{option('l2', l2)} is out of range; give a number of at least 0")
        self.features = _checked_features(X, intercept)
        samples, self.dim = self.features.shape
        labels = np.asarray(y)
        if labels.shape not in ((samples,), (samples, 1)):
            raise InputError(
                f"y has the shape {labels.shape}; give one label for each of X's {samples:,} rows"
            )
        if np.ma.is_masked(y):
            raise InputError("y has masked entries; leave out the samples that have no label")
        self.targets = self._targets(labels.ravel())
        self.l2, self.intercept = float(l2), bool(intercept)
        self.split = checked_split(split, samples)
        self.notes: list[str] = []  # from the reading of its files

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.features, np.ndarray)

    def gradient(self, x: Floats, nodes: Array) -> Floats:
        raise InputError(
            f"{type(self).__name__} deals its samples to the nodes only in a run; call "
            "network.gradient(x) in a method"
        )

    def value(self, w: ArrayLike) -> float:
        """The mean loss of all the samples at w, plus (l2/2)‖w‖²."""
        w = np.asarray(w, np.float64)
        return float(self._losses(self.features @ w).mean() + self.l2 / 2 * (w @ w))

    def solution(self) -> Floats:
        """The minimiser. If there are many, it is the shortest, which the optimisers reach."""
        from mpigossip.problem.objectives.solving import minimise, solve_weighted

        features, samples = self.features, len(self.targets)

        def gradient(w: Floats) -> Floats:
            slopes, _ = self._derivatives(features @ w)
            return np.asarray(slopes @ features / samples + self.l2 * w)

        def newton_step(w: Floats, slope: Floats) -> Floats:
            _, curvatures = self._derivatives(features @ w)
            step = solve_weighted(features, curvatures / samples, self.l2, -slope)
            self._require_bounded(w, step)
            return step

        cure = f"standardise the features, or give a larger {option('l2')}"
        return minimise(gradient, newton_step, self.dim, cure)

    def gap(self, offset: Floats, predictions: Floats) -> float:
        """How far the value rises at this offset from the solution, which has these predictions.

        Unlike a difference of two values, it keeps its digits when it is tiny.
        """
        excess = self._above_tangent(predictions, self.features @ offset)
        return float(excess.mean() + self.l2 / 2 * (offset @ offset))

    def share(self, owners: Offsets, size: int, nodes: Offsets) -> SampleShare:
        """The samples of these ascending `nodes`, in a graph of `size` nodes."""
        samples = np.flatnonzero(np.isin(owners, nodes))
        samples = samples[np.argsort(owners[samples], kind="stable")]
        rows, sparse = self.features[samples], self.is_sparse
        return SampleShare(
            nodes=np.asarray(nodes, np.int64),
            node_starts=np.append(np.searchsorted(owners[samples], nodes), len(samples)),
            entries=rows.data if sparse else rows.ravel(),
            columns=rows.indices.astype(np.int32, copy=False) if sparse else None,
            row_starts=rows.indptr.astype(np.int64) if sparse else None,
            targets=self.targets[samples],
            dim=self.dim,
            is_logistic=isinstance(self, Logistic),
            weight=size / len(owners),
            l2=self.l2,
        )

    def _targets(self, labels: Array) -> Floats:
        raise NotImplementedError

    def _losses(self, predictions: Floats) -> Floats:
        raise NotImplementedError

    def _derivatives(self, predictions: Floats) -> tuple[Floats, Floats]:
        """The first and the second."""
        raise NotImplementedError

    def _above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        """How far each loss lies above its tangent, once its prediction has changed so."""
        raise NotImplementedError

    def _require_bounded(self, *directions: Floats) -> None:
        """Refuses an objective that falls forever in one of these directions."""


class LeastSquares(Regression):
    """Least squares, or with `l2` ridge regression. A sample's loss is ½(aᵀw − b)².

    Args:
        X: A row a of features for each sample: an array, a DataFrame or a scipy sparse matrix.
        y: The number b of each sample.
        l2: Every node adds (l2/2)‖w‖² to its function.
        split: "even", "sorted", "dirichlet:A", or the position of each sample's node.
        intercept: Whether to add a last feature that is always 1.
    """

    name, greatest_curvature = "least-squares", 1.0

    def _targets(self, labels: Array) -> Floats:
        return _finite("y", labels)

    def _losses(self, predictions: Floats) -> Floats:
        return (predictions - self.targets) ** 2 / 2

    def _derivatives(self, predictions: Floats) -> tuple[Floats, Floats]:
        return predictions - self.targets, np.ones_like(predictions)

    def _above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        return changes**2 / 2


class Logistic(Regression):
    """Logistic regression. A sample's loss is log(1 + exp(−b aᵀw)), with b = ±1.

    It takes the arguments of `LeastSquares`. `y` holds any two labels, numbers or texts, and the
    one that sorts last is b = +1.
    """

    name, greatest_curvature = "logistic", 0.25

    def _targets(self, labels: Array) -> Floats:
        try:
            kinds = np.unique(labels)
            is_complete = all(kind == kind and kind is not None for kind in kinds[-3:])
        except TypeError:
            is_complete = False
        if not is_complete:
            raise InputError("y has gaps, or mixes texts and numbers; give every sample a label")
        if len(kinds) != 2:
            listed = ", ".join(map(repr, kinds[:5].tolist())) + ", …" * (len(kinds) > 5)
            raise InputError(
                f"logistic regression needs two labels, and the data have {len(kinds):,} "
                f"({listed}); make two classes of them, or use least squares"
            )
        return np.where(labels == kinds[1], 1.0, -1.0)

    def _losses(self, predictions: Floats) -> Floats:
        return np.logaddexp(0, -self.targets * predictions)

    def _derivatives(self, predictions: Floats) -> tuple[Floats, Floats]:
        margins = self.targets * predictions
        chances = _sigmoid(-margins)  # of the other label
        return -self.targets * chances, chances * _sigmoid(margins)

    def _above_tangent(self, predictions: Floats, changes: Floats) -> Floats:
        exponents, rises = -self.targets * predictions, -self.targets * changes
        chances = _sigmoid(exponents)
        # A small rise of the loss has a form without cancellation, in which a large one overflows.
        is_large = abs(rises) > 1
        losses = np.log1p(chances * np.expm1(np.where(is_large, 0, rises)))
        before = exponents[is_large]
        losses[is_large] = np.logaddexp(0, before + rises[is_large]) - np.logaddexp(0, before)
        return np.maximum(losses - chances * rises, 0)

    def _require_bounded(self, *directions: Floats) -> None:
        for direction in () if self.l2 else directions:
            margins = self.targets * (self.features @ direction)
            if margins.min() > -1e-7 * margins.max():
                raise InputError(
                    "there is no solution: a plane separates the two labels, or some samples of "
                    "one from all the others, so the loss falls forever as the weights grow; give "
                    f"{option('l2', 0.001)}, or any other above 0"
                )


REGRESSIONS = {kind.name: kind for kind in (LeastSquares, Logistic)}


def _sigmoid(exponents: Floats) -> Floats:
    from scipy.special import expit

    return np.asarray(expit(exponents))


def _checked_features(X: Any, intercept: bool) -> Matrix:
    if hasattr(X, "sparse"):  # a DataFrame whose columns are all sparse
        X = X.sparse.to_coo()
    is_sparse = hasattr(X, "tocsr")
    features = X if is_sparse else _finite("X", X)
    if features.ndim != 2 or 0 in features.shape or max(features.shape) >= 2**31 - 1:
        raise InputError(
            f"X has the shape {features.shape}; give a row for each sample, and a column for each "
            "feature"
        )
    ones = np.ones((features.shape[0], int(bool(intercept))))
    if not is_sparse:
        return np.hstack((features, ones)) if intercept else features
    import scipy.sparse

    try:
        features = features.copy()
        # scipy's compiled conversions trust the indices, and damaged ones would crash them.
        if hasattr(features, "check_format"):
            features.check_format()
            if (np.diff(features.indptr) < 0).any():  # which scipy checks only if there are entries
                raise ValueError("its index pointers decrease")
        features = scipy.sparse.csr_array(features)
    except ValueError as error:
        raise InputError(f"X is not a valid sparse matrix ({error}); build it again") from None
    features.data = _finite("X.data", features.data)
    features.sum_duplicates()
    if intercept:
        return scipy.sparse.hstack((features, scipy.sparse.csr_array(ones)), format="csr")
    return features


def _finite(name: str, given: Any) -> Floats:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO" or np.ma.is_masked(given):
            raise TypeError
        array = np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} holds text, gaps, complex numbers or rows of unequal length; give real numbers"
        ) from None
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name}{place} is {array[tuple(place)]}; give finite numbers")
    return array
